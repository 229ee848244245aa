"""What one fit trains, and the batches that it draws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torch_muygps.core.local.defaults import target_spread
from torch_muygps.core.local.process import LocalProcess
from torch_muygps.core.local.trend import TREND_NAMES
from torch_muygps.kernels.metric import squared_distances
from torch_muygps.kriging.problem import EMPTY
from torch_muygps.training.holdout import HoldOutDesign
from torch_muygps.training.holdout.batches import (
    FEW_ROWS,
    Batch,
    nearest_first,
    sample_training_rows,
)
from torch_muygps.training.local.losses import Loss
from torch_muygps.training.local.space import SearchSpace
from torch_muygps.training.local.trend import TrendFit

_SAMPLE_SIZE = 4096
_COPY = 1e-4  # Of the spread of the inputs and the values.


class Stream(IntEnum):
    """What a fit draws random numbers for. A seed's results depend on these values."""

    SAMPLE, BATCH, TREND, SEARCH, NEIGHBORS, QUERIES, CHECK, LOCAL_SCALE, SHARING, HIDDEN, AVERAGING = range(
        11
    )


@dataclass
class FitTask:
    """What one fit trains and minimises, and its record.

    Attributes:
        process: The Gaussian process, whose hyperparameters are changed in place.
        names: The hyperparameters to train.
        batch_size: The size of the final batch.
        random: Gives a stream's generator. Each call starts it afresh, so that a batch changes only as far
            as the metric does.
        regularized: Whether a weak prior holds the hyperparameters near typical values. Its weight is that
            of one observation, so it matters only for small data.
        bar: Shows the ``steps`` as they come.
        design: Holds rows out so that they are like the queries.
        is_complete: Whether it is the default fit, whose priors also pull the metric towards isotropy and the
            nugget towards that of field data. See also ``TrendFit``.
        only_output: The one output whose errors count, if not all do.
        outliers: The rows, as the user gave them, that have been left out.
        scale_is_free: Whether the scale is estimated in closed form rather than searched for.
        evidence: The number of observations, against which the priors are weighed.
        varying: Which of the outputs are not constant. Only those say anything about the kernel.
        log_spacing: The logarithm of the sites' spacing over their spread, were they evenly spread.
    """

    process: LocalProcess
    names: Sequence[str]
    loss: Loss
    batch_size: int
    random: Callable[[Stream], np.random.Generator]
    regularized: bool
    bar: tqdm
    design: HoldOutDesign = field(default_factory=HoldOutDesign)
    is_complete: bool = False
    only_output: int | None = None
    outliers: list[int] = field(default_factory=list)
    steps: list[dict[str, Any]] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.is_exact:
            self._spare_copies()
        self._lay_out_search()

    def _lay_out_search(self) -> None:
        process, hyper, names = self.process, self.process.hyper, self.names
        on_scale = any(module is hyper.covar_module for _, module, *_ in hyper.covar_module.named_priors())
        has_prior = on_scale or any(hyper.likelihood.named_priors())
        bounded = hyper.covar_module.raw_outputscale_constraint
        unbounded = bool((bounded.lower_bound <= 0).all() and bounded.upper_bound.isinf().all())
        is_relative = hyper.noise_is_relative and process.data.given is None
        self.scale_is_free = "scale" in names and is_relative and unbounded and not has_prior
        searched = [n for n in names if n not in TREND_NAMES and not (n == "scale" and self.scale_is_free)]
        with torch.no_grad():
            self.sample = process.observations(
                sample_training_rows(process, _SAMPLE_SIZE, self.random(Stream.SAMPLE))
            )
        self.space = SearchSpace(hyper, searched, self.sample)
        repeats = process.data.repeats
        self.evidence = process.data.count if repeats is None else len(repeats.site)
        self.varying = process.data.varying_outputs()
        if self.only_output is not None:
            self.varying = torch.arange(hyper.outputs, device=self.varying.device) == self.only_output
        self.log_spacing = -np.log(process.data.count) / self.sample.sites.shape[1]

    @property
    def is_exact(self) -> bool:
        """Whether the rows are so few that the default fit works on their exact likelihood."""
        is_likelihood = self.is_complete and self.loss.sees_variance and self.design.hidden is None
        return is_likelihood and self.process.data.count <= FEW_ROWS

    def _spare_copies(self) -> None:
        """A copy of a row, to rounding, would be scored against the solver's floor on the variance."""
        data = self.process.data
        columns = torch.cat(data.rows(torch.arange(data.count, device=data.device))[:2], 1).detach().double()
        points = (columns - columns[0]) / target_spread(columns)
        copies = (squared_distances(points, points) < _COPY**2).tril(-1).any(1)
        self.process = replace(self.process, pool=self.process.pool._replace(copies=copies))

    @torch.no_grad()
    def draw(self, most: int | None = None) -> Batch:
        """The kernel's final batch, or one of at ``most`` this many points."""
        size = min(self.batch_size, most or self.batch_size)
        sampler = self.design.terms if self.is_complete and self.loss.sees_variance else self.design.batch
        return self.without_outliers(sampler(self.process, size, self.random(Stream.BATCH)))

    @torch.no_grad()
    def like_the_queries(self, process: LocalProcess, size: int, stream: Stream) -> Batch:
        """A batch on which to calibrate or check this ``process``, with neighbours nearest first."""
        batch = self.design.anchored_batch(process, size, self.random(stream))
        return nearest_first(process, self.without_outliers(batch))

    def without_outliers(self, batch: Batch) -> Batch:
        """``batch`` with no outlier or hidden row among its neighbours."""
        return batch._replace(
            neighbors=batch.neighbors.where(self.process.pool.is_visible(batch.neighbors), EMPTY)
        )

    def leave_out(self, outliers: Tensor) -> None:
        """Train without these rows from now on, with bounds that owe nothing to them."""
        self.process = replace(self.process, pool=self.process.pool._replace(outliers=outliers))
        self._lay_out_search()

    def switch(self, process: LocalProcess, design: HoldOutDesign) -> None:
        """Train this process from now on."""
        self.process, self.design = process, design
        self._lay_out_search()

    def keep_to(self, names: Sequence[str]) -> None:
        """Train only these from now on."""
        self.names = names
        self._lay_out_search()

    @property
    def trend_fit(self) -> TrendFit:
        return TrendFit(self.names, self.is_complete)

    def update_trend(self) -> None:
        """Estimate the prior mean under the current covariance."""
        self.trend_fit.update(self.process, self.random(Stream.TREND))

    def record(self, stage: str, loss: float, **details: Any) -> None:
        """Add a step."""
        loss = self.loss.reported(loss)
        self.steps.append({"stage": stage, "loss": loss, **details})
        self.bar.set_postfix_str(f"{stage}, loss {loss:.4g}", refresh=False)
        self.bar.update()
