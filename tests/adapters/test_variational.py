"""Variational fits, against conjugate posteriors and ArviZ's importance sampling."""

import math
import pickle

import arviz
import numpy as np
import numpyro
import pyro
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.testing import assert_close

import torchquant as tq
from tests.adapters.libraries import array, both, fit
from tests.reference import normal
from torchquant.diagnostics.importance import pareto_smooth

pytestmark = pytest.mark.slow

COUNTS = np.random.default_rng(0).poisson(0.3, 12).astype(np.float32)
EXACT = stats.gamma(2 + COUNTS.sum(), scale=1 / (1 + len(COUNTS)))


def counts_model(library, batch=None):
    def model(counts):
        rate = library.sample("rate", library.distributions.Gamma(2.0, 1.0))
        with library.plate("data", len(counts), subsample_size=batch) as rows:
            library.sample("counts", library.distributions.Poisson(rate), obs=counts[rows])

    return model


@pytest.mark.filterwarnings("ignore:thin. the guide is too far")
@pytest.mark.parametrize(
    ("library", "guide", "batch"),
    [(pyro, "AutoNormal", None), (pyro, "AutoMultivariateNormal", 5), (numpyro, "AutoNormal", 5)],
)
def test_a_conjugate_posterior_is_recovered(library, guide, batch):
    candidates = fit(library, counts_model(library, batch), guide, array(library, COUNTS))
    shape, rate = 2 + COUNTS.sum(), 1 + len(COUNTS)
    assert_close(candidates.scores, shape - rate * candidates.points.exp(), rtol=1e-4, atol=1e-4)
    selection = pickle.loads(pickle.dumps(tq.thin(candidates, 64)))
    rates = np.asarray(selection.points["rate"])
    assert [rates.mean(), rates.std()] == pytest.approx([EXACT.mean(), EXACT.std()], abs=0.07 * EXACT.std())
    assert selection.report.pareto_k == pytest.approx(arviz.psislw(candidates.density.log_ratios.numpy().copy())[1])
    assert "Pareto k" in str(selection.report)


@both
def test_the_ratios_of_a_hand_written_guide_even_if_the_fit_was_scaled(library):
    def guide(counts):
        library.param("unused", array(library, 0.0))
        library.sample("rate", library.distributions.LogNormal(-1.0, 0.6))

    scaled = (pyro.poutine if library is pyro else numpyro.handlers).scale
    model, guide = scaled(counts_model(library, 4), scale=0.01), scaled(guide, scale=0.01)
    candidates = fit(library, model, guide, array(library, COUNTS), steps=int(library is numpyro), samples=300)
    rates = candidates.points[:, 0].exp().numpy()
    expected = EXACT.logpdf(rates) - stats.lognorm(0.6, scale=math.exp(-1)).logpdf(rates)
    assert len(rates) == 300
    assert stats.kstest(np.log(rates), stats.norm(-1, 0.6).cdf).pvalue > 1e-3
    assert np.ptp(candidates.density.log_ratios.numpy() - expected) < 1e-3


@both
@pytest.mark.filterwarnings("ignore:thin")
def test_local_sites_in_a_subsampled_plate_and_a_parameter_of_the_model(library):
    y = array(library, np.float32([4, 5, 6, 5, 4, 6]))

    def model(y):
        centre = library.param("centre", array(library, 0.0))
        with library.plate("data", 6, subsample_size=3) as rows:
            library.sample(
                "y",
                library.distributions.Normal(library.sample("z", library.distributions.Normal(centre, 1.0)), 1.0),
                obs=y[rows],
            )

    def plates(y):
        return library.plate("data", 6, subsample_size=3)

    candidates = fit(library, model, library.infer.autoguide.AutoNormal(model, create_plates=plates), y, steps=300)
    centres = candidates.scores + 2 * candidates.points - torch.tensor(np.asarray(y))
    assert candidates.points.shape == (4000, 6)
    assert float(centres.std()) < 1e-4
    assert float(centres.mean()) > 2  # it began at zero
    means = np.asarray(tq.thin(candidates, 40).points["z"]).mean(0)
    assert means == pytest.approx((float(centres.mean()) + np.asarray(y)) / 2, abs=0.1)


def test_a_poor_guide_warns():
    def model():
        x = pyro.sample("x", pyro.distributions.Normal(0.0, 1.0))
        pyro.sample("y", pyro.distributions.Normal(x, 0.1))

    with pytest.warns(tq.CorrectionWarning) as caught:
        report = tq.thin(fit(pyro, model, "AutoNormal"), 30).report
    assert any("Pareto k" in str(warning.message) for warning in caught)
    assert report.pareto_k > 0.7
    assert report.worth < 30


@both
def test_a_guide_with_spare_noise_has_no_ratios(library):
    def guide(counts):
        library.param("unused", array(library, 0.0))
        centre = library.sample("spare", library.distributions.Normal(-1.0, 0.3), infer={"is_auxiliary": True})
        library.sample("rate", library.distributions.LogNormal(centre, 0.5))

    candidates = fit(library, counts_model(library), guide, array(library, COUNTS), steps=int(library is numpyro))
    selection = tq.thin(candidates, 40)
    assert selection.report.pareto_k is None
    assert float(selection.points["rate"].mean()) == pytest.approx(EXACT.mean(), rel=0.03)


@both
@pytest.mark.parametrize(
    ("guide", "options", "message"),
    [
        ("AutoDelta", {}, "single value, as AutoDelta"),
        ("AutoNormal", {"model_args": ()}, "model_args"),
        ("AutoNormal", {"samples": {"rate": [1.0]}}, "only be their number"),
    ],
)
def test_refusals(library, guide, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(library, counts_model(library), guide, array(library, COUNTS), steps=1, **options)


@both
def test_observations_that_were_left_out_are_not_summed_out(library):
    def model(y=None):
        chance = library.sample("chance", library.distributions.Beta(2.0, 2.0))
        library.sample("y", library.distributions.Bernoulli(chance), obs=y)

    with pytest.raises(ValueError, match=r"site 'y'.*model_args"):
        fit(library, model, "AutoNormal", array(library, 1.0), steps=1, model_args=())


def test_numpyro_needs_its_parameters():
    for params, message in ((None, "params=fit"), ({}, "params has no")):
        with pytest.raises((TypeError, ValueError), match=message):
            fit(numpyro, counts_model(numpyro), "AutoNormal", array(numpyro, COUNTS), steps=1, params=params)


def test_a_guide_that_makes_its_own_noise_in_place():
    def guide(counts):
        noise = torch.empty(())
        noise.normal_()
        pyro.sample("rate", pyro.distributions.Delta(noise.exp()))

    candidates = fit(pyro, counts_model(pyro), guide, torch.tensor(COUNTS), steps=0, samples=200)
    assert stats.kstest(candidates.points[:, 0], "norm").pvalue > 1e-3
    assert candidates.density.log_ratios is None


def test_reading_a_pyro_fit_changes_nothing():
    model = counts_model(pyro, 3)
    svi = pyro.infer.SVI(model, pyro.infer.autoguide.AutoNormal(model), pyro.optim.Adam({}), pyro.infer.Trace_ELBO())
    svi.step(torch.tensor(COUNTS))
    state = torch.get_rng_state()
    tq.adapters.from_pyro(svi, 50, model_args=(torch.tensor(COUNTS),))
    assert torch.get_rng_state().equal(state)
    assert pyro.poutine.trace(model).get_trace(torch.tensor(COUNTS)).nodes["counts"]["value"].shape == (3,)


@both
def test_a_list_of_draws(library):
    rates = array(library, np.float32([0.2, 0.5, 1.0]))
    read = tq.adapters.from_pyro if library is pyro else tq.adapters.from_numpyro
    arguments = {"model_args": (array(library, COUNTS),)}
    listed = read(counts_model(library), [{"rate": rate} for rate in rates], **arguments)
    assert_close(listed.scores, read(counts_model(library), {"rate": rates}, **arguments).scores)
    with pytest.raises(TypeError, match="entry 1"):
        read(counts_model(library), [{"rate": rates[0]}, {}], **arguments)


@given(count=st.integers(30, 3000), spread=st.floats(0.05, 30), seed=st.integers(0, 99))
def test_smoothing_matches_arviz(count, spread, seed):
    log_ratios = spread * normal(count, seed=seed)
    log_weights, shape = arviz.psislw(log_ratios.numpy().copy())
    assert pareto_smooth(log_ratios).pareto_k == pytest.approx(float(shape), abs=1e-6)
    np.testing.assert_allclose(pareto_smooth(log_ratios).weights, np.exp(log_weights), rtol=1e-5, atol=1e-12)


def test_an_exact_guide_has_no_tail():
    assert pareto_smooth(torch.zeros(1000).double()).pareto_k < 0
