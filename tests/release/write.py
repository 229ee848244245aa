"""Records a release: its interface, the files that its users may have saved, and what those predict.

Run it once, on a released commit: ``python -m tests.release.write``. The files are named after the version,
which then goes into ``VERSIONS``. Never write them again from later code, or the tests would compare that
code with itself.
"""

import json
import pickle
import re
import tempfile
from pathlib import Path

import pandas as pd
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models.transforms import Log, Normalize
from gpytorch.kernels import RBFKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import LogNormalPrior

import torch_muygps as gp
from tests.release.answers import COVARIATES, SAVED, X, Y, Z, answers, command_line_answers, trainer
from tests.release.interface import record, run_command
from tests.release.surveys import SURVEYS, fit_on_the_command_line, predict_on_the_command_line
from torch_muygps.analysis import variogram
from torch_muygps.lightning import MuyGPDataModule, MuyGPModule
from torch_muygps.sklearn import MuyGPClassifier, MuyGPRegressor


def local(**options):
    return gp.LocalMuyGP(X, Y, nn_count=8, **options)


def fitted(model):
    gp.fit(model, seed=0)
    return model


def things_to_pickle(folder):
    report, exact_report = gp.fit(model := local(), seed=0), gp.fit(exact := gp.ExactMaternGP(X, Y), seed=0)
    logged = fitted(local(input_transform=Normalize(2), outcome_transform=Log()))
    with_prior = fitted(local(covar_module=gp.MaternKernel(1.5, nu_prior=LogNormalPrior(0.0, 1.0))))
    gp.save(with_prior, folder / "prior.pt")
    new_X, new_Y = torch.stack([Z[:2], Z[2:]]) + 0.02, Y[:4].reshape(2, 2, 1)
    slopes = torch.stack([5 * (5 * X[:, 0]).cos() + 1, torch.ones(30)], dim=1)
    surrogate = gp.LocalMuyGP(X, Y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(surrogate.likelihood, surrogate))
    labels = ["high" if y > 4 else "low" for y in Y]
    return {
        "local_default": gp.LocalMuyGP(X, Y),
        "local_fitted": model,
        "local_noise_covariates": fitted(local(train_Yvar=0.01 + 0.01 * X[:, :1], covariates=COVARIATES)),
        "local_normalize_log": logged,
        "local_prior": with_prior,
        "local_loaded_prior": gp.load(folder / "prior.pt"),
        "local_surrogate": surrogate,
        "local_fantasy": model.condition_on_observations(new_X, new_Y),
        "exact": exact,
        "exact_rq": fitted(gp.ExactMaternGP(X, Y, kernel="rq", train_Yvar=0.01)),
        "exact_fantasy": fitted(gp.ExactMaternGP(X[:12], Y[:12])).condition_on_observations(new_X, new_Y),
        "derivative": fitted(gp.DerivativeGP(X, Y, slopes)),
        "fast_mean": gp.FastMean(model),
        "fast_mean_rbf": gp.FastMean(local(covar_module=RBFKernel(), neighbors="torch")),
        "sklearn_regressor": MuyGPRegressor(8, random_state=0).fit(X.numpy(), Y[:, 0].numpy()),
        "sklearn_classifier": MuyGPClassifier(8, random_state=0).fit(X.numpy(), labels),
        "prediction_log": logged.predict(Z),
        "report_local": report,
        "report_exact": exact_report,
        "classifier": fitted(gp.LocalMuyGPClassifier(X, labels, nn_count=8)),
        "paths": model.sample_paths(2, seed=0),
        "totals": model.totals(Z, ["a", "b", "a", "b"], count=8, seed=0),
        "variogram": variogram(model),
        "validation": gp.cross_validate(model, folds=2, refit=False, seed=0),
    }


def write_surveys(folder, version):
    """Save each survey's model in every way, and return its answers and the results to pickle."""
    found, results = {}, {}
    for name, survey in SURVEYS.items():
        results[f"report_{name}"] = report = gp.fit(model := survey.build(), seed=0, **survey.fit_options)
        assert survey.holds(model, report), f"The survey {name!r} lacks what it stands for."
        results[f"prediction_{name}"] = survey.prediction(model)
        found[name], stem = survey.answers(model), SAVED / f"{name}_{version}"
        gp.save(model, f"{stem}.muygp")
        Path(f"{stem}.pkl").write_bytes(pickle.dumps(model))
        torch.save(model.state_dict(), f"{stem}.pt")
        if survey.has_checkpoint:
            (holder := trainer(0)).strategy.connect(MuyGPModule(model))
            holder.save_checkpoint(f"{stem}.ckpt")
    fit_on_the_command_line(out := SAVED / f"command_line_gauges_{version}.pt", folder)
    return found | {"command_line": predict_on_the_command_line(out, folder)}, results


def write_json(path, value):
    """Each innermost list or dict goes on one line."""
    text = json.dumps(value, indent=1)
    path.write_text(
        re.sub(r"[\[{]\n[^\[\]{}]*[\]}]", lambda part: json.dumps(json.loads(part[0])), text) + "\n"
    )


def write(folder, version):
    interface = Path(__file__).parent / f"interface_{version}.json"
    if interface.exists():
        raise SystemExit(f"Version {version} has been recorded already.")
    torch.manual_seed(0)
    surveys, results = write_surveys(folder, version)
    found = {"surveys": surveys}
    for name, thing in (things_to_pickle(folder) | results).items():
        found[name] = answers(thing, name)
        (SAVED / f"{name}_{version}.pkl").write_bytes(pickle.dumps(thing))

    model = fitted(local(anisotropy="full"))
    torch.save(model.state_dict(), SAVED / f"state_dict_{version}.pt")
    found["state_dict"] = answers(model)

    module, data = MuyGPModule(local()), MuyGPDataModule(X, Y, batch_size=30)
    (first := trainer(2)).fit(module, data)
    first.save_checkpoint(checkpoint := SAVED / f"lightning_{version}.ckpt")
    found["lightning"] = answers(module.model)
    trainer(3).fit(module := MuyGPModule.load_from_checkpoint(checkpoint), data, ckpt_path=checkpoint)
    found["lightning_resumed"] = answers(module.model)

    survey = {"east": X[:, 0], "north": X[:, 1], "height": COVARIATES[:, 0], "t": Y[:, 0] + COVARIATES[:, 0]}
    pd.DataFrame(survey).to_csv(folder / "survey.csv", index=False)
    options = ["--target", "t", "--inputs", "east", "north", "--covariates", "height", "--neighbors", "8"]
    out = SAVED / f"command_line_{version}.pt"
    assert run_command("fit", folder / "survey.csv", *options, "--out", out) == 0
    found["command_line"] = command_line_answers(out, folder)

    write_json(SAVED / f"answers_{version}.json", found)
    write_json(interface, record())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write(Path(scratch), gp.__version__)
