"""What the users of a release saved still opens, and predicts what it did. ``write.py`` made the files."""

import json
import pickle
import re
import subprocess
import sys

import pytest
import torch

from tests.release.answers import SAVED, X, Y, Z, answers, command_line_answers, trainer
from tests.release.interface import VERSIONS
from tests.release.surveys import SURVEYS, predict_on_the_command_line
from torch_muygps import LocalMuyGP, fit, load, save
from torch_muygps.lightning import MuyGPDataModule, MuyGPModule

RECORDED = {version: json.loads((SAVED / f"answers_{version}.json").read_text()) for version in VERSIONS}
PICKLES = [
    (version, name)
    for version in VERSIONS
    for name in RECORDED[version]
    if not name.startswith(("state_dict", "lightning", "command_line", "surveys"))
]
WITH_SURVEYS = [version for version in VERSIONS if "surveys" in RECORDED[version]]
SURVEYED = [
    (version, name)
    for version in WITH_SURVEYS
    for name in RECORDED[version]["surveys"]
    if name != "command_line"
]
IN_A_FRESH_PROCESS = """
import json, pickle, sys
with open(sys.argv[1], "rb") as file:
    prediction = pickle.load(file).predict(json.loads(sys.argv[2]))
print(json.dumps({"mean": prediction.mean.tolist(), "variance": prediction.variance.tolist()}))
"""


def unpickled(name, version):
    return pickle.loads((SAVED / f"{name}_{version}.pkl").read_bytes())


def assert_same(found, expected, where="answers", rel=1e-6):
    """A dict may have gained keys, as a report may gain fields."""
    if isinstance(expected, dict):
        for key, item in expected.items():
            assert key in found, f"{where} lacks {key}"
            assert_same(found[key], item, f"{where}[{key!r}]", rel)
    elif isinstance(expected, list):
        for place, pair in enumerate(zip(found, expected, strict=True)):
            assert_same(*pair, f"{where}[{place}]", rel)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=rel, abs=1e-9), where
    else:
        assert found == expected, where


@pytest.mark.parametrize(("version", "name"), PICKLES)
def test_a_pickle_answers_as_it_did(version, name):
    thing = unpickled(name, version)
    assert_same(answers(thing, name), RECORDED[version][name])
    assert_same(answers(pickle.loads(pickle.dumps(thing)), name), RECORDED[version][name])


def test_a_slight_change_is_noticed():
    model = unpickled("local_fitted", "0.1.0")
    model.set_hyperparameters(scale=1.0001 * model.hyperparameters()["scale"])
    with pytest.raises(AssertionError, match="variance"):
        assert_same(answers(model.predict(Z)), RECORDED["0.1.0"]["local_fitted"]["predict"])


@pytest.mark.parametrize("version", VERSIONS)
def test_a_pickle_opens_with_nothing_imported(version):
    file = SAVED / f"local_normalize_log_{version}.pkl"
    command = [sys.executable, "-c", IN_A_FRESH_PROCESS, file, json.dumps(Z.tolist())]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    expected = RECORDED[version]["local_normalize_log"]["predict"]
    assert_same(json.loads(run.stdout.splitlines()[-1]), {key: expected[key] for key in ("mean", "variance")})


@pytest.mark.filterwarnings("ignore::torch_muygps.errors.MuyGPWarning")
@pytest.mark.parametrize(
    ("version", "name"), [pair for pair in PICKLES if re.match("local_(?!fantasy)", pair[1])]
)
def test_an_unpickled_model_can_be_saved_and_fitted_again(version, name, tmp_path):
    model, path = unpickled(name, version), tmp_path / "model.pt"
    save(model, path)
    assert_same(answers(load(path), name), RECORDED[version][name])

    def error():
        return (model.leave_one_out().mean - Y).square().mean()

    model.set_hyperparameters(lengthscale=0.02)
    spoiled = error()
    fit(model, seed=0, **({} if name == "local_fitted" else {"method": "lbfgs"}))
    assert error() < spoiled / 4
    save(model, path)
    assert_same(answers(load(path), name), answers(model, name))


@pytest.mark.parametrize("version", VERSIONS)
def test_a_state_dict_loads(version):
    model = LocalMuyGP(X, Y, nn_count=8)
    model.load_state_dict(torch.load(SAVED / f"state_dict_{version}.pt", weights_only=True))
    assert_same(answers(model), RECORDED[version]["state_dict"])


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize("version", VERSIONS)
def test_a_checkpoint_predicts_and_resumes_as_it_did(version):
    path = SAVED / f"lightning_{version}.ckpt"
    module = MuyGPModule.load_from_checkpoint(path)
    assert_same(answers(module.model), RECORDED[version]["lightning"])
    (resumed := trainer(3)).fit(module, MuyGPDataModule(X, Y, batch_size=30), ckpt_path=path)
    assert resumed.global_step == 3
    assert_same(answers(module.model), RECORDED[version]["lightning_resumed"])


@pytest.mark.parametrize("version", VERSIONS)
def test_the_command_line_predicts_from_its_model_as_it_did(version, tmp_path):
    found = command_line_answers(SAVED / f"command_line_{version}.pt", tmp_path)
    assert_same(found, RECORDED[version]["command_line"])


def from_state_dict(path, name):
    (model := SURVEYS[name].build()).load_state_dict(torch.load(path, weights_only=True))
    return model


OPENERS = {
    "muygp": lambda path, name: load(path),
    "pkl": lambda path, name: pickle.loads(path.read_bytes()),
    "pt": from_state_dict,
    "ckpt": lambda path, name: MuyGPModule.load_from_checkpoint(path).model,
}


@pytest.mark.parametrize(
    ("version", "name", "suffix"),
    [
        (version, name, suffix)
        for version, name in SURVEYED
        for suffix in OPENERS
        if suffix != "ckpt" or SURVEYS[name].has_checkpoint
    ],
)
def test_a_survey_model_answers_as_it_did(version, name, suffix):
    model = OPENERS[suffix](SAVED / f"{name}_{version}.{suffix}", name)
    # A state dict has no rows, and so no pseudo-values. They settle anew, to within a tolerance.
    rel = 1e-3 if suffix == "pt" and name in ("counts", "censored") else 1e-6
    assert_same(SURVEYS[name].answers(model), RECORDED[version]["surveys"][name], rel=rel)


@pytest.mark.parametrize(("version", "name"), SURVEYED)
def test_a_survey_model_holds_what_it_stands_for(version, name):
    assert SURVEYS[name].holds(unpickled(name, version), unpickled(f"report_{name}", version))


@pytest.mark.parametrize("version", WITH_SURVEYS)
def test_the_command_line_predicts_from_its_survey_model_as_it_did(version, tmp_path):
    found = predict_on_the_command_line(SAVED / f"command_line_gauges_{version}.pt", tmp_path)
    assert_same(found, RECORDED[version]["surveys"]["command_line"])
