"""One way of writing a test for both Pyro and NumPyro."""

import jax
import numpyro
import numpyro.infer.autoguide
import pyro
import pyro.infer.autoguide
import pytest
import torch

import torchquant as tq

both = pytest.mark.parametrize("library", [pyro, numpyro], ids=["pyro", "numpyro"])


def array(library, values):
    return torch.as_tensor(values) if library is pyro else jax.numpy.asarray(values)


def handlers(library):
    return pyro.poutine if library is pyro else numpyro.handlers


def adapt(library, *arguments, **options):
    return (tq.adapters.from_pyro if library is pyro else tq.adapters.from_numpyro)(*arguments, **options)


def predict(library, model, count):
    """Draws of every site from the prior. Pyro's are padded, as its Predictive pads them."""
    if library is numpyro:
        return numpyro.infer.Predictive(model, num_samples=count)(jax.random.key(0))
    traces = [pyro.poutine.util.prune_subsample_sites(pyro.poutine.trace(model).get_trace()) for _ in range(count)]
    names = [name for name, site in traces[0].nodes.items() if site["type"] == "sample"]
    return {name: torch.stack([trace.nodes[name]["value"][None] for trace in traces]) for name in names}


def fit(library, model, guide, *arguments, steps=300, **options):
    """The fit, as candidates. `guide` may be the name of an automatic one."""
    guide = getattr(library.infer.autoguide, guide)(model) if isinstance(guide, str) else guide
    if library is pyro:
        svi = pyro.infer.SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.99}), pyro.infer.Trace_ELBO())
        for _ in range(steps):
            svi.step(*arguments)
        return tq.adapters.from_pyro(svi, **{"model_args": arguments, **options})
    svi = numpyro.infer.SVI(model, guide, numpyro.optim.Adam(lambda step: 0.1 * 0.99**step), numpyro.infer.Trace_ELBO())
    result = svi.run(jax.random.key(0), steps, *arguments, progress_bar=False)
    return tq.adapters.from_numpyro(svi, **{"params": result, "model_args": arguments, **options})
