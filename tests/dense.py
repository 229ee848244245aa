"""A dense Gaussian process in NumPy and SciPy, sharing no code with the package."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv


def correlation(a, b, nu, lengthscale):
    z = np.sqrt(2 * nu) * cdist(a / lengthscale, b / lengthscale)
    safe = np.where(z > 0, z, 1)
    return np.where(z > 0, 2 ** (1 - nu) / gamma(nu) * safe**nu * kv(nu, safe), 1)


def posterior(x, y, queries, *, nu, lengthscale, scale, nugget, mean, noise=0.0):
    """The mean and latent variance at the queries."""
    covariance = scale * correlation(x, x, nu, lengthscale) + np.diag(np.full(len(x), scale * nugget) + noise)
    cross = scale * correlation(x, queries, nu, lengthscale)
    weights = np.linalg.solve(covariance, cross)
    return mean + weights.T @ (y - mean), scale - (weights * cross).sum(0)


def draw(x, rng, *, nu, lengthscale, nugget):
    """One unit-variance field at the points."""
    covariance = correlation(x, x, nu, lengthscale) + nugget * np.eye(len(x))
    return np.linalg.cholesky(covariance) @ rng.normal(size=len(x))
