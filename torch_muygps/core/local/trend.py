"""The prior mean of a local model: its value anywhere, and the coefficients that a fit estimates."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_muygps.core.history.table import TrendError
from torch_muygps.core.hyperparameters import Hyperparameters
from torch_muygps.core.local.data import TrainingData
from torch_muygps.core.local.spikes import Spikes
from torch_muygps.errors import InputError

TREND_NAMES = ("mean", "coefficients")


class Trend(NamedTuple):
    """The mean module, the covariates' slopes, a stack's history and the outliers' spikes, added up.

    Attributes:
        smooth: The first two (``q x m``), at ``q x d`` transformed inputs and their covariates.
        spikes: The table of any ``Spikes``.
        metric: Gives the metric in which their radii are measured.
    """

    data: TrainingData
    hyper: Hyperparameters
    smooth: Callable[[Tensor, Tensor | None], Tensor]
    spikes: Tensor
    metric: Callable[[], Tensor]

    def at(self, features: Tensor, covariates: Tensor | None, sites: Tensor) -> tuple[Tensor, Tensor | None]:
        """The prior mean, ``q x m``, at ``q x d`` transformed inputs, and the variance of any error in it."""
        mean, variance = self.smooth(features, covariates), None
        if self.hyper.history is not None:
            expected, variance = self.hyper.history.at(sites)
            mean = expected.add_(mean)
        if len(self.spikes):
            mean = mean + Spikes.of(self.spikes, self.data.outputs).at(self.data, self.metric(), sites)
        return mean, variance

    def errors(self, sites: Tensor) -> list[TrendError]:
        """The independent parts of its error at ``q x d`` sites."""
        return [] if self.hyper.history is None else self.hyper.history.errors(sites)

    def design(
        self, features: Tensor, covariates: Tensor | None, with_mean: bool
    ) -> tuple[Tensor, Callable[[Tensor], None]]:
        """Its ``n x p`` derivative in the coefficients, and a function that adds ``p x m`` steps to them.

        They are those of the mean module, if wanted, and then the slopes of any ``covariates``.
        """
        found = self.hyper.by_name()
        is_constant = with_mean and "mean" in found
        columns = features.new_ones(len(features), int(is_constant)).double()
        parameters: list[torch.nn.Parameter] = []
        if with_mean and not is_constant:
            columns, parameters = self._own_mean_columns(features)
        given = columns[:, :0] if covariates is None else covariates.double()
        # Measured from one row, a covariate with a large offset is not mistaken for the constant.
        origin = given[0] * is_constant

        def move(steps: Tensor) -> None:
            mean_steps, slope_steps = steps.split([columns.shape[1], given.shape[1]])
            if len(slope_steps):
                found["coefficients"].set(found["coefficients"].get() + slope_steps)
            if is_constant:
                current, step = found["mean"].get(), mean_steps[0] - origin @ slope_steps
                found["mean"].set(
                    current + (step.mean() if current.numel() == 1 else step.reshape(current.shape))
                )
            for parameter in parameters:
                step, mean_steps = mean_steps.tensor_split([parameter.numel()])
                parameter.add_(step.reshape(parameter.shape).to(parameter))

        return torch.cat([columns, given - origin], dim=1), move

    def _own_mean_columns(self, features: Tensor) -> tuple[Tensor, list[torch.nn.Parameter]]:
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
