"""Quantiles, probabilities and failed runs, against closed forms and large samples."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, stats

import torchquant as tq
from experiments.tails import FUNCTIONS, WEIGHTED, covered, errors, joined, root_mean_square
from tests.reference import normal

METHODS = {
    "estimate": lambda small, values, **options: small.estimate(values, **options),
    "quantile": lambda small, values, **options: small.quantile(values, 0.9, **options),
    "exceedance": lambda small, values, **options: small.exceedance(values, 1.0, **options),
}


@pytest.fixture(scope="module")
def small():
    return tq.thin(normal(2000, 4), 48)


@pytest.fixture(scope="module")
def u(small):
    """A standard normal quantity, at the chosen draws."""
    return small.points.numpy().sum(1) / 2


def assert_covers(found, truth, at_most=np.inf):
    value, error = map(np.asarray, found)
    assert (abs(value - truth) <= 3 * error).all(), (value, error, truth)
    assert (error <= at_most).all(), error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("widths", "size", "quantiser"),
    [([5, 9], 64, None), ([4, 7], 30, None), ([3, 8], 40, WEIGHTED), ([110, 140], 48, None)],
    ids=["usual", "30 runs", "weighted", "wide"],
)
def test_bars_cover_and_the_answers_beat_the_sample_quantile(widths, size, quantiser):
    results = [
        errors(tq.thin(normal(2000, width, seed=width), size, quantiser=quantiser), normal(20_000, width).numpy(), 0, 3)
        for width in widths
    ]
    found = joined([result[kind] for result in results for kind in FUNCTIONS])
    assert covered(found) > 0.88
    assert covered(found, " chance") > 0.88
    assert root_mean_square(found["stated"]) < 2.5 * root_mean_square(found["true"])
    assert root_mean_square(found["true"]) < 1.1 * root_mean_square(found["own"])
    if size == 64:
        smooth = joined([result[kind] for result in results for kind in list(FUNCTIONS)[:4]])
        assert root_mean_square(smooth["true"]) < 0.6 * root_mean_square(smooth["own"])


@pytest.mark.parametrize("rising", [np.exp, np.tanh, lambda u: -np.exp(-u), lambda u: np.logaddexp(0, 2 * u)])
def test_the_quantiles_of_a_rising_function(small, u, rising):
    q = np.array([0.01, 0.1, 0.5, 0.9, 0.99])
    truth = rising(stats.norm.ppf(q))
    assert_covers(small.quantile(rising(u), q), truth, np.ptp(truth) / 5)
    assert_covers(small.exceedance(rising(u), truth), 1 - q, [0.02, 0.04, 0.05, 0.04, 0.02])


@pytest.mark.parametrize("power", [3, 8])
def test_a_heavy_tail_does_not_swamp_the_bulk(small, u, power):
    found = small.quantile(np.exp(power * u), [0.5, 0.9]).mean
    np.testing.assert_allclose(np.log(found) / power, [0, 1.282], atol=0.25)


def test_an_event_that_no_run_falls_in(small, u):
    assert u.max() < 2.75
    chance, error = small.exceedance(u, [2.75, 50])
    assert_covers((chance, error), stats.norm.sf([2.75, 50]), 0.004)
    assert chance[0] > 0.001
    assert error[1] > 0


@settings(max_examples=10)
@given(q=st.lists(st.floats(0.001, 0.999), min_size=2, max_size=5), kind=st.sampled_from(["exp", "sin", "square"]))
def test_quantiles_rise_and_exceedance_undoes_them(small, u, q, kind):
    values, q = getattr(np, kind)(u), np.sort(q)
    found, error = small.quantile(values, q)
    assert (np.diff(found) >= 0).all()
    assert (error > 0).all()
    np.testing.assert_allclose(small.exceedance(values, found).mean, 1 - q, atol=1e-6)


def test_atoms_are_found_exactly(small, u):
    assert small.quantile(np.maximum(u, 0), [0.01, 0.25]).mean.tolist() == [0, 0]
    assert_covers(small.exceedance(np.maximum(u, 0), [-1e-9, 0]), [1, 0.5], 0.1)
    assert_covers(small.exceedance(u > 1, [0, 0.5, 1]), [stats.norm.sf(1)] * 2 + [0], 0.1)
    q = np.linspace(0.03, 0.97, 30)
    assert_covers(small.quantile(np.floor(u), q), np.floor(stats.norm.ppf(q)), 1.1)


def test_a_cheap_stand_in_is_used_as_an_input():
    x = normal(2000, 30).numpy()
    rough = np.sin(2 * x[:, :10]).sum(1) + abs(x[:, 10:]).sum(1)
    costly, found = np.exp(rough / 8), []
    for focus in (rough, None):
        small = tq.thin(x, 30, focus=focus)
        found.append(small.quantile(costly[small.indices], 0.99))
    assert_covers(found[0], np.quantile(costly, 0.99), found[1].error / 2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchquant.TorchquantWarning")
@pytest.mark.parametrize("source", ["slow chain", "importance sample", "short"])
def test_bars_include_the_error_of_the_input(source):
    q, misses = np.array([0.025, 0.5, 0.975]), []
    for seed in range(4):
        x = normal(100 if source == "short" else 1500, 5, seed=seed).numpy()
        if source == "slow chain":
            x = signal.lfilter([(1 - 0.95**2) ** 0.5], [1, -0.95], x, axis=0)[100:]
        shifted = source == "importance sample"
        small = tq.thin(x + 0.5 * shifted, 30, weights=np.exp(-x.sum(1) / 2) if shifted else None)
        value, error = small.quantile(small.points.numpy(), q)
        misses.append((value - stats.norm.ppf(q)[:, None]) / error)
    assert np.mean(np.abs(misses) < 1.96) > 0.88
    assert root_mean_square(np.array(misses)) > 0.35


@pytest.mark.filterwarnings("ignore::torchquant.CorrectionWarning")
def test_the_target_is_the_corrected_one_and_any_bias_left_is_in_the_bar():
    x = normal(2000, 2) + 0.4
    small = tq.thin(x, 30, scores=-x)
    assert_covers(small.quantile(small.points[:, 0], [0.1, 0.5]), [-1.282, 0], 0.15)
    small = tq.thin(x + 2, 30, log_prob=lambda x: -x.square().sum(1) / 2)
    assert_covers(small.quantile(small.points[:, 0], 0.5), 0)
    for quantiser in tq.Quantiser(tq.SteinKernel(tq.IMQKernel())), tq.Quantiser(tq.EnergyKernel(), normal(500, 2)):
        small = tq.thin(x, 30, scores=-x if quantiser.target is None else None, quantiser=quantiser)
        assert_covers(small.quantile(small.points[:, 0], 0.5), 0)


@pytest.mark.slow
def test_a_repaired_fit():
    repaired = tq.repair(normal(500, 2) / 4 + 1, log_prob=lambda x: -x.square().sum(1) / 2)
    small = tq.thin(repaired, 40, keep=tq.thin(repaired, 20))
    assert_covers(small.quantile(small.points[:, 0].exp(), 0.975), np.exp(1.96), 1.5)
    assert_covers(small.exceedance(small.points[:, 0], 1.96), 0.025, 0.015)


def test_a_repeated_draw_does_not_vouch_for_itself():
    x = normal(30, 6)
    small = tq.thin(x, 120, quantiser=tq.Quantiser(tq.EnergyKernel()))
    error = small.quantile(normal(30, 40, seed=1)[small.indices], 0.5).error
    assert error.mean() > 1.25 / 30**0.5


@pytest.mark.slow
def test_more_runs_than_the_process_is_fitted_to():
    small = tq.thin(normal(1200, 2), 280)
    values = small.points[:, 0].exp().index_fill(0, torch.tensor([3, 270]), torch.nan)
    assert_covers(small.quantile(values, 0.9, nan_policy="omit"), np.exp(1.282), 0.5)


def test_the_shapes_of_results(small):
    import pandas

    values = small.points[:, :2, None].float() * torch.arange(1, 4)
    for method in small.quantile, small.exceedance:
        assert method(values, 0.5).error.shape == (2, 3)
        assert method(values, torch.tensor([0.5])).mean.shape == (1, 2, 3)
        assert method(values, 0.5).mean.dtype == torch.float32
        frame = pandas.DataFrame(values[:, 0].numpy(), columns=list("abc"))
        assert list(method(frame, 0.5).mean.index) == list("abc")
        found = method(frame, (0.1, 0.9)).error
        assert (list(found.index), list(found.columns)) == ([0.1, 0.9], list("abc"))
        np.testing.assert_allclose(found, method({"x": values[:, 0]}, [0.1, 0.9]).error["x"], rtol=1e-4)


@pytest.mark.parametrize("q", [0, 1, 97.5, -0.1, np.nan, [], [[0.5]], 1e-9])
def test_a_level_that_is_no_probability(small, u, q):
    with pytest.raises(ValueError, match="q must be"):
        small.quantile(u, q)


def test_a_level_beyond_the_draws_warns(small, u):
    with pytest.warns(tq.AccuracyWarning, match="none of the 2,000 draws"):
        assert_covers(small.quantile(u, 1 - 1e-5), stats.norm.isf(1e-5))


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("constant", [0.0, 1.0, 7.5])
def test_a_constant_column_warns_whatever_is_beside_it(small, u, name, constant):
    with pytest.warns(tq.AccuracyWarning, match=r"same value of values\['b'\]\[:, 1\], .* 0.062"):
        value, error = METHODS[name](small, {"a": u, "b": np.c_[u, np.full(48, constant)]})
    assert value["b"][1] == (constant > 1 if name == "exceedance" else constant)
    assert name != "exceedance" or 1.96 * error["b"][1] > 3 / 48


def test_thin_warns_of_an_event_in_focus_that_it_cannot_hold():
    x = normal(2000, 3)
    events = x[:, :1] > torch.tensor([0.0, 2.5, 9.0])
    with pytest.warns(tq.AccuracyWarning, match=r"event of focus\[1\], whose probability is 0.00"):
        tq.thin(x, 20, focus=events)
    assert not tq.thin(x, 20, focus=events[:, [0, 2]]).report.warnings


@pytest.mark.parametrize("name", METHODS)
def test_a_failed_run_is_refused_with_a_cure_that_works(small, u, name):
    method, values = METHODS[name], np.c_[np.sin(2 * u), np.sin(2 * u)]
    whole = method(small, values)
    values[np.argsort(u)[-6:], 1] = np.nan
    with pytest.raises(ValueError, match=r'values\[:, 1\] has NaN .* nan_policy="omit"'):
        method(small, values)
    value, error = method(small, values, nan_policy="omit")
    np.testing.assert_allclose([value[0], error[0]], [whole.mean[0], whole.error[0]], rtol=1e-4)
    assert error[1] > whole.error[1]
    assert np.isnan(values).sum() == 6
    with pytest.raises(ValueError, match="infinite"):
        method(small, np.nan_to_num(values, nan=np.inf), nan_policy="omit")
    with pytest.raises(ValueError, match="only 4 runs"):
        method(small, np.where(np.arange(48) < 4, u, np.nan), nan_policy="omit")
    with pytest.raises(ValueError, match="nan_policy"):
        method(small, u, nan_policy="propagate")


def test_runs_that_fail_in_the_extremes_do_not_bias_the_answers(small, u):
    values = np.where(u > 1.3, np.nan, np.exp(u / 2))
    mean = np.exp(1 / 8)
    assert_covers(small.estimate(values, nan_policy="omit"), mean, (mean - np.nanmean(values)) / 3)
    assert_covers(
        small.quantile(values, 0.975, nan_policy="omit"), np.exp(0.98), (np.exp(0.98) - np.nanmax(values)) / 3
    )
    assert_covers(small.exceedance(values, np.exp(0.98), nan_policy="omit"), 0.025, 0.015)


def test_a_failed_extreme_that_cannot_be_predicted_is_in_the_bar(small):
    values = np.sort(normal(48, 60, seed=2).numpy(), axis=0)
    values[:-4], values[-4:] = np.random.default_rng(0).permuted(values[:-4], axis=0), np.nan
    for found, truth in (
        (small.estimate(values, nan_policy="omit"), 0),
        (small.quantile(values, 0.975, nan_policy="omit"), 1.96),
        (small.exceedance(values, 1.96, nan_policy="omit"), 0.025),
    ):
        assert np.mean(abs(found.mean - truth) < 1.96 * found.error) > 0.88
