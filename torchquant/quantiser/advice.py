"""Points to `landmarks`, before a call that would take long to find its kernel means."""

from torchquant._support.notices import PerformanceWarning, warn
from torchquant.engine import Pool, Problem
from torchquant.engine.embedding import SampleEmbedding
from torchquant.engine.fused.evaluator import PROFILE_WORK, FusedEvaluator
from torchquant.engine.repeats import starts_run
from torchquant.strategies import Greedy, Herding, NonMyopic, Regularised, Simultaneous, Strategy

_SLOW = 3e11  # multiply-adds that take the compiled loops about ten seconds on two cores
_TORCH_ON_CPU = 20  # how many times slower plain torch is than the compiled loops
_CEILINGS = 4  # how many times quicker float32 products are than those loops
_NEED_EVERY_MEAN = (Greedy, Herding, NonMyopic, Regularised, Simultaneous)


def warn_if_slow(problem: Problem, strategy: Strategy, refine: int) -> None:
    target = problem.target
    if not isinstance(target, SampleEmbedding) or problem.pool.sharded:
        return
    work_each = problem.pool.width + PROFILE_WORK
    if not isinstance(problem.evaluator, FusedEvaluator) and problem.pool.device.type == "cpu":
        work_each *= _TORCH_ON_CPU
    if target.has_ceilings(problem.pool):
        work_each //= _CEILINGS
    if len(problem.pool) * len(target.pool) * work_each < _SLOW:
        return
    needs_every_mean = _needs_every_mean(problem, strategy)
    if not (needs_every_mean or refine):
        return
    pairs = _runs(problem.pool) * _runs(target.pool)
    if pairs * work_each < _SLOW:
        return

    warn(
        PerformanceWarning,
        f"{type(strategy).__name__ if needs_every_mean else 'refine'} compares each of {len(problem.pool):,} "
        f"candidates with each of the target's {len(target.pool):,} points, which takes {pairs:.1e} kernel values "
        f"and will be slow; pass landmarks=1024 to take far fewer",
    )


def _needs_every_mean(problem: Problem, strategy: Strategy) -> bool:
    if strategy.weighted:  # weighted strategies begin with greedy steps, unless the candidates are the target
        return problem.target.weights_on(problem.pool) is None
    return isinstance(strategy, _NEED_EVERY_MEAN)


def _runs(pool: Pool) -> int:
    """The engine evaluates a run of equal points once."""
    return int(starts_run(pool.points).count_nonzero())
