"""MMD and KSD as differentiable scalars."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchquant._native.elementary import sqrt
from torchquant._support.checks import check_instance
from torchquant._support.labels import for_each_point, labels_of, warn_of_index_weights
from torchquant._support.points import as_points, as_scores, as_weights
from torchquant._support.precision import floating, moved, widen, without_autocast
from torchquant._support.private_apis import beneath_transforms, everywhere, vmap_is_active
from torchquant._support.progress import phases
from torchquant.engine import Pool, Problem
from torchquant.engine.gradients.discrepancy import quick_discrepancy
from torchquant.engine.gradients.formula import part_of_distribution, squared_mmd_by_formula
from torchquant.engine.gradients.measures import Sample
from torchquant.engine.problem import check_kind_of_target, check_target, finite, target_pool
from torchquant.kernels import EnergyKernel, IMQKernel, Kernel, SteinKernel
from torchquant.kernels.interface import built_in_terms, check_takes, resolved
from torchquant.targets import Empirical
from torchquant.targets.empirical import Target, as_target, given_weights, without_weightless_rows

_FLOAT32_SLACK = 1e-6  # weights whose sum is this close to one miss it only by rounding
_MANY_POINTS = 2048  # below this a call is too quick to be worth the thread that shows progress
_FAR_FROM_ONE = 1e-3  # weights whose sum is further from one were not meant to sum to it


def mmd(points: Any, target: Any, kernel: Kernel, *, weights: Any = None) -> Tensor:
    """The maximum mean discrepancy (not its square) between `[m, d]` points and a target, as a scalar.

    `target` is a `Distribution`, an `Empirical` or `[N, d]` points. The `[m]` weights are 1/m by default, and are
    otherwise used as given. Gradients reach the points, the weights, the target and the kernel's parameters.
    A `"median"` lengthscale is a constant, taken from the target's points if it has any and else from `points`.
    With a built-in kernel, the value and its gradients come from one pass, in linear memory. For float32 or half
    points that pass is in float32, and is repeated in float64 if rounding could have cost 0.2% of the value.

    >>> float(tq.mmd([0.0], [4.0], tq.EnergyKernel()) ** 2)  # doctest: +NUMBER
    8.0
    """
    return _discrepancy(points, target, kernel, None, weights)


def ksd(points: Any, scores: Any, kernel: Kernel | None = None, *, weights: Any = None) -> Tensor:
    """The kernel Stein discrepancy (not its square) of `[m, d]` points with `[m, d]` scores, as a scalar.

    `kernel` is a base kernel, by default `IMQKernel()`, or a `SteinKernel`. If that has a `log_prob` or a `score`,
    then `scores` may be `None` and gradients pass through the scores too. The rest is as in `mmd`.

    >>> float(tq.ksd([[0.0]], [[0.0]], tq.IMQKernel(0.5)))
    2.0
    """
    kernel = IMQKernel() if kernel is None else kernel
    stein = kernel if isinstance(kernel, SteinKernel) else SteinKernel(kernel)
    return _discrepancy(points, None, stein, scores, weights)


def _discrepancy(points: Any, target: Any, kernel: Kernel, scores: Any, weights: Any) -> Tensor:
    if torch.compiler.is_dynamo_compiling():  # torch.compile cannot trace the engine, so it must step over it
        return torch.compiler.disable(_discrepancy)(points, target, kernel, scores, weights)
    labels = labels_of(points)
    scores = for_each_point(scores, labels, "scores")
    if weights is None:
        warn_of_index_weights(points, "points", "divide them by their sum, and pass them as weights=")
    weights = for_each_point(weights, labels, "weights")
    target = as_target(target, labels)
    points = as_points(points, "points")
    is_weighted = weights is not None
    weights = as_weights(weights, points, signed=True)
    excess = _excess_mass(weights) if is_weighted else 0.0
    pool = _pool_of(points, target, kernel, scores)
    if abs(excess) > _FAR_FROM_ONE and any(isinstance(part, EnergyKernel) for part in kernel.modules()):
        raise ValueError(f"weights sum to {1 + excess:g}, but EnergyKernel needs 1; divide them by their sum")
    count = len(points) + (len(target.points) if isinstance(target, Empirical) else 0)
    with phases("Summing the kernel", None if count >= _MANY_POINTS else False):
        if isinstance(target, Empirical):
            target = without_weightless_rows(target)
            kernel = resolved(kernel, target.points, given_weights(target))
        else:
            kernel = resolved(kernel, points)
        pool.use(kernel)
        # A gradient with respect to the weights also looks off the plane where they sum to one.
        unit_mass = not weights.requires_grad and abs(excess) < _FLOAT32_SLACK
        samples = [(_rows_of(pool), weights)]
        its_pool = None
        if isinstance(target, Empirical):
            its_pool = target_pool(kernel, moved(target.points, pool.device))
            samples.append((_rows_of(its_pool), -moved(target.weights, pool.device)))
        distribution = target if isinstance(target, Distribution) else None
        # Inside `vmap`, weights do not say whether they need a gradient.
        may_centre = unit_mass and len(samples) == 2 and not (is_weighted and vmap_is_active())
        value = (_under_vmap if vmap_is_active() else quick_discrepancy)(kernel, samples, distribution, may_centre)
        if value is None:
            value = Problem(kernel, pool, target, None, unit_mass, its_pool).discrepancy(
                pool.rows(slice(None)), weights
            )
    # The result has the points' precision, unless it would overflow there.
    narrowed = value.to(floating(points[:1]).dtype)
    return narrowed if narrowed is value or everywhere(narrowed.isfinite()) else value


def _excess_mass(weights: Tensor) -> float:
    """By how much the weights' sum exceeds one. Inside `vmap`, it is the furthest from zero in the batch."""
    masses = beneath_transforms(weights.detach().sum()).flatten()
    return float(masses[(masses - 1).abs().argmax()] if len(masses) > 1 else masses) - 1


def _under_vmap(
    kernel: Kernel, samples: list[Sample], distribution: Distribution | None, may_centre: bool
) -> Tensor | None:
    samples = [(widen(rows), weights) for rows, weights in samples]
    with without_autocast(samples[0][0].device):
        squared = squared_mmd_by_formula(built_in_terms(kernel) or kernel, (1.0,), samples, False, may_centre)
        if distribution is not None:
            squared = squared + part_of_distribution(kernel, (1.0,), samples[0], distribution)
    return sqrt(finite(squared))


def _rows_of(pool: Pool) -> Tensor:
    """All of a pool's rows, with no more precision than they came in."""
    points, *scores = pool.columns()
    return torch.cat([floating(points), floating(*scores)], dim=1) if scores else points


def problem_at(points: Any, target: Any, kernel: Kernel, scores: Any, unit_mass: bool) -> tuple[Problem, Tensor]:
    """Check the arguments of a function of given points, and return their problem and their rows."""
    labels = labels_of(points)
    scores = for_each_point(scores, labels, "scores")
    target = as_target(target, labels)
    pool = _pool_of(as_points(points, "points"), target, kernel, scores)
    fit_to = target.points if isinstance(target, Empirical) else None
    return Problem(kernel, pool, target, fit_to, unit_mass), pool.rows(slice(None))


def _pool_of(points: Tensor, target: Target, kernel: Kernel, scores: Any) -> Pool:
    """The points with their scores, once it is clear that the kernel suits them and the target."""
    check_instance(kernel, "kernel", Kernel, "GaussianKernel()")
    check_kind_of_target(kernel, target)
    check_takes(kernel, scores)
    check_target(kernel, points, target)
    return Pool(kernel, points, None if scores is None else as_scores(scores, points))
