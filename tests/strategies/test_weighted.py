"""Recombination and pivoted Cholesky, against dense linear algebra and closed forms."""

import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls
from torch.testing import assert_close

import torchquant as tq
from tests.machines import KERNELS, MEMBERS, MODEL, MPS, TARGETS, PretendMps, X
from tests.reference import normal
from torchquant.engine import Pool, Problem
from torchquant.engine.embedding import SampleEmbedding
from torchquant.quantiser.sharding import check_shardable
from torchquant.strategies.base import Choice, Strategy, Task
from torchquant.strategies.weighted.caratheodory import nystrom_features, recombine
from torchquant.strategies.weighted.landmarks import draw_landmarks
from torchquant.strategies.weighted.measure import starting_measure

STRATEGIES = [tq.Recombination(), tq.PivotedCholesky()]
both = pytest.mark.parametrize("strategy", STRATEGIES, ids=repr)


class Quadratic(tq.Kernel):
    def forward(self, x, y):
        return (1 + x @ y.T) ** 2


def select(strategy, kernel, x, size, target=None, **options):
    selection = tq.Quantiser(kernel, target, strategy=strategy, **options)(x, size)
    assert len(selection) == len(selection.weights) == len(selection.history) == size
    assert (selection.weights >= 0).all()
    assert float(selection.weights.sum()) == pytest.approx(1, abs=1e-14)
    return selection


def mean_of(selection):
    return selection.weights @ selection.points.double()


@pytest.mark.slow
@both
@pytest.mark.parametrize("name", [name for name in KERNELS if name != "users-stein"])  # autograd is slow
def test_every_kernel_beats_greedy_and_reports_its_weighted_discrepancy(strategy, name):
    selection = select(strategy, KERNELS[name](), X, 8)
    target = None if isinstance(selection.kernel, tq.SteinKernel) else X
    expected = tq.mmd(selection.points, target, selection.kernel, weights=selection.weights)
    assert selection.discrepancy == pytest.approx(float(expected))
    assert selection.discrepancy < tq.Quantiser(KERNELS[name]())(X, 8).discrepancy


@both
@pytest.mark.parametrize("name", TARGETS)
def test_the_weights_are_the_best_for_every_target(strategy, name):
    kernel, target = tq.GaussianKernel(1.0), TARGETS[name]
    selection = select(strategy, kernel, X, 8, target)
    assert_close(selection.weights, tq.optimal_weights(selection.points, target, kernel), atol=1e-6, rtol=0)
    assert selection.discrepancy < tq.Quantiser(kernel, target)(X, 8).discrepancy


@both
@pytest.mark.parametrize("kernel", [tq.GaussianKernel(1.0), tq.EnergyKernel()], ids=repr)
def test_the_nystrom_features_of_the_chosen_points_are_matched(strategy, kernel):
    x = normal(1500, 3)
    selection = select(strategy, kernel, x, 20)
    errors = kernel(selection.points) @ selection.weights - kernel(selection.points, x).mean(1)
    assert selection.weights.all()
    assert errors.max() - errors.min() < 1e-13


def test_the_tree_keeps_the_moments_of_its_landmarks():
    x, kernel = normal(1001, 2), tq.GaussianKernel(1.0)
    target = tq.Empirical(x, normal(1001, seed=1).mul(5).exp())
    problem = Problem(kernel, Pool(kernel, x), target)
    measure, _ = starting_measure(Task(problem, 12, False, np.random.default_rng(0)))
    indices, weights = recombine(problem.pool, measure, nystrom_features(problem, torch.arange(12)))
    errors = kernel(x[:12], x[indices]) @ weights - kernel(x[:12], x) @ target.weights
    assert len(indices) == 12
    assert float(weights.sum()) == pytest.approx(1, abs=1e-14)
    assert errors.max() - errors.min() < 1e-14


@pytest.mark.slow
def test_pivots_are_drawn_in_proportion_to_the_residual():
    # The anchor is the origin. The last point's chance follows from Gram-Schmidt on the others, by hand.
    x = torch.tensor([[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 2.0]], dtype=torch.float64)
    problem = Problem(tq.LinearKernel(), Pool(tq.LinearKernel(), x), tq.Empirical(x, [1000, 1, 1, 1]))
    task = Task(problem, 3, False, np.random.default_rng(0))
    measure, _ = starting_measure(task)
    found = np.mean([3 in draw_landmarks(task, measure).indices for _ in range(300)])
    assert found == pytest.approx(4 / 7 + 1 / 7 * 4 / 5 + 2 / 7 * 2 / 2.5, abs=0.05)


@both
@pytest.mark.parametrize("size", [6, 20])
@pytest.mark.parametrize("offset", [0, 1e6])
def test_a_linear_kernel_matches_the_mean(strategy, size, offset):
    x = normal(3000, 5).exp() + offset
    assert_close(mean_of(select(strategy, tq.LinearKernel(), x, size)), x.mean(0), atol=1e-12, rtol=1e-14)


def test_recombination_loses_no_digits_to_an_offset():
    x = normal(3000, 3) + 1e12
    selection = select(tq.Recombination(), tq.LinearKernel(), x, 4)
    assert_close(selection.weights @ (selection.points - 1e12), (x - 1e12).mean(0), atol=1e-13, rtol=0)


def test_recombination_matches_columns_of_any_scale():
    x, scales = normal(3000, 3), torch.tensor([1e9, 1, 1e-9], dtype=torch.float64)
    selection = select(tq.Recombination(), tq.LinearKernel(), x * scales, 4)
    assert_close(mean_of(selection) / scales, x.mean(0), atol=1e-14, rtol=0)


@pytest.mark.slow
@both
def test_a_rare_faint_direction_is_found(strategy):
    x = torch.nn.functional.pad(normal(20_000, 2), (0, 2))
    x[7, 2] = x[12_345, 3] = 0.1
    assert_close(mean_of(select(strategy, 2 * tq.LinearKernel(), x, 5)), x.mean(0), atol=1e-11, rtol=0)


@both
def test_a_quadratic_kernel_matches_two_moments_of_other_samples(strategy):
    x, y = normal(3000, 2), 0.5 + 0.7 * normal(500, 2, seed=1)
    selection = select(strategy, Quadratic(), x, 6, y)
    assert_close(mean_of(selection), y.mean(0), atol=1e-11, rtol=0)
    assert_close(selection.points.T * selection.weights @ selection.points, y.T @ y / 500, atol=1e-11, rtol=0)


@both
def test_a_target_out_of_reach_gets_the_nearest_point_of_the_hull(strategy):
    x, far = normal(3000, 3), torch.full((1, 3), 4.0, dtype=torch.float64)
    nearest, _ = nnls(np.vstack([(x - far).T, np.ones(len(x))]), np.array([0, 0, 0, 1.0]))
    expected = torch.from_numpy(nearest / nearest.sum()) @ x
    assert_close(mean_of(select(strategy, tq.LinearKernel(), x, 5, far)), expected)


@given(
    strategy=st.sampled_from(STRATEGIES),
    kernel=st.sampled_from([tq.LinearKernel(), tq.EnergyKernel(), tq.GaussianKernel(1.0)]),
    rows=st.lists(st.tuples(st.integers(-2, 2), st.integers(-1, 1), st.integers(0, 3)), min_size=1, max_size=25),
    size=st.integers(1, 30),
    unique=st.booleans(),
)
def test_repeats_zero_weights_and_any_size(strategy, kernel, rows, size, unique):
    table = torch.tensor(rows, dtype=torch.float64)
    table[0, 2] += 1
    x = table[:, :2]
    target = tq.Empirical(x.clone(), table[:, 2])
    unique = unique and size <= len(x)
    selection = select(strategy, kernel, x, size, target, unique=unique)
    assert len(selection.indices.unique()) == min(size, len(x))
    assert not selection.weights[target.weights[selection.indices] == 0].any()
    signed = -target.weights.index_add(0, selection.indices, -selection.weights)
    squared = float(signed @ kernel(x) @ signed)
    assert selection.discrepancy**2 == pytest.approx(squared, abs=1e-12)
    if size >= len(x.unique(dim=0)) or (size > 2 and isinstance(kernel, tq.LinearKernel)):
        assert squared < 1e-12


def test_history_is_of_the_first_points_with_their_weights_scaled(monkeypatch):
    monkeypatch.setattr("torchquant.engine.problem._HISTORY_TILE", 3)
    selection = select(tq.Recombination(), tq.EnergyKernel(), X, 8)
    for count, value in enumerate(selection.history, 1):
        weights = selection.weights[:count] / selection.weights[:count].sum()
        assert_close(value, tq.mmd(selection.points[:count], X, tq.EnergyKernel(), weights=weights))


@both
def test_a_memory_map_needs_no_quadratic_work(strategy, tmp_path, monkeypatch):
    np.save(tmp_path / "x.npy", normal(12_000, 2).float().numpy())
    x = np.load(tmp_path / "x.npy", mmap_mode="r")
    monkeypatch.delattr(SampleEmbedding, "_at_own")
    selection = tq.Quantiser(tq.GaussianKernel(), tq.Empirical(x, x[:, 0] > 0), strategy=strategy)(x, 10)
    assert "10 weighted points, 10 distinct, discrepancy=<computed on access>" in repr(selection)
    assert selection.points.dtype == torch.float32
    assert (selection.points[:, 0] > 0).all()


@both
def test_the_seed_decides_and_pickles_keep_the_weights(strategy):
    quantiser = tq.Quantiser(tq.GaussianKernel(), strategy=strategy)
    x = normal(300, 4)
    first = pickle.loads(pickle.dumps(quantiser(x, 10)))
    with torch.device("meta"):
        again = pickle.loads(pickle.dumps(quantiser))(x, 10)
    assert_close((again.indices, again.weights, again.history), (first.indices, first.weights, first.history))
    assert not select(strategy, tq.GaussianKernel(), x, 10, seed=1).indices.equal(first.indices)


@both
def test_any_number_of_threads_gives_the_same_points(strategy):
    original, found = torch.get_num_threads(), []
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            found.append(select(strategy, tq.GaussianKernel(), normal(500, 2), 150).indices)
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(original)
    assert_close(*found)


@pytest.mark.slow
@both
@pytest.mark.parametrize("target", [None, X[:20].float()], ids=["candidates", "samples"])
def test_a_device_without_float64(strategy, target):
    with PretendMps():
        selection = tq.Quantiser(tq.GaussianKernel(1.0), target, strategy=strategy)(X.float().to(MPS), 6)
        assert selection.weights.device == MPS
        assert selection.discrepancy < 0.2


@both
def test_what_cannot_be_done_is_refused(strategy):
    class Indefinite(tq.Kernel):
        def forward(self, x, y):
            return torch.cdist(x, y)

    with pytest.raises(ValueError, match="leave out refine"):
        tq.Quantiser(tq.EnergyKernel(), strategy=strategy, refine=1)
    with pytest.raises(ValueError, match="cannot work on shards"):
        check_shardable(strategy, tq.EnergyKernel(), X)
    with pytest.raises(ValueError, match="lower size"):
        select(strategy, tq.EnergyKernel(), normal(30_000), 20_000)
    with pytest.raises(ValueError, match="not positive definite"):
        select(strategy, Indefinite(), X, 5)


def test_a_users_strategy_still_unpacks_and_returns_a_pair():
    class Reversed(Strategy):
        def select(self, task):
            indices, _ = tq.Greedy().select(task)
            return Choice(indices[::-1], False)

    assert select(Reversed(), tq.EnergyKernel(), X, 4).weights.tolist() == [0.25] * 4


def test_thin_reports_on_the_weighted_draws():
    import xarray

    data = xarray.Dataset({"theta": (("chain", "draw", "column"), normal(2, 200, 3).numpy())})
    small = tq.thin(data, 6, quantiser=tq.Quantiser(tq.LinearKernel(), strategy=tq.Recombination()))
    assert small.report.to_frame()["mean_error"].max() < 1e-12
    assert "selection.weights" in str(small.report)
    assert small.points.attrs["thinning_weights"] == small.weights.tolist()


def test_an_ensemble_takes_the_weights():
    quantiser = tq.Quantiser(tq.LinearKernel(), strategy=tq.Recombination())
    inputs = X[:1].float()
    small = tq.compress_ensemble(MODEL, MEMBERS, 10, inputs=inputs, output="regression", quantiser=quantiser)
    assert_close(small.predict(inputs), tq.Ensemble(MODEL, MEMBERS, output="regression").predict(inputs))


def test_the_plots_show_the_weights():
    selection = select(tq.PivotedCholesky(), tq.EnergyKernel(), X, 6)
    for coordinates in ([0], [0, 1]):
        areas = tq.plotting.plot_points(selection, X, coordinates=coordinates).axes[0].collections[-1].get_sizes()
        np.testing.assert_allclose(areas / areas.sum(), selection.weights)
    curve = tq.plotting.plot_discrepancy(selection, X).axes[0].lines[0]
    np.testing.assert_array_equal(curve.get_ydata(), selection.history)
