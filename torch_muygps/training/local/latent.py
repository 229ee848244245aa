"""Training a field that is seen only through a family, or through bounds.

Sweeps of expectation propagation alternate with least squares for the trend, and with steps of Fisher scoring
on its marginal likelihood, in Vecchia's form. A score of the cavities would be no substitute: each row has
shaped its neighbours' pseudo-values, and that score rewards it with an ever larger scale.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_muygps.core.families.evidence import Evidence
from torch_muygps.core.families.predictive import Mixed
from torch_muygps.core.families.quadrature import normal_log_density
from torch_muygps.core.local.module import LocalModule
from torch_muygps.core.local.propagation import Propagation
from torch_muygps.errors import ConvergenceWarning, warn
from torch_muygps.kriging.problem import PIVOT_FLOOR
from torch_muygps.training.holdout.batches import Batch, farthest_distance, sample_rows
from torch_muygps.training.holdout.likelihood import likelihood_batch
from torch_muygps.training.local.curves import FEWEST_ROWS, learn_smooth_curves
from torch_muygps.training.local.descent import grid_start
from torch_muygps.training.local.objective import Objective
from torch_muygps.training.local.selection import choose_rule
from torch_muygps.training.local.task import FitTask, Stream
from torch_muygps.training.report import FitReport

_MOST_ROWS, _CLUSTER = 2**15, 256
_START_SIZE, _SCORED = 512, 1024
_MOST_ROUNDS, _CURVES_ROUND = 60, 2
_LEAST_GAIN = (
    0.1  # In the log likelihood. Chance gains 0.5 for one hyperparameter, but each step falls short.
)
_SETTLED = 0.1  # The change in a sweep, below which the loss can be trusted.
_DIFFERENCE, _HALVINGS, _MOMENTUM = 1e-3, 4, 0.7


class _Marginal(Objective):
    """Terms of the marginal likelihood, with the pseudo-values held fixed, which leaves its gradient right.

    The covariance enters through their normal density, and a family's own values through the cavities.
    """

    def __init__(self, task: FitTask, batch: Batch, propagation: Propagation) -> None:
        super().__init__(task, batch)
        self.evidence, self.cavities = (
            propagation.evidence.at(batch.rows),
            propagation.cavities[:, batch.rows],
        )

    def scores(self) -> Tensor:
        """Each row's term, ``b``."""
        predicted, family = self.predict(), self.evidence.family
        variance = predicted.variance(self.task.process.hyper, PIVOT_FLOOR)
        terms = normal_log_density(self._seen.residuals[self._held_out], predicted.kriged.mean, variance)
        return (terms + self.evidence.tilted(*self.cavities)[0] if family and family.RANGES else terms).sum(1)

    def loss(self) -> Tensor:
        return -2 * self.scores().mean()


def _step(objective: _Marginal, part: _Marginal, x: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """Where a step of scoring ends, its gain, and the gradient. The information is that of a ``part``."""
    space, count = objective.space, len(objective.batch.rows)
    loss, gradient = objective.value_and_gradient(x)
    objective.task.record("scoring", loss, batch_size=count)
    with torch.no_grad():
        centre, rows = part.scores(), []
        for move in _DIFFERENCE * np.diag(np.where(x + _DIFFERENCE < space.upper, 1, -1)):
            space.write(x + move)
            rows.append((part.scores() - centre).cpu().numpy() / move.sum())
    information = np.atleast_2d(np.cov(rows, ddof=0)) + np.diag(space.deviation.clip(max=3) ** -2.0) / count
    is_free, step = (
        ~((x <= space.lower) & (gradient > 0) | (x >= space.upper) & (gradient < 0)),
        np.zeros_like(x),
    )
    step[is_free] = -np.linalg.lstsq(information[is_free][:, is_free], gradient[is_free] / 2)[0]
    for halving in range(_HALVINGS):
        moved = space.clip(x + step / max(1, abs(step).max()) / 2**halving)
        if (found := objective.value(moved)) < loss:
            return moved, (loss - found) * count / 2, gradient
    return x, 0.0, gradient


def _sample(whole: Propagation, rng: np.random.Generator) -> Propagation:
    """Of many rows, some at random for the long distances, and as many in clusters for the short ones."""
    process, data = whole.process, whole.process.data
    if data.count <= _MOST_ROWS:
        return whole
    rows = sample_rows(data.count, _MOST_ROWS // 2, rng, data.device)
    parts = [rows, process.index().query(data.sites(rows[: len(rows) // _CLUSTER]), _CLUSTER)[1].flatten()]
    if (covariates := data.held.covariates) is not None:  # The trend must know their ranges and their gaps.
        parts += [
            covariates.argmax(0),
            *((sign * covariates).nan_to_num(-torch.inf).argmax(0) for sign in (1, -1)),
        ]
    return whole.on(torch.cat(parts).unique())


def train_latent(task: FitTask, whole: Propagation, may_curve: bool = False) -> tuple[_Marginal, bool]:
    """Train the task's names on these rows. Return the last terms, and whether the steps came to rest."""
    sample = _sample(whole, task.random(Stream.SAMPLE))
    sample.sweep()
    task = replace(task, process=sample.gaussian())

    def draw() -> tuple[Batch, object]:
        return likelihood_batch(
            task.process, task.batch_size, task.random(Stream.BATCH)
        ), task.process.index()

    def terms(most: int | None = None) -> _Marginal:
        return _Marginal(task, Batch(*(column[:most] for column in batch)), sample)

    (batch, index), gain = draw(), 0.0
    x = last = grid_start(terms(_START_SIZE))
    for number in range(_MOST_ROUNDS):
        task.space.write(x)
        change, task.process = sample.sweep(), sample.gaussian()
        if number == _CURVES_ROUND and may_curve and task.evidence >= FEWEST_ROWS:
            learn_smooth_curves(task.trend_fit, task.process, task.random(Stream.TREND))
        else:
            task.update_trend()
        batch, index = (batch, index) if task.process.index() is index else draw()
        moved, gain, gradient = _step(terms(), terms(_SCORED), x) if len(x) else (x, 0.0, x)
        if converged := number > _CURVES_ROUND and gain < _LEAST_GAIN and change < _SETTLED:
            break
        # Fixed pseudo-values hold each step back, so go on along the last one while that leads down.
        x, last = task.space.clip(moved + _MOMENTUM * (x - last) * (gradient @ (x - last) < 0)), x
    task.space.write(moved)
    return terms(), converged


def fit_family(
    model: LocalModule, task: FitTask, evidence: Evidence, method: str, levels: Sequence[float], seed: int
) -> FitReport:
    """All of ``fit`` for a model with a family. The loss and the coverage are those of the cavities."""
    whole, choice = Propagation(task.process, evidence), task.process.choice
    terms, converged = train_latent(
        task, whole, task.is_complete and task.process.may_curve and "coefficients" in task.names
    )
    with torch.no_grad():
        (family, values, sizes), (mean, variance) = terms.evidence, terms.cavities
        assert family is not None
        left_out = Mixed(family, mean, variance, sizes)
        covered = dict(zip(levels, left_out.share_covered(values, levels).mean((1, 2)).tolist(), strict=True))
        task.record("final", loss := -left_out.log_prob(values).mean().item())
    model.checked_distance.copy_(farthest_distance(terms.task.process, terms.batch))
    model.caches.warned_of_distance, model.pseudo = False, whole.pseudo
    process = model.process()  # It settles the pseudo-values of all rows.
    if task.is_complete:
        rule = choose_rule(replace(task, process=process))
        choice.record(rule, rule.count >= process.data.count)
    message = (
        "A further step would gain less than chance does." if converged else "Its steps did not come to rest."
    )
    if not converged:
        advice = "Check the model with cross_validate before you rely on it."
        warn(f"The fit has not converged. {message} {advice}", ConvergenceWarning, stacklevel=4)
    outcome = method, converged, message, loss, model.hyperparameters(), task.steps, covered, seed
    return FitReport(*outcome, nn_count=choice.rule().count, neighborhood=choice.rule().name)
