"""What the users of a release saved still opens, and predicts what it did. ``write.py`` made the files."""

import json
import pickle
import re
import subprocess
import sys

import pytest
import torch

from tests.release.answers import SAVED, X, Y, Z, answers, command_line_answers, trainer
from torch_muygps import LocalMuyGP, fit, load, save
from torch_muygps.lightning import MuyGPDataModule, MuyGPModule

VERSION = "0.1.0"
RECORDED = json.loads((SAVED / f"answers_{VERSION}.json").read_text())
PICKLES = [name for name in RECORDED if not name.startswith(("state_dict", "lightning", "command_line"))]
IN_A_FRESH_PROCESS = """
import json, pickle, sys
with open(sys.argv[1], "rb") as file:
    prediction = pickle.load(file).predict(json.loads(sys.argv[2]))
print(json.dumps({"mean": prediction.mean.tolist(), "variance": prediction.variance.tolist()}))
"""


def unpickled(name):
    return pickle.loads((SAVED / f"{name}_{VERSION}.pkl").read_bytes())


def assert_same(found, expected, where="answers"):
    """A dict may have gained keys, as a report may gain fields."""
    if isinstance(expected, dict):
        for key, item in expected.items():
            assert key in found, f"{where} lacks {key}"
            assert_same(found[key], item, f"{where}[{key!r}]")
    elif isinstance(expected, list):
        for place, pair in enumerate(zip(found, expected, strict=True)):
            assert_same(*pair, f"{where}[{place}]")
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-6, abs=1e-9), where
    else:
        assert found == expected, where


@pytest.mark.parametrize("name", PICKLES)
def test_a_pickle_answers_as_it_did(name):
    thing = unpickled(name)
    assert_same(answers(thing, name), RECORDED[name])
    assert_same(answers(pickle.loads(pickle.dumps(thing)), name), RECORDED[name])


def test_a_slight_change_is_noticed():
    model = unpickled("local_fitted")
    model.set_hyperparameters(scale=1.0001 * model.hyperparameters()["scale"])
    with pytest.raises(AssertionError, match="variance"):
        assert_same(answers(model.predict(Z)), RECORDED["local_fitted"]["predict"])


def test_a_pickle_opens_with_nothing_imported():
    file = SAVED / f"local_normalize_log_{VERSION}.pkl"
    command = [sys.executable, "-c", IN_A_FRESH_PROCESS, file, json.dumps(Z.tolist())]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    expected = RECORDED["local_normalize_log"]["predict"]
    assert_same(json.loads(run.stdout.splitlines()[-1]), {key: expected[key] for key in ("mean", "variance")})


@pytest.mark.filterwarnings("ignore::torch_muygps.errors.MuyGPWarning")
@pytest.mark.parametrize("name", [name for name in PICKLES if re.match("local_(?!fantasy)", name)])
def test_an_unpickled_model_can_be_saved_and_fitted_again(name, tmp_path):
    model, path = unpickled(name), tmp_path / "model.pt"
    save(model, path)
    assert_same(answers(load(path), name), RECORDED[name])

    def error():
        return (model.leave_one_out().mean - Y).square().mean()

    model.set_hyperparameters(lengthscale=0.02)
    spoiled = error()
    fit(model, seed=0, **({} if name == "local_fitted" else {"method": "lbfgs"}))
    assert error() < spoiled / 4
    save(model, path)
    assert_same(answers(load(path), name), answers(model, name))


def test_a_state_dict_loads():
    model = LocalMuyGP(X, Y, nn_count=8)
    model.load_state_dict(torch.load(SAVED / f"state_dict_{VERSION}.pt", weights_only=True))
    assert_same(answers(model), RECORDED["state_dict"])


@pytest.mark.filterwarnings("ignore:::lightning")
def test_a_checkpoint_predicts_and_resumes_as_it_did():
    path = SAVED / f"lightning_{VERSION}.ckpt"
    module = MuyGPModule.load_from_checkpoint(path)
    assert_same(answers(module.model), RECORDED["lightning"])
    (resumed := trainer(3)).fit(module, MuyGPDataModule(X, Y, batch_size=30), ckpt_path=path)
    assert resumed.global_step == 3
    assert_same(answers(module.model), RECORDED["lightning_resumed"])


def test_the_command_line_predicts_from_its_model_as_it_did(tmp_path):
    found = command_line_answers(SAVED / f"command_line_{VERSION}.pt", tmp_path)
    assert_same(found, RECORDED["command_line"])
