"""What a sampler knew reaches the report, and sparse simplexes keep their draws."""

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.infer
import pyro
import pytest
import torch
from torch.testing import assert_close

import torchquant as tq
from tests.reference import normal
from torchquant.adapters.simplex import StickBreaking

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchquant.TorchquantWarning")]


def funnel(library):
    height = library.sample("height", library.distributions.Normal(0.0, 3.0))
    library.sample("x", library.distributions.Normal(0.0, 2.718**height))


def assert_reported(source, count):
    assert count > 0
    with pytest.warns(tq.ConvergenceWarning, match=f"{count} of the sampler's transitions diverged"):
        assert f"{count} divergent" in " ".join(str(tq.thin(source, 10).report).split())


def test_numpyros_divergences_and_arvizs():
    kernel = numpyro.infer.NUTS(lambda: funnel(numpyro), target_accept_prob=0.5)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=100, num_samples=500, progress_bar=False)
    mcmc.run(jax.random.key(0))
    for source in (mcmc, arviz.from_numpyro(mcmc)):
        assert_reported(source, int(mcmc.get_extra_fields()["diverging"].sum()))


def test_pyros_divergences():
    kernel = pyro.infer.NUTS(lambda: funnel(pyro), step_size=1.5, adapt_step_size=False, max_tree_depth=4)
    mcmc = pyro.infer.MCMC(kernel, 200, warmup_steps=0, disable_progbar=True)
    mcmc.run()
    assert_reported(mcmc, len(mcmc.diagnostics()["divergences"]["chain 0"]))


def test_stick_breaking_is_that_of_torch_and_numpyro():
    x, ours, theirs = normal(7, 4), StickBreaking(torch), torch.distributions.StickBreakingTransform()
    assert_close(ours(x), theirs(x))
    assert_close(ours.inv(theirs(x)), x)
    assert_close(ours.log_abs_det_jacobian(x, ours(x)), theirs.log_abs_det_jacobian(x, theirs(x)))
    expected = jax.jit(numpyro.distributions.transforms.StickBreakingTransform().__call__)(x.numpy())
    np.testing.assert_allclose(jax.jit(StickBreaking(jnp))(x.numpy()), expected, rtol=1e-4)


@pytest.mark.parametrize(("library", "counts"), [(pyro, [30.0, 4, 0, 0, 0]), (pyro, [0.0, 0]), (numpyro, [0.0, 0, 5])])
def test_exact_draws_of_a_sparse_dirichlet_are_kept(library, counts):
    alpha = torch.tensor(counts) + 0.15
    draws = torch.distributions.Dirichlet(alpha).sample((2000,))
    convert, adapt = (
        (torch.clone, tq.adapters.from_pyro) if library is pyro else (torch.Tensor.numpy, tq.adapters.from_numpyro)
    )

    def model():
        library.sample("p", library.distributions.Dirichlet(convert(alpha)))

    selection = tq.thin(adapt(model, {"p": convert(draws)}), 60)
    assert selection.report.dropped == 0
    tiny = np.mean(np.asarray(selection.points["p"]) < 1e-4, axis=0)
    assert tiny == pytest.approx((draws < 1e-4).double().mean(0).numpy(), abs=0.06)
