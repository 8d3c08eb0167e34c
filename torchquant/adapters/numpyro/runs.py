"""The draws of a finished NumPyro run, with scores only if they are the sampler's own. Importing this imports JAX."""

import copy
from dataclasses import replace
from functools import cache
from typing import Any

import jax
import numpy as np
import torch
from jax.errors import UnexpectedTracerError
from torch import Tensor

from torchquant._support.fallbacks import Attempt
from torchquant._support.notices import CorrectionWarning, warn
from torchquant._support.private_apis import numpyro_model, numpyro_potential, numpyro_uses_forward_mode, run_arguments
from torchquant.adapters.numpyro.density import ModelDensity, PotentialDensity, named_leaves
from torchquant.adapters.numpyro.scorer import numpyro_scorer
from torchquant.adapters.space import Space
from torchquant.adapters.unconstrained import Unscorable, bound, warn_unscorable
from torchquant.draws.draws import Density, Draws

TOLERANCE = 0.02  # in nats, and in scores times standard deviations: far above rounding, and below what could matter
_EXACT_SAMPLERS = {"NUTS", "HMC", "SA", "BarkerMH", "AIES", "ESS", "MixedHMC", "DiscreteHMCGibbs"}
_DIFFERENT = "the model's scores differ from the sampler's"
_UNCHANGED = "Check that the model and its data are unchanged"


def read_run(mcmc: Any, scored: bool, progress: bool | None) -> Draws:
    samples = mcmc.get_samples()
    draws = _read(mcmc, samples, scored, progress)
    chains = [len(draws) // mcmc.num_chains] * mcmc.num_chains
    fields = mcmc.get_extra_fields()
    flags = fields.get("diverging", fields.get("hmc_state.diverging", 0))  # a Gibbs sampler holds its HMC's state
    run = replace(draws.run, divergences=int(np.sum(flags)))
    exact = type(mcmc.sampler).__name__ in _EXACT_SAMPLERS
    return replace(draws.with_density(sampled_exactly=exact), chains=chains, run=run)


def _read(mcmc: Any, samples: Any, scored: bool, progress: bool | None) -> Draws:
    def read(density: Any, scored: bool = scored) -> Space:
        scorer = numpyro_scorer(density, numpyro_uses_forward_mode(mcmc.sampler))
        return Space(scorer, density.samples, scored, progress, density.nest)

    model = numpyro_model(mcmc.sampler)
    arguments = run_arguments(mcmc)
    try:
        if mcmc.postprocess_fn is not None:
            raise Unscorable(
                "postprocess_fn moved the draws out of the sampler's space (for scores, pass "
                "adapters.from_numpyro(model, mcmc.get_samples(), model_args=...))"
            )
        if model is None:
            density: Any = PotentialDensity(numpyro_potential(mcmc.sampler), samples)
        else:
            density = ModelDensity(bound(model, *arguments), samples, as_sampled=True)
        space = read(density)
    except Unscorable as error:
        if scored:
            warn_unscorable(error)
        return read(PotentialDensity(None, samples), scored=False).draws.with_density(Density())

    @cache
    def agreeing() -> Draws | None:
        if _agrees_with_last_states(space, mcmc, if_unknown=not density.has_random_params):
            return space.draws
        # The run fixed something that running the model again does not reproduce, such as a randomly initialised param.
        # A potential that was built inside a JAX transformation cannot be called outside it.
        with Attempt("scoring by the run's own potential", "its stored gradients", Unscorable, UnexpectedTracerError):
            own = None if model is None else read(_with_own_potential(density, mcmc.sampler, arguments))
            if own is not None and _agrees_with_last_states(own, mcmc, if_unknown=True):
                return own.draws
        return None

    def checked() -> Any:
        draws = agreeing()
        if draws is None:
            raise ValueError(f"{_DIFFERENT}. {_UNCHANGED}, or pass the model and its samples to adapters.from_numpyro")
        return draws.density

    if not scored:  # The check computes scores, so it waits until the density is called.
        constrain = space.draws.density.constrain and (lambda rows: checked().constrain(rows))
        return space.draws.with_density(function=lambda *points: checked().function(*points), constrain=constrain)
    if (draws := agreeing()) is not None:
        return draws
    gradients = mcmc.get_extra_fields().get("z_grad")
    if gradients is not None:
        return space.draws.with_density(Density(scores=-_flat(space, gradients, len(space.draws))))
    warn(
        CorrectionWarning,
        f"{_DIFFERENT}, so they were ignored and nothing was corrected. {_UNCHANGED}. If a param is initialised at "
        'random, run with extra_fields=("z_grad",)',
    )
    return space.draws.with_density(Density())


def _with_own_potential(density: ModelDensity, sampler: Any, arguments: Any) -> Any:
    """A model's sites, with the sampler's own potential and its own way back to the model's space."""
    potential, postprocess = numpyro_potential(sampler, *arguments), sampler.postprocess_fn(*arguments)
    own: Any = copy.copy(density)
    own.log_prob = lambda point, draw: -potential(point)
    own.constrain = lambda point, draw, names: postprocess(point)
    own.masks = {}
    return own


def _agrees_with_last_states(space: Space, mcmc: Any, if_unknown: bool) -> bool:
    """Every sampler keeps each chain's last position, and most keep its gradient or its potential energy."""
    draws, state, chains = space.draws, mcmc.last_state, mcmc.num_chains
    assert draws.density.function is not None
    if not hasattr(state, "potential_energy"):  # an ensemble stores none, and a Gibbs sampler's is of an earlier step
        return if_unknown
    last_draws = torch.arange(1, chains + 1, device="cpu") * (len(draws) // chains) - 1
    values, scores = draws.density.function(_flat(space, state.z, chains), last_draws)
    if getattr(state, "z_grad", None) is None:
        energies = torch.from_numpy(np.array(state.potential_energy)).reshape(chains)
        return torch.allclose(values, -energies.to(values), rtol=1e-5, atol=TOLERANCE)
    spreads = draws.points.std(0, correction=0)
    stored = -_flat(space, state.z_grad, chains)
    return torch.allclose(scores * spreads, stored.to(scores) * spreads, rtol=TOLERANCE, atol=TOLERANCE)


def _flat(space: Space, tree: Any, count: int) -> Tensor:
    """A tree like the sampler's position, as `[count, d]` rows."""
    leaves = named_leaves(jax.device_get(tree))
    return space.columns({name: torch.from_numpy(np.array(leaf)).reshape(count, -1) for name, leaf in leaves.items()})
