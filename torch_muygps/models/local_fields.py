"""The training data of ``LocalMuyGP`` in the form that the kriging engines take."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from torch_muygps.kriging.problem import Field, KernelField, MaternField
from torch_muygps.models.geometry import InOwnDtype, holds_network, is_plain_matern

if TYPE_CHECKING:
    from torch_muygps.models.local import LocalMuyGP


class StoredRows(NamedTuple):
    """Training rows as the model keeps them: ``n x d``, ``n x m``, and any ``n x c`` and known noise."""

    inputs: Tensor
    targets: Tensor
    covariates: Tensor | None
    noise: Tensor | None


class Observations(NamedTuple):
    """Training rows as the engines see them, in float64.

    Attributes:
        sites: Embedded locations, ``n x d``.
        residuals: Targets less the prior mean, ``n x m``.
        noise: Known noise variances, ``n x m``, or None.
        inputs: What the mean module sees: the locations after any input transform, ``n x d``.
        covariates: ``n x c``, or None.
    """

    sites: Tensor
    residuals: Tensor
    noise: Tensor | None
    inputs: Tensor
    covariates: Tensor | None


def fields_of(model: LocalMuyGP, data: Observations) -> list[Field]:
    """See ``LocalMuyGP.fields``."""
    kernel, nugget, scale = model.covar_module.base_kernel, model.nugget(), model.scale()
    kernel = InOwnDtype(kernel) if holds_network(kernel) else kernel
    fields: list[Field] = []
    for output in range(1 if model.noise_is_relative else model.num_outputs):
        values = data.residuals if model.noise_is_relative else data.residuals[:, output, None].contiguous()
        known = (
            (None, None) if data.noise is None else (data.noise[:, output].contiguous(), 1 / scale[output])
        )
        if is_plain_matern(kernel):
            metric = kernel.metric(data.sites.shape[1])
            fields.append(MaternField(data.sites, values, metric, kernel.nu.double(), nugget[output], *known))
        else:
            fields.append(KernelField(data.sites, values, kernel, nugget[output], *known))
    return fields
