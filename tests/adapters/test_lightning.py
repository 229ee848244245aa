import pytest
import torch
from botorch.models.transforms import Normalize, Standardize
from lightning.pytorch import Trainer
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from tests.models.local_helpers import data, points
from torch_muygps import LocalMuyGP, scores
from torch_muygps.errors import InputError, ModelFileError, MuyGPWarning
from torch_muygps.lightning import MuyGPDataModule, MuyGPModule

pytestmark = pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")


def trainer(epochs=1, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return Trainer(max_epochs=epochs, accelerator="cpu", enable_checkpointing=False, **quiet | options)


def predictions(module, loaders):
    parts = trainer().predict(module, loaders)
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_fit_validate_and_predict(dtype):
    (X, Y), (Z, truth) = ((part.to(dtype) for part in data(300, seed=seed)) for seed in (0, 1))
    model = LocalMuyGP(
        X, 100 * Y, nn_count=10, input_transform=Normalize(2), outcome_transform=Standardize(1)
    )
    module, loaders = (
        MuyGPModule(model.eval(), lr=0.1),
        MuyGPDataModule(X, 100 * Y, Z, 100 * truth, Z, batch_size=60),
    )
    before = trainer().validate(module, loaders, verbose=False)[0]
    (fitter := trainer(10)).fit(module, loaders)
    assert {"train_loss", "train_coverage_95", "multiplier_99", "val_crps"} <= fitter.callback_metrics.keys()
    after, expected = trainer().validate(module, loaders, verbose=False)[0], model.predict(Z)
    assert after["val_loss"] < before["val_loss"] - 0.2 and 0.9 < after["val_coverage_95"] < 1
    assert expected.stddev.median().item() == pytest.approx(20 / 12**0.5, rel=0.25)  # The data's noise.
    for name, value in scores(100 * truth, expected.mean, expected.variance).items():
        assert after[f"val_{name}"] == pytest.approx(value, rel=1e-5)
    assert_close(predictions(module, loaders), vars(expected))


def test_validation_leaves_one_out_by_default():
    X, Y = data(m=2)
    model = LocalMuyGP(
        X, Y, 0.01 * points(60, 2), nn_count=8, covariates=points(60), outcome_transform=Standardize(2)
    )
    logged = trainer().validate(MuyGPModule(model), MuyGPDataModule(X, Y), verbose=False)[0]
    loo = model.leave_one_out()
    assert logged["val_crps"] == pytest.approx(scores(Y, loo.mean, loo.variance)["crps"], rel=1e-5)


def test_trainer_test_scores_the_test_points_or_else_the_validation_points():
    (X, Y), (V, held), (Z, truth) = (data(seed=seed) for seed in range(3))
    module = MuyGPModule(LocalMuyGP(X, Y, nn_count=8))
    for loaders, (queries, observed) in (
        (MuyGPDataModule(X, Y, V, held, test_X=Z, test_Y=truth), (Z, truth)),
        (DataLoader(TensorDataset(Z, truth), batch_size=len(Z)), (Z, truth)),
        (MuyGPDataModule(X, Y, V, held), (V, held)),
    ):
        logged, expected = trainer().test(module, loaders, verbose=False)[0], module.model.predict(queries)
        for name, value in scores(observed, expected.mean, expected.variance).items():
            assert logged[f"test_{name}"] == pytest.approx(value, rel=1e-5)
        assert "test_coverage_99" in logged and "val_loss" not in logged
    with pytest.raises(InputError, match="both test_X and test_Y"):
        MuyGPDataModule(X, Y, test_X=Z)


def test_the_constraint_brings_heavy_tails_to_their_level():
    torch.manual_seed(0)
    X = points(1000, 1)
    y = X[:, 0].sin() + 0.1 * torch.distributions.StudentT(2.5).sample((1000,))
    reached = {}
    for constrain in (False, True):
        model = LocalMuyGP(X, y, nn_count=10)
        model.set_hyperparameters(nugget=0.5)
        module = MuyGPModule(model, levels=[0.7], constrain_coverage=constrain)
        trainer(16, limit_val_batches=0).fit(module, MuyGPDataModule(X, y, batch_size=200))
        loo = model.leave_one_out()
        reached[constrain] = scores(y, loo.mean, loo.variance, 0.7)["coverage"]
        assert (module.multipliers.item() > 0) == constrain
    assert reached[False] > 0.8 and reached[True] == pytest.approx(0.7, abs=0.03)


def test_a_checkpoint_loads_from_its_path_predicts_the_same_and_resumes(tmp_path):
    (X, Y), path = data(), tmp_path / "model.ckpt"

    def start():
        torch.manual_seed(0)
        network = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Tanh())
        return MuyGPModule(LocalMuyGP(X, Y, nn_count=8, input_transform=network), loss="looph", levels=[0.8])

    def loaders():
        return MuyGPDataModule(X, Y, predict_X=points(9, 2), batch_size=25)

    trainer(4).fit(whole := start(), loaders())
    (first := trainer(2)).fit(half := start(), loaders())
    first.save_checkpoint(path)
    loaded = MuyGPModule.load_from_checkpoint(path, weights_only=True)
    assert dict(loaded.hparams) == dict(half.hparams)
    assert_close(predictions(loaded, loaders()), predictions(half, loaders()), rtol=0, atol=0)
    trainer(4).fit(loaded, loaders(), ckpt_path=path)
    assert_close(loaded.state_dict(), whole.state_dict())
    assert not torch.equal(loaded.model.input_transform[0].weight, half.model.input_transform[0].weight)


def test_a_network_with_its_own_code_must_be_given_again(tmp_path):
    class Doubled(torch.nn.Linear):
        def forward(self, X):
            return 2 * super().forward(X)

    (X, Y), path = data(), tmp_path / "model.ckpt"
    first, second = (LocalMuyGP(X, Y, nn_count=8, input_transform=Doubled(2, 2)) for _ in range(2))
    (fitter := trainer()).fit(MuyGPModule(first), MuyGPDataModule(X, Y))
    with pytest.warns(MuyGPWarning, match="needs load_from_checkpoint"):
        fitter.save_checkpoint(path)
    with pytest.raises(ModelFileError, match="no whole model"):
        MuyGPModule.load_from_checkpoint(path)
    assert_close(MuyGPModule.load_from_checkpoint(path, model=second)(X / 2).mean, first.predict(X / 2).mean)


def test_plain_loaders_work_and_foreign_rows_are_refused():
    X, Y = data()
    module = MuyGPModule(LocalMuyGP(X, Y, nn_count=8), loss="mse", constrain_coverage=False)
    loader, before = DataLoader(TensorDataset(X, Y), 30, shuffle=True), module.model.hyperparameters()
    trainer().fit(module, loader, DataLoader(TensorDataset(X / 2, Y), 30))
    assert module.model.hyperparameters()["nu"] != before["nu"]
    assert_close(predictions(module, DataLoader(X, 25))["mean"], module(X).mean)
    with pytest.raises(InputError, match="rows of the model's train_X"):
        trainer().fit(module, DataLoader(TensorDataset(X / 2, Y), 30))
    with pytest.raises(InputError, match=r"train_X\[rows\] differs"):
        trainer().fit(module, MuyGPDataModule(X.flip(0), Y.flip(0)))


def test_every_parameter_gets_a_gradient_as_ddp_requires():
    X, Y = data()
    module = MuyGPModule(LocalMuyGP(X, Y, nn_count=8), loss="mse", constrain_coverage=False)
    module.log = lambda *args, **options: None
    module.training_step((X[:9], Y[:9])).backward()
    assert all(parameter.grad is not None for parameter in module.parameters())
