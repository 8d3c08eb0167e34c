"""A run's scores are the sampler's own, or are not used."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import torch
from numpyro.infer import HMC, MCMC, NUTS, SA, Predictive

import torchquant as tq
from torchquant.adapters import from_numpyro

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::FutureWarning")]


def run(kernel, *args, draws=400, options=None, **kwargs):
    mcmc = MCMC(kernel, num_warmup=100, num_samples=draws, progress_bar=False, **(options or {}))
    mcmc.run(jax.random.key(5), *args, **kwargs)
    return mcmc


def with_random_param():
    centre = numpyro.param("centre", lambda key: 3 * jax.random.normal(key, (2,)))
    numpyro.deterministic("centres", centre)
    numpyro.sample("x", dist.LogNormal(centre, 1.0).to_event(1))


def test_a_randomly_initialised_param():
    mcmc = run(HMC(with_random_param), draws=30, extra_fields=("z_grad",))
    gradients, candidates = mcmc.get_extra_fields()["z_grad"]["x"], from_numpyro(mcmc)
    np.testing.assert_allclose(candidates.scores, -gradients, atol=1e-4)
    unscored = from_numpyro(mcmc, scored=False).density
    np.testing.assert_allclose(unscored.function(candidates.points, torch.arange(30))[1], -gradients, atol=1e-4)
    new = unscored.constrain(candidates.points).restore(torch.arange(30))
    np.testing.assert_allclose(new["centres"], mcmc.get_samples()["centres"])


def test_a_sampler_that_stores_only_energies():
    mcmc = run(SA(with_random_param), draws=30)
    energy = float(np.square(from_numpyro(mcmc).scores[-1].numpy()).sum() / 2 + np.log(2 * np.pi))
    assert energy == pytest.approx(float(mcmc.last_state.potential_energy), abs=1e-3)


def test_data_that_changed_after_the_run():
    data = np.zeros(3, np.float32)
    mcmc = run(
        HMC(
            lambda y: numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal())), obs=y),
            trajectory_length=0.8,
        ),
        data,
    )
    data += 1
    with pytest.warns(UserWarning, match="differ from the sampler's"):
        selection = tq.thin(mcmc, 20)
    assert abs(selection.points["mu"].mean()) < 0.15
    assert len(selection.report.warnings) == 1
    with pytest.raises(ValueError, match="differ from the sampler's"):
        from_numpyro(mcmc, scored=False).density.function(torch.zeros(1, 1), torch.arange(1))


def test_stored_gradients_stand_in_for_data_that_changed_after_the_run():
    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal())), obs=y)

    data = np.zeros(3, np.float32)
    mcmc = run(HMC(model), data, draws=30, extra_fields=("z_grad",))
    data += 1
    # The prior and three observations of zero give a posterior with mean 0 and precision 4.
    np.testing.assert_allclose(from_numpyro(mcmc).scores[:, 0], -4 * mcmc.get_samples()["mu"], atol=1e-4)


def test_postprocessed_draws_are_not_scored():
    mcmc = run(NUTS(potential_fn=lambda z: z**2 / 2), options={"postprocess_fn": jnp.exp}, init_params=0.0)
    with pytest.warns(UserWarning, match="postprocess_fn"):
        points = tq.thin(mcmc, 20).points
    assert np.log(points).mean() == pytest.approx(np.log(mcmc.get_samples()).mean(), abs=0.05)


def test_a_likelihood_whose_support_depends_on_a_parameter():
    def model():
        top = numpyro.sample("top", dist.Exponential(1.0))
        numpyro.factor("uniform", jnp.where(top > 1, -jnp.log(top), -jnp.inf))

    draws = 1 + np.random.default_rng(0).exponential(size=2000)
    draws = draws[np.random.default_rng(1).random(2000) < 1 / draws]
    selection = tq.thin(from_numpyro(model, {"top": draws}), 30)
    assert not selection.report.warnings
    assert selection.points["top"].mean() == pytest.approx(draws.mean(), abs=0.03)


def test_a_converged_run_is_not_moved_beyond_its_monte_carlo_error():
    @jax.custom_jvp
    def potential(z):
        return z**2 / 2

    potential.defjvp(lambda z, tangent: (potential(*z), (z[0] - 0.5) * tangent[0]))  # NUTS stays exact all the same
    mcmc = run(NUTS(potential_fn=potential), draws=3000, init_params=0.0)
    selection = tq.thin(mcmc, 20)
    assert abs(selection.points.mean()) < 0.1
    assert not selection.report.corrected


@pytest.mark.filterwarnings("error:thin")
def test_reports_and_plots_are_in_the_models_own_space():
    def model():
        numpyro.deterministic("twice", 2 * numpyro.sample("tau", dist.LogNormal()))
        numpyro.sample("mu", dist.Normal())

    mcmc = run(NUTS(model), options={"num_chains": 2, "chain_method": "sequential"})
    selection = tq.thin(mcmc, 10)
    for name, draws in mcmc.get_samples().items():
        assert isinstance(selection.points[name], jax.Array)
        np.testing.assert_array_equal(selection.points[name], draws[selection.indices.numpy()])
    assert Predictive(model, selection.points)(jax.random.key(0))["twice"].shape == (10,)
    assert list(selection.report.to_frame().index) == ["tau", "mu", "twice"]
    for unconstrained, expected in ((False, selection.points["tau"]), (True, np.log(selection.points["tau"]))):
        figure = tq.plotting.plot_points(selection, mcmc, coordinates=["tau", "mu"], unconstrained=unconstrained)
        np.testing.assert_allclose(figure.axes[0].collections[1].get_offsets()[:, 0], expected, atol=1e-5)
