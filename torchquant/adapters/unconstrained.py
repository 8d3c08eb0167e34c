"""What the Pyro and NumPyro adapters share: moving draws to unconstrained space, even from a boundary."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor

from torchquant._support.conversion import as_tensor
from torchquant._support.notices import CorrectionWarning, warn
from torchquant._support.points import check_finite
from torchquant.adapters.scoring import Sites
from torchquant.draws.containers import from_sites, variables_of
from torchquant.draws.draws import Draws
from torchquant.draws.sites import Layout, take

MAX_DERIVED = 1000  # columns of deterministic sites that are reported on beside the latent ones
_ROUND_TRIP = 1e-2  # some inverses clamp, and only a round trip shows that a value was outside the support


class Scorer(Protocol):
    """A model's density, for dicts of `[n, ...]` sites."""

    latent: Mapping[str, Any]  # the draws of its latent sites

    def unconstrain(self, draws: Mapping[str, Any], nudge: float, progress: bool | None) -> Sites:
        """The continuous sites in unconstrained space."""

    def score(self, points: Sites, draws: Mapping[str, Any], progress: bool | None) -> tuple[Tensor, Sites]:
        """The log densities and scores at unconstrained `points`, with discrete sites held at `draws`."""


def unconstrain(to_support: Any, value: Any, nudge: Any, arrays: Any) -> Any:
    """The point that `to_support` maps to `value`, nudged towards the middle of the support; NaN if it lies outside.

    `arrays` is `torch` or `jax.numpy`.
    """
    inwards = to_support(arrays.zeros_like(to_support.inv(value))) - value
    point = to_support.inv(value + nudge * inwards)
    outside = abs(to_support(point + 0) - value) > _ROUND_TRIP * (abs(value) + abs(inwards) + _ROUND_TRIP)
    return arrays.where(outside.any(), arrays.nan, point)


def unconstrained_draws(
    scorer: Scorer, samples: Any, take_from: Callable[[Any, Tensor], Any], scored: bool, progress: bool | None
) -> Draws:
    """The model's latent sites as draws that restore to `samples`."""
    constrained = {name: as_tensor(values, f"site {name!r}") for name, values in scorer.latent.items()}
    for name, values in constrained.items():
        check_finite(values.reshape(len(values), -1), f"site {name!r}")
    points, scores, log_densities = _inside_the_support(scorer, scored, progress)
    draws = replace(
        from_sites(points, scores or None, samples),
        restore=partial(take_from, samples),
        constrained=variables_of(constrained | _derived(samples, constrained)),
    )
    if log_densities is None:
        return draws
    assert draws.layout is not None
    density = partial(_anywhere, scorer, draws.layout, {name: values[:1] for name, values in points.items()})
    if points.keys() != constrained.keys():  # with discrete sites held, the log densities cannot weigh modes
        return draws.with_density(function=density)
    return draws.with_density(function=density, values=log_densities.cpu().double())


def _inside_the_support(scorer: Scorer, scored: bool, progress: bool | None) -> tuple[Sites, Sites, Tensor | None]:
    """Unconstrained points, with their scores and log densities if they are wanted.

    Rounding can leave a draw on the edge of its support, at infinity in unconstrained space. Such draws are moved
    inwards by the least amount that makes everything finite.
    """

    def evaluate(draws: Mapping[str, Any], nudge: float) -> tuple[Sites, Sites, Sites]:
        points = scorer.unconstrain(draws, nudge, progress)
        if not scored:
            return points, {}, {}
        values, scores = scorer.score(points, draws, progress)
        for score in scores.values():
            score[~values.isfinite()] = torch.nan  # outside the support, a finite gradient means nothing
        return points, scores, {"value": values}

    points, scores, values = results = evaluate(scorer.latent, 0.0)
    precision = max((torch.finfo(point.dtype) for point in points.values()), key=lambda info: info.eps)
    for nudge in (precision.tiny**0.5, *(precision.eps * 16**power for power in range(4))):
        rows = _not_finite(*points.values(), *scores.values())
        if len(rows) == 0:
            break
        for old, new in zip(results, evaluate(take(scorer.latent, rows), nudge), strict=True):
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


def _derived(samples: Any, latent: Sites) -> Sites:
    """The other sites that the samples hold, such as deterministic ones, as far as they are few and finite."""
    derived = {}
    room = MAX_DERIVED
    for name, values in samples.items() if isinstance(samples, Mapping) else ():
        width = math.prod(getattr(values, "shape", (0, 0))[1:])
        if name not in latent and 0 < width <= room and as_tensor(values, name).isfinite().all():
            derived[name] = as_tensor(values, name)
            room -= width
    return derived


def _anywhere(scorer: Scorer, layout: Layout, like: Sites, points: Tensor, near: Tensor) -> tuple[Tensor, Tensor]:
    sites = {name: values.to(like[name]) for name, values in layout.unflatten(points).items()}
    values, scores = scorer.score(sites, take(scorer.latent, near), False)
    return values, layout.joined(scores)


def _not_finite(*sites: Tensor) -> Tensor:
    return torch.stack([~site.reshape(len(site), -1).isfinite().all(1) for site in sites]).any(0).nonzero()[:, 0]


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
