"""Validating co-kriging: one variable is hidden and scored, and the others stay."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_muygps.analysis.pooling import Delegating
from torch_muygps.core.local.state import original_outcomes
from torch_muygps.distributions import Distribution
from torch_muygps.models.cokriging import CoKrigingGP
from torch_muygps.models.local import LocalMuyGP
from torch_muygps.prediction import NonGaussianPrediction, Prediction


@dataclass(frozen=True)
class _Column(Delegating):
    """One ``output`` of a distribution of this ``shape``."""

    whole: Distribution
    shape: torch.Size
    output: int

    def _each(self, method: str, value: Tensor) -> Tensor:
        return getattr(self.whole, method)(value.expand(self.shape))[:, self.output, None]


class Hiding:
    """The ``rows`` in which a variable was measured, and a model of it ``alone``, to lay out the folds."""

    def __init__(self, model: CoKrigingGP, output: int | str) -> None:
        self._model, self._output, data = model, model.output_named(output), model.training_data
        values = original_outcomes(data)[0][:, self._output]
        self.rows = values.isfinite().nonzero()[:, 0].cpu()
        self.alone = LocalMuyGP(data.inputs[self.rows], values[self.rows], coordinates=model.coordinates)
        self.alone.columns = model.columns

    def keeping(self, kept: Tensor) -> CoKrigingGP:
        """A copy of the model that has the variable only at these places among its ``rows``."""
        targets, rows = self._model.train_targets.clone(), self.rows[kept.cpu()]
        targets[self._output, self.rows[~torch.isin(self.rows, rows)]] = torch.nan
        return self._model.with_targets(targets)

    def column(self, prediction: Prediction) -> Prediction:
        """The variable's part of a prediction."""
        mean, variance, latent = (part[:, self._output] for part in vars(prediction).values())
        own = _Column(prediction.distribution, prediction.mean.shape, self._output)
        return NonGaussianPrediction(mean, variance, latent, own)
