"""From a process's rows to the record of their history."""

from dataclasses import replace
from typing import Any

import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor

from torch_muygps.core.history.table import Record, split_sites
from torch_muygps.core.local.process import LocalProcess
from torch_muygps.kriging.problem import EMPTY
from torch_muygps.training.history.estimate import DateTerms, Estimator, fit_shape
from torch_muygps.training.holdout.stack import Stack

MOST_ANOMALIES = 256

_ROWS_PER_CHUNK, _SAMPLE_SIZE = 2**20, 2**16
_GROSS = 5.0  # Times the range of all values but the outer hundredths.
_COLUMNS_FITTED = 16
_PRIOR_DATES = 4.0  # The weight with which a place's variance is drawn towards the usual one.


def is_plausible(process: LocalProcess) -> Tensor:
    """Which rows may shape a history. One gross value would spoil its place on every other date."""
    targets, noise = process.data.held.targets.detach(), process.data.held.noise
    sample = targets[:: 1 + len(targets) // _SAMPLE_SIZE].double()
    low, high = sample.quantile(sample.new_tensor([0.01, 0.99]), dim=0)
    reach = (_GROSS * (high - low)).where(high > low, torch.inf)
    is_sound = (targets >= low - reach) & (targets <= high + reach)
    return (is_sound if noise is None else is_sound & (noise <= reach.square() / _GROSS**2)).all(1)


class Recorder:
    """Estimates histories from the ``visible`` rows of a process. ``metric`` is that of the places.

    Terms that are ``given`` hold for all of the stack's dates.
    """

    @torch.no_grad()
    def __init__(
        self,
        process: LocalProcess,
        stack: Stack,
        visible: Tensor,
        metric: Tensor,
        given: DateTerms | None = None,
    ) -> None:
        self._given = given
        self._solver, self._metric, self._axis = process.training_solver(), metric, stack.axis
        has_date, has_place = (
            torch.zeros(size, dtype=torch.bool, device=visible.device) for size in stack.shape
        )
        has_date[stack.date[visible]], has_place[stack.place[visible]] = True, True
        has_date |= given is not None
        self._dates, self._times, self._inputs = (
            has_date.nonzero()[:, 0],
            stack.times[has_date],
            stack.inputs[has_place],
        )
        sites = split_sites(process.data.embed(self._inputs), stack.axis - stack.inputs.shape[1])[0]
        self._points = (sites - sites[0]) @ metric

        shape, (dates, places) = (
            (len(self._times), len(sites)),
            (has.cumsum(0) - 1 for has in (has_date, has_place)),
        )
        sums, counts = sites.new_zeros(*shape, process.data.outputs), torch.zeros(shape, device=sites.device)
        bare = replace(process.with_history(None), spikes=process.spikes[:0])
        for start in range(0, len(visible), _ROWS_PER_CHUNK):
            rows = start + visible[start : start + _ROWS_PER_CHUNK].nonzero()[:, 0]
            cells = dates[stack.date[rows]], places[stack.place[rows]]
            sums.index_put_(cells, bare.observations(rows).residuals, accumulate=True)
            counts.index_put_(cells, counts.new_ones(()), accumulate=True)
        for total, count in zip(sums.split(64), counts.split(64), strict=True):
            total /= count[..., None]  # A gap becomes NaN.
        del counts
        self._estimators = [
            Estimator(values.contiguous(), self._points, self._solver, given) for values in sums.unbind(-1)
        ]

    @torch.no_grad()
    def records(self, dates: Tensor | None = None, slopes: tuple[bool, ...] = (False, True)) -> list[Record]:
        """One for each entry of ``slopes``, with or without those, for all of the stack's dates or some."""
        kept = torch.arange(len(self._dates), device=self._dates.device)
        kept = kept if dates is None else kept[torch.isin(self._dates, dates)]
        tables = self._points.new_empty(
            len(slopes), len(kept) + 1, len(self._points) + 1, len(self._estimators)
        )
        for output, estimator in enumerate(self._estimators):
            estimator.tables(kept, slopes, tables[:, :-1, :-1, output])
        return [self._record(table, each, kept) for table, each in zip(tables, slopes, strict=True)]

    def _record(self, table: Tensor, has_slopes: bool, kept: Tensor) -> Record:
        table[:-1, -1] = table[:-1, :-1].mean(1)
        table[-1] = table[:-1].mean(0)
        times, count = self._times[kept], len(kept)
        by_date: Any = sum(
            (rows - table[-1, :-1]).square().sum(0) for rows in table[:-1, :-1].split(16)
        ) / max(count - 1, 1)
        by_date = (count * by_date + _PRIOR_DATES * by_date.mean(0)) / (count + _PRIOR_DATES)
        *across, place_variance = self._shape(self._points, table[:-1].transpose(0, 1))
        *along, date_variance = self._shape(times[:, None], table[:, :-1])
        # Few dates leave their mean and variance uncertain. This gives Student's 95% prediction interval.
        widening = (1 + 1 / count) * (stdtrit(max(count - 1, 1), 0.975) / ndtri(0.975)) ** 2
        date_variance = by_date * (date_variance / by_date.mean(0).clamp_min(1e-300)).clamp_min(1) * widening
        settings, shapes, none = (
            table.new_tensor([self._axis, has_slopes]),
            table.new_tensor([across, along]),
            table.new_zeros(0),
        )
        parts = self._inputs, times, self._metric, shapes, table, place_variance, date_variance
        return Record(settings, *parts, none, none, none)

    def _shape(self, points: Tensor, table: Tensor) -> tuple[float, float, Tensor]:
        """``nu``, the length and ``m`` variances along ``n`` points, of a ``(n + 1) x c x m`` table."""
        some = table[:, :: 1 + table.shape[1] // _COLUMNS_FITTED]
        centred = some[:-1] - some[-1]
        units = centred.square().mean((0, 1)).sqrt().clamp_min(1e-150)
        nu, length, variances = fit_shape(points, (centred / units).flatten(1), self._solver)
        return nu, length, variances.view(some.shape[1:]).mean(0) * units.square()

    def _anomalies(self) -> tuple[Tensor, Tensor, Tensor]:
        """The dates of a covariation, the ``P x r`` anomalies on those, and their usual size."""
        count = len(self._times)
        chosen = torch.linspace(0, count - 1, min(count, MOST_ANOMALIES)).long().to(self._times.device)
        anomalies = self._estimators[0].anomalies[chosen].T.contiguous()
        return chosen, anomalies, anomalies.square().sum(1).mean().sqrt().clamp_min(1e-300)

    @property
    def terms(self) -> DateTerms:
        """Those of the last of the ``records``, for a single output."""
        return self._estimators[0].terms(self._anomalies()[2])

    def with_covariation(self, record: Record, taper: Tensor) -> Record:
        """``record`` with a ``Covariation`` of this weight and range, for a single output."""
        chosen, anomalies, size = self._anomalies()
        anomalies /= self._given.anomaly_size if self._given else size
        places = torch.searchsorted(self._times[chosen], record.times).clamp_max(len(chosen) - 1)
        columns = places.where(self._times[chosen][places] == record.times, EMPTY)
        return record._replace(taper=taper, anomalies=anomalies, anomaly_columns=columns.to(taper))

    @property
    def spread(self) -> float:
        """That of the places, in the metric."""
        return self._points.std(0, correction=0).norm().item()


@torch.no_grad()
def relearned(process: LocalProcess, stack: Stack, like: Record, visible: Tensor) -> LocalProcess:
    """Give the process's model a history with the parts of ``like``, from its ``visible`` rows."""
    recorder = Recorder(process, stack, visible & is_plausible(process), like.metric)
    (record,) = recorder.records(slopes=(bool(like.settings[1]),))
    record = recorder.with_covariation(record, like.taper) if len(like.taper) else record
    del recorder
    return process.keep_history(record.packed())


def relearn_history(process: LocalProcess) -> None:
    """Estimate a model's history again from the rows that it holds now, if they are still a stack."""
    assert process.hyper.history is not None
    like = process.hyper.history.record
    if stack := Stack.along(process.data.inputs.detach(), int(like.settings[0])):
        relearned(process, stack, like, torch.ones_like(stack.date, dtype=torch.bool))
