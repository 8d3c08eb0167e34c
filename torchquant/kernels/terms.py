"""A description of a kernel as plain data, from which the engine builds its fused loops and its losses."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any, Self

from torch import Tensor

from torchquant._native.elementary import sqrt
from torchquant.kernels import profiles
from torchquant.kernels.user_profile import UserProfile


class Form(IntEnum):
    """The formulae that the fused loops know. Each row is a code, a radial profile, and whether that is smooth.

    Each needs its own branch in the loops.
    """

    GAUSSIAN = 0, profiles.gaussian, True
    MULTIQUADRIC = 1, profiles.multiquadric, True
    MATERN = 2, profiles.matern, True
    NEGATIVE_DISTANCE = 3, profiles.negative_distance, False
    NEGATIVE_MANHATTAN = 4, None, False
    DOT = 5, None, False
    TABULATED = 6, None, True  # a user's profile, which refuses the Stein operator itself if it is too rough

    profile: profiles.Profile
    supports_stein: bool

    def __new__(cls, code: int, profile: profiles.Profile, supports_stein: bool) -> Self:
        if code != len(cls.__members__):  # a repeated code would silently become another name for that form
            raise ValueError(f"the next Form must have code {len(cls.__members__)}, not {code}")
        form = int.__new__(cls, code)
        form._value_ = code
        form.profile = profile
        form.supports_stein = supports_stein
        return form


def third_derivative(term: Any, t: Any, curvature: Any) -> Any:
    """φ‴(t) from φ″(t), for the gradient of a Stein kernel. What is not known is NaN, so that it is never misread."""
    if term.form == Form.GAUSSIAN:
        return -0.5 * curvature
    if term.form == Form.MULTIQUADRIC:
        return (term.parameter - 2.0) * curvature / (1.0 + t)
    if term.form == Form.MATERN and term.parameter > 1:  # the other is too rough for a Stein kernel
        inverse = 1.0 / (sqrt(2.0 * term.parameter * t) + profiles.TINY)
        if term.parameter == 2.5:
            return -2.5 * curvature * inverse
        return -1.5 * curvature * (1.0 + inverse) * inverse
    return t * math.nan


@dataclass(frozen=True, eq=False)
class Term:
    """One summand of a kernel: `scale × form(features(x), features(y))`, or the Stein kernel of that.

    In a product, the summand is multiplied by the `cofactors`, which have no scale or cofactors of their own.
    """

    form: Form
    parameter: float = 0.0
    lengthscale: Any = None  # a tensor, with its graph, for a radial form
    scale: Any = 1.0  # a float, or a tensor with its graph
    stein: bool = False
    features: Callable[[Tensor], Tensor] | None = None
    cofactors: tuple["Term", ...] = ()
    profile: UserProfile | None = None  # of a tabulated term

    def changed(self, **changes: Any) -> "Term":
        """`dataclasses.replace`, which the compiler of torch 2.6 cannot trace."""
        return Term(**{**{name: getattr(self, name) for name in _FIELDS}, **changes})

    @property
    def is_linear(self) -> bool:
        return self.form == Form.DOT and len(self.cofactors) == 0

    @property
    def has_kink(self) -> bool:
        """Whether a pair's gradient jumps where its gap is zero, and so depends on the direction of a tiny gap."""
        roughest_matern = 1.5 if self.stein else 0.5
        return self.form == Form.NEGATIVE_DISTANCE or (self.form == Form.MATERN and self.parameter <= roughest_matern)

    def metric_at(self, multiple: float) -> float:
        """The factor in t that a multiple of the lengthscale makes. The energy kernel has no lengthscale."""
        return 1.0 if self.form == Form.NEGATIVE_DISTANCE else multiple**-2

    def times(self, other: "Term") -> "Term":
        bare = other.changed(scale=1.0, cofactors=())
        return self.changed(scale=self.scale * other.scale, cofactors=(*self.cofactors, bare, *other.cofactors))

    def on(self, features: Callable[[Tensor], Tensor]) -> "Term":
        """This term, given features of the points in place of the points."""
        cofactors = tuple(cofactor.on(features) for cofactor in self.cofactors)
        own = self.features
        return self.changed(features=features if own is None else lambda x: own(features(x)), cofactors=cofactors)


_FIELDS = tuple(field.name for field in fields(Term))
