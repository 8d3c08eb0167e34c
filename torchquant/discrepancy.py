"""MMD and KSD as differentiable scalars."""

from typing import Any

from torch import Tensor

from torchquant.engine import Pool, Problem
from torchquant.inputs import as_points, as_scores, as_weights, check_instance, floating
from torchquant.kernels import IMQKernel, Kernel, SteinKernel
from torchquant.targets import Empirical
from torchquant.targets.empirical import as_target


def mmd(points: Any, target: Any, kernel: Kernel, *, weights: Any = None) -> Tensor:
    """The maximum mean discrepancy (not its square) between `[m, d]` points and a target, as a scalar.

    `target` is a `Distribution`, an `Empirical` or `[N, d]` points. The `[m]` weights are 1/m by default, and are
    otherwise used as given. Gradients reach the points, the weights, the target and the kernel's parameters.
    A `"median"` lengthscale is a constant, taken from the target's points if it has any and else from `points`.

    >>> float(tq.mmd([0.0], [4.0], tq.EnergyKernel()) ** 2)  # doctest: +NUMBER
    8.0
    """
    return _discrepancy(*problem_at(points, target, kernel), weights)


def ksd(points: Any, scores: Any, kernel: Kernel | None = None, *, weights: Any = None) -> Tensor:
    """The kernel Stein discrepancy (not its square) of `[m, d]` points with `[m, d]` scores, as a scalar.

    `kernel` is a base kernel, by default `IMQKernel()`, or a `SteinKernel`. If that has a `log_prob` or a `score`,
    then `scores` may be `None` and gradients pass through the scores too. The rest is as in `mmd`.

    >>> float(tq.ksd([[0.0]], [[0.0]], tq.IMQKernel(0.5)))
    2.0
    """
    kernel = IMQKernel() if kernel is None else kernel
    stein = kernel if isinstance(kernel, SteinKernel) else SteinKernel(kernel)
    return _discrepancy(*problem_at(points, None, stein, scores), weights)


def _discrepancy(problem: Problem, rows: Tensor, weights: Any) -> Tensor:
    value = problem.discrepancy(rows, as_weights(weights, rows, signed=True))
    return value.to(floating(problem.pool.points[:1]).dtype)


def problem_at(points: Any, target: Any, kernel: Kernel, scores: Any = None) -> tuple[Problem, Tensor]:
    """Check the arguments of a function of given points, and return their problem and their rows."""
    check_instance(kernel, "kernel", Kernel, "GaussianKernel()")
    points, target = as_points(points, "points"), as_target(target)
    if not isinstance(kernel, SteinKernel):
        if target is None:
            raise TypeError("target is None, which only a SteinKernel allows; pass a Distribution or samples")
        if scores is not None:
            raise ValueError(f"scores were given, but {kernel} cannot use them; wrap it in SteinKernel(...)")
    pool = Pool(kernel, points, None if scores is None else as_scores(scores, points))
    problem = Problem(kernel, pool, target, fit_to=target.points if isinstance(target, Empirical) else None)
    return problem, pool.rows(slice(None))
