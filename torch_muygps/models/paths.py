"""A local model's draws as differentiable functions, in the form that BoTorch's pathwise sampling takes."""

from typing import Any

import torch
from botorch.sampling.pathwise import SamplePath, draw_kernel_feature_paths, gaussian_update
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from torch import Tensor

from torch_muygps.core.local.module import LocalModule
from torch_muygps.core.local.simulate import Simulation, blocks_of
from torch_muygps.errors import InputError


class LocalPaths(SamplePath):
    """Draws of the noise-free field, as a function. Later changes to the model do not reach them.

    It maps ``... x q x d`` points to ``... x q`` values. The batch dimensions of the points broadcast with
    ``sample_shape``, after which several outputs have a dimension of their own.
    """

    def __init__(self, model: LocalModule, sample_shape: torch.Size, seed: int) -> None:
        super().__init__()
        model.process("Drawing paths").index()  # Built once, and shared with the copy.
        self.model, self.sample_shape, self.seed = model.snapshot().requires_grad_(False), sample_shape, seed

    def forward(self, x: Any, *, covariates: Any = None) -> Tensor:
        model, outputs = self.model, self.model.num_outputs
        X, own = model.batched_queries(x, "X"), torch.Size([*self.sample_shape, *[outputs] * (outputs > 1)])
        try:
            torch.broadcast_shapes(X.shape[:-2], own)
        except RuntimeError:
            raise InputError(
                f"X has batch shape {tuple(X.shape[:-2])}, which does not broadcast with the paths' "
                f"{tuple(own)}."
            ) from None
        simulation = Simulation(model.process(), self.sample_shape.numel(), self.seed)
        covariates = simulation.process.data.covariates_at(covariates, X)
        given = simulation.condition(
            X.flatten(0, -2), None if covariates is None else covariates.flatten(0, -2)
        )
        errors = torch.cat([simulation.errors(given, block) for block in blocks_of(simulation.count)])
        values = simulation.values(given, errors).mT.reshape(own.numel(), X.shape[:-2].numel(), -1)
        paths, sets = (
            torch.arange(shape.numel(), device=X.device).view(shape) for shape in (own, X.shape[:-2])
        )
        return values[paths, sets].to(X.dtype)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """BoTorch calls this on every path. There is no ensemble here."""


@DrawMatheronPaths.register(LocalModule)
def _draw_paths(
    model: LocalModule, *, sample_shape: torch.Size, prior_sampler: Any, update_strategy: Any
) -> LocalPaths:
    if prior_sampler is not draw_kernel_feature_paths or update_strategy is not gaussian_update:
        raise InputError("A LocalMuyGP draws its own paths, and takes no prior_sampler or update_strategy.")
    # As with BoTorch's own paths, torch.manual_seed repeats them.
    return LocalPaths(model, torch.Size(sample_shape), int(torch.randint(2**31, ())))
