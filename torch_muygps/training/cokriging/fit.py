"""``fit`` for ``CoKrigingGP``: the variables apart, and then together if the data show a link."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.stats import chi2
from torch import Tensor

from torch_muygps._support.checks import check_choice, check_count
from torch_muygps._support.progress import progress_bar
from torch_muygps._support.seeding import resolve_seed
from torch_muygps.compiled.blas import serial_blas
from torch_muygps.core.cokriging.module import START_DEVIATIONS, START_LENGTHS, CokrigingModule
from torch_muygps.core.hyperparameters import restored_on_error
from torch_muygps.core.terms.kernel import start_lengthscale
from torch_muygps.errors import AccuracyWarning, ConvergenceWarning, InputError, warn
from torch_muygps.training.cokriging.likelihood import Covariance, Likelihood
from torch_muygps.training.optimize.restarts import Minimum, minimize_with_restarts
from torch_muygps.training.report import FitReport

_ROUGH, _FINE = 1e-4, 1e-5  # Gains in the loss per term at which a descent stops.
_FEW_VALUES = 20
_CHANCE_LINK = 0.01  # How often unrelated variables are taken as linked.


class _Space:
    """The search vector, with its bounds and its weak normal prior.

    The long term's metric is the short one's, stretched. A term's matrix is ``U D U'``, in the likelihood's
    order of the variables: ``U`` has the slopes on the earlier ones, and ``D`` the variances that they leave.
    """

    def __init__(self, model: CokrigingModule) -> None:
        self._model, (short, _), m = model, model.correlations, model.num_outputs
        sites, counts = model.training_data.sites(), model.train_targets.isfinite().sum(1)
        self._dim, self._ranks = sites.shape[1], counts.argsort(descending=True, stable=True).argsort()
        lengths = start_lengthscale(sites, short.raw_lengthscale.numel() > 1, short.tied_dims).cpu().numpy()
        shears = len(short.raw_shear) if short.rotate else 0
        # Each part's typical values, prior deviation, and bounds about those.
        parts = [
            (np.log(START_LENGTHS[0] * lengths.ravel()), 2.0, -14.0, 8.0),
            (np.zeros(shears), 0.5, -50.0, 50.0),
            (np.log([START_LENGTHS[1] / START_LENGTHS[0]]), 1.0, -1.5, 8.0),
            (np.zeros(2), 1.0, -3.0, 2.0),
            (np.log(START_DEVIATIONS).repeat(m), 3.0, -8.0, 6.0),
            (np.zeros(3 * m * (m - 1) // 2), 1.0, -100.0, 100.0),
        ]
        self._sizes, self.typical = (
            [len(part[0]) for part in parts],
            np.concatenate([own for own, *_ in parts]),
        )
        self.deviations, *ends = (
            np.repeat(column, self._sizes) for column in list(zip(*parts, strict=True))[1:]
        )
        self.bounds, self.links = self.typical[:, None] + np.column_stack(ends), self._sizes[-1]

    def _unpacked(self, x: Tensor) -> tuple[list[Tensor], Tensor, Tensor, Tensor]:
        """The terms' lengthscales, their shear, their smoothnesses and their roots."""
        (lengths, shear, stretch, nus, deviations, slopes), m = x.split(self._sizes), len(self._ranks)
        roots = torch.eye(m).to(x).repeat(3, 1, 1)
        roots[:, *torch.tril_indices(m, m, -1)] = slopes.view(3, -1)
        roots = (roots * deviations.exp().view(3, 1, m))[:, self._ranks]
        return [lengths.exp(), (lengths + stretch).exp()], shear, nus.exp(), roots

    def covariance(self, x: Tensor) -> Covariance:
        (lengths, shear, nus, roots), dim = self._unpacked(x), self._dim
        turn = torch.eye(dim).to(x)
        turn = turn.index_put(tuple(torch.tril_indices(dim, dim, -1)), shear) if len(shear) else turn
        metrics = [turn / torch.cat([own[:1].expand(dim - len(own)), own])[:, None] for own in lengths]
        return Covariance(metrics, list(nus), roots @ roots.mT)

    def widened(self, x: np.ndarray, is_linked: bool) -> np.ndarray:
        """Allow for the ``p`` parameters that a variable's ``n`` values have paid for.

        What the earlier variables leave of its variance grows by Akaike's ``(n + p) / (n - p)``.
        """
        counts = np.sort(self._model.train_targets.isfinite().sum(1).cpu().numpy())[::-1]
        paid = 3 * (1 + is_linked * np.arange(len(counts)))
        logs = np.tile(np.log((counts + paid) / np.maximum(counts - paid, 1)) / 2, 3)
        return x + np.pad(logs, (sum(self._sizes[:-2]), self.links))

    @torch.no_grad()
    def write(self, x: Tensor) -> None:
        lengths, shear, nus, roots = self._unpacked(x)
        for kernel, lengthscale, nu in zip(self._model.correlations, lengths, nus, strict=True):
            kernel.lengthscale, kernel.nu = lengthscale, nu
            if kernel.rotate:
                kernel.raw_shear.copy_(shear)
        self._model.covar_module.roots.copy_(roots)


def fit_cokriging(
    model: CokrigingModule,
    *,
    method: str = "lbfgs",
    params: Sequence[str] | None = None,
    batch_size: int = 4096,
    predict_at: Any = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> FitReport:
    """Train a ``CoKrigingGP`` on a sample of the terms of its likelihood.

    Args:
        model: The model. It is changed in place, and left as it was if the fit fails or is interrupted.
        method: Only ``"lbfgs"``.
        params: Only None: all hyperparameters are trained.
        batch_size: The most terms, which the variables share equally.
        predict_at: Accepted as for any ``LocalMuyGP``. The likelihood does not depend on it.
        seed: Makes the fit repeatable. The global generators are not touched.
        progress: Whether to draw a progress bar. By default, for long work on a terminal.
    """
    check_choice(method, "method", ("lbfgs",))
    if params is not None or not all(parameter.requires_grad for parameter in model.parameters()):
        raise InputError("With cokriging, fit trains all hyperparameters: give no params, and freeze none.")
    if predict_at is not None:
        model.training_data.queries(predict_at, "predict_at")
    size = max(1, check_count(batch_size, "batch_size", minimum=2) // model.num_outputs)
    seed, space, like, trace = resolve_seed(seed), _Space(model), model.mean.double(), []

    def terms_at(x: np.ndarray) -> Likelihood:
        space.write(like.new_tensor(x))
        return Likelihood(model.process(), size, np.random.default_rng(seed))

    def descend(terms: Likelihood, start: np.ndarray, is_linked: bool, tolerance: float) -> Minimum:
        def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
            leaf, away = like.new_tensor(x, requires_grad=True), (x - space.typical) / space.deviations
            with torch.enable_grad():
                scored = terms(space.covariance(leaf))
            slope = torch.autograd.grad(scored.stand_in, leaf)[0].cpu().numpy() + away / space.deviations
            return (scored.loss + away @ away / 2) / terms.count, slope / terms.count

        def note(_: np.ndarray, loss: float) -> None:
            trace.append({"loss": loss, "linked": is_linked})
            bar.update()

        bounds = space.bounds.copy()
        bounds[-space.links :] *= is_linked
        return minimize_with_restarts(
            value_and_gradient, start, bounds, restarts=2, ftol=tolerance, on_step=note
        )

    with restored_on_error(model), serial_blas(), progress_bar("fit", None, progress, unit="step") as bar:
        first = descend(terms_at(space.typical), space.typical, False, _ROUGH).x
        terms = terms_at(first)
        apart = descend(terms, first, False, _ROUGH)
        linked = descend(terms, apart.x, True, _FINE)
        is_linked = 2 * terms.count * (apart.loss - linked.loss) > chi2.isf(_CHANCE_LINK, space.links)
        best = linked if is_linked else descend(terms, apart.x, False, _FINE)
        with torch.no_grad():
            space.write(x := like.new_tensor(space.widened(best.x, is_linked)))
            scored = terms(space.covariance(x))
            model.mean += model.unit * scored.means
            model.mean_root.copy_(scored.root)
    message = best.message + (
        "" if is_linked else " The variables show no link, and are taken as independent."
    )
    if not best.converged:
        advice = "Check the intervals with cross_validate, and leave out any variable that repeats others."
        warn(f"The fit has not converged. {best.message} {advice}", ConvergenceWarning, stacklevel=3)
    counts = model.train_targets.isfinite().sum(1).tolist()
    if few := [name for name, count in zip(model.names, counts, strict=True) if count < _FEW_VALUES]:
        warn(
            f"Column {', '.join(few)} of train_Y has under {_FEW_VALUES} values. Its link to the others is "
            "uncertain, and its intervals can be far too narrow. Measure more, or fit it alone.",
            AccuracyWarning,
            stacklevel=3,
        )
    found = model.hyperparameters()
    return FitReport(
        method, best.converged, message, best.loss, found, trace, seed=seed, nn_count=model.nn_count
    )
