"""ksd_test on independent draws."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import torchquant as tq
from tests.reference import normal, standard_log_prob

pytestmark = pytest.mark.filterwarnings("error")


@settings(max_examples=15)
@given(st.lists(st.integers(-3, 3), min_size=1, max_size=7))
def test_small_samples_agree_with_enumeration_of_a_closed_form(values):
    x = np.array(values, float)
    squared = (x[:, None] - x) ** 2
    gram = (1 - 2 * squared + x[:, None] * x) * np.exp(-squared / 2)  # Gaussian base, standard normal target
    every = np.array([signs @ gram @ signs for signs in np.array(list(itertools.product([1, -1], repeat=len(x))))])
    result = tq.ksd_test(x, -x, tq.GaussianKernel(1.0))
    assert result.p_value == (every >= every[0] - 1e-12).mean()
    assert result.statistic == pytest.approx(gram.mean() ** 0.5)


def test_the_statistic_is_the_ksd_however_the_scores_come():
    x = normal(700, 3)
    result = tq.ksd_test(x, -x)
    assert result.statistic == pytest.approx(float(tq.ksd(x, -x)))
    assert result.statistic == pytest.approx(tq.ksd_test(x, -x, chain=True).statistic)
    assert result == tq.ksd_test(x, None, tq.SteinKernel(tq.IMQKernel(), log_prob=standard_log_prob))
    assert result == tq.ksd_test(x, -x, result.kernel)


@pytest.mark.slow
def test_p_values_are_uniform():
    samples = normal(100, 60, 2)
    p_values = [tq.ksd_test(x, -x, resamples=99, seed=seed).p_value for seed, x in enumerate(samples)]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_sorted_draws_are_shuffled():
    x = normal(1000).sort().values
    assert tq.ksd_test(x, -x).p_value > 0.05
    assert tq.ksd_test(1.3 * x, -1.3 * x).p_value == 0.001


def test_a_density_with_no_gradient():
    x, proxy = normal(300, 1), torch.distributions.Normal(0.0, 1.2)
    kernel = tq.GradientFreeSteinKernel(tq.IMQKernel(), log_prob=standard_log_prob(x), proxy=proxy)
    assert tq.ksd_test(x, None, kernel).statistic == pytest.approx(float(tq.ksd(x, None, kernel)))
