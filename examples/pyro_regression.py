"""Fit a Bayesian neural network with Pyro, and keep 10 of 1000 sampled networks. Needs the extras pyro and plot."""

import argparse

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal, init_to_sample
from pyro.nn import PyroModule, PyroSample
from torch import nn

import torchquant as tq


def bayesian_linear(inputs, outputs, spread):
    layer = PyroModule[nn.Linear](inputs, outputs)
    layer.weight = PyroSample(dist.Normal(0.0, spread).expand([outputs, inputs]).to_event(2))
    layer.bias = PyroSample(dist.Normal(0.0, spread).expand([outputs]).to_event(1))
    return layer


class Network(PyroModule):
    def __init__(self):
        super().__init__()
        self.hidden, self.last = bayesian_linear(1, 12, 1.5), bayesian_linear(12, 1, 0.5)

    def forward(self, x, y=None):
        mean = self.last(self.hidden(x).tanh()).squeeze(-1)
        with pyro.plate("data", len(x)):
            pyro.sample("y", dist.Normal(mean, 0.2), obs=y)
        return mean


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--draws", type=int, default=1000)
draws = parser.parse_args().draws

pyro.set_rng_seed(0)
x = torch.cat([torch.rand(20, 1) - 1.5, torch.rand(20, 1) + 0.5])
y = torch.sin(2 * x[:, 0]) + 0.2 * torch.randn(40)
model = Network()
guide = AutoMultivariateNormal(model, init_loc_fn=init_to_sample)
svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.01, "lrd": 0.9995}), Trace_ELBO())
for _ in range(5 * draws):
    svi.step(x, y)
samples = pyro.infer.Predictive(guide, num_samples=draws)(x, y)

probe, grid = 6 * torch.rand(200, 1) - 3, torch.linspace(-3, 3, 300)[:, None]
everything = tq.Ensemble(model, samples, output="regression")
mean, spread = everything.predict(grid), everything.variance(grid).sqrt()
ensembles = {
    "the first 10": tq.Ensemble(model, samples, output="regression", indices=range(10)),
    "compress_ensemble": tq.compress_ensemble(model, samples, 10, inputs=probe, output="regression"),
}
figure, panels = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
for axes, (name, ensemble) in zip(panels, ensembles.items(), strict=True):
    own_mean, own_spread = ensemble.predict(grid), ensemble.variance(grid).sqrt()
    errors = ((own_mean - mean) / spread).abs().mean(), (own_spread / spread - 1).abs().mean()
    print(f"{name:18} error in the mean {errors[0]:.3f} sd, and in the sd {errors[1]:.1%}")
    axes.fill_between(grid[:, 0], mean - 2 * spread, mean + 2 * spread, color="0.85", label=f"all {draws}, ± 2 sd")
    axes.plot(grid, own_mean, "C3", label="10 networks, ± 2 sd")
    axes.plot(grid, own_mean - 2 * own_spread, "C3--", grid, own_mean + 2 * own_spread, "C3--", linewidth=1)
    axes.plot(x, y, "k.")
    axes.set(title=name, xlabel="x")
panels[0].legend()
figure.savefig("pyro_regression.png", dpi=110)
print("Saved pyro_regression.png")
