"""Patches: overlapping balls of queries, each of which is predicted from one set of rows.

A tree of cubes is split until the ball around each cube holds few rows. The balls of its leaves overlap, and
their weights fade to zero at the rim, so a blend of the patches' predictions is smooth. The tree depends on
the rows alone, but only the branches that hold a query are followed.
"""

import itertools
from typing import NamedTuple, Protocol

import numpy as np
import torch
from scipy.spatial import cKDTree
from scipy.special import ndtri
from scipy.stats.qmc import Halton
from torch import Tensor

from torch_muygps.compiled.threads import thread_count
from torch_muygps.neighbors.base import NeighborIndex, repeats_last
from torch_muygps.neighbors.sectors import SECTORS, Sectors

THINNING = 32
"""A patch's far rows come from one row in so many."""

_OVERLAP = 1.1  # A ball's radius over the distance from its cube's centre to a corner.
_INSIDE, _PROBES = 0.5, 0.2  # The shares of a patch's rows that its ball may hold, and that come from afar.
_PROBED = (1.0, 8.0)  # In radii of the ball.
_MOST_LEVELS = 40  # Rows at one site never part.
_MOST_QUERIES = 1024  # A patch with more is solved in pieces, which threads can share.
_ROWS_PER_CHUNK = 2**20


class Space(Protocol):
    """An ``index`` of sites, their ``box`` (``2 x d``), the rows and the index of a ``thinned`` sample, and
    the linear map from sites to the indexes' space."""

    index: NeighborIndex

    @property
    def box(self) -> Tensor: ...

    @property
    def thinned(self) -> tuple[Tensor, NeighborIndex]: ...

    def locate(self, points: Tensor, tracked: bool = False) -> Tensor: ...


class Cover(NamedTuple):
    """The patches of some queries, as ``r`` pairs of a query and a patch, listed patch by patch.

    Attributes:
        rows: The rows of each of ``t`` patches, those nearest to its centre first: ``t x k``.
        starts: Where each patch's pairs start, ``t + 1``. Those with the most pairs come first.
        queries: Each pair's query, ``r``.
        shares: Each pair's share in its query's blend, ``r``. It is differentiable in the queries.
    """

    rows: Tensor
    starts: Tensor
    queries: Tensor
    shares: Tensor

    def blend(self, values: Tensor, count: int) -> Tensor:
        """The weighted means, for each of ``count`` queries, of its pairs' ``r x ...`` values."""
        weighted = values * self.shares.view(-1, *[1] * (values.ndim - 1))
        return values.new_zeros(count, *values.shape[1:]).index_add(0, self.queries, weighted)

    def side_by_side(self, values: Tensor, count: int) -> Tensor:
        """Each of ``count`` queries' pairs' ``r x k`` values in one row, padded with zeros."""
        ranked, order = self.queries.sort(stable=True)
        slots = torch.empty_like(order)
        slots[order] = torch.arange(len(order), device=order.device) - torch.searchsorted(ranked, ranked)
        blank = values.new_zeros(count, int(slots.max()) + 1, values.shape[1])
        return blank.index_put((self.queries, slots), values).flatten(1)


def work_of(queries: float, count: int, size: int, dim: int) -> float:
    """About how many operations it takes to predict from ``count`` rows, in patches of this ``size``."""
    overlap = 2 ** (dim - 1)  # The patches that a query lies in.
    patches = overlap * min(queries, 3 * count / (_INSIDE * size))
    return overlap * queries * size**2 + patches * size**3 / 3


def compact_order(points: Tensor) -> Tensor:
    """An order of ``q x d`` points in which any run lies close together, and so shares its patches."""
    tree = cKDTree(points.detach().cpu().numpy(), leafsize=256, balanced_tree=False, compact_nodes=False)
    return torch.from_numpy(tree.indices).to(points.device)


def cover(space: Space, sites: Tensor, size: int, on_sphere: bool = False) -> Cover:
    """Patches of ``size`` rows for one or more ``q x d`` sites."""
    corners, count = (
        space.locate(torch.cartesian_prod(*space.box.T).view(-1, sites.shape[1])),
        len(space.index),
    )
    middle, half = corners.mean(0), (corners - corners.mean(0)).abs().max().item() * 2 or 1.0
    # Beyond the root, the patches at its edge serve.
    points = space.locate(sites, tracked=True).clamp(middle - half, middle + half)
    asked = cKDTree(points.detach().cpu().numpy(), leafsize=64, balanced_tree=False, compact_nodes=False)
    centres, radii = _leaves(space.index, asked, middle, half, int(_INSIDE * size) if size < count else None)
    members = asked.query_ball_point(
        centres.cpu().numpy(), radii.cpu().numpy(), workers=thread_count(), return_sorted=False
    )
    pieces = [
        (patch, np.array(own[start : start + _MOST_QUERIES]))
        for patch, own in enumerate(members)
        for start in range(0, len(own), _MOST_QUERIES)
    ]
    pieces.sort(key=lambda piece: -len(piece[1]))
    patches, sizes = (
        torch.tensor(part, device=sites.device)
        for part in zip(*((p, len(own)) for p, own in pieces), strict=True)
    )
    queries = torch.from_numpy(np.concatenate([own for _, own in pieces])).to(sites.device)
    of_pairs = patches.repeat_interleave(sizes)
    reach = ((points[queries] - centres[of_pairs]).norm(dim=1) / radii[of_pairs]).clamp_max(1)
    weights = (1 - reach**2) ** 2  # A weight that fades faster would leave terraces in wide gaps.
    shares = weights / weights.new_zeros(len(points)).index_add(0, queries, weights)[queries]
    step = max(1, _ROWS_PER_CHUNK // size)
    chunks = zip(centres.split(step), radii.split(step), strict=True)
    origin = space.locate(sites.new_zeros(1, sites.shape[1]))[0] if on_sphere else None
    rows = torch.cat([_rows(space, *chunk, min(size, count), origin) for chunk in chunks])
    return Cover(rows[patches], torch.nn.functional.pad(sizes.cumsum(0), (1, 0)), queries, shares)


def _leaves(
    index: NeighborIndex, asked: cKDTree, middle: Tensor, half: float, most: int | None
) -> tuple[Tensor, Tensor]:
    """The centres and radii of the balls that hold a query and at ``most`` so many rows."""
    dim, centres, leaves, radii = len(middle), middle[None], [], []
    children = middle.new_tensor(list(itertools.product((-0.5, 0.5), repeat=dim)))
    for level in range(_MOST_LEVELS + 1):
        radius = _OVERLAP * half * dim**0.5  # A child's ball lies within its parent's.
        centres = centres[asked.query(centres.cpu().numpy(), distance_upper_bound=radius)[0] < radius]
        is_full = torch.zeros_like(centres[:, 0], dtype=torch.bool)
        if most is not None and level < _MOST_LEVELS:
            parts = centres.split(max(1, _ROWS_PER_CHUNK // most))
            is_full = torch.cat([index.query(part, most + 1)[0][:, -1] < radius for part in parts])
        leaves.append(centres[~is_full])
        radii.append(torch.full_like(leaves[-1][:, 0], radius))
        centres, half = (centres[is_full, None] + half * children).flatten(0, 1), half / 2
        if not len(centres):
            break
    return torch.cat(leaves), torch.cat(radii)


def _rows(space: Space, centres: Tensor, radii: Tensor, size: int, origin: Tensor | None) -> Tensor:
    """Each ball's ``size`` rows: the nearest, a few from each sector, and those nearest to far probes.

    In a gap the sectors find the whole rim. The probes find the broad pattern. They look in thinned data,
    since the very edge of a cloud or a swath is seldom typical. ``origin`` is the sphere's centre, if any.
    """
    (count, dim), probes = centres.shape, int(_PROBES * size)
    even = Halton(dim + 1, scramble=False).random(probes + 2)[2:]
    directions = ndtri(even[:, 1:])
    lengths = _PROBED[0] * (_PROBED[1] / _PROBED[0]) ** even[:, :1]
    offsets = centres.new_tensor(directions * lengths / np.linalg.norm(directions, axis=1, keepdims=True))
    quota = (size - probes - int(_INSIDE * size)) // SECTORS  # Leaves room for all the rows in the ball.
    near = space.index.query(centres, size - probes, None, Sectors(quota, origin) if quota else None)[1]
    pool, thinned = space.thinned
    targets = (centres[:, None] + radii[:, None, None] * offsets).flatten(0, 1)
    far = pool[thinned.query(targets, 1)[1].view(count, -1)]
    # Where a probe finds a row that is taken, the next nearest takes its place.
    wanted = torch.cat([near, far, space.index.query(centres, size)[1]], 1)
    places = repeats_last(wanted)[:, :size]
    is_far = (places >= size - probes) & (places < size)
    return wanted.gather(1, places.gather(1, is_far.byte().argsort(dim=1, stable=True)))
