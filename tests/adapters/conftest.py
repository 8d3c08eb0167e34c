import jax
import pyro
import pytest


@pytest.fixture(autouse=True)
def _own_parameters():
    with pyro.get_param_store().scope():
        yield


@pytest.fixture(autouse=True, scope="module")
def _quick_compilation():
    """These models are tiny, so nearly all of JAX's time goes on optimising them."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
