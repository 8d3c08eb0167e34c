"""Small models with the kinds of site that people use, on the same data as the held-out models."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pyro
import pyro.distributions as pyro_dist
import torch
from scipy.stats import zscore

from experiments.accuracy.models import CANCER, IRIS, LINNERUD, WINE


def simplex():
    """The shares of ten classes of wine, by colour intensity. Some are rare."""
    counts = np.histogram(WINE.data[:, 9], 10)[0]
    shares = numpyro.sample("shares", dist.Dirichlet(jnp.ones(10)))
    numpyro.sample("counts", dist.Multinomial(int(counts.sum()), shares), obs=counts)


def lkj():
    root = numpyro.sample("root", dist.LKJCholesky(3, 2.0))
    scales = numpyro.sample("scales", dist.HalfNormal(2.0).expand([3]).to_event())
    numpyro.deterministic("correlation", root @ root.T)  # with constant and repeated entries
    exercises = dist.MultivariateNormal(jnp.zeros(3), scale_tril=scales[:, None] * root)
    numpyro.sample("exercises", exercises, obs=zscore(LINNERUD.data))


def enumerated_mixture():
    share = numpyro.sample("share", dist.Beta(2.0, 2.0))
    means = numpyro.sample("means", dist.Normal(jnp.array([1.5, 5.0]), 0.5).to_event())
    scale = numpyro.sample("scale", dist.LogNormal(-1.0, 0.5))
    with numpyro.plate("flowers", 50):
        kind = numpyro.sample("kind", dist.Bernoulli(share), infer={"enumerate": "parallel"})
        numpyro.sample("length", dist.Normal(means[kind], scale), obs=IRIS.data[::3, 2])


def bounded():
    """The data press the slope against its upper bound."""
    slope = numpyro.sample("slope", dist.Uniform(0.0, 0.8))
    noise = numpyro.sample("noise", dist.TruncatedNormal(1.0, 1.0, low=0.1))
    numpyro.deterministic("explained", slope**2 / (slope**2 + noise**2))
    weight, waist, _ = zscore(LINNERUD.target).T
    numpyro.sample("waist", dist.Normal(slope * weight, noise), obs=waist)


def proportion():
    benign = torch.tensor(CANCER.target[::20]).float()
    share = pyro.sample("share", pyro_dist.Beta(1.0, 1.0))
    pyro.sample("benign", pyro_dist.Binomial(len(benign), share), obs=benign.sum())


def rate():
    chins = torch.tensor(LINNERUD.data[:, 0]).float()
    mean = pyro.sample("mean", pyro_dist.Gamma(2.0, 0.2))
    with pyro.plate("men", len(chins)):
        pyro.sample("chins", pyro_dist.Poisson(mean), obs=chins)


def location_and_scale():
    pulse = torch.tensor(zscore(LINNERUD.target[:, 2])).float()
    location = pyro.sample("location", pyro_dist.Normal(0.0, 5.0))
    scale = pyro.sample("scale", pyro_dist.HalfCauchy(2.0))
    with pyro.plate("men", len(pulse)):
        pyro.sample("pulse", pyro_dist.Normal(location, scale), obs=pulse)


def regression():
    wines = torch.tensor(zscore(WINE.data[:, :5])).float()
    slopes = pyro.sample("slopes", pyro_dist.Normal(torch.zeros(4), 1.0).to_event(1))
    noise = pyro.sample("noise", pyro_dist.Uniform(0.0, 10.0))
    with pyro.plate("wines", len(wines)):
        pyro.sample("alcohol", pyro_dist.Normal(wines[:, 1:] @ slopes, noise), obs=wines[:, 0])


def cultivars():
    cultivar = torch.tensor(WINE.target[::10])
    shares = pyro.sample("shares", pyro_dist.Dirichlet(torch.ones(3)))
    with pyro.plate("wines", len(cultivar)):
        pyro.sample("cultivar", pyro_dist.Categorical(shares), obs=cultivar)


NUMPYRO = (simplex, lkj, enumerated_mixture, bounded)
PYRO_DRAWS = {proportion: 600, rate: 1000, location_and_scale: 300, regression: 400, cultivars: 500}
