"""The state of a co-kriging model: its data, settings and hyperparameters."""

import copy
from collections.abc import Callable
from typing import Any, Self

import torch
from botorch.models.transforms.outcome import Bilog, ChainedOutcomeTransform, Log, Power
from torch import Tensor

from torch_muygps._support.checks import (
    as_points,
    as_targets,
    as_tensor,
    check_choice,
    check_count,
    check_finite,
)
from torch_muygps._support.machine import check_conversion, settle_after_fork
from torch_muygps.columns import Columns, column_names
from torch_muygps.core.cokriging.covariance import Coregionalization
from torch_muygps.core.cokriging.process import Cokriging, Search
from torch_muygps.core.geometry import COORDINATES, common_metric, spread
from torch_muygps.core.hyperparameters import restored_on_error
from torch_muygps.core.local import defaults
from torch_muygps.core.local.data import Rows, TrainingData
from torch_muygps.core.local.limits import Limits
from torch_muygps.core.local.neighborhood import DEFAULT_COUNT, UnsetCount
from torch_muygps.core.local.transforms import Transforms, check_transforms
from torch_muygps.errors import InputError
from torch_muygps.neighbors import BACKENDS

FEWEST_VALUES = 3
START_DEVIATIONS = (0.6, 0.6, 0.4)
START_LENGTHS = (0.15, 0.75)  # As shares of the sites' spread.

_USUAL_SIZE, _FEWEST_NEIGHBORS = 64, 10
_MOST_EXACT = 2000  # Values. One factorisation of so many costs less than a few thousand small ones.


class CokrigingModule(torch.nn.Module):
    """The part of ``CoKrigingGP`` that holds its state. That class describes the arguments."""

    mean: Tensor
    unit: Tensor
    mean_root: Tensor
    _search: Search | None = None

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        *,
        outcome_transform: Any = None,
        limits: Any = None,
        nn_count: int = DEFAULT_COUNT,
        anisotropy: str = "auto",
        neighbors: str = "auto",
        coordinates: str = "euclidean",
    ) -> None:
        super().__init__()
        self.neighbors = check_choice(neighbors, "neighbors", BACKENDS)
        self.coordinates = check_choice(coordinates, "coordinates", COORDINATES)
        self.columns: Columns | None = Columns.of(train_X, "train_X", in_days=True)
        self.columns.warn_if_swapped(coordinates, "train_X")
        inputs, values = (
            as_points(self.columns.read(train_X, "train_X"), "train_X"),
            as_tensor(train_Y, "train_Y"),
        )
        as_targets(values.where(~values.isnan(), 0), "train_Y", rows=len(inputs))
        if values.ndim < 2 or values.shape[1] < 2:
            raise InputError("train_Y must have a column for each of two or more variables with cokriging.")
        dtype, is_missing = torch.promote_types(inputs.dtype, values.dtype), values.isnan().to(inputs.device)
        self.names = list(column_names(train_Y) or map(str, range(values.shape[1])))
        self.train_inputs = (inputs.detach().to(dtype, memory_format=torch.contiguous_format, copy=True),)
        values = values.detach().to(inputs.device, dtype)
        for name, own, count in zip(self.names, values.T, (~is_missing).sum(0).tolist(), strict=True):
            if count < FEWEST_VALUES or not spread(own[~own.isnan()]) > 0:
                cause = f"has {count} value(s)" if count < FEWEST_VALUES else "is constant"
                raise InputError(
                    f"Column {name} of train_Y {cause}. To learn how a variable goes with the others takes "
                    f"{FEWEST_VALUES} values that vary. Leave it out."
                )
        checked = None if limits is None else Limits.of(limits, values.shape[1], values.device)
        if checked is not None:
            checked.check(values, "train_Y")
        self.limits = checked and checked.plain()
        self.outcome_transform = _one_transform(outcome_transform, values)
        transforms = Transforms(None, self.outcome_transform, dtype)
        filled = transforms.learn(inputs, values.where(~is_missing, values.nanmedian(0).values), None)[0]
        self.train_targets = filled.masked_fill(is_missing, torch.nan).T
        is_exact, usual = (
            (~is_missing).sum() <= _MOST_EXACT,
            max(_FEWEST_NEIGHBORS, _USUAL_SIZE // len(self.names)),
        )
        self.nn_count = (len(inputs) if is_exact else usual) if isinstance(nn_count, UnsetCount) else nn_count
        check_count(self.nn_count, "nn_count")

        sites = self.training_data.sites()
        if check_choice(anisotropy, "anisotropy", defaults.ANISOTROPIES) == "auto":
            anisotropy = defaults.choose_anisotropy(len(sites), sites.shape[1], coordinates)
        self.anisotropy = anisotropy
        short, long = (defaults.default_correlation(sites, anisotropy, coordinates, dtype) for _ in range(2))
        for kernel, share in zip((short, long), START_LENGTHS, strict=True):
            kernel.lengthscale = share * kernel.lengthscale
        each = torch.eye(len(self.names)).to(values)
        self.covar_module = Coregionalization(
            short, long, each.new_tensor(START_DEVIATIONS)[:, None, None] * each
        )
        self.register_buffer("mean", self.train_targets.double().nanmean(1).to(dtype))
        self.register_buffer(
            "unit", torch.stack([spread(own[~own.isnan()]) for own in self.train_targets]).to(dtype)
        )
        self.register_buffer("mean_root", 0 * each)

    @property
    def num_outputs(self) -> int:
        """The number of variables, ``m``."""
        return len(self.train_targets)

    @property
    def training_data(self) -> TrainingData:
        """The training rows, with NaN for what was not measured."""
        targets = self.train_targets.T
        limits = None if self.limits is None else Limits.of(self.limits, self.num_outputs, targets.device)
        transforms = Transforms(None, self.outcome_transform, targets.dtype)
        transforms.freeze()
        rows = Rows(self.train_inputs[0], targets, None, None)
        return TrainingData(rows, transforms, self.coordinates, False, limits, columns=self.columns)

    @property
    def correlations(self) -> list[Any]:
        """The short and the long ``MaternKernel``."""
        return [term.kernel for term in self.covar_module.parts[:2]]

    def process(self, nn_count: int | None = None) -> Cokriging:
        """The equations under the present hyperparameters."""
        settle_after_fork()
        data, search = self.training_data, self._search
        dim = data.first_site().shape[1]
        metric = common_metric([kernel.metric(dim).detach() for kernel in self.correlations])
        if search is None or search.backend != self.neighbors or not torch.equal(search.metric, metric):
            search = self._search = Search(data, metric, self.neighbors)
        count = check_count(self.nn_count if nn_count is None else nn_count, "nn_count")
        parts = self.mean.double(), self.unit.double(), self.mean_root.double()
        return Cokriging(data, self.covar_module, *parts, count, search)

    def output_named(self, output: int | str) -> int:
        """The number of a variable that is given by its number or its column's name."""
        own = self.names.index(output) if isinstance(output, str) and output in self.names else output
        if isinstance(own, str) or check_count(own, "output", minimum=0) >= self.num_outputs:
            raise InputError(f"output must be the number or name of one of {self.names}, not {output!r}.")
        return own

    def with_targets(self, targets: Tensor) -> Self:
        """A copy that has these ``m x n`` ``train_targets``."""
        other = copy.deepcopy(
            self, {id(self.train_inputs): self.train_inputs, id(self.train_targets): targets}
        )
        if (count := int(targets.isfinite().sum(1).min())) < FEWEST_VALUES:
            raise InputError(f"A variable is left with {count} value(s), but needs {FEWEST_VALUES}.")
        return other

    @torch.no_grad()
    def hyperparameters(self) -> dict[str, Any]:
        """Return the values as tensors, in the units of ``train_targets``.

        ``nu``, ``lengthscale`` and any ``shear`` have a row for the short term and one for the long.
        ``scale`` (``2 x m x m``) has those terms' covariances between the variables, and ``nugget``
        (``m x m``) the nugget's. ``correlation`` (``m x m``) follows from their sum. ``mean`` (``m``) was
        estimated with the ``mean_covariance``.
        """
        units, root = self.unit.double().outer(self.unit.double()), self.mean_root.double()
        matrices = self.covar_module.matrices * units
        deviations = matrices.sum(0).diagonal().sqrt()
        names = ["nu", "lengthscale", *["raw_shear"] * self.correlations[0].rotate]
        return {
            **{
                name.removeprefix("raw_"): torch.stack(
                    [getattr(kernel, name).double().squeeze() for kernel in self.correlations]
                )
                for name in names
            },
            "scale": matrices[:2],
            "nugget": matrices[2],
            "correlation": matrices.sum(0) / deviations.outer(deviations),
            "mean": self.mean.double().clone(),
            "mean_covariance": root @ root.T * units,
        }

    @torch.no_grad()
    def set_hyperparameters(self, **values: Any) -> None:
        """Set any of ``hyperparameters()``. Without ``mean_covariance``, the means are taken as known."""
        own = self.hyperparameters()
        new = own | {"mean_covariance": 0 * own["mean_covariance"]}
        for name, value in values.items():
            like = own[check_choice(name, "A hyperparameter", own)]
            given = check_finite(as_tensor(value, name), name).to(like)
            if given.shape not in (like.shape, (2,) if name == "lengthscale" else like.shape):
                raise InputError(f"{name} must have shape {tuple(like.shape)}, not {tuple(given.shape)}.")
            new[name] = given
        with restored_on_error(self):
            for term, kernel in enumerate(self.correlations):
                kernel.nu, kernel.lengthscale = new["nu"][term], new["lengthscale"][term]
                if kernel.rotate:
                    kernel.raw_shear.copy_(new["shear"][term])
            self.covar_module.roots[:2] = self._root(new["scale"], "scale")
            self.covar_module.roots[2] = self._root(new["nugget"], "nugget")
            self.mean.copy_(new["mean"])
            self.mean_root.copy_(self._root(new["mean_covariance"], "mean_covariance"))
            if "correlation" in values and not self.hyperparameters()["correlation"].allclose(
                new["correlation"], atol=1e-5
            ):
                raise InputError("correlation follows from scale and nugget. Set those.")

    def _root(self, covariance: Tensor, name: str) -> Tensor:
        standardised = covariance / self.unit.double().outer(self.unit.double())
        variances, axes = torch.linalg.eigh(standardised)
        if not standardised.allclose(standardised.mT) or (variances < -1e-9 * variances.abs().max()).any():
            raise InputError(f"{name} must be symmetric and positive semidefinite, as a covariance is.")
        return axes * variances.clamp_min(0).sqrt()[..., None, :]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_search": None}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        check_conversion(fn, self.train_targets)
        self.train_inputs, self.train_targets = (fn(self.train_inputs[0]),), fn(self.train_targets)
        self._search = None
        return super()._apply(fn, recurse)


def _one_transform(given: Any, values: Tensor) -> Any:
    """An outcome transform; or a list with one or None for each column of ``values``, as a chain."""
    if isinstance(given, list | tuple):
        if len(given) != values.shape[1] or not all(
            isinstance(own, Log | Power | Bilog | None) for own in given
        ):
            raise InputError("outcome_transform must list a Log, Power, Bilog or None for each variable.")
        chain = {}
        for column, own in enumerate(given):
            if own is not None:
                chain[f"column{column}"] = own = copy.deepcopy(own)
                own._outputs = [column]
        given = ChainedOutcomeTransform(**chain) if chain else None
    check_transforms(None, given, "euclidean")
    return None if given is None else given.to(values)
