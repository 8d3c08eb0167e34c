"""Kernel halving, and thinning by it, against dense Gram matrices and chance."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchquant as tq
from tests.reference import Counting, Opaque, OwnMatern, normal, squared_mmd
from torchquant.engine import Pool, Problem
from torchquant.quantiser import advice
from torchquant.strategies import halving, kernel_thinning

GAUSSIAN = tq.GaussianKernel(1.0)


@pytest.fixture(autouse=True)
def short_shortlists(monkeypatch):
    """So that a few hundred points go through every stage."""
    monkeypatch.setattr(kernel_thinning, "_SHORT_ENOUGH", 16)


def thinned(x, size, kernel=GAUSSIAN, target=None, scores=None, **options):
    return tq.Quantiser(kernel, target, strategy=tq.KernelThinning(), **options)(x, size, scores=scores)


def evaluator_of(x):
    return Problem(GAUSSIAN, Pool(GAUSSIAN, x), None).evaluator


def chance(gram, weights, size):
    """The root mean squared MMD of independent draws."""
    return float((weights @ gram.diagonal() - weights @ gram @ weights) / size) ** 0.5


def error(gram, weights, indices):
    return float(squared_mmd(gram, gram @ weights, weights @ gram @ weights, indices)) ** 0.5


def test_a_half_is_far_better_than_chance_across_blocks():
    x = normal(600, 2)
    kept = halving.halve(evaluator_of(x), x, np.random.default_rng(0))
    equal = torch.full((600,), 1 / 600, dtype=torch.float64)
    assert len(kept) == 300
    assert error(GAUSSIAN(x), equal, kept) < chance(GAUSSIAN(x), equal, 300) / 8


def test_the_walk_balances_itself_without_the_descent():
    """Every pair is 0 and 1 under a linear kernel, so fair coins would leave a squared imbalance of 200."""
    x, pairs, random = np.tile([0.0, 1.0], 200), np.arange(400).reshape(-1, 2), np.random.default_rng(0)
    signs = np.zeros((50, 400))
    for row in signs:
        halving._walk(np.outer(x, x), np.zeros(400), pairs, row, random.random(200), 0.0, 2 * np.log(1600))
    assert (signs[:, ::2] * signs[:, 1::2] == -1).all()
    assert 0 < np.mean((signs @ x) ** 2) < 20


def test_weights_become_whole_copies_without_bias():
    weights, random = np.array([0.001, 0.3, 0.01, 0.689]), np.random.default_rng(0)
    copies = np.array([kernel_thinning._whole_copies(weights, 32, random) for _ in range(2000)])
    assert (copies.sum(1) == 32).all()
    assert copies.mean(0) == pytest.approx(32 * weights, abs=0.04)


def test_compression_keeps_each_count_in_expectation():
    x = normal(5, 1)
    evaluator, random, counts = evaluator_of(x), np.random.default_rng(0), np.array([1, 0, 7, 3, 5])
    runs = np.array([halving.compress(evaluator, x.__getitem__, counts, 4, random) for _ in range(400)])
    assert (runs.sum(1) == 4).all()
    assert runs.mean(0) == pytest.approx(counts / 4, abs=0.08)


def test_an_odd_row_out_is_kept_half_the_time():
    x = normal(3, 1)
    evaluator, random = evaluator_of(x), np.random.default_rng(0)
    kept = torch.cat([halving.halve(evaluator, x, random) for _ in range(400)])
    assert (kept.bincount() / 400).tolist() == pytest.approx([0.5] * 3, abs=0.08)


KERNELS = {
    "gaussian": GAUSSIAN,
    "energy": tq.EnergyKernel(),
    "linear": tq.LinearKernel(),
    "profile": OwnMatern(2.0),
    "forward": Opaque(tq.IMQKernel(1.0)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("weighted", [False, True])
def test_it_beats_chance_on_sorted_points_and_reports_its_true_error(name, weighted):
    x = normal(1001, 2)
    x = x[x[:, 0].argsort()]
    weights = (x[:, 0] * weighted).exp() * (x[:, 1] < 1 if weighted else 1)
    weights /= weights.sum()
    # The target is a copy, as it is when NumPy's array is read twice.
    selection = thinned(x, 21, KERNELS[name], tq.Empirical(x.clone(), weights) if weighted else None)
    gram = KERNELS[name](x)
    assert selection.discrepancy == pytest.approx(error(gram, weights, selection.indices), abs=1e-7)
    assert selection.discrepancy < chance(gram, weights, 21) / 2


@pytest.mark.parametrize("target", ["distribution", "sample", "stein"])
def test_it_follows_a_target_that_the_candidates_do_not(target):
    x = 2 * normal(700, 2) + 1
    kernel, target, scores = {
        "distribution": (GAUSSIAN, torch.distributions.Normal(torch.zeros(2), 1.0), None),
        "sample": (GAUSSIAN, normal(700, 2, seed=1), None),
        "stein": (tq.SteinKernel(tq.IMQKernel(1.0)), None, -x),
    }[target]
    greedy = tq.Quantiser(kernel, target)(x, 20, scores=scores)
    assert thinned(x, 20, kernel, target, scores).discrepancy < 1.1 * greedy.discrepancy


def test_kernel_values_grow_linearly(monkeypatch):
    monkeypatch.setattr(tq.engine.embedding, "_PAIRS_PER_TILE", 1)  # leaves the discrepancy until it is read
    costs = []
    for n in (8192, 32768):
        Counting.pairs = 0
        thinned(normal(n, 1), 8, Counting(GAUSSIAN))
        costs.append(Counting.pairs)
    assert costs[1] < 5 * costs[0]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 150), st.integers(1, 12), st.booleans(), st.integers(1, 150), st.sampled_from([0, 1, 40]))
def test_any_n_size_repeats_and_weights(n, size, unique, distinct, skew):
    x = normal(distinct, 2)[torch.arange(n) % distinct]
    size = min(size, n) if unique else size
    target = tq.Empirical(x, (skew * normal(n, seed=1)).exp())
    selection = thinned(x, size, target=target, unique=unique)
    assert len(selection.indices.unique() if unique else selection.indices) == size
    assert selection.discrepancy == pytest.approx(float(tq.mmd(selection.points, target, GAUSSIAN)), abs=1e-7)
    assert unique or selection.discrepancy <= 1.01 * chance(GAUSSIAN(x), target.weights, size) + 1e-7


def test_the_seed_decides_and_an_offset_does_not():
    x = normal(500, 2)
    first = thinned(x, 10)
    assert torch.equal(first.indices, thinned(x.numpy(), 10).indices)
    assert not torch.equal(first.indices, thinned(x, 10, seed=1).indices)
    assert thinned(x + 1e8, 10).discrepancy == pytest.approx(first.discrepancy, rel=0.2)


def test_a_kernel_that_gives_nan_is_refused():
    class Broken(tq.Kernel):
        def forward(self, x, y):
            return (3 - torch.cdist(x, y)).sqrt()

    with pytest.raises(ValueError, match="NaN"):
        thinned(normal(300, 2), 4, Broken())


@pytest.mark.parametrize(
    ("options", "cure"),
    [
        ({}, "Greedy compares .* pass landmarks="),
        ({"strategy": tq.KernelThinning(), "refine": 1}, "refine compares .* pass landmarks="),
        ({"strategy": tq.Recombination(), "target": normal(200_000, 2)}, "Recombination compares"),
    ],
)
def test_a_slow_call_names_the_cure_before_it_begins(options, cure):
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match=cure):
        tq.Quantiser(GAUSSIAN, **options)(normal(262_144, 2), 512)


def test_quick_calls_give_no_advice(monkeypatch):
    monkeypatch.setattr(advice, "_SLOW", 1e6)
    x = normal(400, 2)
    with warnings.catch_warnings(action="error"):
        thinned(x, 4)
        tq.Quantiser(GAUSSIAN, landmarks=16)(x, 4)
        tq.Quantiser(GAUSSIAN, strategy=tq.Recombination())(x, 4)
        tq.Quantiser(GAUSSIAN)(x[:40].repeat_interleave(10, 0), 4)
        tq.Quantiser(tq.SteinKernel(GAUSSIAN))(x, 4, scores=-x)
    with pytest.warns(UserWarning, match="landmarks"):
        tq.Quantiser(GAUSSIAN)(x, 4)
