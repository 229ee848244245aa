"""Expectation propagation on local cavities.

Each row's likelihood is replaced by a pseudo-value with normal noise, which is all that the engines need. Its
cavity is the prediction from its neighbours' pseudo-values. The row's own is set so that, with the cavity, it
gives the mean and the variance that the true likelihood gives.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_muygps.core.families.evidence import Evidence
from torch_muygps.core.geometry import MetricIndex
from torch_muygps.core.local.caches import Caches
from torch_muygps.core.local.process import LocalProcess, Observations
from torch_muygps.errors import ConvergenceWarning, NumericalError, warn
from torch_muygps.kriging.problem import PIVOT_FLOOR
from torch_muygps.neighbors.rule import NeighborhoodRule

_BLOCKS, _LARGEST_BLOCK = 6, 2**13  # Rows that change at once overshoot, if they are neighbours.
_TOLERANCE = 0.002  # On the root mean square change of the rows' posteriors, in standard deviations.
_MOST_SWEEPS = 60
_WEAKEST = 1e-6  # A pseudo-value's precision, as a share of its cavity's.


class Propagation:
    """The ``pseudo``-values of a process's ``evidence`` and their noise variances, ``2 x n x m``.

    The process holds the rows as they were given. ``start`` may have the pseudo-values of an earlier run.
    ``cavities`` has the means and variances of the last sweep, and ``blocks`` the rows that it updates.
    """

    def __init__(self, process: LocalProcess, evidence: Evidence, start: Tensor | None = None) -> None:
        self.process, self.evidence, (family, values, details) = process, evidence, evidence
        if family is None:
            self.pseudo = torch.stack([values, details.abs() * process.hyper.scale().detach()])
        else:
            self.pseudo = torch.stack(family.guess(values, details))
        if start is not None and start.shape == self.pseudo.shape:
            self.pseudo = start.to(values).where((details != 0) & (start[1].to(values) > 0), self.pseudo)
        self.cavities = torch.ones_like(self.pseudo)
        rows = details.any(1).nonzero()[:, 0]
        rows = rows[np.random.default_rng(0).permutation(len(rows))]
        parts = rows.tensor_split(max(_BLOCKS, len(rows) // _LARGEST_BLOCK))
        self.blocks = [part.sort().values for part in parts if len(part)]
        self._searched: tuple[MetricIndex, list[Tensor]] | None = None

    def gaussian(self) -> LocalProcess:
        """The process of the present pseudo-values."""
        return replace(self.process, data=self.process.data.standing_in(self.pseudo.clone()))

    def on(self, rows: Tensor) -> "Propagation":
        """A new one, as if there were only these rows."""
        data = replace(self.process.data, held=self.process.data.rows(rows))
        return Propagation(replace(self.process, data=data, caches=Caches()), self.evidence.at(rows))

    def _neighbors(self) -> list[Tensor]:
        """Those of each block. Their count is the user's or the default, whatever a fit has chosen."""
        index, rule = self.process.index(), NeighborhoodRule(int(self.process.choice.given))
        if self._searched is None or self._searched[0] is not index:
            found = [rule.select(index, index.sites[own], own)[1].int() for own in self.blocks]
            self._searched = index, found
        return self._searched[1]

    @torch.no_grad()
    def sweep(self, step: float = 1.0) -> float:
        """Move each row this share of the way to its update. Return how far from those they were."""
        process, (values, noise), known = self.process, self.pseudo, self.process.data.held.noise
        everything = torch.arange(len(values), device=values.device).split(8 * _LARGEST_BLOCK)
        # The design of a curved trend would be too large for all rows at once.
        parts = zip(*(process.observations(rows)[2:5] for rows in everything), strict=True)
        points, prior, unsure = (None if part[0] is None else torch.cat(part) for part in parts)
        assert points is not None and prior is not None
        known = torch.zeros_like(noise) if known is None else known.double().expand_as(noise)
        residuals, noises = values - prior, noise + known
        seen = Observations(points, points, points, prior, None, None, residuals, noises, None, None)
        solver, total = process.training_solver(), 0.0
        for rows, neighbors in zip(self.blocks, self._neighbors(), strict=True):
            kriged = process.krige(process.fields(seen), points[rows], neighbors.long(), solver, own=rows)
            fixed = known[rows] + (0 if unsure is None else unsure[rows])
            mean = kriged.mean + prior[rows]
            variance = process.hyper.predictive_variance(kriged.variance, fixed, PIVOT_FLOOR)
            own, self.cavities[:, rows] = self.evidence.at(rows), torch.stack([mean, variance])
            _, wanted, spread = own.tilted(mean, variance)
            # Precisions as shares of the cavity's, and the pulls that they exert on its mean.
            old, new = variance / noise[rows], (variance / spread - 1).clamp_min(_WEAKEST)
            old_pull, pull = old * (values[rows] - mean), (1 + new) * (wanted - mean)
            change = (mean + old_pull / (1 + old) - wanted).square() / spread
            is_free = own.details != 0
            total += (change + (new.log1p() - old.log1p()).square() / 2)[is_free].sum().item()
            new, pull = old.lerp(new, step), old_pull.lerp(pull, step)
            values[rows] = (mean + pull / new).where(is_free, own.values)
            noise[rows] = (variance / new).where(is_free, 0)
            residuals[rows], noises[rows] = values[rows] - prior[rows], noise[rows] + known[rows]
        if not np.isfinite(total):
            raise NumericalError(
                f"Expectation propagation broke down. Check the hyperparameters: {process.hyperparameters()}."
            )
        return (total / max(int(self.evidence.details.count_nonzero()), 1)) ** 0.5

    def settle(self) -> Tensor:
        """Sweep until nothing changes. Pseudo-values that have settled already stay exactly as they are."""
        start, step = self.pseudo.clone(), 1.0
        if (change := self.sweep()) < _TOLERANCE:
            return start
        for _ in range(_MOST_SWEEPS):
            before, change = change, self.sweep(step)
            if change < _TOLERANCE:
                return self.pseudo
            step = max(0.7 * step, 0.2) if change > before else step
        warn(
            f"Expectation propagation has not converged: the rows still move by {change:.2g} standard "
            "deviations in a sweep, so predictions may be off. Fit the model, or raise its nugget.",
            ConvergenceWarning,
            stacklevel=5,
        )
        return self.pseudo
