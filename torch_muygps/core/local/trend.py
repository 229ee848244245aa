"""The prior mean of a local model: its value anywhere, and what a fit needs to estimate it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_muygps.core.effects.record import Effects
from torch_muygps.core.history.table import TrendError
from torch_muygps.core.hyperparameters import Hyperparameters
from torch_muygps.core.local.data import TrainingData
from torch_muygps.core.local.spikes import Spikes
from torch_muygps.errors import InputError

TREND_NAMES = ("mean", "coefficients")
TRENDS = ("auto", "linear")


class PriorMean(NamedTuple):
    """The ``q x m`` ``mean``, the ``variance`` of any history's error, and any ``Effects``' ``design``."""

    mean: Tensor
    variance: Tensor | None
    design: Tensor | None


class Trend(NamedTuple):
    """The mean module, the covariates' effects, a stack's history and the outliers' spikes, added up.

    Attributes:
        smooth: The mean module and the plain slopes (``q x m``), at transformed inputs and their covariates.
        spikes: The table of any ``Spikes``.
        metric: Gives the metric in which their radii are measured.
    """

    data: TrainingData
    hyper: Hyperparameters
    smooth: Callable[[Tensor, Tensor | None], Tensor]
    effects: Effects | None
    spikes: Tensor
    metric: Callable[[], Tensor]

    def at(self, features: Tensor, covariates: Tensor | None, sites: Tensor) -> PriorMean:
        """The prior mean at ``q x d`` transformed inputs."""
        mean, variance, design = self.smooth(features, covariates), None, None
        if self.effects is not None:
            design = self.effects.basis.design(features, covariates)
            mean = mean + design @ self.effects.weights if self.effects.has_covariates else mean
        if self.hyper.history is not None:
            expected, variance = self.hyper.history.at(sites)
            mean = expected.add_(mean)
        if len(self.spikes):
            mean = mean + Spikes.of(self.spikes, self.data.outputs).at(self.data, self.metric(), sites)
        return PriorMean(mean, variance, design)

    def errors(self, sites: Tensor) -> list[TrendError]:
        """The independent parts of a history's error at ``q x d`` sites."""
        return [] if self.hyper.history is None else self.hyper.history.errors(sites)

    def own_mean_columns(self, features: Tensor) -> tuple[Tensor, list[torch.nn.Parameter]]:
        """The ``n x p`` derivative of a user's mean module in its parameters: its design, if it is linear."""
        if self.data.outputs > 1:
            raise InputError(
                "With several outputs, fit estimates only a constant mean_module. Freeze this one's "
                "parameters, or leave 'mean' out of params."
            )
        module = self.hyper.mean_module
        free = {name: parameter for name, parameter in module.named_parameters() if parameter.requires_grad}
        slopes = torch.func.jacfwd(lambda values: torch.func.functional_call(module, values, features))(free)
        columns = torch.cat([slope.reshape(len(features), -1) for slope in slopes.values()], 1)
        return columns.double(), [*free.values()]
