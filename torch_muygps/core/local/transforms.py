"""Input and outcome transforms.

A transform learns its bounds or moments once, from the training data. The model keeps its inputs as they were
given, and its targets transformed.
"""

from dataclasses import dataclass
from typing import Any

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from torch import Tensor
from torch.nn import Module

from torch_muygps._support.checks import check_finite
from torch_muygps._support.module_views import evaluating
from torch_muygps.errors import InputError


def check_transforms(input_transform: Any, outcome_transform: Any, coordinates: str) -> None:
    """Raise unless each is None or a transform that a local model can use."""
    if not isinstance(input_transform, Module | None):
        raise InputError(
            "input_transform must be a BoTorch input transform or a torch.nn.Module, "
            f"not {type(input_transform).__name__}."
        )
    if input_transform is not None and coordinates == "lonlat":
        raise InputError("input_transform cannot go with coordinates='lonlat', which needs degrees.")
    if not isinstance(outcome_transform, OutcomeTransform | None):
        raise InputError(
            f"outcome_transform must be one of BoTorch's, not {type(outcome_transform).__name__}."
        )


@dataclass(frozen=True)
class OutcomeMap:
    """An outcome ``transform`` at fixed ``q x d`` transformed inputs, as a map of ``q x m`` values."""

    transform: OutcomeTransform
    features: Tensor

    def forward(self, value: Tensor) -> Tensor:
        return self.transform(value, X=self.features)[0]

    def inverse(self, value: Tensor) -> Tensor:
        return self.transform.untransform(value, X=self.features)[0]


@dataclass(frozen=True)
class Transforms:
    """A model's ``input`` and ``outcome`` transforms, either of which may be None, and their ``dtype``."""

    input: Any
    outcome: Any
    dtype: torch.dtype

    @property
    def outcome_is_linear(self) -> bool:
        """Whether a normal distribution stays normal in the data's units."""
        return self.outcome is None or self.outcome._is_linear

    @torch.no_grad()
    def learn(self, inputs: Tensor, targets: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Show the data to the transforms, and return the ``n x m`` targets and noise, transformed."""
        if isinstance(self.input, InputTransform):
            self.input(inputs)
        if self.outcome is not None:
            try:
                targets, noise = self.outcome.train()(targets, noise, X=self.features(inputs, observed=True))
            except RuntimeError as error:
                raise InputError(f"outcome_transform does not suit train_Y: {error}") from error
            check_finite(targets, "outcome_transform(train_Y)")
        self.freeze()
        return targets, noise

    def freeze(self) -> None:
        """Stop BoTorch's transforms from learning anew from whatever they are next shown."""
        for transform in (self.input, self.outcome):
            if isinstance(transform, InputTransform | OutcomeTransform):
                transform.eval()

    def features(self, X: Tensor, *, observed: bool) -> Tensor:
        """What the kernel and the mean see of ``... x q x d`` inputs: ``observed`` ones, or else queries."""
        if self.input is None:
            return X
        X = X.to(self.dtype)
        if isinstance(self.input, InputTransform):
            transform = evaluating(self.input)
            mapped = transform.preprocess_transform(X) if observed else transform(X)
        else:
            flat = X.flatten(0, -2)
            # Dropout and batch statistics belong to gradient steps only.
            mapped = (self.input if torch.is_grad_enabled() else evaluating(self.input))(flat)
            if mapped.ndim != 2 or len(mapped) != len(flat):
                raise InputError(
                    f"input_transform must map (n, d) to (n, p), but gave {tuple(mapped.shape)}."
                )
            mapped = mapped.unflatten(0, X.shape[:-1])
        return check_finite(mapped, "The output of input_transform")

    def outcomes(self, X: Tensor, Y: Tensor) -> Tensor:
        """Map new ``... x q x m`` observations at ``X`` to the units of ``train_targets``."""
        if self.outcome is None:
            return Y
        mapped = evaluating(self.outcome)(Y, X=self.features(X, observed=True))[0]
        return check_finite(mapped, "outcome_transform(Y)")

    def rises(self, X: Tensor, Y: Tensor) -> Tensor:
        """Where the transformed ``n x m`` observations ``Y`` rise with the data's own values."""
        if self.outcome is None:
            return torch.ones_like(Y, dtype=torch.bool)
        outcome = OutcomeMap(self.outcome, self.features(X, observed=True))
        return outcome.inverse(Y + 1) >= outcome.inverse(Y)

    def noise(self, features: Tensor, mean: Tensor, noise: Tensor) -> Tensor:
        """Map variances from the data's units to those of ``train_targets``, at the predicted ``mean``."""
        if self.outcome is None:
            return noise
        outcome = evaluating(self.outcome)
        return outcome(outcome.untransform(mean, X=features)[0], noise, X=features)[1]
