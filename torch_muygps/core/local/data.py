"""The training rows of a local model, and the way from an input to the site where the kernel sees it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torch_muygps._support.checks import as_points, as_tensor, describe_rows
from torch_muygps.columns import Columns
from torch_muygps.core.common import as_queries
from torch_muygps.core.geometry import on_sphere
from torch_muygps.core.local.limits import Limits
from torch_muygps.core.local.repeats import Repeats
from torch_muygps.core.local.transforms import Transforms
from torch_muygps.covariates import CovariateColumns
from torch_muygps.errors import InputError

_SWITCHED_OFF = 100.0  # A factor on the geometric mean.


class Rows(NamedTuple):
    """Training rows as a model keeps them: ``n x d``, ``n x m``, and any ``n x c`` and known noise.

    ``groups`` holds any groups' codes, ``n``. ``shares`` is one over the number of repeats in each pooled
    row.
    """

    inputs: Tensor
    targets: Tensor
    covariates: Tensor | None
    noise: Tensor | None
    groups: Tensor | None = None
    shares: Tensor | None = None

    @property
    def has_exact_values(self) -> bool:
        """Whether any known noise is zero."""
        return self.noise is not None and not self.noise.all()

    def reconciled(self) -> "Rows":
        """These rows, with their mean in place of exact readings that share a site, group and covariates."""
        if not self.has_exact_values:
            return self
        assert self.noise is not None
        keys = [self.inputs] if self.groups is None else [self.inputs, self.groups[:, None]]
        keys += [] if self.covariates is None else [self.covariates.nan_to_num(torch.inf)]
        targets = self.targets.clone()
        for output, noise in enumerate(self.noise.expand_as(targets).T):
            rows = (noise == 0).nonzero()[:, 0]
            if (repeats := Repeats.find([key[rows] for key in keys])) is not None:
                means = repeats.mean(self.targets[rows, output, None], repeats.weights(None))
                targets[rows, output] = means[repeats.site, 0].to(targets)
        return self._replace(targets=targets)


@dataclass(frozen=True)
class TrainingData:
    """A model's ``held`` rows. A sharded model holds only some, and overrides what concerns them all.

    Attributes:
        coordinates: ``"euclidean"`` or ``"lonlat"``.
        flat_targets: Whether the targets came as a vector, so that predictions should too.
        limits: What no observation can pass, in the data's units.
        group_labels: The labels of any groups, in the order of their codes.
        repeats: If the held rows are pooled, which of the ``unpooled`` ones each stands for.
        columns, covariate_columns: How tables of inputs and of covariates are read.
        given: If the held rows have stand-ins for the observations, the rows as the user gave them.
        family, sizes: The name of any family, and any exposure or trials of those rows, ``n x 1``.
    """

    held: Rows
    transforms: Transforms
    coordinates: str
    flat_targets: bool
    limits: Limits | None = None
    group_labels: list[Any] | None = None
    repeats: Repeats | None = None
    unpooled: Rows | None = None
    columns: Columns | None = None
    covariate_columns: CovariateColumns = field(default_factory=CovariateColumns)
    given: Rows | None = None
    family: str | None = None
    sizes: Tensor | None = None
    is_whole: ClassVar[bool] = True

    @property
    def inputs(self) -> Tensor:
        return self.held.inputs

    @property
    def original(self) -> Rows:
        """The held rows, with no repeats pooled."""
        return self.unpooled or self.held

    @property
    def device(self) -> torch.device:
        return self.held.targets.device

    @property
    def outputs(self) -> int:
        """The number of outputs, ``m``."""
        return self.held.targets.shape[1]

    @property
    def count(self) -> int:
        """The number of training points, ``n``."""
        return len(self.inputs)

    def varying_outputs(self) -> Tensor:
        """Which of the ``m`` outputs are not constant."""
        lowest, highest = self.original.targets.T.aminmax(dim=1)
        return highest > lowest

    def typical_noise(self) -> Tensor | None:
        """The known noise variance of each output, ``m``, that stands in for a new point's."""
        noise = (self.given or self.original).noise
        return (
            None if noise is None else typical_noise(noise.double(), lambda part: part).expand(self.outputs)
        )

    def standing_in(self, pseudo: Tensor) -> "TrainingData":
        """These data with ``2 x n x m`` pseudo-values and their noise, in place of the observations."""
        values, noise = pseudo
        noise = noise if self.held.noise is None else noise + self.held.noise
        return replace(self, held=self.held._replace(targets=values, noise=noise), given=self.held)

    def sides(self) -> Tensor:
        """1 where a target lies on its lower limit, to rounding, and -1 on its upper: ``n x m``."""
        targets, limits = self.held.targets.detach(), self.limits
        if limits is None:
            return torch.zeros_like(targets)
        if self.transforms.outcome is None:
            return (targets == limits.lower.to(targets)).to(targets) - (
                targets == limits.upper.to(targets)
            ).to(targets)
        features = self.transforms.features(self.inputs, observed=True)
        rounding = 8 * torch.finfo(targets.dtype).eps * (targets.abs() + targets.abs().mean(0))
        lower, upper = limits.in_target_units(self.transforms, features, targets)
        return (targets <= lower + rounding).to(targets) - (targets >= upper - rounding).to(targets)

    def pooled(self, repeats: Repeats, inputs: Tensor) -> "TrainingData":
        """One row for each site, whose ``inputs`` are given."""
        _, targets, covariates, noise, groups, _ = self.held
        weights = repeats.weights(noise)
        rows = Rows(
            inputs,
            repeats.mean(targets, weights),
            None
            if covariates is None
            else repeats.mean(self.covariate_columns.filled(covariates), weights[:, :1]),
            None if noise is None else repeats.total(weights.square() * noise),
            None if groups is None else groups[repeats.first],
            1 / repeats.counts.double(),
        )
        return replace(self, held=rows, repeats=repeats, unpooled=self.held)

    def queries(self, value: Any, name: str = "X") -> Tensor:
        """A user's points, checked, as ``q x d``."""
        return as_queries(value, name, self.inputs, self.columns)

    def rows(self, rows: Tensor) -> Rows:
        """The rows with these indices, of any shape."""
        return Rows._make(None if column is None else column[rows] for column in self.held)

    def sites(self, rows: Tensor | None = None) -> Tensor:
        """The embedded inputs: all that are held, or those with the indices ``rows``, of any shape."""
        return self.embed(self.inputs if rows is None else self.inputs[rows], "train_X", observed=True)

    def first_site(self) -> Tensor:
        """The first embedded input that is held, ``1 x d``, without autograd."""
        with torch.no_grad():
            return self.embed(self.inputs[:1], "train_X", observed=True)

    def to_sites(self, features: Tensor, name: str) -> Tensor:
        """Map ``... x d`` transformed inputs to the float64 space in which the kernel measures distance."""
        return on_sphere(features, name) if self.coordinates == "lonlat" else features.double()

    def embed(self, X: Tensor, name: str = "X", *, observed: bool = False) -> Tensor:
        """Map ``... x d`` inputs, queries unless ``observed``, through the input transform to sites."""
        if self.transforms.input is None:
            return self.to_sites(X, name)
        features = self.transforms.features(X.reshape(-1, X.shape[-1]), observed=observed)
        if len(features) != X.shape[:-1].numel():
            raise InputError(f"input_transform turns each row of {name} into several. Use posterior.")
        return self.to_sites(features, name).reshape(*X.shape[:-1], features.shape[-1])

    def covariates_at(self, value: Any, X: Tensor) -> Tensor | None:
        """Check the covariates at ``... x q x d`` points. Return ``... x q x c``, or None without any."""
        own = self.held.covariates
        if own is None:
            if value is not None:
                raise InputError("covariates was given, but this model was built without any.")
            return None
        if value is None:
            raise InputError(
                "covariates is missing: this model has a trend on covariates, and needs them at X."
            )
        value = self.covariate_columns.read(value, "covariates")
        if X.ndim == 2:
            return as_covariates(value, X, own.shape[1])
        covariates = _without_infinities(value).to(X.device)
        shape = (*X.shape[:-1], own.shape[1])
        covariates = covariates[:, None] if covariates.ndim == 1 else covariates
        if covariates.shape not in (shape, shape[-2:]):
            raise InputError(f"covariates must have shape {shape}, not {tuple(covariates.shape)}.")
        return covariates.expand(shape)


def typical_noise(noise: Tensor, add_up: Callable[[Tensor], Tensor]) -> Tensor:
    """The average of ``n x m`` variances, less those so large that they only switch their rows off.

    ``add_up`` adds sums over all shards.
    """
    is_positive = noise > 0
    logs, count = add_up(torch.stack([noise.log().where(is_positive, 0).sum(0), is_positive.sum(0)]))
    counts = noise <= _SWITCHED_OFF * (logs / count.clamp_min(1)).exp()
    total, count = add_up(torch.stack([noise.where(counts, 0).sum(0), counts.sum(0)]))
    return total / count


def _without_infinities(value: Any) -> Tensor:
    """NaN is a missing covariate."""
    covariates = as_tensor(value, "covariates")
    if (is_infinite := covariates.isinf()).any():
        raise InputError(
            f"covariates is infinite in {describe_rows(is_infinite)}. Use NaN for a missing one."
        )
    return covariates


def as_covariates(value: Any, X: Tensor, columns: int | None = None) -> Tensor:
    """Check the covariates at ``q x d`` points, and return them as ``q x c``."""
    covariates = _without_infinities(value)
    covariates = covariates.reshape(
        as_points(covariates.nan_to_num(), "covariates", dim=columns, allow_empty=True).shape
    )
    if len(covariates) != len(X):
        raise InputError(f"covariates has {len(covariates)} rows, but there are {len(X)} points.")
    return covariates.to(X.device)
