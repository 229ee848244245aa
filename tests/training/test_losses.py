import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar

from torch_muygps import LocalMuyGP
from torch_muygps.training.local.losses import LOSSES
from torch_muygps.training.local.objective import Objective
from torch_muygps.training.local.space import trained_names
from torch_muygps.training.local.task import FitTask


@pytest.mark.parametrize("name", ["lool", "looph"])
def test_the_closed_form_scale_minimises_the_loss_and_is_right_for_normal_errors(name):
    loss, rng = LOSSES[name], np.random.default_rng(0)
    heavy = torch.from_numpy(rng.standard_t(2, (500, 1)))
    best = minimize_scalar(lambda t: loss.value(heavy, torch.full_like(heavy, np.exp(t))).item())
    assert loss.variance_factor(heavy.square()).item() == pytest.approx(np.exp(best.x), rel=1e-5)
    normal = torch.from_numpy(rng.normal(0, 3, (100_000, 1)))
    assert loss.variance_factor(normal.square()).item() == pytest.approx(9, rel=0.02)


@pytest.mark.parametrize("engine", ["torch", "fused"])
@pytest.mark.parametrize("known_noise", [False, True])
@pytest.mark.parametrize("name", LOSSES)
def test_gradients_match_finite_differences(name, known_noise, engine):
    rng = np.random.default_rng(0)
    x, noise = rng.random((60, 2)), rng.random(60) / 10 if known_noise else None
    model = LocalMuyGP(x, np.sin(6 * x), noise, nn_count=8, anisotropy="full", engine=engine)
    task = FitTask(
        model.process(),
        trained_names(model.hyper, None),
        LOSSES[name],
        40,
        lambda _: rng,
        True,
        None,
    )
    objective, point = Objective(task), task.space.read() + 0.1
    numeric = [
        (objective.value(point + h) - objective.value(point - h)) / 2e-5 for h in 1e-5 * np.eye(len(point))
    ]
    assert objective.value_and_gradient(point)[1] == pytest.approx(numeric, abs=1e-6)
