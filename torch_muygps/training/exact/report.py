"""What a fit of an exact GP reports."""

from dataclasses import dataclass

from torch_muygps.training.report import FitReport


@dataclass(frozen=True)
class Diagnostics:
    """How far rounding errors reach into the likelihood, at the fitted hyperparameters.

    Each noise is measured: it is the standard deviation of what a parabola leaves unexplained along a short
    line through the hyperparameters.

    Attributes:
        condition_number: The largest eigenvalue of the covariance matrix ``K`` over the smallest.
        logdet_condition_number: The relative condition number of ``log det K``,
            ``|K|_F |K^-1|_F / |log det K|``.
        likelihood_noise: The noise of the negative log-likelihood, in its own units.
        quadratic_noise: The noise of the quadratic form, relative to its value.
        logdet_noise: The noise of ``log det K``, relative to its value.
    """

    condition_number: float
    logdet_condition_number: float
    likelihood_noise: float
    quadratic_noise: float
    logdet_noise: float


@dataclass(kw_only=True)
class ExactFitReport(FitReport):
    """The outcome of a fit of an exact GP. ``loss`` is the negative log-likelihood of all the data.

    Attributes:
        jitter: What the fit added to the noise against rounding errors, as a share of the signal variance.
        stopped_by_noise: Whether rounding noise, and not the stopping rule, ended the search.
        rescored_loss: The loss computed again with 60 digits, or ``None`` if it was not.
        diagnostics: Condition numbers and measured noise, or ``None`` if they were not computed.
        at_bounds: The hyperparameters that ended on a bound, such as ``"lengthscale[2]"``.
        evaluations: The number of evaluations of the likelihood in the search.
    """

    jitter: float = 0.0
    stopped_by_noise: bool = False
    rescored_loss: float | None = None
    diagnostics: Diagnostics | None = None
    at_bounds: tuple[str, ...] = ()
    evaluations: int = 0
