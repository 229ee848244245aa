"""From kriged class indicators to calibrated probabilities.

Kriging a class's 0/1 indicator gives a score ``m`` that is near its probability but not bound to [0, 1].
The logit of class ``c``, whose share of the data is ``s``, is::

    log s + a (m - s) + b (h(m) - h(s)) + g (m - s) / deviation + bias[c] * explained

``h`` is a logarithm that turns linear near zero, so ``b = 1`` alone gives back ``m``, which suits classes
that overlap. ``a`` sharpens clean boundaries, and ``g`` does so only where the prediction is certain.
``explained`` is the share of the prior variance that the neighbours remove. Far from the data every term but
the first vanishes. The cross-entropy is convex in the coefficients.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from torch_muygps.errors import NumericalError

_SOFTNESS = 0.05
_SLOPES = 3
_LEAST_SLOPE = 1e-3  # Between equally common classes the higher score always wins.
_SLOPE_DEVIATION, _BIAS_DEVIATION = 10.0, 2.0  # Of weak normal priors, which matter only for small classes.


class Evidence(NamedTuple):
    """The terms of the logits: ``slopes`` (``q x C x 3``) and ``explained`` (``q``)."""

    slopes: Tensor
    explained: Tensor


def class_scores(mean: Tensor) -> Tensor:
    """Kriged indicators as ``q x C``. Of two classes only the second is kriged."""
    return torch.cat([1 - mean, mean], 1) if mean.shape[1] == 1 else mean


def _soft_log(scores: Tensor) -> Tensor:
    return torch.nn.functional.softplus(scores.clamp_min(-1) / _SOFTNESS).log()


def gather_evidence(mean: Tensor, variance: Tensor, nugget: Tensor, prior_mean: Tensor) -> Evidence:
    """Turn kriged indicators and their latent ``variance`` at unit scale (``q``) into the logits' terms."""
    scores, shares = class_scores(mean), class_scores(prior_mean)
    deviation = ((variance + nugget) / (1 + nugget) + 1e-6).sqrt()[:, None]
    terms = [scores - shares, _soft_log(scores) - _soft_log(shares), (scores - shares) / deviation]
    return Evidence(torch.stack(terms, -1), 1 - variance)


class Link(NamedTuple):
    """The ``C`` log shares, and the three slopes followed by the ``C`` biases."""

    log_shares: Tensor
    coefficients: Tensor

    def log_probabilities(self, evidence: Evidence) -> Tensor:
        """``q x C``."""
        slopes, biases = self.coefficients[:_SLOPES], self.coefficients[_SLOPES:]
        logits = self.log_shares + (evidence.slopes * slopes).sum(-1) + evidence.explained[:, None] * biases
        return logits.log_softmax(1)


def fit_link(evidence: Evidence, codes: Tensor, weights: Tensor) -> tuple[Link, Tensor]:
    """Fit the link to held-out points, whose ``weights`` sum to one.

    Returns:
        The link, and its cross-entropy. That is differentiable in ``evidence``: nothing is lost by holding
        the link fixed, since the loss is flat in it.
    """
    count, classes = evidence.slopes.shape[:2]
    own = torch.nn.functional.one_hot(codes, classes).to(weights)
    shares, members = weights @ own + 1e-12, own.sum(0)[codes]
    weights = weights * (members > 1)  # Once held out, a class's only member cannot be found.
    # As in Platt's scaling, one imagined error, shared among the classes, keeps clean data from certainty.
    doubt = 1 / (classes * members[:, None] + 2)
    others = (1 - own) * shares
    targets = weights[:, None] * (own * (1 - doubt) + doubt * others / others.sum(1, keepdim=True))

    # In units of each term's spread the problem is well conditioned, and the prior is unit-free.
    # It is centred on b = 1, so that data too few to check the scores leave them as they are.
    spread = (evidence.slopes.square().mean((0, 1)) + 1e-6).sqrt()
    scaled = Evidence(evidence.slopes / spread, evidence.explained)
    deviations = weights.new_tensor([_SLOPE_DEVIATION] * _SLOPES + [_BIAS_DEVIATION] * classes)
    precision = 1 / (count * deviations.square())
    centre = torch.nn.functional.pad(spread[1:2], (1, classes + 1))
    fixed = Evidence(*(part.detach() for part in scaled))

    def loss(link: Link, terms: Evidence) -> tuple[Tensor, Tensor]:
        logs = link.log_probabilities(terms)
        return (precision * (link.coefficients - centre).square()).sum() / 2 - (targets * logs).sum(), logs

    @torch.no_grad()
    def loss_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        link = Link(shares.log(), weights.new_tensor(x))
        value, logs = loss(link, fixed)
        excess = weights[:, None] * logs.exp() - targets
        slope = torch.cat([excess.flatten() @ fixed.slopes.flatten(0, 1), fixed.explained @ excess])
        return value.item(), (slope + precision * (link.coefficients - centre)).cpu().numpy()

    best = minimize(
        loss_and_gradient,
        np.r_[np.full(_SLOPES, 0.5), np.zeros(classes)],
        jac=True,
        method="L-BFGS-B",
        bounds=[(_LEAST_SLOPE, None)] + [(0, None)] * (_SLOPES - 1) + [(None, None)] * classes,
        options={"ftol": 1e-12, "gtol": 1e-7},
    )
    if best.status == 1 or not np.isfinite(best.fun):
        raise NumericalError(f"The class probabilities could not be calibrated: {best.message}.")
    link = Link(shares.log(), weights.new_tensor(best.x))
    units = torch.cat([spread.detach(), spread.new_ones(classes)])
    return link._replace(coefficients=link.coefficients / units), loss(link, scaled)[0]
