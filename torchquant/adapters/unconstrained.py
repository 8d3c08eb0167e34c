"""What the Pyro and NumPyro adapters share: moving draws to unconstrained space, even from a boundary."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchquant._support.conversion import as_tensor
from torchquant._support.points import check_finite
from torchquant._support.precision import floating
from torchquant.adapters.scoring import Sites
from torchquant.candidates import Candidates
from torchquant.draws.sites import count_draws, from_sites, take

# From constrained draws and a nudge to their unconstrained values and, if wanted, their scores.
Evaluate = Callable[[Mapping[str, Any], float], tuple[Sites, Sites]]

_ROUND_TRIP = 1e-2  # some inverses clamp, and only a round trip shows that a value was outside the support


def unconstrain(to_support: Any, value: Any, nudge: Any, arrays: Any) -> Any:
    """The point that `to_support` maps to `value`, nudged towards the middle of the support; NaN if it lies outside.

    `arrays` is `torch` or `jax.numpy`.
    """
    inwards = to_support(arrays.zeros_like(to_support.inv(value))) - value
    point = to_support.inv(value + nudge * inwards)
    outside = abs(to_support(point + 0) - value) > _ROUND_TRIP * (abs(value) + abs(inwards) + _ROUND_TRIP)
    return arrays.where(outside.any(), arrays.nan, point)


def unconstrained_candidates(latent: Mapping[str, Any], evaluate: Evaluate, draws: Any) -> Candidates:
    """Candidates for the `latent` sites, which restore to `draws`.

    Rounding can leave a draw on the edge of its support, at infinity in unconstrained space. Such draws are moved
    inwards by the least amount that makes everything finite.
    """
    count = count_draws(latent)
    values = {name: floating(as_tensor(value, f"site {name!r}")).reshape(count, -1) for name, value in latent.items()}
    for name, value in values.items():
        check_finite(value, f"site {name!r}")
    points, scores = evaluate(latent, 0.0)
    precision = max((torch.finfo(point.dtype) for point in points.values()), key=lambda info: info.eps)
    for nudge in (precision.tiny**0.5, *(precision.eps * 16**power for power in range(4))):
        rows = _not_finite(*points.values(), *scores.values())
        if len(rows) == 0:
            break
        for old, new in zip((points, scores), evaluate(take(latent, rows), nudge), strict=True):
            for name in old:
                old[name][rows] = new[name]
    for sites, fault in ((points, "is outside its support"), (scores, "has no finite log density or gradient")):
        for name, value in sites.items():
            if len(rows := _not_finite(value)):
                raise ValueError(
                    f"draw {int(rows[0])} of site {name!r} {fault}; check that the draws are in the model's own, "
                    "constrained space and that the model has the arguments it was sampled with"
                )
    return from_sites(points, scores or None, draws)[0]


def _not_finite(*sites: Tensor) -> Tensor:
    return torch.stack([~site.reshape(len(site), -1).isfinite().all(1) for site in sites]).any(0).nonzero()[:, 0]


def missing_site(name: str) -> ValueError:
    return ValueError(
        f"the model samples site {name!r}, but it has no draws; "
        "add them to the samples or, if it is observed, pass its data in model_args"
    )


def not_run() -> ValueError:
    return ValueError("the MCMC has no draws yet; call mcmc.run(...) first")


def nothing_continuous() -> ValueError:
    return ValueError("the model has no continuous latent site, so no scores; thin the dict of samples instead")


def subsampled(name: str) -> ValueError:
    return ValueError(f"plate {name!r} subsamples, so scores would be noisy; run the model on all the data instead")


def with_shape(name: str, draws: Any, shape: tuple[int, ...]) -> Any:
    """`[n, *shape]` draws. Predictive pads sites with dimensions of size one."""
    if [size for size in draws.shape[1:] if size != 1] != [size for size in shape if size != 1]:
        raise ValueError(
            f"site {name!r} has shape {list(shape)} in the model, but its draws have shape {list(draws.shape)}; "
            "give them one leading dimension, with chains flattened"
        )
    return draws.reshape(len(draws), *shape)


def bound(model: Callable[..., Any], args: Any, kwargs: Mapping[str, Any] | None) -> Callable[[], Any]:
    if not isinstance(args, tuple | list):
        raise TypeError("model_args must be a tuple of the model's arguments; for one, write model_args=(x,)")
    return partial(model, *args, **(kwargs or {}))
