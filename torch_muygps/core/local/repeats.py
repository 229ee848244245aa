"""Repeats of a site, pooled into one row so that they take one neighbour's place.

Their weighted mean, with its smaller noise, tells all that they do about the field, so nothing is lost.
"""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torch_muygps.core.digests import row_bits, row_digests


class Repeats(NamedTuple):
    """Which of ``n`` rows belong together.

    Attributes:
        first: The first row of each of the ``s`` sites, rising.
        site: Each row's site, ``n``.
        counts: The number of rows at each site, ``s``.
    """

    first: Tensor
    site: Tensor
    counts: Tensor

    @classmethod
    def find(cls, columns: list[Tensor]) -> Self | None:
        """The rows that are equal in all the ``n x c`` tensors, or None if no two are."""
        arrays = [column.detach().cpu().numpy() for column in columns]
        digest = row_digests(arrays)
        ranked = np.sort(digest)
        if not (ranked[1:] == ranked[:-1]).any():  # The usual case, at a tenth of the cost of an exact sort.
            return None
        _, first, site = np.unique(digest, return_index=True, return_inverse=True)
        keys = row_bits(arrays, slice(None))
        if not np.array_equal(keys, keys[first[site]]):  # Two digests collide.
            _, first, site = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        site = np.argsort(np.argsort(first))[site.ravel()]
        parts = np.sort(first), site, np.bincount(site)
        return cls(*(torch.from_numpy(part).to(columns[0].device) for part in parts))

    def total(self, values: Tensor) -> Tensor:
        """The sums, ``s x c``, of ``n x c`` values over each site."""
        return values.new_zeros(len(self.first), values.shape[1]).index_add(0, self.site, values)

    def weights(self, noise: Tensor | None) -> Tensor:
        """Each row's weight in its site's mean, ``n x 1`` or ``n x m``: equal, or by its known precision."""
        if noise is None:
            return 1 / self.counts[self.site, None].double()
        precision = (noise[self.first][self.site].double() / noise).nan_to_num(
            1.0
        )  # Zero pools only with zero.
        return precision / self.total(precision)[self.site]

    def mean(self, values: Tensor, weights: Tensor) -> Tensor:
        """The weighted means of ``n x m`` values. Those of equal values are exact."""
        origin = values[self.first].double()
        return origin + self.total(weights * (values - origin[self.site]))

    def given_the_others(
        self, mean: Tensor, latent: Tensor, values: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Update predictions of the ``s x m`` sites with each row's fellow repeats, which gives ``n x m``.

        ``values`` and their whole ``noise`` variances are those of the rows.
        """
        weights, mean, latent = self.weights(noise), mean[self.site], latent[self.site]
        rest = 1 - weights  # The other rows' weight. Their own mean has the variance noise * weights / rest.
        surprise = self.mean(values, weights)[self.site] - mean - weights * (values - mean)
        gain = (latent / (rest * latent + weights * noise)).nan_to_num(0, 0).where(rest > 0, 0)
        return mean + gain * surprise, (latent * (1 - gain * rest)).clamp_min(0)
