"""Both tests on autocorrelated draws."""

import numpy as np
import pytest
from scipy import linalg, stats

import torchquant as tq
from experiments.significance import autoregression, metropolis
from torchquant.significance import dependence
from torchquant.significance.resampling import wild_bootstrap, without_near_pairs
from torchquant.significance.samples import read_sample

KERNEL = tq.GaussianKernel(1.0)


def chains(rho, *shape):
    return autoregression(rho, shape, np.random.default_rng(0))


def against_scores(x, **options):
    return tq.ksd_test(x, -x, KERNEL, **options)


def against_independent(x, **options):
    y = np.random.default_rng(1 + options.get("seed", 0)).standard_normal((100, x.shape[-1]))
    return tq.mmd_test(x, y, KERNEL, **options)


strict = pytest.mark.filterwarnings("error")
both = pytest.mark.parametrize("test", [against_scores, against_independent])


@pytest.mark.slow
@both
@pytest.mark.filterwarnings("ignore:.*too short")
@pytest.mark.parametrize("draws", [chains(0.7, 50, 300, 3), metropolis((50, 400, 1), np.random.default_rng(0))])
def test_p_values_are_uniform(test, draws):
    p_values = np.array([test(x, chain=True, resamples=99, seed=seed).p_value for seed, x in enumerate(draws)])
    assert stats.kstest(p_values, "uniform").pvalue > 0.005
    assert (p_values <= 0.05).mean() < 0.13


@both
@strict
def test_a_wrong_chain_is_rejected(test):
    assert test(chains(0.8, 1, 2000, 2)[0] + 0.7, chain=True).p_value < 0.01


@pytest.mark.filterwarnings("ignore:.*too short")
@pytest.mark.parametrize(
    ("shifts", "expected"),
    [
        ({3: 1}, 1),
        ({3: 1, 4: 1}, 1),
        ({3: 1, 5: 1}, 1 / 2),
        ({0: 1, 2: 1, 4: 1, 6: 1, 9: 1}, 1 / 16),
        ({0: 8, 2: 8, 4: 1}, 1 / 2),  # chains that barely mix leave a faint third block no say
    ],
)
def test_only_distant_blocks_that_agree_are_evidence(shifts, expected):
    """The chains share a drift, and differ in a few tenths. Each of k such tenths could as well have gone the other
    way, so they all agree by chance once in 2ᵏ⁻¹ times. Neighbours would agree anyway, and count for nothing."""
    y = np.arange(10.0)
    x = (y + np.array([shifts.get(block, 0) for block in range(10)])).repeat(3)
    result = tq.mmd_test(x, y, tq.LinearKernel(), chain=True)
    assert result.p_value == expected
    assert result.statistic == pytest.approx(abs(x.mean() - y.mean()), abs=1e-7)


@pytest.mark.filterwarnings("ignore:.*too short")
@pytest.mark.parametrize(("again", "expected"), [(4, 1), (5, 1 / 2)])
def test_a_chain_that_lingers_is_no_evidence_but_one_that_returns_is(again, expected):
    x = 100 * np.arange(10.0)  # so far apart that the kernel sees only the repeat
    x[again] = x[3]
    assert tq.ksd_test(x, 0 * x, KERNEL, chain=True).p_value == pytest.approx(expected, abs=0.05)


def test_the_correlation_of_neighbouring_blocks_is_that_of_the_slower_chain():
    slow, quick = (read_sample(chains(rho, 1, 4000, 1)[0], "x") for rho in (0.9, 0.0))
    blocks = dependence.blocks_for(slow)
    assert dependence.blocks_for(slow, quick) == dependence.blocks_for(quick, slow) == blocks
    length = 4000 // blocks.number
    covariance = linalg.toeplitz(0.9 ** np.arange(2 * length))
    exact = covariance[:length, length:].sum() / covariance[:length, :length].sum()
    assert blocks.correlation == pytest.approx(exact, rel=0.3)


def test_the_bootstrap_keeps_its_level_when_neighbours_are_correlated():
    random = np.random.default_rng(0)
    noise = random.standard_normal((1000, 41, 20))
    features = noise[:, 1:] + noise[:, :-1]  # neighbours share half of their variance
    p_values = [wild_bootstrap(without_near_pairs(rows @ rows.T, 1), 0.5, 0.0, 99, random) for rows in features]
    assert np.mean(np.array(p_values) <= 0.1) == pytest.approx(0.1, abs=0.03)


def test_compressed_chains():
    x, y = chains(0.8, 2, 4000, 1)
    assert tq.mmd_test(x, y, KERNEL, chain=True, coreset_size=2000).p_value > 0.05
    assert tq.mmd_test(x, y + 0.4, KERNEL, chain=True, coreset_size=2000).p_value < 0.01


@both
def test_a_chain_axis_says_that_they_are_chains(test):
    x = chains(0.8, 4, 300, 2)
    assert test(x) == test(x.reshape(-1, 2), chain=True)


@pytest.mark.parametrize(("rho", "expected"), [(0.0, 1), (0.9, 19), (0.99, 199), (-0.95, 19.5)])
def test_the_autocorrelation_time_is_the_closed_form_for_either_order_of_axes(rho, expected):
    x = chains(rho, 4, 2000 if rho < 0.99 else 20_000, 1)  # with a negative rho, the squares are slowest
    assert 0.7 < dependence.autocorrelation_time(read_sample(x, "x").points) / expected < 2
    if rho > 0:
        assert dependence.autocorrelation_time(read_sample(x.swapaxes(0, 1), "x").points) > 2 * expected


@both
@pytest.mark.parametrize(
    "x",
    [
        chains(0.99, 1, 500, 2)[0],
        np.ones((200, 2)),
        np.ones((1, 2)),
        chains(0.0, 4, 100, 1) + np.eye(4, 1)[:, None] * 9,
    ],
)
def test_a_short_or_stuck_chain_warns(test, x):
    with pytest.warns(UserWarning, match="too short to tell"):
        test(x, chain=True)


@pytest.mark.slow
@both
@pytest.mark.parametrize(
    "x",
    [
        chains(0.5, 1, 300, 1)[0],
        chains(-0.9, 1, 600, 1)[0],
        chains(0.15, 1, 300, 40)[0],
        chains(0.8, 16, 30, 2).swapaxes(0, 1).reshape(-1, 2),
        np.c_[np.arange(300), chains(0.8, 1, 300, 2)[0]],
        np.c_[np.random.default_rng(0).random(300).cumsum(), chains(0.8, 1, 300, 2)[0]],
        np.c_[np.random.default_rng(1).normal(size=(300, 200)), 1e-9 * chains(0.8, 1, 300, 1)[0]],
    ],
    ids=["plain", "antithetic", "weak but wide", "interleaved", "numbered", "timed", "narrow among many"],
)
@strict
def test_a_chain_that_is_not_declared_warns(test, x):
    with pytest.warns(UserWarning, match="autocorrelated.*chain=True") as caught:
        test(x)
    assert caught[0].filename == __file__
    test(x, chain=False)


@strict
def test_independent_draws_do_not_warn():
    random = np.random.default_rng(0)
    for n in (5, 30, 300, 3000):
        for x in (random.standard_cauchy((n, 70)), random.random((n, 70)) < 0.01, random.random((n, 1)).repeat(9, 1)):
            dependence.warn_if_autocorrelated(read_sample(x, "x"))
    x = random.standard_normal((500, 3))
    dependence.warn_if_autocorrelated(read_sample(x[x[:, 1].argsort()], "x"))
