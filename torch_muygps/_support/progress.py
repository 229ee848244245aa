"""Progress bars, on standard error."""

from tqdm import tqdm

_QUIET_SECONDS = 1.0


class _Bar(tqdm):
    monitor_interval = 0  # tqdm's monitor is a thread that would outlive the call.


def progress_bar(description: str, total: int | None, show: bool | None, unit: str = "it") -> tqdm:
    """Return a bar to use as a context manager.

    ``show=None`` draws it only on a terminal, and only once the work has taken a second.
    """
    return _Bar(
        desc=description,
        total=total,
        unit=unit,
        disable=None if show is None else not show,
        delay=_QUIET_SECONDS if show is None else 0,
        leave=False,
    )
