"""Minimisers on plain vectors, which know nothing of any model."""
