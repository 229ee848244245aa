import os
import pickle

import gpytorch
import numpy as np
import pytest
import torch
from botorch.models.transforms import ChainedInputTransform, Log, Normalize, Standardize, Warp
from botorch.models.transforms.outcome import ChainedOutcomeTransform
from botorch.models.utils.gpytorch_modules import (
    get_covar_module_with_dim_scaled_prior,
    get_gaussian_likelihood_with_lognormal_prior,
)
from gpytorch import kernels, priors
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.utils.grid import ScaleToBounds
from torch.testing import assert_close

from tests.models.local_helpers import data, points
from torch_muygps import LocalMuyGP, MaternKernel, load, save
from torch_muygps.errors import InputError, ModelFileError
from torch_muygps.models.saving import FORMAT_VERSION, load_with_metadata


class Features(torch.nn.Sequential):
    def __init__(self):
        super().__init__(
            torch.nn.Linear(2, 4), torch.nn.BatchNorm1d(4), torch.nn.ReLU(), ScaleToBounds(-1.0, 1.0)
        )


OPTIONS = {
    "default": dict,
    "settings": lambda: {
        "coordinates": "lonlat",
        "neighbors": "torch",
        "engine": "torch",
        "products": "torch",
    },
    "known noise": lambda: {"train_Yvar": points(30, 1), "covariates": points(30, 2)},
    "own matern": lambda: {"covar_module": MaternKernel(0.8, nu_prior=priors.LogNormalPrior(0.0, 1.0))},
    "gpytorch": lambda: {
        "covar_module": kernels.RBFKernel(lengthscale_constraint=gpytorch.constraints.Interval(0.1, 3.0))
        * kernels.PeriodicKernel(period_length_prior=priors.GammaPrior(2.0, 1.0), active_dims=[0])
        + kernels.LinearKernel(variance_prior=priors.HalfCauchyPrior(1.0))
        + kernels.MaternKernel(1.5, lengthscale_prior=priors.SmoothedBoxPrior(0.1, 2.0)),
        "mean_module": gpytorch.means.LinearMean(2),
        "likelihood": gpytorch.likelihoods.FixedNoiseGaussianLikelihood(
            points(30) + 0.1, learn_additional_noise=True
        ),
    },
    "botorch": lambda: {
        "covar_module": get_covar_module_with_dim_scaled_prior(2),
        "likelihood": get_gaussian_likelihood_with_lognormal_prior(),
        "input_transform": Normalize(2),
        "outcome_transform": Standardize(1),
    },
    "chains": lambda: {
        "train_Yvar": points(30, 1),
        "input_transform": ChainedInputTransform(
            scale=Normalize(2, indices=[1]),
            warp=Warp(2, [0], concentration0_prior=priors.LogNormalPrior(0.0, 1.0)),
        ),
        "outcome_transform": ChainedOutcomeTransform(log=Log(), standardize=Standardize(1)),
    },
    "network": lambda: {"input_transform": Features()},
}


def build(**options):
    X, Y = data(30)
    return LocalMuyGP(X, Y + 3, nn_count=8, **options)


@pytest.fixture
def path(tmp_path):
    save(build(), tmp_path / "model.pt")
    return tmp_path / "model.pt"


@pytest.mark.parametrize("name", OPTIONS)
def test_a_model_comes_back_whole(name, tmp_path):
    torch.manual_seed(0)
    loaded = model = build(**OPTIONS[name]())
    for parameter in model.parameters():
        parameter.data += 0.1
    next(model.covar_module.parameters()).requires_grad_(False)
    for _ in range(2):
        save(loaded, tmp_path / "model.pt")
        loaded = pickle.loads(pickle.dumps(load(tmp_path / "model.pt")))
    Z, covariates = points(5, 2), None if model.covariates is None else points(5, 2)
    assert_close(*(m.predict(Z, covariates=covariates).interval() for m in (model, loaded)), rtol=0, atol=0)
    assert [p.requires_grad for p in loaded.parameters()] == [p.requires_grad for p in model.parameters()]
    for m in (model, loaded):  # The nugget must still follow the scale, and the priors their parameters.
        m.train().covar_module.outputscale = 3.0
    losses = [
        ExactMarginalLogLikelihood(m.likelihood, m)(m(*m.train_inputs), m.train_targets)
        for m in (model, loaded)
    ]
    assert_close(*losses)


def test_a_prior_added_to_the_default_kernel_is_kept(path):
    model = build()
    assert model.to_record()["modules"] is None
    model.covar_module.register_prior("scale_prior", priors.UniformPrior(7.0, 8.0), "outputscale")
    save(model, path)
    (kernel := load(path).covar_module).sample_from_prior("scale_prior")
    assert 7 <= kernel.outputscale <= 8


class OwnKernel(kernels.RBFKernel):
    def forward(self, *args, **options):
        return 2 * super().forward(*args, **options)


def with_prior_on_a_function():
    model = build()
    model.likelihood.register_prior("sd_prior", priors.NormalPrior(0.0, 1.0), lambda part: part.noise.sqrt())
    return model


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: build(covar_module=OwnKernel()), "covar_module.base_kernel cannot be saved.*state_dict"),
        (with_prior_on_a_function, "likelihood.sd_prior cannot be saved.*state_dict"),
        (lambda: type("Mine", (LocalMuyGP,), {})(*data()), "not Mine.*state_dict"),
        (lambda: build().condition_on_observations(points(2, 1, 2), points(2, 1, 1)), "fantasy"),
    ],
)
def test_what_cannot_come_back_is_refused_and_the_old_file_survives(make, message, path):
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        save(make(), path)
    assert path.read_bytes() == before


def test_an_interrupted_write_leaves_the_old_file_and_no_other(path, monkeypatch):
    def interrupted(contents, file):
        file.write(b"PK")
        raise KeyboardInterrupt

    before = path.read_bytes()
    monkeypatch.setattr(torch, "save", interrupted)
    with pytest.raises(KeyboardInterrupt):
        save(build(), path)
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]


def test_metadata(path):
    save(build(), path, {"columns": ["a", "b"], "seed": np.int64(3), "size": (1, None)})
    assert load_with_metadata(path)[1] == {"columns": ["a", "b"], "seed": 3, "size": (1, None)}
    with pytest.raises(InputError, match=r"metadata\['when'\] holds a object"):
        save(build(), path, {"when": object()})


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_a_truncated_file(path, share):
    whole = path.read_bytes()
    path.write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(ModelFileError, match="truncated" if share else "empty"):
        load(path)


def test_a_changed_number_is_noticed(path):
    whole, value = path.read_bytes(), data(30)[0][3].numpy()
    path.write_bytes(whole.replace(value.tobytes(), (value + 1).tobytes()))
    with pytest.raises(ModelFileError, match="damaged"):
        load(path)


class MakesFolder:
    def __init__(self, folder):
        self.folder = folder

    def __reduce__(self):
        return os.mkdir, (str(self.folder),)


def test_foreign_files_are_refused_and_run_no_code(tmp_path):
    path, folder = tmp_path / "other", tmp_path / "ran"
    for write in (
        lambda: path.write_text("x,y\n1,2\n"),
        lambda: torch.save(build().state_dict(), path),
        lambda: torch.save(torch.ones(3), path),
        lambda: torch.save({"format": "torch_muygps", "record": MakesFolder(folder)}, path),
        lambda: path.write_bytes(pickle.dumps(MakesFolder(folder))),
        lambda: np.savez(tmp_path / "a.npz", a=1) or os.replace(tmp_path / "a.npz", path),
    ):
        write()
        with pytest.raises(ModelFileError, match="not a torch_muygps model file"):
            load(path)
    assert not folder.exists()
    with pytest.raises(FileNotFoundError):
        load(folder)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda file: file.update(format_version=FORMAT_VERSION + 1), "newer.*Upgrade"),
        (lambda file: file["record"].pop("train_Y"), "does not hold a whole LocalMuyGP"),
        (
            lambda file: file["record"].update(modules={"objects": [["os.PathLike", None]]}),
            "needs os.PathLike",
        ),
    ],
)
def test_newer_and_incomplete_files(change, message, path):
    change(contents := torch.load(path, weights_only=True))
    torch.save(contents, path)
    with pytest.raises(ModelFileError, match=message):
        load(path)
