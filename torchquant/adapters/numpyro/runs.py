"""The draws of a finished NumPyro run, with scores only if they are the sampler's own. Importing this imports JAX."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import torch
from torch import Tensor

from torchquant._support.fallbacks import Attempt
from torchquant._support.notices import CorrectionWarning, warn
from torchquant._support.private_apis import numpyro_model, numpyro_potential, numpyro_uses_forward_mode, run_arguments
from torchquant.adapters.numpyro.density import ModelDensity, PotentialDensity, named_leaves
from torchquant.adapters.numpyro.scorer import NumPyroScorer
from torchquant.adapters.unconstrained import Unscorable, bound, unconstrained_draws, warn_unscorable
from torchquant.draws.draws import Density, Draws

TOLERANCE = 0.02  # in nats, and in scores times standard deviations: far above rounding, and below what could matter
_EXACT_SAMPLERS = {"NUTS", "HMC", "SA", "BarkerMH", "AIES", "ESS", "MixedHMC", "DiscreteHMCGibbs"}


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
    forward_mode = numpyro_uses_forward_mode(mcmc.sampler)

    def read(density: Any, scored: bool = scored) -> Draws:
        return unconstrained_draws(NumPyroScorer(density, forward_mode), samples, density.take, scored, progress)

    model = numpyro_model(mcmc.sampler)
    arguments = run_arguments(mcmc)
    if mcmc.postprocess_fn is not None:
        draws = read(PotentialDensity(None, samples), scored=False)
        doubt = (
            "postprocess_fn moved the draws out of the sampler's space, so they have no scores and nothing was "
            "corrected. To have scores, pass adapters.from_numpyro(model, mcmc.get_samples(), model_args=...)"
        )
        if scored:
            warn(CorrectionWarning, doubt)
        return draws
    if model is None:
        density: Any = PotentialDensity(numpyro_potential(mcmc.sampler), samples)
    else:
        try:
            density = ModelDensity(bound(model, *arguments), samples)
        except Unscorable as error:
            if scored:
                warn_unscorable(error)
            return read(PotentialDensity(None, samples), scored=False)
    draws = read(density)
    if not scored or _agrees_with_last_states(draws, mcmc, if_unknown=not density.has_random_params):
        return draws

    # The run fixed something that running the model again does not reproduce, such as a randomly initialised param.
    if model is not None:
        # A potential that was built inside a JAX transformation cannot be called outside it.
        with Attempt("scoring by the run's own potential", "its stored gradients", jax.errors.UnexpectedTracerError):
            own = read(_WithPotential(density, numpyro_potential(mcmc.sampler, *arguments)))
            if _agrees_with_last_states(own, mcmc, if_unknown=True):
                return own
    gradients = mcmc.get_extra_fields().get("z_grad")
    if gradients is not None:
        return draws.with_density(Density(scores=-_flat(draws, gradients, len(draws))))
    warn(
        CorrectionWarning,
        "the model's scores differ from the sampler's, so they were ignored and nothing was corrected. Check that the "
        'model and its data are unchanged. If a param is initialised at random, run with extra_fields=("z_grad",)',
    )
    return draws.with_density(Density())


class _WithPotential:
    """A model's sites, with the sampler's own potential."""

    def __init__(self, density: ModelDensity, potential: Callable[[Any], Any]) -> None:
        self.latent = density.latent
        self.take = density.take
        self.unconstrain = density.unconstrain
        self._potential = potential

    def log_prob(self, point: Mapping[str, Any], draw: Mapping[str, Any]) -> Any:
        return -self._potential(point)


def _agrees_with_last_states(draws: Draws, mcmc: Any, if_unknown: bool) -> bool:
    """Every sampler keeps each chain's last position, and most keep its gradient or its potential energy."""
    assert draws.density.function is not None
    state = mcmc.last_state
    if not hasattr(state, "potential_energy"):  # an ensemble stores none, and a Gibbs sampler's is of an earlier step
        return if_unknown
    chains = mcmc.num_chains
    last_draws = torch.arange(1, chains + 1, device="cpu") * (len(draws) // chains) - 1
    values, scores = draws.density.function(_flat(draws, state.z, chains), last_draws)
    if getattr(state, "z_grad", None) is None:
        energies = torch.from_numpy(np.array(state.potential_energy)).reshape(chains)
        return torch.allclose(values, -energies.to(values), rtol=1e-5, atol=TOLERANCE)
    spreads = draws.points.std(0, correction=0)
    stored = -_flat(draws, state.z_grad, chains)
    return torch.allclose(scores * spreads, stored.to(scores) * spreads, rtol=TOLERANCE, atol=TOLERANCE)


def _flat(draws: Draws, tree: Any, count: int) -> Tensor:
    """A tree like the sampler's position, as `[count, d]` columns in the order of the draws'."""
    assert draws.layout is not None
    leaves = named_leaves(jax.device_get(tree))
    return torch.cat(
        [torch.from_numpy(np.array(leaves[name])).reshape(count, -1) for name in draws.layout.shapes], dim=1
    )
