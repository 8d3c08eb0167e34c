"""Wide draws, large summaries, and the progress that is shown meanwhile."""

import io
import pickle
import sys
import threading
import time

import pytest
import torch
from torch.testing import assert_close

import torchquant as tq
from tests.reference import normal
from torchquant._support import progress
from torchquant.diagnostics.convergence import Convergence
from torchquant.engine import embedding
from torchquant.thinning.whitening import LeadingWhitening
from torchquant.weights.continuous import balance, dual_hessian, leverages

WIDTH = 150


def errors(points):
    """Of the means and deviations, relative to independent standard normal draws."""
    gaps = points.mean(0), 2**0.5 * points.std(0, correction=0).log()
    return [float((len(points) * gap.square().mean()).sqrt()) for gap in gaps]


@pytest.mark.parametrize("shape", [(1500, WIDTH), (400, 600)])
def test_wide_draws_beat_independent_ones_and_are_left_unchanged(shape):
    x = normal(*shape)
    scores = -x
    assert max(errors(tq.thin(x, 32, scores=scores).points)) < 0.95
    assert x.equal(normal(*shape))
    assert scores.equal(-x)


@pytest.mark.filterwarnings("ignore:thin. the draws are too far")
def test_wide_bias_is_corrected():
    x = normal(2000, WIDTH) + 0.08
    x[:, 0] *= 1.3
    target = tq.thin(x, 32, scores=-x).target
    assert (target.weights @ target.points).abs().max() < 0.03
    assert target.weights @ target.points[:, 0].square() == pytest.approx(1, abs=0.15)


def test_wide_burn_in_is_dropped():
    x = normal(1000, 600)
    x[:100] += torch.linspace(30, 5, 100)[:, None]
    assert tq.thin(x, 32, scores=-x).indices.min() >= 100


@pytest.mark.slow
@pytest.mark.parametrize("columns", [1, WIDTH])
def test_a_wall_among_wide_draws_is_not_taken_for_bias(columns):
    x = normal(3000, WIDTH)
    x = x * x[:, :columns].sum(1, keepdim=True).sign()
    with pytest.warns(UserWarning, match="wall"):
        assert not tq.thin(x, 16, scores=-x).report.corrected


def test_collinear_wide_draws_are_corrected():
    z = normal(1500, 20) + 0.2
    x = torch.cat([z, z @ normal(20, WIDTH, seed=1)], dim=1)
    target = tq.thin(x, 32, log_prob=lambda x: -x[:, :20].square().sum(1) / 2).target
    assert (target.weights @ target.points[:, :20]).abs().max() < 0.05


def test_a_wide_selection_with_constant_and_skewed_columns_has_its_discrepancy():
    x = normal(300, WIDTH)
    x[:, 3] = 7
    x[:, 4] = (3 * x[:, 4]).exp()
    selection = pickle.loads(pickle.dumps(tq.thin(x, 8)))
    assert float(tq.mmd(selection.points, selection.target, selection.kernel)) == pytest.approx(selection.discrepancy)


def test_leading_whitening_removes_a_common_factor_and_keeps_steins_identity():
    x = normal(1000, WIDTH) + 3 * normal(1000, 1, seed=1)
    scores = normal(1000, WIDTH, seed=2)
    whitening = LeadingWhitening(x)
    white = whitening.whiten(x)
    assert torch.linalg.matrix_norm(white.T.cov(), 2) < 2.5
    assert_close((white * whitening.whiten_scores(scores)).sum(1), ((x - x.mean(0)) * scores).sum(1))


def test_iterative_weights_are_the_direct_ones():
    features, ridge = normal(500, 100) + 0.05, torch.full((500,), 30.0).double()
    assert_close(balance(features, ridge, iterative=True), balance(features, ridge), atol=1e-4, rtol=0)


def test_leverages_are_the_diagonal_of_the_ridge_regressions_hat_matrix():
    features, ridge = normal(300, 110) + 0.2, 30 * normal(300, seed=1).exp()
    design = (features - (features / ridge[:, None]).sum(0) / (1 / ridge).sum()) / ridge.sqrt()[:, None]
    hat = design @ torch.linalg.inv(design.T @ design + torch.eye(110)) @ design.T
    hessian = dual_hessian(features, 1 / ridge)
    assert_close(leverages(features, ridge, hessian), hat.diagonal())
    assert_close(balance(features, ridge, hessian=hessian), balance(features, ridge))


@pytest.mark.filterwarnings("ignore::torchquant.TorchquantWarning")
@pytest.mark.parametrize("width", [40, 100])
@pytest.mark.parametrize("ratio", [0.8, 1.5])
def test_a_few_wrong_variances_among_dozens_are_corrected(width, ratio):
    x = normal(3000, width)
    x[:, :3] *= ratio
    pool = tq.thin(x, 8, scores=-x).target
    assert (pool.points[:, :3].T.cov(aweights=pool.weights).diagonal().sqrt() - 1).abs().max() < abs(ratio - 1) / 3


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("factor", [0.0, 0.7])
def test_exact_draws_with_far_more_columns_than_rows_pass_their_check(factor, seed):
    x = normal(128, 1500, seed=seed) + factor * normal(128, 1, seed=seed + 9)
    scores = factor**2 * x.sum(1, keepdim=True) / (1 + 1500 * factor**2) - x
    assert not tq.thin(x, 8, scores=scores).report.warnings


@pytest.mark.parametrize("count", [128, 512])
def test_collinear_draws_with_far_more_columns_than_rows_pass_it_too(count):
    latent, mixing = normal(count, 20), normal(20, 1500, seed=1)
    assert not tq.thin(latent @ mixing, 8, scores=-latent @ mixing.pinverse().T).report.warnings


@pytest.mark.filterwarnings("ignore::torchquant.AccuracyWarning")
@pytest.mark.parametrize(("shift", "ratio"), [(1.0, 1.0), (0.0, 1.6), (0.0, 0.6)])
def test_biased_draws_with_far_more_columns_than_rows_fail_it(shift, ratio):
    x = normal(128, 1500) * ratio + shift
    with pytest.warns(tq.TorchquantWarning, match="scores|too far|burn-in"):
        tq.thin(x, 8, scores=-x)


def test_a_large_summary_is_distinct_and_accurate_even_if_cut_short():
    x = normal(5000, 3)
    x = (x - x.mean(0)) / x.std(0)
    selection = tq.thin(x, 1100)
    assert len(selection.indices.unique()) == 1100
    assert max(errors(selection.points)) < 0.1
    assert max(errors(selection.points[:200])) < 1


@pytest.mark.filterwarnings("ignore:thin. the weights rest")
@pytest.mark.parametrize("size", [400, 600])
def test_a_large_summary_may_need_draws_of_no_weight(size):
    selection = tq.thin(normal(1200, 2), size, weights=torch.arange(1200) < 300)
    assert len(selection.indices.unique()) == size
    assert (selection.indices < 300).sum() > 250  # chance would give at most 150


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "size"), [((1500, WIDTH), 32), ((2500, 3), 600)])
def test_any_number_of_threads_chooses_the_same_draws(shape, size):
    x = normal(*shape)
    original, chosen = torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            chosen.append(tq.thin(x, size, scores=-x).indices)
    finally:
        torch.set_num_threads(original)
    assert chosen[0].equal(chosen[1])


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(("wanted", "quiet_seconds", "shown"), [(None, 0, True), (None, 600, False), (False, 0, False)])
def test_every_phase_shows_at_a_terminal(wanted, quiet_seconds, shown, monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(progress, "QUIET_SECONDS", quiet_seconds)
    tq.thin(normal(300, 2), 5, log_prob=lambda x: -x.square().sum(1) / 2, progress=wanted)
    for phase in ("reading", "burn-in", "pooling", "modes", "R-hat", "bias", "checking", "choosing", "report"):
        assert (phase in sys.stderr.getvalue()) == shown


def test_a_long_phase_shows_itself_and_an_error_stops_the_clock(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.1)

    def wait_until_shown():
        with progress.phases("Working", None) as announce:
            announce("waiting")
            for _ in range(1000):
                if "waiting" in sys.stderr.getvalue():
                    raise KeyboardInterrupt
                time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt):
        wait_until_shown()
    assert "torchquant-progress" not in {thread.name for thread in threading.enumerate()}


def test_a_bar_shows_before_its_first_item_ends(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.01)
    monkeypatch.setattr(progress, "REFRESH_SECONDS", 0.01)
    for _ in progress.track(range(3), "Working", None):
        for _ in range(1000):
            if "0/3" in sys.stderr.getvalue():
                break
            time.sleep(0.01)
        break
    assert "0/3" in sys.stderr.getvalue()
    assert "torchquant-progress" not in {thread.name for thread in threading.enumerate()}


@pytest.mark.parametrize("wanted", [None, False])
def test_the_sums_after_choosing_show_at_a_terminal(wanted, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(embedding, "_PAIRS_PER_TILE", 100)
    selection = tq.thin(normal(100, 2), 5, progress=wanted)
    monkeypatch.setattr(sys, "stderr", Terminal())
    assert selection.discrepancy > 0
    for line in ("Computing the discrepancy [", "Kernel means [", "Kernel means: "):
        assert (line in sys.stderr.getvalue()) == (wanted is None)


@pytest.mark.parametrize(("count", "shown"), [(50, False), (3000, True)])
def test_a_large_discrepancy_shows_at_a_terminal(count, shown, monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    tq.mmd(normal(5, 2), normal(count, 2), tq.EnergyKernel())
    assert ("Summing the kernel" in sys.stderr.getvalue()) == shown


@pytest.mark.parametrize(("least_size", "failed"), [(30.0, False), (7.0, True)])
def test_the_least_of_many_effective_sizes_may_be_low_by_chance(least_size, failed):
    sizes = torch.full((50_000,), 512.0).index_fill(0, torch.tensor(0), least_size)
    assert Convergence(torch.ones(50_000), sizes, draws_read=512).failed == failed
