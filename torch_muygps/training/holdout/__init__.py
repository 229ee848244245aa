"""Hold-out designs: which points are held out, and what each of them may see."""

from torch_muygps.training.holdout.design import HoldOutDesign

__all__ = ["HoldOutDesign"]
