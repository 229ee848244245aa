"""The part of a local model's state that concerns rows which are not plain values."""

from typing import Any

import torch
from gpytorch.models import GP
from torch import Tensor

from torch_muygps._support.counts import SIZE_NAMES
from torch_muygps.core.families.evidence import Evidence, as_censored, as_sizes, check_values, family_named
from torch_muygps.core.local.data import TrainingData
from torch_muygps.core.local.propagation import Propagation
from torch_muygps.errors import AccuracyWarning, InputError, warn

_PREDICTING = ("checked_distance", "chosen_neighborhood", "local_scale")  # Pseudo-values ignore these.


class EvidenceModule(GP):
    """What ``LocalModule`` knows of a family or of censored rows, and their pseudo-values."""

    slack: Tensor  # How far inside each limit the bound of a row on it lies, 2 x m. Empty if those are exact.
    # Old pickles lack these.
    family: str | None = None
    sizes: Tensor | None = None
    censored: Tensor | None = None
    pseudo: Tensor | None = None  # Where expectation propagation last settled, and will start again.

    @torch.no_grad()
    def evidence(self) -> Evidence | None:
        """What the rows say of the field, unless all of them are plain values."""
        if not (self.family or self.censored is not None or len(self.slack)):
            return None
        data = self.training_data
        values = data.held.targets.detach().double()
        if self.family:
            sizes = torch.ones_like(values) if self.sizes is None else self.sizes
            return Evidence(self.family_module, values, sizes)
        sides = torch.zeros_like(values)
        if len(self.slack):
            sides = data.sides().double()
            values = values + sides * self.slack[0].where(sides > 0, self.slack[1])
        if self.censored is not None:
            rises = data.transforms.rises(data.inputs, data.held.targets)
            sides = (2 * rises.double() - 1).where(self.censored, sides)
        return Evidence(None, values, sides) if sides.any() else None

    def require_plain_values(self, action: str, trains: bool = False) -> None:
        """Refuse an ``action`` that takes the targets for normal values.

        Of values on a limit it only warns. If it ``trains``, the model takes them as exact from now on.
        """
        if self.family or self.censored is not None:
            what = f"family={self.family!r}" if self.family else "censored rows"
            raise InputError(
                f"{action} takes the targets for normal values, so it cannot go with {what}. "
                "Use fit(model), predict, simulate and cross_validate."
            )
        if self.evidence() is not None:
            message = f"{action} takes values on a limit as exact, which understates the chance of one."
            warn(f"{message} fit(LocalMuyGP(...)) takes them as censored.", AccuracyWarning, stacklevel=3)
            self.slack = self.slack.new_zeros(0) if trains else self.slack

    def _settled(self, data: TrainingData) -> Tensor | None:
        """Any pseudo-values, under the present data and hyperparameters."""
        if not (self.family or self.censored is not None or len(self.slack)):
            return None

        def settle() -> Tensor | None:
            evidence = self.evidence()
            self.pseudo = evidence and Propagation(self.process(pooled=False), evidence, self.pseudo).settle()
            return self.pseudo

        noise = None if data.held.noise is None else self.likelihood.noise_covar.noise
        rows = data.inputs, self.train_targets, self.covariates, noise, self.groups, self.sizes, self.censored
        state = [*self.parameters(), *(own for name, own in self.named_buffers() if name not in _PREDICTING)]
        return self.caches.pseudo([*rows], state, (self.limits, int(self.choice.given)), settle)

    def _replace_evidence(self, values: Tensor, exposure: Any, trials: Any, censored: Any) -> None:
        """Check and keep the arguments of ``set_train_data`` that go with new ``n x m`` ``values``."""
        family_named(family := self.family, None, censored=censored)
        sizes, marks = as_sizes(family, values, exposure, trials), as_censored(censored, values)
        sizes, marks = self.sizes if sizes is None else sizes, self.censored if censored is None else marks
        for name, kept in ((SIZE_NAMES.get(family or ""), sizes), ("censored", marks)):
            if kept is not None and len(kept) != len(values):
                raise InputError(f"{name} is needed too, because the number of rows changes.")
        if family is not None:
            check_values(family, values, sizes, "targets")
        self.sizes, self.censored, self.pseudo = sizes, marks, None
