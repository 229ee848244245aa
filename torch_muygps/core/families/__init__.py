"""Observations that are not normal: their likelihoods, and integrals of those over a normal field."""
