"""Fitting, saving and predicting: the command line's use of the library."""

import copy
from argparse import Namespace
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
import torch
from botorch.models.transforms import Log

from torch_muygps.cli.messages import counted, report_progress
from torch_muygps.cli.options import DEFAULT_NEIGHBORS
from torch_muygps.cli.sample import Roles, Sample
from torch_muygps.core.local.state import original_outcomes
from torch_muygps.errors import InputError
from torch_muygps.models.local import LocalMuyGP
from torch_muygps.models.saving import load_with_metadata, save
from torch_muygps.prediction import Prediction
from torch_muygps.training.dispatch import fit
from torch_muygps.training.holdout import HoldOutDesign

_TRAINING_NEIGHBORS = 50


@dataclass(frozen=True)
class Fitted:
    """A fitted model, the rows that it holds, their columns' names, and the neighbours to predict from."""

    model: LocalMuyGP
    data: Sample
    roles: Roles
    neighbors: int

    def predict(self, points: Sample, options: Namespace) -> Prediction:
        """Predict at ``points``. One whose noise is unknown gets the average of the data's."""
        report_progress(options, f"Predicting {counted(len(points), 'point')}")
        noise = points.noise
        if noise is not None and self.data.noise is not None:
            noise = np.where(np.isnan(noise), self.data.noise.mean(), noise)
        return self.model.predict(
            points.sites,
            covariates=points.covariates,
            noise=noise,
            nn_count=self.neighbors,
            progress=options.progress,
        )

    def without(self, hidden: np.ndarray) -> "Fitted":
        """The same fit, on the rows that the mask ``hidden`` leaves."""
        model = copy.deepcopy(self.model)
        inputs, targets, covariates, noise, groups, _ = model.training_data.rows(
            torch.from_numpy(np.flatnonzero(~hidden))
        )
        model.set_train_data(
            inputs, targets[:, 0], strict=False, train_Yvar=noise, covariates=covariates, groups=groups
        )
        if groups is not None:
            model.groups, model.group_labels = groups, self.model.group_labels
        model.checked_distance.fill_(torch.inf)  # These rows are hidden on purpose.
        return replace(self, model=model, data=self.data[~hidden])

    def save(self, path: Path) -> None:
        """Write a model file, which ``torch_muygps.load`` reads too."""
        save(self.model, path, metadata={"columns": asdict(self.roles), "neighbors": self.neighbors})


def fit_model(data: Sample, gaps: np.ndarray, roles: Roles, options: Namespace) -> Fitted:
    """Fit on ``data``, for predictions at the ``q x d`` sites ``gaps``, of which there may be none."""
    neighbors = options.neighbors or DEFAULT_NEIGHBORS
    model = LocalMuyGP(
        data.sites,
        data.values,
        data.noise,
        outcome_transform=Log() if options.log else None,
        covariates=data.covariates,
        coordinates="lonlat" if roles.lonlat else "euclidean",
        nn_count=min(neighbors, _TRAINING_NEIGHBORS),
        limits=options.limits,
    )
    purpose = f", for {counted(len(gaps), 'gap')}" if len(gaps) else ""
    report_progress(options, f"Fitting {counted(len(data), 'row')}{purpose}")
    fit(model, predict_at=gaps if len(gaps) else None, seed=options.seed, progress=options.progress)
    return Fitted(model, data, roles, neighbors)


def rows_to_hide(
    data: Sample, gaps: np.ndarray, roles: Roles, seed: int, share: float | None = None
) -> tuple[np.ndarray, str]:
    """A mask of the rows to test on, like the ``gaps`` or a random ``share``, and words for which."""
    sites, gaps = roles.unwrapped(data.sites, gaps)
    return HoldOutDesign(queries=None if share else torch.from_numpy(gaps)).hide(sites, seed, share)


def load_model(options: Namespace) -> Fitted:
    """Read the model file. Columns that the options name replace those that it remembers."""
    model, metadata = load_with_metadata(options.model)
    if type(model) is not LocalMuyGP or model.num_outputs != 1:
        raise InputError(f"{options.model}: the command line takes a LocalMuyGP with one output.")
    targets, noise, _ = original_outcomes(model.training_data)
    data = Sample(
        model.train_inputs[0].double().numpy(),
        targets[:, 0].double().numpy(),
        None if model.covariates is None else model.covariates.double().numpy(),
        None if noise is None else noise.double().flatten().numpy(),
    )
    covariates = 0 if data.covariates is None else data.covariates.shape[1]
    roles = Roles(
        "y",
        [f"x{axis + 1}" for axis in range(data.sites.shape[1])],
        [f"c{column + 1}" for column in range(covariates)],
        lonlat=model.coordinates == "lonlat",
    )
    if isinstance(saved := metadata.get("columns"), dict) and saved.keys() == asdict(roles).keys():
        roles = Roles(**saved)
    neighbors = options.neighbors or metadata.get("neighbors", DEFAULT_NEIGHBORS)
    return Fitted(model, data, _renamed(roles, data, options), neighbors)


def _renamed(roles: Roles, data: Sample, options: Namespace) -> Roles:
    for role in ("inputs", "covariates"):
        names, saved = getattr(options, role), getattr(roles, role)
        if names and len(names) != len(saved):
            raise InputError(
                f"--{role} names {counted(len(names), 'column')}, but the model has {len(saved)}."
            )
        roles = replace(roles, **{role: names or saved})
    if options.noise_sd or options.noise_variance:
        if data.noise is None:
            raise InputError(f"{options.model} was fitted without a noise column, and has learned the noise.")
        roles = replace(roles, noise_sd=options.noise_sd, noise_variance=options.noise_variance)
    return replace(roles, target=options.target or roles.target)
