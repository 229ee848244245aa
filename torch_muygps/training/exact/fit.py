"""``fit`` for ``ExactMaternGP`` and for any other GPyTorch ``ExactGP``."""

import warnings
from collections.abc import Collection, Sequence
from typing import Any

import torch
from gpytorch.models import ExactGP

from torch_muygps._support.checks import check_choice, check_count
from torch_muygps._support.progress import progress_bar
from torch_muygps._support.seeding import resolve_seed
from torch_muygps.core.exact.module import ExactModule
from torch_muygps.core.hyperparameters import restored_on_error
from torch_muygps.errors import ConvergenceWarning, InputError, JitterWarning, NumericalError
from torch_muygps.training.exact.convergence import HARMLESS_NOISE, assess_convergence
from torch_muygps.training.exact.diagnostics import diagnose
from torch_muygps.training.exact.generic import GenericMLL
from torch_muygps.training.exact.marginal import MarginalLikelihood
from torch_muygps.training.exact.matern import MaternMLL
from torch_muygps.training.exact.options import PARAMETERIZATIONS, STARTS, TOLERANCES, Options, check_jitter
from torch_muygps.training.exact.report import Diagnostics, ExactFitReport
from torch_muygps.training.exact.search import MLLSearch, Optimum
from torch_muygps.training.exact.selection import CONSTANT_TARGETS, matern_likelihoods

_NUGGET_PENALTY = 1.0  # As in Akaike's criterion, a nugget must gain this much log-likelihood to be kept.
_JITTER_BOOSTS = (1.0, 1e2, 1e4)


def fit_exact(
    model: ExactGP,
    *,
    method: str = "lbfgs",
    params: Collection[str] | None = None,
    preset: str | None = None,
    start: str = "grid",
    parameterization: str = "log",
    profile: bool = True,
    stopping: str | None = None,
    max_iterations: int = 1000,
    restarts: int | None = None,
    starts: int = 1,
    jitter: float | str = "auto",
    priors: bool = True,
    rescore: bool | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> ExactFitReport:
    """Maximise the marginal likelihood, in place, and leave the model in evaluation mode.

    Args:
        model: An ``ExactMaternGP``, or any GPyTorch ``ExactGP``, such as BoTorch's ``SingleTaskGP``.
        method: ``"lbfgs"``, the only one.
        params: What to train, among ``"lengthscale"``, ``"scale"``, ``"mean"``, ``"nugget"`` and ``"nu"``.
            Other models also take paths, as in the report. By default, all that requires gradients.
        preset: ``"fast"`` for a surrogate that is refitted often: loose stopping, no restarts, no
            diagnostics and no warnings. The report still tells of jitter and convergence.
        start: ``"grid"``, the best of five lengthscales from 1/50 to 2 times ``sqrt(d)`` times the data's
            extent, and shorter ones for dense or clustered points; ``"profiled"``, the inputs'
            standard deviations with the mean and scale by generalised least squares; ``"moment"``, the same
            with the targets' own mean and variance; or ``"current"``, the model's values.
        parameterization: How positive hyperparameters are searched: ``"log"``, ``"softplus"``, or
            ``"softplus-standardized"`` with lengthscales in units of the inputs' standard deviations.
        profile: Whether the mean and scale follow in closed form at every step, where they can.
        stopping: The tolerances on the loss's relative fall and on its gradient: 2e-9 and 1e-5 for
            ``"soft"`` (the default), 2e-15 and 1e-20 for ``"strict"``, or 1e-4 and 1e-2 for ``"loose"``.
        max_iterations: The most iterations in one run of L-BFGS-B.
        restarts: The most further runs from the best point, 5 by default. They end when one gains nothing.
        starts: Above 1, a multi-start: the further searches begin at randomly scaled lengthscales.
        jitter: A share of the signal variance to add to the diagonal. ``"auto"`` adds just enough to keep
            rounding out of the likelihood, and takes it away at the end if it can.
        priors: Whether the priors of a model that has them count in the loss.
        rescore: Whether to compute an ``ExactMaternGP``'s final loss again with 60 digits. By default, if
            that takes a fraction of a second.
        seed: Seeds a multi-start. Nothing else is random.
        progress: Whether to draw a progress bar. By default, for long work on a terminal.
    """
    check_choice(method, "method", ("lbfgs",))
    fast = preset is not None and bool(check_choice(preset, "preset", ("fast",)))
    stopping = ("loose" if fast else "soft") if stopping is None else stopping
    restarts = (0 if fast else 5) if restarts is None else restarts
    options = Options(
        check_choice(start, "start", STARTS),
        check_choice(parameterization, "parameterization", PARAMETERIZATIONS),
        *TOLERANCES[check_choice(stopping, "stopping", TOLERANCES)],
        check_count(max_iterations, "max_iterations"),
        check_count(restarts, "restarts", minimum=0),
        check_count(starts, "starts"),
        check_jitter(jitter),
    )
    seed = resolve_seed(seed)
    trace: list[dict[str, Any]] = []
    with torch.inference_mode(False), torch.no_grad(), progress_bar("Fitting", None, progress, "step") as bar:

        def on_step(loss: float) -> None:
            trace.append({"loss": loss})
            bar.update()

        mlls, remarks = _likelihoods(model, params, profile, priors, rescore)
        search = MLLSearch(options, seed, on_step)
        optimum, diagnostics = _search_with_enough_jitter(search, mlls, measure=not fast)
        mll, values = optimum.mll, optimum.values
        final = mll.evaluate(values, optimum.jitter)
        converged, stopped_by_noise, message = assess_convergence(optimum, options, final.jitter, diagnostics)
        rescored = None
        if isinstance(mll, MaternMLL) and (rescore or (rescore is None and not fast)):
            rescored = mll.rescore(values, optimum.jitter, only_if_quick=not rescore)
        with restored_on_error(model):
            hyperparameters = mll.adopt(values, optimum.jitter)
    model.eval()
    report = ExactFitReport(
        method=method,
        converged=converged and CONSTANT_TARGETS not in remarks,
        message=" ".join([*remarks, message]),
        loss=final.loss,
        hyperparameters=hyperparameters,
        trace=[*trace, {"loss": final.loss}],
        seed=seed,
        jitter=final.jitter,
        stopped_by_noise=stopped_by_noise,
        rescored_loss=rescored,
        diagnostics=diagnostics,
        at_bounds=optimum.at_bounds,
        evaluations=search.evaluations,
    )
    if not fast and not report.converged:
        warnings.warn(report.message, ConvergenceWarning, stacklevel=3)
    if not fast and report.jitter and options.jitter is None:
        warnings.warn(f"The fit added jitter of {report.jitter:.1e} times the scale.", JitterWarning, 3)
    return report


def _likelihoods(
    model: ExactGP, params: Any, profile: bool, priors: bool, rescore: bool | None
) -> tuple[Sequence[MarginalLikelihood], list[str]]:
    if isinstance(model, ExactModule):
        if priors and any(ExactGP.named_priors(model)):
            raise InputError(
                "ExactMaternGP is fitted without priors, but this one has some. Pass priors=False."
            )
        return matern_likelihoods(model, params, profile)
    if rescore:
        raise InputError("rescore needs an ExactMaternGP: other models' kernels exist only in torch.")
    return [GenericMLL(model, params, profile, priors)], []


def _search_with_enough_jitter(
    search: MLLSearch, mlls: Sequence[MarginalLikelihood], measure: bool
) -> tuple[Optimum, Diagnostics | None]:
    """Search, and repeat with more automatic jitter while rounding in the kernel keeps the loss noisy."""
    for boost in _JITTER_BOOSTS:
        for mll in mlls:
            mll.jitter_boost = boost
        optimum = _best_optimum(search, mlls)
        diagnostics = diagnose(optimum.mll, optimum.values, optimum.jitter) if measure else None
        fixed = search.options.jitter is not None
        if fixed or diagnostics is None or diagnostics.likelihood_noise <= HARMLESS_NOISE:
            break
    return optimum, diagnostics


def _best_optimum(search: MLLSearch, mlls: Sequence[MarginalLikelihood]) -> Optimum:
    """Search each likelihood, and prefer the noise-free one unless a nugget fits clearly better."""
    optima = [optimum for mll in mlls if (optimum := search.run(mll)) is not None]
    if not optima:
        advice = "Check the data's range" if search.options.jitter is None else "Try jitter='auto'"
        raise NumericalError(f"The likelihood cannot be computed at any starting point. {advice}.")
    simplest, richest = optima[0], optima[-1]
    return search.without_jitter(simplest if simplest.loss <= richest.loss + _NUGGET_PENALTY else richest)
