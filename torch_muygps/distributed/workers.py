"""Rank 0 leads, and the others work for it.

Only rank 0 runs the fit. Were each rank to run it in step, the rounding of two different machines would
sooner or later send them down different branches.
"""

from collections.abc import Callable, Sequence
from typing import Any

from torch_muygps.distributed.ranks import Ranks
from torch_muygps.errors import NumericalError


class Workers:
    """The ranks, each of which has the same ``tasks`` by name."""

    def __init__(self, ranks: Ranks, **tasks: Callable[..., Any]) -> None:
        self.ranks, self._tasks = ranks, tasks

    def ask(self, task: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """On rank 0, have every rank run ``task`` on its own ``arguments``, and return the results."""
        results = self._answer(*self.ranks.exchange([(task, each) for each in arguments])[0])
        for result in results:
            if isinstance(result, NumericalError):
                raise result
        return results

    def dismiss(self) -> None:
        """On rank 0, end the others' ``serve``."""
        self.ranks.share(None)

    def serve(self) -> None:
        """On the other ranks, run tasks until dismissed."""
        while (request := self.ranks.share(None)[0]) is not None:
            self._answer(*request)

    def _answer(self, task: str, arguments: tuple[Any, ...]) -> list[Any]:
        try:
            result = self._tasks[task](*arguments)
        except NumericalError as error:  # A search recovers from these.
            result = error
        return self.ranks.exchange([result] + [None] * (self.ranks.size - 1))
