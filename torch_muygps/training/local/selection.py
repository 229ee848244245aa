"""Choosing the rule and the number of neighbours that a fitted model predicts from."""

from dataclasses import replace
from functools import partial

import torch

from torch_muygps.core.local.neighborhood import MOST_EXACT
from torch_muygps.kriging.problem import PIVOT_FLOOR
from torch_muygps.kriging.solver import Solver
from torch_muygps.neighbors.patches import work_of
from torch_muygps.neighbors.rule import NeighborhoodRule
from torch_muygps.neighbors.sectors import SECTORS
from torch_muygps.training.holdout.batches import Batch, neighbor_distances, sample_rows
from torch_muygps.training.local.objective import Objective
from torch_muygps.training.local.task import FitTask, Stream

WIDEST_BLOCK = 400

_TRIAL_SHARE = 1 / 8  # Of the batch.
_WORK_LIMIT = 1e11  # Floating-point operations.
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


def _is_affordable(task: FitTask, rule: NeighborhoodRule) -> bool:
    """Whether predicting takes a few seconds at most. Without queries, it assumes one for ten rows."""
    rows, dim = task.process.data.count, task.sample.sites.shape[1]
    queries = rows / 10 if task.design.queries is None else len(task.design.queries)
    return (
        work_of(queries, rows, rule.rows, dim) if rule.in_patches else queries * rule.count**3 / 3
    ) <= _WORK_LIMIT


def _best_count(task: FitTask, least: NeighborhoodRule) -> NeighborhoodRule:
    """Double the count while that gains, within a limit on the work. Take all rows if that is as cheap."""
    process, rows, best = task.process, task.process.data.count, least
    if not process.choice.is_open or (not process.hyper.shared_sum.is_fusable and process.hyper.history):
        return least

    def is_exact(rule: NeighborhoodRule) -> bool:
        is_cheap = rows <= 2 * rule.rows if rule.in_patches else 3 * rows**2 <= 2 * rule.count**3
        return is_cheap and rows <= MOST_EXACT and task.design.hidden is None

    rules = [replace(least, count=least.count * 2**step) for step in (1, 2, 3)]
    rules = [rule for rule in rules if _is_affordable(task, rule) and rule.rows < 2 * rows]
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
    if dim - first.on_sphere == 2:
        return _best_count(task, others[0])
    plain = _best_count(task, first)
    if not _is_affordable(task, others[0]):
        return plain
    patches = _best_count(task, others[0])
    return patches if _expected_score(task, patches) <= _expected_score(task, plain) + _PRICE / 10 else plain
