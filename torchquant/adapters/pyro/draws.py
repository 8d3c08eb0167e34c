"""Pyro's draws, with scores from the model."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch

from torchquant._support.autodiff import recording
from torchquant._support.conversion import as_tensor
from torchquant._support.optional import require
from torchquant._support.private_apis import (
    pyro_has_run,
    pyro_potential_gradients,
    restoring_validation,
    run_arguments,
    tree_map_only,
)
from torchquant.adapters.scoring import Sites, score_all
from torchquant.adapters.unconstrained import bound, not_run, unconstrained_candidates
from torchquant.candidates import Candidates
from torchquant.draws.sites import count_draws, from_sites


def from_pyro(
    source: Any,
    samples: Mapping[str, Any] | None = None,
    *,
    model_args: Sequence[Any] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    scored: bool = True,
    progress: bool | None = None,
) -> Candidates:
    """Candidates from a finished Pyro `MCMC`, or from a model and a dict of `[n, ...]` samples.

    `points` and `scores` are `[n, d]`, over the continuous latent sites in unconstrained space, with the Jacobian
    included. Discrete sites are held at their draws if they have any, and are otherwise summed out. An `MCMC` remembers
    its model's arguments. Otherwise they must include the observations.
    `scored=False` skips the scores.

    >>> import pyro
    >>> def model():
    ...     pyro.sample("rate", pyro.distributions.Exponential(1.0))
    >>> tq.adapters.from_pyro(model, {"rate": torch.tensor([1.0, 3.0])}).scores
    tensor([[ 0.],
            [-2.]])
    """
    pyro = require("pyro", "pyro", "from_pyro")
    from torchquant.adapters.pyro.density import ModelDensity, PotentialDensity

    model = source
    if isinstance(source, pyro.infer.MCMC):
        if not pyro_has_run(source):
            raise not_run()
        samples = source.get_samples() if samples is None else samples
        model = getattr(source.kernel, "model", None)
        run_args, run_kwargs = run_arguments(source)
        model_args, model_kwargs = model_args or run_args, model_kwargs or run_kwargs
    elif not callable(source) or not isinstance(samples, Mapping):
        raise TypeError("from_pyro takes a finished pyro.infer.MCMC, or a model and a dict of its samples")
    count_draws(samples)
    sites = {name: as_tensor(values, f"site {name!r}").detach() for name, values in samples.items()}
    with isolated(pyro), recording():
        density = (
            PotentialDensity(source.kernel.potential_fn, source.transforms or {}, sites)
            if model is None
            else ModelDensity(bound(model, model_args, model_kwargs), sites)
        )
        return unconstrained_candidates(density.latent, partial(_evaluate, density, scored, progress), samples)


def read_hook(kernel: Any, samples: Mapping[str, torch.Tensor], scored: bool) -> tuple[Candidates, Sites]:
    """The one unconstrained draw that a `hook_fn` is given, and that draw in the model's own space."""
    transforms = getattr(kernel, "transforms", None) or {}
    point = {name: samples[name].detach()[None] for name in sorted(samples)}
    draw = {
        name: (transforms[name].inv(value[0])[None] if name in transforms else value) for name, value in point.items()
    }
    gradients = pyro_potential_gradients(kernel) if scored else None
    scores = {name: -gradient[None] for name, gradient in gradients.items()} if gradients else None
    return from_sites(point, scores, draw)[0], draw


@contextmanager
def isolated(pyro: Any) -> Iterator[None]:
    """Run models away from the caller's handlers, parameters and random numbers, and without validation.

    Validation looks at values, which vmap forbids.
    """
    store = pyro.get_param_store()
    with (
        restoring_validation(),
        torch.random.fork_rng(),
        pyro.poutine.block(),
        store.scope(store.get_state()),
        pyro.validation_enabled(False),
    ):
        yield


def _evaluate(density: Any, scored: bool, progress: bool | None, draws: Any, nudge: float) -> tuple[Sites, Sites]:
    def one(draw: Sites, differentiate: Any) -> tuple[Sites, Sites]:
        point = density.unconstrain(draw, nudge)
        if not scored:
            return point, {}
        score, value = differentiate(partial(density.log_prob, draw=draw))(point)
        return point, {name: torch.where(value.isfinite(), part, torch.nan) for name, part in score.items()}

    def vectorised(chunk: Sites) -> tuple[Sites, Sites]:
        results = torch.vmap(partial(one, differentiate=torch.func.grad_and_value))(chunk)
        return tree_map_only(torch.Tensor, torch.Tensor.detach, results)

    def one_at_a_time(chunk: Sites) -> tuple[Sites, Sites]:
        results = one({name: values[0] for name, values in chunk.items()}, _by_backward)
        return tree_map_only(torch.Tensor, lambda values: values.detach()[None], results)

    return score_all(draws, vectorised, one_at_a_time, (Exception,), progress)  # vmap has no one kind of error


def _by_backward(function: Any) -> Any:
    """`grad_and_value` by ordinary autograd, which also copes with NumPy calls and traced potentials."""

    def grad_and_value(point: Sites) -> tuple[Sites, torch.Tensor]:
        leaves = {name: values.detach().requires_grad_() for name, values in point.items()}
        value = function(leaves)
        gradients = torch.autograd.grad(value, list(leaves.values()), materialize_grads=True, retain_graph=True)
        return dict(zip(leaves, gradients, strict=True)), value

    return grad_and_value
