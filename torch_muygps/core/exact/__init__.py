"""The dense Gaussian process."""
