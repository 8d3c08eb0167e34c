"""The checks of a correction, and the report's claims, against targets whose truth is known."""

import re

import numpy as np
import pytest
import torch
from scipy import stats

import torchquant as tq
from experiments.harm import targets
from experiments.harm.families import BEYOND_REPAIR, FAMILIES
from experiments.harm.judge import HarmJudge
from tests.reference import normal, standard_log_prob
from torchquant.thinning.checking.drift import check_by_drift
from torchquant.thinning.checking.held_out import check_by_stein
from torchquant.thinning.checking.statistics import Statistics

pytestmark = pytest.mark.filterwarnings("ignore::torchquant.TorchquantWarning")


def verdict(route, x, seed=0, noise=0.0):
    """On equally weighted draws, against a standard normal."""
    equal = x.new_full((len(x),), 1 / len(x))
    statistics = Statistics(x, equal, torch.arange(x.shape[1]))
    if route == "stein":
        return check_by_stein(x, noise * normal(*x.shape, seed=seed + 99) - x, equal, statistics).verdict_on(equal)
    arguments = x, torch.arange(len(x)), equal, statistics, np.random.default_rng(seed)
    return check_by_drift(lambda points, _: (standard_log_prob(points), -points), *arguments).verdict_on(equal)


def line(report, label):
    return re.search(rf"^{label} +(.*)$", re.sub(r"\n {12}", " ", str(report)), re.MULTILINE)[1]


@pytest.mark.parametrize(("route", "noise"), [("drift", 0), ("stein", 0), ("stein", 3)])
def test_a_check_measures_a_known_shift(route, noise):
    found = verdict(route, normal(4000, 3) + torch.tensor([0, 0.5, 0]), noise=noise)
    assert found.place == (1, "mean")
    assert found.worst == pytest.approx(0.5, abs=0.12)


@pytest.mark.parametrize("route", ["drift", "stein"])
def test_a_check_passes_exact_draws_and_sees_what_it_says_it_could(route):
    verdicts = [verdict(route, normal(2000, 4, seed=seed), seed) for seed in range(10)]
    assert not any(found.failed for found in verdicts)
    shift = torch.tensor([2 * verdicts[0].resolution, 0, 0, 0])
    assert sum(verdict(route, normal(2000, 4, seed=seed) + shift, seed).failed for seed in range(10)) >= 8


def test_the_check_costs_a_few_scores_for_each_draw():
    rows = []
    tq.thin(normal(4000, 3) + 0.2, 10, log_prob=lambda x: rows.append(len(x)) or standard_log_prob(x))
    assert 4000 < sum(rows) < 6 * 4000


def test_the_report_says_how_it_checked():
    x = normal(600, 2) + 0.3
    assert "Metropolis" in line(tq.thin(x, 8, log_prob=standard_log_prob).report, "Checked")
    assert re.match(r"Stein's.*could have seen one of 0\.\d+ sd", line(tq.thin(x, 8, scores=-x).report, "Checked"))
    assert "unchecked" in line(tq.thin(x, 8, log_prob=standard_log_prob(x)).report, "Checked")


@pytest.mark.slow
@pytest.mark.parametrize("name", BEYOND_REPAIR)
def test_draws_beyond_repair_are_not_made_worse_and_are_not_overvalued_in_silence(name):
    family, judge = FAMILIES[name], HarmJudge(FAMILIES[name].target, 64)
    selections = [family.thin(64, seed) for seed in (21, 22)]
    error = judge([selection.points.numpy() for selection in selections])[:3].max()
    assert error < 1.25 * judge([family.thin(64, seed, correct=False).points.numpy() for seed in (21, 22)])[:3].max()
    for selection in selections:
        assert selection.report.warnings or selection.report.worth < 3 * 64 / error**2


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "shifted and wide, scores",
        "shifted, slight noise",
        "tails too heavy, function",
        "tails too heavy, scores",
        "wide fit to a banana, function",
        "spikes, function",
        "exact, much noise",
    ],
)
def test_the_worth_of_draws_that_can_be_repaired(name):
    selections = [FAMILIES[name].thin(64, seed) for seed in (21, 22, 23)]
    achieved = 64 / HarmJudge(FAMILIES[name].target, 64)([each.points.numpy() for each in selections])[:3].max() ** 2
    assert achieved > 200
    assert achieved / 8 < np.median([each.report.worth for each in selections]) < 2.5 * achieved
    assert not any(each.report.warnings for each in selections)


@pytest.mark.slow
def test_exact_draws_from_a_hierarchy_are_not_shrunk():
    target, deviations = targets.hierarchy(10), []
    for seed in range(4):
        x = targets.independent(target, np.random.default_rng(seed))
        pool = tq.thin(x, 8, log_prob=target.log_prob).target
        deviations.append(float(pool.points[:, 0].cov(aweights=pool.weights)) ** 0.5)
    assert np.mean(deviations) == pytest.approx(np.pi / 8**0.5, rel=0.03)


@pytest.mark.parametrize("by", [lambda x: x[:, 0], lambda x: -x[:, 0], standard_log_prob])
def test_sorted_draws_keep_their_tails(by):
    x = normal(2000, 2)
    x = x[by(x).argsort()]
    assert tq.thin(x, 8, log_prob=standard_log_prob(x)).report.dropped == 0


def test_copies_are_worth_no_more_than_their_originals():
    x = normal(50, 3)[torch.randint(50, (3000,))]
    with pytest.warns(tq.AccuracyWarning, match="copies"):
        assert tq.thin(x, 40).report.worth <= 50


@pytest.mark.parametrize(("repeats", "many"), [(4, False), (1500, True)])
def test_copies_are_called_many_only_if_they_cost_accuracy(repeats, many):
    x = normal(3000, 3)
    x[:repeats] = x[torch.randperm(3000)[:repeats]]
    assert ("many rows are copies" in line(tq.thin(x, 8).report, "Input")) == many


@pytest.mark.filterwarnings("error")
def test_equal_draws_of_a_discrete_variable_are_not_copies():
    assert tq.thin(torch.poisson(torch.full((3000, 2), 3.0)), 40).report.worth > 100


@pytest.mark.slow
def test_the_worth_for_other_quantities_is_that_for_the_probability_of_an_event():
    errors, claims = [], []
    for seed in range(3):
        selection = tq.thin(normal(2000, 12, seed=seed), 50)
        planes = torch.nn.functional.normalize(normal(12, 300, seed=seed + 9), dim=0)
        found = (selection.points @ planes < stats.norm.ppf(0.05)).double().mean(0)
        errors.append(float((found - 0.05).square().mean()) / (0.05 * 0.95))
        claims.append(selection.report.other_worth)
        assert selection.report.other_worth < selection.report.worth / 2
    assert np.mean(claims) == pytest.approx(1 / np.mean(errors), rel=0.35)


@pytest.mark.parametrize("length", [30, 400])
def test_r_hat_sees_a_short_chain(length):
    with pytest.warns(tq.ConvergenceWarning):
        assert tq.thin([*normal(3, 1000, 2), normal(length, 2, seed=1) + 10], 8).report.r_hat > 1.05


def test_label_switching_does_not_cost_a_label_free_focus_its_worth():
    means = normal(4, 500, 2) / 10 + torch.tensor([-2.0, 2.0])
    means[2:] = means[2:].flip(2)
    with pytest.warns(tq.ConvergenceWarning, match="label switching"):
        selection = tq.thin(means, 30, focus=lambda draws: draws.sort(1).values)
    assert selection.report.worth > 100
    assert selection.estimate(selection.points.amax(1)).error < 0.02
    assert selection.estimate(selection.points[:, 0]).error > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("column", ["divergent__", "diverging"])
@pytest.mark.parametrize(("count", "warned"), [(1, False), (30, True)])
def test_divergences_in_a_frame(column, count, warned):
    import pandas

    frame = pandas.DataFrame({"a": normal(2000), column: np.arange(2000) < count})
    report = tq.thin(frame, 8).report
    assert f"{count} divergent transition" in line(report, "Input")
    assert any("diverged" in warning for warning in report.warnings) == warned
