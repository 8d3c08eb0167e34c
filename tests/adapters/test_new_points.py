"""A model's density at new points, and the samples that those points stand for."""

import pickle

import jax
import numpy as np
import numpyro
import numpyro.infer.reparam
import pyro
import pyro.infer.reparam
import pytest
import torch
from torch.testing import assert_close

from tests.adapters.libraries import adapt, array, both, handlers, predict
from tests.reference import normal

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::FutureWarning")]


def awkward(library):
    def model():
        dist = library.distributions
        top = library.sample("top", dist.Exponential(1.0))
        library.sample("below", dist.Uniform(0.0, top))
        library.sample("shares", dist.Dirichlet(array(library, [2.0, 3.0, 4.0])))
        with (
            library.plate("rows", 2),
            handlers(library).reparam(config={"x": library.infer.reparam.LocScaleReparam(0.0)}),
        ):
            x = library.sample("x", dist.Normal(1.0, top))
        library.deterministic("twice", 2 * top)
        library.sample("y", dist.Normal(x.sum(), 1.0), obs=array(library, 0.5))

    return model


@both
def test_new_rows_become_samples_like_the_old_with_nothing_stale(library):
    model = awkward(library)
    old = predict(library, model, 9)
    candidates = adapt(library, model, old, scored=False)
    rows = normal(5, 6).float()
    draws = pickle.loads(pickle.dumps(candidates.density.constrain(rows)))
    new = draws.restore(torch.arange(5))
    assert draws.points.equal(rows)
    assert draws.scores is None
    assert draws.variables.names == [name for name in candidates.variables.names if name[0] != "y"]
    assert list(new) == [name for name in old if name != "y"]
    for name, values in new.items():
        assert (type(values), values.dtype, values.shape[1:]) == (type(old[name]), old[name].dtype, old[name].shape[1:])
    top = rows[:, 0].exp()
    expected = {
        "below": top * rows[:, 1].sigmoid(),
        "shares": torch.distributions.StickBreakingTransform()(rows[:, 2:4]),
        "x": 1 + top[:, None] * rows[:, 4:],
        "twice": 2 * top,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(np.asarray(new[name]).squeeze(), values, rtol=1e-4)
    again = adapt(library, model, new)
    assert_close(again.points, rows, atol=1e-4, rtol=0)
    assert_close(candidates.density.function(rows, torch.arange(5))[1], again.scores, atol=1e-3, rtol=1e-3)


@both
def test_discrete_sites_are_held_or_else_summed_out_with_what_depends_on_them(library):
    def model():
        x = library.sample("x", library.distributions.Normal(0.0, 1.0))
        library.deterministic("twice", 2 * x)
        shift = library.deterministic("shift", x + library.sample("label", library.distributions.Bernoulli(0.5)))
        library.sample("y", library.distributions.Normal(shift, 1.0), obs=array(library, 0.25))

    samples = dict.fromkeys(["x", "twice", "shift"], np.float32([0, 1, 1]))
    density = adapt(library, model, samples | {"label": array(library, [0.0, 1, 0])}, scored=False).density
    assert (density.held, density.constrain) == (("label",), None)
    assert_close(density.function(torch.zeros(2, 1), torch.tensor([1, 2]))[1], torch.tensor([[-0.75], [0.25]]))
    density = adapt(library, model, samples, scored=False).density
    new = density.constrain(torch.tensor([[3.0], [4.0]])).restore(torch.tensor([1]))
    assert density.held == ()
    assert {name: values.tolist() for name, values in new.items()} == {"x": [4], "twice": [8]}


@pytest.mark.parametrize("branches", [False, True])
@pytest.mark.parametrize("scored", [False, True])
def test_a_point_at_which_the_model_raises_spoils_no_other(branches, scored):
    calls = []

    def model():
        calls.append(1)
        x = pyro.sample("x", pyro.distributions.Normal(0.0, 1.0))
        if branches and x < 0:
            raise ArithmeticError("negative")
        pyro.factor("root", torch.linalg.cholesky(x.reshape(1, 1)).sum())

    function = adapt(pyro, model, {"x": torch.ones(3)}, scored=scored).density.function
    x = torch.tensor([4.0, -1, 1, 9, -2])
    values, scores = function(x[:, None], torch.arange(5))
    assert values.isfinite().equal(x > 0)
    assert_close(scores[:, 0], 0.5 / x.sqrt() - x, equal_nan=True)
    calls.clear()
    function(x[:, None].abs(), torch.arange(5))
    assert len(calls) == (5 if branches else 1)


def test_a_potential_function_of_a_tree():
    kernel = numpyro.infer.HMC(potential_fn=lambda z: (z[0] ** 2 + (z[1]["a"] ** 2).sum()) / 2)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=0, num_samples=3, progress_bar=False)
    mcmc.run(jax.random.key(0), init_params=(0.0, {"a": jax.numpy.zeros(2)}))
    density, rows = adapt(numpyro, mcmc, scored=False).density, normal(4, 3).float()
    assert_close(density.function(rows, torch.zeros(4).long())[1], -rows)
    first, second = pickle.loads(pickle.dumps(density.constrain(rows))).restore(torch.arange(4))
    np.testing.assert_array_equal(np.column_stack([first, second["a"]]), rows)
