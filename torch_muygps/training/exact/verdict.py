"""Whether a search converged, and why it ended, in plain words."""

from torch_muygps.training.exact.options import Options
from torch_muygps.training.exact.report import Diagnostics
from torch_muygps.training.exact.search import Outcome

HARMLESS_NOISE = 0.1  # Likelihood ratios this close to 1 change no conclusion.
_LEVEL_SLOPE = 1.0
_LEVEL_SLOPE_PER_ROW = 0.02


def judge(
    outcome: Outcome, options: Options, jitter: float, diagnostics: Diagnostics | None
) -> tuple[bool, bool, str]:
    """Return whether the search converged, whether noise stopped it, and a message.

    L-BFGS-B also reports success when its steps have merely become short, so its word is not enough: the
    slope must be level and the noise harmless.
    """
    minimum = outcome.minimum
    noise = 0.0 if diagnostics is None else diagnostics.likelihood_noise
    level = outcome.steepness <= max(_LEVEL_SLOPE, _LEVEL_SLOPE_PER_ROW * outcome.problem.count)
    drowned = noise > options.ftol * max(abs(minimum.loss), 1)
    blocked = minimum.failures > 0 and not level
    by_noise = minimum.stop in ("loss", "line search") and (drowned or blocked)
    converged = minimum.stop != "iterations" and level and noise <= HARMLESS_NOISE

    if by_noise:
        size = "" if diagnostics is None else f" of {noise:.1e}"
        sentences = [f"Numerical noise{size} in the likelihood stopped the optimiser."]
    else:
        sentences = [minimum.message]
    if not level:
        sentences.append(f"The loss still has a slope of {outcome.steepness:.2g}, so this is no optimum.")
    elif noise > HARMLESS_NOISE:
        sentences.append("The noise is too large to locate the optimum. Add jitter, or use a rougher kernel.")
    elif by_noise:
        sentences.append("The slope is level, so little is left to gain.")
    if jitter:
        sentences.append(f"The noise includes jitter of {jitter:.1e} times the scale.")
    if outcome.at_bounds:
        sentences.append(f"On a bound: {', '.join(outcome.at_bounds)}.")
    return converged, by_noise, " ".join(sentences)
