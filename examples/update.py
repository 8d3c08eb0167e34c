"""Carry a NumPyro posterior over to new data, and compare it with a fresh run of NUTS. Needs the extra numpyro."""

import argparse

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import torchquant as tq


def model(dose, counts=None):
    baseline = numpyro.sample("baseline", dist.LogNormal(1.0, 1.0))
    effect = numpyro.sample("effect", dist.Normal(0.0, 1.0))
    numpyro.deterministic("risk_ratio", jax.numpy.exp(effect))
    numpyro.sample("counts", dist.Poisson(baseline * jax.numpy.exp(effect * dose)), obs=counts)


def sampled(dose, counts):
    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0), dose, counts)
    return mcmc.get_samples()


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--draws", type=int, default=2000, help="of each run of NUTS")
draws = parser.parse_args().draws

random = np.random.default_rng(0)
dose = random.uniform(0, 2, 300)
counts = random.poisson(3 * np.exp(0.4 * dose))
old = sampled(dose[:20], counts[:20])

# The old draws only say where to start, so the model is given the old data as well as the new.
repaired = tq.repair(tq.adapters.from_numpyro(model, old, model_args=(dose, counts)))
print(repaired.report, end="\n\n")

for name, samples in (("20 rows", old), ("repaired", repaired.samples), ("fresh NUTS", sampled(dose, counts))):
    print(f"{name:>10}: risk ratio {samples['risk_ratio'].mean():.3f} ± {samples['risk_ratio'].std():.3f}")
