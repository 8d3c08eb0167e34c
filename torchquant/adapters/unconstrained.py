"""What the Pyro and NumPyro adapters share: moving draws to unconstrained space, even from a boundary."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchquant._support.conversion import as_tensor
from torchquant._support.fallbacks import Attempt
from torchquant._support.notices import CorrectionWarning, InputWarning, warn
from torchquant._support.private_apis import masks_of
from torchquant.adapters.scoring import Scorer, Sites
from torchquant.draws.sites import take

MODEL_ERRORS = (RuntimeError, ValueError, TypeError)  # that torch, JAX and their distributions raise for a model
_ROUND_TRIP = 1e-2  # some inverses clamp, and only a round trip shows that a value was outside the support

Masks = Sequence[tuple[Any, int]]  # each with the number of event dimensions that one of its entries spans


def masks_at(site: Mapping[str, Any]) -> Masks:
    """Those of a site of either library's trace."""
    return masks_of(site["fn"]) + ([] if site.get("mask") is None else [(site["mask"], site["fn"].event_dim)])


def masked_entries(masks: Masks, value: Tensor) -> Tensor:
    """Which entries of a site's value add nothing to the site's own log density."""
    masked = torch.zeros_like(value, dtype=torch.bool)
    for mask, event_dims in masks:
        counted = as_tensor(mask, "mask").to(masked)
        masked |= ~counted.reshape((*counted.shape, *[1] * event_dims))
    return masked


def unconstrain(to_support: Any, value: Any, nudge: Any, arrays: Any) -> Any:
    """The point that `to_support` maps to `value`, nudged towards the middle of the support; NaN if it lies outside.

    `arrays` is `torch` or `jax.numpy`. An entry that is NaN is idle, and is put in the middle.
    """
    middle = to_support(arrays.zeros_like(to_support.inv(value)))
    value = arrays.where(arrays.isnan(value), middle, value)
    inwards = middle - value
    point = to_support.inv(value + nudge * inwards)
    outside = abs(to_support(point + 0) - value) > _ROUND_TRIP * (abs(value) + abs(inwards) + _ROUND_TRIP)
    return arrays.where(outside.any(), arrays.nan, point)


def checked_scores(scorer: Scorer, points: Sites, held: Sites, progress: bool | None) -> tuple[Tensor, Sites]:
    """The model is known to run at its own draws, so a failure there is one of differentiation."""
    with Attempt("scoring", "no scores", *MODEL_ERRORS) as attempt:
        return scorer.score(points, held, progress)
    cause = str(attempt.error).strip().partition("\n")[0].partition(";")[0]
    raise Unscorable(
        f"the model's gradient could not be found ({type(attempt.error).__name__}: {cause}); "
        "its draws can only be thinned as they are, by passing scored=False to the adapter"
    ) from attempt.error


def inside_the_support(scorer: Scorer, latent: Sites, scored: bool, progress: bool | None) -> tuple[Sites, Sites, Any]:
    """Unconstrained points, with their scores and log densities if they are wanted.

    Rounding can leave a draw on the edge of its support, at infinity in unconstrained space. Such draws are moved
    inwards by the least amount that makes everything finite.
    """

    def evaluate(draws: Sites, nudge: float) -> tuple[Sites, Sites, Sites]:
        points = scorer.unconstrain(draws, nudge, progress)
        if not scored:
            return points, {}, {}
        held = {name: values for name, values in draws.items() if name not in points}
        values, scores = checked_scores(scorer, points, held, progress)
        for score in scores.values():
            score[~values.isfinite()] = torch.nan  # outside the support, a finite gradient means nothing
        return points, scores, {"value": values}

    points, scores, values = results = evaluate(latent, 0.0)
    precision = max((torch.finfo(point.dtype) for point in points.values()), key=lambda info: info.eps)
    for nudge in (precision.tiny**0.5, *(precision.eps * 16**power for power in range(4))):
        rows = _not_finite(*points.values(), *scores.values())
        if len(rows) == 0:
            break
        for old, new in zip(results, evaluate(take(latent, rows), nudge), strict=True):
            for name in old:
                old[name][rows] = new[name]
    for sites, fault in ((points, "is outside its support"), (scores, "has no finite log density or gradient")):
        for name, site in sites.items():
            rows = _not_finite(site)
            if len(rows):
                raise ValueError(
                    f"draw {int(rows[0])} of site {name!r} {fault}; check that the draws are in the model's own, "
                    "constrained space and that the model has the arguments it was sampled with"
                )
    return points, scores, values.get("value")


def _not_finite(*sites: Tensor) -> Tensor:
    return torch.stack([~site.reshape(len(site), -1).isfinite().all(1) for site in sites]).any(0).nonzero()[:, 0]


def warn_of_unused(summed: list[str], sites_at: Callable[[Mapping[str, int]], Mapping[str, Any]]) -> None:
    """A discrete site that nothing depends on looks just like an observation whose data were left out.

    `sites_at` gives the model's sample sites, with each `summed` one at this place among its possible values.
    """

    def others(name: str, place: int, rest: int) -> list[Any]:
        sites = sites_at(dict.fromkeys(summed, rest) | {name: place})
        return [site["fn"].log_prob(site["value"]) for other, site in sites.items() if other != name]

    for name in reversed(summed):
        pairs = (pair for rest in (0, -1) for pair in zip(others(name, 0, rest), others(name, -1, rest), strict=True))
        if not name.endswith("_unobserved") and all((first == last).all() for first, last in pairs):
            warn(
                InputWarning,
                f"site {name!r} has neither draws nor data, and no other site depends on it, so it was ignored. If it "
                "is observed, the scores are of the wrong posterior: pass its data in model_args. If it is only a "
                "prediction, hide it with the block handler",
            )
            return


def warn_unscorable(error: "Unscorable") -> None:
    cause = str(error).partition(";")[0]
    warn(CorrectionWarning, f"{cause}, so the draws were compared as they are. To silence this, pass correct=False")


class Unscorable(ValueError):
    """The model has no scores at these draws. A finished run can still be thinned without them."""


def missing_site(name: str) -> ValueError:
    return Unscorable(
        f"the model samples site {name!r}, but it has no draws; "
        "add them to the samples or, if it is observed, pass its data in model_args"
    )


def possible_values(name: str, distribution: Any) -> Any:
    """Those over which a site with no draws is summed out."""
    with Attempt(f"summing out {name!r}", "refusing it", NotImplementedError, AttributeError):
        return distribution.enumerate_support()
    raise missing_site(name)


def not_a_source(library: str, source: Any) -> TypeError:
    return TypeError(
        f"from_{library} takes a finished {library}.infer.MCMC or SVI, or a model and a dict of its samples, not a "
        f"{type(source).__name__}{' alone' if callable(source) else ''}. Draw the samples, as with a Predictive class, "
        f"and pass from_{library}(model, samples, model_args=...)"
    )


def not_run() -> ValueError:
    return ValueError("the MCMC has no draws yet; call mcmc.run(...) first")


def nothing_continuous() -> ValueError:
    return Unscorable("the model has no continuous latent site to give scores; thin the dict of samples instead")


def subsampled(name: str) -> ValueError:
    return Unscorable(f"plate {name!r} subsamples, so scores would be noisy; run the model on all the data instead")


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
