"""Kriging when every site is a neighbour: all queries share one factorisation. It is the exact GP."""

from dataclasses import replace
from typing import NamedTuple, Self

import torch
from linear_operator import to_dense
from torch import Tensor

from torch_muygps._support.checks import require_memory
from torch_muygps.kernels import matern
from torch_muygps.kernels.metric import apply_metric, squared_distances
from torch_muygps.kriging.batched import cholesky_with_jitter, window_means
from torch_muygps.kriging.problem import ROUGHNESS_WINDOW, Field, Kriged, MaternField, noise_ratio

_MATRICES_HELD = 8
_ENTRIES_PER_CHUNK = 2**21


def covariance(field: Field, first: Tensor, second: Tensor) -> Tensor:
    """Between ``... x q x d`` and ``... x r x d`` points."""
    origin = field.sites[0].detach()  # Centring saves the digits that a large offset would cost.
    if isinstance(field, MaternField):
        scaled = (apply_metric(points - origin, field.metric) for points in (first, second))
        return matern(squared_distances(*scaled), field.nu)
    origin = origin * field.kernel.is_stationary
    return to_dense(field.kernel(first - origin, second - origin)).double()


class DenseExpansion(NamedTuple):
    """A field's posterior mean, as ``n x m`` ``coefficients`` on the correlations with its sites."""

    field: Field
    coefficients: Tensor

    def mean(self, queries: Tensor) -> Tensor:
        """The ``q x m`` means, at a cost of ``n`` correlations each."""
        chunks = queries.split(max(1, _ENTRIES_PER_CHUNK // len(self.coefficients)))
        return torch.cat(
            [covariance(self.field, chunk, self.field.sites) @ self.coefficients for chunk in chunks]
        )


class DenseFactor(NamedTuple):
    """A field, the covariance ``among`` its sites, the ``cholesky`` factor with noise, its ``jitter``."""

    field: Field
    among: Tensor
    cholesky: Tensor
    jitter: Tensor

    @classmethod
    def of(cls, field: Field) -> Self:
        count = len(field.sites)
        require_memory(
            8.0 * _MATRICES_HELD * count**2, f"A neighbourhood of {count:,} points", "Lower nn_count."
        )
        among = covariance(field, field.sites, field.sites)
        noise = noise_ratio(field, torch.arange(count, device=among.device))
        prior = among.detach().diagonal().mean()
        cholesky, jitter = cholesky_with_jitter((among + noise.diag())[None], prior[None])
        return cls(field, among, cholesky[0], jitter)

    def _whiten(self, queries: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The covariances with the sites, ``q x n``, those whitened, and the latent variance."""
        field, cross = self.field, covariance(self.field, queries, self.field.sites)
        whitened = torch.linalg.solve_triangular(self.cholesky, cross.T, upper=False).T
        prior = 1.0 if isinstance(field, MaternField) else field.kernel(queries, diag=True).double()
        return cross, whitened, (prior - whitened.square().sum(1)).clamp_min(0)

    def weights(self, queries: Tensor, neighbors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The weights on the ``q x n`` neighbours, the latent variance and the jitter."""
        _, whitened, variance = self._whiten(queries)
        weights = torch.linalg.solve_triangular(self.cholesky.T, whitened.T, upper=True).T
        return weights.gather(1, neighbors), variance, self.jitter.expand(len(queries))

    def expansion(self) -> DenseExpansion:
        """What the means alone need."""
        return DenseExpansion(self.field, torch.cholesky_solve(self.field.values, self.cholesky))

    def in_order(self, learns_mean: bool = False) -> Kriged:
        """Predict each site from all before it, with any constant mean estimated from those as well.

        The errors then give the restricted likelihood. The first site, which has none before it, is left out.
        """
        root, values = self.cholesky.diagonal()[:, None], self.field.values
        columns = torch.cat([values, torch.ones_like(root)], 1)
        errors, ones = torch.linalg.solve_triangular(self.cholesky, columns, upper=False).tensor_split(
            [-1], 1
        )
        noise = noise_ratio(self.field, torch.arange(len(root), device=root.device))
        variance = (root[:, 0].square() - noise - self.jitter).clamp_min(0)
        if learns_mean:
            precision = ones.square().cumsum(0)[:-1]
            errors = errors[1:] - ones[1:] * (ones * errors).cumsum(0)[:-1] / precision
            root, values, ones = root[1:], values[1:], ones[1:]
            variance = variance[1:] + ((ones * root).square() / precision)[:, 0]
        return Kriged(values - errors * root, variance, self.jitter.expand(len(root)))

    def krige(self, queries: Tensor, neighbors: Tensor, roughness: bool, own: Tensor | None) -> Kriged:
        """What an engine gives. With ``own``, each query is that site, and does not see it."""
        values, window, measured = self.field.values, neighbors[:, :ROUGHNESS_WINDOW], None
        if own is None:
            cross, whitened, variance = self._whiten(queries)
            mean = whitened @ torch.linalg.solve_triangular(self.cholesky, values, upper=False)
        if own is not None or roughness:
            precision = torch.cholesky_inverse(self.cholesky)
            solved = precision @ values
        if own is not None:
            cross, total = self.among[own], 1 / precision.diagonal()[own]
            mean = values[own] - solved[own] * total[:, None]
            variance = (total - noise_ratio(self.field, own) - self.jitter).clamp_min(0)
        if roughness:
            # Factorised nearest first, the window's precision predicts each of them from all farther sites.
            members = window if own is None else torch.column_stack([own, window])
            root = torch.linalg.cholesky(precision[members[:, :, None], members[:, None]])
            innovations = torch.linalg.solve_triangular(root, solved[members], upper=False)[
                :, -window.shape[1] :
            ]
            measured = window_means(cross.gather(1, window), window >= 0, innovations, values[window], mean)
        return Kriged(mean, variance, self.jitter.expand(len(queries)), measured)

    def without(self, own: Tensor, hidden: Tensor, window: Tensor) -> Kriged:
        """Predict ``b`` sites, each without itself and its ``b x n`` ``hidden`` others.

        The roughness is measured on the ``b x w`` nearest that it sees. Each costs the cube of what it hides.
        """
        values, precision = self.field.values, torch.cholesky_inverse(self.cholesky)
        solved, roots, whitened = precision @ values, [], []
        for others, shown in zip(hidden, torch.column_stack([own, window]), strict=True):
            members = torch.cat([others.nonzero()[:, 0], shown])
            root = torch.linalg.cholesky(precision[members[:, None], members])
            roots.append(root.diagonal()[-len(shown)])
            whitened.append(torch.linalg.solve_triangular(root, solved[members], upper=False)[-len(shown) :])
        pivots, innovations = torch.stack(roots), torch.stack(whitened)
        mean = values[own] - innovations[:, 0] / pivots[:, None]
        variance = (pivots**-2 - noise_ratio(self.field, own) - self.jitter).clamp_min(0)
        measured = window_means(
            self.among[own].gather(1, window), window >= 0, innovations[:, 1:], values[window], mean
        )
        return Kriged(mean, variance, self.jitter.expand(len(own)), measured)


def weights_with_added(field: Field, queries: Tensor, added: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """``DenseFactor.weights`` where each batch sees the first ``n`` sites and a few later ones of its own.

    ``queries`` are ``... x q x d``, and ``added`` has the rows of all later sites, ``... x r``. The weights
    are ``... x q x (n + r)``, and the ``n`` share one factorisation.
    """
    count = len(field.sites) - added.numel()
    by_row = {name: getattr(field, name) for name in ("sites", "noise", "shares")}
    first = replace(field, **{name: part[:count] for name, part in by_row.items() if part is not None})
    factor, sites = DenseFactor.of(first), field.sites[added]

    def whiten(points: Tensor) -> tuple[Tensor, Tensor]:
        _, whitened, variance = factor._whiten(points.flatten(0, -2))
        return whitened.unflatten(0, points.shape[:-1]), variance.view(points.shape[:-1])

    (at_queries, variance), (at_added, _) = whiten(queries), whiten(sites)
    prior = covariance(field, sites, sites)
    rest = prior + noise_ratio(field, added).diag_embed() - at_added @ at_added.mT
    scales = prior.detach().diagonal(dim1=-2, dim2=-1).mean(-1)
    root, jitter = cholesky_with_jitter(rest.reshape(-1, *rest.shape[-2:]), scales.flatten())
    cross = covariance(field, queries, sites) - at_queries @ at_added.mT
    on_added = torch.cholesky_solve(cross.mT, root.view_as(rest)).mT
    left = at_queries - on_added @ at_added
    on_first = torch.linalg.solve_triangular(factor.cholesky, left.flatten(0, -2), upper=False, left=False)
    variance = (variance - (on_added * cross).sum(-1)).clamp_min(0)
    jitter = jitter.maximum(factor.jitter).view(*scales.shape, 1).expand_as(variance)
    return torch.cat([on_first.view_as(left), on_added], -1), variance, jitter
