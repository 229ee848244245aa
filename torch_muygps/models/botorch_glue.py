"""Where BoTorch assumes more of a model than its interface says."""

import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from botorch.optim.closures import get_loss_closure_with_grads
from botorch.optim.fit import fit_gpytorch_mll_scipy

_SCIPY_OPTIONS = set(inspect.signature(fit_gpytorch_mll_scipy).parameters) - {"mll", "method"}
_SCIPY_METHODS = {"nelder-mead", "powell", "cg", "bfgs", "newton-cg", "l-bfgs-b", "tnc", "cobyla", "cobyqa"}
_SCIPY_METHODS |= {"slsqp", "dogleg", "trust-constr", "trust-ncg", "trust-exact", "trust-krylov"}
_FRAMES_SEARCHED = 5


@dataclass(frozen=True)
class FitRequest:
    """The arguments of ``fit_gpytorch_mll``. Its ``options`` are either BoTorch's or those of our ``fit``."""

    optimizer: Callable[..., Any] | None
    closure: Callable[..., Any] | None
    closure_kwargs: dict[str, Any] | None
    options: dict[str, Any]

    @property
    def is_for_botorch(self) -> bool:
        """Whether it asks for BoTorch's optimiser."""
        method = self.options.get("method", "")
        names_scipy = (
            _SCIPY_OPTIONS & self.options.keys() or callable(method) or str(method).lower() in _SCIPY_METHODS
        )
        return bool(self.optimizer or self.closure or self.closure_kwargs or names_scipy)

    def run_botorch(self, mll: Any, bounds: dict[str, Any] | None = None) -> None:
        """Run that optimiser on ``mll``. SciPy keeps within these ``bounds`` where it has no others."""
        closure, options = self.closure, dict(self.options) if self.is_for_botorch else {}
        mll.train()
        if keywords := self.closure_kwargs or options.pop("closure_kwargs", None):
            trained = {name: p for name, p in mll.named_parameters() if p.requires_grad}
            closure = partial(closure or get_loss_closure_with_grads(mll, trained), **keywords)
        if bounds and self.optimizer in (None, fit_gpytorch_mll_scipy):
            options["bounds"] = bounds | (options.get("bounds") or {})
        options.setdefault("closure", closure)
        (self.optimizer or fit_gpytorch_mll_scipy)(mll, **options)


def is_asked_by(module: str) -> bool:
    """Whether a function of ``module`` has called, directly or through a list of models.

    Two of BoTorch's modules bypass ``posterior`` and read a model's insides as those of an exact GP, with no
    hook by which it could say otherwise. Other callers must go on getting what they always have.
    """
    frame: Any = sys._getframe(2)
    for _ in range(_FRAMES_SEARCHED):
        name = "" if frame is None else frame.f_globals.get("__name__", "")
        if name != "gpytorch.models.model_list":
            return name == module
        frame = frame.f_back
    return False
