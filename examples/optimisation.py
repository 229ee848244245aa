"""Minimise the Branin function with BoTorch, and ``LocalMuyGP`` as the surrogate."""

import matplotlib.pyplot as plt
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.optim import optimize_acqf
from botorch.test_functions import Branin
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood

from torch_muygps import LocalMuyGP

torch.manual_seed(0)
branin = Branin()
X = draw_sobol_samples(branin.bounds, n=12, q=1, seed=0)[:, 0]

for _ in range(14):
    Y = -branin(X)[:, None]  # BoTorch maximises.
    model = LocalMuyGP(X, Y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    acquisition = LogExpectedImprovement(model, best_f=Y.max())
    new, _ = optimize_acqf(acquisition, branin.bounds, q=1, num_restarts=4, raw_samples=256)
    X = torch.cat([X, new])
regret = branin(X).cummin(0).values - branin.optimal_value

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
mesh = torch.meshgrid(torch.linspace(-5, 10, 80), torch.linspace(0, 15, 80), indexing="xy")
left.contourf(*mesh, branin(torch.stack(mesh, -1)).log(), 20, cmap="Blues_r")
left.plot(*X[:12].T, "k.", label="Sobol points")
left.plot(*X[12:].T, "o", color="orange", label="chosen")
left.set(title="Branin, with its three minima")
left.legend()
right.semilogy(range(1, len(X) + 1), regret, drawstyle="steps-post")
right.set(xlabel="evaluations", title="Best value, above the minimum")
figure.savefig("optimisation.png")
