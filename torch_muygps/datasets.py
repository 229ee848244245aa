"""Real data with gaps that needs no download."""

from dataclasses import dataclass

import numpy as np
import torch
from matplotlib import cbook
from scipy.ndimage import gaussian_filter
from torch import Tensor

from torch_muygps._support.checks import check_count

_CLOUD_COVER = 0.25
_CLOUD_SIZES = (2.0, 5.0, 12.0)  # In pixels: large clouds with ragged edges.


@dataclass(frozen=True)
class GapData:
    """A field split into what is seen and what the gaps hide. All tensors are float64.

    Attributes:
        train_X: The visible sites, ``n x 2``.
        train_Y: The values there, ``n``.
        test_X: The hidden sites, ``q x 2``.
        test_Y: The values there, ``q``.
    """

    train_X: Tensor
    train_Y: Tensor
    test_X: Tensor
    test_Y: Tensor


def elevation_with_gaps(seed: int = 0) -> GapData:
    """Cut cloud-shaped gaps out of matplotlib's elevation model of the Jacksboro fault, Tennessee.

    The grid has 344 x 403 pixels, and the gaps hide a quarter of them. Sites are (longitude, latitude) in
    degrees, and values are heights in metres.

    Args:
        seed: Chooses the clouds.
    """
    generator = np.random.default_rng(check_count(seed, "seed", minimum=0))
    with np.load(cbook.get_sample_data("jacksboro_fault_dem.npz", asfileobj=False)) as model:
        height = model["elevation"].astype(np.float64)
        longitude = model["xmin"] + model["dx"] * (np.arange(height.shape[1]) + 0.5)
        north = max(model["ymin"], model["ymax"])
        latitude = north - model["dy"] * (np.arange(height.shape[0]) + 0.5)
    layers = [gaussian_filter(generator.standard_normal(height.shape), size) for size in _CLOUD_SIZES]
    thickness = np.sum([layer / layer.std() for layer in layers], axis=0).ravel()
    hidden = torch.from_numpy(thickness > np.quantile(thickness, 1 - _CLOUD_COVER))
    sites = torch.from_numpy(np.stack(np.meshgrid(longitude, latitude), axis=-1).reshape(-1, 2))
    values = torch.from_numpy(height.ravel())
    return GapData(sites[~hidden], values[~hidden], sites[hidden], values[hidden])
