"""What the Pyro and NumPyro adapters share in reading a variational fit."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from torchquant._support.checks import as_count
from torchquant.adapters.space import Space
from torchquant.adapters.unconstrained import Masks, bound, masked_entries, masks_at, missing_site
from torchquant.draws.draws import Draws

GUIDE_DRAWS = 4000  # by default, which is as many as a usual run of MCMC gives


class GuideDraws(NamedTuple):
    samples: Mapping[str, Any]  # `[n, ...]` draws of the sites that are not auxiliary
    log_densities: Tensor  # of the guide, at each draw
    auxiliary: int  # the number of values that the guide draws in auxiliary sites
    derived: list[str]  # the sites that it computes from those
    masks: dict[str, Masks]


def count_of(samples: Any) -> int:
    if isinstance(samples, Mapping | list | tuple):
        raise TypeError("an SVI makes its own draws, so samples may only be their number; or pass the model instead")
    return GUIDE_DRAWS if samples is None else as_count(samples, "samples", 2)


def latent_sites(drawn: Mapping[str, Any]) -> list[str]:
    """The names of those sites of a guide's trace that are not auxiliary."""
    names = [name for name, site in drawn.items() if not site["infer"].get("is_auxiliary")]
    if not names:
        raise ValueError("the guide samples no site, so there is no posterior to summarise; fit one such as AutoNormal")
    return names


def is_delta(distribution: Any) -> bool:
    base = getattr(distribution, "base_dist", None)
    return type(distribution).__name__ == "Delta" if base is None else is_delta(base)


def check_guided(site: Mapping[str, Any], guided: Collection[str] | None) -> None:
    """Otherwise an observation whose data were left out would be summed out, if it is discrete."""
    if guided is not None and not (site["is_observed"] or site["name"] in guided or site["infer"].get("enumerate")):
        raise missing_site(site["name"])


def guide_draws(drawn: Mapping[str, Any], samples: Mapping[str, Any], log_densities: Tensor) -> GuideDraws:
    """`drawn` are the sites that the guide samples, in one run of it."""
    derived = [name for name in samples if is_delta(drawn[name]["fn"])]
    for name in derived:
        if (samples[name] == samples[name][:1]).all():
            raise ValueError(
                f"the guide gives site {name!r} a single value, as AutoDelta does, so it has no spread to summarise or "
                "correct; fit a guide such as AutoNormal. For a Laplace approximation, pass the model and its draws"
            )
    auxiliary = sum(
        math.prod(getattr(site["value"], "shape", ())) for name, site in drawn.items() if name not in samples
    )
    return GuideDraws(samples, log_densities, auxiliary, derived, {name: masks_at(drawn[name]) for name in samples})


def bound_fit(svi: Any, args: Any, kwargs: Mapping[str, Any] | None) -> tuple[Callable[[], Any], Callable[[], Any]]:
    """The guide and the model, with their arguments."""
    guide, model = bound(svi.guide, args, kwargs), bound(svi.model, args, kwargs)
    try:
        inspect.signature(svi.model).bind(*args, **(kwargs or {}))
    except TypeError as error:
        cure = "An SVI does not keep its data, so give the adapter all of it as model_args"
        raise TypeError(f"the model cannot take these arguments: {error}. {cure}") from None
    return guide, model


def with_ratios(space: Space, guide: GuideDraws, progress: bool | None) -> Draws:
    """The draws with their importance ratios, if the guide's density is of the model's own sites.

    A guide that draws more auxiliary values than it turns into sites, as AutoDAIS does, has no such density. Nor has
    one that gives a density to idle entries, as an automatic one does.
    """
    draws, shapes = space.draws, space.layout.shapes
    derived = sum(math.prod(shapes[name]) for name in guide.derived if name in shapes)
    if draws.density.scores is None or derived != guide.auxiliary or guide.samples.keys() - space.latent.keys():
        return draws
    for name, idle in space.idle.items():
        if name in guide.derived or not masked_entries(guide.masks[name], idle).equal(idle):
            return draws
    ratios = space.scorer.log_joints(space.latent, progress).cpu().double() - guide.log_densities.cpu().double()
    return draws.with_density(log_ratios=ratios) if ratios.isfinite().all() else draws
