import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

from torch_muygps import LocalMuyGPClassifier, fit, load, save
from torch_muygps.core.classifier.labels import balanced_rows
from torch_muygps.core.classifier.link import fit_link, gather_evidence
from torch_muygps.core.classifier.projection import principal_axes, project
from torch_muygps.errors import ConvergenceWarning, InputError

CENTRES = np.array([[0.0, 0.0], [2.0, 0.0], [0.5, 2.0]])


def blobs(count, shares=(1 / 3, 1 / 3, 1 / 3), spread=1.0, seed=0):
    """Points, classes, and the true probabilities."""
    rng, centres = np.random.default_rng(seed), CENTRES[: len(shares)]
    codes = rng.choice(len(shares), count, p=shares)
    X = centres[codes] + spread * rng.normal(size=(count, 2))
    return X, codes, softmax(np.log(shares) - ((X[:, None] - centres) ** 2).sum(2) / 2 / spread**2, axis=1)


X, CODES, _ = blobs(60, spread=0.1)


@pytest.mark.parametrize(
    ("shares", "loss"), [((0.5, 0.5), "cross_entropy"), ((0.95, 0.05), "mse"), ((0.6, 0.3, 0.1), "mse")]
)
def test_probabilities_are_near_the_true_ones_in_odd_units(shares, loss):
    (train, codes, _), (test, outcomes, truth) = blobs(1500, shares), blobs(3000, shares, seed=1)
    model = LocalMuyGPClassifier(train * [1e6, 1e-4] + 5, codes)
    assert fit(model, loss=loss, batch_size=512, seed=0).converged
    result = model.predict(test * [1e6, 1e-4] + 5, level=0.9)
    probabilities, correct = result.probabilities.numpy(), result.labels == outcomes
    assert np.abs(probabilities - truth).mean() < 0.05
    assert probabilities.mean(0) == pytest.approx(shares, abs=0.025)
    assert probabilities.max(1).mean() == pytest.approx(correct.mean(), abs=0.025)
    assert np.array_equal(result.ambiguous, probabilities.max(1) < 0.9)
    assert correct[~result.ambiguous.numpy()].mean() > 0.9


def test_a_balanced_sample_calibrates_to_the_shares_of_the_data():
    train, codes, _ = blobs(20_000, (0.97, 0.03))
    probabilities = LocalMuyGPClassifier(train, codes, nn_count=8).predict(train[:4000] + 1e-3).probabilities
    assert probabilities[:, 1].mean() == pytest.approx(0.03, abs=0.006)


def test_far_from_the_data_the_answer_is_the_class_shares():
    result = LocalMuyGPClassifier(X, CODES).predict([[1e4, -1e4]])
    assert result.probabilities[0].tolist() == pytest.approx(np.bincount(CODES) / len(CODES))
    assert result.ambiguous.all()


def test_random_labels_earn_no_confidence():
    rng = np.random.default_rng(0)
    model = LocalMuyGPClassifier(rng.random((300, 4)), rng.integers(2, size=300), nn_count=15)
    fit(model, seed=0)
    assert model.predict(rng.random((300, 4))).probabilities.max(1).values.mean() < 0.6


@pytest.mark.parametrize(
    "labels",
    [
        np.array(["star", "galaxy", "étoile"])[CODES],
        np.array([b"a", b"b", b"c"])[CODES],
        [(-1, "b", 7)[code] for code in CODES],
        pd.Series(pd.Categorical.from_codes(CODES, ["z", "m", "a"])),
        pd.DataFrame({"class": np.array([0.5, -3.0, 2.0])[CODES]}),
        np.array([2**62, 2**62 + 1, 0])[CODES],
        np.array(["2020-01-01", "2021-01-01", "1999-01-01"], dtype="datetime64[ns]")[CODES],
        CODES == 1,
        torch.tensor([10, -5, 3])[CODES],
    ],
    ids=["text", "bytes", "mixed", "categorical", "frame", "huge", "dates", "boolean", "tensor"],
)
def test_any_labels_come_back_as_they_went_in_also_from_a_file(labels, tmp_path):
    model = LocalMuyGPClassifier(X, labels)
    save(model, tmp_path / "model.pt")
    first, second = model.predict(X), load(tmp_path / "model.pt").predict(X)
    expected = labels if isinstance(labels, list) else np.asarray(labels).ravel().tolist()
    assert first.labels.tolist() == second.labels.tolist() == expected
    assert isinstance(second.labels, torch.Tensor) == isinstance(labels, torch.Tensor)
    assert first.classes[first.probabilities.argmax(1).numpy()].tolist() == expected
    torch.testing.assert_close(first.probabilities, second.probabilities)


def test_a_class_with_one_member_is_predicted_where_it_lies():
    model = LocalMuyGPClassifier(np.vstack([X, [[4.0, 4.0]]]), [*CODES, 9])
    fit(model, seed=0)
    assert model.predict(np.vstack([CENTRES, [[4.0, 4.0]]])).labels.tolist() == [0, 1, 2, 9]
    assert model.leave_one_out().labels[-1] != 9


def test_two_points_are_too_few_to_fit_but_enough_to_predict():
    model = LocalMuyGPClassifier([0.0, 1.0], ["a", "b"])
    with pytest.warns(ConvergenceWarning, match="too few"):
        assert not fit(model).converged
    result = model.predict([0.1, 0.9])
    assert result.labels.tolist() == ["a", "b"]
    assert model.predict([]).probabilities.shape == (0, 2)


def test_calibration_follows_the_hyperparameters_and_survives_copying():
    train, codes, _ = blobs(100)
    used, fresh = (LocalMuyGPClassifier(train, codes, nn_count=10) for _ in range(2))
    before = used.predict(X).probabilities
    for model in (used, fresh):
        model.set_hyperparameters(nu=0.4, nugget=3.0)
    assert not torch.allclose(before, fresh.predict(X).probabilities, atol=0.01)
    for model in (used, copy.deepcopy(used), pickle.loads(pickle.dumps(used))):
        torch.testing.assert_close(model.predict(X).probabilities, fresh.predict(X).probabilities)
    torch.testing.assert_close(used.predict(X[3:4]).probabilities, used.predict(X).probabilities[3:4])


def test_a_seeded_fit_repeats_trains_only_its_params_and_spares_the_generators():
    train, codes, _ = blobs(200)
    states = torch.get_rng_state(), np.random.get_state()[1].copy()
    models = [LocalMuyGPClassifier(train, codes, nn_count=10, anisotropy="none") for _ in range(2)]
    before = models[0].hyperparameters()
    first, second = (fit(model, params=["nugget"], batch_size=50, seed=3) for model in models)
    assert first == second
    assert [name for name in before if first.hyperparameters[name] != before[name]] == ["nugget"]
    assert torch.equal(states[0], torch.get_rng_state()) and np.array_equal(
        states[1], np.random.get_state()[1]
    )


def test_data_frame_columns_are_matched_by_name():
    frame = pd.DataFrame(X.astype("float32"), columns=["a", "b"])
    model = LocalMuyGPClassifier(frame, CODES)
    assert np.array_equal(model.predict(frame[["b", "a"]].assign(note="x")).labels, CODES)
    with pytest.raises(InputError, match=r"lacks the column.* b"):
        model.predict(frame.rename(columns={"b": "c"}))


@pytest.mark.parametrize(("shape", "wanted"), [((40, 6), 3), ((10, 30), 4), ((40, 6), 0.9)])
def test_components_are_those_of_scikit_learn(shape, wanted):
    points = np.random.default_rng(0).normal(size=shape) * np.geomspace(1, 9, shape[1]) + 1e3
    ours = project(torch.tensor(points), *principal_axes(torch.tensor(points), wanted))
    assert ours.abs().numpy() == pytest.approx(np.abs(PCA(wanted, svd_solver="full").fit_transform(points)))


def test_digits_through_pca_and_a_file(tmp_path):
    images, digits = load_digits(return_X_y=True)
    model = LocalMuyGPClassifier(images[::3], digits[::3], pca=30, nn_count=20)
    fit(model, seed=0)
    save(model, tmp_path / "model.pt")
    assert np.mean(load(tmp_path / "model.pt").predict(images[1::3]).labels == digits[1::3]) > 0.96


def test_hundreds_of_columns_need_no_pca():
    labels = np.arange(80) % 2
    points = np.random.default_rng(0).normal(size=(80, 600)) + 0.4 * labels[:, None]
    model = LocalMuyGPClassifier(points[:40], labels[:40], nn_count=15)
    fit(model, seed=0)
    assert np.mean(model.predict(points[40:]).labels == labels[40:]) > 0.9


def test_sdss_stars_and_galaxies(data_file):
    table = (
        pd.read_csv(data_file("sdss/skyserver.csv")).query("`class` != 'QSO'").sample(frac=1, random_state=0)
    )
    features = np.column_stack([np.diff(table[list("ugriz")]), table["r"]])
    model = LocalMuyGPClassifier(features[:2000], table["class"][:2000])
    fit(model, seed=0)
    result = model.predict(features[2000:])
    confidence, correct = (
        result.probabilities.amax(1).numpy(),
        result.labels == table["class"][2000:].to_numpy(),
    )
    assert correct.mean() >= 0.97
    assert (
        np.abs(np.bincount((15 * confidence).astype(int), confidence - correct)).sum() / len(correct) <= 0.02
    )


def test_the_gradient_of_the_cross_entropy_may_ignore_the_link():
    _, codes, truth = blobs(25)
    weights, shares = torch.ones(25).double() / 25, torch.full((1, 3), 1 / 3).double()

    def loss(x):
        mean = torch.tensor(truth) ** x[0]
        evidence = gather_evidence(mean, x[1] * torch.linspace(0.1, 1, 25).double(), x[2], shares)
        return fit_link(evidence, torch.tensor(codes), weights)[1]

    assert torch.autograd.gradcheck(loss, torch.tensor([1.2, 0.5, 0.1]).double().requires_grad_(), eps=1e-4)


@given(st.lists(st.integers(1, 30), min_size=2, max_size=5), st.integers(1, 100))
def test_batches_are_as_balanced_as_the_classes_allow(sizes, wanted):
    codes = torch.repeat_interleave(torch.tensor(sizes))
    rows = balanced_rows(codes, wanted, np.random.default_rng(0))
    assert len(rows.unique()) == len(rows) == min(wanted, sum(sizes))
    for prefix in (rows, rows[: len(rows) // 2 + 1]):
        taken = codes[prefix].bincount(minlength=len(sizes))
        assert ((taken >= taken.max() - 1) | (taken == torch.tensor(sizes))).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LocalMuyGPClassifier(X, CODES[1:]), "each of 60 rows"),
        (lambda: LocalMuyGPClassifier(X, np.eye(3)[CODES]), r"shape is \(60, 3\)"),
        (lambda: LocalMuyGPClassifier(X, ["a"] * 60), "one class, 'a'"),
        (lambda: LocalMuyGPClassifier([0, 1, 2], ["a", np.nan, "b"]), "missing in row 1"),
        (lambda: LocalMuyGPClassifier([0, 1, 2], np.ma.array([0, 1, 2], mask=[0, 0, 1])), "missing in row 2"),
        (lambda: LocalMuyGPClassifier(X, X[:, 0]), "look continuous"),
        (lambda: LocalMuyGPClassifier(X, CODES, pca=3), "from 1 to 2"),
        (lambda: LocalMuyGPClassifier(0 * X, CODES, pca=1), "rows are equal"),
        (lambda: LocalMuyGPClassifier(X, CODES, pca=1).predict([0.0]), "2 column"),
        (lambda: LocalMuyGPClassifier(X, CODES).predict(X, level=95), "level must lie"),
        (lambda: LocalMuyGPClassifier(X, CODES).set_hyperparameters(scale=2), "not a hyperparameter"),
        (lambda: fit(LocalMuyGPClassifier(X, CODES), loss="accuracy"), "no gradient"),
        (lambda: fit(LocalMuyGPClassifier(X, CODES), params=["scale"]), "params must name"),
        (lambda: fit(LocalMuyGPClassifier(X, CODES), grid={"nu": [1]}), "goes with method='grid'"),
        (lambda: LocalMuyGPClassifier([0, 1], [0, 1]).predict([np.nan]), "NaN"),
        (
            lambda: LocalMuyGPClassifier([0, 1], pd.Series([(0, 1), (1, 0)])).to_record(),
            "labels of type tuple",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
