"""What every model class promises. Running this file writes the files of the current format version."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from botorch.models.transforms import Log, Normalize, Standardize
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from gpytorch.priors import NormalPrior
from torch.testing import assert_close

from tests.models.local_helpers import data, points
from torch_muygps import DerivativeGP, ExactMaternGP, FitReport, LocalMuyGP, LocalMuyGPClassifier, fit, save
from torch_muygps.errors import InputError
from torch_muygps.models.saving import FORMAT_VERSION, load_with_metadata

FILES = Path(__file__).parent / "saved"
(X, Y), Z = data(30), points(6, 2)
SLOPES = torch.stack([5 * (5 * X[:, 0]).cos() + 1, torch.ones_like(X[:, 1])], dim=1)
MODELS = {
    "local": lambda: LocalMuyGP(X, Y, nn_count=8),
    "local_with_modules": lambda: LocalMuyGP(
        X,
        Y,
        covar_module=get_covar_module_with_dim_scaled_prior(2),
        input_transform=Normalize(2),
        outcome_transform=Standardize(1),
        nn_count=8,
    ),
    "classifier": lambda: LocalMuyGPClassifier(X, ["high" if y > 1 else "low" for y in Y], nn_count=8),
    "exact": lambda: ExactMaternGP(X, Y),
    "derivative": lambda: DerivativeGP(X, Y, SLOPES),
}
IN_A_FRESH_PROCESS = """
import sys, torch_muygps, torch
folder, *names = sys.argv[1:]
Z = torch.load(f"{folder}/Z.pt")
for name in names:
    fields = vars(torch_muygps.load(f"{folder}/{name}.pt").predict(Z))
    tensors = {key: value for key, value in fields.items() if torch.is_tensor(value)}
    torch.save(tensors, f"{folder}/{name}.out")
"""


def predicted(model):
    return {name: value for name, value in vars(model.predict(Z)).items() if torch.is_tensor(value)}


@pytest.fixture(scope="module")
def fitted():
    models = {name: build() for name, build in MODELS.items()}
    return {name: (model, fit(model, seed=0)) for name, model in models.items()}


@pytest.mark.parametrize("name", MODELS)
def test_fit_reports_what_it_set(name, fitted):
    model, report = fitted[name]
    assert isinstance(report, FitReport)
    assert_close(report.hyperparameters, model.hyperparameters())
    assert not torch.allclose(
        *(torch.as_tensor(m.hyperparameters()["lengthscale"]) for m in (model, MODELS[name]()))
    )
    assert all(
        len(part) == len(Z) and part.isfinite().all() and not part.requires_grad
        for part in predicted(model).values()
    )


@pytest.mark.parametrize("name", MODELS)
def test_hyperparameters_carry_a_fit_to_a_new_model(name, fitted):
    model, new = fitted[name][0], MODELS[name]()
    new.set_hyperparameters(**model.hyperparameters())
    assert_close(new.hyperparameters(), model.hyperparameters())
    assert_close(predicted(new), predicted(model))
    with pytest.raises(InputError, match="colour"):
        new.set_hyperparameters(colour=1.0)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_predicts_the_same_and_is_independent(name, duplicate, fitted):
    model = fitted[name][0]
    expected, other = predicted(model), duplicate(model)
    assert_close(predicted(other), expected, rtol=0, atol=0)
    other.set_hyperparameters(lengthscale=0.123)
    assert_close(predicted(model), expected, rtol=0, atol=0)
    assert not all(map(torch.equal, predicted(other).values(), expected.values()))


def test_a_fresh_process_predicts_the_same(fitted, tmp_path):
    torch.save(Z, tmp_path / "Z.pt")
    for name, (model, _) in fitted.items():
        save(model, tmp_path / f"{name}.pt")
    subprocess.run([sys.executable, "-c", IN_A_FRESH_PROCESS, tmp_path, *fitted], check=True)
    for name, (model, _) in fitted.items():
        assert_close(torch.load(tmp_path / f"{name}.out"), predicted(model), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("name", MODELS)
def test_files_of_every_format_version_still_load(name, version):
    model, metadata = load_with_metadata(FILES / f"{name}_v{version}.muygp")
    assert_close(predicted(model), metadata["predicted"], rtol=1e-6, atol=1e-8)


def test_a_file_with_a_local_scale_and_limits_still_loads():
    model, metadata = load_with_metadata(FILES / "local_scale_v2.muygp")
    assert model.local_scale.any() and model.limits == (0.0, None)
    assert_close(
        [*predicted(model).values(), model.predict(Z).quantile(0.99)],
        metadata["predicted"],
        rtol=1e-6,
        atol=1e-8,
    )


def test_a_file_with_a_history_still_loads():
    model, metadata = load_with_metadata(FILES / "history_v3.muygp")
    assert model.hyper.history.record.parts == ("levels", "pattern", "slopes", "covariation")
    found = model.predict(metadata["at"])
    assert_close([found.mean, found.variance], metadata["predicted"], rtol=1e-6, atol=1e-8)


def test_a_file_with_cokriging_still_loads():
    model, metadata = load_with_metadata(FILES / "cokriging_v3.muygp")
    assert_close(predicted(model), metadata["predicted"], rtol=1e-6, atol=1e-8)


def test_a_prior_that_a_file_would_lose_is_refused(tmp_path):
    model = MODELS["exact"]()
    model.covar_module.register_prior("scale_prior", NormalPrior(1.0, 1.0), "outputscale")
    with pytest.raises(InputError, match="has a prior"):
        save(model, tmp_path / "model.pt")


def test_a_saved_family_predicts_what_it_did():
    model, metadata = load_with_metadata(FILES / "family_v3.muygp")
    found = model.predict(Z, exposure=2)
    assert_close([found.mean, found.cdf(0.0)], metadata["predicted"], rtol=1e-6, atol=1e-8)


if __name__ == "__main__":  # python -m tests.models.test_conformance
    if not (path := FILES / "family_v3.muygp").exists():
        sites, values = data(60)
        fit(
            example := LocalMuyGP(sites, values.clamp_min(0), family="hurdle", exposure=1 + sites[:, 0]),
            seed=0,
        )
        found = example.predict(Z, exposure=2)
        save(example, path, {"predicted": [found.mean, found.cdf(0.0)]})
    for key, make in MODELS.items():
        if not (path := FILES / f"{key}_v{FORMAT_VERSION}.muygp").exists():
            fit(example := make(), seed=0)
            save(example, path, {"predicted": predicted(example)})
    if not (path := FILES / "local_scale_v2.muygp").exists():
        sites, values = data(400)
        fit(example := LocalMuyGP(sites, (3 * values).exp(), nn_count=8, limits=(0, None)), seed=0)
        save(example, path, {"predicted": [*predicted(example).values(), example.predict(Z).quantile(0.99)]})
    if not (path := FILES / "cokriging_v3.muygp").exists():
        both = torch.column_stack([Y.exp(), (2 * Y.flatten()).where(X[:, 0] > 0.4, torch.nan)])
        fit(
            example := LocalMuyGP(X, both, cokriging=True, outcome_transform=[Log(), None], nn_count=8),
            seed=0,
        )
        save(example, path, {"predicted": predicted(example)})
    if not (path := FILES / "history_v3.muygp").exists():
        from tests.models.test_history import stations, with_covariation

        sites, values, gaps = stations(24, 60)
        example, at = (
            with_covariation(sites, values, gaps),
            torch.from_numpy(sites[gaps][:6]) + points(6, 3).round() / 10,
        )
        save(example, path, {"at": at, "predicted": [example.predict(at).mean, example.predict(at).variance]})
