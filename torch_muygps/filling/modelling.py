"""Building a model, fitting it for the gaps, and predicting or drawing there."""

from dataclasses import dataclass
from functools import cached_property
from itertools import starmap
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_muygps._support.counts import SIZE_NAMES
from torch_muygps.columns import Columns
from torch_muygps.core.local.cautions import contradictions
from torch_muygps.core.local.data import typical_noise
from torch_muygps.core.local.neighborhood import DEFAULT_COUNT
from torch_muygps.core.local.state import original_outcomes
from torch_muygps.errors import AccuracyWarning, OutlierWarning, muted, warn
from torch_muygps.filling.inputs import Roles, Sample
from torch_muygps.io.messages import listed
from torch_muygps.io.tables.labels import label_text
from torch_muygps.models.local import LocalMuyGP
from torch_muygps.prediction import Prediction
from torch_muygps.training.dispatch import fit
from torch_muygps.training.local.outliers import OUTLIERS_LEFT_OUT
from torch_muygps.training.report import FitReport

_ROWS_NAMED = 20


def build_model(data: Sample, roles: Roles, nn_count: int | None, **settings: Any) -> LocalMuyGP:
    """A model of ``data``, with ``LocalMuyGP``'s other ``settings``. Without a count, the fit chooses."""
    settings = (
        {"censored": data.censored}
        | settings
        | ({SIZE_NAMES[roles.family]: data.sizes} if roles.family else {})
    )
    with muted(AccuracyWarning):  # The model's rows are not the user's.
        model = LocalMuyGP(
            data.sites,
            data.values,
            data.noise,
            nn_count=DEFAULT_COUNT if nn_count is None else nn_count,
            covariates=data.covariates,
            coordinates="lonlat" if roles.lonlat else "euclidean",
            groups=data.groups,
            family=roles.family,
            **settings,
        )
    if (differs := contradictions(model.training_data.held, model.censored)).any():
        message = f"Values with no noise differ at one site, {_where(data[differs.numpy()], roles)}."
        warn(f"{message} Their mean is used.", AccuracyWarning, 2)
    model.columns = Columns.counted_in_days(roles.inputs, roles.kinds)
    return model


def _where(rows: Sample, roles: Roles) -> str:
    """These rows by their numbers in the table, or else by their coordinates."""
    if rows.row_numbers is not None:
        return f"in row{'s' * (len(rows) > 1)} {listed(rows.row_numbers.tolist(), _ROWS_NAMED)}"
    places = [f"({', '.join(starmap(roles.spelled, enumerate(site)))})" for site in rows.sites]
    return f"at ({', '.join(roles.inputs)}) = {listed(places)}"


def warn_of_outliers(subject: str, rows: Sample, roles: Roles) -> None:
    """Name a fit's outliers as the user knows them."""
    message = f"{subject} is grossly far from its neighbours {_where(rows, roles)}."
    warn(f"{message} {OUTLIERS_LEFT_OUT}", OutlierWarning, 2)


@dataclass
class Filler:
    """A model and its columns' roles. It predicts from its own count of neighbours, or from ``neighbors``."""

    model: LocalMuyGP
    roles: Roles
    neighbors: int | None = None
    seed: int | None = 0
    progress: bool | None = None

    @cached_property
    def data(self) -> Sample:
        """The rows that the model holds, in the data's units."""
        targets, noise, _ = original_outcomes(self.model.training_data)
        return Sample(
            self.model.train_inputs[0].double().numpy(),
            targets[:, 0].double().numpy(),
            None if self.model.covariates is None else pd.DataFrame(self.model.covariates.double().numpy()),
            None if noise is None else noise.double().flatten().numpy(),
        )

    def fit(self, gaps: Sample, *, stationary: bool = False) -> FitReport:
        """Train the model for predictions at any ``gaps``. It is for the caller to name the outliers."""
        queries = {"predict_at": gaps.sites, "predict_groups": gaps.groups} if len(gaps) else {}
        with muted(OutlierWarning):
            return fit(self.model, **queries, stationary=stationary, seed=self.seed, progress=self.progress)

    def predict(self, points: Sample) -> Prediction:
        """Predict at ``points``. One whose noise is unknown gets what is typical of the data."""
        noise = self._noise_of(points)
        return self.model.predict(points.sites, noise=noise, nn_count=self.neighbors, **self._at(points))

    def draws(self, points: Sample, count: int, noise_free: bool) -> torch.Tensor:
        """``count x q`` draws of new measurements at ``points``, or of the field itself."""
        options = self.draw_options(points, noise_free)
        return self.for_draws().simulate(points.sites, count, seed=self.seed, **options)

    def groups_of(self, points: Sample) -> list[Any] | None:
        """The model's label for each point, or None for a new group. In Python they need not be text."""
        if points.groups is None:
            return None
        own = {label_text(label): label for label in self.model.group_labels or []}
        return [own.get(label) for label in points.groups]

    def typical_noise(self) -> float | None:
        """The known variance that stands in for a point's, if the data have any."""
        noise = self.data.noise
        return (
            None if noise is None else typical_noise(torch.tensor(noise)[:, None], lambda sums: sums).item()
        )

    def _noise_of(self, points: Sample) -> np.ndarray | None:
        if points.noise is None or (typical := self.typical_noise()) is None:
            return points.noise
        return np.where(np.isnan(points.noise), typical, points.noise)

    def for_draws(self) -> LocalMuyGP:
        """The model, with the neighbours that ``predict`` uses."""
        model = self.model.snapshot()
        if self.neighbors:
            model.nn_count = self.neighbors
        return model

    def _at(self, points: Sample) -> dict[str, Any]:
        table, names = points.covariates, self.model.training_data.covariate_columns.names
        if (
            table is not None
        ):  # The faces have put them in order. Those of ``data`` are the model's own columns.
            is_own = isinstance(table.columns, pd.RangeIndex)
            table = table.to_numpy() if is_own else table.set_axis(names or table.columns, axis=1)
        sizes = (
            {SIZE_NAMES[own]: 1 if points.sizes is None else points.sizes}
            if (own := self.model.family)
            else {}
        )
        return {"covariates": table, "groups": self.groups_of(points), "progress": self.progress, **sizes}

    def draw_options(self, points: Sample, noise_free: bool = False) -> dict[str, Any]:
        """The arguments that draws and totals share. Points that lack exposure or trials get the rate."""
        noise_free = noise_free or (points.sizes is None and self.model.sizes is not None)
        noise = False if noise_free else True if points.noise is None else self._noise_of(points)
        return {"observation_noise": noise, **self._at(points)}
