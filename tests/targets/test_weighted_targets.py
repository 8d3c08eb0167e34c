"""Rows of no weight change nothing, and a median lengthscale is that of the weighted target."""

import pytest
import torch
from torch.testing import assert_close

import torchquant as tq
from tests.reference import normal
from torchquant.kernels.lengthscale import median_heuristic

X = normal(30, 3) + 0.5
KERNELS = {
    "gaussian": tq.GaussianKernel(),
    "composite": tq.IMQKernel().on_columns([0, 2]) * tq.MaternKernel() + tq.LinearKernel(),
}


def padded(points, value):
    """The points among twice as many rows of padding, and the mask that picks them out."""
    mask = torch.arange(3 * len(points)) % 3 == 1
    rows = points.new_full((len(mask), points.shape[1]), value)
    rows[mask] = points
    return rows, mask


def selected(kernel, target, candidates=X):
    selection = tq.Quantiser(kernel, target)(candidates, 5)
    return selection.points, selection.history


JOBS = {
    "Quantiser": selected,
    "mmd": lambda kernel, target: tq.mmd(X, target, kernel),
    "mmd as a loss": lambda kernel, target: tq.mmd(X.clone().requires_grad_(), target, kernel),
    "optimal_weights": lambda kernel, target: tq.optimal_weights(X[:8], target, kernel),
    "cubature": lambda kernel, target: tuple(tq.cubature(X[:8], X[:8, 0], target, kernel)),
}


@pytest.mark.parametrize(("count", "equal", "value"), [(20, True, -100.0), (20, False, 1e200), (1100, False, 0.0)])
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("job", JOBS)
def test_a_targets_padding_changes_nothing(job, kernel, count, equal, value):
    points, weights = normal(count, 3, seed=1), None if equal else normal(count, seed=2).exp()
    rows, mask = padded(points, value)
    masked = tq.Empirical(rows, mask.double() if equal else mask.double().masked_scatter(mask, weights))
    assert_close(JOBS[job](KERNELS[kernel], masked), JOBS[job](KERNELS[kernel], tq.Empirical(points, weights)))


def test_candidates_that_are_the_target_are_fitted_under_its_weights():
    rows, mask = padded(X, 1e12)
    kernel = tq.GaussianKernel()
    found = tq.Quantiser(kernel, tq.Empirical(rows.clone(), mask.double()))(rows, 1)
    expected = tq.Quantiser(kernel)(X, 1)
    assert_close(found.kernel.lengthscale, expected.kernel.lengthscale)
    assert_close((found.points, found.history), (expected.points, expected.history))


@pytest.mark.parametrize("count", [2, 7, 8, 1500])
def test_equal_weights_are_no_weights(count):
    x = normal(count, 2)
    assert median_heuristic(x, torch.full((count,), 0.1)) == median_heuristic(x)


def test_each_pair_counts_as_the_product_of_its_weights():
    x, copies = normal(9, 2), torch.tensor([5, 1, 2, 1, 7, 3, 1, 1, 4])
    distances = torch.pdist(x.repeat_interleave(copies, 0))
    assert_close(median_heuristic(x, copies.double()), distances[distances > 0].median() / 2**0.5)


@pytest.mark.parametrize("count", [900, 5000])
def test_importance_weights_give_the_targets_own_lengthscale(count):
    wide = 2 * normal(count, 1)
    weights = (wide[:, 0].square() * (1 / 8 - 1 / 2)).exp()
    # The gap between two standard normal draws is √2 times one draw, whose median magnitude is 0.6745.
    assert median_heuristic(wide, weights).item() == pytest.approx(0.6745, rel=0.06)


@pytest.mark.parametrize("weights", [None, normal(30).exp()])
@pytest.mark.parametrize("repeats", [0, 24])
@pytest.mark.parametrize("power", [-300, -200, -160, -140, 140, 160, 200, 300])
def test_a_median_follows_the_units_or_is_refused(power, repeats, weights):
    x = X.clone()
    x[:repeats] = x[0]
    shown = torch.cat([10.0**power * x, torch.ones(30, 1)], dim=1)
    if abs(power) < 150:
        assert_close(median_heuristic(shown, weights) / 10.0**power, median_heuristic(x, weights))
    else:
        with pytest.raises(ValueError, match="rescale them"):
            median_heuristic(shown, weights)


def test_an_outlier_neither_hides_nor_causes_an_overflow():
    far = torch.cat([X, X[:1] + 1e6])
    assert median_heuristic(torch.cat([X, X[:1] + 1e200])) == median_heuristic(far)
    with pytest.raises(ValueError, match="rescale them"):
        median_heuristic(torch.cat([1e-200 * X, X[:1]]))
