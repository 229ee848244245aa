"""What ``fit`` returns."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class FitReport:
    """The outcome of a fit.

    Attributes:
        method: The method that ran.
        converged: Whether it met its stopping rule.
        message: Why it stopped, in plain words.
        loss: The final value of the loss.
        hyperparameters: The fitted values, as ``model.hyperparameters()`` gives them.
        trace: One dict per step, in order. Each has at least ``"loss"``.
        coverage: The share of held-out points inside the interval, by level. Empty if none was held out.
        seed: The seed that repeats this fit.
    """

    method: str
    converged: bool
    message: str
    loss: float
    hyperparameters: dict[str, Any]
    trace: list[dict[str, Any]] = field(default_factory=list, repr=False)
    coverage: dict[float, float] = field(default_factory=dict)
    seed: int | None = None
