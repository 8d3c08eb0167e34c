"""Stein kernels (Oates, Girolami and Chopin, 2017)."""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from torchquant._support.autodiff import PointFunction, call_on, is_traced, recording, score_of
from torchquant._support.checks import check_instance
from torchquant._support.conversion import as_tensor
from torchquant._support.labels import for_each_point, labels_of, with_same_columns
from torchquant._support.points import as_points, as_scores, check_finite
from torchquant._support.precision import floating, moved
from torchquant._support.private_apis import shallow_copy
from torchquant._support.tiles import tiles
from torchquant.kernels.base import Kernel, SumKernel, as_pair
from torchquant.kernels.radial import RadialKernel
from torchquant.kernels.stein.limits import TOO_ROUGH
from torchquant.kernels.terms import Term

# The user's density or score function is given this many points at a time. That is enough to make the overhead of a
# call negligible, and few enough to bound the memory of a likelihood over a large data set.
SCORE_CHUNK = 1024

_NO_STEIN_PRODUCT = (
    "a product with a SteinKernel no longer integrates to zero under the target; "
    "multiply the base kernels instead, as in SteinKernel(first * second)"
)


class SteinKernel(Kernel):
    """k_μ(x, y) = ∇ₓ·∇ᵧk + ∇ₓk·s(y) + ∇ᵧk·s(x) + k s(x)·s(y), where s is the score ∇ log p of the target μ.

    It integrates to zero under μ, so its MMD, the kernel Stein discrepancy, needs neither samples of μ nor a
    normalising constant. Scores come from `log_prob` (`[n, d]` to `[n]`, by autograd), from `score` (`[n, d]` to
    `[n, d]`), or from arrays at the call: `stein(x, y=None, *, scores_x=None, scores_y=None)` is the `[n, m]` matrix.

    >>> stein = tq.SteinKernel(tq.IMQKernel(1.0), log_prob=lambda x: -x.square().sum(1) / 2)
    >>> stein([[2.0]]).tolist()
    [[5.0]]
    """

    _takes_scores = True

    def __init__(self, base: Kernel, *, log_prob: PointFunction | None = None, score: PointFunction | None = None):
        super().__init__()
        check_instance(base, "base", Kernel, "IMQKernel()")
        if isinstance(base, SteinKernel):
            raise TypeError("base is already a SteinKernel; pass its own base kernel instead")
        if log_prob is not None and score is not None:
            raise ValueError("log_prob and score were both given; pass only one")
        for name, function in (("log_prob", log_prob), ("score", score)):
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be a function of [n, d] points; pass stored gradients as scores=")
        _refuse_rough(base)
        self.log_prob: Any = log_prob
        self.score = score
        self.base = base

    def __call__(self, x: Any, y: Any = None, *, scores_x: Any = None, scores_y: Any = None) -> Tensor:
        same = y is None and scores_y is None
        labels = labels_of(x)
        scores_x = for_each_point(scores_x, labels, "scores_x", points="x")
        # The labelled columns of y are put in the order of those of x, so its scores must follow the same order.
        if scores_y is not None:
            labels = labels if y is None else labels_of(with_same_columns(y, labels, "x and y"))
            scores_y = for_each_point(scores_y, labels, "scores_y", points="y")
        x, y = as_pair(x, y)
        resolved = self._resolve_pair(x, y)
        rows_x = resolved._rows(x, scores_x, "scores_x")
        rows_y = rows_x if same else resolved._rows(y, scores_y, "scores_y")
        return nn.Module.__call__(resolved, rows_x, rows_y)

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        """The `[n, m]` matrix between `[n, 2d]` and `[m, 2d]` rows, each a point followed by its score."""
        return self.base._stein(x, y)

    def diag(self, x: Any, *, scores: Any = None) -> Tensor:
        """The `[n]` values k_μ(xᵢ, xᵢ) at `[n, d]` points with `[n, d]` scores.

        >>> tq.SteinKernel(tq.IMQKernel(1.0)).diag([[2.0]], scores=[[-2.0]]).tolist()
        [5.0]
        """
        scores = for_each_point(scores, labels_of(x), "scores", points="x")
        x = floating(as_points(x, "x"))
        resolved = self._resolve(x)
        return resolved._diag(resolved._rows(x, scores, "scores"))

    def on_columns(self, columns: Any) -> Kernel:
        """Refused, since the Stein operator needs every column. Choose the columns of the base kernel instead."""
        raise TypeError(
            "a SteinKernel needs whole points and their scores, so it cannot be put on columns; "
            "use SteinKernel(base.on_columns(columns))"
        )

    def __add__(self, other: Any) -> Kernel:
        if type(other) is not type(self) or self._target() != other._target():
            raise TypeError("a SteinKernel adds only to one with the same target; add the base kernels instead")
        return self._with_base(self.base + other.base)

    def __mul__(self, factor: float | Tensor | Kernel) -> Kernel:
        if isinstance(factor, Kernel):
            raise TypeError(_NO_STEIN_PRODUCT)
        return self._with_base(self.base * factor)

    # The hooks behind `interface.py`.

    def _added_to(self, other: Kernel) -> Kernel:
        return self + other

    def _check_as_factor(self, is_whole: bool) -> None:
        if is_whole:
            raise TypeError(_NO_STEIN_PRODUCT)

    def _target(self) -> tuple[Any, ...]:
        """Return what identifies the target distribution, since only kernels with the same target can be added."""
        return self.log_prob, self.score

    def _row_width(self, dimension: int) -> int:
        return 2 * dimension

    def _check_count(self, count: int) -> None:
        """Check the number of candidates against any values stored for them. Only a subclass stores such values."""

    def _with_base(self, base: Kernel) -> "SteinKernel":
        twin = shallow_copy(self)
        twin.base = base
        return twin

    def _prepare(self, device: torch.device) -> Kernel:
        base = self.base._prepare(device)
        return self if base is self.base else self._with_base(base)

    def _is_opaque(self) -> bool:
        # Autograd is needed unless there are closed-form terms or the base is radial. So even a built-in base, such as
        # the linear kernel, may need it.
        return self._terms() is None and not _is_radial(self.base)

    def _diag(self, x: Tensor) -> Tensor:
        return self.base._stein_diag(x)

    def _terms(self) -> list[Term] | None:
        terms = self.base._terms()
        if terms is None or any(term.features is not None or len(term.cofactors) > 0 for term in terms):
            return None
        if not all(term.form.supports_stein for term in terms):
            return None
        return [term.changed(stein=True) for term in terms]

    def _rows(self, points: Tensor, scores: Any, name: str) -> Tensor:
        if scores is None:
            scores = self._annotate(points)
        elif self._takes_scores:
            scores = as_scores(scores, points, name)
        else:
            raise unwanted_scores(self)
        return torch.cat([points, scores.to(points)], dim=1)

    def _annotate(self, points: Tensor, row_numbers: Tensor | None = None) -> Tensor:
        """Return the columns that follow each point in its row, which for this kernel are its score."""
        scores = self._scores(points)
        origin = "the result of score" if self.log_prob is None else "log_prob or its gradient"
        check_finite(scores, origin, row_numbers)
        return scores

    def _scores(self, points: Tensor) -> Tensor:
        return torch.cat([self._score(floating(points[tile])) for tile in tiles(len(points), 1, SCORE_CHUNK)])

    def _score(self, points: Tensor) -> Tensor:
        if self.log_prob is not None:
            return score_of(self.log_prob, points)
        if self.score is None:
            raise ValueError(
                "a SteinKernel needs scores, the gradients of the log density; pass scores= at the call, "
                "or build the kernel with log_prob= or score="
            )
        differentiable = torch.is_grad_enabled()
        # Autograd is enabled even under `no_grad`, because the user's function may use it to compute the score.
        with nullcontext() if is_traced() else recording():
            scores = as_tensor(call_on(self.score, points.clone()), "the result of score")
            scores = moved(scores, points.device)
        if scores.shape != points.shape and (*scores.shape, 1) != points.shape:
            raise ValueError(
                f"score must map [n, d] to [n, d], but mapped {list(points.shape)} to {list(scores.shape)}"
            )
        return (scores if differentiable else scores.detach()).reshape(points.shape)


def unwanted_scores(kernel: Kernel) -> ValueError:
    return ValueError(
        f"scores were given, but {type(kernel).__name__} cannot use them; use SteinKernel(base), or leave them out"
    )


def _is_radial(base: Kernel) -> bool:
    """Whether the base is a radial kernel, or a sum of them, that does not override `forward`."""
    if isinstance(base, SumKernel):
        return all(_is_radial(part) for _, part in base.parts())
    return isinstance(base, RadialKernel) and not base._is_opaque()


def _refuse_rough(base: Kernel) -> None:
    """Raise for a built-in kernel that is not smooth enough. A user's kernel is checked when it first sees points."""
    for operand in base._operands():
        _refuse_rough(operand)
    if isinstance(base, RadialKernel) and not base._smooth:
        raise ValueError(TOO_ROUGH.format(base))
