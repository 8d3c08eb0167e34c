"""Kernel means through landmarks, beside the exact ones."""

import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchquant as tq
from tests.reference import Counting, normal, standard_log_prob
from torchquant.engine import Pool, Problem, embedding
from torchquant.quantiser.sharding import check_shardable
from torchquant.strategies.weighted.nystrom import through_landmarks

X = normal(1500, 3)
GAUSSIAN = tq.GaussianKernel(1.5)
STRATEGIES = [tq.Greedy(), tq.Herding(), tq.NonMyopic(4), tq.Simultaneous(), tq.MiniBatch(100, 4), tq.KernelThinning()]


def both(kernel, x=X, size=20, landmarks=128, **options):
    return (tq.Quantiser(kernel, landmarks=count, **options)(x, size) for count in (landmarks, None))


@pytest.mark.parametrize(
    "kernel", [GAUSSIAN, tq.EnergyKernel(), tq.LinearKernel()], ids=["Gaussian", "energy", "linear"]
)
def test_the_means_are_interpolated_at_the_landmarks_and_close_elsewhere(kernel):
    weights = X[:, 0].exp()
    problem = Problem(kernel, Pool(kernel, X), tq.Empirical(X, weights))
    guide = through_landmarks(problem, 200, seed=0)
    errors, at_landmarks = (guide.at(rows) - problem.target.at(rows) for rows in (X, guide.pool.points))
    assert float(guide.weights.sum()) == pytest.approx(1)
    assert at_landmarks.std() < 1e-9
    assert errors.std() < 0.01 * problem.target.at(X).std()


@pytest.mark.parametrize("strategy", STRATEGIES, ids=lambda strategy: type(strategy).__name__)
def test_each_strategy_is_about_as_good_and_reports_its_true_discrepancy(strategy):
    rough, exact = both(GAUSSIAN, strategy=strategy, refine=1)
    assert rough.discrepancy < 1.25 * exact.discrepancy
    assert rough.discrepancy == pytest.approx(float(tq.mmd(rough.points, X, GAUSSIAN)))
    assert not rough.optimal


@pytest.mark.parametrize(
    ("kernel", "options"),
    [
        (tq.EnergyKernel(), {}),
        (GAUSSIAN, {"target": tq.Empirical(X, X[:, 0].exp() * (X[:, 1] > 0))}),
        (GAUSSIAN, {"target": normal(900, 3, seed=1) / 2 + 0.5}),
        (GAUSSIAN, {"target": normal(900, 3, seed=1) / 2, "strategy": tq.Recombination()}),
        (tq.SteinKernel(tq.IMQKernel(2.0), log_prob=standard_log_prob), {"target": X / 2}),
        (tq.GaussianKernel(), {"x": (normal(1500, 6) @ normal(6, 400)).float() + normal(1500, 400).float() / 9}),
    ],
    ids=["energy", "weighted", "another sample", "weighted points", "Stein", "wide"],
)
def test_other_kernels_and_targets(kernel, options):
    rough, exact = both(kernel, landmarks=200, **options)
    assert rough.discrepancy < 1.15 * exact.discrepancy


def test_kernel_values_grow_linearly_and_the_discrepancy_waits(monkeypatch):
    monkeypatch.setattr(embedding, "_PAIRS_PER_TILE", 1)
    costs = []
    for n in (1000, 4000):
        Counting.pairs = 0
        selection = tq.Quantiser(Counting(GAUSSIAN), landmarks=32, refine=1)(normal(n, 3), 8)
        costs.append(Counting.pairs)
    assert costs[1] < min(4.1 * costs[0], 4000**2 / 20)
    assert selection.discrepancy == pytest.approx(float(tq.mmd(selection.points, normal(4000, 3), GAUSSIAN)))


@pytest.mark.parametrize("options", [{"x": X[:100]}, {"target": torch.distributions.Normal(torch.zeros(3), 1.0)}])
def test_a_target_that_needs_no_landmarks_is_exact(options):
    rough, exact = both(GAUSSIAN, **options)
    assert torch.equal(rough.indices, exact.indices)
    assert rough.optimal


def test_a_few_distinct_rows_are_their_own_landmarks():
    rough, exact = both(GAUSSIAN, normal(7, 3)[np.random.default_rng(0).integers(7, size=900)])
    assert_close(rough.points, exact.points)
    assert len(tq.Quantiser(GAUSSIAN, landmarks=4)(torch.ones(50, 2), 3)) == 3


def test_a_memory_map_gives_the_points_of_its_array(tmp_path):
    x = normal(600, 40).float().numpy()
    np.save(tmp_path / "rows.npy", x)
    quantiser = pickle.loads(pickle.dumps(tq.Quantiser(tq.GaussianKernel(), landmarks=64)))
    assert torch.equal(quantiser(np.load(tmp_path / "rows.npy", mmap_mode="r"), 10).indices, quantiser(x, 10).indices)


def test_shards_are_refused():
    with pytest.raises(ValueError, match="leave out landmarks"):
        check_shardable(tq.Greedy(), GAUSSIAN, X, landmarks=8)


@pytest.mark.parametrize("count", [0, 2.5, "all"])
def test_landmarks_must_be_a_count(count):
    with pytest.raises((TypeError, ValueError), match="landmarks"):
        tq.Quantiser(GAUSSIAN, landmarks=count)
