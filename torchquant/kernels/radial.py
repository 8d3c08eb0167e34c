"""Kernels that depend only on the scaled distance r = ‖(x − y) / ℓ‖."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchquant._support.autodiff import is_traced, needs_graph, values_are_hidden
from torchquant._support.checks import as_positive, check_choice
from torchquant._support.fallbacks import plain_torch_only
from torchquant._support.precision import centre_of, ready_for, widen
from torchquant._support.private_apis import shallow_copy, with_attribute
from torchquant.kernels import profiles
from torchquant.kernels.base import Kernel
from torchquant.kernels.lengthscale import as_lengthscale, check_lengthscale, divide, median_heuristic, metric_trace
from torchquant.kernels.pairs import all_pairs, close_pairs, gap_products
from torchquant.kernels.stein.jet import Jet, paired
from torchquant.kernels.terms import Form, Term
from torchquant.kernels.user_profile import UserProfile

_FEW_DIFFERENCES = 2**15  # below this, the extra steps of matrix products cost more than they save


class KnownProfile(NamedTuple):
    """A built-in profile, with its derivatives in closed form."""

    form: Form
    parameter: float

    def values(self, t: Tensor) -> Tensor:
        return self.derivatives(t)[0]

    def derivatives(self, t: Tensor) -> profiles.Derivatives:
        return self.form.profile(t, self.parameter)


Profile = KnownProfile | UserProfile


class RadialKernel(Kernel):
    """k(x, y) = φ(t), with t = r² and r = ‖(x − y) / ℓ‖, for the profile φ that a subclass defines.

    A subclass needs only `profile(t)`. As for any kernel, `kernel(x, y=None)` maps `[n, d]` and `[m, d]` points to the
    `[n, m]` matrix. Its `SteinKernel` costs O(d) for each pair, since autograd sees only φ. That needs φ′(0) to be
    finite, as it is for (1 + r) exp(−r) but not for exp(−r). The profile may take √t with no care for t = 0, and may
    use parameters of the module. It is for the subclass to make sure that the kernel is positive definite.

    The profile is given float64, or float32 if it cannot take that. A square root in float32 leaves about three digits
    in the Stein kernel of close points. On the CPU, longer calls that need no gradient read the profile from a table,
    which is checked to 12 digits and again at a sample of the data's distances. Torch does the pairs that the table
    cannot follow, as at a kink. A peak narrower than about 0.5% of its t can escape both checks, so write such a
    kernel as a `forward`. A profile that is random, or uses a statistic such as `t.median()`, is refused.

    Args:
        lengthscale: A number, a `[d]` vector, an invertible `[d, d]` matrix L (then r = ‖L⁻¹(x − y)‖) or `"median"`,
            the paper's heuristic. An `nn.Parameter` is learnable.

    >>> class CauchyKernel(tq.RadialKernel):
    ...     def profile(self, t):
    ...         return 1 / (1 + t)
    >>> CauchyKernel(2.0)([0.0, 2.0]).tolist()
    [[1.0, 0.5], [0.5, 1.0]]
    >>> tq.SteinKernel(CauchyKernel(2.0)).diag([[1.0]], scores=[[-1.0]]).tolist()
    [1.5]
    """

    lengthscale: Any
    _examined: UserProfile | None = None  # kept only by a prepared copy

    def __init__(self, lengthscale: Any = "median") -> None:
        super().__init__()
        if isinstance(lengthscale, str) and lengthscale == "median":
            self.lengthscale = lengthscale
        elif isinstance(lengthscale, nn.Parameter):
            self.lengthscale = as_lengthscale(lengthscale)
        else:
            self.register_buffer("lengthscale", as_lengthscale(lengthscale))

    def profile(self, t: Tensor) -> Tensor:
        """φ(t) for each element of a tensor of squared scaled distances, of any shape, in torch operations.

        >>> tq.IMQKernel().profile(torch.tensor([0.0, 3.0])).tolist()
        [1.0, 0.5]
        """
        raise NotImplementedError(f"{type(self).__name__} must define profile(t), where t is the squared distance")

    @property
    def _smooth(self) -> bool:
        """False if it is known to have no Stein kernel. A user's profile is examined when it first sees points."""
        return True

    @property
    def _profile_function(self) -> Any:
        """The function behind `profile`, whether the class has it or the instance."""
        return getattr(self.profile, "__func__", self.profile) if callable(self.profile) else type(self).profile

    def _has_formula_of(self, kind: type) -> bool:
        # What is known of RadialKernel itself holds for every profile.
        same_profile = kind is RadialKernel or getattr(kind, "profile", None) is self._profile_function
        return same_profile and super()._has_formula_of(kind)

    def _profile_on(self, device: torch.device) -> Profile:
        return self._examined or UserProfile(self.profile, type(self).__name__, device)

    def _prepare(self, device: torch.device) -> Kernel:
        profile = self._profile_on(device)
        if isinstance(profile, KnownProfile):
            return self
        twin = shallow_copy(self)
        twin._examined = profile
        return twin

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return self._matrix(self._profile_on(x.device), x, y, stein=False)

    def _matrix(self, profile: Profile, x: Tensor, y: Tensor, stein: bool) -> Tensor:
        """Autograd would keep all n × m × d differences, so with a gradient matrix products serve wherever they can."""
        by_differences = partial(self._stein_value if stein else self._value, profile)
        differentiated = torch.is_grad_enabled() and any(t.requires_grad for t in (x, y, self.lengthscale))
        if not differentiated or len(x) * y.numel() < _FEW_DIFFERENCES or plain_torch_only() or values_are_hidden():
            return all_pairs(by_differences, x, y)
        d = x.shape[1] // 2 if stein else x.shape[1]
        centre = centre_of(x[:, :d])
        z_x = divide(widen(x[:, :d]) - centre, self.lengthscale)
        z_y = divide(widen(y[:, :d]) - centre, self.lengthscale)
        squared_distances = gap_products(z_x, z_y, z_x, z_y)
        t = squared_distances.clamp_min(0)
        if stein:
            scores_x, scores_y = widen(x[:, d:]), widen(y[:, d:])
            metric_x, metric_y = (divide(z, self.lengthscale, transposed=True) for z in (z_x, z_y))
            values = profiles.stein(
                profile.derivatives(t),
                trace=metric_trace(self.lengthscale, z_x),
                squared_gap=gap_products(metric_x, metric_y, metric_x, metric_y),
                gap_dot_scores=gap_products(metric_x, metric_y, scores_x, scores_y),
                score_product=scores_x @ scores_y.T,
            )
        else:
            values = profile.values(t)
        inexact = close_pairs(z_x, z_y, squared_distances)
        if isinstance(profile, UserProfile):  # On a grid, many pairs can lie exactly at a cut-off.
            inexact = inexact | profile.jumps_near(t, stein)
        i, j = inexact.nonzero().unbind(1)
        return values.to(x.dtype).index_put((i, j), by_differences(x[i], y[j]))

    def _value(self, profile: Profile, x: Tensor, y: Tensor) -> Tensor:
        return profile.values(divide(x - y, self.lengthscale).square().sum(-1))

    def _stein_value(self, profile: Profile, rows_x: Tensor, rows_y: Tensor) -> Tensor:
        x, scores_x = rows_x.chunk(2, dim=-1)
        y, scores_y = rows_y.chunk(2, dim=-1)
        scaled_gap = divide(x - y, self.lengthscale)
        metric_gap = divide(scaled_gap, self.lengthscale, transposed=True)
        return profiles.stein(
            profile.derivatives(scaled_gap.square().sum(-1)),
            trace=metric_trace(self.lengthscale, x),
            squared_gap=metric_gap.square().sum(-1),
            gap_dot_scores=(metric_gap * (scores_x - scores_y)).sum(-1),
            score_product=(scores_x * scores_y).sum(-1),
        )

    def _diag(self, x: Tensor) -> Tensor:
        return self._value(self._profile_on(x.device), x, x)

    def _stein(self, x: Tensor, y: Tensor) -> Tensor:
        profile = self._profile_on(x.device)
        if isinstance(profile, KnownProfile):
            return self._matrix(profile, x, y, stein=True)
        # Near zero, a user's φ″ may be beyond float32 until it is multiplied by the squared gap.
        rows_x, rows_y = widen(x), widen(y)
        differentiated = torch.is_grad_enabled() and (needs_graph(x, y, self.lengthscale) or profile.needs_graph())
        with torch.set_grad_enabled(differentiated):
            return self._matrix(profile, rows_x, rows_y, stein=True).to(x.dtype)

    def _stein_diag(self, x: Tensor) -> Tensor:
        profile = self._profile_on(x.device)
        rows = x if isinstance(profile, KnownProfile) else widen(x)
        points, scores = rows.chunk(2, dim=1)
        zero = rows.new_zeros(1)
        trace = metric_trace(self.lengthscale, points)
        return profiles.stein(profile.derivatives(zero), trace, zero, zero, scores.square().sum(1)).to(x.dtype)

    def _jet(self, x: Tensor, y: Tensor | None) -> Jet:
        profile = self._profile_on(x.device)
        gap = torch.sub(*paired(x, y))
        scaled_gap = divide(gap if isinstance(profile, KnownProfile) else widen(gap), self.lengthscale)
        metric_gap = divide(scaled_gap, self.lengthscale, transposed=True)
        value, slope, curvature = profile.derivatives(scaled_gap.square().sum(-1))
        by_x = 2 * slope[..., None] * metric_gap
        mixed = -2 * slope * metric_trace(self.lengthscale, scaled_gap) - 4 * curvature * metric_gap.square().sum(-1)
        return Jet(value, by_x, -by_x, mixed).to(x.dtype)

    def _is_opaque(self) -> bool:
        return False

    def _terms(self) -> list[Term] | None:
        # A table is of the profile as it is now, so only a prepared copy has one.
        if self._examined is None or not self._examined.can_be_tabulated:
            return None
        return [Term(Form.TABULATED, lengthscale=self.lengthscale, profile=self._examined)]

    def _resolve(self, points: Tensor, weights: Tensor | None = None) -> Self:
        resolved = super()._resolve(points, weights)
        if not isinstance(self.lengthscale, str):
            check_lengthscale(self.lengthscale, points.shape[1])
            return resolved
        if is_traced():
            return with_attribute(resolved, "lengthscale", median_heuristic(points, weights))
        resolved = shallow_copy(resolved)
        resolved._fix(median_heuristic(points, weights))
        return resolved

    def _fix(self, lengthscale: Tensor) -> None:
        del self.lengthscale
        with torch.inference_mode(False):  # so that it can be used in a loss later
            self.register_buffer("lengthscale", lengthscale.clone())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if not isinstance(self.lengthscale, str | nn.Parameter):
            self.lengthscale = ready_for(fn, self.lengthscale)
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if isinstance(self.lengthscale, str) and prefix + "lengthscale" in state_dict:
            self._fix(state_dict[prefix + "lengthscale"])
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def extra_repr(self) -> str:
        if isinstance(self.lengthscale, str):
            return f"lengthscale={self.lengthscale!r}"
        if self.lengthscale.numel() == 1:
            return f"lengthscale={self.lengthscale.item():.4g}"
        return f"lengthscale=<tensor of shape {list(self.lengthscale.shape)}>"


class BuiltInKernel(RadialKernel):
    """A radial kernel whose derivatives are known in closed form, unless its profile is replaced."""

    _form: ClassVar[Form]

    def profile(self, t: Tensor) -> Tensor:
        return KnownProfile(self._form, self._parameter).values(t)

    @property
    def _parameter(self) -> float:
        """The second argument of the form's profile."""
        return 0.0

    @property
    def _replaced(self) -> bool:
        return self._profile_function is not BuiltInKernel.profile

    @property
    def _smooth(self) -> bool:
        return self._replaced or self._form.supports_stein

    def _profile_on(self, device: torch.device) -> Profile:
        return super()._profile_on(device) if self._replaced else KnownProfile(self._form, self._parameter)

    def _terms(self) -> list[Term] | None:
        return super()._terms() if self._replaced else [Term(self._form, self._parameter, self.lengthscale)]


class GaussianKernel(BuiltInKernel):
    """k(x, y) = exp(−r² / 2), with r = ‖(x − y) / ℓ‖.

    `lengthscale` is a number, a `[d]` vector, an invertible `[d, d]` matrix L (then r = ‖L⁻¹(x − y)‖) or `"median"`,
    the paper's heuristic. An `nn.Parameter` is learnable.

    >>> round(float(tq.GaussianKernel(2.0)([0.0], [2.0])), 4)
    0.6065
    """

    _form = Form.GAUSSIAN


class IMQKernel(BuiltInKernel):
    """The inverse multiquadric k(x, y) = (1 + r²)^exponent, with `lengthscale` as in `GaussianKernel`.

    The exponent is negative. Its Stein kernel controls weak convergence for exponents between −1 and 0.

    >>> tq.IMQKernel(1.0)([[0.0, 0.0, 0.0]], [[1.0, 1.0, 1.0]]).tolist()
    [[0.5]]
    """

    _form = Form.MULTIQUADRIC

    def __init__(self, lengthscale: Any = "median", exponent: float = -0.5) -> None:
        super().__init__(lengthscale)
        if not exponent < 0:
            raise ValueError(f"exponent must be negative for the kernel to be positive definite, not {exponent}")
        self.exponent = -as_positive(-exponent, "the magnitude of exponent")

    @property
    def _parameter(self) -> float:
        return self.exponent

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, exponent={self.exponent}"


class MaternKernel(BuiltInKernel):
    """The Matérn kernel, with `lengthscale` as in `GaussianKernel` and ρ = √(2ν) r.

    It is e^−ρ for `nu=0.5`, (1 + ρ) e^−ρ for `nu=1.5` and (1 + ρ + ρ²/3) e^−ρ for `nu=2.5`.

    >>> round(float(tq.MaternKernel(1.0, nu=0.5)([0.0], [1.0])), 4)
    0.3679
    """

    _form = Form.MATERN

    def __init__(self, lengthscale: Any = "median", nu: float = 2.5) -> None:
        super().__init__(lengthscale)
        check_choice(nu, "nu", (0.5, 1.5, 2.5))
        self.nu = float(nu)

    @property
    def _parameter(self) -> float:
        return self.nu

    @property
    def _smooth(self) -> bool:
        return self._replaced or self.nu > 1

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, nu={self.nu}"


class EnergyKernel(BuiltInKernel):
    """k(x, y) = −‖x − y‖, whose squared MMD is the energy distance.

    It has no lengthscale to choose. It is only conditionally positive definite, so weights must sum to one, and it
    cannot be part of a product. Use `MaternKernel(nu=0.5)` there, or a sum.

    >>> tq.EnergyKernel()([[0.0, 0.0]], [[3.0, 4.0]]).tolist()
    [[-5.0]]
    """

    _form = Form.NEGATIVE_DISTANCE

    def __init__(self) -> None:
        super().__init__(torch.ones((), device="cpu"))

    def _check_as_factor(self, is_whole: bool) -> None:
        raise ValueError(
            "EnergyKernel is only conditionally positive definite, so a product with it is not a kernel; "
            "use MaternKernel(nu=0.5) in its place, or add the kernels instead"
        )

    def extra_repr(self) -> str:
        return ""
