"""Fitting a model with censored rows.

The outlier screen, the history, the forest and the local scale all take normal values. So a first fit, by
expectation propagation, draws what the censored rows could have been, and the usual fit runs on that. It is a
step of stochastic EM. Predictions go back to the bounds.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torch_muygps._support.seeding import keyed_normals
from torch_muygps.core.families.evidence import Evidence
from torch_muygps.core.local.module import LocalModule
from torch_muygps.core.local.predict import Predictor
from torch_muygps.core.local.process import LocalProcess
from torch_muygps.core.local.propagation import Propagation
from torch_muygps.core.local.simulate import Simulation
from torch_muygps.errors import InputError
from torch_muygps.kriging.problem import PIVOT_FLOOR
from torch_muygps.training.local.latent import train_latent
from torch_muygps.training.local.outliers import screen_outliers
from torch_muygps.training.local.task import FitTask

_HALVINGS = 6


@torch.no_grad()
def _drawn(propagation: Propagation, seed: int) -> Tensor:
    """The ``n x m`` targets, with one joint draw from the posterior in place of all that are censored."""
    (values, noise), process = propagation.settle().clone(), propagation.gaussian()
    simulation, given = Simulation(process, 1, seed), propagation.process.data
    for rows in propagation.blocks:
        inputs, _, covariates, known, groups, _ = given.rows(rows)
        near = simulation.condition(inputs, covariates, groups=groups)
        fresh, apart = keyed_normals((seed,), rows, range(2 * given.outputs)).chunk(2, 1)
        try:
            errors = simulation.errors(near, range(1))[0]
        except (
            InputError
        ):  # A kernel with no known spectrum. Independent errors can only overstate the noise.
            errors = apart * (near.joint.variance.T * process.hyper.scale()).sqrt()
        own = process.hyper.predictive_variance(known=known, floor=PIVOT_FLOOR)
        share = noise[rows] / (noise[rows] + own)  # It is zero for an exact value.
        values[rows] = values[rows].lerp(near.joint.mean.T + errors, share) + (share * own).sqrt() * fresh
    return values


def completed_targets(task: FitTask, evidence: Evidence, seed: int) -> Tensor:
    """Train the task on the bounds, and return ``n x m`` targets with draws in their place."""
    process, first = task.process, task.space.read()
    train_latent(task, whole := Propagation(process, evidence))
    targets = _drawn(whole, seed)
    data = replace(process.data, held=process.data.held._replace(targets=targets))
    screened = replace(task, process=replace(process, data=data), outliers=[])
    if task.is_complete and screen_outliers(screened):  # They have widened the covariance, and so the draws.
        rows = torch.arange(data.count, device=data.device)
        rows = rows[screened.process.pool.is_sound(rows) | evidence.details.any(1)]
        task.space.write(first)
        train_latent(task, sound := whole.on(rows))
        targets[rows] = _drawn(sound, seed)
    return targets


def completed_process(model: LocalModule, seed: int) -> LocalProcess:
    """The model's process, with draws in place of any censored rows, under the state that it has."""
    if model.family or (evidence := model.evidence()) is None:
        return model.process()
    return model.process(
        targets=_drawn(Propagation(model.process(pooled=False), evidence, model.pseudo), seed)
    )


@torch.no_grad()
def calibrate_limits(model: LocalModule) -> None:
    """Make the left-out chance of a value on a limit average to the share of rows there, within chance.

    Skewed amounts crowd just inside a limit, where a normal field expects few, so it puts too much on the
    limit itself. Bisection then moves those rows' bounds inwards, by up to the field's standard deviation.
    """
    data = model.training_data
    sides, rises = data.sides(), data.transforms.rises(data.inputs, data.held.targets)
    counts = torch.stack([(sides > 0).sum(0), (sides < 0).sum(0)])

    def is_too_likely() -> Tensor:
        left_out = Predictor(model.process(), int(model.choice.given), progress=False).leave_one_out()
        chances = torch.stack(
            [left_out.distribution.atom(end.expand(sides.shape)) for end in data.limits or ()]
        )
        chances = chances.where(rises, chances.flip(0))
        return (counts > 0) & (chances.sum(1) - counts > (chances * (1 - chances)).sum(1).sqrt())

    if len(model.slack) and counts.any() and (moves := is_too_likely()).any():
        step = moves * model.hyper.scale().sqrt() / 2
        model.slack += step
        for halving in range(1, _HALVINGS):
            model.slack += (2 * is_too_likely() - 1) * step / 2**halving
