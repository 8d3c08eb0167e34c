"""Thin a NumPyro robust regression to 25 draws, and save a plot. Needs the extras numpyro and plot."""

import argparse

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, Predictive

import torchquant as tq


def model(x, y=None):
    intercept, slope = numpyro.sample("line", dist.Normal(0.0, 5.0).expand([2]).to_event(1))
    noise = numpyro.sample("noise", dist.HalfNormal(2.0))
    numpyro.sample("y", dist.StudentT(4.0, intercept + slope * x, noise), obs=y)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--draws", type=int, default=4000)
draws = parser.parse_args().draws

x = np.linspace(0, 3, 40)
y = 1 + 2 * x + np.random.default_rng(0).standard_t(4, len(x))
mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=draws)
mcmc.run(jax.random.key(0), x, y)

small = tq.thin(mcmc, 25)
for name, samples in ((f"all {draws}", mcmc.get_samples()), ("25 chosen", small.points)):
    slope = samples["line"][:, 1]
    print(f"{name:>10}: slope {slope.mean():.3f} ± {slope.std():.3f}")
print("Predictions have shape", Predictive(model, small.points)(jax.random.key(1), x)["y"].shape)

tq.plotting.plot_discrepancy(small, mcmc).savefig("numpyro_regression.png", dpi=110)
print("Saved numpyro_regression.png")
