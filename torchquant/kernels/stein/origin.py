"""The derivatives of a user's radial profile φ(t) near t = 0, where autograd is unreliable.

Here t is the squared scaled distance. If φ is written in terms of r = √t, autograd finds φ′ by dividing a small
difference by r, so φ′ loses digits as r falls and is NaN at zero. But for a smooth kernel φ′ is a smooth function of r,
so it can be extrapolated by a polynomial from radii at which it is still accurate.

The profile's own scale is unknown, so those radii are sought on a geometric grid, in which each radius is twice the one
before. The grid is called the ladder, and a position on it is a rung. "Slope" means φ′ and "curvature" means φ″.

In each call or selection, autograd is compared with differences of φ on the ladder. Towards zero, the slope may

- settle, and then autograd is used throughout;
- turn to noise or be cut off by a clamp, and then below the best five rungs it is the polynomial in r through them;
- grow without bound or disagree with the differences, and then the Stein kernel is refused.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchquant._native.elementary import sqrt
from torchquant._support.autodiff import two_derivatives
from torchquant._support.private_apis import is_inside_transform
from torchquant.kernels.profiles import TINY, Derivatives

# The extrapolating polynomial passes through the slopes at this many consecutive radii.
_NODES = 5
# The first node is sought up to this many rungs above the smallest radius at which the slope is confirmed.
_RUNGS_SEARCHED = 14
_LARGEST_RADIUS = 2.0**30
# Autograd is checked against central differences, whose step is this fraction of t.
_STEP = 0.01
# A slope is confirmed if autograd and the central difference agree to this relative tolerance.
_AGREEMENT = 1e-3
# A curvature is refuted if they differ by this much, which is more than rounding or the finite step could explain.
_DISAGREEMENT = 0.1
# The slope has a limit at zero if its changes from rung to rung shrink geometrically. If each change is more than this
# fraction of the one above it, the slope is taken to diverge.
_DIVERGENCE_RATIO = 0.98


class UnknownSlope(ValueError):
    """φ′(0) does not exist, or cannot be found."""

    @classmethod
    def too_rough(cls, name: str) -> Self:
        return cls(
            f"the base kernel {name} is too rough for the Stein operator, which needs its profile to have a finite "
            "slope at t = 0; use a smoother one, such as (1 + r) exp(−r) in place of exp(−r), where r = √t"
        )

    @classmethod
    def not_found(cls, name: str) -> Self:
        return cls(
            f"autograd cannot find two derivatives of {name}.profile near t = 0, which the Stein operator needs; "
            "write it with twice differentiable torch operations, in a form that stays accurate for small t"
        )


def smallest_t(dtype: torch.dtype) -> float:
    """Return a t that is negligible, but large enough that the first three derivatives of √t do not overflow."""
    return torch.finfo(dtype).tiny ** 0.3


def reliable_radii(profile: Callable[[Tensor], Tensor], name: str, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return the radii from which φ′ should be extrapolated to all smaller ones.

    There are none if autograd is accurate down to zero, one if φ′ can be taken as constant below that radius, and
    otherwise `_NODES`. Raises `UnknownSlope` if φ′(0) is infinite or cannot be found.
    """
    radii = _ladder(dtype)
    t = radii**2
    trials = torch.tensor(np.concatenate([[0.0], t, t * (1 - _STEP), t * (1 + _STEP)]), dtype=dtype, device=device)
    results = _as_array(torch.stack(two_derivatives(profile, trials)))
    (_, slopes, curvatures), below, above = np.split(results[:, 1:], 3, axis=1)
    with np.errstate(all="ignore"):
        value_differences, slope_differences, _ = (above - below) / (2 * _STEP * t)
        confirmed = abs(value_differences - slopes) < _AGREEMENT * abs(slopes)
        # A custom `autograd.Function` may give the right slope but, with no error, a curvature of zero.
        refuted = abs(slope_differences - curvatures) > _DISAGREEMENT * (abs(curvatures) + abs(slopes) / t)
        finest = _first_consecutive_pair(confirmed[:-_NODES])
        if finest is None and (results[0] == results[0, 0]).all():
            rungs = slice(1)  # The profile is constant.
        elif finest is None or _first_consecutive_pair(confirmed & refuted) is not None:
            raise UnknownSlope.not_found(name)
        elif _diverges(slopes[finest : finest + 3]):
            raise UnknownSlope.too_rough(name)
        elif not _settles(slopes[: finest + 2], torch.finfo(dtype).eps):
            rungs = _best_nodes(slopes, finest, torch.finfo(dtype).eps, name)
        elif np.isfinite(results[:, 0]).all() and math.isclose(results[1, 0], slopes[0], rel_tol=1e-6):
            rungs = slice(0)
        else:
            rungs = slice(1)  # Autograd fails only at zero itself.
    return torch.tensor(radii[rungs], dtype=dtype, device=device)


def near_origin(t: Tensor, radii: Tensor, first_value: Tensor, slopes: Tensor) -> Derivatives:
    """Return φ, φ′ and φ″ at `[n]` small values of t, by extrapolating from the `slopes` at the `radii`.

    With u = √t / radii[0], the slope is the interpolating polynomial φ′ = Σₖ cₖ uᵏ. Differentiating it gives φ″, and
    integrating it from `first_value`, which is φ at radii[0], gives

        φ(t) = first_value + Σₖ 2 cₖ (t uᵏ − radii[0]²) / (k + 2).
    """
    coefficients = t.new_tensor(_interpolation(len(radii))) @ slopes
    degrees = torch.arange(len(radii), dtype=t.dtype, device=t.device)
    unit = radii[0] ** 2
    ratio = sqrt(t / unit)
    powers = torch.stack([ratio**degree for degree in range(len(radii))], dim=1)
    value = first_value + (t[:, None] * powers - unit) @ (2 * coefficients / (degrees + 2))
    slope = powers @ coefficients
    curvature = powers[:, :-1] @ (degrees * coefficients)[1:] / (2 * unit) * _inverse(ratio)
    return value, slope, curvature


def _inverse(ratio: Tensor) -> Tensor:
    """Return 1 / ratio, but zero at zero. The Stein kernel multiplies φ″ by zero there, so it need only be finite."""
    return (ratio > 0) / (ratio + TINY)


@cache
def _ladder(dtype: torch.dtype) -> ndarray:
    least = math.sqrt(smallest_t(dtype))
    return least * 2.0 ** np.arange(math.log2(_LARGEST_RADIUS / least))


@cache
def _interpolation(count: int) -> ndarray:
    """Return the matrix that maps a polynomial's values at 1, 2, 4, … to its coefficients."""
    return np.linalg.inv(np.vander(2.0 ** np.arange(count), increasing=True))


def _first_consecutive_pair(holds: ndarray) -> int | None:
    """Return the lowest rung at which `holds` is true and is also true at the next, since one may be by chance."""
    rungs = np.flatnonzero(holds[:-1] & holds[1:])
    return int(rungs[0]) if len(rungs) else None


def _diverges(slopes: ndarray) -> bool:
    """Whether the slopes on three consecutive rungs, smallest radius first, appear to grow without bound at zero."""
    inner, outer = abs(np.diff(slopes))
    return bool(inner > _AGREEMENT * abs(slopes[0]) and inner > _DIVERGENCE_RATIO * outer)


def _settles(slopes: ndarray, eps: float) -> bool:
    """Whether the slopes converge as the radius falls, with changes that shrink steadily to the level of rounding.

    They do not if rounding noise takes over, or if the profile clamps t, which makes the slope jump.
    """
    changes = abs(np.diff(slopes))
    rounding = 100 * eps * abs(slopes[-1])
    return bool((changes[:-1] <= changes[1:] + rounding).all() and changes[0] <= 100 * rounding)


def _best_nodes(slopes: ndarray, finest: int, eps: float, name: str) -> slice:
    """Return the `_NODES` consecutive rungs that give the most stable extrapolation of the slope to zero.

    Each window of rungs gives an estimate of φ′(0). Its error is judged by how far it is from the estimates of the two
    neighbouring windows.
    """
    limits = np.correlate(slopes, _interpolation(_NODES)[0])
    changes = abs(np.diff(limits, prepend=np.inf, append=np.inf))
    errors = np.maximum(changes[:-1], changes[1:])
    starts = np.arange(max(0, finest + 1 - _NODES), min(finest + _RUNGS_SEARCHED, len(limits)))
    # Larger radii are less noisy, but may miss detail of the profile near zero. So a window is allowed only if its
    # estimate is consistent with that from the smallest confirmed radius.
    starts = starts[abs(limits[starts] - limits[finest]) <= 10 * errors[finest]]
    starts = starts[errors[starts] <= eps**0.4 * abs(slopes[finest])]
    if len(starts) == 0:
        raise UnknownSlope.not_found(name)
    best = int(starts[errors[starts].argmin()])
    return slice(best, best + _NODES)


def _as_array(values: Tensor) -> np.ndarray:
    # Inside a `torch.func` transform, torch 2.6 can read a tensor's values only one at a time.
    if is_inside_transform(values):
        return np.array([value.item() for value in values.flatten()]).reshape(values.shape)
    return np.array(values.tolist())
