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
from torchquant.thinning.checking.held_out import stein_terms
from torchquant.thinning.checking.particles import _memory, move_particles
from torchquant.thinning.checking.statistics import Statistics
from torchquant.thinning.checking.tilt import matching_coefficients
from torchquant.thinning.checking.verdict import compared

pytestmark = pytest.mark.filterwarnings("ignore::torchquant.TorchquantWarning")


def verdict(route, x, seed=0, noise=0.0):
    """On equally weighted draws, against a standard normal."""
    equal = x.new_full((len(x),), 1 / len(x))
    if route == "stein":
        statistics = Statistics(x, equal, torch.arange(x.shape[1]))
        terms = stein_terms(x, noise * normal(*x.shape, seed=seed + 99) - x, equal, statistics)
        return compared(route, statistics, terms, equal, equal).verdict()
    arguments = x, -x, torch.arange(len(x)), equal, np.random.default_rng(seed)
    particles = move_particles(lambda points, _: (standard_log_prob(points), -points), *arguments)
    return particles.check(x, equal, equal).verdict()


def line(report, label):
    return re.search(rf"^{label} +(.*)$", re.sub(r"\n {12}", " ", str(report)), re.MULTILINE)[1]


@pytest.mark.parametrize(("route", "noise"), [("drift", 0), ("stein", 0), ("stein", 3)])
def test_a_check_measures_each_variable_and_says_what_is_wrong(route, noise):
    off, ratio = torch.tensor([0, 0.5, 0, 0]), torch.tensor([1, 1, 0.7, 1.4])
    found = verdict(route, normal(8000, 4) * ratio + off, noise=noise)
    np.testing.assert_allclose(found.check.mean_off, off, atol=0.12)
    np.testing.assert_allclose(found.check.sd_ratio, ratio, atol=0.12)
    assert sorted(found.wrong.tolist()) == [1, 2, 3]
    for fault in (r"b has a mean 0\.\d+ sd too high", "c is too narrow", "d is too wide"):
        assert re.search(fault, found.described(list("abcd")))


@pytest.mark.parametrize("route", ["drift", "stein"])
def test_a_check_passes_exact_draws_and_sees_what_it_says_it_could(route):
    verdicts = [verdict(route, normal(2000, 4, seed=seed), seed) for seed in range(10)]
    assert not any(found.failed for found in verdicts)
    shift = torch.tensor([2 * verdicts[0].resolution, 0, 0, 0])
    assert sum(verdict(route, normal(2000, 4, seed=seed) + shift, seed).failed for seed in range(10)) >= 8


@pytest.mark.parametrize("log_prob", [standard_log_prob, lambda x: standard_log_prob(x) + (x[:, 0] > -1).log()])
def test_the_check_of_healthy_draws_is_cheap_and_quiet(log_prob):
    x, rows = normal(4000, 3), []
    x = x[log_prob(x).isfinite()]
    assert not tq.thin(x, 10, log_prob=lambda x: rows.append(len(x)) or log_prob(x)).report.warnings
    assert 4000 < sum(rows) - len(x) <= 12_000


def test_the_report_says_how_it_checked():
    x = normal(600, 2) + 0.3
    assert "2 columns, by Hamiltonian" in line(tq.thin(x, 8, log_prob=standard_log_prob).report, "Checked")
    assert re.search(r"Stein's.*could have seen one of 0\.\d+ sd", line(tq.thin(x, 8, scores=-x).report, "Checked"))
    assert "unchecked" in line(tq.thin(x, 8, log_prob=standard_log_prob(x)).report, "Checked")


@pytest.mark.slow
def test_two_narrow_variables_among_many_are_found_named_and_shown():
    def log_prob(x):
        return standard_log_prob(x) - 0.9 * x[:, 70] * x[:, 101]

    x = normal(1500, 150)  # the best mean-field fit, which has √0.19 of those two deviations
    selection = tq.thin(x, 30, log_prob=log_prob)
    (warning,), table = selection.report.warnings, str(selection.report).split("\n\n")[1]
    for name in ("x[70]", "x[101]"):
        assert f"{name} is too narrow" in warning
        assert name in table
    assert "repair" in warning
    assert "wall" not in warning
    assert line(selection.report, "Checked").startswith("150 columns")
    assert re.match(r"\d\d of 150 columns", line(tq.thin(x, 8, scores=-x).report, "Checked"))
    # The second moment is 1 / 0.19, and so few runs cannot show that it is not linear.
    mean, error = selection.estimate(selection.points[:, 70] ** 2)
    assert abs(mean - 1 / 0.19) < 2 * error


@pytest.mark.slow
def test_in_a_mean_field_fit_only_what_depends_on_the_spread_gets_a_wide_error_bar():
    selection = tq.thin(normal(1500, 3), 30, log_prob=lambda x: standard_log_prob(x) - 0.9 * x[:, 0] * x[:, 1])
    mean, square = selection.estimate(selection.points[:, [0, 0]] ** torch.tensor([1, 2])).error
    assert mean < 1 < (1 / 0.19 - 1) / 3 < square


@pytest.mark.slow
@pytest.mark.parametrize("name", ["normal fit to heavy tails, function", "mean field, strong correlation, function"])
def test_weights_that_help_are_kept_though_they_cannot_finish_the_repair(name):
    family, judge = FAMILIES[name], HarmJudge(FAMILIES[name].target, 64)
    corrected, plain = (
        judge([family.thin(64, seed, correct=correct).points.numpy() for seed in (21, 22)]).max()
        for correct in (True, False)
    )
    assert corrected < 0.7 * plain


@pytest.mark.parametrize("rest", [0, 1e-38, 1e-20, 1e-8])
def test_a_tilt_follows_weights_that_have_collapsed_onto_one_draw(rest):
    x, prior = normal(200, 2), torch.full((200,), 1 / 200).double()
    features, heaviest = torch.cat([x, x, x.square()], dim=1), x[:, 0].argmax()
    weights = torch.full_like(prior, rest).index_fill(0, heaviest, 1 - 199 * rest)
    logs = features @ matching_coefficients(features, prior, weights)
    assert logs[heaviest] == logs.max()


@pytest.mark.parametrize("width", [1, 5, 60])
@pytest.mark.parametrize(("count", "factor"), [(3, 1e9), (3, 1e25), (200, 1e-9)])
def test_scores_of_an_absurd_size_warn_or_do_no_harm(width, count, factor):
    x = normal(200, width)
    scores = -x
    scores[torch.arange(200) * 61 % 200 < count] *= factor
    selection = tq.thin(x, 20, scores=scores)
    is_sound = selection.points.mean(0).square().mean() < 1 / 20 and 0.7 < selection.points.std() < 1.3
    assert is_sound or selection.report.warnings


def test_a_statistic_that_is_the_same_at_every_start_has_no_memory():
    assert not _memory(normal(50).expand(256, -1), normal(256, 50)).any()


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
