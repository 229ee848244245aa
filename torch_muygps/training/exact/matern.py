"""The likelihood of an ``ExactMaternGP``, with its gradient in closed form."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_muygps.core.exact.covariance import Covariance, Design, Factor
from torch_muygps.core.exact.module import ExactModule
from torch_muygps.errors import NumericalError
from torch_muygps.training.exact.marginal import (
    NU_BOUNDS,
    START_NUGGETS,
    MarginalLikelihood,
    MLLValue,
    Variable,
    lengthscale_variable,
    perturbed,
    start_lengthscales,
)
from torch_muygps.training.exact.rescore import rescore

_NU_STEP = 1e-3  # The relative step of the central difference that gives the slope in nu.
_NUGGET_BOUNDS = (1e-40, 1e6)
_SCALE_RANGE = 1e40  # The scale is searched within this factor of the targets' variance.
_SAFE_NUGGET = 1e-9  # A nugget this large keeps a matrix with repeated rows from being singular.
# The most rows at which 60-digit arithmetic takes a fraction of a second.
_QUICK_ROWS = 100
_QUICK_ROWS_WITH_BESSEL = 8


class TrainingRows:
    """The rows of a model's data that enter its likelihood."""

    def __init__(self, model: ExactModule, rows: Tensor) -> None:
        self.points, self.targets = (data[rows].double() for data in model.train_data())
        noise = model.train_noise()
        self.noise = None if noise is None else noise[rows]
        self.design = Design(self.points)
        self.average = self.targets.mean().item()
        variance = self.targets.var(correction=0) + (0 if self.noise is None else self.noise.mean())
        self.variance = variance.item() or 1.0
        # The centred targets and a vector of ones, in the design's basis, so that one solve serves both.
        self.right_sides = torch.stack([self.design.rotate(self.targets - self.average), 0 * self.targets])
        self.right_sides[1, 0] = self.design.constant


@dataclass(frozen=True)
class _Solved:
    factor: Factor
    residual: Tensor  # The targets less the mean, multiplied by the inverse Cholesky factor.
    constant: Tensor  # A vector of ones, multiplied likewise.
    mean: float
    scale: float
    jitter: float


class MaternMLL(MarginalLikelihood):
    """The likelihood in the hyperparameters named in ``trained``, with the rest held at ``current``.

    With ``profile`` the mean and the scale are no variables, but follow in closed form. Known noise rules
    that out for the scale.
    """

    max_tiny_eigenvalues = 2.0

    def __init__(
        self,
        model: ExactModule,
        sample: TrainingRows,
        current: dict[str, Any],
        trained: Collection[str],
        profile: bool,
    ) -> None:
        self.model, self.sample, self.trained = model, sample, trained
        self.count = len(sample.targets)
        self.offset = self.count * math.log(sample.variance) / 2
        self._points = sample.points.cpu().numpy()
        # The mean is counted from the average target, so that a large offset costs no digits.
        self.current = current | {"mean": current["mean"] - sample.average}
        self._closed = {"mean", "scale"} & set(trained) - ({"scale"} if sample.noise is not None else set())
        self._profiled = self._closed if profile else set()
        variance = sample.variance
        offered = {
            "lengthscale": [
                lengthscale_variable(f"lengthscale[{axis}]", column[:, None])
                for axis, column in enumerate(self._points.T)
            ],
            "nugget": [Variable("nugget", *_NUGGET_BOUNDS)],
            "nu": [Variable("nu", *NU_BOUNDS)],
            "scale": [Variable("scale", variance / _SCALE_RANGE, variance * _SCALE_RANGE, unit=variance)],
            "mean": [Variable("mean", -math.inf, math.inf, positive=False, unit=math.sqrt(variance))],
        }
        self._names = [name for name in offered if name in trained and name not in self._profiled]
        self.variables = [variable for name in self._names for variable in offered[name]]

    def _pack(self, named: dict[str, Any]) -> np.ndarray:
        return np.hstack([[], *(named[name] for name in self._names)])

    def _unpack(self, values: np.ndarray) -> dict[str, Any]:
        dim = self._points.shape[1] if "lengthscale" in self._names else 0
        scalars = dict(zip(self._names[bool(dim) :], values[dim:].tolist(), strict=True))
        return self.current | scalars | ({"lengthscale": values[:dim]} if dim else {})

    def _solve(
        self, named: dict[str, Any], jitter: float | None, closed: Collection[str], slopes: bool = False
    ) -> _Solved:
        """Factorise the covariance. Those of the mean and scale that are in ``closed`` take their optima."""
        sample, mean, scale = self.sample, named["mean"], named["scale"]
        covariance = Covariance(
            sample.design,
            self.model.correlation(named["nu"]),
            sample.points.new_tensor(named["lengthscale"]),
            None if sample.noise is None else sample.noise / scale,
            slopes,
        )
        jitter = covariance.jitter * self.jitter_boost if jitter is None else jitter
        factor = Factor(covariance, named["nugget"] + jitter)
        targets, constant = factor.whiten(sample.right_sides)
        if "mean" in closed:
            mean = (constant @ targets).item() / (constant @ constant).item()
        residual = targets - mean * constant
        if "scale" in closed:
            scale = (residual @ residual).item() / self.count
        if not 0 < scale < math.inf:
            raise NumericalError(f"The signal variance, {scale}, is outside the range of float64.")
        return _Solved(factor, residual, constant, mean, scale, jitter)

    def _value(self, solved: _Solved) -> tuple[float, float, float]:
        quadratic = (solved.residual @ solved.residual).item() / solved.scale
        log_determinant = solved.factor.log_determinant + self.count * math.log(solved.scale)
        loss = (quadratic + log_determinant + self.count * math.log(2 * math.pi)) / 2
        return loss, quadratic, log_determinant

    def evaluate(self, values: np.ndarray, jitter: float | None, gradient: bool = False) -> MLLValue:
        named = self._unpack(values)
        solved = self._solve(named, jitter, self._profiled, gradient and "lengthscale" in self._names)
        loss, quadratic, log_determinant = self._value(solved)
        if not gradient:
            return MLLValue(loss, quadratic, log_determinant, solved.jitter)

        # d loss = sum(G * dK) / 2, where G = K^-1 - w w' / scale and w = K^-1 r. ``rotated`` is G in the
        # design's basis. A profiled mean or scale is at its optimum, so its own change adds nothing.
        factor, covariance, design = solved.factor, solved.factor.covariance, self.sample.design
        weights = factor.solve_whitened(solved.residual)
        rotated = torch.addr(factor.inverse, weights, weights, alpha=-1 / solved.scale)
        unrotated = design.unrotate(design.unrotate(rotated).T)
        slopes: dict[str, Any] = {"nugget": rotated.trace().item() / 2}
        if "lengthscale" in self._names:
            by_log = covariance.lengthscale_gradient(rotated, unrotated) / 2
            if jitter is None:
                by_log += slopes["nugget"] * self.jitter_boost * covariance.jitter_gradient()
            slopes["lengthscale"] = by_log.cpu().numpy() / named["lengthscale"]
        if "scale" in self._names:
            noise = self.sample.noise
            known = 0.0 if noise is None else (unrotated.diagonal() @ noise).item() / solved.scale
            slopes["scale"] = (self.count - quadratic - known) / (2 * solved.scale)
        if "mean" in self._names:
            slopes["mean"] = -(solved.constant @ solved.residual).item() / solved.scale
        if "nu" in self._names:
            above, below = (
                self._value(self._solve(named | {"nu": named["nu"] * (1 + step)}, jitter, self._profiled))[0]
                for step in (_NU_STEP, -_NU_STEP)
            )
            slopes["nu"] = (above - below) / (2 * _NU_STEP * named["nu"])
        tiny = covariance.jitter * factor.inverse.trace().item()
        return MLLValue(loss, quadratic, log_determinant, solved.jitter, self._pack(slopes), tiny)

    def along_a_line(self, values: np.ndarray, jitter: float | None, steps: np.ndarray) -> list[MLLValue]:
        # The lengthscales move even if they are not trained, since only they change the matrix's rounding
        # errors. The scale is held, since profiling it would pin the quadratic form to n.
        named = self._unpack(values)
        named["scale"] = self._solve(named, jitter, self._profiled).scale
        nearby = (named | {"lengthscale": perturbed(named["lengthscale"], step)} for step in steps)
        solutions = (self._solve(near, jitter, self._profiled - {"scale"}) for near in nearby)
        return [MLLValue(*self._value(solved), solved.jitter) for solved in solutions]

    def starts(self, kind: str) -> list[list[np.ndarray]]:
        base, lengthscales = self.current, [self.current["lengthscale"]]
        nuggets = START_NUGGETS if "nugget" in self.trained else (base["nugget"],)
        if kind == "current":
            # The loss is flat around a tiny nugget, where a descent would stay, so try the usual ones too.
            nuggets = tuple(dict.fromkeys((base["nugget"], *nuggets)))
        else:
            moments = {"mean": 0.0, "scale": self.sample.variance}
            base = base | {name: value for name, value in moments.items() if name in self.trained}
            if "lengthscale" in self.trained:
                lengthscales = start_lengthscales(kind, self._points)
        return [[self._pack(base | {"lengthscale": x, "nugget": n}) for x in lengthscales for n in nuggets]]

    def profiled(self, values: np.ndarray, jitter: float | None) -> np.ndarray:
        if self._closed == self._profiled:
            return values
        named = self._unpack(values)
        solved = self._solve(named, jitter, self._closed)
        return self._pack(named | {"mean": solved.mean, "scale": solved.scale})

    def needs_jitter(self, values: np.ndarray) -> bool:
        # Copies of rows are left out here, but they make the model's own matrix singular.
        copies = self.count < len(self.model.train_targets)
        return super().needs_jitter(values) or (copies and self._unpack(values)["nugget"] < _SAFE_NUGGET)

    def matrices(self, values: np.ndarray, jitter: float | None) -> tuple[Tensor, Tensor]:
        factor = self._solve(self._unpack(values), jitter, self._profiled).factor
        return factor.matrix, factor.inverse

    def _result(self, values: np.ndarray, jitter: float | None) -> tuple[dict[str, Any], float]:
        """Return all the hyperparameters as the model holds them, and the jitter within their nugget."""
        named = self._unpack(values)
        solved = self._solve(named, jitter, self._profiled)
        mean, nugget = solved.mean + self.sample.average, named["nugget"] + solved.jitter
        return named | {"mean": mean, "scale": solved.scale, "nugget": nugget}, solved.jitter

    def rescore(self, values: np.ndarray, jitter: float | None, only_if_quick: bool) -> float | None:
        """Return the loss with 60 digits, or ``None`` if that is slow and ``only_if_quick`` is set."""
        named, sample = self._result(values, jitter)[0], self.sample
        bessel = self.model.correlation(named["nu"]).needs_bessel
        if only_if_quick and self.count > (_QUICK_ROWS_WITH_BESSEL if bessel else _QUICK_ROWS):
            return None
        noise = None if sample.noise is None else sample.noise.cpu().numpy()
        return rescore(self._points, sample.targets.cpu().numpy(), named, self.model.kernel, noise)

    def adopt(self, values: np.ndarray, jitter: float | None) -> dict[str, Any]:
        named, added = self._result(values, jitter)
        self.model.set_hyperparameters(**{name: named[name] for name in (*self.trained, "nugget")})
        self.model.jitter.fill_(added)
        return self.model.hyperparameters()
