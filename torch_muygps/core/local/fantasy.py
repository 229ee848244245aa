"""Fantasies: observations that a model is conditioned on, but that are not part of its training data."""

from typing import NamedTuple, Self

import torch
from torch import Tensor


def joined(first: Tensor, second: Tensor) -> Tensor:
    """The rows of two ``... x r x c`` tensors, whose batch shapes broadcast."""
    batch = torch.broadcast_shapes(first.shape[:-2], second.shape[:-2])
    return torch.cat([part.expand(*batch, -1, -1) for part in (first, second)], dim=-2)


class Fantasies(NamedTuple):
    """Further observations, whose batch shapes broadcast. They compete with the data to be neighbours.

    Attributes:
        inputs: ``... x r x d``, with any covariates as further columns.
        targets: ``... x r x m``, in the units of ``train_targets``.
        noise: The variance beyond the learned noise, ``... x r x m``, or None.
    """

    inputs: Tensor
    targets: Tensor
    noise: Tensor | None

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(*(part.shape[:-2] for part in self if part is not None))

    def followed_by(self, other: Self) -> "Fantasies":
        """These observations and then the ``other`` ones."""
        noises = [
            part.targets.new_zeros(part.targets.shape[-2:]) if part.noise is None else part.noise
            for part in (self, other)
        ]
        noise = None if self.noise is None and other.noise is None else joined(*noises)
        return Fantasies(joined(self.inputs, other.inputs), joined(self.targets, other.targets), noise)
