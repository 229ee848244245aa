"""Accuracy and calibration of the classifier's defaults, beside nearest neighbours and an SVM."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from common import parser, write_picture, write_table
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from sklearn.calibration import CalibratedClassifierCV, calibration_curve
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from support.labelled import sdss

from torch_muygps import LocalMuyGPClassifier, fit

BINS = 15
LEVEL = 0.95


def calibration_error(confidence: np.ndarray, correct: np.ndarray) -> float:
    """The expected calibration error of the top class, over bins of equal width."""
    bins = np.minimum((confidence * BINS).astype(int), BINS - 1)
    return float(np.abs(np.bincount(bins, confidence - correct)).sum() / len(correct))


def probabilities(
    X: np.ndarray, y: np.ndarray, test_X: np.ndarray, pca: int | None, seed: int
) -> Iterator[tuple[str, np.ndarray]]:
    """Each method's name and its probabilities. The baselines are tuned by 3-fold cross-validation."""
    for name, options in (("ours", {}), ("ours, cross-entropy", {"loss": "cross_entropy"})):
        model = LocalMuyGPClassifier(X, y, pca=pca)
        fit(model, seed=seed, **options)
        yield name, model.predict(test_X).probabilities.numpy()
    prepare = StandardScaler() if pca is None else PCA(pca)
    neighbors = GridSearchCV(KNeighborsClassifier(), {"n_neighbors": [3, 5, 9, 15]}, cv=3)
    yield "k-NN", make_pipeline(prepare, neighbors).fit(X, y).predict_proba(test_X)
    features = prepare.fit_transform(X)
    gammas = np.array([1, 4]) / features.var(0).sum()
    best = GridSearchCV(SVC(), {"C": [1, 10, 100], "gamma": gammas}, cv=3).fit(features, y).best_estimator_
    svm = CalibratedClassifierCV(best, cv=3, ensemble=False).fit(features, y)
    yield "SVM", svm.predict_proba(prepare.transform(test_X))


def summarise(data: str, method: str, runs: list[tuple[np.ndarray, np.ndarray]]) -> dict[str, Any]:
    """Average over splits, each given as probabilities and true codes."""
    hits = [(p.max(1), p.argmax(1) == codes) for p, codes in runs]
    accuracy = 100 * np.array([correct.mean() for _, correct in hits])
    errors = np.array([calibration_error(*pair) for pair in hits])
    confidence, correct = (np.concatenate(column) for column in zip(*hits, strict=True))
    return {
        "data": data,
        "method": method,
        "accuracy % (worst split)": f"{accuracy.mean():.2f} ({accuracy.min():.2f})",
        "ECE (worst split)": f"{errors.mean():.4f} ({errors.max():.4f})",
        "log loss": f"{np.mean([log_loss(codes, p) for p, codes in runs]):.3f}",
        "ambiguous %": f"{100 * np.mean(confidence < LEVEL):.1f}",
        "accuracy % of the rest": f"{100 * correct[confidence >= LEVEL].mean():.2f}",
    }


def draw_reliability(axes: Axes, title: str, runs: list[tuple[np.ndarray, np.ndarray]]) -> None:
    stated = np.concatenate([p.ravel() for p, _ in runs])
    happened = np.concatenate([np.eye(p.shape[1])[codes].ravel() for p, codes in runs])
    observed, predicted = calibration_curve(happened, stated, n_bins=10)
    axes.plot([0, 1], [0, 1], "k:")
    axes.plot(predicted, observed, "o-")
    axes.set(title=title, xlabel="stated probability of a class", ylabel="observed frequency")


def main() -> None:
    args = parser(__doc__).parse_args()
    studies = [
        (
            "digits, PCA 30",
            *load_digits(return_X_y=True),
            30,
            200 if args.quick else 1000,
            1 if args.quick else 5,
        )
    ]
    if not args.quick:
        studies.insert(0, ("SDSS stars, galaxies", *sdss(args), None, 2000, 10))
        studies.insert(1, ("SDSS with quasars", *sdss(args, quasars=True), None, 2000, 3))
    rows, figure = [], Figure(figsize=(12, 3.8), layout="constrained")
    for column, (name, X, y, pca, size, splits) in enumerate(studies):
        codes, runs = np.unique(y, return_inverse=True)[1], defaultdict(list)
        for seed in range(splits):
            train, test = train_test_split(np.arange(len(y)), train_size=size, random_state=seed)
            for method, p in probabilities(X[train], y[train], X[test], pca, seed):
                runs[method].append((p, codes[test]))
        rows += [summarise(name, method, results) for method, results in runs.items()]
        draw_reliability(figure.add_subplot(1, len(studies), column + 1), name, runs["ours"])
    write_table(args, "classification", rows)
    write_picture(args, "classification_reliability", figure)


if __name__ == "__main__":
    main()
