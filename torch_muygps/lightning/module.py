"""``LocalMuyGP`` as a ``LightningModule``, trained by Adam under the coverage constraint."""

import math
import warnings
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from torch_muygps._support.checks import as_targets, check_choice, check_levels
from torch_muygps._support.machine import check_device
from torch_muygps.analysis.scoring import scores
from torch_muygps.core.common import refuse_on_fantasy
from torch_muygps.core.local.held_out import LeftOut, leave_out
from torch_muygps.core.local.predict import as_prediction
from torch_muygps.errors import InputError, ModelFileError, MuyGPWarning
from torch_muygps.models.local import LocalMuyGP
from torch_muygps.models.saving import pack, unpack
from torch_muygps.prediction import Prediction
from torch_muygps.training.local.fit import LEVELS
from torch_muygps.training.local.losses import LOSSES

_CHECKPOINT_KEY = "torch_muygps"
_INDICATOR_WIDTH = 0.1  # In the logarithm of an error's size.
_PENALTY_WEIGHT = 20.0


def _columns(batch: Any, *names: str) -> dict[str, Any]:
    """A batch by column. A plain loader's tuple is read as ``names``."""
    if isinstance(batch, Mapping):
        return dict(batch)
    return dict(zip(names, [batch] if isinstance(batch, Tensor) else batch, strict=False))


class MuyGPModule(LightningModule):
    """Trains a ``LocalMuyGP``, with any feature network, on leave-one-out mini-batches.

    It minimises ``loss + multipliers . violation + weight / 2 * |violation|^2``. A violation is the coverage
    at one level less that level, and takes its gradient from a smooth indicator. After each epoch the
    multipliers move by ``weight`` times that epoch's violation.

    Args:
        model: The model, which is trained in place. ``load_from_checkpoint`` does without it.
        loss: ``"lool"``, ``"looph"``, ``"mse"`` or ``"pseudo_huber"``, as for ``fit``.
        levels: The coverage levels to meet and to log.
        constrain_coverage: Whether to meet them. Otherwise the loss alone is minimised.
        lr: Adam's step for the hyperparameters, which are on a log scale.
        network_lr: Its step for the parameters of the input transform.

    Attributes:
        multipliers: One per level.
    """

    model: LocalMuyGP
    multipliers: Tensor

    def __init__(
        self,
        model: LocalMuyGP | None = None,
        *,
        loss: str = "lool",
        levels: Sequence[float] = LEVELS,
        constrain_coverage: bool = True,
        lr: float = 0.05,
        network_lr: float = 0.005,
    ) -> None:
        super().__init__()
        levels = check_levels(levels)
        for name, step in (("lr", lr), ("network_lr", network_lr)):
            if not isinstance(step, Real) or not 0 <= step < math.inf:
                raise InputError(f"{name} must be a finite number of at least 0, not {step!r}.")
        if model is not None:
            if not isinstance(model, LocalMuyGP):
                raise InputError(f"model must be a LocalMuyGP, not {type(model).__name__}.")
            refuse_on_fantasy("Training", model.fantasies)
            if model.family or model.censored is not None:
                model.require_plain_values("MuyGPModule")
            self.model = model
        loss = check_choice(loss, "loss", LOSSES)
        self.save_hyperparameters(
            {
                "loss": loss,
                "levels": levels,
                "constrain_coverage": bool(constrain_coverage),
                "lr": float(lr),
                "network_lr": float(network_lr),
            }
        )
        self.register_buffer("multipliers", torch.zeros(len(levels), dtype=torch.float64))
        # Sums over an epoch. They are no buffers, which DDP would overwrite with those of the first process.
        self._covered: Any = 0
        self._scored: Any = 0

    def setup(self, stage: str) -> None:
        if not hasattr(self, "model"):
            raise InputError(
                "model is missing: use MuyGPModule(model), or MuyGPModule.load_from_checkpoint(path)."
            )
        if stage == "fit":
            self.model.require_plain_values("MuyGPModule", trains=True)
        check_device(self.trainer.strategy.root_device, "This Trainer")
        if (precision := self.trainer.precision) in ("16-true", "bf16-true"):
            raise InputError(
                f"precision={precision!r} would round the model's training data for good. Use the default, "
                f"or {precision.replace('true', 'mixed')!r} for a feature network."
            )

    def configure_optimizers(self) -> torch.optim.Optimizer:
        groups: dict[str, list[Tensor]] = {"lr": [], "network_lr": []}
        for name, parameter in self.model.named_parameters():
            if parameter.requires_grad:
                groups["network_lr" if name.startswith("input_transform.") else "lr"].append(parameter)
        return torch.optim.Adam([{"params": group, "lr": self.hparams[key]} for key, group in groups.items()])

    def forward(self, X: Any, covariates: Any = None) -> Prediction:
        """Return ``model.predict(X)``."""
        return self.model.predict(X, covariates=covariates, progress=False)

    def _targets(self, columns: dict[str, Any]) -> Tensor:
        if "Y" not in columns:
            raise InputError("A batch must hold points and their observations, as (X, Y).")
        Y = as_targets(columns["Y"], "Y", rows=len(columns["X"])).reshape(len(columns["X"]), -1)
        if Y.shape[1] != self.model.num_outputs:
            raise InputError(f"Y has {Y.shape[1]} column(s), for {self.model.num_outputs} output(s).")
        return Y

    def _left_out(self, X: Tensor, rows: Tensor | None) -> LeftOut:
        if (left_out := leave_out(self.model.process(pooled=False), X, rows)) is None:
            raise InputError("A training batch must be rows of the model's train_X, but this one has others.")
        return left_out

    def _loss(self, error: Tensor, variance: Tensor) -> Tensor:
        model, priors = self.model, sum(self.model.hyper.log_priors())
        return LOSSES[self.hparams["loss"]].value(error, variance) - 2 * priors / model.num_observations

    def _coverage(self, error: Tensor, variance: Tensor) -> Tensor:
        """The share of errors inside each level's interval, with a smooth indicator's gradient."""
        standard = self.model.process(pooled=False).standard_error()
        sizes = (error.square() / variance).flatten().clamp_min(1e-30).log() / 2
        margins = (
            sizes.new_tensor([standard.half_width(level) for level in self.hparams["levels"]]).log()[:, None]
            - sizes
        )
        smooth = torch.sigmoid(margins / _INDICATOR_WIDTH).mean(1)
        return (margins >= 0).double().mean(1) + (smooth - smooth.detach())

    def _violation(self, coverage: Tensor) -> Tensor:
        return coverage - coverage.new_tensor(self.hparams["levels"])

    def _by_level(self, name: str, values: Tensor) -> dict[str, float]:
        pairs = zip(self.hparams["levels"], values.tolist(), strict=True)
        return {f"{name}_{100 * level:g}": value for level, value in pairs}

    def on_fit_start(self) -> None:
        self.model.hyper.own_values.record({}, 0)  # Gradient steps train what the outputs share.
        self.train()  # Lightning keeps the mode that it finds, and fit, load and posterior leave evaluation.

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        model, columns = self.model, _columns(batch, "X", "Y")
        X = model.batched_queries(columns["X"], "X")
        mean, latent, noise, factor = self._left_out(X, columns.get("rows"))
        with torch.no_grad():
            targets = model.training_data.transforms.outcomes(X, self._targets(columns))
        error, variance = (targets - mean, model.hyper.predictive_variance(latent, noise, factor=factor))
        loss, coverage = self._loss(error, variance), self._coverage(error, variance)
        self._covered = self._covered + len(X) * torch.cat([coverage.detach(), coverage.new_ones(1)])
        reported = LOSSES[self.hparams["loss"]].reported(loss.item())
        self.log(
            "train_loss",
            reported,
            on_epoch=True,
            on_step=False,
            prog_bar=True,
            batch_size=len(X),
            sync_dist=True,
        )
        # The penalty is not linear in the coverage, so it must see that of all processes' batches together.
        violation = self._violation(coverage + (self._pooled(coverage, len(X)) - coverage.detach()))
        penalty = (self.multipliers + _PENALTY_WEIGHT / 2 * violation) @ violation
        # Even at zero weight the penalty gives every parameter a gradient, as DDP requires.
        return loss + penalty * self.hparams["constrain_coverage"]

    def _average(self, sums: Tensor) -> Tensor:
        """Pool the processes' ``sums``, whose last entry counts the points."""
        sums = self.trainer.strategy.reduce(sums, reduce_op="sum")
        return sums[:-1] / sums[-1]

    def _pooled(self, shares: Tensor, count: int) -> Tensor:
        """The average over the processes of ``shares`` of ``count`` points each, without autograd."""
        if self._trainer is None or self.trainer.world_size == 1:
            return shares.detach()
        return self._average(count * torch.cat([shares.detach(), shares.new_ones(1)]))

    def on_train_epoch_end(self) -> None:
        if not isinstance(self._covered, Tensor):
            return
        coverage, self._covered = self._average(self._covered), 0
        if self.hparams["constrain_coverage"]:
            self.multipliers += _PENALTY_WEIGHT * self._violation(coverage)
        logs = self._by_level("train_coverage", coverage) | self._by_level("multiplier", self.multipliers)
        self.log_dict(logs, sync_dist=True)

    def validation_step(self, batch: Any, batch_idx: int = 0) -> None:
        self._score(batch)

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def test_step(self, batch: Any, batch_idx: int = 0) -> None:
        self._score(batch)

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def _score(self, batch: Any) -> None:
        model, columns = self.model, _columns(batch, "X", "Y", "covariates")
        X, Y = model.batched_queries(columns["X"], "X"), self._targets(columns)
        if "rows" in columns:
            features = model.training_data.transforms.features(X, observed=True)
            prediction = as_prediction(
                model.process(pooled=False), features, *self._left_out(X, columns["rows"]), torch.float64
            )
        else:
            prediction = self(X, columns.get("covariates"))
        mean, variance = (part.reshape(Y.shape).double() for part in (prediction.mean, prediction.variance))
        score, loss = scores(Y, prediction), LOSSES[self.hparams["loss"]]
        value = loss.reported(loss.value(Y - mean, variance).item())
        row = [value, score["mae"], score["rmse"] ** 2, score["crps"], score["interval"]]
        row += [
            prediction.distribution.share_covered(Y.double(), [level]).mean().item()
            for level in (0.95, *self.hparams["levels"])
        ]
        self._scored = self._scored + len(X) * mean.new_tensor([*row, 1])

    def _log_scores(self, stage: str) -> None:
        if not isinstance(self._scored, Tensor):
            return
        averages, self._scored = self._average(self._scored), 0
        names = [f"{stage}_{name}" for name in ("loss", "mae", "rmse", "crps", "interval", "coverage")]
        logs = dict(zip(names, averages.tolist(), strict=False))
        logs[f"{stage}_rmse"] **= 0.5
        self.log_dict(logs | self._by_level(f"{stage}_coverage", averages[len(names) :]), sync_dist=True)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> dict[str, Tensor]:
        """Return the batch's ``"mean"``, ``"variance"`` and ``"latent_variance"``, in the data's units."""
        columns = _columns(batch, "X", "Y" if self.model.covariates is None else "covariates")
        prediction = self(columns["X"], columns.get("covariates"))
        return {name: getattr(prediction, name) for name in ("mean", "variance", "latent_variance")}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        try:
            checkpoint[_CHECKPOINT_KEY] = pack(self.model)
        except InputError as error:
            warnings.warn(
                f"This checkpoint needs load_from_checkpoint(path, model=...). {error}",
                MuyGPWarning,
                stacklevel=2,
            )

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if hasattr(self, "model"):
            return
        if _CHECKPOINT_KEY not in checkpoint:
            raise ModelFileError(
                "The checkpoint holds no whole model. Use load_from_checkpoint(path, model=...)."
            )
        self.model = unpack(checkpoint[_CHECKPOINT_KEY], "The checkpoint")
