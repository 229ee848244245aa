"""``FastMean``: an approximation to a ``LocalMuyGP``'s mean that needs no factorisation at query time."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_muygps._support.checks import describe_rows, require_memory
from torch_muygps._support.progress import progress_bar
from torch_muygps.errors import InputError, NumericalError
from torch_muygps.kriging.dense import DenseExpansion, DenseFactor
from torch_muygps.kriging.expansion import LocalExpansion
from torch_muygps.kriging.solver import shares_factor, warn_of_jitter
from torch_muygps.models.local import LocalMuyGP

_NEIGHBORS_PER_CHUNK = 2**21
_QUERIES_PER_CHUNK = 2**18
_POINTS_WORTH_COMPILING = 10_000


class FastMean:
    """Predicts a query's mean from the neighbourhood of its nearest training point, solved in advance.

    Unless the model blends patches, the result equals ``model.predict(X).mean`` at the training points. It is
    close to it among them, and worse in wide gaps, where that neighbourhood sees one side only. It is a
    snapshot: later changes to the model do not reach it.

    It holds ``(4 + 8 m) k`` bytes for each training point. With ``limits`` it is
    clipped to them, whereas ``predict`` gives the mean of the clipped distribution.

    Args:
        model: A fitted model, with no outcome transform or a linear one.
        progress: Whether to draw a progress bar. By default, for long work on a terminal.
    """

    _exact: Sequence[DenseExpansion] = ()  # If every point is a neighbour. Old pickles lack it.

    @torch.no_grad()
    def __init__(self, model: LocalMuyGP, *, progress: bool | None = None) -> None:
        if not isinstance(model, LocalMuyGP):
            raise InputError(f"model must be a LocalMuyGP, not {type(model).__name__}.")
        if model.family:
            model.require_plain_values("FastMean")
        data = model.process("FastMean").data
        if not data.transforms.outcome_is_linear:
            raise InputError("Under a nonlinear outcome_transform the mean needs the variance. Use predict.")
        count, k = data.count, min(model.nn_count, data.count)
        require_memory(
            count * k * (4 + 8 * model.num_outputs),
            f"Storing {k:,} coefficients for each of {count:,} points",
            "Lower nn_count, or use model.predict.",
        )
        self._model = copy.deepcopy(model).eval()
        process = self._model.process()
        self._index, seen = process.index(), process.observations()
        if shares_factor(count, k):
            factors = [DenseFactor.of(field) for field in process.fields(seen)]
            warn_of_jitter(torch.cat([factor.jitter for factor in factors]))
            self._exact = [factor.expansion() for factor in factors]
            return
        fused = process.solver(count, k).fused and (
            model.engine == "fused" or count >= _POINTS_WORTH_COMPILING
        )
        neighbors = torch.empty(count, k, dtype=torch.int32, device=seen.sites.device)
        self._expansions = [LocalExpansion(field, neighbors, fused) for field in process.fields(seen)]
        jitter, step = seen.sites.new_empty(count), max(1, _NEIGHBORS_PER_CHUNK // k)
        with progress_bar("coefficients", count, progress, unit="pt") as bar:
            for start in range(0, count, step):
                rows = slice(start, min(start + step, count))
                neighbors[rows] = process.rule.select(self._index, seen.sites[rows])[1]
                jitter[rows] = torch.stack([part.solve(rows) for part in self._expansions]).amax(0)
                bar.update(rows.stop - start)
        warn_of_jitter(jitter)

    @torch.no_grad()
    def __call__(self, X: Any, *, covariates: Any = None) -> Tensor:
        """Return the means at ``q x d`` points, shaped as ``predict``'s and in the data's units.

        ``covariates`` (``q x c``) are needed if the model has them.
        """
        process = self._model.process(pooled=False)
        data, points = process.data, process.data.queries(X)
        covariates, parts = data.covariates_at(covariates, points), []
        for start in range(0, max(len(points), 1), _QUERIES_PER_CHUNK):
            rows = slice(start, start + _QUERIES_PER_CHUNK)
            own = None if covariates is None else covariates[rows]
            located = process.locate(points[rows], own, sites=data.embed(points[rows]))
            parts.append(self._residual(located.sites, located.points) + located.mean)
        mean = torch.cat(parts)
        if data.transforms.outcome is not None:
            mean = data.transforms.outcome.untransform(
                mean, X=data.transforms.features(points, observed=False)
            )[0]
        mean = mean if data.limits is None else mean.clamp(*data.limits)
        mean = mean.to(torch.promote_types(points.dtype, data.transforms.dtype))
        if not mean.isfinite().all():
            raise NumericalError(f"The mean is not finite in {describe_rows(~mean.isfinite())}.")
        return mean[:, 0] if data.flat_targets else mean

    def _residual(self, sites: Tensor, points: Tensor) -> Tensor:
        # The fields of an old pickle have no column for the groups.
        points = points[:, : (self._exact or self._expansions)[0].field.sites.shape[1]]
        if self._exact:
            return torch.cat([part.mean(points) for part in self._exact], dim=1)
        homes = self._index.query(sites, 1)[1][:, 0]
        return torch.cat([part.mean(points, homes) for part in self._expansions], dim=1)
