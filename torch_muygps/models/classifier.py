"""``LocalMuyGPClassifier``: local kriging of class indicators, with calibrated probabilities."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_muygps._support.checks import as_points, check_level, require_memory
from torch_muygps.columns import Columns, column_names, columns_from_record, read_columns
from torch_muygps.core.classifier.labels import (
    classes_to_record,
    encode_labels,
)
from torch_muygps.core.classifier.module import ClassifierModule
from torch_muygps.core.classifier.projection import principal_axes, project
from torch_muygps.errors import InputError
from torch_muygps.models.local import LocalMuyGP
from torch_muygps.prediction import Prediction

_START_NUGGET = 0.1
_BYTES_PER_SCORE = 96


@dataclass(frozen=True)
class ClassPrediction:
    """What ``LocalMuyGPClassifier.predict`` returns, for ``q`` points and ``C`` classes.

    Attributes:
        labels: The most probable class, ``q``. A tensor if the training labels were one, or else an array.
        probabilities: ``q x C``, in the order of ``classes``. Each row sums to one.
        ambiguous: Whether the most probable class has a probability under the chosen level, ``q``.
        classes: The ``C`` distinct training labels, sorted.
    """

    labels: Any
    probabilities: Tensor
    ambiguous: Tensor
    classes: Any


class LocalMuyGPClassifier(ClassifierModule):
    """A latent Gaussian process classifier for two or more classes.

    Each class's 0/1 indicator is kriged from the ``nn_count`` nearest points, with one shared factorisation.
    The probabilities are calibrated on leave-one-out predictions, afresh whenever a hyperparameter changes,
    and assume that the classes are as common as in the training data.

    Args:
        train_X: Features, ``n x d`` or ``n``: a tensor, array or data frame.
        labels: ``n`` labels of any sortable kind, such as text, numbers or booleans.
        nn_count: The number of neighbours.
        pca: Work on this many principal components, or on enough for this share of the variance, such as
            0.9. The columns are not rescaled first, so they should share a unit, as pixels do.
        anisotropy: As for ``LocalMuyGP``. With ``pca``, ``"auto"`` is ``"none"``.
        neighbors: As for ``LocalMuyGP``.
        engine: As for ``LocalMuyGP``.

    Attributes:
        latent: The ``LocalMuyGP`` of the indicators. Of two classes it holds only the second's.
    """

    latent: LocalMuyGP
    centre: Tensor | None
    axes: Tensor | None
    columns: Columns | None = None  # Old pickles lack it.

    def __init__(
        self,
        train_X: Any,
        labels: Any,
        *,
        nn_count: int = 50,
        pca: int | float | None = None,
        anisotropy: str = "auto",
        neighbors: str = "auto",
        engine: str = "auto",
    ) -> None:
        columns = Columns.of(train_X, "train_X")
        points = as_points(columns.read(train_X, "train_X"), "train_X").detach()
        classes, codes = encode_labels(labels, len(points))
        require_memory(
            32 * len(points) * len(classes),
            f"Kriging {len(classes):,} classes at {len(points):,} points",
            "Check that labels holds classes, or merge some.",
        )
        centre = axes = None
        if pca is not None:
            centre, axes = principal_axes(points, pca)
            points = project(points, centre, axes)
        indicators = torch.nn.functional.one_hot(codes).double()
        latent = LocalMuyGP(
            points,
            indicators[:, 1:] if len(classes) == 2 else indicators,
            nn_count=nn_count,
            anisotropy="none" if pca is not None and anisotropy == "auto" else anisotropy,
            neighbors=neighbors,
            engine=engine,
        )
        latent.chosen_neighborhood.zero_()  # No pooling: training and calibration go by rows.
        # Distances grow as the root of the dimension. A shorter start would see no correlation at all.
        lengthscale = latent.hyperparameters()["lengthscale"] * points.shape[1] ** 0.5
        latent.set_hyperparameters(lengthscale=lengthscale, scale=1.0, nugget=_START_NUGGET)
        self._assemble(latent, classes, isinstance(labels, Tensor), columns.names, centre, axes)
        self.columns = columns

    def _assemble(
        self,
        latent: LocalMuyGP,
        classes: np.ndarray,
        tensor_labels: bool,
        columns: Sequence[str] | None,
        centre: Tensor | None,
        axes: Tensor | None,
    ) -> None:
        super().__init__()
        self.latent = latent
        self.register_buffer("centre", centre)
        self.register_buffer("axes", axes)
        self._classes, self._tensor_labels, self._columns = classes, tensor_labels, columns

    @property
    def classes(self) -> Any:
        """The distinct training labels, sorted: the columns of the probabilities."""
        if self._tensor_labels:
            return torch.tensor(self._classes, device=self.latent.train_targets.device)
        return self._classes.copy()

    @torch.no_grad()
    def predict(self, X: Any, level: float = 0.95, *, progress: bool | None = None) -> ClassPrediction:
        """Classify ``q x d`` points.

        Args:
            X: The points. A data frame's columns are matched by name if ``train_X`` was one too.
            level: A point is ambiguous unless one class has at least this probability.
            progress: Whether to draw a progress bar. By default, for long work on a terminal.
        """
        level = check_level(level)
        return self._classify(self.latent.predict(self._features(X), progress=progress), level)

    @torch.no_grad()
    def leave_one_out(self, level: float = 0.95, *, progress: bool | None = None) -> ClassPrediction:
        """Classify each training point from the others. The arguments are those of ``predict``."""
        level = check_level(level)
        return self._classify(self.latent.leave_one_out(progress=progress), level)

    def _features(self, X: Any) -> Tensor:
        columns = column_names(X)
        if self._columns is not None and columns is not None:
            if missing := [name for name in self._columns if name not in columns]:
                raise InputError(f"X lacks the column(s) {', '.join(missing)} of train_X.")
            X = X[list(self._columns)]
        dim = self.latent.train_inputs[0].shape[1] if self.axes is None else len(self.axes)
        points = as_points(read_columns(self.columns, X, "X"), "X", dim=dim, allow_empty=True).to(
            self.latent.train_targets.device
        )
        require_memory(
            _BYTES_PER_SCORE * len(points) * len(self._classes),
            f"Classifying {len(points):,} points",
            "Predict fewer at a time.",
        )
        return points if self.centre is None or self.axes is None else project(points, self.centre, self.axes)

    def _classify(self, latent: Prediction, level: float) -> ClassPrediction:
        evidence = self.evidence(latent.mean, latent.latent_variance)
        probabilities = self._link().log_probabilities(evidence).exp()
        confidence, winners = probabilities.max(1)
        classes = self.classes
        labels = classes[winners if self._tensor_labels else winners.cpu().numpy()]
        return ClassPrediction(labels, probabilities, confidence < level, classes)

    def to_record(self) -> dict[str, Any]:
        """The data, settings and hyperparameters, as ``save`` writes them."""
        return {
            "latent": self.latent.to_record(),
            "classes": classes_to_record(self._classes),
            "tensor_labels": self._tensor_labels,
            "columns": self._columns,
            "kinds": self.columns and self.columns.to_record(),
            "centre": self.centre,
            "axes": self.axes,
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        """Rebuild a classifier from ``to_record``."""
        model, classes = cls.__new__(cls), record["classes"]
        model._assemble(
            LocalMuyGP.from_record(record["latent"]),
            np.array(classes["values"], dtype=classes["dtype"]),
            *(record[name] for name in ("tensor_labels", "columns", "centre", "axes")),
        )
        model.columns = columns_from_record(record.get("kinds"))
        return model
