"""Limits on the values that an observation can take, as rain cannot be negative."""

import math
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torch_muygps._support.checks import as_tensor, describe_rows
from torch_muygps.core.local.transforms import OutcomeMap, Transforms
from torch_muygps.errors import InputError


class Limits(NamedTuple):
    """The ``lower`` and ``upper`` limit of each output, in float64. Either may be infinite."""

    lower: Tensor
    upper: Tensor

    @classmethod
    def of(cls, limits: Any, outputs: int, device: torch.device) -> Self:
        """Check a user's pair, each of which is None, a number, or one number for each output."""
        try:
            low, high = limits
        except (TypeError, ValueError):
            raise InputError(
                f"limits must be a pair (lower, upper), such as (0, None), not {limits!r}."
            ) from None
        ends = []
        for given, no_limit in ((low, -math.inf), (high, math.inf)):
            end = as_tensor(no_limit if given is None else given, "limits").detach()
            if end.shape not in ((), (1,), (outputs,)):
                raise InputError(
                    f"Each end of limits must be None, a number or {outputs} number(s), not {given!r}."
                )
            ends.append(end.to(device, torch.float64).expand(outputs))
        if not (ends[0] < ends[1]).all():
            raise InputError(f"limits must have its lower end below its upper, and no NaN, not {limits!r}.")
        return cls(*ends)

    def plain(self) -> tuple[Any, Any]:
        """The pair as a model keeps it: None, a float, or a list where the outputs differ."""
        lower, upper = (
            end.tolist() if (end != end[0]).any() else None if end[0].isinf() else end[0].item()
            for end in self
        )
        return lower, upper

    def check(self, values: Tensor, name: str) -> None:
        """Raise if any of the ``n x m`` values lies outside."""
        outside = (values < self.lower.to(values)) | (values > self.upper.to(values))
        if outside.any():
            raise InputError(f"{name} lies outside the model's limits in {describe_rows(outside)}.")

    def in_target_units(self, transforms: Transforms, features: Tensor, like: Tensor) -> "Limits":
        """The limits under any outcome transform, for ``... x q x m`` values ``like`` these."""
        if transforms.outcome is None:
            return self
        outcome, like = OutcomeMap(transforms.outcome, features), like.detach()
        rises = outcome.inverse(like + 1) >= outcome.inverse(like)
        ends = []
        for end, no_limit in zip(self, (-math.inf, math.inf), strict=True):
            # An end that the transform cannot take, as a negative one under a logarithm, is never reached.
            mapped = outcome.forward(end.to(like).expand_as(like))
            ends.append(
                mapped.where(end.isfinite() & mapped.isfinite(), torch.where(rises, no_limit, -no_limit))
            )
        return Limits(ends[0].minimum(ends[1]), ends[0].maximum(ends[1]))
