"""The grid-search study of Muyskens et al.: is it enough to search the smoothness alone?

Their images are not available. SDSS colours and scikit-learn's digits stand in.
"""

import time
from typing import Any

import numpy as np
from common import parser, write_picture, write_table
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from sklearn.preprocessing import normalize, scale
from support.labelled import sdss

from torch_muygps import LocalMuyGPClassifier, fit
from torch_muygps.analysis.collinear import PAPER_RANGES

SEARCHES = {
    "nu": ["nu"],
    "nu, lengthscale": ["nu", "lengthscale"],
    "all three": ["nu", "lengthscale", "nugget"],
}
HELD = {"lengthscale": 1.0, "nugget": 0.001}  # The paper does not say where it holds them.


def balanced_order(y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Rows of each class in turn, until the smallest runs out."""
    members = [rng.permutation(np.flatnonzero(y == label)) for label in np.unique(y)]
    return np.column_stack([rows[: min(map(len, members))] for rows in members]).ravel()


def trial(
    X: np.ndarray, y: np.ndarray, train: np.ndarray, test: np.ndarray, grid: dict[str, Any], pca: int | None
) -> tuple[float, float, float]:
    """Return the accuracy in percent, and the CPU seconds of the search and of the whole analysis."""
    start = time.process_time()
    model = LocalMuyGPClassifier(X[train], y[train], pca=pca, anisotropy="none")
    model.set_hyperparameters(**HELD)
    built = time.process_time()
    fit(model, method="grid", grid=grid, seed=0)
    fitted = time.process_time()
    accuracy = 100 * np.mean(model.predict(X[test]).labels == y[test])
    return accuracy, fitted - built, time.process_time() - start


def study(
    X: np.ndarray, y: np.ndarray, pca: int | None, tested: int, sizes: list[int], repeats: int, values: int
) -> np.ndarray:
    """Return ``repeats x sizes x searches x 3`` results of ``trial``, on nested training sets."""
    results = np.empty((repeats, len(sizes), len(SEARCHES), 3))
    for repeat, size, search in np.ndindex(results.shape[:3]):
        order = balanced_order(y, np.random.default_rng(repeat))
        grid = {name: np.linspace(*PAPER_RANGES[name], values) for name in list(SEARCHES.values())[search]}
        train, test = order[tested : tested + sizes[size]], order[:tested]
        if repeat == size == search == 0:
            trial(X, y, order[tested:][: sizes[-1]], test, grid, pca)  # Compiles what the others use.
        results[repeat, size, search] = trial(X, y, train, test, grid, pca)
    return results


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--repeats", type=int, default=3, help="random splits (the paper has 50)")
    args = options.parse_args()
    images, digits = load_digits(return_X_y=True)
    studies = {
        "digits": (normalize(images), digits, 30, 500, [50, 100] if args.quick else [200, 400, 800, 1200])
    }
    if not args.quick:
        X, y = sdss(args)  # Scaled so that, like the paper's images, a typical row has norm 1.
        studies = {
            "SDSS": (scale(X) / np.sqrt(X.shape[1]), y, None, 4000, [400, 800, 1200, 1600, 2000])
        } | studies
    rows, figure = [], Figure(figsize=(10, 3.4 * len(studies)), layout="constrained")
    panels = figure.subplots(len(studies), 2, squeeze=False)
    for (left, right), (name, (*data, sizes)) in zip(panels, studies.items(), strict=True):
        results = study(*data, sizes, *((1, 2) if args.quick else (args.repeats, 10)))
        accuracy, searching, seconds = results.mean(0).transpose(2, 0, 1)
        for place, size in enumerate(sizes):
            rows.append(
                {"data": name, "n": str(size)}
                | {
                    f"% {search}": f"{value:.2f}"
                    for search, value in zip(SEARCHES, accuracy[place], strict=True)
                }
                | {
                    "CPU seconds": " / ".join(f"{value:.2f}" for value in seconds[place]),
                    "all three / nu, search": f"{searching[place, 2] / searching[place, 0]:.0f}",
                    "all three / nu, whole": f"{seconds[place, 2] / seconds[place, 0]:.0f}",
                }
            )
        for place, search in enumerate(SEARCHES):
            left.plot(sizes, accuracy[:, place], "o-", color=f"C{place}", label=search)
            left.plot(sizes, results[:, :, place, 0].T, ".", color=f"C{place}", alpha=0.35)
            right.semilogy(sizes, seconds[:, place], "o-", color=f"C{place}")
        left.set(title=f"{name}: mean, and each split", xlabel="training size", ylabel="test accuracy, %")
        right.set(title=f"{name}: build, search and predict", xlabel="training size", ylabel="CPU seconds")
        left.legend(title="searched")
    write_table(args, "classification_grid", rows)
    write_picture(args, "classification_grid", figure)


if __name__ == "__main__":
    main()
