"""`repair` of real Pyro and NumPyro fits, against conjugate posteriors."""

import pickle

import jax
import numpy as np
import numpyro
import pyro
import pytest
import torch
from scipy import stats

import torchquant as tq

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::torchquant.TorchquantWarning")]

COUNTS = np.array([0.0, 1, 0, 0, 2, 0, 1, 0], dtype="float32")
SEEN = np.array([1.0, 0, 4], dtype="float32")


def model_in(library, as_array):
    distributions = library.distributions

    def model(counts=None):
        rate = library.sample("rate", distributions.Gamma(2.0, 1.0))
        library.sample("shares", distributions.Dirichlet(as_array(1 + SEEN)))
        library.deterministic("wait", 1 / rate)
        with library.plate("data", 8 if counts is None else len(counts)):
            library.sample("counts", distributions.Poisson(rate), obs=None if counts is None else as_array(counts))

    return model


PYRO, NUMPYRO = model_in(pyro, torch.as_tensor), model_in(numpyro, jax.numpy.asarray)


def assert_is_the_posterior(samples):
    rate, shares = stats.gamma(2 + COUNTS.sum(), scale=1 / 9), stats.dirichlet(1 + SEEN)
    found = np.column_stack([samples["rate"], samples["shares"]])
    sd = np.sqrt(np.r_[rate.var(), shares.var()])
    assert abs((found.mean(0) - np.r_[rate.mean(), shares.mean()]) / sd).max() < 0.12
    np.testing.assert_allclose(found.std(0), sd, rtol=0.12)


def test_a_pyro_guide_that_was_hardly_fitted():
    with pyro.get_param_store().scope():
        guide = pyro.infer.autoguide.AutoNormal(PYRO)
        svi = pyro.infer.SVI(PYRO, guide, pyro.optim.Adam({}), pyro.infer.Trace_ELBO())
        svi.step(COUNTS)
        repaired = tq.repair(tq.adapters.from_pyro(svi, model_args=(COUNTS,)))
    assert_is_the_posterior(repaired.samples)
    with pytest.raises(ValueError, match="lost their model"):
        tq.repair(pickle.loads(pickle.dumps(repaired)), log_prob=lambda x: -x.square().sum(1))
    small = tq.thin(repaired, 20, focus=["wait"])
    assert float((1 / small.points["rate"]).mean()) == pytest.approx(9 / 5, abs=0.1)
    assert pyro.infer.Predictive(PYRO, small.points)()["counts"].shape == (20, 8)


def test_an_old_numpyro_posterior_is_moved_to_new_data():
    mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(NUMPYRO), num_warmup=100, num_samples=200, progress_bar=False)
    mcmc.run(jax.random.key(0), COUNTS[4:5])
    repaired = tq.repair(tq.adapters.from_numpyro(NUMPYRO, mcmc.get_samples(), model_args=(COUNTS,)))
    assert_is_the_posterior(repaired.samples)
    np.testing.assert_allclose(repaired.samples["wait"] * repaired.samples["rate"], 1, rtol=1e-5)
    predicted = numpyro.infer.Predictive(NUMPYRO, repaired.samples)(jax.random.key(1))["counts"]
    assert float(predicted.mean()) == pytest.approx(6 / 9, abs=0.05)
    # A run alone is moved towards its own posterior, which is Gamma(4, 2).
    assert float(tq.repair(mcmc).samples["rate"].mean()) == pytest.approx(2, abs=0.12)


def test_a_discrete_site_is_refused_if_held_and_otherwise_summed_out():
    def model():
        switch = numpyro.sample("switch", numpyro.distributions.Bernoulli(0.3))
        numpyro.sample("x", numpyro.distributions.Normal(2 * switch, 1.0))

    draws = {"switch": np.arange(300) % 2, "x": torch.randn(300).numpy()}
    with pytest.raises(ValueError, match=r"discrete site switch.*summed out"):
        tq.repair(tq.adapters.from_numpyro(model, draws, scored=False))
    repaired = tq.repair(tq.adapters.from_numpyro(model, {"x": draws["x"]}))
    assert float(repaired.samples["x"].mean()) == pytest.approx(0.6, abs=0.15)
