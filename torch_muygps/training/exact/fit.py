"""``fit`` for ``ExactMaternGP`` and for any other GPyTorch ``ExactGP``."""

import warnings
from collections.abc import Collection, Sequence
from typing import Any

import torch
from gpytorch.models import ExactGP

from torch_muygps.checks import check_choice
from torch_muygps.errors import ConvergenceWarning, JitterWarning, NumericalError
from torch_muygps.models.exact import ExactMaternGP
from torch_muygps.models.hyperparameters import restored_on_error
from torch_muygps.progress import progress_bar
from torch_muygps.seeding import resolve_seed
from torch_muygps.training.exact import rescore as sixty
from torch_muygps.training.exact.diagnostics import diagnose
from torch_muygps.training.exact.generic import GenericProblem
from torch_muygps.training.exact.matern import MaternProblem
from torch_muygps.training.exact.options import Options, check_options
from torch_muygps.training.exact.problem import Problem
from torch_muygps.training.exact.report import ExactFitReport
from torch_muygps.training.exact.search import Outcome, Search
from torch_muygps.training.exact.selection import matern_problems, trained_names
from torch_muygps.training.exact.verdict import judge

_PRICE_OF_NOISE = 1.0  # Akaike's price for one more hyperparameter.
_MOST_RESCORED = 100
_MOST_RESCORED_WITH_BESSEL = 12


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
    with torch.inference_mode(False), torch.no_grad(), restored_on_error(model):
        problems: Sequence[Problem]
        remarks = []
        if isinstance(model, ExactMaternGP):
            problems, remarks = _own_problems(model, trained_names(model, params), profile)
        else:
            problems = [GenericProblem(model, params, profile, priors)]
        outcome, trace, evaluations = _search(problems, options, seed, progress)
        problem = outcome.problem
        final = problem.evaluate(outcome.values, outcome.jitter)
        diagnostics = None if fast else diagnose(problem, outcome.values, outcome.jitter)
        converged, stopped_by_noise, message = judge(outcome, options, final.jitter, diagnostics)
        report = ExactFitReport(
            method=method,
            converged=converged and _CONSTANT not in remarks,
            message=" ".join([*remarks, message]),
            loss=final.loss,
            hyperparameters=problem.adopt(outcome.values, outcome.jitter),
            trace=trace,
            seed=seed,
            jitter=final.jitter,
            stopped_by_noise=stopped_by_noise,
            diagnostics=diagnostics,
            at_bounds=outcome.at_bounds,
            evaluations=evaluations,
        )
        if isinstance(problem, MaternProblem) and (
            _is_small(problem) and not fast if rescore is None else rescore
        ):
            report.rescored_loss = _rescored(problem, report.hyperparameters)
    model.eval()
    if not fast and not report.converged:
        warnings.warn(report.message, ConvergenceWarning, stacklevel=3)
    if not fast and report.jitter and options.jitter is None:
        warnings.warn(f"The fit added jitter of {report.jitter:.1e} times the scale.", JitterWarning, 3)
    return report


_CONSTANT = "train_Y is constant, so only the mean was fitted, and the variances say nothing about the data."


def _own_problems(
    model: ExactMaternGP, trained: set[str], profile: bool
) -> tuple[list[MaternProblem], list[str]]:
    remarks = []
    targets = model.train_targets
    if targets.min() == targets.max() and model._known_noise() is None:
        trained, remarks = trained & {"mean"}, [_CONSTANT]
    problems = matern_problems(model, trained, profile)
    if copies := len(targets) - problems[0].count:
        remarks.append(
            f"The likelihood leaves out {copies} exact cop{'ies' if copies > 1 else 'y'} of other rows."
        )
    return problems, remarks


def _search(
    problems: Sequence[Problem], options: Options, seed: int, progress: bool | None
) -> tuple[Outcome, list[dict[str, Any]], int]:
    trace: list[dict[str, Any]] = []
    with progress_bar("Fitting", None, progress, "step") as bar:

        def on_step(loss: float) -> None:
            trace.append({"loss": loss})
            bar.update()

        search, outcomes = Search(options, seed, on_step), []
        for problem in problems:
            try:
                outcomes.append(search.run(problem))
            except NumericalError as error:
                if problem is problems[-1] and not outcomes:
                    advice = "" if options.jitter is None else " Try jitter='auto'."
                    raise NumericalError(f"{error}{advice}") from error
        best = outcomes[0] if outcomes[0].loss <= outcomes[-1].loss + _PRICE_OF_NOISE else outcomes[-1]
        # Copies of a row make the model's own matrix singular, although the likelihood's is not.
        if not isinstance(best.problem, MaternProblem) or not best.problem.needs_jitter(best.values):
            best = search.without_jitter(best)
    return best, [*trace, {"loss": best.loss}], search.evaluations


def _is_small(problem: MaternProblem) -> bool:
    bessel = problem.model._correlation(problem.model.hyperparameters()["nu"]).needs_bessel
    return problem.count <= (_MOST_RESCORED_WITH_BESSEL if bessel else _MOST_RESCORED)


def _rescored(problem: MaternProblem, hyperparameters: dict[str, Any]) -> float:
    sample = problem.sample
    return sixty.rescore(
        sample.points.cpu().numpy(),
        sample.targets.cpu().numpy(),
        hyperparameters
        | {"lengthscale": torch.as_tensor(hyperparameters["lengthscale"], dtype=torch.float64).cpu()},
        problem.model.kernel,
        None if sample.noise is None else sample.noise.cpu().numpy(),
    )
