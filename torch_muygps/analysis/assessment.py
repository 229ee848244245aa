"""How well a local model predicted values that it had not seen, beside a plain baseline."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torch_muygps.analysis.pooling import pooled
from torch_muygps.analysis.reliability import Calibration, calibration
from torch_muygps.analysis.scoring import checked_truth, scores
from torch_muygps.core.geometry import MetricIndex
from torch_muygps.core.local.state import original_outcomes
from torch_muygps.models.local import LocalMuyGP
from torch_muygps.prediction import Prediction
from torch_muygps.training.local.check import BASELINE_NEIGHBORS, inverse_distance_mean


class Trial(NamedTuple):
    """One model's prediction of ``q x m`` true values ``y``, the baseline's, and what lay around them."""

    y: Tensor
    baseline: Tensor
    distance: Tensor
    roughness: Tensor
    prediction: Prediction

    @classmethod
    @torch.no_grad()
    def of(cls, model: LocalMuyGP, X: Any, y: Any, prediction: Prediction) -> Self:
        """Complete the ``prediction`` that ``model`` made at ``X``."""
        data = model.training_data
        sites = data.to_sites(data.inputs, "train_X")
        index = MetricIndex(sites, sites.new_ones(sites.shape[1]), model.neighbors)
        distances, rows = index.query(data.to_sites(data.queries(X), "X"), BASELINE_NEIGHBORS)
        values = original_outcomes(data)[0].double() / (1 if data.sizes is None else data.sizes)
        baseline = inverse_distance_mean(distances, values[rows]) * getattr(
            prediction.distribution, "size", 1
        )
        return cls(checked_truth(y, prediction), baseline, distances[:, 0], model.roughness(X), prediction)


@dataclass(frozen=True)
class Assessment:
    """Scores at held-out points. ``str()`` gives them as tables.

    Attributes:
        scores: As from ``scores(y, prediction)``.
        baseline: The ``"mae"`` and ``"rmse"`` of inverse-distance weighting from the same data.
        calibration: Coverage by level, by distance to the data and by roughness.
        caption: How many points were scored, and which.
        y: Their true values, in the data's units.
        prediction: Their predictive distributions.
    """

    scores: dict[str, float]
    baseline: dict[str, float]
    calibration: Calibration = field(repr=False)
    caption: str
    y: Tensor = field(repr=False)
    prediction: Prediction = field(repr=False)

    @classmethod
    def of(cls, trials: Sequence[Trial], origin: str, level: float, **fields: Any) -> Self:
        """Pool ``trials``. ``origin`` says what their points are."""
        *columns, predictions = zip(*trials, strict=True)
        (y, baseline, distance, roughness), prediction = map(torch.cat, columns), pooled(predictions)
        return cls(
            scores(y, prediction, level=level),
            {"mae": (y - baseline).abs().mean().item(), "rmse": (y - baseline).square().mean().sqrt().item()},
            calibration(y, prediction, distance=distance, roughness=roughness, level=level),
            f"{len(y):,} point{'' if len(y) == 1 else 's'} {origin}",
            y.reshape(prediction.mean.shape),
            prediction,
            **fields,
        )

    def __str__(self) -> str:
        level = f"{100 * self.calibration.level:g}%"
        meanings = {
            "MAE": "mean absolute error",
            "RMSE": "root mean square error",
            "CRPS": "continuous ranked probability score",
            "interval": f"score of the {level} interval: its width, plus a penalty for misses",
            "coverage": f"share of true values inside the {level} interval",
        }
        lines = [f"Scores at {self.caption}"]
        lines += [f"{name:<9}{self.scores[name.lower()]:>#10.4g}  {text}" for name, text in meanings.items()]
        lines += ["", f"{'':<28}{'MAE':>10}{'RMSE':>11}"]
        for name, errors in (("model", self.scores), ("baseline (inverse distance)", self.baseline)):
            lines.append(f"{name:<28}{errors['mae']:>#10.4g} {errors['rmse']:>#10.4g}")
        return "\n".join([*lines, "", str(self.calibration)])
