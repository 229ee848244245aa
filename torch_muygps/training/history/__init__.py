"""Estimating the history of a stack, and choosing how much of it a model keeps."""
