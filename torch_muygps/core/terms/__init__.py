"""The terms whose sum, times the scale, is a local model's covariance."""
