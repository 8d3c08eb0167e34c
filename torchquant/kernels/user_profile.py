"""A user's radial profile φ(t), made safe to evaluate and to differentiate at and near t = 0."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchquant._support.autodiff import aside, has_tangent, needs_graph, two_derivatives
from torchquant._support.fallbacks import Attempt
from torchquant._support.precision import wide_dtype
from torchquant._support.private_apis import everywhere, is_batched, is_inside_transform
from torchquant.kernels.profiles import Derivatives
from torchquant.kernels.stein.origin import UnknownSlope, near_origin, reliable_radii, smallest_t

_ROUNDING = 100  # units in the last place by which two values of a continuous profile may differ
_LOOSELY_EQUAL = 1e-4
_T_ROUNDING = 1e-10  # the most by which matrix products can miss t, relatively, apart from `close_pairs`
_JUMP = 1e-6  # a relative change that no smooth profile makes over so short a step


class UserProfile:
    """Serves one call or one selection, since what it learns of φ changes with φ's parameters."""

    def __init__(self, profile: Callable[[Tensor], Tensor], name: str, device: torch.device) -> None:
        self._profile = profile
        self.name = name
        self._device = device
        self._dtype = wide_dtype(device)
        with Attempt("profile's precision", "float32", RuntimeError) as widest:  # φ may hold float32 layers
            values = self._call(self._trial())
        if widest.error is not None:
            self._dtype = torch.float32
            values = self._call(self._trial())
        self.jumps = self._jumps_at_zero(values.detach())
        transformed = torch.compiler.is_compiling() or is_inside_transform(values)
        if not transformed:
            self._check_elementwise(values.detach())
        # Float32 is too noisy to interpolate, and a table would drop a tangent or a batch dimension of φ's parameters.
        self.can_be_tabulated = self._dtype == torch.float64 and not transformed and not has_tangent(values)

    def values(self, t: Tensor) -> Tensor:
        """φ(t), with finite gradients where two points coincide."""
        wide = t.to(self._dtype)
        apart = wide != 0
        # A square root of zero has no gradient, for t or for a parameter, so a continuous φ is read just beside it.
        beside_zero = ~self.jumps * wide.new_tensor(smallest_t(self._dtype))
        values = self._call(torch.where(apart, wide, beside_zero))
        if t.requires_grad and not torch.compiler.is_compiling() and not everywhere(apart):
            values = values + self._slope_at_zero() * torch.where(apart, 0, wide)  # for second derivatives
        return values.to(t.dtype)

    def derivatives(self, t: Tensor) -> Derivatives:
        """φ(t), φ′(t) and φ″(t). Refuses a profile that has no Stein kernel."""
        value, slope, curvature = (part.to(t.dtype) for part in self._derivatives(t.to(self._dtype)))
        return value, slope, curvature

    def jumps_near(self, t: Tensor, stein: bool) -> Tensor:
        """Whether φ, or a derivative that a Stein kernel needs, jumps within rounding of each t."""
        with aside():
            sides = torch.stack([t * (1 - _T_ROUNDING), t * (1 + _T_ROUNDING)]).detach()
            below, above = torch.stack(self.derivatives(sides) if stein else [self.values(sides)], dim=1)
            return ((above - below).abs() > _JUMP * above.abs()).any(0)

    def needs_graph(self) -> bool:
        """Whether a gradient may be wanted for something that φ uses."""
        return needs_graph(self._call(torch.ones(1, dtype=self._dtype, device=self._device)))

    def _derivatives(self, t: Tensor) -> Derivatives:
        radii = self._radii
        if len(radii) == 0:
            return two_derivatives(self._call, t)
        nodes = radii.square()
        flat = t.flatten()
        if is_batched(t):  # `vmap` cannot pick out the near ones, so every t is taken both ways.
            is_near = flat < nodes[0]
            direct = two_derivatives(self._call, torch.cat([torch.where(is_near, nodes[0], flat), nodes]))
            close = near_origin(flat * is_near, radii, direct[0][len(flat)], direct[1][len(flat) :])
            value, slope, curvature = (
                torch.where(is_near, own, far[: len(flat)]).view_as(t) for far, own in zip(direct, close, strict=True)
            )
            return value, slope, curvature
        near = (flat < nodes[0]).nonzero()[:, 0]
        if len(near) == 0:
            return two_derivatives(self._call, t)
        direct = two_derivatives(self._call, torch.cat([flat.index_put((near,), nodes[0]), nodes]))
        values, slopes, _ = (part[len(flat) :] for part in direct)
        extrapolated = near_origin(flat[near], radii, values[0], slopes)
        value, slope, curvature = (
            far[: len(flat)].index_put((near,), close).view_as(t)
            for far, close in zip(direct, extrapolated, strict=True)
        )
        return value, slope, curvature

    @cached_property
    def _radii(self) -> Tensor:
        if self.jumps:
            raise UnknownSlope.too_rough(self.name)
        with aside():
            return reliable_radii(self._call, self.name, self._dtype, self._device)

    def _slope_at_zero(self) -> Tensor | float:
        try:
            with aside():
                return self._derivatives(torch.zeros(1, dtype=self._dtype, device=self._device))[1][0]
        except UnknownSlope:  # A rough profile has no second derivative at zero, so any finite value serves.
            return 0.0

    def _trial(self, *further: float) -> Tensor:
        return torch.tensor([0.0, smallest_t(self._dtype), 0.3, 1.0, *further], dtype=self._dtype, device=self._device)

    def _check_elementwise(self, values: Tensor) -> None:
        """Pairs reach φ in tiles, so a value that depended on the others in its tile would mean nothing."""
        among_others = self._call(self._trial(1.5, 2.0, 2.5)).detach()[: len(values)]
        # The two calls may round differently, and in float32 even if they return float64.
        if (
            (among_others - values)[2:].abs() > _LOOSELY_EQUAL * values.nan_to_num(posinf=0, neginf=0).abs().max()
        ).any():
            raise ValueError(
                f"{self.name}.profile gave two values for the same t, so it is random or is not elementwise; do not "
                'use statistics of t such as its median, but pass lengthscale="median", and turn off any dropout'
            )

    def _jumps_at_zero(self, values: Tensor) -> Tensor:
        rounding = _ROUNDING * torch.finfo(self._dtype).eps * values[1:].abs().max()
        return (values[0] - values[1]).abs() > rounding

    def _call(self, t: Tensor) -> Tensor:
        values = self._profile(t.clone())  # a copy, since the profile may change t in place
        if not isinstance(values, Tensor) or values.shape != t.shape:
            returned = list(values.shape) if isinstance(values, Tensor) else type(values).__name__
            raise ValueError(
                f"{self.name}.profile must return a tensor with one value for each element of t, "
                f"but for shape {list(t.shape)} it returned {returned}"
            )
        return values.to(t.dtype)
