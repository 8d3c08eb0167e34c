"""Sample eight schools with Pyro, thin the posterior to 32 draws, and save a plot. Needs the extras pyro and plot."""

import argparse

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS, Predictive

import torchquant as tq

# Rubin (1981): the estimated effect of coaching in each school, and its standard error.
EFFECTS = torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18])
SIZE = 32


def model(errors, effects=None):
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("schools", len(errors)):
        eta = pyro.sample("eta", dist.Normal(0.0, 1.0))
        pyro.sample("effect", dist.Normal(mu + tau * eta, errors), obs=effects)


def report(name, chosen, everything):
    standard = (chosen - everything.mean(0)) / everything.std(0)
    means, spreads = standard.mean(0), standard.std(0, correction=0) - 1
    energy = tq.mmd(standard, (everything - everything.mean(0)) / everything.std(0), tq.EnergyKernel())
    print(f"{name:12}{means.square().mean().sqrt():8.3f}{spreads.square().mean().sqrt():8.3f}{energy:8.3f}")


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--draws", type=int, default=1500)
draws = parser.parse_args().draws

pyro.set_rng_seed(0)
mcmc = MCMC(NUTS(model), num_samples=draws, warmup_steps=draws // 5)
mcmc.run(ERRORS, EFFECTS)

small = tq.thin(mcmc, SIZE)
print(small.report)
print("Predictions have shape", list(Predictive(model, small.points)(ERRORS)["effect"].shape))

everything = tq.adapters.from_pyro(mcmc).points
print(f"\nError of {SIZE} draws against all {draws}, in posterior standard deviations")
print(f"{'':12}{'mean':>8}{'sd':>8}{'energy':>8}")
report("torchquant", everything[small.indices], everything)
report("every k-th", everything[:: draws // SIZE][:SIZE], everything)

figure = tq.plotting.plot_points(small, mcmc, coordinates=["mu", "tau", "eta[0]"])
figure.suptitle(f"Eight schools: {SIZE} of {draws} draws")
figure.savefig("eight_schools.png", dpi=110)
print("\nSaved eight_schools.png")
