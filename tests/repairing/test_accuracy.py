"""`repair` ends right or says that it has not, and its report is true."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import torchquant as tq
from tests.reference import normal, standard_log_prob
from tests.repairing.targets import EASY, Target, chain, funnel, student, two_modes
from torchquant.moving.metric import MAX_AXES, fit_metric

pytestmark = pytest.mark.filterwarnings("error::torchquant.TorchquantWarning")


@pytest.mark.parametrize("name", EASY)
def test_poor_draws_reach_the_target(name):
    target = EASY[name]
    repaired = tq.repair(target.start, log_prob=target.log_prob)
    assert abs(target.errors(repaired.samples)).max() < 0.12
    assert repaired.report.converged
    assert repaired.report.worth > 700


@pytest.mark.slow
def test_more_columns_than_the_metric_has_axes():
    target = chain(0.8, MAX_AXES + 100)
    repaired = tq.repair(target.start, log_prob=target.log_prob)
    assert np.sqrt(np.mean(target.errors(repaired.samples) ** 2)) < 0.04
    assert repaired.report.evaluations < 60_000


@settings(max_examples=10)
@given(st.integers(1, 12), st.integers(0, 2**16))
def test_the_metric_is_exact_for_a_normal_target_however_wrong_the_draws(width, seed):
    root = (normal(width, width, seed=seed) + 4 * torch.eye(width)) * (5 * normal(width, 1, seed=seed + 1)).exp()
    x = (normal(200, width, seed=seed + 2) + 3) * root.norm(dim=1) * normal(width, seed=seed + 3).exp()
    white = torch.linalg.solve(root, x.T)
    metric = fit_metric(x, -torch.linalg.solve(root.T, white).T, torch.ones(width, dtype=torch.bool))
    stretches = torch.linalg.svdvals(torch.linalg.solve(root, metric.velocities(torch.eye(width).double()).T))
    assert stretches.log().abs().max() < 0.11  # slight stretches are not applied


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mean field", "skewed"])
def test_the_worth_is_that_of_as_many_independent_draws(name):
    target = EASY[name]
    runs = [tq.repair(target.start, log_prob=target.log_prob, seed=seed) for seed in range(12)]
    achieved = 1 / np.mean([target.errors(run.samples)[0] ** 2 for run in runs])
    assert achieved / 4 < np.mean([run.report.worth for run in runs]) < 1.3 * achieved


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "named", "cure"),
    [
        (funnel(3.0, 6), "x[0]", "funnel"),
        (funnel(2.0, 2), "x[0]", "funnel"),
        (two_modes(0.15, 0.5), "x[1]", "separated modes"),
        (two_modes(0.9, 0.01), "x[1]", "separated modes"),
    ],
)
def test_a_failure_names_the_variable_and_a_cure(target, named, cure):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        repaired = tq.repair(target.start, log_prob=target.log_prob, budget=60_000)
    assert any(named in str(given.message) and cure in str(given.message) for given in caught)
    assert len(repaired.report.warnings) == len(caught)
    assert repaired.report.warnings[0][:30] in str(repaired.report)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_heavy_tail_is_named_even_if_no_far_draw_was_met(seed):
    target = student(2.3, 1)
    with pytest.warns(tq.TorchquantWarning, match=r"x\[0\]") as caught:
        tq.repair(target.start, log_prob=target.log_prob, budget=25_000, seed=seed)
    assert "heavy tail" in str(caught[0].message)


@pytest.mark.slow
def test_thin_weighs_the_modes_that_repair_could_not():
    target = two_modes(0.15, 0.5)
    with pytest.warns(tq.ConvergenceWarning, match=r"agree on x\[1\] after"):
        repaired = tq.repair(target.start, log_prob=target.log_prob, budget=20_000)
    assert not repaired.report.converged
    with warnings.catch_warnings(action="ignore"):
        small = tq.thin(repaired, 100)
    assert float((small.points[:, 1] > 5).double().mean()) == pytest.approx(0.15, abs=0.03)
    assert repaired.report.warnings[0] in small.report.warnings


@pytest.mark.slow
def test_a_density_that_raises_rejects_only_that_proposal():
    def log_prob(x):
        if (x <= -1.5).any():
            raise KeyError("outside")
        return standard_log_prob(x)

    exact = stats.truncnorm(-1.5, np.inf)
    target = Target(log_prob, exact.mean(), exact.std(), torch.cat([normal(1, 1) - 9, normal(300, 1).abs()]))
    with pytest.warns(tq.PerformanceWarning, match="KeyError"):
        repaired = tq.repair(target.start, log_prob=log_prob)
    assert abs(target.errors(repaired.samples)).max() < 0.12


@pytest.mark.parametrize("budget", [300, 3000])
def test_the_budget_counts_every_point_and_a_short_run_warns(budget):
    counts = []
    with pytest.warns(tq.ConvergenceWarning, match="Raise budget"):
        repaired = tq.repair(
            normal(5000, 3), log_prob=lambda x: counts.append(len(x)) or -x.pow(4).sum(1), budget=budget
        )
    assert 0.8 * budget < sum(counts) == repaired.report.evaluations <= budget


def test_the_report_measures_the_old_draws():
    pytest.importorskip("pandas")
    start = {"a": 2 + normal(2000) / 4, "b": 3 * normal(2000, seed=1)}
    report = tq.repair(start, log_prob=lambda sites: -(sites["a"] ** 2 + sites["b"] ** 2) / 2).report
    expected = [[0, 1, 2, 0.25], [0, 1, 0, 3]]
    np.testing.assert_allclose(report.to_frame().drop(columns="ess"), expected, atol=0.1, rtol=0.05)
    assert "the mean of a was" in report._repr_html_()


def test_thin_does_not_evaluate_the_density_again():
    target, counts = EASY["a wall"], []
    repaired = tq.repair(target.start, log_prob=lambda x: counts.append(len(x)) or target.log_prob(x))
    small = tq.thin(repaired, 50)
    assert sum(counts) == repaired.report.evaluations
    assert small.points.equal(repaired.samples[small.indices])
    assert abs(target.errors(small.points)).max() < 0.12
