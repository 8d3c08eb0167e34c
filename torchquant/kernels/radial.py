"""Kernels that depend only on the scaled distance r = ‖(x − y) / ℓ‖."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchquant._support.checks import as_positive, check_choice
from torchquant._support.precision import ready_for, widen
from torchquant._support.private_apis import shallow_copy
from torchquant.kernels import profiles
from torchquant.kernels.base import Kernel
from torchquant.kernels.lengthscale import as_lengthscale, check_lengthscale, divide, median_heuristic, metric_trace
from torchquant.kernels.pairs import all_pairs, close_pairs, gap_products
from torchquant.kernels.terms import Form, Term

_FEW_DIFFERENCES = 2**15  # below this, the extra steps of matrix products cost more than they save


class RadialKernel(Kernel):
    """k(x, y) = φ(r²) for one of the profiles φ."""

    _form: ClassVar[Form]
    lengthscale: Any

    def __init__(self, lengthscale: Any = "median") -> None:
        super().__init__()
        if isinstance(lengthscale, str) and lengthscale == "median":
            self.lengthscale = lengthscale
        elif isinstance(lengthscale, nn.Parameter):
            self.lengthscale = as_lengthscale(lengthscale)
        else:
            self.register_buffer("lengthscale", as_lengthscale(lengthscale))

    @property
    def _parameter(self) -> float:
        """The second argument of the profile."""
        return 0.0

    @property
    def _smooth(self) -> bool:
        return self._form.supports_stein

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return self._matrix(x, y, stein=False)

    def _matrix(self, x: Tensor, y: Tensor, stein: bool) -> Tensor:
        """Differences are exact, but autograd would keep all n × m × d of them, so then they are used only up close."""
        by_differences = self._stein_value if stein else self._value
        differentiated = torch.is_grad_enabled() and any(t.requires_grad for t in (x, y, self.lengthscale))
        if not differentiated or len(x) * y.numel() < _FEW_DIFFERENCES:
            return all_pairs(by_differences, x, y)
        d = x.shape[1] // 2 if stein else x.shape[1]
        centre = x[:, :d].detach().median(0).values
        z_x = divide(widen(x[:, :d]) - centre, self.lengthscale)
        z_y = divide(widen(y[:, :d]) - centre, self.lengthscale)
        squared_distances = gap_products(z_x, z_y, z_x, z_y)
        derivatives = self._derivatives(squared_distances.clamp_min(0))
        if stein:
            values = self._stein_by_products(derivatives, z_x, z_y, widen(x[:, d:]), widen(y[:, d:]))
        else:
            values = derivatives[0]
        i, j = close_pairs(z_x, z_y, squared_distances)
        return values.to(x.dtype).index_put((i, j), by_differences(x[i], y[j]))

    def _derivatives(self, squared_distances: Tensor) -> profiles.Derivatives:
        return self._form.profile(squared_distances, self._parameter)

    def _value(self, x: Tensor, y: Tensor) -> Tensor:
        return self._derivatives(divide(x - y, self.lengthscale).square().sum(-1))[0]

    def _stein_value(self, rows_x: Tensor, rows_y: Tensor) -> Tensor:
        x, scores_x = rows_x.chunk(2, dim=-1)
        y, scores_y = rows_y.chunk(2, dim=-1)
        scaled_gap = divide(x - y, self.lengthscale)
        metric_gap = divide(scaled_gap, self.lengthscale, transposed=True)
        return profiles.stein(
            self._derivatives(scaled_gap.square().sum(-1)),
            trace=metric_trace(self.lengthscale, x),
            squared_gap=metric_gap.square().sum(-1),
            gap_dot_scores=(metric_gap * (scores_x - scores_y)).sum(-1),
            score_product=(scores_x * scores_y).sum(-1),
        )

    def _stein_by_products(
        self, derivatives: profiles.Derivatives, z_x: Tensor, z_y: Tensor, scores_x: Tensor, scores_y: Tensor
    ) -> Tensor:
        metric_x = divide(z_x, self.lengthscale, transposed=True)
        metric_y = divide(z_y, self.lengthscale, transposed=True)
        return profiles.stein(
            derivatives,
            trace=metric_trace(self.lengthscale, z_x),
            squared_gap=gap_products(metric_x, metric_y, metric_x, metric_y),
            gap_dot_scores=gap_products(metric_x, metric_y, scores_x, scores_y),
            score_product=scores_x @ scores_y.T,
        )

    def _diag(self, x: Tensor) -> Tensor:
        return self._value(x, x)

    def _stein(self, x: Tensor, y: Tensor) -> Tensor:
        return self._matrix(x, y, stein=True)

    def _stein_diag(self, x: Tensor) -> Tensor:
        return self._stein_value(x, x)

    def _terms(self) -> list[Term] | None:
        return [Term(self._form, self._parameter, self.lengthscale.detach())]

    def _resolve(self, points: Tensor) -> Self:
        resolved = super()._resolve(points)
        if not isinstance(self.lengthscale, str):
            check_lengthscale(self.lengthscale, points.shape[1])
            return resolved
        resolved = shallow_copy(resolved)
        resolved._fix(median_heuristic(points))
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


class GaussianKernel(RadialKernel):
    """k(x, y) = exp(−r² / 2), with r = ‖(x − y) / ℓ‖.

    `lengthscale` is a number, a `[d]` vector, an invertible `[d, d]` matrix L (then r = ‖L⁻¹(x − y)‖) or `"median"`,
    the paper's heuristic. An `nn.Parameter` is learnable.

    >>> round(float(tq.GaussianKernel(2.0)([0.0], [2.0])), 4)
    0.6065
    """

    _form = Form.GAUSSIAN


class IMQKernel(RadialKernel):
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


class MaternKernel(RadialKernel):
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
        return self.nu > 1

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, nu={self.nu}"


class EnergyKernel(RadialKernel):
    """k(x, y) = −‖x − y‖, whose squared MMD is the energy distance.

    It has no lengthscale to choose. It is only conditionally positive definite, so weights must sum to one.

    >>> tq.EnergyKernel()([[0.0, 0.0]], [[3.0, 4.0]]).tolist()
    [[-5.0]]
    """

    _form = Form.NEGATIVE_DISTANCE

    def __init__(self) -> None:
        super().__init__(torch.ones((), device="cpu"))

    def extra_repr(self) -> str:
        return ""
