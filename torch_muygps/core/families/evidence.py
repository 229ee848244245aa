"""What the training rows say of the field, where that is not a value with normal noise."""

from typing import Any, NamedTuple

import torch
from gpytorch.likelihoods import BernoulliLikelihood
from torch import Tensor

from torch_muygps._support.checks import as_tensor, check_choice, check_finite, describe_rows
from torch_muygps._support.counts import faults, named_sizes
from torch_muygps.core.families.kinds import FAMILIES, Family
from torch_muygps.core.families.quadrature import normal_log_density, tilted_by_a_bound
from torch_muygps.errors import InputError


class Evidence(NamedTuple):
    """``n x m`` observed ``values``, and their ``details``.

    Those are the sizes of a ``family``. Without one they are 1 where the value is only an upper bound, -1
    where it is a lower bound, and 0 where it is exact.
    """

    family: Family | None
    values: Tensor
    details: Tensor

    def at(self, rows: Tensor) -> "Evidence":
        return Evidence(self.family, self.values[rows], self.details[rows])

    def tilted(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Under a normal prior for the noisy field: each row's log probability, and the posterior moments."""
        if self.family is not None:
            return self.family.tilted(self.values, self.details, mean, variance)
        score, *moments = tilted_by_a_bound(self.values, self.details, mean, variance)
        exact = normal_log_density(self.values, mean, variance)
        return score.where(self.details != 0, exact), moments[0], moments[1]


def family_named(family: Any, likelihood: Any, **others: Any) -> str | None:
    """The name of the family that these arguments ask for, if any. None of the ``others`` may go with one."""
    if isinstance(family, BernoulliLikelihood) or (
        isinstance(likelihood, BernoulliLikelihood) and not family
    ):
        family, likelihood = "binomial", None if family is None else likelihood
    if family is None or check_choice(family, "family", ("gaussian", *FAMILIES)) == "gaussian":
        return None
    for name, value in {"likelihood": likelihood, **others}.items():
        if value is not None and value is not False:
            raise InputError(f"{name} cannot go with family={family!r}, which says how the values arise.")
    return family


def as_sizes(family: str | None, like: Tensor, exposure: Any, trials: Any) -> Tensor | None:
    """Whichever of the two the family takes, checked: ``n x 1`` for ``like``'s rows, or None if not given."""
    name, value = named_sizes(family, exposure, trials)
    if family is None or value is None:
        return None
    sizes = as_tensor(value, name).detach().to(like.device, torch.float64)
    if sizes.shape not in ((), (len(like),), (len(like), 1)):
        raise InputError(f"{name} must be one number or {len(like)}, not of shape {tuple(sizes.shape)}.")
    sizes = check_finite(sizes.reshape(-1, 1).expand(len(like), 1).clone(), name)
    check_values(family, None, sizes, name)
    return sizes


def check_values(family: str, values: Tensor | None, sizes: Tensor | None, name: str) -> None:
    """Raise unless the family can give these ``n x 1`` values."""
    if values is not None and values.shape[1] > 1:
        raise InputError(
            f"{name} has {values.shape[1]} columns, but a family takes one. Use a model for each."
        )
    for cause, bad in faults(family, values, sizes, name):
        if bad.any():
            raise InputError(f"{cause} in {describe_rows(bad)}, which family={family!r} cannot take.")


def as_censored(value: Any, like: Tensor) -> Tensor | None:
    """A user's marks on the ``n x m`` targets ``like``, as booleans of that shape."""
    if value is None or value is False:
        return None
    marks = as_tensor(value, "censored").to(like.device)
    if marks.shape not in (like.shape, like.shape[:1]):
        raise InputError(
            f"censored must have a mark for each of the {len(like)} rows, not {tuple(marks.shape)}."
        )
    if (bad := (marks != 0) & (marks != 1)).any():
        raise InputError(f"censored is neither true nor false in {describe_rows(bad)}.")
    return marks.bool().reshape(len(like), -1).expand_as(like).clone()
