"""Estimators for scikit-learn. They need the ``sklearn`` extra."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "torch_muygps.sklearn needs scikit-learn 1.6 or later: pip install 'torch_muygps[sklearn]'."
    ) from error

from torch_muygps._support.checks import describe_rows, has_mask, with_masks
from torch_muygps.columns import Columns, column_names, read_columns
from torch_muygps.core.local.neighborhood import DEFAULT_COUNT
from torch_muygps.errors import InputError
from torch_muygps.models.classifier import LocalMuyGPClassifier
from torch_muygps.models.local import LocalMuyGP
from torch_muygps.prediction import Prediction
from torch_muygps.training.dispatch import fit

__all__ = ["MuyGPClassifier", "MuyGPRegressor"]


class _MuyGPEstimator(BaseEstimator):
    """What the estimators share. Each has ``random_state``, and once fitted ``model_`` and ``report_``."""

    random_state: Any
    _columns: Columns | None = None  # Old pickles lack it.

    def _train(self, model: Any, **options: Any) -> Self:
        seed = self.random_state
        if seed is not None and not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        self.report_ = fit(model, seed=seed, progress=False, **options)
        self.model_ = model.eval()
        return self

    def _numbers(self, X: Any, name: str) -> Any:
        """``X`` in the training frame's order, with dates as numbers and masked entries as NaN."""
        read, columns = read_columns(self._columns, _unmasked(X), name), self._columns
        if columns is None or not isinstance(read, Tensor):
            return read
        names = columns.names if set(columns.names or ()) <= set(column_names(X) or ()) else None
        names = names or column_names(X)
        return read.numpy() if names is None else pd.DataFrame(read.numpy(), columns=names)

    def _training_data(self, X: Any, y: Any, **checks: Any) -> tuple[np.ndarray, np.ndarray]:
        self._columns = Columns.of(X, "X", in_days=True)
        if has_mask(y := with_masks(y)):
            raise InputError(f"y is masked in {describe_rows(torch.tensor(y.mask))}. Leave out those rows.")
        return validate_data(self, self._numbers(X, "X"), y, dtype=np.float64, **checks)

    def _queries(self, X: Any, name: str = "X") -> np.ndarray:
        return validate_data(self, self._numbers(X, name), dtype=np.float64, reset=False)


def _unmasked(X: Any) -> Any:
    """scikit-learn would drop the mask, and read what lies under it."""
    if has_mask(X := with_masks(X)) and X.dtype.kind in "biuf":
        return X.astype(float).filled(np.nan)
    return X


class MuyGPRegressor(MultiOutputMixin, RegressorMixin, _MuyGPEstimator):
    """``LocalMuyGP`` as a scikit-learn regressor. Neither ``X`` nor ``y`` needs scaling.

    Args:
        nn_count: The number of neighbours, or None to let the fit choose them.
        anisotropy: As for ``LocalMuyGP``.
        coordinates: As for ``LocalMuyGP``.
        neighbors: As for ``LocalMuyGP``.
        engine: As for ``LocalMuyGP``.
        method: As for ``fit``.
        loss: As for ``fit``.
        batch_size: As for ``fit``.
        random_state: A whole number or a ``RandomState`` makes the fit repeatable.
        limits: As for ``LocalMuyGP``.
        stationary: As for ``fit``.
        family: As for ``LocalMuyGP``, with an exposure of 1 or a single trial in each row.

    Attributes:
        model_: The fitted ``LocalMuyGP``.
        report_: Its ``FitReport``.
    """

    # Old pickles lack these.
    limits: Any = None
    stationary = False
    family: str | None = None

    def __init__(
        self,
        nn_count: int | None = 50,
        *,
        anisotropy: str = "auto",
        coordinates: str = "euclidean",
        neighbors: str = "auto",
        engine: str = "auto",
        method: str = "coverage",
        loss: str = "lool",
        batch_size: int | None = None,
        random_state: Any = None,
        limits: Any = None,
        stationary: bool = False,
        family: str | None = None,
    ) -> None:
        self.limits, self.stationary, self.family = limits, stationary, family
        self.nn_count, self.anisotropy, self.coordinates = nn_count, anisotropy, coordinates
        self.neighbors, self.engine = neighbors, engine
        self.method, self.loss, self.batch_size, self.random_state = method, loss, batch_size, random_state

    def fit(self, X: Any, y: Any, predict_at: Any = None) -> Self:
        """Train on ``n x d`` points and ``n`` or ``n x m`` targets.

        ``predict_at`` (``q x d``) says where predictions are wanted, as for ``fit``. A ``Pipeline``
        transforms it only if its ``transform_input`` names it.
        """
        X, y = self._training_data(X, y, multi_output=True, y_numeric=True)
        assert self._columns is not None
        self._columns.warn_if_swapped(self.coordinates, "X")
        if predict_at is not None:
            predict_at = self._queries(predict_at, "predict_at")
        model = LocalMuyGP(
            X,
            y,
            nn_count=DEFAULT_COUNT if self.nn_count is None else self.nn_count,
            anisotropy=self.anisotropy,
            coordinates=self.coordinates,
            neighbors=self.neighbors,
            engine=self.engine,
            limits=self.limits,
            family=self.family,
        )
        options = {"method": self.method, "loss": self.loss, "batch_size": self.batch_size}
        return self._train(model, predict_at=predict_at, stationary=self.stationary, **options)

    def predict_distribution(self, X: Any) -> Prediction:
        """Return the whole ``Prediction`` at ``q x d`` points, with its intervals and quantiles."""
        check_is_fitted(self, "model_")
        X = self._queries(X)
        return self.model_.predict(X, progress=False)

    def predict(self, X: Any, return_std: bool = False, return_cov: bool = False) -> Any:
        """Return the mean at ``q x d`` points: ``q``, or ``q x m`` for targets of that shape.

        Args:
            X: The points.
            return_std: Also return the standard deviation of a new observation, in the mean's shape.
            return_cov: Also return the covariance of new observations, ``q x q`` or ``q x q x m``.
        """
        if return_std and return_cov:
            raise InputError("Ask for return_std or return_cov, not both.")
        check_is_fitted(self, "model_")
        X = self._queries(X)
        prediction = self.model_.predict(X, progress=False)
        mean = prediction.mean.numpy()
        if return_cov:
            with torch.no_grad():
                covariance = self.model_.likelihood(self.model_(X)).covariance_matrix
            return mean, covariance.reshape(-1, len(X), len(X)).permute(1, 2, 0).reshape(
                len(X), *mean.shape
            ).numpy()
        return (mean, prediction.stddev.numpy()) if return_std else mean


class MuyGPClassifier(ClassifierMixin, _MuyGPEstimator):
    """``LocalMuyGPClassifier`` as a scikit-learn classifier. ``X`` needs no scaling.

    Args:
        nn_count: The number of neighbours.
        pca: As for ``LocalMuyGPClassifier``.
        anisotropy: As for ``LocalMuyGPClassifier``.
        neighbors: As for ``LocalMuyGP``.
        engine: As for ``LocalMuyGP``.
        method: As for ``fit``.
        loss: As for ``fit``.
        params: As for ``fit``.
        batch_size: As for ``fit``.
        random_state: A whole number or a ``RandomState`` makes the fit repeatable.

    Attributes:
        classes_: The distinct labels, sorted.
        model_: The fitted ``LocalMuyGPClassifier``.
        report_: Its ``FitReport``.
    """

    def __init__(
        self,
        nn_count: int = 50,
        *,
        pca: int | float | None = None,
        anisotropy: str = "auto",
        neighbors: str = "auto",
        engine: str = "auto",
        method: str = "lbfgs",
        loss: str | None = None,
        params: Sequence[str] | None = None,
        batch_size: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.nn_count, self.pca, self.anisotropy = nn_count, pca, anisotropy
        self.neighbors, self.engine, self.random_state = neighbors, engine, random_state
        self.method, self.loss, self.params, self.batch_size = method, loss, params, batch_size

    def fit(self, X: Any, y: Any) -> Self:
        """Train on ``n x d`` points and ``n`` labels."""
        X, y = self._training_data(X, y)
        check_classification_targets(y)
        model = LocalMuyGPClassifier(
            X,
            y,
            nn_count=self.nn_count,
            pca=self.pca,
            anisotropy=self.anisotropy,
            neighbors=self.neighbors,
            engine=self.engine,
        )
        self._train(model, method=self.method, loss=self.loss, params=self.params, batch_size=self.batch_size)
        model.predict(X[:1], progress=False)  # Calibrates now, so that predicting changes nothing.
        self.classes_ = model.classes
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Return the most probable class of each of ``q x d`` points."""
        winners = self.predict_proba(X).argmax(1)
        return self.classes_[winners]

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return calibrated probabilities, ``q x C``, in the order of ``classes_``."""
        check_is_fitted(self, "model_")
        X = self._queries(X)
        return self.model_.predict(X, progress=False).probabilities.numpy()

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """Return the logarithm of ``predict_proba``."""
        return np.log(self.predict_proba(X))
