"""The ``torch-muygps`` command. Heavy imports wait until the options and the table have been checked."""

from torch_muygps.cli.entry import main, run

__all__ = ["main", "run"]
