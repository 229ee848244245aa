"""The package's exceptions and warnings."""


class InputError(ValueError):
    """An argument is unusable. The message names the argument and the cause."""


class MemoryLimitError(InputError, MemoryError):
    """A request cannot fit in memory. Raised before anything is allocated."""


class ModelFileError(InputError):
    """A file is not a whole model file that this version can read."""


class BackendUnavailableError(RuntimeError):
    """A back end that was asked for by name cannot run here."""


class NumericalError(ArithmeticError):
    """A computation has no trustworthy answer."""


class MuyGPWarning(UserWarning):
    """Base of every warning of this package."""


class JitterWarning(MuyGPWarning):
    """Jitter was added to a covariance matrix that could not be factorised without it."""


class ConvergenceWarning(MuyGPWarning):
    """A fit or a solve stopped short of its tolerance."""


class ExtrapolationWarning(MuyGPWarning):
    """Queries lie much farther from the data than anything that the fit has checked."""


class OutlierWarning(MuyGPWarning):
    """Some readings lie so far from their neighbours that the fit left them out."""


class AccuracyWarning(MuyGPWarning):
    """An approximation is too coarse for the problem at hand."""
