"""Curved effects and interactions of the covariates: a random forest, and a smooth process over them.

The forest is grown on the values less their kriged residual, so it learns what the places do not explain.
It becomes one more column of the trend's design. The share of its splits that each covariate wins also
sets that covariate's lengthscale in the smooth process.
"""

from operator import itemgetter

import numpy as np
import torch
from sklearn.tree import DecisionTreeRegressor
from torch import Tensor

from torch_muygps.compiled.threads import map_slices
from torch_muygps.core.effects.forest import Forest, row_keys
from torch_muygps.core.effects.record import Basis, Curves
from torch_muygps.core.local.defaults import target_spread
from torch_muygps.core.local.process import LocalProcess
from torch_muygps.kriging.problem import EMPTY
from torch_muygps.training.holdout.batches import leave_rows_out, sample_training_rows
from torch_muygps.training.local.space import trained_names
from torch_muygps.training.local.trend import Fitted, Regression, TrendFit, covariate_part

FEWEST_ROWS = 12
TREES = (24, 96)
"""In each round. The first forest learns only what the slopes leave, which shows the curved effects."""

_MOST_ROWS, _ROWS_PER_CHUNK = 2**15, 2**18
_PARTS = 3  # Each tree leaves out one of these many parts of the rows.
_MOST_LEAVES = 5000  # Roughly. Leaves grow with the rows beyond that.
_SPLIT_SHARE = 0.5  # Of the columns, tried at each split.
_EVEN_SHARE = 0.1  # Of the metric, which all columns get alike.
_LENGTHSCALE = 1.5
_OTHER_LENGTHSCALES = {0.4: 4.0, 2.5: 1.0}  # Factors on that, each with its prior deviance.
_FIRST_METRIC_PRIOR = 16.0  # That of the first, rougher forest must win clearly.
_ANCHORS, _MOST_FEATURE_ENTRIES = (16, 256), 2**22
_SMOOTH_ANCHORS = 64
_LEAST_WEIGHT = 0.1  # A forest with less is not worth its steps and its size.


def _grow(columns: np.ndarray, values: np.ndarray, count: int, rng: np.random.Generator) -> list:
    """``count`` trees, each with the rows that it left out."""
    parts = [rng.permutation(len(values)) % _PARTS for _ in range(count // _PARTS)]
    seeds, least = rng.integers(2**31, size=count), max(2, len(values) // _MOST_LEAVES)

    def grow(at: slice) -> tuple[DecisionTreeRegressor, np.ndarray]:
        is_out = parts[at.start // _PARTS] == at.start % _PARTS
        tree = DecisionTreeRegressor(
            max_features=_SPLIT_SHARE, min_samples_leaf=least, random_state=seeds[at.start]
        )
        return tree.fit(columns[~is_out], values[~is_out]), is_out

    return map_slices(grow, count, 1)


def grow_forest(
    columns: Tensor, values: Tensor, keys: Tensor, count: int, rng: np.random.Generator
) -> tuple[Forest, Tensor]:
    """A forest for ``n x m`` values less their mean, and each column's share of what its splits gain."""
    spread, inputs = target_spread(values), columns.float().cpu().numpy()
    targets = ((values - values.mean(0)) / spread).cpu().numpy()
    leaves: list[np.ndarray] = []
    nodes, roots, shares, unseen = [], [0], np.zeros(inputs.shape[1]), np.zeros_like(targets)
    for grown, is_out in _grow(inputs, targets, count, rng):
        tree, first_leaf = grown.tree_, sum(map(len, leaves))
        is_leaf = tree.children_left < 0
        assert (tree.children_left == np.arange(1, len(is_leaf) + 1))[~is_leaf].all()
        onward = np.where(is_leaf, first_leaf + is_leaf.cumsum() - 1, roots[-1] + tree.children_right)
        nodes.append(np.column_stack([np.where(is_leaf, -1, tree.feature), tree.threshold, onward]))
        leaves.append(tree.value[is_leaf, :, 0])
        roots.append(roots[-1] + len(is_leaf))
        shares += grown.feature_importances_ / count
        unseen[is_out] += grown.predict(inputs[is_out]).reshape(-1, len(spread)) * _PARTS / count
    tables = [values.new_tensor(part) for part in (np.vstack(nodes), roots[:-1], np.vstack(leaves), unseen)]
    keys, order = keys.sort(stable=True)
    return Forest(
        tables[0], tables[1], tables[2] * spread, keys, tables[3][order] * spread
    ), values.new_tensor(shares)


def _with_all_rows(process: LocalProcess, basis: Basis) -> Forest:
    """The forest, with its values at the held rows that it was not grown on: each prediction needs them."""
    forest, (inputs, _, covariates, *_) = basis.forest, process.data.held
    assert covariates is not None
    keys, values = [forest.keys], [forest.out_of_bag]
    for X, own in zip(inputs.split(_ROWS_PER_CHUNK), covariates.split(_ROWS_PER_CHUNK), strict=True):
        found = row_keys(process.data.transforms.features(X, observed=True), own)
        is_new = ~torch.isin(found, forest.keys)
        keys.append(found[is_new])
        values.append(forest.at(basis.scales.standardized(own[is_new]), keys[-1]))
    ranked, order = torch.cat(keys).sort(stable=True)
    return forest._replace(keys=ranked, out_of_bag=torch.cat(values)[order])


def _curves(columns: Tensor, metric: Tensor, count: int) -> Curves:
    """With anchors at the first ``count`` distinct ones of ``n`` standardised rows."""
    first = np.sort(np.unique(columns[: 16 * count].cpu().numpy(), axis=0, return_index=True)[1])[:count]
    curves = Curves(metric, (anchors := columns[first]) * metric, metric[:0], metric[:0])
    sizes, directions = torch.linalg.eigh(curves.correlations(anchors))
    kept = sizes > 1e-7 * sizes[-1]
    curves = curves._replace(whitening=directions[:, kept] / sizes[kept].sqrt())
    return curves._replace(usual_rest=1 - curves.at(columns[:4096]).square().sum(1).mean(0, keepdim=True))


@torch.no_grad()
def learn_curves(fit: TrendFit, process: LocalProcess, trees: int, rng: np.random.Generator) -> None:
    """Give the trend a new forest and new curves, for what the present field leaves of the values."""
    regression = Regression(fit, process, rng, whiten=True)
    process, scales = regression.process, regression.basis.scales
    batch = leave_rows_out(process, sample_training_rows(process, _MOST_ROWS, rng))
    seen, places = process.gather(
        torch.column_stack(
            [batch.rows, batch.neighbors.where(process.pool.is_visible(batch.neighbors), EMPTY)]
        )
    )
    own, neighbors = places[:, 0], places[:, 1:].contiguous()
    field = process.krige(process.fields(seen), seen.points[own], neighbors, process.training_solver()).mean
    is_last = trees == TREES[-1]
    values = (seen.residuals + covariate_part(process, seen) * is_last)[own] - field
    assert seen.covariates is not None
    columns = scales.standardized(seen.covariates[own])
    forest, shares = grow_forest(columns, values, row_keys(seen.features, seen.covariates)[own], trees, rng)
    linear = Basis.linear(scales)
    forest = _with_all_rows(process, linear._replace(forest=forest))

    metric = ((1 - _EVEN_SHARE) * shares + _EVEN_SHARE / len(shares)).sqrt()
    count = int(np.clip(_MOST_FEATURE_ENTRIES // process.data.count, *_ANCHORS))

    def solved(metric: Tensor, prior: float) -> tuple[float, Fitted]:
        fitted = regression.solve(Basis(scales, _curves(columns, metric, count), forest))
        return fitted.deviance + prior, fitted

    tried = [solved(metric / _LENGTHSCALE, 0.0)]
    if is_last:
        tried.append(solved(regression.basis.curves.metric, _FIRST_METRIC_PRIOR))
        metric = min(tried, key=itemgetter(0))[1].basis.curves.metric
        tried += [solved(metric / factor, prior) for factor, prior in _OTHER_LENGTHSCALES.items()]
    best = min(tried, key=itemgetter(0))[1]
    outputs = len(best.ridges)
    if max(each.weights[output - outputs] for output, each in enumerate(best.ridges)) < _LEAST_WEIGHT:
        best = regression.solve(best.basis._replace(forest=linear.forest))
    regression.adopt(best)


@torch.no_grad()
def learn_smooth_curves(fit: TrendFit, process: LocalProcess, rng: np.random.Generator) -> None:
    """The same without a forest, which would take a family's pseudo-values as equally precise."""
    regression = Regression(fit, process, rng, whiten=True)
    assert regression.seen.covariates is not None
    linear = Basis.linear(regression.basis.scales)
    columns = linear.scales.standardized(regression.seen.covariates)
    metric = torch.ones_like(columns[0]) / columns.shape[1] ** 0.5 / _LENGTHSCALE
    regression.adopt(regression.solve(linear._replace(curves=_curves(columns, metric, _SMOOTH_ANCHORS))))


def relearn_trend(process: LocalProcess, rng: np.random.Generator) -> None:
    """Learn the trend afresh from the rows that the model holds now, under its covariance."""
    is_curved = bool((effects := process.effects) and effects.is_curved)
    fit = TrendFit(trained_names(process.hyper, None), is_complete=is_curved)
    process.keep_effects(None)
    fit.update(process, rng)
    if is_curved and "coefficients" in fit.names:
        if process.hyper.family is not None:
            return learn_smooth_curves(fit, process, rng)
        for trees in TREES:
            learn_curves(fit, process, trees, rng)
