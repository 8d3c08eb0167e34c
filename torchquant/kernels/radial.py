"""Kernels that depend only on the scaled distance r = ‖(x − y) / ℓ‖."""

from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchquant._support.checks import as_positive, check_choice
from torchquant._support.precision import widen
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
    _profile: ClassVar[profiles.Profile]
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
        return 0.0

    @property
    def _smooth(self) -> bool:
        return True

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return self._matrix(x, y, stein=False)

    def _matrix(self, x: Tensor, y: Tensor, stein: bool) -> Tensor:
        """Differences are exact, but autograd would keep all n × m × d of them, so then they are used only up close."""
        by_differences = self._stein_value if stein else self._value
        differentiated = torch.is_grad_enabled() and any(t.requires_grad for t in (x, y, self.lengthscale))
        if not differentiated or len(x) * y.numel() < _FEW_DIFFERENCES:
            return all_pairs(by_differences, x, y)
        d = x.shape[1] // 2 if stein else x.shape[1]
        centre, scores = x[:, :d].detach().median(0).values, (widen(x[:, d:]), widen(y[:, d:]))
        z_x, z_y = (divide(widen(rows[:, :d]) - centre, self.lengthscale) for rows in (x, y))
        squared = gap_products(z_x, z_y, z_x, z_y)
        values = (derivatives := type(self)._profile(squared.clamp_min(0), self._parameter))[0]
        if stein:
            pulled = divide(z_x, self.lengthscale, transposed=True), divide(z_y, self.lengthscale, transposed=True)
            products = gap_products(*pulled, *pulled), gap_products(*pulled, *scores), scores[0] @ scores[1].T
            values = profiles.stein(derivatives, metric_trace(self.lengthscale, z_x), *products)
        i, j = close_pairs(z_x, z_y, squared)
        return values.to(x.dtype).index_put((i, j), by_differences(x[i], y[j]))

    def _derivatives(self, scaled_gap: Tensor) -> profiles.Derivatives:
        return type(self)._profile(scaled_gap.square().sum(-1), self._parameter)

    def _value(self, x: Tensor, y: Tensor) -> Tensor:
        return self._derivatives(divide(x - y, self.lengthscale))[0]

    def _stein_value(self, rows_x: Tensor, rows_y: Tensor) -> Tensor:
        (x, scores_x), (y, scores_y) = rows_x.chunk(2, dim=-1), rows_y.chunk(2, dim=-1)
        scaled_gap = divide(x - y, self.lengthscale)
        pull = divide(scaled_gap, self.lengthscale, transposed=True)
        return profiles.stein(
            self._derivatives(scaled_gap),
            metric_trace(self.lengthscale, x),
            pull.square().sum(-1),
            (pull * (scores_x - scores_y)).sum(-1),
            (scores_x * scores_y).sum(-1),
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

    _form, _profile = Form.GAUSSIAN, profiles.gaussian


class IMQKernel(RadialKernel):
    """The inverse multiquadric k(x, y) = (1 + r²)^exponent, with `lengthscale` as in `GaussianKernel`.

    The exponent is negative. Its Stein kernel controls weak convergence for exponents between −1 and 0.

    >>> tq.IMQKernel(1.0)([[0.0, 0.0, 0.0]], [[1.0, 1.0, 1.0]]).tolist()
    [[0.5]]
    """

    _form, _profile = Form.MULTIQUADRIC, profiles.multiquadric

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

    _form, _profile = Form.MATERN, profiles.matern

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

    _form, _profile = Form.NEGATIVE_DISTANCE, profiles.negative_distance

    def __init__(self) -> None:
        super().__init__(torch.ones(()))

    @property
    def _smooth(self) -> bool:
        return False

    def extra_repr(self) -> str:
        return ""
