"""The default fit on a stack: which parts of a history predict hidden rows best.

Rows are hidden in the shape of the real gaps, and the history is estimated without them. The rest of the fit
calibrates on the same rows, so its error bars allow for the history's errors. At its end the history is
estimated again from all rows.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torch_muygps._support.machine import release_memory
from torch_muygps.core.geometry import is_plain_matern
from torch_muygps.core.history.axis import Lookup
from torch_muygps.core.history.table import Record, split_sites
from torch_muygps.core.local.caches import Caches
from torch_muygps.core.local.process import LocalProcess
from torch_muygps.kernels.metric import apply_metric
from torch_muygps.training.history.records import MOST_ANOMALIES, Recorder, is_plausible, relearned
from torch_muygps.training.holdout.gaps import same_label
from torch_muygps.training.holdout.hidden import HiddenRows
from torch_muygps.training.holdout.stack import Gaps, Stack
from torch_muygps.training.local.check import regions_of
from torch_muygps.training.local.descent import explore
from torch_muygps.training.local.objective import Objective
from torch_muygps.training.local.task import FitTask, Stream

_MOST_ROWS, _RUNS, _SHORTEST_RUN = 2**19, 4, 3  # A larger stack is fitted on a few runs of its dates.
_SPACINGS_PER_DATE = 2.0  # At the start, so that a neighbourhood holds both kinds of neighbour.
_UNRELATED = 1e4
_TRIAL_SIZE, _SLOW_TRIAL_SIZE, _SLOW_BATCH_SIZE = 4096, 1536, 2048
_PRICE, _CLEAR = 0.02, 0.25  # Gains in the log mean squared error.
_MOST_ROUNDS, _FEWEST_TRIED, _DATES_APART = 4, 8, 8.0
_TAPERS = list(itertools.product((5.0, 1.0, 25.0), (3.0, 0.7)))  # Times the variance and the places' spread.
_MOST_SLOW_QUERIES, _MOST_ANOMALY_ENTRIES = 2**18, 2**24


class _Candidate(NamedTuple):
    """The ``values`` of the parameters that suit one history, and its summed squared ``errors`` by region."""

    values: list[Tensor]
    errors: Tensor


def _loss(errors: Tensor, reference: Tensor) -> float:
    """The mean log ratio of two sets of ``regions x m`` squared errors, plus its standard error.

    Errors go together within a region, and the roughest region must not decide alone.
    """
    floor = 1e-3 * reference.mean(0) + 1e-300
    ratios = ((errors + floor) / (reference + floor)).log().mean(1)
    return (ratios.mean() + ratios.std(correction=0) / len(ratios) ** 0.5).item() if len(ratios) else 0.0


class HistoryFit:
    """The steps that a stack adds to a ``task``. ``of`` takes the first.

    Attributes:
        lacks_history: Which of the task's sound rows have no other visible row at their place.
    """

    lacks_history: Tensor
    _recorder: Recorder

    def __init__(self, task: FitTask, stack: Stack, gaps: Gaps) -> None:
        self._task, self._whole, self._stack, self._gaps = task, task.process, stack, gaps
        self._rows, self._rng = _rows_to_fit(task.process, stack), task.random(Stream.HIDDEN)
        self._part = replace(stack, date=stack.date[self._rows], place=stack.place[self._rows])

    @classmethod
    def of(cls, task: FitTask, predict_at: Tensor | None) -> Self | None:
        """Set the task to train with the best history, if its rows are a stack and any history helps."""
        process, design = task.process, task.design
        is_default = process.data.transforms.input is None and is_plain_matern(process.hyper.correlation)
        # For new groups the user has said what sets a station apart, and a pattern would absorb that.
        is_wanted = is_default and task.space.names and design.new_groups <= 0.5 and not process.is_spread
        if not (is_wanted and (stack := Stack.of(process.data))):
            return None
        fit = cls(task, stack, stack.gaps(predict_at))
        if not (kinds := fit._part.for_fit(fit._gaps, fit._rng)):
            return None
        fit._choose(HiddenRows(kinds))
        if task.process.hyper.history is not None:
            return fit
        # A query at a new place or date must not be judged by rows that see their own.
        _, places, dates = np.divide(fit._gaps.shares, sum(fit._gaps.shares)) * fit._gaps.is_asked_for
        mates = same_label(stack.place if places > dates else stack.date)
        if share := max(places, dates):
            design = replace(design, strangers=share, mates=mates)
        task.switch(process, design)  # The plain kernel's values remain, as a start.
        return None

    def _choose(self, hidden: HiddenRows) -> None:
        task, whole, rows = self._task, self._whole, self._rows
        process, is_usable = whole, is_plausible(whole)
        if len(rows) < whole.data.count:
            process = replace(process, data=replace(whole.data, held=whole.data.rows(rows)), caches=Caches())
        parameters, near = list(process.hyper.owner.parameters()), self._starting_point(_SPACINGS_PER_DATE)
        # A place seen once has its pattern in its residual. A kernel across dates would count that twice.
        apart = self._starting_point(_UNRELATED) if self._stack.has_few_dates else near

        def use(record: Record | None, values: list[Tensor], outliers: Tensor | None) -> None:
            for parameter, value in zip(parameters, values, strict=False):
                parameter.data.copy_(value)
            pool = process.pool._replace(hidden=hidden.mask, outliers=outliers)
            design = replace(task.design, hidden=hidden)
            task.switch(replace(process, pool=pool).with_history(record), design)

        def trial(record: Record | None, before: _Candidate | None) -> _Candidate:
            use(record, [] if before is None else before.values, (~is_usable[rows]).nonzero()[:, 0])
            if before is not None:
                return before._replace(errors=torch.cat([before.errors, self._errors(_TRIAL_SIZE)]))
            task.space.write(task.space.clip(near if record is None else apart))
            explore(task)
            return _Candidate([each.detach().clone() for each in parameters], self._errors(_TRIAL_SIZE))

        plain, simple, full = trial(None, None), None, None
        metric = self._metric_of_places()
        for number in range(1, _MOST_ROUNDS + 1):
            visible = is_usable.index_fill(0, rows[hidden.mask], False)
            self._recorder = Recorder(whole, self._stack, visible, metric)
            without, with_slopes = self._recorder.records(self._part.date.unique())
            simple, full = trial(without, simple), trial(with_slopes, full)
            # The slopes are shrunk, so they seldom do harm, and have the benefit of the doubt.
            is_simple = _loss(simple.errors, full.errors) < -_PRICE
            best, record = (simple, without) if is_simple else (full, with_slopes)
            loss = _loss(best.errors, plain.errors)
            # A few dates can mislead, so a close result is tried again on others.
            if (
                abs(loss) > _CLEAR
                or number == _MOST_ROUNDS
                or not (kinds := self._part.for_fit(self._gaps, self._rng))
            ):
                break
            hidden = HiddenRows(kinds)
            del self._recorder
            plain = trial(None, plain)
        visits = self._stack.place[visible].bincount(minlength=self._stack.shape[1])
        self.lacks_history = (visits[self._part.place] == visible[rows]) & is_usable[rows]
        # Few dates allow no fair test, so there it is the plain kernel that must win clearly.
        is_kept = _loss(plain.errors, best.errors) > -_CLEAR if self._stack.has_few_dates else loss < -_PRICE
        use(record if is_kept else None, (best if is_kept else plain).values, None)

    @torch.no_grad()
    def _starting_point(self, spacings: float) -> np.ndarray:
        """The search vector at which one step between dates is as far as so many ``spacings`` of places."""
        task, stack = self._task, self._stack
        x, entries = task.space.read(), np.flatnonzero(task.space.named("lengthscale"))
        if len(entries) > 1:
            inputs = stack.inputs.index_fill(1, torch.tensor(stack.axis, device=stack.inputs.device), 0)
            lookup = Lookup(apply_metric(task.process.data.embed(inputs), task.process.metric()))
            step = stack.times.diff().median() / (spacings * lookup.spacing)
            x[entries[stack.axis - inputs.shape[1]]] = step.log().item()
        return x

    @torch.no_grad()
    def _metric_of_places(self) -> Tensor:
        """The kernel's metric on one date."""
        metric, axis = self._task.process.metric(), self._stack.axis - self._stack.inputs.shape[1]
        rows = split_sites((metric.diag() if metric.ndim == 1 else metric).T, axis)[0]
        return torch.linalg.qr(rows, mode="r").R.T

    @torch.no_grad()
    def _errors(self, size: int) -> Tensor:
        """The squared errors of the same hidden rows at every call, summed by region: ``regions x m``."""
        task, stack = self._task, self._part
        rng = task.random(Stream.NEIGHBORS)
        batch = task.without_outliers(task.design.batch(task.process, min(size, task.batch_size), rng))
        if len(batch.rows) < _FEWEST_TRIED:
            return stack.times.new_zeros(0, int(task.varying.sum()))
        squares = Objective(task, batch).predict().error[:, task.varying].square()
        dates = _DATES_APART * stack.date[batch.rows] / stack.shape[0]
        regions = regions_of(
            torch.column_stack([stack.in_unit_box(stack.inputs[stack.place[batch.rows]]), dates])
        )
        return torch.zeros_like(squares).index_add_(0, regions, squares)[regions.unique()]

    @torch.no_grad()
    def try_covariation(self) -> None:
        """Keep the ``Covariation`` beside the kernel as it is, if it pays."""
        task = self._task
        if (process := self._with_covariation()) is not task.process:
            task.process, task.batch_size = process, min(task.batch_size, _SLOW_BATCH_SIZE)

    def _with_covariation(self) -> LocalProcess:
        """The task's process with that term, if it gains enough to pay for its slower solves."""
        task, process, queries = self._task, self._task.process, self._task.design.queries
        assert process.hyper.history is not None
        if process.data.outputs > 1 or process.engine_name == "fused" or self._stack.has_few_dates:
            return process
        record, work = (
            process.hyper.history.record,
            self._whole.data.count if queries is None else len(queries),
        )
        if (
            work > _MOST_SLOW_QUERIES
            or len(record.places) * min(self._stack.shape[0], MOST_ANOMALIES) > _MOST_ANOMALY_ENTRIES
        ):
            return process
        plain, least, best = self._errors(_SLOW_TRIAL_SIZE), -_PRICE, process
        variance = (task.sample.residuals.var() / process.hyper.scale()[0]).item()
        for weight, reach in _TAPERS:
            taper = record.table.new_tensor([weight * variance, reach * self._recorder.spread])
            task.process = process.with_history(self._recorder.with_covariation(record, taper))
            if (loss := _loss(self._errors(_SLOW_TRIAL_SIZE), plain)) < least:
                least, best = loss, task.process
            if loss > 0 and best is process:  # There is nothing to gain.
                break
        task.process = process
        return best

    @torch.no_grad()
    def finish(self) -> tuple[str, ...]:
        """Give the model the history of all its rows but the outliers, and return its parts."""
        task, rows, whole = self._task, self._rows, self._whole
        assert task.process.hyper.history is not None
        like, visible = task.process.hyper.history.record, torch.ones_like(self._stack.date, dtype=torch.bool)
        if (outliers := task.process.pool.outliers) is not None:
            visible[rows[outliers]] = False
        if len(rows) < whole.data.count:
            task.outliers = rows[task.outliers].tolist()
        del self._recorder
        release_memory(whole.data.count)
        hyper = relearned(whole, self._stack, like, visible).hyper
        task.process = replace(task.process, hyper=hyper, pool=task.process.pool._replace(hidden=None))
        return like.parts


def _rows_to_fit(process: LocalProcess, stack: Stack) -> Tensor:
    count, dates = process.data.count, stack.shape[0]
    length = max(_SHORTEST_RUN, dates * _MOST_ROWS // count // _RUNS)
    if _RUNS * length >= dates or process.data.repeats is not None:
        return torch.arange(count, device=stack.date.device)
    return (stack.date % (dates / _RUNS) < length).nonzero()[:, 0]
