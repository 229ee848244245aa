"""Data, and a dense reference that shares no code with the package."""

import numpy as np
import torch
from sklearn.gaussian_process.kernels import Matern

from torch_muygps import LocalMuyGP

SETTINGS = {"nu": 1.2, "lengthscale": 0.4, "scale": 2.0, "nugget": 0.01, "mean": 0.3}


def points(*shape, seed=1):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def data(n=60, d=2, m=1, seed=0):
    X = points(n, d, seed=seed)
    Y = torch.stack([(j + 1) * (5 * X[:, 0] + j).sin() + X.sum(1) for j in range(m)], dim=1)
    return X, Y + 0.2 * (points(n, m, seed=seed + 100) - 0.5)


def local_model(X, Y, *args, nn_count=8, **options):
    model = LocalMuyGP(X, Y, *args, nn_count=nn_count, **options)
    model.set_hyperparameters(**SETTINGS)
    return model


def reference(X, y, Z, k, known=0.0, leave_out=False):
    """The mean and the covariance of the errors of k-neighbour kriging under SETTINGS."""
    X, y, Z = (part.detach().double().numpy() for part in (X, y.flatten(), Z))
    kernel = SETTINGS["scale"] * Matern(SETTINGS["lengthscale"], nu=SETTINGS["nu"])
    noise = SETTINGS["scale"] * SETTINGS["nugget"] + np.asarray(known).flatten()
    K, cross = kernel(X) + noise * np.eye(len(X)), kernel(Z, X)
    W = np.zeros_like(cross)
    for i, z in enumerate(Z):
        near = np.argsort(((X - z) ** 2).sum(1))[leave_out : k + leave_out]
        W[i, near] = np.linalg.solve(K[np.ix_(near, near)], cross[i, near])
    mean = SETTINGS["mean"] + W @ (y - SETTINGS["mean"])
    return torch.tensor(mean), torch.tensor(kernel(Z) - W @ cross.T - cross @ W.T + W @ K @ W.T)


def assert_same_predictions(first, second, Z, **tolerances):
    torch.testing.assert_close(vars(first.predict(Z)), vars(second.predict(Z)), **tolerances)
    one, other = first.posterior(Z).distribution, second.posterior(Z).distribution
    torch.testing.assert_close(one.mean, other.mean, **tolerances)
    torch.testing.assert_close(one.covariance_matrix, other.covariance_matrix, **tolerances)
