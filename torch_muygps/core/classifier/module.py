"""The state of a classifier: a local model of the class indicators, and the link to probabilities."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_muygps.core.classifier.labels import balanced_rows, restoring_weights
from torch_muygps.core.classifier.link import Evidence, Link, fit_link, gather_evidence
from torch_muygps.core.local.module import LocalModule
from torch_muygps.errors import InputError

_NAMES = ("nu", "lengthscale", "shear", "nugget")
_CALIBRATION_SIZE = 8192


class ClassifierModule(torch.nn.Module):
    """The part of ``LocalMuyGPClassifier`` that training needs."""

    latent: LocalModule
    _classes: np.ndarray
    _calibrated: tuple[list[Any], Link] | None = None

    def codes(self) -> Tensor:
        """Each training row's place in ``classes``, ``n``."""
        indicators = self.latent.train_targets
        return indicators.long() if indicators.ndim == 1 else indicators.argmax(0)

    def hyperparameters(self) -> dict[str, Any]:
        """Return ``nu``, ``lengthscale`` and ``nugget``, and ``shear`` for a rotated metric.

        The lengthscale is in the units of ``train_X``, which its principal components share.
        """
        return {name: value for name, value in self.latent.hyperparameters().items() if name in _NAMES}

    def set_hyperparameters(self, **values: Any) -> None:
        """Set any of ``hyperparameters()``."""
        known = self.hyperparameters()
        if unknown := [name for name in values if name not in known]:
            raise InputError(
                f"{unknown[0]} is not a hyperparameter of this model. It has {', '.join(known)}."
            )
        self.latent.set_hyperparameters(**values)

    def evidence(self, mean: Tensor, variance: Tensor) -> Evidence:
        """The link's inputs, from the latent model's mean and latent variance, each ``q x m``."""
        latent = self.latent
        shares = latent.mean_at(latent.train_inputs[0][:1], None)
        return gather_evidence(
            mean.double(), variance[:, 0] / latent.hyper.scale()[0], latent.hyper.nugget()[0], shares
        )

    def _link(self) -> Link:
        """The link for the current hyperparameters, calibrated again if they have changed."""
        latent = self.latent
        state = [latent.nn_count, latent.num_observations, latent.train_targets.device]
        state += [parameter.tolist() for parameter in latent.parameters()]
        if self._calibrated is None or self._calibrated[0] != state:
            self._calibrated = (state, self._calibrate())
        return self._calibrated[1]

    def _calibrate(self) -> Link:
        """Sample the classes evenly, so that rare ones are seen, and weight them back to their shares."""
        latent, codes = self.latent, self.codes()
        size = max(_CALIBRATION_SIZE, 2 * len(self._classes))
        rows = balanced_rows(codes, size, np.random.default_rng(0))
        process = latent.process()
        sites = process.data.sites(rows)
        neighbors = process.rule.select(process.index(), sites, rows)[1]
        seen, solver = process.observations(), process.solver(*neighbors.shape)
        residual, variance, *_ = process.krige(process.fields(seen), sites, neighbors, solver)
        mean = residual + seen.mean[rows]
        weights = restoring_weights(codes[rows], codes.bincount())
        return fit_link(self.evidence(mean, variance), codes[rows], weights)[0]
