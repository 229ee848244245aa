"""Filling several variables together, by co-kriging."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torch_muygps.core.local.neighborhood import DEFAULT_COUNT
from torch_muygps.filling.places import Places
from torch_muygps.filling.results import Added, Outputs
from torch_muygps.models.cokriging import CoKrigingGP
from torch_muygps.training.dispatch import fit
from torch_muygps.training.report import FitReport


def fill_together(
    sources: Mapping[str, Places],
    targets: Sequence[Places],
    wanted: Sequence[np.ndarray],
    outputs: Outputs,
    nn_count: int | None,
    seed: int | None,
    progress: bool | None,
    **settings: Any,
) -> tuple[list[list[Added]], FitReport]:
    """Each variable's columns, for the ``wanted`` of its ``targets``, and the fit's report.

    All ``sources`` have the same places, and so have all ``targets``. ``settings`` go to the model.
    """
    first, is_known = next(iter(sources.values())), np.any([own.is_known for own in sources.values()], 0)
    model = CoKrigingGP(
        first.sample(is_known).sites,
        pd.DataFrame({name: own.values[is_known] for name, own in sources.items()}),
        nn_count=DEFAULT_COUNT if nn_count is None else nn_count,
        coordinates="lonlat" if first.roles.lonlat else "euclidean",
        **settings,
    )
    report, is_asked = fit(model, seed=seed, progress=progress), np.any(wanted, 0)
    prediction = model.predict(targets[0].sample(is_asked).sites, progress=progress)
    return [
        list(outputs.columns(own.values, gaps, prediction, (gaps[is_asked], variable)))
        for variable, (own, gaps) in enumerate(zip(targets, wanted, strict=True))
    ], report
