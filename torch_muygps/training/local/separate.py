"""Giving each output its own kernel and nugget, and telling when that would pay."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from torch_muygps.core.local.trend import TREND_NAMES
from torch_muygps.training.holdout.batches import leave_rows_out, sample_training_rows
from torch_muygps.training.local.descent import descend, explore
from torch_muygps.training.local.objective import Objective, Solution
from torch_muygps.training.local.task import FitTask, Stream

_TRIAL_SIZE, _OUTPUTS_TRIED = 512, 2
_CLEAR_GAIN, _STANDARD_ERRORS = 0.25, 2.0  # As a share of the mean squared error.


def _alone(task: FitTask, output: int) -> FitTask:
    """The task for one output. A scale or a noise that all of them share is left as it is."""
    hyper, found = task.process.hyper, task.process.hyper.by_name()
    names = [
        name
        for name in task.names
        if name in TREND_NAMES
        or name in hyper.separable()
        or (name in found and found[name].raw.numel() == hyper.outputs)
    ]
    return replace(task, names=names, only_output=output, steps=[])


def separate_outputs(
    shared: Solution, first: np.ndarray, fit_one: Callable[[FitTask], Solution] = descend
) -> Solution:
    """Fit each output by itself, from the ``first`` vector of the search that found the ``shared`` values.

    The result has nothing left to search for but the closed forms.
    """
    task, hyper = shared.objective.task, shared.objective.task.process.hyper
    shared.adopt()
    found, separable = hyper.by_name(), hyper.separable()
    kept = {name: parameter.raw.detach().clone() for name, parameter in found.items()}
    own = {name: torch.stack([value] * hyper.outputs) for name, value in kept.items()}
    start = np.where([name in separable for name in task.space.names], first, task.space.read())
    for output in task.varying.nonzero()[:, 0].tolist():
        task.space.write(start)
        solution = fit_one(_alone(task, output))
        solution.adopt()
        task.bar.update()
        if not solution.converged:
            shared = shared._replace(converged=False, message=f"For output {output}: {solution.message}")
        for name, parameter in found.items():
            own[name][output] = parameter.raw.detach()
            parameter.raw.data.copy_(kept[name])
    for name in {"scale", "nugget"} & found.keys() - separable.keys():
        if found[name].raw.numel() == hyper.outputs:
            found[name].raw.data.view(-1).copy_(own[name].flatten(1).diagonal())
    hyper.own_values.record(
        {id(parameter.raw): own[name] for name, parameter in separable.items()}, hyper.outputs
    )
    task.keep_to(
        [name for name in task.names if name in TREND_NAMES or (name == "scale" and task.scale_is_free)]
    )
    task.update_trend()
    return shared._replace(objective=type(shared.objective)(task), x=np.empty(0), spread=None)


def cost_of_sharing(task: FitTask) -> str | None:
    """A sentence on an output that a kernel of its own predicts clearly better, if a trial finds one."""
    if task.varying.sum() < 2 or not task.space.names:
        return None
    hyper, outputs = task.process.hyper, task.varying.nonzero()[:, 0].tolist()
    fitted = [(tensor, tensor.detach().clone()) for tensor in hyper.owner.parameters()]
    effects = task.process.effects
    local_scale, rows = (
        hyper.local_scale.clone(),
        sample_training_rows(task.process, _TRIAL_SIZE, task.random(Stream.SHARING)),
    )
    trial = replace(task, batch_size=min(task.batch_size, _TRIAL_SIZE), steps=[])

    @torch.no_grad()
    def squared_errors() -> torch.Tensor:
        return (
            Objective(trial, trial.without_outliers(leave_rows_out(trial.process, rows)))
            .predict()
            .error.square()
        )

    def restore() -> None:
        for tensor, value in fitted:
            tensor.data.copy_(value)
        task.process.keep_effects(effects)

    try:
        hyper.local_scale.zero_()
        shared, gains = squared_errors(), {}
        for output in _likeliest(Objective(trial), outputs):
            alone = _alone(trial, output)
            alone.space.write(alone.space.clip(alone.space.typical))
            explore(alone)
            gain = (shared - squared_errors())[:, output] / shared[:, output].mean()
            if gain.mean() > max(_CLEAR_GAIN, _STANDARD_ERRORS * gain.std() / len(rows) ** 0.5):
                gains[output] = gain.mean().item()
            restore()
    finally:
        restore()
        hyper.local_scale.copy_(local_scale)
    if not gains:
        return None
    worst = max(gains, key=gains.__getitem__)
    return (
        f"The outputs share a kernel and a nugget. With its own, output {worst} would have "
        f"{(1 - gains[worst]) ** 0.5:.2g} times the error. Use fit(model, separate_outputs=True)."
    )


@torch.no_grad()
def _likeliest(objective: Objective, outputs: list[int]) -> list[int]:
    """Those that gain most from a step in some hyperparameter. One solve tells that of them all."""
    if len(outputs) <= _OUTPUTS_TRIED:
        return outputs
    space, x = objective.space, objective.space.read()

    def errors(step: np.ndarray) -> torch.Tensor:
        space.write(space.clip(x + step))
        return objective.predict().error[:, outputs].square().mean(0)

    least = torch.stack([errors(sign * step) for step in np.eye(len(x)) for sign in (1, -1)]).amin(0)
    return [outputs[place] for place in (least / errors(0 * x)).argsort()[:_OUTPUTS_TRIED].tolist()]
