"""Whether a search converged, and why it ended, in plain words."""

from torch_muygps.training.exact.options import Options
from torch_muygps.training.exact.report import Diagnostics
from torch_muygps.training.exact.search import Optimum

HARMLESS_NOISE = 0.1  # Likelihood ratios this close to 1 change no conclusion.
_FLAT_SLOPE = 1.0
_FLAT_SLOPE_PER_ROW = 0.02


def assess_convergence(
    optimum: Optimum, options: Options, jitter: float, diagnostics: Diagnostics | None
) -> tuple[bool, bool, str]:
    """Return whether the search converged, whether noise stopped it, and a message.

    L-BFGS-B also reports success when its steps have merely become short, so its word is not enough: the
    loss must be flat and the noise harmless.
    """
    minimum = optimum.minimum
    noise = 0.0 if diagnostics is None else diagnostics.likelihood_noise
    flat = optimum.max_slope <= max(_FLAT_SLOPE, _FLAT_SLOPE_PER_ROW * optimum.mll.count)
    noise_exceeds_tolerance = noise > options.ftol * max(abs(minimum.loss), 1)
    blocked = minimum.failures > 0 and not flat
    by_noise = minimum.stop in ("loss", "line search") and (noise_exceeds_tolerance or blocked)
    converged = minimum.stop != "iterations" and flat and noise <= HARMLESS_NOISE

    if by_noise:
        size = "" if diagnostics is None else f" of {noise:.1e}"
        sentences = [f"Numerical noise{size} in the likelihood stopped the optimiser."]
    else:
        sentences = [minimum.message]
    if not flat:
        sentences.append(f"The loss still has a slope of {optimum.max_slope:.2g}, so this is no optimum.")
    elif noise > HARMLESS_NOISE:
        sentences.append("The noise is too large to locate the optimum. Add jitter, or use a rougher kernel.")
    elif by_noise:
        sentences.append("The slope is level, so little is left to gain.")
    if jitter:
        sentences.append(f"The noise includes jitter of {jitter:.1e} times the scale.")
    if optimum.at_bounds:
        sentences.append(f"On a bound: {', '.join(optimum.at_bounds)}.")
    return converged, by_noise, " ".join(sentences)
