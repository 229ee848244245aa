"""``CoKrigingGP``: several variables that inform each other."""

from collections.abc import Callable
from typing import Any, Self

import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior, TransformedPosterior
from torch import Tensor

from torch_muygps._support.checks import check_count, require_memory
from torch_muygps._support.progress import progress_bar
from torch_muygps._support.seeding import resolve_seed
from torch_muygps.columns import columns_from_record
from torch_muygps.core.cokriging.joint import JointSimulation, as_switch, joint_normal
from torch_muygps.core.cokriging.module import CokrigingModule
from torch_muygps.core.common import as_batched_queries, chosen_outputs
from torch_muygps.core.local.predict import finished
from torch_muygps.core.local.regions import RegionalTotals, regional_totals
from torch_muygps.core.local.simulate import in_data_units, simulate
from torch_muygps.distributions import StandardNormal
from torch_muygps.errors import InputError
from torch_muygps.models.module_records import describe, rebuild
from torch_muygps.prediction import Prediction

_SETTINGS = ("nn_count", "anisotropy", "neighbors", "coordinates")


class CoKrigingGP(CokrigingModule, Model):
    """What ``LocalMuyGP(train_X, train_Y, cokriging=True)`` builds: a linear model of coregionalisation.

    Args:
        train_X: Locations, as for ``LocalMuyGP``.
        train_Y: ``n x m`` values, with NaN for what was not measured. The values in a row are of one sample.
        outcome_transform: A BoTorch outcome transform, or a list with a ``Log``, ``Power``, ``Bilog`` or None
            for each variable.
        limits: As for ``LocalMuyGP``. Each end may list a number for each variable.
        nn_count: The number of neighbours for each variable. By default all of a small table, and
            otherwise about 64 in all.
        anisotropy: As for ``LocalMuyGP``.
        neighbors: As for ``LocalMuyGP``.
        coordinates: As for ``LocalMuyGP``.
    """

    @torch.no_grad()
    def predict(
        self,
        X: Any,
        *,
        nn_count: int | None = None,
        chunk_size: int | None = None,
        progress: bool | None = None,
    ) -> Prediction:
        """Predict every variable at ``q x d`` points. The arguments are those of ``LocalMuyGP.predict``.

        At the site of a row that lacks a variable, it is that sample's value that is predicted.
        """
        process = self.process(nn_count)
        data, points = process.data, process.data.queries(X)
        require_memory(80 * len(points) * data.outputs, f"Predicting {len(points):,} points", "Take fewer.")
        mean, latent, noise = process.mean.new_empty(3, len(points), data.outputs)
        with progress_bar("predict", len(points), progress, unit="pt") as bar:
            for rows in process.chunks(len(points), chunk_size):
                found = process.at(data.embed(points[rows]))
                mean[rows], latent[rows] = found.mean, found.variance
                noise[rows] = found.is_new * process.kernel.matrices[2].diagonal()
                bar.update(len(found.mean))
        mean, scale = process.mean + process.unit * mean, process.unit.square()
        return finished(
            data, points, mean, scale * latent, scale * (latent + noise), StandardNormal(), points.dtype
        )

    def simulate(
        self,
        X: Any,
        count: int = 1,
        *,
        seed: int | None = None,
        observation_noise: bool = False,
        chunk_size: int | None = None,
        progress: bool | None = None,
    ) -> Tensor:
        """Return ``count x q x m`` draws, joint across the variables. See ``LocalMuyGP.simulate``."""
        simulation = JointSimulation(self.process(), check_count(count, "count"), resolve_seed(seed))
        return simulate(simulation, X, None, None, observation_noise, chunk_size, progress)

    def totals(
        self,
        X: Any,
        regions: Any = None,
        *,
        weights: Any = None,
        of: Callable[[Tensor], Tensor] | None = None,
        count: int = 1024,
        seed: int | None = None,
        observation_noise: bool = False,
        progress: bool | None = None,
    ) -> RegionalTotals:
        """Return each variable's total and average in each region. See ``LocalMuyGP.totals``."""
        pairs = (check_count(count, "count", minimum=4) + 1) // 2
        simulation = JointSimulation(self.process(), pairs, resolve_seed(seed))
        options: dict[str, Any] = {"observation_noise": observation_noise, "progress": progress}
        return regional_totals(
            simulation, X, regions, weights, [of], covariates=None, groups=None, **options
        )[0]

    def posterior(  # type: ignore[override]
        self,
        X: Any,
        output_indices: list[int] | None = None,
        observation_noise: bool = False,
        posterior_transform: Any = None,
    ) -> Posterior:
        """Return the posterior at ``... x q x d`` points, joint across points and variables.

        It is in the data's units, and differentiable in the points. With limits or a nonlinear transform it
        offers samples alone, and ``predict`` has the moments.
        """
        process, X = self.process(), as_batched_queries(X, "X", self.train_inputs[0], self.columns)
        data, outputs = process.data, chosen_outputs(output_indices, self.num_outputs)
        is_plain = data.limits is None and data.transforms.outcome is None
        asked = outputs if is_plain else list(range(self.num_outputs))
        posterior: Any = GPyTorchPosterior(joint_normal(process, X, asked, as_switch(observation_noise)))
        if data.limits is None and not is_plain and data.transforms.outcome_is_linear and asked == outputs:
            posterior = data.transforms.outcome.untransform_posterior(posterior, X=X)
        elif not is_plain:
            posterior = TransformedPosterior(posterior, lambda own: in_data_units(data, X, own)[..., outputs])
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

    def condition_on_observations(self, X: Any, Y: Any, **options: Any) -> Self:
        """Refuse: there are no fantasies with cokriging."""
        raise InputError(
            "Conditioning is not possible with cokriging. Build a model of all rows, and give it this one's "
            "hyperparameters with set_hyperparameters."
        )

    def forward(self, *inputs: Any, **options: Any) -> Any:
        """Refuse: there is no training mode with cokriging."""
        raise InputError("A model with cokriging cannot be called. Use fit, predict and posterior.")

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            offered = "predict, simulate, totals and posterior, and works with fit and cross_validate"
            raise AttributeError(f"A model with cokriging has no {name}. It offers {offered}.") from None

    @property
    def batch_shape(self) -> torch.Size:
        """Empty."""
        return torch.Size()

    def to_record(self) -> dict[str, Any]:
        """Return everything that ``from_record`` needs, as tensors and plain values."""
        return {
            "train_X": self.train_inputs[0],
            "train_targets": self.train_targets.T,
            "columns": self.columns and self.columns.to_record(),
            "names": self.names,
            "limits": self.limits,
            "settings": {name: getattr(self, name) for name in _SETTINGS},
            "modules": describe({"outcome_transform": self.outcome_transform}),
            "state": {name: value.clone() for name, value in self.state_dict().items()},
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        """Rebuild a model from ``to_record``."""
        model = cls(record["train_X"], record["train_targets"], **record["settings"])
        model.columns, model.names = columns_from_record(record["columns"]), record["names"]
        model.limits, model.outcome_transform = (
            record["limits"],
            rebuild(record["modules"])["outcome_transform"],
        )
        model.load_state_dict(record["state"])
        return model.eval()
