"""A sample's kernel means through a few of its points, by Nyström's method (Williams and Seeger, 2001).

The means m are found at the landmarks z and interpolated: m(x) ≈ Σⱼ αⱼ k(zⱼ, x) + c, where Σⱼ αⱼ = 1. The landmarks
with the weights α are then a target like any other, and the constant c changes no choice.
"""

import copy

import numpy as np
import torch

from torchquant._native.serial import one_thread
from torchquant._support.fallbacks import log_path
from torchquant.engine import Pool, Problem
from torchquant.engine.embedding import Embedding, SampleEmbedding
from torchquant.engine.problem import finite
from torchquant.strategies.base import Task
from torchquant.strategies.weighted.landmarks import draw_landmarks
from torchquant.strategies.weighted.measure import Measure, gram, on_cpu


def through_landmarks(problem: Problem, count: int, seed: int) -> Embedding:
    """A stand-in for the target with at most `count` points, or the target itself if it has no more than that."""
    target = problem.target
    if not isinstance(target, SampleEmbedding) or len(target.pool) <= count:
        log_path("kernel means", "exact", "the target has no more points than there are landmarks")
        return target
    log_path("kernel means", "through landmarks")
    on_target = copy.copy(problem)
    on_target.pool = target.pool
    indices = target.weights.cpu().nonzero()[:, 0]
    # The generator is its own, so that a strategy's random choices do not depend on when it first asks for a mean.
    task = Task(on_target, count, unique=True, random=np.random.default_rng([seed, count]))
    landmarks = draw_landmarks(task, Measure(indices, on_cpu(target.weights)[indices]), among=2 * count)

    rows = target.pool.rows(landmarks.indices)
    gaps = finite(on_cpu(target.at(rows))) - gram(problem, rows[:1], rows)[0]  # between the target and the anchor
    with one_thread():
        weights = torch.cholesky_solve((gaps[1:] - gaps[0])[:, None], landmarks.triangle.tril())[:, 0]
    weights = torch.cat([1 - weights.sum(0, keepdim=True), weights])
    points, scores = rows.tensor_split([target.pool.points.shape[1]], dim=1)
    return SampleEmbedding(problem.evaluator, Pool(problem.kernel, points, scores), weights.to(rows))
