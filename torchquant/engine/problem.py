"""One quantisation problem: candidates, a resolved kernel and a target."""

from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchquant._native.elementary import sqrt
from torchquant._support.notices import AccuracyWarning, warn
from torchquant._support.points import check_same_width
from torchquant._support.precision import centre_of, floating, moved, widen
from torchquant._support.private_apis import everywhere
from torchquant._support.tiles import tiles
from torchquant.engine.embedding import ClosedFormEmbedding, Embedding, SampleEmbedding
from torchquant.engine.fused.evaluator import evaluator_for
from torchquant.engine.pool import Pool
from torchquant.kernels import Kernel, SteinKernel
from torchquant.kernels.interface import centred, resolved, takes_scores
from torchquant.kernels.lengthscale import sample_indices, weighted_sample
from torchquant.targets import Empirical
from torchquant.targets.empirical import Target, given_weights, without_weightless_rows

_HISTORY_TILE = 128  # rows; a larger matrix would be mostly waste
_DEVICE_HISTORY_TILE = 512

_NOT_PAIRWISE = (
    "the kernel's forward gives a pair of points different values in different calls, so the result is no discrepancy; "
    'fix any bandwidth before the call or subclass RadialKernel with lengthscale="median", '
    "and put dropout and batch normalisation in eval mode"
)


class Problem:
    """What every strategy and discrepancy works from.

    The kernel is fitted to the target's points if they are given as `fit_to` or are the candidates, and then under the
    target's weights. Otherwise it is fitted to the pool.
    If the points' weights will have `unit_mass`, the evaluator may centre the kernel, which changes no discrepancy.
    A target that has been read and scored already comes with `its_pool`.
    """

    approximate: Callable[["Problem"], Embedding] | None = None  # makes a cheaper stand-in for the target

    def __init__(
        self,
        kernel: Kernel,
        pool: Pool,
        target: Target,
        fit_to: Tensor | None = None,
        unit_mass: bool = True,
        its_pool: Pool | None = None,
    ) -> None:
        check_target(kernel, pool.points, target)
        sample = floating(pool.sample())
        self.pool = pool
        weights = given_weights(target) if isinstance(target, Empirical) else None
        if isinstance(target, Empirical) and weights is not None:
            if fit_to is None and _lies_on(target, pool, sample):
                fit_to = target.points
                sample = floating(moved(fit_to[weighted_sample(len(pool), weights)[0]].detach(), pool.device))
            elif its_pool is None:
                target = without_weightless_rows(target)
        self.kernel = resolved(kernel, widen(sample)) if fit_to is None else resolved(kernel, fit_to, weights)
        pool.use(self.kernel)
        centre = widen(centre_of(sample))[None]
        typical_row = torch.nn.functional.pad(centre, (0, pool.width - centre.shape[1]))
        may_centre = unit_mass and not isinstance(target, Distribution)  # closed forms are of the kernel as given
        self.evaluator = evaluator_for(centred(self.kernel, centre) if may_centre else self.kernel, typical_row)
        if self.evaluator.opaque and not self.evaluator.is_pairwise(sample[:: max(1, len(sample) // 8)]):
            warn(AccuracyWarning, _NOT_PAIRWISE)
        self.target = self._embed(target, centre, its_pool)

    def _embed(self, target: Target, centre: Tensor, its_pool: Pool | None) -> Embedding:
        if isinstance(target, Distribution):
            return ClosedFormEmbedding(self.kernel, target, centre)
        if isinstance(target, Empirical):
            if its_pool is None:
                its_pool = self._pool_of(moved(target.points, centre.device))
            return SampleEmbedding(self.evaluator, its_pool, moved(target.weights, centre.device))
        if isinstance(self.kernel, SteinKernel):
            return Embedding()
        equal = centre.new_full((1,), 1 / len(self.pool)).expand(len(self.pool))
        return SampleEmbedding(self.evaluator, self.pool, equal)

    def _pool_of(self, points: Tensor) -> Pool:
        """A target's points as a pool: the candidates' own where that is safe, so that sums are shared."""
        if points.is_set_to(self.pool.points) and not self.pool.sharded and not torch.is_grad_enabled():
            return self.pool
        return target_pool(self.kernel, points, self.pool.progress)

    @cached_property
    def guide(self) -> Embedding:
        """What a strategy takes for the target when it needs the kernel means of many candidates."""
        return self.target if self.approximate is None else self.approximate(self)

    @cached_property
    def means(self) -> Tensor:
        """The guide's kernel mean at every local candidate."""
        return finite(self.guide.at_all(self.pool))

    @property
    def known_means(self) -> Tensor | None:
        return vars(self).get("means")

    def means_at(self, indices: Tensor) -> Tensor:
        """Some of those means, for a strategy that runs an `Objective`, which may not have needed them all."""
        if self.known_means is None and self.guide.has_ceilings(self.pool):
            return finite(self.guide.at(self.pool.rows(indices)))
        return self.pool.pick(self.means, indices)

    @property
    def means_are_zero(self) -> bool:
        return type(self.target) is Embedding

    def varying_part(self, rows: Tensor, weights: Tensor, means: Tensor) -> Tensor:
        """The squared MMD of Σᵢ weightᵢ δ(rowᵢ), less the target's own constant."""
        return finite(weights @ (self.evaluator.sums(rows, rows, weights) - 2 * means))

    def discrepancy(self, rows: Tensor, weights: Tensor) -> Tensor:
        """The MMD between Σᵢ weightᵢ δ(rowᵢ) and the target."""
        return sqrt(finite(self.varying_part(rows, weights, self.target.at(rows)) + self.target.total()))

    def history(self, rows: Tensor, weights: Tensor | None = None) -> Tensor | Callable[[], Tensor]:
        """The MMD of the first one, two, … of `rows`, or a function for it if that is slow.

        The weights of those rows, which are equal by default, are scaled to sum to one.
        """
        weights = rows.new_ones(len(rows)) if weights is None else weights
        growth = []  # what each row adds to the weighted sum of the Gram matrix, for each unit of its own weight
        for tile in tiles(len(rows), 1, _HISTORY_TILE if rows.is_cpu else _DEVICE_HISTORY_TILE):
            gram = self.evaluator.matrix(rows[tile], rows[tile]) * weights[tile]
            growth.append(gram.diagonal() + 2 * gram.tril(-1).sum(1))
            if tile.start > 0:
                growth[-1] += 2 * self.evaluator.sums(rows[tile], rows[: tile.start], weights[: tile.start])
        own = (weights * torch.cat(growth)).cumsum(0) / weights.cumsum(0) ** 2
        if self.target.total_is_quick():
            return _history(own, rows, weights, self.target)
        return partial(_late_history, own, rows, weights.clone(), self.target.for_later(), self.target.at(rows[:1]))


def check_target(kernel: Kernel, points: Tensor, target: Target) -> None:
    if isinstance(target, Empirical):
        check_same_width(points, "each point", target.points.shape[1], "target")
    if target is not None:
        check_kind_of_target(kernel, target)


def check_kind_of_target(kernel: Kernel, target: object) -> None:
    if target is None and not isinstance(kernel, SteinKernel):
        raise TypeError("target is None, which only a SteinKernel allows; pass a Distribution or samples")
    if isinstance(kernel, SteinKernel) and isinstance(target, Distribution):
        raise TypeError(
            "a SteinKernel carries its own target, so target must be None; "
            "pass log_prob=distribution.log_prob to the SteinKernel instead"
        )


def target_pool(kernel: Kernel, points: Tensor, progress: bool | None = False) -> Pool:
    if takes_scores(kernel) and kernel.log_prob is None and kernel.score is None:
        raise ValueError("the points of target have no scores; give the SteinKernel a log_prob=, or use target=None")
    return Pool(kernel, points, progress=progress)


def _lies_on(target: Empirical, pool: Pool, sample: Tensor) -> bool:
    """Whether the target's points are the candidates, as far as the pool's sample shows."""
    if len(target.points) != len(pool):
        return False
    return bool((moved(target.points[sample_indices(len(pool))], pool.device).to(sample.dtype) == sample).all())


def _history(own: Tensor, rows: Tensor, weights: Tensor, target: Embedding) -> Tensor:
    """`own` is the mean of the kernel among the first one, two, … rows."""
    return sqrt(finite(own - 2 * (weights * target.at(rows)).cumsum(0) / weights.cumsum(0) + target.total()))


@torch.no_grad()
def _late_history(own: Tensor, rows: Tensor, weights: Tensor, target: Embedding, first_mean: Tensor) -> Tensor:
    if not torch.allclose(target.at(rows[:1]), first_mean, rtol=1e-6, atol=1e-12):
        raise RuntimeError(
            "the target or kernel has changed since this selection; read discrepancy before changing them"
        )
    return _history(own, rows, weights, target)


def finite(values: Tensor) -> Tensor:
    if not everywhere(values.isfinite()):
        raise not_finite()
    return values


def not_finite() -> ValueError:
    return ValueError(
        "the kernel gave NaN or infinity on finite points; check its formula, "
        "and rescale points or scores that are too large to square"
    )
