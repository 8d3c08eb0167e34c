"""mmd_test on independent draws."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

import torchquant as tq
from tests.reference import Opaque, normal
from torchquant.significance import bins, pooled, two_sample

pytestmark = pytest.mark.filterwarnings("error")
SMALL_SAMPLES = st.lists(st.integers(-3, 3), min_size=1, max_size=5)


@given(SMALL_SAMPLES, SMALL_SAMPLES)
def test_small_samples_with_ties_agree_with_enumeration_in_integers(x, y):
    joined = np.array(x + y)
    gram = -np.abs(joined[:, None] - joined)

    def statistic(places):
        weights = np.where(np.isin(np.arange(len(joined)), places), len(y), -len(x))
        return weights @ gram @ weights

    every = np.array([statistic(places) for places in itertools.combinations(range(len(joined)), len(x))])
    result = tq.mmd_test(0.1 * np.array(x), 0.1 * np.array(y), tq.EnergyKernel())
    assert result.p_value == (every >= every[0]).mean()
    assert result.statistic**2 == pytest.approx(0.1 * every[0] / (len(x) * len(y)) ** 2, abs=1e-14)


def test_a_linear_kernel_gives_scipys_test_of_means():
    x, y = normal(300).numpy(), normal(700, seed=1).numpy() + 0.1
    expected = stats.ttest_ind(x, y).pvalue
    assert 0.01 < expected < 0.5
    assert tq.mmd_test(x, y, tq.LinearKernel(), resamples=4999).p_value == pytest.approx(expected, rel=0.3)


@pytest.mark.parametrize(("n", "m"), [(1, 900), (301, 523), (1400, 7)])
def test_the_statistic_counts_every_draw_with_the_pooled_kernel(n, m):
    x, y = normal(n, 2), 2 * normal(m, 2, seed=1)
    joined = torch.cat([x, y])
    result = tq.mmd_test(x, y)
    assert result.kernel.lengthscale == tq.GaussianKernel().resolve(joined).lengthscale
    gram = np.exp(-cdist(joined, joined, "sqeuclidean") / (2 * float(result.kernel.lengthscale) ** 2))
    weights = np.repeat([1 / n, -1 / m], [n, m])
    assert result.statistic**2 == pytest.approx(weights @ gram @ weights)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [None, tq.EnergyKernel(), tq.LinearKernel(), Opaque(tq.IMQKernel(0.3))])
@pytest.mark.parametrize("coreset_size", [None, 200])
def test_identical_and_constant_samples_are_not_rejected(kernel, coreset_size):
    x, constant = normal(270, 2), np.full((400, 2), 0.1)
    same = tq.mmd_test(x, x, kernel, coreset_size=coreset_size)
    assert (same.statistic, same.p_value) == (0, 1)
    assert tq.mmd_test(constant, constant[:33], kernel, coreset_size=coreset_size).p_value == 1
    assert tq.mmd_test(x, x.flip(0), kernel).p_value == 1


@pytest.mark.slow
@pytest.mark.parametrize(("n", "m", "coreset_size"), [(40, 40, None), (42, 33, 50), (9, 150, 60)])
def test_p_values_of_sorted_samples_are_uniform(n, m, coreset_size, monkeypatch):
    monkeypatch.setattr(two_sample, "_BINS", 8)
    monkeypatch.setattr(two_sample, "_COMPRESSED_BINS", 4)
    monkeypatch.setattr(two_sample, "_ENOUGH_DRAWS", 0)
    random, options = np.random.default_rng(0), {"coreset_size": coreset_size, "resamples": 99}
    samples = ((np.sort(random.normal(size=n)), np.sort(random.normal(size=m))) for _ in range(50))
    p_values = [tq.mmd_test(x, y, seed=seed, **options).p_value for seed, (x, y) in enumerate(samples)]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_compression_keeps_what_a_subsample_would_miss():
    x, y = normal(8000), normal(8000, seed=1) + 0.1
    result = tq.mmd_test(x, y, coreset_size=512)
    assert result.p_value < 0.01 < tq.mmd_test(x[:256], y[:256]).p_value
    assert result.statistic == pytest.approx(float(tq.mmd(x, y, result.kernel)), rel=0.3)


def test_a_few_draws_against_many_are_compressed_by_default(monkeypatch):
    summed = []

    def counted(evaluator, rows_at, members, progress):
        summed.extend(members)
        return bins.bin_means(evaluator, rows_at, members, progress)

    monkeypatch.setattr(pooled, "bin_means", counted)
    assert tq.mmd_test([4.0, 4.5], normal(20_000)).p_value < 0.005
    assert sum(map(len, summed)) < 2000
