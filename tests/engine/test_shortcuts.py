"""Screening, merging repeats and streaming from a file must not change one chosen index."""

import math
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import torchquant as tq
from tests.reference import greedy_by_enumeration, normal
from torchquant.engine import objective, repeats
from torchquant.engine.fused.fused_sums import FusedSums
from torchquant.engine.pool import Pool
from torchquant.engine.problem import Problem
from torchquant.engine.screening import budget, rounded
from torchquant.engine.screening import screened_sums as screening
from torchquant.engine.sums import Sums

CHAINS = {
    "plain": lambda x: (x, -x),
    "biased": lambda x: (x + 3, -x - 3),
    "shifted": lambda x: (x + 1e8, -x),
    "heavy-tailed": lambda x: (x**7, -(x**7)),
    "badly-scaled": lambda x: (x * torch.logspace(-8, 3, x.shape[1]), -x / torch.logspace(-8, 3, x.shape[1])),
    "near-ties": lambda x: (x.round() + 1e-7 * x, -x.round()),
    "burn-in": lambda x: (torch.cat([1e4 * x[:9], x[9:]]), -torch.cat([1e4 * x[:9], x[9:]])),
    "symmetric": lambda x: (torch.cat([x, -x]), torch.cat([-x, x])),
    "float32-columns": lambda x: (x.float().T.contiguous().T, -x),
    "runs": lambda x: (x.repeat_interleave(3, 0), -x.repeat_interleave(3, 0)),
    "bfloat16": lambda x: (x.bfloat16(), -x.bfloat16()),
}
BASES = [
    lambda d: tq.IMQKernel(1.0),
    lambda d: tq.GaussianKernel() + tq.MaternKernel(nu=1.5),
    lambda d: 3 * tq.IMQKernel(normal(d).exp(), exponent=-1.7),
    lambda d: tq.MaternKernel(torch.eye(d) + normal(d, d).tril() / 4),
]


def kinds_of_sums(patch):
    """A list that gains the kind of sums that answers each step."""
    kinds, best = [], objective.Objective.best

    def watched(self, count):
        kinds.append(type(self._sums))
        return best(self, count)

    patch.setattr(objective.Objective, "best", watched)
    return kinds


@pytest.mark.slow
@pytest.mark.parametrize("chain", CHAINS)
@settings(max_examples=12)
@given(
    n=st.integers(40, 2000),
    d=st.integers(1, 12),
    unique=st.booleans(),
    refine=st.integers(0, 1),
    seed=st.integers(0, 99),
)
def test_screening_changes_nothing(chain, n, d, unique, refine, seed):
    x, scores = CHAINS[chain](normal(n, d, seed=seed))
    quantiser = tq.Quantiser(tq.SteinKernel(BASES[seed % 4](d)), unique=unique, refine=refine)
    expected = quantiser(x, 30, scores=scores)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(objective, "WORTH_SCREENING", 0)
        if seed % 3:  # otherwise it may hand over to exact sums midway
            patch.setattr(budget, "_TRIAL", 10**5)
        kinds = kinds_of_sums(patch)
        assert torch.equal(quantiser(x, 30, scores=scores).indices, expected.indices)
    within_float32 = chain not in ("heavy-tailed", "badly-scaled")
    assert set(kinds if seed % 3 and within_float32 else kinds[:1]) == {screening.ScreenedSums}


@pytest.mark.slow
@pytest.mark.parametrize("chain", ["plain", "biased", "shifted", "burn-in", "near-ties"])
@settings(max_examples=12)
@given(d=st.sampled_from([1, 2, 7, 90]), seed=st.integers(0, 99), power=st.integers(-4, 4), same=st.booleans())
def test_every_total_is_within_its_bound(chain, d, seed, power, same):
    """Adding one point again and again makes the roundings pile up, where otherwise they would cancel."""
    x, scores = CHAINS[chain](normal(300, d, seed=seed))
    x, scores = x + 10.0**power * (torch.arange(300) > 255)[:, None], scores * 10.0 ** (power / 2)
    kernel = tq.SteinKernel(BASES[seed % 4](d))
    problem = Problem(kernel, Pool(kernel, x, scores), None)
    sums = screening.ScreenedSums(problem, repeats.MergedRows(problem.pool, may_merge=False), problem.means)
    assume(sums._copy.fits_float32)
    held = [20 + seed] * 150 if same else [(7 * i + seed) % 300 for i in range(150)]
    for index in held:
        sums._make({index: 1})
    gram = problem.kernel(x, x[held], scores_x=scores, scores_y=scores[held])
    exact = problem.kernel.diag(x, scores=scores) / 2 + gram.sum(1)
    norm, drift, addition_error = sums._held.error_rates
    radii, lengths = torch.from_numpy(sums._copy.sizes[:300]).double().T
    assert norm >= gram[held].sum().sqrt()
    assert ((sums.totals[:300] - exact).abs() <= norm * radii + drift * lengths + addition_error * lengths**2 / 2).all()


@pytest.mark.parametrize("scale", [1e-30, 1e-12, 1e12, 1e30])
def test_points_beyond_float32_are_left_to_exact_sums(scale, monkeypatch):
    x = normal(500, 3)
    expected = tq.Quantiser(tq.SteinKernel(tq.IMQKernel(1.0)))(x, 20, scores=-x).indices
    monkeypatch.setattr(objective, "WORTH_SCREENING", 0)
    found = tq.Quantiser(tq.SteinKernel(tq.IMQKernel(scale)))(scale * x, 20, scores=-x / scale).indices
    assert torch.equal(found, expected)


@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize(("spread", "length", "score"), [(1e6, 2e-7, 1), (1, 1, 1e9), (1e12, 1e6, 1e-6), (1, 1, 1e11)])
def test_points_near_the_edges_of_float32_are_chosen_alike(spread, length, score, vector, monkeypatch):
    x = normal(600, 2)
    scores = -x * torch.where(torch.arange(600) < 256, score, 1.0)[:, None]
    quantiser = tq.Quantiser(tq.SteinKernel(tq.IMQKernel([length, 2 * length] if vector else length)))
    expected = quantiser(spread * x, 20, scores=scores).indices
    monkeypatch.setattr(objective, "WORTH_SCREENING", 0)
    assert torch.equal(quantiser(spread * x, 20, scores=scores).indices, expected)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", [tq.Greedy(), tq.NonMyopic(20)])
def test_screening_on_several_threads_matches_exact_sums(strategy, monkeypatch):
    x = normal(90_000, 4)
    quantiser = tq.Quantiser(tq.SteinKernel(tq.IMQKernel()), strategy=strategy)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    kinds = kinds_of_sums(monkeypatch)
    found = quantiser(x, 60, scores=-x).indices
    assert set(kinds) == {screening.ScreenedSums}
    monkeypatch.setattr(objective, "WORTH_SCREENING", math.inf)
    assert torch.equal(found, quantiser(x, 60, scores=-x).indices)


def test_screening_hands_over_when_very_many_nearly_tie(monkeypatch):
    x, scores = CHAINS["near-ties"](normal(2000, 1))
    quantiser = tq.Quantiser(tq.SteinKernel(BASES[0](1)), unique=True)
    expected = quantiser(x, 60, scores=scores)
    monkeypatch.setattr(objective, "WORTH_SCREENING", 0)
    kinds = kinds_of_sums(monkeypatch)
    assert torch.equal(quantiser(x, 60, scores=scores).indices, expected.indices)
    assert (kinds[0], kinds[-1]) == (screening.ScreenedSums, FusedSums)


def test_screening_gives_up_sooner_when_many_steps_are_to_come(monkeypatch):
    x = normal(4000, 2)
    monkeypatch.setattr(objective, "WORTH_SCREENING", 0)
    screened = []
    for size in (120, 1000):
        with pytest.MonkeyPatch.context() as patch:
            kinds = kinds_of_sums(patch)
            tq.Quantiser(tq.SteinKernel(tq.IMQKernel()))(x, size, scores=-x)
        screened.append(kinds.count(screening.ScreenedSums))
    assert 0 < screened[1] < screened[0]


@pytest.mark.parametrize("strategy", [tq.Herding(), tq.Regularised(0.5)])
def test_rules_with_other_terms_choose_the_same_from_many_candidates(strategy, monkeypatch):
    x = normal(500, 2)
    quantiser = tq.Quantiser(tq.SteinKernel(BASES[0](2), log_prob=lambda x: -x.cosh().sum(1)), strategy=strategy)
    expected = quantiser(x, 30).indices
    monkeypatch.setattr(objective, "WORTH_SCREENING", 0)
    assert torch.equal(quantiser(x, 30).indices, expected)


@pytest.mark.slow
@given(seed=st.integers(0, 999), unique=st.booleans())
def test_merged_repeats_match_enumeration(seed, unique):
    x = normal(12, 2, seed=seed).repeat_interleave(normal(12, seed=seed + 1).abs().mul(3).long() + 1, 0)
    gram = tq.GaussianKernel(1.0)(x)
    selection = tq.Quantiser(tq.GaussianKernel(1.0), unique=unique)(x, 12)
    assert selection.indices.tolist() == greedy_by_enumeration(gram, gram.mean(1), 12, unique)


def test_equal_points_with_other_scores_are_not_merged(monkeypatch):
    x, scores = normal(50, 2).repeat_interleave(4, 0), normal(100, 2, seed=1).repeat_interleave(2, 0)
    quantiser = tq.Quantiser(tq.SteinKernel(tq.IMQKernel()), unique=True, refine=2)
    assert len(repeats.MergedRows(Pool(quantiser.kernel, x, scores))) == 100
    merged = quantiser(x, 60, scores=scores).indices
    monkeypatch.setattr(repeats, "WORTHWHILE", 0)
    assert torch.equal(merged, quantiser(x, 60, scores=scores).indices)


STEIN = tq.SteinKernel(tq.IMQKernel())
NORMAL = torch.distributions.Normal(torch.zeros(24), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("select", "kinds", "arrays_on_disk"),
    [
        (lambda x, s: tq.Quantiser(STEIN)(x, 6, scores=s), {screening.ScreenedSums}, 1),
        (lambda x, s: tq.Quantiser(STEIN, strategy=tq.MiniBatch(50, 3))(x, 6, scores=s), set(), 0),
        (lambda x, s: tq.Quantiser(tq.GaussianKernel(), NORMAL)(x, 6), {Sums}, 0),
        (lambda x, s: tq.thin(x[:, :3], 6), {FusedSums}, 0),  # it packs only its pool
    ],
    ids=["greedy-ksd", "mini-batch", "greedy-mmd", "thin"],
)
def test_memory_maps_give_the_same_selection(select, kinds, arrays_on_disk, tmp_path, monkeypatch):
    monkeypatch.setattr(objective, "LARGE", 2**20)
    monkeypatch.setattr(objective, "WORTH_SCREENING", 0)
    x = normal(12_000, 24).numpy()  # more than one tile
    np.save(tmp_path / "x.npy", x)
    np.save(tmp_path / "s.npy", -x)
    mapped = [np.load(tmp_path / name, mmap_mode="r") for name in ("x.npy", "s.npy")]
    expected = select(x, -x).indices
    used = kinds_of_sums(monkeypatch)
    on_disk = Mock(wraps=rounded._on_disk)
    monkeypatch.setattr(rounded, "_on_disk", on_disk)
    assert torch.equal(select(*mapped).indices, expected)
    assert (set(used), on_disk.call_count) == (kinds, arrays_on_disk)
