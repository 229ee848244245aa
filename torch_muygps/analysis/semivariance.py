"""The empirical variogram of a model's data, beside what the model expects of the same pairs of rows."""

from dataclasses import dataclass

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial import KDTree
from torch import Tensor

from torch_muygps._support.checks import check_count, check_positive
from torch_muygps.core.local.module import LocalModule
from torch_muygps.core.local.process import LocalProcess, Observations
from torch_muygps.core.terms.nugget import Nugget
from torch_muygps.errors import InputError
from torch_muygps.kernels.metric import apply_metric

_SAMPLE, _NEAREST, _THINNING = 1500, 32, 4
_PAIRS_PER_CHUNK = 2**16


@dataclass(frozen=True)
class Variogram:
    """Semivariances, with an entry for each band of distance that holds a pair of rows.

    Attributes:
        distance: The mean distance between the rows of a pair.
        empirical: Half their mean squared difference, after the trend is taken off.
        fitted: What the model expects of that, noise included.
        pairs: The number of pairs.
        unit: What the distance is measured in.
    """

    distance: np.ndarray
    empirical: np.ndarray
    fitted: np.ndarray
    pairs: np.ndarray
    unit: str

    def plot(self, axes: Axes | None = None) -> Figure:
        """Draw the empirical values over the fitted ones, on ``axes`` or a new figure. Return the figure."""
        if axes is None:
            axes = Figure(figsize=(6, 4), layout="constrained").subplots()
        axes.plot(self.distance, self.fitted, label="fitted model")
        sizes = 10 + 50 * np.sqrt(self.pairs / self.pairs.max())
        axes.scatter(self.distance, self.empirical, sizes, "black", zorder=3, label="data, sized by pairs")
        axes.set(xlabel=f"distance ({self.unit})", ylabel="semivariance", xlim=(0, None), ylim=(0, None))
        axes.legend(loc="lower right")
        return axes.figure.figure


@torch.no_grad()
def variogram(
    model: LocalModule,
    *,
    max_distance: float | None = None,
    bins: int = 15,
    scaled: bool = False,
    output: int = 0,
    seed: int = 0,
) -> Variogram:
    """Compare the variogram of a ``LocalMuyGP``'s data with its stationary part's.

    Both are means over the same pairs, so they can be compared under any kernel, anisotropy, noise or
    groups. Values are in the units of ``train_targets``, and distances are taken after any input transform.

    Args:
        model: The model, usually fitted.
        max_distance: The longest distance. By default, a third of the diagonal of the data's box.
        bins: The number of equal bands up to it.
        scaled: Whether to measure distance in lengthscales, which suits inputs of different units.
        output: Which of several outputs to take.
        seed: Chooses the pairs. Up to 1,500 rows all are used.
    """
    if not isinstance(model, LocalModule):
        raise InputError(f"model must be a LocalMuyGP, not {type(model).__name__}.")
    model.require_plain_values("variogram")
    process, bins = model.process("variogram", pooled=False), check_count(bins, "bins")
    if check_count(output, "output", minimum=0) >= process.data.outputs:
        raise InputError(f"output must be below the model's {process.data.outputs} output(s), not {output}.")
    seen = process.observations()
    places = (apply_metric(seen.sites, process.metric()) if scaled else seen.sites).cpu().numpy()
    if max_distance is None:
        reach = np.linalg.norm(np.ptp(places, axis=0)).item() / 3
    else:
        reach = check_positive(max_distance, "max_distance")
    pairs = _some_pairs(places, np.random.default_rng(check_count(seed, "seed", minimum=0)))
    distance = np.linalg.norm(places[pairs[0]] - places[pairs[1]], axis=1)
    if not (is_near := distance < reach).any():
        raise InputError(f"No two rows lie within max_distance, which is {reach:.3g}.")
    distance, rows = distance[is_near], torch.from_numpy(pairs[:, is_near]).to(seen.sites.device)
    empirical = seen.residuals[rows, output].diff(dim=0)[0].square() / 2
    fitted = torch.cat([_expected(process, seen, part, output) for part in rows.split(_PAIRS_PER_CHUNK, 1)])
    _, band, counts = np.unique(
        (distance / reach * bins).astype(int), return_inverse=True, return_counts=True
    )
    lag, found, expected = (
        np.bincount(band, values) / counts
        for values in (distance, empirical.cpu().numpy(), fitted.cpu().numpy())
    )
    unit = "degrees of arc" if process.data.coordinates == "lonlat" else "units of the inputs"
    return Variogram(lag, found, expected, counts, "lengthscales" if scaled else unit)


def _some_pairs(places: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """``2 x p`` distinct pairs: all within a sample, and its neighbours in ever thinner shares of the rows.

    A sample of much data has no close pairs, and each thinning adds pairs of a longer distance.
    """
    order = generator.permutation(size := len(places))
    found = [np.stack(np.triu_indices(min(size, _SAMPLE), 1))]
    while size > _SAMPLE:
        tree = KDTree(places[order[:size]], balanced_tree=False)
        nearest = np.ravel(tree.query(places[order[:_SAMPLE]], _NEAREST)[1])
        beyond = np.stack([np.arange(_SAMPLE).repeat(_NEAREST), nearest])
        found.append(beyond[:, nearest >= _SAMPLE])
        size //= _THINNING
    codes = np.unique(np.ravel_multi_index(tuple(np.concatenate(found, 1)), (_SAMPLE, len(places))))
    return order[np.stack(np.divmod(codes, len(places)))]


def _expected(process: LocalProcess, seen: Observations, rows: Tensor, output: int) -> Tensor:
    """Half the variance of the difference within each of ``2 x p`` pairs."""
    hyper, points = process.hyper, seen.points[rows.T]
    white = Nugget.at(points, rows.T, hyper.nugget()[output].expand(rows.T.shape))
    block = hyper.sum_of(output)(points).to_dense() + hyper.terms[1].block(white, white)
    share = (block[:, 0, 0] + block[:, 1, 1]) / 2 - block[:, 0, 1]
    return hyper.scale()[output] * share + (0 if seen.noise is None else seen.noise[rows, output].mean(0))
