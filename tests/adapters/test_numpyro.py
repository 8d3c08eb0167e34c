from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import torch
from numpyro.contrib.control_flow import scan
from numpyro.contrib.funsor import config_enumerate, enum
from numpyro.infer import HMC, MCMC, Predictive
from numpyro.infer.util import potential_energy

import torchquant as tq
from torchquant.adapters import from_numpyro

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:thin", "ignore::FutureWarning")]

DATA = np.array([-1.0, 0.3, 2.0, 2.5], np.float32)
KEY = jax.random.key(0)


def constrained(data=None, *, spread=1.0):
    scale = numpyro.sample("scale", dist.LogNormal(0.0, spread))
    level = numpyro.sample("level", dist.Uniform(-2.0, 3.0 + scale))
    numpyro.sample("shares", dist.Dirichlet(jnp.array([2.0, 3.0, 4.0])))
    numpyro.sample("rising", dist.TransformedDistribution(dist.Normal(np.zeros(2)), dist.transforms.OrderedTransform()))
    numpyro.deterministic("twice", 2 * scale)
    with numpyro.plate("rows", 4):
        numpyro.sample("y", dist.Normal(level + numpyro.sample("offset", dist.Normal()), scale), obs=data)


def mixture(data, *, spread):
    centres = numpyro.sample("centres", dist.Normal(jnp.array([-1.0, 2.0]), spread).to_event(1))
    with numpyro.plate("rows", 4):
        label = numpyro.sample("label", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
        numpyro.sample("y", dist.Normal(centres[label], 1.0), obs=data)


def series(data, *, spread):
    def step(previous, y):
        state = numpyro.sample("state", dist.LogNormal(jnp.log(previous), spread))
        return state, numpyro.sample("y", dist.Normal(state), obs=y)

    scan(step, 1.0, jnp.asarray(data))


@pytest.mark.parametrize("model", [constrained, mixture, series])
def test_scores_and_new_samples_match_numpyros_own(model):
    bound = partial(model, DATA, spread=0.5)
    samples = jax.jit(Predictive(bound, num_samples=6).__call__)(KEY)
    samples.pop("label", None)
    candidates = from_numpyro(bound, samples)
    points = candidates.layout.unflatten(candidates.points.numpy())
    summed = enum(config_enumerate(bound), -2) if model is mixture else bound
    potential = partial(potential_energy, summed, (), {}, enum=model is mixture)
    gradients = jax.jit(jax.vmap(jax.grad(potential)))(points)
    expected = np.concatenate([-np.reshape(np.asarray(gradients[name]), (6, -1)) for name in points], axis=1)
    np.testing.assert_allclose(candidates.scores, expected, atol=1e-3, rtol=1e-3)
    for name, draws in candidates.density.constrain(candidates.points).restore(torch.arange(6)).items():
        np.testing.assert_allclose(draws, samples[name], atol=1e-4, rtol=1e-3)


def test_a_potential_function():
    start = jnp.zeros(2)
    kernel = HMC(potential_fn=lambda z: jnp.sum(z**2) / 2, step_size=0.5, trajectory_length=1.0)
    mcmc = MCMC(kernel, num_warmup=0, num_samples=20, progress_bar=False)
    mcmc.run(KEY, init_params=start)
    candidates = from_numpyro(mcmc)
    np.testing.assert_allclose(candidates.scores, -candidates.points)
    assert jax.tree.structure(tq.thin(mcmc, 3).points) == jax.tree.structure(start)
    later_half = jax.tree.map(lambda draws: draws[10:], mcmc.get_samples())
    np.testing.assert_array_equal(from_numpyro(mcmc, later_half).points, candidates.points[10:])


def test_a_model_that_branches_on_a_value():
    def model():
        x = numpyro.sample("x", dist.Normal())
        numpyro.factor("tilt", x if x > 0 else 3 * x)

    np.testing.assert_allclose(from_numpyro(model, {"x": np.array([-1.0, 2.0])}).scores[:, 0], [4, -1])


def test_boundaries_are_survived_and_values_outside_are_named():
    def model():
        numpyro.sample("p", dist.Beta(0.5, 0.5))
        numpyro.sample("shares", dist.Dirichlet(jnp.full(3, 0.5)))

    samples = {"p": np.float32([0, 1, 0.5]), "shares": np.float32([[1, 0, 0], [0.2, 0.3, 0.5], [0, 0.5, 0.5]])}
    assert from_numpyro(model, samples).points[:, 0].sign().tolist() == [-1, 1, 0]
    with pytest.raises(ValueError, match="draw 1 of site 'p' is outside"):
        from_numpyro(model, samples | {"p": np.float32([0.5, 1.5, 0.5])})


def test_subsampling_is_refused_unless_it_takes_every_row():
    def model(batch):
        level = numpyro.sample("level", dist.Normal())
        with numpyro.plate("rows", 4, subsample_size=batch) as rows:
            numpyro.sample("y", dist.Normal(level), obs=jnp.asarray(DATA)[rows])

    levels = np.float32([0, 1])
    scores = from_numpyro(model, {"level": levels}, model_args=(4,)).scores
    np.testing.assert_allclose(scores[:, 0], DATA.sum() - 5 * levels, rtol=1e-5)
    with pytest.raises(ValueError, match="plate 'rows' subsamples"):
        from_numpyro(model, {"level": levels}, model_args=(2,))


def test_sites_are_found_from_a_draw_and_not_from_the_prior():
    def model():
        level = numpyro.sample("level", dist.ImproperUniform(dist.constraints.real, (), ()))
        precision = numpyro.sample("precision", dist.Gamma(1e-6, 1e-6))  # its samples round to zero
        numpyro.sample("y", dist.Normal(level, precision**-0.5, validate_args=True), obs=1.0)
        with numpyro.handlers.reparam(config={"angle": numpyro.infer.reparam.CircularReparam()}):
            numpyro.sample("angle", dist.VonMises(0.0, 2.0))

    samples = {"level": np.float32([0, 3]), "precision": np.float32([1, 2]), "angle_unwrapped": np.float32([1, 7])}
    scores = from_numpyro(model, samples | {"angle": np.float32([1, 7 - 2 * np.pi])}).scores
    np.testing.assert_allclose(scores, [[1, 0, -2 * np.sin(1)], [-4, -3.5, -2 * np.sin(7)]], atol=1e-4)


def test_forward_mode_differentiation():
    def model():
        a = numpyro.sample("a", dist.Normal())
        numpyro.factor("loop", jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] + a), (0, 0.0))[1])

    mcmc = MCMC(HMC(model, forward_mode_differentiation=True), num_warmup=0, num_samples=5, progress_bar=False)
    mcmc.run(KEY)
    for candidates in (from_numpyro(mcmc), from_numpyro(model, mcmc.get_samples())):
        np.testing.assert_allclose(candidates.scores, 3 - candidates.points, atol=1e-5)
