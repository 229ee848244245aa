"""``fit`` for ``ExactMaternGP`` and for any other GPyTorch ``ExactGP``."""

import warnings
from collections.abc import Collection, Sequence
from typing import Any

import torch
from gpytorch.models import ExactGP

from torch_muygps.checks import check_choice
from torch_muygps.errors import ConvergenceWarning, InputError, JitterWarning, NumericalError
from torch_muygps.models.exact import ExactMaternGP
from torch_muygps.models.hyperparameters import restored_on_error
from torch_muygps.progress import progress_bar
from torch_muygps.seeding import resolve_seed
from torch_muygps.training.exact.diagnostics import diagnose
from torch_muygps.training.exact.generic import GenericProblem
from torch_muygps.training.exact.matern import MaternProblem
from torch_muygps.training.exact.options import check_options
from torch_muygps.training.exact.problem import Problem
from torch_muygps.training.exact.report import Diagnostics, ExactFitReport
from torch_muygps.training.exact.search import Outcome, Search
from torch_muygps.training.exact.selection import CONSTANT_TARGETS, matern_problems
from torch_muygps.training.exact.verdict import HARMLESS_NOISE, judge

_PRICE_OF_NOISE = 1.0  # Akaike's price for one more hyperparameter.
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
        start: ``"grid"``, the best of five multiples of the data's extent; ``"profiled"``, the inputs'
            standard deviations with the mean and scale by generalised least squares; ``"moment"``, the same
            with the targets' own mean and variance; or ``"current"``, the model's values.
        parameterization: How positive hyperparameters are searched: ``"log"``, ``"softplus"``, or
            ``"softplus-standardized"`` with lengthscales in units of the inputs' standard deviations.
        profile: Whether the mean and scale follow in closed form at every step, where they can.
        stopping: ``"soft"`` (the default), ``"strict"`` or ``"loose"``.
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
    options = check_options(start, parameterization, stopping, max_iterations, restarts, starts, jitter)
    seed = resolve_seed(seed)
    trace: list[dict[str, Any]] = []
    with torch.inference_mode(False), torch.no_grad(), progress_bar("Fitting", None, progress, "step") as bar:

        def on_step(loss: float) -> None:
            trace.append({"loss": loss})
            bar.update()

        problems, remarks = _problems(model, params, profile, priors, rescore)
        search = Search(options, seed, on_step)
        outcome, diagnostics = _search_until_quiet(search, problems, measure=not fast)
        problem, values = outcome.problem, outcome.values
        final = problem.evaluate(values, outcome.jitter)
        converged, stopped_by_noise, message = judge(outcome, options, final.jitter, diagnostics)
        rescored = None
        if isinstance(problem, MaternProblem) and (rescore or (rescore is None and not fast)):
            rescored = problem.rescore(values, outcome.jitter, only_if_quick=not rescore)
        with restored_on_error(model):
            hyperparameters = problem.adopt(values, outcome.jitter)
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
        at_bounds=outcome.at_bounds,
        evaluations=search.evaluations,
    )
    if not fast and not report.converged:
        warnings.warn(report.message, ConvergenceWarning, stacklevel=3)
    if not fast and report.jitter and options.jitter is None:
        warnings.warn(f"The fit added jitter of {report.jitter:.1e} times the scale.", JitterWarning, 3)
    return report


def _problems(
    model: ExactGP, params: Any, profile: bool, priors: bool, rescore: bool | None
) -> tuple[Sequence[Problem], list[str]]:
    if isinstance(model, ExactMaternGP):
        if priors and any(ExactGP.named_priors(model)):
            raise InputError(
                "ExactMaternGP is fitted without priors, but this one has some. Pass priors=False."
            )
        return matern_problems(model, params, profile)
    if rescore:
        raise InputError("rescore needs an ExactMaternGP: other models' kernels exist only in torch.")
    return [GenericProblem(model, params, profile, priors)], []


def _search_until_quiet(
    search: Search, problems: Sequence[Problem], measure: bool
) -> tuple[Outcome, Diagnostics | None]:
    """Raise the automatic jitter while the likelihood is noisy, as it is if a kernel loses digits itself."""
    for boost in _JITTER_BOOSTS:
        for problem in problems:
            problem.jitter_boost = boost
        outcome = _best_outcome(search, problems)
        diagnostics = diagnose(outcome.problem, outcome.values, outcome.jitter) if measure else None
        fixed = search.options.jitter is not None
        if fixed or diagnostics is None or diagnostics.likelihood_noise <= HARMLESS_NOISE:
            break
    return outcome, diagnostics


def _best_outcome(search: Search, problems: Sequence[Problem]) -> Outcome:
    outcomes = [outcome for problem in problems if (outcome := search.run(problem)) is not None]
    if not outcomes:
        advice = "Check the data's range" if search.options.jitter is None else "Try jitter='auto'"
        raise NumericalError(f"The likelihood cannot be computed at any starting point. {advice}.")
    simplest, richest = outcomes[0], outcomes[-1]
    return search.without_jitter(simplest if simplest.loss <= richest.loss + _PRICE_OF_NOISE else richest)
