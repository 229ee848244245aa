"""Choosing the neighbourhood rule and the count, by their errors on the same held-out points."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_muygps.core.local.neighborhood import MOST_EXACT
from torch_muygps.kriging.problem import PIVOT_FLOOR
from torch_muygps.neighbors.rule import NeighborhoodRule
from torch_muygps.neighbors.sectors import SECTORS
from torch_muygps.training.holdout.batches import Batch, Sampler, neighbor_distances, sample_rows
from torch_muygps.training.local.objective import FitTask, Objective, Stream

_COUNTS = (50, 100, 200, 400)
_TRIAL_SHARE = 1 / 8  # Of the batch.
_WORK_LIMIT = 3e11  # Queries times the cube of the count: a few seconds of predicting.
_QUERIES_PER_ROW = 0.1  # What is assumed without predict_at.
_SECTORS_PRICE, _DOUBLING_PRICE = 0.002, 0.02  # What each must gain, in the log mean squared error.
_QUERIES_TRIED = 256


class WideBatch:
    """Held-out points with many candidates each, among which any rule may choose."""

    @torch.no_grad()
    def __init__(
        self, task: FitTask, rule: NeighborhoodRule, sampler: Sampler, share: float = _TRIAL_SHARE
    ) -> None:
        self.task, process = task, task.process
        size = max(2, int(share * task.batch_size))
        wide = replace(process, rule=replace(rule, count=min(rule.count, process.data.count - 1)))
        self._batch = task.without_outliers(sampler(wide, size, task.random(Stream.NEIGHBORS)))
        self._distances, space = neighbor_distances(process, self._batch), process.index()
        self._points, self._candidates = (space.locate(process.data.sites(rows)) for rows in self._batch)

    def under(self, rule: NeighborhoodRule) -> Objective:
        """The batch that ``rule`` makes of it."""
        places = rule.select_among(self.task.process.index(), self._points, self._candidates, self._distances)
        return Objective(self.task, Batch(self._batch.rows, self._batch.neighbors.gather(1, places)))


def _relative(squares: Tensor, reference: Tensor, caution: float) -> float:
    """The log ratio of two ``b x m`` sets of squared errors, plus ``caution`` standard errors."""
    squares, reference = squares.clamp_min(1e-300), reference.clamp_min(1e-300)
    chance = (squares / squares.mean(0) - reference / reference.mean(0)).std(0, correction=0) / len(
        squares
    ) ** 0.5
    return ((squares.mean(0) / reference.mean(0)).log() + caution * chance).mean().item()


def _variance_at_queries(task: FitTask, rule: NeighborhoodRule) -> Tensor | None:
    """What the model itself expects of the squared errors at some of the real queries, if those are known."""
    process, queries = task.process, task.design.queries
    if queries is None:
        return None
    sites = queries[
        sample_rows(
            len(queries), min(len(queries), _QUERIES_TRIED), task.random(Stream.QUERIES), queries.device
        )
    ]
    seen, places = process.gather(rule.select(process.index(), sites)[1])
    # The queries' own covariates are not known yet.
    covariates = None if seen.covariates is None else seen.covariates[places[:, 0]]
    points = process.hyper.shared_sum.points(sites, covariates, None)
    latent = process.krige(process.fields(seen), points, places, process.training_solver()).variance
    return process.hyper.predictive_variance(latent, process.data.typical_noise(), PIVOT_FLOOR)[
        :, task.varying
    ]


def _best(
    task: FitTask, rules: list[NeighborhoodRule], wide: WideBatch, price: float, caution: float
) -> NeighborhoodRule:
    """The best of ``rules``, each of which must gain ``price`` more than the one before.

    As in the loss, held-out errors count as far as there are independent gaps. The model's own variance,
    which is right if the model is, makes up the rest.
    """
    trust, scores, first = task.design.trust(task.process, task.random(Stream.BATCH).spawn(1)[0]), [], None
    for step, rule in enumerate(rules):
        held_out = wide.under(rule).predict()
        expected = _variance_at_queries(task, rule)
        if expected is None:
            expected = held_out.variance(task.process.hyper, PIVOT_FLOOR)[:, task.varying]
        both = held_out.error[:, task.varying].square(), expected
        first = first or both
        scores.append(
            trust * _relative(both[0], first[0], caution)
            + (1 - trust) * _relative(both[1], first[1], caution)
            + step * price
        )
        if step > np.argmin(scores) + 1:
            break
    return rules[int(np.argmin(scores))]


@torch.no_grad()
def choose_rule(task: FitTask) -> None:
    """Let the task train with neighbours by sector, if it is free to and they predict better."""
    process = task.process
    nearest, by_sector = (replace(process.rule, by_sector=choice) for choice in (False, True))
    if (
        process.choice.may_choose_sectors(task.sample.sites.shape[1])
        and process.data.count > nearest.count + 1
    ):
        both = replace(by_sector, count=2 * nearest.count, quota=nearest.count // SECTORS)
        rule = _best(
            task, [nearest, by_sector], WideBatch(task, both, task.design.batch), _SECTORS_PRICE, 0.0
        )
        task.process = replace(process, rule=rule)


@torch.no_grad()
def choose_count(task: FitTask) -> int:
    """The number of neighbours to predict from. It is all rows where that costs no more."""
    process, queries, rows = task.process, task.design.queries, task.process.data.count
    if not process.choice.is_open or (not process.hyper.shared_sum.is_fusable and process.hyper.history):
        return process.rule.count
    wanted = _QUERIES_PER_ROW * rows if queries is None else len(queries)
    counts = [
        count
        for count in _COUNTS
        if count == _COUNTS[0] or (wanted * count**3 <= _WORK_LIMIT and count < 2 * rows)
    ]
    rules, count = [replace(process.rule, count=count) for count in counts], counts[0]
    if len(rules) > 1 and 3 * rows**2 > 2 * count**3:
        count = _best(task, rules, WideBatch(task, rules[-1], task.design.batch), _DOUBLING_PRICE, 1.0).count
    return (
        max(rows, _COUNTS[0])
        if rows <= MOST_EXACT and task.design.hidden is None and 3 * rows**2 <= 2 * count**3
        else count
    )
