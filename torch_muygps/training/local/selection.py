"""Choosing the rule and the number of neighbours that a fitted model predicts from."""

from dataclasses import replace
from functools import partial

import torch

from torch_muygps.core.local.neighborhood import MOST_EXACT
from torch_muygps.kriging.problem import PIVOT_FLOOR
from torch_muygps.kriging.solver import Solver
from torch_muygps.neighbors.rule import NeighborhoodRule
from torch_muygps.neighbors.sectors import SECTORS
from torch_muygps.training.holdout.batches import Batch, neighbor_distances, sample_rows
from torch_muygps.training.local.objective import Objective
from torch_muygps.training.local.task import FitTask, Stream

WIDEST_BLOCK = 400

_TRIAL_SHARE = 1 / 8  # Of the batch.
_WORK_LIMIT = 3e11  # Queries times the cube of the count: a few seconds of predicting.
_PRICE = 0.02  # What each doubling must gain, in the log mean squared error.
_QUERIES_TRIED = 64


class WideBatch:
    """Held-out points with many candidates each, among which any rule may choose."""

    @torch.no_grad()
    def __init__(self, task: FitTask, rule: NeighborhoodRule, share: float = _TRIAL_SHARE) -> None:
        self.task, process = task, task.process
        size = max(2, int(share * task.batch_size))
        wide = replace(process, rule=replace(rule, count=min(rule.count, process.data.count - 1)))
        self._batch = task.without_outliers(task.design.batch(wide, size, task.random(Stream.NEIGHBORS)))
        self._distances, space = neighbor_distances(process, self._batch), process.index()
        self._points, self._candidates = (space.locate(process.data.sites(rows)) for rows in self._batch)

    def under(self, rule: NeighborhoodRule) -> Objective:
        """The batch that ``rule`` makes of it."""
        places = rule.select_among(self.task.process.index(), self._points, self._candidates, self._distances)
        return Objective(self.task, Batch(self._batch.rows, self._batch.neighbors.gather(1, places)))


def _held_out_score(wide: WideBatch, rule: NeighborhoodRule) -> float:
    """The mean of two log mean squares: that of the errors, which is noisy, and that which the model expects,
    which is right only if the model is."""
    held_out, task = wide.under(rule).predict(), wide.task
    both = torch.stack([held_out.error.square(), held_out.variance(task.process.hyper, PIVOT_FLOOR)])
    return both[..., task.varying].mean(1).clamp_min(1e-300).log().mean().item()


def _expected_score(task: FitTask, rule: NeighborhoodRule) -> float:
    """The log mean square that the model expects at some of the queries, or else between its rows."""
    process, queries, rng = task.process, task.design.queries, task.random(Stream.QUERIES)
    if queries is None or not len(queries):
        sites = task.sample.sites[:_QUERIES_TRIED]
        sites = (sites + process.data.sites(process.index().query(sites, SECTORS)[1][:, -1])) / 2
    else:
        sites = queries[sample_rows(len(queries), min(len(queries), _QUERIES_TRIED), rng, queries.device)]
    nearest = process.observations(process.index().query(sites, 1)[1][:, 0])  # It lends its covariates.
    seen, places, solver = process.neighborhoods(sites, rule, Solver(process.training_solver().fused))
    points = process.hyper.shared_sum.points(sites, nearest.covariates, None)
    latent = process.krige(process.fields(seen), points, places, solver).variance
    variance = process.hyper.predictive_variance(latent, process.data.typical_noise(), PIVOT_FLOOR)
    return variance[:, task.varying].mean(0).log().mean().item()


def _best_count(task: FitTask, least: NeighborhoodRule) -> NeighborhoodRule:
    """Double the count while that gains, within a limit on the work. Take all rows if that is as cheap."""
    process, queries, rows = task.process, task.design.queries, task.process.data.count
    if not process.choice.is_open or (not process.hyper.shared_sum.is_fusable and process.hyper.history):
        return least

    def work(rule: NeighborhoodRule) -> float:
        return 6 * rule.rows**2 if rule.in_patches else rule.count**3

    def is_exact(rule: NeighborhoodRule) -> bool:
        return rows <= MOST_EXACT and task.design.hidden is None and 3 * rows**2 <= 2 * work(rule)

    wanted, best = rows / 10 if queries is None else len(queries), least
    rules = [replace(least, count=least.count * 2**step) for step in (1, 2, 3)]
    rules = [rule for rule in rules if wanted * work(rule) <= _WORK_LIMIT and rule.rows < 2 * rows]
    if rules and not is_exact(least):
        score = (
            partial(_expected_score, task)
            if least.in_patches
            else partial(_held_out_score, WideBatch(task, rules[-1]))
        )
        lowest = score(least)
        for rule in rules:
            if (found := score(rule)) > lowest - _PRICE:
                break
            best, lowest = rule, found
    return replace(best, count=max(rows, least.count)) if is_exact(best) else best


@torch.no_grad()
def choose_rule(task: FitTask) -> NeighborhoodRule:
    """The rule to predict by. The task goes on with each row's own neighbours, which stand in for patches."""
    process, dim = task.process, task.sample.sites.shape[1]
    first, *others = process.choice.options(dim)
    task.process = replace(process, rule=replace(first, in_patches=False))
    may_patch = (
        process.data.is_whole and process.hyper.history is None and process.index().correlation is None
    )
    if not (others and may_patch):
        return _best_count(task, first)
    patches = _best_count(task, others[0])
    if dim - first.on_sphere == 2:
        return patches
    plain = _best_count(task, first)
    return patches if _expected_score(task, patches) <= _expected_score(task, plain) + _PRICE / 10 else plain
