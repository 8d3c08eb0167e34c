"""A model means here what it means to its own library."""

import pickle
import warnings

import jax
import numpy as np
import numpyro
import pyro
import pytest
import torch
from numpyro.contrib.einstein import RBFKernel, SteinVI
from numpyro.primitives import mutable
from scipy import stats
from torch.testing import assert_close

import torchquant as tq
from tests.adapters.libraries import adapt, array, both, fit, handlers
from tests.reference import normal

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::FutureWarning")]

CHANCES = {"chance": np.float32([0.2, 0.5, 0.7])}


@both
@pytest.mark.parametrize("infer", [{}, {"enumerate": "parallel"}])
def test_discrete_observations_that_were_left_out_are_named(library, infer):
    def model(y=None):
        dist = library.distributions
        chance = library.sample("chance", dist.Beta(2.0, 2.0))
        label = library.sample("label", dist.Bernoulli(chance), infer=dict(infer))
        library.sample("y", dist.Bernoulli(chance), obs=y, infer=dict(infer))
        library.sample("z", dist.Normal(chance + label, 1.0), obs=array(library, 0.5))

    with pytest.warns(tq.InputWarning, match=r"site 'y'.*model_args"):
        adapt(library, model, CHANCES, scored=False)
    with warnings.catch_warnings():
        warnings.simplefilter("error", tq.TorchquantWarning)
        adapt(library, model, CHANCES, model_args=(array(library, 1.0),), scored=False)


@both
def test_counts_that_cannot_be_summed_out_are_named(library):
    def model():
        chance = library.sample("chance", library.distributions.Beta(2.0, 2.0))
        library.sample("y", library.distributions.Binomial(array(library, [3, 5]), probs=chance))

    with pytest.raises(ValueError, match=r"site 'y'.*model_args"):
        adapt(library, model, CHANCES)


@both
def test_a_simulator_with_no_gradient_is_thinned_as_it_is(library):
    def model():
        a = library.sample("a", library.distributions.Normal(0.0, 1.0))
        if library is pyro:
            simulated = torch.as_tensor(np.tanh(a.numpy()))
        else:
            simulated = jax.pure_callback(np.tanh, jax.ShapeDtypeStruct((), "float32"), a, vmap_method="expand_dims")
        library.sample("y", library.distributions.Normal(simulated, 0.5), obs=array(library, 0.4))

    samples = {"a": array(library, np.float32([0, 1, 2]))}
    with pytest.raises(ValueError, match=r"gradient could not be found.*scored=False"):
        adapt(library, model, samples)
    with pytest.raises(ValueError, match="gradient could not be found"):
        adapt(library, model, samples, scored=False).density.function(torch.zeros(2, 1), torch.arange(2))
    if library is numpyro:
        mcmc = numpyro.infer.MCMC(numpyro.infer.SA(model), num_warmup=0, num_samples=40, progress_bar=False)
        mcmc.run(jax.random.key(0))
        with pytest.warns(tq.CorrectionWarning, match=r"gradient could not be found.*correct=False"):
            assert adapt(library, mcmc).scores is None


@both
def test_discrete_sites_are_matched_with_the_continuous_ones(library):
    def model():
        with library.plate("effects", 6):
            included = library.sample("included", library.distributions.Bernoulli(0.3))
            library.sample("size", library.distributions.Normal(0.1 * included, 1.0))

    included = (normal(1500, 6, seed=1) > stats.norm.ppf(0.7)).float()
    samples = {"included": included, "size": 0.1 * included + normal(1500, 6, seed=2).float()}
    candidates = adapt(library, model, {name: array(library, values.numpy()) for name, values in samples.items()})
    chosen = tq.thin(pickle.loads(pickle.dumps(candidates)), 50, correct=library is pyro).indices
    errors = included[chosen].mean(0) - included.mean(0)
    assert errors.square().mean().sqrt() < 0.025  # a random subset's is 0.065


def poisson_counts(y=None):
    rate = pyro.sample("rate", pyro.distributions.LogNormal(0.0, 1.0))
    pyro.factor("tilt", -rate)
    with pyro.plate("data", 4, subsample_size=2) as rows:
        pyro.sample("y", pyro.distributions.Poisson(rate), obs=None if y is None else y[rows])


@pytest.mark.parametrize("kind", ["AutoNormalMessenger", "AutoHierarchicalNormalMessenger", "AutoRegressiveMessenger"])
def test_a_messenger_guides_density_is_of_the_latent_sites_alone(kind):
    guide = getattr(pyro.infer.autoguide, kind)(poisson_counts, init_scale=0.5)
    candidates = fit(pyro, poisson_counts, guide, torch.tensor([1.0, 0, 2, 3]), steps=2, samples=300)
    logs = candidates.points[:, 0].numpy()
    # The guide is normal in the logarithm, so this is a quadratic.
    of_guide = 6 * logs - 5 * np.exp(logs) - logs**2 / 2 - candidates.density.log_ratios.numpy()
    quadratic = np.polynomial.Polynomial.fit(logs, of_guide, 2).convert()
    np.testing.assert_allclose(quadratic(logs), of_guide, atol=1e-3)
    assert (-2 * quadratic.coef[2]) ** -0.5 == pytest.approx(logs.std(), rel=0.15)
    with pytest.raises(ValueError, match=r"site 'y'.*model_args"):
        fit(pyro, poisson_counts, guide, torch.ones(4), steps=0, model_args=())


def test_mutable_state_keeps_its_fitted_value():
    def model():
        running = mutable("norm", {"steps": jax.numpy.zeros(())})
        running["steps"] = running["steps"] + 1
        mutable("empty", {})
        numpyro.sample("x", numpyro.distributions.Normal(running["steps"], 1.0))

    guide = numpyro.infer.autoguide.AutoNormal(model)
    svi = numpyro.infer.SVI(model, guide, numpyro.optim.Adam(0.1), numpyro.infer.Trace_ELBO())
    result = svi.run(jax.random.key(0), 5, progress_bar=False)
    for params in (result, result.state):
        candidates = adapt(numpyro, svi, 9, params=params)
        assert_close(candidates.scores, 7 - candidates.points)  # one run to start, five steps, and this run
    with pytest.raises(ValueError, match="no 'norm'; pass the whole result"):
        adapt(numpyro, svi, params=result.params)


def partly_seen(library):
    def model():
        centre = library.sample("centre", library.distributions.Normal(0.0, 1.0))
        with library.plate("data", 3):
            y, seen = array(library, [1.0, 2.0, 1.0]), array(library, [True, False, True])
            library.sample("y", library.distributions.LogNormal(centre, 1.0), obs=y, obs_mask=seen)

    return model


@both
def test_masked_entries_are_no_variables_even_if_they_have_drifted_away(library):
    samples = {"centre": np.float32([0, 1]), "y_unobserved": np.float32([[np.inf, 1, 0], [3, np.e**3, 5]])}
    candidates = adapt(library, partly_seen(library), samples)
    assert candidates.names == ["centre", "y_unobserved[1]"]
    assert candidates.variables.names == [*candidates.names, "y[0]", "y[1]", "y[2]"]
    assert_close(candidates.scores, torch.tensor([[0.0, 0], [-1, -2]]), atol=1e-5, rtol=0)
    assert_close(candidates.density.function(candidates.points, torch.arange(2))[1], candidates.scores)
    new = candidates.density.constrain(candidates.points).restore(torch.tensor([1]))
    np.testing.assert_allclose(new["y_unobserved"], [[1, np.e**3, 1]], rtol=1e-5)


@both
@pytest.mark.parametrize("masks", [True, False])
def test_ratios_need_a_guide_that_masks_the_same_entries(library, masks):
    def guide():
        library.param("unused", array(library, 0.0))
        centre = library.sample("centre", library.distributions.Normal(0.0, 3**-0.5))  # the posterior itself
        with library.plate("data", 3), handlers(library).mask(mask=array(library, [not masks, True, not masks])):
            library.sample("y_unobserved", library.distributions.LogNormal(centre, 1.0))

    ratios = fit(library, partly_seen(library), guide, steps=1, samples=50).density.log_ratios
    assert ratios.std() < 1e-4 if masks else ratios is None


@both
def test_a_masked_site_that_the_model_uses_stays_and_an_unused_simplex_goes(library):
    def model():
        dist = library.distributions
        library.sample("y", dist.Normal(library.sample("flat", dist.Normal(0.0, 1.0).mask(False)), 1.0), obs=one)
        library.sample("p", dist.Dirichlet(array(library, np.ones((2, 3), "f"))).mask(padding).to_event(1))

    one, padding = array(library, 1.0), array(library, [False, True])
    candidates = adapt(library, model, {"flat": np.float32([0, 3]), "p": np.full((2, 2, 3), 1 / 3, "f")})
    assert candidates.names == ["flat", "p[1, 0]", "p[1, 1]"]
    assert candidates.variables.names == ["flat", "p[1, 0]", "p[1, 1]", "p[1, 2]"]
    assert_close(candidates.scores[:, 0], torch.tensor([1.0, -2.0]))


@both
def test_deterministic_sites_that_the_samples_lack_can_be_the_focus(library):
    def model():
        x = library.sample("x", library.distributions.Normal(array(library, np.zeros(4, "f")), 1.0).to_event(1))
        library.deterministic("product", x[0] * x[1])
        library.deterministic("wide", x[2] * array(library, factors.numpy()))

    x, factors = normal(120, 4).float(), torch.linspace(1, 2, 1001)
    candidates = adapt(library, model, {"x": array(library, x.numpy())}, scored=False)
    for name, values in [("product", x[:, 0] * x[:, 1]), ("wide", x[:, 2:3] * factors)]:
        selection = tq.thin(candidates, 8, focus=[name])
        assert list(selection.points) == ["x"]  # Pyro's Predictive would hold a deterministic site at its old value
        assert set(selection.indices.tolist()) == set(tq.thin(x, 8, focus=values).indices.tolist())


def test_another_kind_of_fit_is_named_with_the_way_to_pass_it():
    model = partly_seen(numpyro)
    stein = SteinVI(model, numpyro.infer.autoguide.AutoNormal(model), numpyro.optim.Adam(0.1), RBFKernel())
    with pytest.raises(TypeError, match=r"not a SteinVI.*from_numpyro\(model, samples"):
        adapt(numpyro, stein, params={})
    with pytest.raises(TypeError, match=r"not a SVGD.*from_pyro\(model, samples"):
        adapt(pyro, pyro.infer.SVGD(poisson_counts, pyro.infer.RBFSteinKernel(), pyro.optim.Adam({}), 2, 1))
