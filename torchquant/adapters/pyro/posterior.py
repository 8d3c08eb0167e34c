"""Pyro's draws, with scores from the model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from torchquant._support.checks import require
from torchquant._support.conversion import as_tensor
from torchquant._support.private_apis import (
    pyro_divergences,
    pyro_has_run,
    pyro_potential_gradients,
    run_arguments,
)
from torchquant.adapters.guides import bound_fit, count_of, with_ratios
from torchquant.adapters.pyro.scorer import pyro_scorer
from torchquant.adapters.scoring import Sites
from torchquant.adapters.space import Space
from torchquant.adapters.unconstrained import Unscorable, bound, not_a_source, not_run, warn_unscorable
from torchquant.candidates import Candidates
from torchquant.draws.containers import from_sites
from torchquant.draws.draws import keeping_warnings
from torchquant.draws.sites import count_draws, stacked

_EXACT_SAMPLERS = {"NUTS", "HMC", "RandomWalkKernel"}


@keeping_warnings
def from_pyro(
    source: Any,
    samples: Any = None,
    *,
    model_args: Sequence[Any] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    scored: bool = True,
    progress: bool | None = None,
) -> Candidates:
    """Candidates from a finished Pyro `MCMC` or `SVI`, or from a model and its samples.

    Samples are a dict of `[n, ...]` sites, or a list of dicts. An `SVI` gives 4000 draws of its guide, or `samples`
    draws if that is a number, and they are scored on all the data even if the model's plates subsample.

    `points` and `scores` are `[n, d]`, over the continuous latent sites in unconstrained space, with the Jacobian
    included. Discrete sites are held at their draws if they have any, and are otherwise summed out. An `MCMC` remembers
    its model's arguments. Otherwise they must include the observations.
    `scored=False` skips the scores.

    Pyro has one stack of handlers and one parameter store for the whole process. Any call that runs a Pyro model
    borrows them, with Pyro's own validation off, so no other thread should run Pyro meanwhile.

    >>> import pyro
    >>> def model():
    ...     pyro.sample("rate", pyro.distributions.Exponential(1.0))
    >>> tq.adapters.from_pyro(model, {"rate": torch.tensor([1.0, 3.0])}).scores
    tensor([[ 0.],
            [-2.]])
    """
    pyro = require("pyro", "pyro", "from_pyro")
    from torchquant.adapters.pyro.density import ModelDensity, PotentialDensity

    if isinstance(source, pyro.infer.SVI):
        from torchquant.adapters.pyro.variational import draw_from

        fit = bound_fit(source, model_args, model_kwargs)
        guide, whole_model = draw_from(*fit, source.guide, count_of(samples), progress)
        scorer = pyro_scorer(pyro, partial(ModelDensity, whole_model, dict(guide.samples)))
        return with_ratios(Space(scorer, guide.samples, scored, progress), guide, progress)
    if isinstance(samples, list | tuple):
        samples = stacked(samples, lambda values: torch.stack([as_tensor(v, "samples").detach() for v in values]))

    model = source
    chains = None
    exact_sampler = as_sampled = False
    if isinstance(source, pyro.infer.MCMC):
        if not pyro_has_run(source):
            raise not_run()
        as_sampled = not model_args and not model_kwargs
        if samples is None:
            samples = source.get_samples()
            chains = [count_draws(samples) // source.num_chains] * source.num_chains
            exact_sampler = type(source.kernel).__name__ in _EXACT_SAMPLERS and as_sampled
        model = getattr(source.kernel, "model", None)
        run_args, run_kwargs = run_arguments(source)
        model_args = model_args or run_args
        model_kwargs = model_kwargs or run_kwargs
    elif not callable(source) or not isinstance(samples, Mapping):
        raise not_a_source("pyro", source)
    sites = {name: as_tensor(values, f"site {name!r}").detach() for name, values in samples.items()}
    count_draws(sites)
    if model is None:
        density: Any = partial(PotentialDensity, source.kernel.potential_fn, source.transforms or {}, sites)
    else:
        density = partial(ModelDensity, bound(model, model_args, model_kwargs), sites, as_sampled)
    try:
        draws = Space(pyro_scorer(pyro, density), samples, scored, progress).draws
    except Unscorable as error:  # as after MCMC(save_params=...)
        if chains is None:
            raise
        draws = from_sites(sites, None, samples)
        if scored:
            warn_unscorable(error)
    run = replace(draws.run, divergences=0 if chains is None else pyro_divergences(source))
    return replace(draws.with_density(sampled_exactly=exact_sampler), chains=chains, run=run)


def read_hook(kernel: Any, samples: Mapping[str, torch.Tensor], scored: bool) -> tuple[Candidates, Sites]:
    """The one unconstrained draw that a `hook_fn` is given, and that draw in the model's own space."""
    transforms = getattr(kernel, "transforms", None) or {}
    point = {name: samples[name].detach()[None] for name in sorted(samples)}
    draw = {
        name: (transforms[name].inv(value[0])[None] if name in transforms else value) for name, value in point.items()
    }
    gradients = pyro_potential_gradients(kernel) if scored else None
    scores = {name: -gradient[None] for name, gradient in gradients.items()} if gradients else None
    return from_sites(point, scores, draw), draw
