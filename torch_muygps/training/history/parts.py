"""The history of a stack that is too large to hold: its dates' terms once, and its places part by part."""

from typing import NamedTuple, Self

import pandas as pd
import torch

from torch_muygps.core.history.table import Record, split_sites
from torch_muygps.core.local.process import LocalProcess
from torch_muygps.training.history.estimate import DateTerms
from torch_muygps.training.history.records import Recorder, is_plausible
from torch_muygps.training.holdout.stack import Stack


class SharedHistory(NamedTuple):
    """The ``terms`` of a single output's dates, and a record ``like`` the whole, but with no places."""

    terms: DateTerms
    like: Record

    @classmethod
    def of(cls, process: LocalProcess) -> Self | None:
        """From a process that was fitted on a sample of the places, if it has kept a history."""
        if process.hyper.history is None:
            return None
        fitted = process.hyper.history.record
        recorder = Recorder(process, _stack(process, fitted), is_plausible(process), fitted.metric)
        (like,) = recorder.records(slopes=(bool(fitted.settings[1]),))
        none = fitted.taper.new_zeros(0)
        like = like._replace(places=none, date_variance=none, table=like.table[:, -1:], taper=fitted.taper)
        return cls(recorder.terms, Record._make(part.clone() for part in like))

    def give_to(self, process: LocalProcess) -> None:
        """Give a model of other places, on all dates, the history of those."""
        like, stack = self.like, _stack(process, self.like)
        visible = is_plausible(process) & torch.isin(process.data.inputs[:, stack.axis], like.times)
        recorder = Recorder(process, stack, visible, like.metric, self.terms)
        (record,) = recorder.records(slopes=(bool(like.settings[1]),))
        record.table[:, -1:] = like.table
        record = record._replace(shapes=like.shapes, place_variance=like.place_variance)
        record = recorder.with_covariation(record, like.taper) if len(like.taper) else record
        process.keep_history(record.packed())


def _stack(process: LocalProcess, like: Record) -> Stack:
    """The rows among the dates of ``like``, however few places recur."""
    inputs, axis = process.data.inputs, int(like.settings[0])
    places, times = split_sites(inputs, axis - inputs.shape[1])
    place = torch.tensor(pd.DataFrame(places.numpy()).groupby([*range(places.shape[1])]).ngroup().to_numpy())
    example = place.new_empty(int(place.max()) + 1).scatter_(0, place, torch.arange(len(place)))
    date = torch.searchsorted(like.times, times[:, 0].contiguous()).clamp_max(len(like.times) - 1)
    return Stack(axis, date, place, like.times, inputs[example])
