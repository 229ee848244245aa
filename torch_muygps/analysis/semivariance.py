"""The empirical variogram of a model's data, beside what the model expects of the same pairs of rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial import KDTree
from torch import Tensor

from torch_muygps._support.checks import check_count, check_positive
from torch_muygps.core.cokriging.module import CokrigingModule
from torch_muygps.core.local.module import LocalModule
from torch_muygps.core.local.process import LocalProcess, Observations
from torch_muygps.core.terms.nugget import Nugget
from torch_muygps.errors import InputError
from torch_muygps.kernels.metric import apply_metric

_SAMPLE, _NEAREST, _THINNING = 1500, 32, 4
_PAIRS_PER_CHUNK, _FEWEST_SHARED = 2**16, 20


@dataclass(frozen=True)
class Variogram:
    """Semivariances, with an entry for each band of distance that holds a pair of rows.

    Attributes:
        distance: The mean distance between the rows of a pair.
        empirical: Half their mean squared difference, after the trend is taken off.
        fitted: What the model expects of that, noise included.
        pairs: The number of pairs.
        unit: What the distance is measured in.
        cross: With cokriging, the cross-variogram with each other variable, by its name. It is scaled to this
            variable's spread, so that its sill over this one's is about their ``correlation``. Its empirical
            values are NaN if the two share too few rows.
    """

    distance: np.ndarray
    empirical: np.ndarray
    fitted: np.ndarray
    pairs: np.ndarray
    unit: str
    cross: dict[str, "Variogram"] | None = None
    correlation: float = 1.0

    def plot(self, axes: Axes | None = None) -> Figure:
        """Draw the empirical values over the fitted ones, on ``axes`` or a new figure. Return the figure."""
        if axes is None:
            axes = Figure(figsize=(6, 4), layout="constrained").subplots()
        axes.plot(self.distance, self.fitted, label="fitted model")
        sizes = 10 + 50 * np.sqrt(self.pairs / self.pairs.max())
        axes.scatter(self.distance, self.empirical, sizes, "black", zorder=3, label="data, sized by pairs")
        for name, own in (self.cross or {}).items():
            (line,) = axes.plot(
                own.distance, own.fitted, label=f"with {name}: correlation {own.correlation:.2f}"
            )
            axes.scatter(own.distance, own.empirical, 10, color=line.get_color())
        lowest = None if self.cross else 0
        axes.set(xlabel=f"distance ({self.unit})", ylabel="semivariance", xlim=(0, None), ylim=(lowest, None))
        axes.legend(loc="lower right")
        return axes.figure.figure


@torch.no_grad()
def variogram(
    model: LocalModule | CokrigingModule,
    *,
    max_distance: float | None = None,
    bins: int = 15,
    scaled: bool = False,
    output: Any = 0,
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
        output: Which of several outputs to take. With cokriging it may be a name.
        seed: Chooses the pairs. Up to 1,500 rows all are used.
    """
    if not isinstance(model, LocalModule | CokrigingModule):
        raise InputError(f"model must be a LocalMuyGP, not {type(model).__name__}.")
    unit = "degrees of arc" if model.coordinates == "lonlat" else "units of the inputs"
    bands = partial(
        _in_bands, max_distance, check_count(bins, "bins"), seed, "lengthscales" if scaled else unit
    )
    if isinstance(model, CokrigingModule):
        return _with_cross_variograms(model, model.output_named(output), scaled, bands)
    model.require_plain_values("variogram")
    process = model.process("variogram", pooled=False)
    if check_count(output, "output", minimum=0) >= process.data.outputs:
        raise InputError(f"output must be below the model's {process.data.outputs} output(s), not {output}.")
    seen = process.observations()
    return bands(
        apply_metric(seen.sites, process.metric()) if scaled else seen.sites,
        lambda rows: seen.residuals[rows, output].diff(dim=0)[0].square() / 2,
        partial(_expected, process, seen, output=output),
    )


def _in_bands(
    max_distance: float | None,
    bins: int,
    seed: int,
    unit: str,
    sites: Tensor,
    *halves: Callable[[Tensor], Tensor],
) -> Variogram:
    """The means by distance of the empirical and the fitted ``halves`` of ``2 x p`` pairs of rows."""
    places = sites.cpu().numpy()
    if max_distance is None:
        reach = np.linalg.norm(np.ptp(places, axis=0)).item() / 3
    else:
        reach = check_positive(max_distance, "max_distance")
    pairs = _some_pairs(places, np.random.default_rng(check_count(seed, "seed", minimum=0)))
    distance = np.linalg.norm(places[pairs[0]] - places[pairs[1]], axis=1)
    if not (is_near := distance < reach).any():
        raise InputError(f"No two rows lie within max_distance, which is {reach:.3g}.")
    distance, rows = distance[is_near], torch.from_numpy(pairs[:, is_near]).to(sites.device)
    each = (
        torch.cat([half(part) for part in rows.split(_PAIRS_PER_CHUNK, 1)]).cpu().numpy() for half in halves
    )
    _, band, counts = np.unique(
        (distance / reach * bins).astype(int), return_inverse=True, return_counts=True
    )
    lag, found, expected = (np.bincount(band, values) / counts for values in (distance, *each))
    return Variogram(lag, found, expected, counts, unit)


def _with_cross_variograms(
    model: CokrigingModule, output: int, scaled: bool, bands: Callable[..., Variogram]
) -> Variogram:
    process, correlations = model.process(), model.hyperparameters()["correlation"][output].tolist()
    values, places = (
        process.data.held.targets / process.unit,
        process.search.places if scaled else process.search.sites,
    )
    m, variance = model.num_outputs, process.unit[output].square()

    def between(other: int, needed: list[int]) -> Variogram:
        rows = values[:, needed].isfinite().all(1).nonzero()[:, 0]

        def expected(pairs: Tensor) -> Tensor:
            points = [process.points_of(rows[pairs.T] * m + own) for own in (output, other)]
            block = process.kernel.forward(points[0], points[1])
            return variance * (block[:, 0, 0] - block[:, 0, 1])

        def found(pairs: Tensor) -> Tensor:
            steps = values[rows[pairs]].diff(dim=0)[0]
            return variance * steps[:, output] * steps[:, other] / 2

        if len(rows) < _FEWEST_SHARED and len(needed) > 1:
            return between(other, [output])
        return replace(bands(places[rows], found, expected), correlation=correlations[other])

    cross = {
        name: between(other, [output, other]) for other, name in enumerate(model.names) if other != output
    }
    return replace(between(output, [output]), cross=cross)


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
