"""Data, and a dense GP built on GPyTorch's RBFKernelGrad, for the tests to compare with."""

from torch_muygps import derivatives  # isort: skip

import torch
from gpytorch.kernels import RBFKernelGrad


def uniform(*shape, seed=0):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def relative(found, expected):
    return float(((found - expected).norm() / expected.norm()).detach())


def wave(count, dim, seed=0, noise=0.0):
    """Return points in the unit cube, with the values and gradients of a smooth function."""
    X = uniform(count, dim, seed=seed).requires_grad_()
    Y = torch.sin(4 * X[:, 0] + X[:, -1]) + torch.cos(3 * X).sum(1)
    (dY,) = torch.autograd.grad(Y.sum(), X)
    errors = noise * normal(count, dim + 1, seed=seed + 100)
    return X.detach(), Y.detach() + errors[:, 0], dY + errors[:, 1:]


def dense_kernel(x1, x2, lengthscale):
    kernel = RBFKernelGrad(ard_num_dims=x1.shape[1]).double().requires_grad_(False)
    kernel.lengthscale = torch.ones(1, x1.shape[1], dtype=torch.float64)
    lengthscale = torch.as_tensor(lengthscale, dtype=torch.float64).expand(x1.shape[1])
    units = torch.cat([torch.ones(1), 1 / lengthscale])
    unit = kernel(x1 / lengthscale, x2 / lengthscale).to_dense()
    return unit * units.repeat(len(x1))[:, None] * units.repeat(len(x2))


class DenseGP:
    def __init__(self, X, Y, dY, lengthscale, scale, nugget, gradient_nugget, mean):
        dY = torch.full_like(X, torch.nan) if dY is None else dY
        targets = torch.column_stack([Y - mean, dY]).flatten()
        self.X, self.lengthscale, self.scale, self.mean, self.seen = (
            X,
            lengthscale,
            scale,
            mean,
            targets.isfinite(),
        )
        noise = torch.cat([X.new_ones(1) * nugget, X.new_ones(X.shape[1]) * gradient_nugget]).repeat(len(X))
        self.matrix = scale * (dense_kernel(X, X, lengthscale) + noise.diag())[self.seen][:, self.seen]
        self.targets = targets[self.seen]

    def loss(self):
        return -torch.distributions.MultivariateNormal(
            0 * self.targets, (self.matrix + self.matrix.T) / 2
        ).log_prob(self.targets)

    def predict(self, queries):
        """Return the means, the gradients and the joint covariance of the values."""
        width = queries.shape[1] + 1
        cross = self.scale * dense_kernel(queries, self.X, self.lengthscale)[:, self.seen]
        sums = (cross @ torch.linalg.solve(self.matrix, self.targets)).view(-1, width)
        prior = self.scale * dense_kernel(queries, queries, self.lengthscale)[::width, ::width]
        return (
            sums[:, 0] + self.mean,
            sums[:, 1:],
            prior - cross[::width] @ torch.linalg.solve(self.matrix, cross[::width].T),
        )


SETTING = {"lengthscale": 0.4, "scale": 2.0, "nugget": 1e-3, "gradient_nugget": 1e-2, "mean": 0.3}


def model_at_setting(*data, **options):
    model = derivatives.DerivativeGP(*data, **options)
    spline = options.get("kernel") == "spline"
    model.set_hyperparameters(
        **{key: value for key, value in SETTING.items() if not (spline and key == "lengthscale")}
    )
    return model
