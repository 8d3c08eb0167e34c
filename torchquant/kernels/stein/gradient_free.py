"""The gradient-free Stein kernel (Fisher and Oates, 2023)."""

from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution, Uniform

from torchquant._support.autodiff import log_density, score_of, values_are_hidden
from torchquant._support.checks import check_instance
from torchquant._support.notices import AccuracyWarning, warn
from torchquant._support.points import as_points, check_finite, check_same_width
from torchquant._support.precision import floating, moved, widen
from torchquant._support.private_apis import shallow_copy, with_attribute
from torchquant._support.tiles import tiles
from torchquant.kernels.base import Kernel
from torchquant.kernels.lengthscale import weighted_sample
from torchquant.kernels.stein.kernel import SCORE_CHUNK, SteinKernel

# A proxy is poor if log(q / p) varies by more than this over the points. The ratio q / p at one extreme is then over
# e¹⁰, or about 20,000, times that at the other.
WIDE_RANGE = 10.0
# log(q / p) is capped here so that the product of two ratios, at most e³⁰⁰, cannot overflow in float64. A point with so
# large a ratio is never chosen anyway.
MAX_LOG_RATIO = 150.0


class GradientFreeSteinKernel(SteinKernel):
    """A Stein kernel for a target p whose gradient is not available (Fisher and Oates, 2023).

    It is k(x, y) = (q/p)(x) k_q(x, y) (q/p)(y), where k_q is the Stein kernel of a `proxy` distribution q. The proxy
    should resemble the target, and a poor one causes a warning.

    `log_prob` maps `[n, d]` to `[n]` and need not be differentiable, or it holds the `[n]` values at the candidates.
    The kernel's scale depends on p's unknown normalising constant. If that puts q/p far from one, the ratio is rescaled
    when the kernel is resolved, so discrepancies are comparable only under the same resolved kernel.

    >>> proxy = torch.distributions.Normal(0.0, 1.2)
    >>> kernel = tq.GradientFreeSteinKernel(tq.IMQKernel(), log_prob=lambda x: -x.square().sum(1) / 2, proxy=proxy)
    >>> bool(tq.Quantiser(kernel)(torch.linspace(-3, 5, 200), 20).points.mean().abs() < 0.1)
    True
    """

    _takes_scores = False

    def __init__(self, base: Kernel, *, log_prob: Any, proxy: Distribution) -> None:
        check_instance(proxy, "proxy", Distribution, "MultivariateNormal(mean, covariance)")
        if isinstance(getattr(proxy, "base_dist", proxy), Uniform):
            raise ValueError("proxy is uniform, so it has no score; use a smooth one, such as a fitted normal")
        super().__init__(base)
        self.log_prob = log_prob if callable(log_prob) else as_points(log_prob, "log_prob").detach().flatten()
        self.proxy = proxy
        self._log_constant: Any = None

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        """The `[n, m]` matrix between rows that hold a point, the proxy's score there, and log(q / p)."""
        return x[:, -1:].exp() * self.base._stein(x[:, :-1], y[:, :-1]) * y[:, -1].exp()

    def _diag(self, x: Tensor) -> Tensor:
        return self.base._stein_diag(x[:, :-1]) * (2 * x[:, -1]).exp()

    def _rows(self, points: Tensor, scores: Any, name: str) -> Tensor:
        # The ratios q / p can be far beyond the range of float32.
        return super()._rows(widen(points), scores, name)

    def _row_width(self, dimension: int) -> int:
        return 2 * dimension + 1

    def _target(self) -> tuple[Any, ...]:
        return id(self.log_prob) if isinstance(self.log_prob, Tensor) else self.log_prob, self.proxy

    def _check_count(self, count: int) -> None:
        if isinstance(self.log_prob, Tensor) and len(self.log_prob) != count:
            raise ValueError(
                f"log_prob holds {len(self.log_prob)} values, but there are {count} points; "
                "store one for each candidate, or pass log_prob as a function"
            )

    def _resolve(self, points: Tensor, weights: Tensor | None = None) -> Self:
        resolved = super()._resolve(points, weights)
        if self._log_constant is not None:
            return resolved
        if values_are_hidden():
            ratios = self._log_ratios(points.detach(), None).detach()
            lowest = (ratios if weights is None else ratios.masked_fill(weights == 0, torch.inf)).min()
            return with_attribute(resolved, "_log_constant", lowest * (lowest.abs() > WIDE_RANGE))
        if weights is not None:
            self._check_count(len(points))
        count = len(self.log_prob) if isinstance(self.log_prob, Tensor) else len(points)
        rows, _ = weighted_sample(count, weights)
        sample = points[weighted_sample(len(points), weights)[0]].detach()
        if len(rows) != len(sample):
            self._check_count(len(points))
        with torch.no_grad():
            least, most = map(float, self._finite_log_ratios(sample, rows).aminmax())
        if most - least > WIDE_RANGE:
            warn(
                AccuracyWarning,
                f"the proxy is poor: log(proxy / target) ranges over {most - least:.3g}, so a few points will "
                "dominate; fit the proxy to the draws, after removing burn-in",
            )
        resolved = shallow_copy(resolved)
        # An unnormalised p can make every ratio overflow or underflow. If so, they are rescaled so that the least is 1.
        resolved._log_constant = least if abs(least) > WIDE_RANGE else 0.0
        return resolved

    def _annotate(self, points: Tensor, row_numbers: Tensor | None = None) -> Tensor:
        """Return the `[n, d + 1]` columns that follow each point in its row: the proxy's score, and then log(q / p)."""
        return self._columns(points, self._finite_log_ratios(points, row_numbers))

    def _scores(self, points: Tensor) -> Tensor:
        log_ratios = self._log_ratios(points, None)
        return self._columns(points, torch.where(log_ratios.isfinite(), log_ratios, torch.nan))

    def _columns(self, points: Tensor, log_ratios: Tensor) -> Tensor:
        log_ratios = log_ratios - (0.0 if self._log_constant is None else self._log_constant)
        proxy_scores = widen(score_of(self._proxy_log_prob, floating(points)))
        return torch.cat([proxy_scores, log_ratios.clamp(max=MAX_LOG_RATIO)[:, None]], dim=1)

    def _log_ratios(self, points: Tensor, row_numbers: Tensor | None) -> Tensor:
        points = floating(points)
        if not isinstance(self.log_prob, Tensor):
            target = torch.cat(
                [log_density(self.log_prob, points[tile].clone()) for tile in tiles(len(points), 1, SCORE_CHUNK)]
            )
        elif row_numbers is None:
            self._check_count(len(points))
            target = self.log_prob
        else:
            target = self.log_prob[row_numbers]
        return widen(log_density(self._proxy_log_prob, points)) - widen(moved(target, points.device))

    def _finite_log_ratios(self, points: Tensor, row_numbers: Tensor | None) -> Tensor:
        ratios = self._log_ratios(points, row_numbers)
        check_finite(ratios[:, None], "log_prob or the proxy's log density", row_numbers)
        return ratios

    def _proxy_log_prob(self, points: Tensor) -> Tensor:
        check_same_width(points, "each point", (self.proxy.batch_shape + self.proxy.event_shape).numel(), "proxy")
        return self.proxy.log_prob(points).reshape(len(points), -1).sum(1)
