"""The data behind a release's saved files, and the questions that are put to each file."""

from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from botorch.sampling.pathwise import SamplePath
from lightning.pytorch import Trainer

from tests.release.interface import run_command
from torch_muygps import DerivativeGP, FastMean, FitReport, LocalMuyGPClassifier, Prediction
from torch_muygps.analysis import CrossValidation, Variogram
from torch_muygps.sklearn import MuyGPClassifier, MuyGPRegressor

SAVED = Path(__file__).resolve().parents[1] / "models" / "saved"
_random = np.random.RandomState(0)  # Its stream is the same in every NumPy.
X, Z, COVARIATES, Z_COVARIATES = (torch.tensor(_random.rand(rows, 2)) for rows in (30, 4, 30, 4))
Y = 3 + (5 * X[:, :1]).sin() + X.sum(1, keepdim=True) + 0.1 * torch.tensor(_random.randn(30, 1))


def trainer(epochs):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return Trainer(max_epochs=epochs, accelerator="cpu", enable_checkpointing=False, **quiet)


def plain(value):
    """``value`` in the types that JSON has, less the packed hyperparameters, whose layout may change."""
    if isinstance(value, dict):
        packed = ("history", "effects") if "scale" in value else ()
        return {str(key): plain(item) for key, item in value.items() if key not in packed}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


@torch.no_grad()
def answers(thing, name=""):
    """What a user would read from ``thing``. The file's ``name`` says how a model must be asked."""
    if isinstance(thing, FitReport | Variogram):
        return plain(asdict(thing))
    if isinstance(thing, CrossValidation):
        return plain({"scores": thing.scores, "rows": thing.rows, "levels": thing.calibration.by_level})
    if isinstance(thing, SamplePath):
        return plain({"draws": thing(Z)})
    if name == "totals":
        return plain(thing.to_frame().to_dict("list"))
    if isinstance(thing, Prediction):
        found = {key: getattr(thing, key) for key in ("mean", "variance", "latent_variance", "stddev")}
        return plain(found | {"interval": thing.interval(0.9), "gradient": getattr(thing, "gradient", None)})
    if isinstance(thing, FastMean):
        return plain({"mean": thing(Z)})
    if isinstance(thing, MuyGPRegressor):
        return plain({"mean, std": thing.predict(Z.numpy(), return_std=True), "loss": thing.report_.loss})
    if isinstance(thing, MuyGPClassifier):
        return plain({"labels": thing.predict(Z.numpy()), "probabilities": thing.predict_proba(Z.numpy())})
    if isinstance(thing, LocalMuyGPClassifier):
        return plain(asdict(thing.predict(Z)))
    options = {"covariates": Z_COVARIATES} if "covariates" in name else {}
    posterior = thing.posterior(Z, observation_noise=True, **options)
    found = {"posterior": [posterior.mean, posterior.variance], "hyperparameters": thing.hyperparameters()}
    found["priors"] = {key: prior.log_prob(read(part)) for key, part, prior, read, _ in thing.named_priors()}
    if "fantasy" not in name:
        found["predict"] = answers(thing.predict(Z, **options))
        if not isinstance(thing, DerivativeGP):
            found["leave_one_out"] = thing.leave_one_out().mean[:4]
    return plain(found)


def command_line_answers(model, folder):
    """The table that ``torch-muygps predict`` writes."""
    points = pd.DataFrame({"east": Z[:, 0], "north": Z[:, 1], "height": Z_COVARIATES[:, 0]})
    points.to_csv(folder / "points.csv", index=False)
    assert run_command("predict", model, folder / "points.csv", "--out", folder / "out.csv", "--quiet") == 0
    return pd.read_csv(folder / "out.csv").to_dict("list")
