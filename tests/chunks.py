"""Small rasters that are cut up as large ones are."""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from torch_muygps import fit
from torch_muygps.filling import survey, tiles

SIDE = 32


def shrink(monkeypatch, fitted_places=2**21):
    """Tiles of 32 cells with a halo of 8, and a coarse copy of some 1,600 places."""
    monkeypatch.setattr(tiles, "MOST_SIDE", SIDE)
    monkeypatch.setattr(survey, "COPIED_PLACES", 1600)
    monkeypatch.setattr(survey, "FITTED_PLACES", fitted_places)


def quick_fit(model, **options):
    """The kernel of ``field``, so that only the mean and the scale need a search."""
    model.set_hyperparameters(nu=1.5, nugget=1e-3, lengthscale=8.0)
    params = [name for name in model.hyperparameters() if name in ("scale", "mean", "coefficients")]
    return fit(
        model,
        method="lbfgs",
        params=params,
        **options | {"predict_at": None, "predict_groups": None},
        batch_size=256,
    )


def smooth(shape, width, seed):
    values = gaussian_filter(np.random.default_rng(seed).standard_normal(shape), width, axes=(-2, -1))
    return values / values.std()


def field(shape=(70, 90)):
    """The truth, and the same under small clouds."""
    values = 10 + smooth(shape, 5, 0) + 0.1 * smooth(shape, 1, 1)
    truth = xr.DataArray(values, {"y": np.arange(shape[0]) + 0.5, "x": np.arange(shape[1]) + 0.5}, name="v")
    return truth, truth.where(smooth(shape, 2, 2) < 1)


def rmse(filled, truth):
    return float(np.sqrt(((filled["mean"] - truth) ** 2).where(filled["sd"].notnull()).mean()))
