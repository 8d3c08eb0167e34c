"""A `Quantiser`'s input when each rank of a process group passes its own shard."""

import zlib
from typing import Any

from torch import Tensor

from torchquant._support.conversion import as_data
from torchquant._support.labels import for_each_point, labels_of
from torchquant._support.points import as_points, as_scores
from torchquant._support.precision import widen
from torchquant.candidates import Candidates
from torchquant.engine import Pool
from torchquant.kernels import Kernel
from torchquant.kernels.interface import check_takes
from torchquant.strategies import Strategy
from torchquant.targets.empirical import Empirical, Target


def check_shardable(strategy: Strategy, kernel: Kernel, candidates: Any, landmarks: int | None = None) -> None:
    if landmarks is not None:
        raise ValueError("landmarks cannot be drawn from shards; with group=, leave out landmarks and use MiniBatch")
    if not strategy.supports_shards:
        raise ValueError(f"{strategy} cannot work on shards; with group=, use Greedy or MiniBatch")
    if isinstance(candidates, Candidates):
        raise TypeError("Candidates cannot be restored across ranks; pass their points and scores instead")
    if isinstance(getattr(kernel, "log_prob", None), Tensor):
        raise TypeError("stored values of log_prob cannot be used with group=; pass a function")


def read_shard(kernel: Kernel, candidates: Any, scores: Any, progress: bool | None) -> tuple[Tensor, Pool]:
    """This rank's candidates as it gave them, and as a pool. They may be empty."""
    shard = as_data(candidates, "candidates").detach()
    points = as_points(shard, "candidates", allow_empty=True)
    check_takes(kernel, scores)
    if scores is not None:
        scores = as_scores(for_each_point(scores, labels_of(candidates), "scores"), points).detach()
    return shard, Pool(kernel, points, scores, progress)


def description(strategy: Strategy, kernel: Kernel, target: Target, shard: Tensor) -> dict[str, Any]:
    """The problem in a form that ranks can compare. Solvers may differ, since the first rank's answer is used."""
    options = {name: value for name, value in vars(strategy).items() if name != "solver"}
    tensors = [value for value in kernel.state_dict().values() if isinstance(value, Tensor)]
    if isinstance(target, Empirical):
        tensors += [target.points, target.weights]
    contents = b"".join(widen(tensor).numpy(force=True).tobytes() for tensor in tensors)
    return {
        "strategy": f"{type(strategy).__name__}{options}",
        "kernel": repr(kernel),
        "the type of target": type(target).__name__,
        "the number of dimensions of candidates": shard.ndim,
        "the checksum of kernel and target": zlib.crc32(contents),
    }
