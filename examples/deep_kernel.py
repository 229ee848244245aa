"""Let a network find the two features that matter among ten inputs, and train it with Lightning."""

import matplotlib.pyplot as plt
import torch
from lightning.pytorch import Trainer

from torch_muygps import LocalMuyGP, scores
from torch_muygps.lightning import MuyGPDataModule, MuyGPModule

torch.manual_seed(0)
X = 2 * torch.rand(2000, 10) - 1
y = torch.sin(X[:, :5].sum(1)) + 0.3 * X[:, 5:].sum(1) + 0.05 * torch.randn(2000)

network = torch.nn.Sequential(torch.nn.Linear(10, 2), torch.nn.Tanh())
model = LocalMuyGP(X[:1500], y[:1500], input_transform=network, nn_count=16)
trainer = Trainer(max_epochs=25, accelerator="cpu", logger=False, enable_checkpointing=False)
trainer.fit(MuyGPModule(model, network_lr=0.02), MuyGPDataModule(X[:1500], y[:1500], batch_size=250))

p = model.predict(X[1500:])
rmse = scores(y[1500:], p)["rmse"]

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
figure.colorbar(left.scatter(*model.transform_inputs(X).detach().T, 6, y), label="target")
left.set(title="The two learned features")
right.errorbar(y[1500:], p.mean, p.stddev, fmt=".", markersize=3, elinewidth=0.4)
right.axline((0, 0), slope=1, color="black", linewidth=0.6)
right.set(xlabel="held-out value", ylabel="prediction", title=f"RMSE {rmse:.3f}, with noise of 0.05")
figure.savefig("deep_kernel.png")
