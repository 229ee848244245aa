"""What ``fit`` returns."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any


@dataclass(frozen=True)
class SelfCheck:
    """How a local model predicts rows that its fit never held out, in the units of ``train_targets``.

    Attributes:
        count: The number of those rows.
        rmse: The root mean square error there.
        baseline_rmse: That of inverse-distance weighting.
        coverage: The share inside the interval, by level.
    """

    count: int
    rmse: float
    baseline_rmse: float
    coverage: dict[float, float]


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
        nn_count: The number of neighbours that a local model now predicts from.
        neighborhood: Its rule: ``"nearest"``, ``"sectors"`` or ``"patches"``.
        outliers: The rows that its fit left out and finds implausible, counted from 0.
        check: The default fit's check on itself, if there were rows to spare for one.
        history: The parts of a stack's history that it kept, of ``"levels"``, ``"pattern"``, ``"slopes"`` and
            ``"covariation"``.
        ranges: The ends of a 95% range for each hyperparameter that the default fit estimated.
    """

    method: str
    converged: bool
    message: str
    loss: float
    hyperparameters: dict[str, Any]
    trace: list[dict[str, Any]] = field(default_factory=list, repr=False)
    coverage: dict[float, float] = field(default_factory=dict)
    seed: int | None = None
    _: KW_ONLY
    nn_count: int | None = None
    neighborhood: str | None = None
    outliers: tuple[int, ...] = ()
    check: SelfCheck | None = None
    history: tuple[str, ...] = ()
    ranges: dict[str, tuple[Any, Any]] = field(default_factory=dict)
