"""The squared MMD as an ordinary loss. It takes one compiled pass on the CPU where it can, and else a plain formula."""

import math
import weakref
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchquant._support.autodiff import is_readable
from torchquant._support.checks import as_positive, check_choice, check_instance
from torchquant._support.fallbacks import log_path
from torchquant._support.precision import floating, wide_dtype, without_autocast
from torchquant.engine.distributed.ranks import Ranks
from torchquant.engine.gradients.discrepancy import obstacle_to_one_pass, one_pass
from torchquant.engine.gradients.formula import part_of_distribution, squared_mmd_by_formula
from torchquant.engine.gradients.measures import Sample
from torchquant.engine.problem import check_kind_of_target
from torchquant.kernels import GaussianKernel, Kernel, SteinKernel
from torchquant.kernels.interface import (
    built_in_terms,
    has_lengthscale,
    needs_points,
    resolved,
    resolved_term,
    unchecked_annotations,
)
from torchquant.kernels.terms import Term
from torchquant.losses.gathering import gathered
from torchquant.losses.sets import Sets, as_sets, cleaned, common_batch, finite_rows
from torchquant.targets import Empirical
from torchquant.targets.empirical import given_weights

_NAMES = ("points", "weights"), ("target", "target_weights")


class MMDLoss(nn.Module):
    """The squared maximum mean discrepancy between sets of points, as a training loss.

    `loss(points, target, *, weights=None, target_weights=None)` takes `[..., n, d]` points and a `[..., m, d]` target,
    whose leading dimensions broadcast. The target may also be an `Empirical` or a `Distribution`, or with a
    `SteinKernel` be `None`, which gives the squared KSD. The `[..., n]` and `[..., m]` weights are scaled to sum to
    one, so a mask serves. A NaN or an infinity in a row that has weight gives a loss of NaN.

    Args:
        kernel: `GaussianKernel()` by default. Its parameters are the module's. A `"median"` lengthscale is a constant,
            found for each set from the target's points if it has any, and else from `points`.
        scales: the kernel is averaged over these multiples of its lengthscale.
        unbiased: whether to leave out each point's pair with itself. The loss may then be negative.
        reduction: `"mean"`, `"sum"` or `"none"`, over the leading dimensions.
        group: a `torch.distributed` group. Each rank then passes its own share of `points` and of a tensor `target`,
            and gets the loss of all the shares together. DDP's averaged gradient is that of one process.

    >>> loss = tq.MMDLoss(scales=(0.5, 1, 2), reduction="none")
    >>> features = torch.randn(4, 64, 8, requires_grad=True)
    >>> loss(features, torch.randn(4, 100, 8)).shape
    torch.Size([4])
    >>> float(tq.MMDLoss(tq.EnergyKernel())(torch.tensor([[0.0], [2.0]]), torch.tensor([[5.0], [6.0]])))
    6.0
    """

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        scales: Iterable[float] = (1.0,),
        unbiased: bool = True,
        reduction: str = "mean",
        group: Any = None,
    ) -> None:
        super().__init__()
        self.kernel = GaussianKernel() if kernel is None else kernel
        check_instance(self.kernel, "kernel", Kernel, "GaussianKernel()")
        if isinstance(kernel, SteinKernel) and not callable(kernel.log_prob) and kernel.score is None:
            raise ValueError(
                "a loss gets new points at each call, so give its SteinKernel a log_prob or score function"
            )
        check_instance(scales, "scales", Iterable, "(0.5, 1, 2)")
        listed = scales.tolist() if isinstance(scales, Tensor) else scales
        self.scales = tuple(as_positive(scale, "each of scales") for scale in listed)
        if not self.scales:
            raise ValueError("scales is empty; pass at least one multiple of the lengthscale")
        if self.scales != (1,) and not has_lengthscale(self.kernel):
            raise ValueError(f"{type(self.kernel).__name__} has no lengthscale to multiply; leave out scales")
        check_choice(reduction, "reduction", ("mean", "sum", "none"))
        self.unbiased = bool(unbiased)
        self.reduction = reduction
        if group is not None:
            check_instance(group, "group", torch.distributed.ProcessGroup, "torch.distributed.group.WORLD")
        self._group = None if group is None else weakref.ref(group)  # weakly, for the reason given in `Quantiser`

    def forward(self, points: Tensor, target: Any = None, *, weights: Any = None, target_weights: Any = None) -> Tensor:
        if torch.compiler.is_dynamo_compiling() and self._reads_values():
            return torch.compiler.disable(MMDLoss.forward)(
                self, points, target, weights=weights, target_weights=target_weights
            )
        if self._group is None:
            given = self._read(points, target, weights, target_weights)
        else:
            ranks = Ranks(self._group())
            with ranks.together():
                given = self._read(points, target, weights, target_weights)
                for side in range(1 if isinstance(target, Empirical) else len(given)):
                    given[side] = gathered(given[side], ranks, _NAMES[side][0])
        compiling = torch.compiler.is_compiling()  # Torch 2.6 cannot then trace the question of whether autocast is on.
        with torch.autocast(points.device.type, enabled=False) if compiling else without_autocast(points.device):
            sides = [cleaned(sets, _NAMES[side], self.unbiased) for side, sets in enumerate(given)]
            losses = self._of_batch([sets for sets, _ in sides], target if isinstance(target, Distribution) else None)
            losses = _nan_unless([flag for _, flags in sides for flag in flags], losses)
        if self.reduction != "none" and losses.ndim > 0:
            losses = losses.mean() if self.reduction == "mean" else losses.sum()
        return losses.to(given[0].points.dtype)

    def _reads_values(self) -> bool:
        """Ranks compare their sizes, and the Stein kernel of a user's own base checks autograd's derivatives."""
        return self._group is not None or (
            isinstance(self.kernel, SteinKernel) and not built_in_terms(self.kernel.base)
        )

    def _read(self, points: Tensor, target: Any, weights: Any, target_weights: Any) -> list[Sets]:
        """The points' sets, and then the target's if it has any."""
        check_instance(points, "points", Tensor, "torch.randn(64, 8)")
        check_kind_of_target(self.kernel, target)
        has_no_points = target is None or isinstance(target, Distribution)
        if target_weights is not None and (has_no_points or isinstance(target, Empirical)):
            raise ValueError("target_weights is only for a target that is a tensor of points; leave it out")
        own = as_sets(points, weights, _NAMES[0], points.device)
        if has_no_points:
            return [own]
        if isinstance(target, Empirical):
            target, target_weights = target.points, given_weights(target)
        other = as_sets(target, target_weights, _NAMES[1], points.device)
        if points.shape[-1] != other.points.shape[-1]:
            raise ValueError(
                f"points has dimension {points.shape[-1]} but target has dimension {other.points.shape[-1]}; "
                "give both the same last dimension"
            )
        return [own, other]

    def _of_batch(self, sides: list[Sets], distribution: Distribution | None) -> Tensor:
        batch = common_batch(sides[0].points.shape[:-2], sides[-1].points.shape[:-2], "points", "target")
        if not batch:
            return self._of_sets(sides, distribution)
        count = math.prod(batch)
        if count == 0:
            raise ValueError(f"the leading dimensions are {list(batch)}, so there is no set; pass at least one")
        sides = [sets.flattened(batch) for sets in sides]
        if distribution is None and built_in_terms(self.kernel):
            return self._of_sets(sides, None).reshape(batch)
        # A user's kernel, or a closed form, takes one set at a time.
        each = [self._of_sets([sets.member(i) for sets in sides], distribution) for i in range(count)]
        return torch.stack(each).reshape(batch)

    def _of_sets(self, sides: list[Sets], distribution: Distribution | None) -> Tensor:
        """Each side is one set, or a flat batch of them."""
        kernel, first, last = self.kernel, sides[0].points, sides[-1].points
        terms = built_in_terms(kernel)
        if terms is None or distribution is not None:
            if first.is_cpu or needs_points(kernel):  # Otherwise this only checks values, and a device would wait.
                kernel = resolved(kernel, *sides[-1])
            terms = built_in_terms(kernel)
        terms = [resolved_term(term, *sides[-1]) for term in terms or ()]
        batch = first.shape[:-2] if first.ndim > 2 else last.shape[:-2]
        samples: list[Sample] = []
        flags: list[Tensor] = []
        for side, (points, weights) in enumerate(sides):
            rows = points if first.dtype == last.dtype else points.double()
            if isinstance(kernel, SteinKernel):
                scores = floating(unchecked_annotations(kernel, rows.flatten(0, -2)))
                scores, sound = finite_rows(scores.reshape(*rows.shape[:-1], -1), weights)
                rows, flags = torch.cat([rows, scores], dim=-1), flags + sound
            sign, shape = -1 if side else 1, (*batch, rows.shape[-2])
            if weights is None:
                weights = torch.full(shape, sign / shape[-1], dtype=wide_dtype(rows.device), device=rows.device)
            else:
                weights = (sign * weights).expand(shape)
            samples.append((rows.expand(*shape, -1) if batch else rows, weights))
        return _nan_unless(flags, self._squared(kernel, terms, samples, distribution))

    def _squared(
        self, kernel: Kernel, terms: list[Term], samples: list[Sample], distribution: Distribution | None
    ) -> Tensor:
        known = [] if distribution is None else [part_of_distribution(kernel, self.scales, samples[0], distribution)]
        may_centre = len(samples) == 2
        if not is_readable(samples[0][0]):  # One pass checks its own rounding, for which it must read values.
            log_path("loss", "plain formula")
        elif obstacle := obstacle_to_one_pass(kernel, terms, samples, self.unbiased):
            log_path("loss", "plain formula", obstacle)
        elif found := one_pass(terms, samples, known, may_centre, self.scales, self.unbiased):
            return found.squared
        squared = squared_mmd_by_formula(terms or kernel, self.scales, samples, self.unbiased, may_centre)
        return squared + known[0] if known else squared

    def extra_repr(self) -> str:
        return f"scales={self.scales}, unbiased={self.unbiased}, reduction={self.reduction!r}"


def _nan_unless(flags: list[Tensor], losses: Tensor) -> Tensor:
    """A product makes the gradients NaN too, and those are what `GradScaler` looks at."""
    for sound in flags:
        losses = losses * torch.where(sound, 1.0, math.nan)
    return losses
