"""Old pickles name classes by the modules that once held them. This makes those names work."""

import sys
from types import ModuleType
from typing import Any

from torch_muygps.core import geometry, noise, normals, trend
from torch_muygps.core.classifier import link
from torch_muygps.core.exact import covariance, posterior
from torch_muygps.core.local import caches, fantasy
from torch_muygps.core.local.transforms import OutcomeMap
from torch_muygps.distributions import Distribution, LocationScale, Transformed
from torch_muygps.prediction import Prediction


class WarpedPrediction(Prediction):
    """A prediction under a nonlinear outcome transform, as old pickles hold it."""

    normal: Prediction
    transform: Any
    features: Any

    @property
    def distribution(self) -> Distribution:
        base = LocationScale(self.normal.mean, self.normal.variance)
        return Transformed(base, OutcomeMap(self.transform, self.features))


_MOVED: dict[str, ModuleType] = {
    "classifier_link": link,
    "exact_covariance": covariance,
    "exact_posterior": posterior,
    "geometry": geometry,
    "local_caches": caches,
    "local_joint": fantasy,
    "local_transforms": sys.modules[__name__],
    "noise": noise,
    "normals": normals,
    "trend": trend,
}
sys.modules.update({f"{__package__}.{name}": module for name, module in _MOVED.items()})
