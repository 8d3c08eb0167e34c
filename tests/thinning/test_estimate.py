"""Error bars, against expectations that are known exactly."""

import pickle

import numpy as np
import pytest
import torch
from scipy import signal
from torch.testing import assert_close

import torchquant as tq
from experiments.summary_errors import FUNCTIONS, function_errors
from tests.reference import normal

WAYS = {
    "plain": lambda x, size: tq.thin(x, size),
    "scores": lambda x, size: tq.thin(x, size, scores=-x),
    "focus": lambda x, size: tq.thin(x, size, focus=[0, 1]),
    "unequal weights": lambda x, size: tq.thin(
        x, size, quantiser=tq.Quantiser(tq.EnergyKernel(), strategy=tq.Recombination())
    ),
}


@pytest.fixture(scope="module")
def small():
    return tq.thin(normal(500, 2), 20)


def assert_calibrated(runs, may_be_wide=()):
    for kind in FUNCTIONS:
        true, stated, _ = np.hstack([run[kind] for run in runs])
        assert np.mean(abs(true) < 1.96 * stated) > 0.88, kind
        assert np.sqrt(np.mean(stated**2) / np.mean(true**2)) < (5 if kind in may_be_wide else 2.2), kind


@pytest.mark.slow
@pytest.mark.parametrize(("way", "size"), list(zip(WAYS, [100, 32, 32, 32], strict=True)))
def test_error_bars_cover_and_are_not_much_too_wide(way, size):
    runs = []
    for seed, width in enumerate([3, 8, 8, 20]):
        x, truth = normal(3000, width, seed=seed), normal(100_000, width, seed=50).numpy()
        runs.append(function_errors(WAYS[way](x, size), x.numpy(), truth, seed))
    # A normal's scores remove all the Monte Carlo error of a linear function, for which the error bar takes no credit.
    assert_calibrated(runs, may_be_wide=["linear"] * (way == "scores"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchquant.ConvergenceWarning")
@pytest.mark.parametrize("source", ["slow chain", "importance sample"])
def test_error_bars_include_the_error_of_the_input(source):
    runs, truth = [], normal(100_000, 5, seed=50).numpy()
    for seed in range(8):
        if source == "slow chain":
            x = signal.lfilter([(1 - 0.95**2) ** 0.5], [1, -0.95], normal(3500, 5, seed=seed), axis=0)[500:]
            selection = tq.thin(x, 50)
        else:
            x = 1.6 * normal(1000, 5, seed=seed).numpy()
            selection = tq.thin(x, 50, weights=np.exp((x**2).sum(1) * (1.6**-2 - 1) / 2))
        runs.append(function_errors(selection, x, truth, seed))
    assert_calibrated(runs)


@pytest.mark.filterwarnings("ignore::torchquant.CorrectionWarning")
def test_error_bars_include_a_bias_that_could_not_be_removed():
    x = normal(2000, 3) + 2.5
    selection = tq.thin(x, 30, log_prob=lambda x: -x.square().sum(1) / 2)
    mean, error = selection.estimate(selection.points)
    assert (mean > 0.5).all()
    assert (mean < 4 * error).all()


def test_pure_noise_has_the_usual_standard_error(small):
    values = normal(20, 200, seed=3)
    mean, error = small.estimate(values)
    assert_close(mean, values.mean(0))
    assert float(error.square().mean().sqrt()) == pytest.approx(20**-0.5, rel=0.15)


def test_results_have_the_shape_and_container_of_a_row(small):
    values = small.points[:, :, None] * torch.arange(1, 4)
    mean, error = small.estimate(values)
    assert mean.shape == error.shape == (2, 3)
    both = small.estimate({"a": values.numpy(), "b": (values[:, 0, 0] > 0).tolist()})
    np.testing.assert_allclose(both.error["a"], error, rtol=1e-5)
    assert both.mean["b"] == pytest.approx(float((values[:, 0, 0] > 0).double().mean()))
    assert_close(pickle.loads(pickle.dumps(small)).estimate(values).error, error)


def test_a_frame_is_matched_by_its_index():
    import pandas

    selection = tq.thin(pandas.DataFrame(normal(500, 2), columns=["a", "b"]), 20)
    expected = selection.estimate(selection.points.to_numpy())
    found = selection.estimate(selection.points.sort_values("a"))
    assert list(found.error.index) == ["a", "b"]
    np.testing.assert_allclose(found.error, expected.error)


def test_an_event_that_no_point_shows_warns(small):
    with pytest.warns(tq.AccuracyWarning, match="as high as 0.15"):
        assert small.estimate(small.points[:, 0] > 9) == (0, 0)


@pytest.mark.parametrize(
    ("values", "message"),
    [(torch.ones(19), "a row for each of the 20"), (normal(20).log(), "NaN"), ({"a": torch.ones(3)}, r"values\['a'\]")],
)
def test_bad_values(small, values, message):
    with pytest.raises(ValueError, match=message):
        small.estimate(values)


def test_selections_that_can_have_no_error_bar():
    with pytest.raises(ValueError, match="quantiser=quantiser"):
        tq.Quantiser(tq.EnergyKernel())(normal(50), 9).estimate(normal(9))
    with pytest.raises(ValueError, match="at least 5 points"):
        tq.thin(normal(50), 3).estimate(normal(3))
