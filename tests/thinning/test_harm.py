"""Targets that can be sampled exactly, on which thinning must beat independent draws and say what it found."""

import re

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchquant as tq
from experiments.harm import targets
from experiments.harm.families import FAMILIES
from experiments.harm.judge import HarmJudge
from tests.laws.samples import energy_distance
from tests.reference import normal, standard_log_prob

pytestmark = pytest.mark.filterwarnings("ignore:thin")

EXPECTED = {
    "bound in the tail, function": "Corrected +nothing.*passed the check as they are",
    "bound on correlated columns, scores": "Corrected +nothing.*Warning.*wall",
    "slab, scores": "Corrected +nothing.*Warning.*wall",
    "budget, scores": "Corrected +nothing.*Warning.*wall",
    "hole, scores": "Corrected +nothing.*Warning.*wall",
    "three in order, scores": "Corrected +nothing.*Warning.*wall",
    "bound, Metropolis, scores": "Corrected +nothing.*Warning.*wall",
    "small jump, function": "Corrected +nothing.*passed the check as they are",
    "two jumps, scores": "Corrected +nothing.*Warning.*jump",
    "round jump, scores": "Corrected +nothing.*Warning.*jump",
    "mean field, scores": "Corrected +bias",
    "normal fit to a skewed target, function": "Corrected +bias",
    "Langevin, scores": "Corrected +bias",
    "wide in 30 dimensions, scores": "Corrected +bias",
    "uniform design, function": "Corrected +bias",
    "near modes, values": "changed from 0.50 : 0.50 to 0.8[456] : 0.1[456]",
    "three modes, function": "3 separated modes",
    "spike in a slab, values": "2 separated modes",
    "island, values": "1,000 draws: on an island",
    "dense island, values": "3,000 draws: stuck",
    "mixed modes, scores": "Dropped +nothing",
    "burn-in, joined, values": "draws: burn-in",
    "brief burn-in, scores": r"Dropped +\d\d draws: burn-in",
    "stuck in the bulk, values": "1,000 from chain 1",
    "stuck in the bulk, scores": "1,000 from chain 1",
    "crawling in the bulk, scores": "not converged",
    "crawling in the bulk, values": "1,000 from chain 1",
    "very skewed, nothing": "Corrected +nothing",
    "Cauchy, function": "Corrected +Monte Carlo",
    "deep funnel, function": "Dropped +nothing",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPECTED)
def test_no_harm_is_done(name):
    selection = FAMILIES[name].thin(64, seed=11)
    assert re.search(EXPECTED[name], " ".join(str(selection.report).split()))
    *marginal, joint = HarmJudge(FAMILIES[name].target, 64)([selection.points.numpy()])
    assert max(marginal) < 0.8
    assert joint < 1  # It rests on two numbers, so one seed shows only whether there is harm.


@pytest.mark.parametrize("sign", [1, -1])
def test_a_sorted_tail_with_long_scores_is_no_burn_in(sign):
    logs = sign * np.sort(sign * np.log(np.random.default_rng(0).exponential(size=600)))
    with pytest.warns(tq.ConvergenceWarning):
        assert tq.thin(logs, 10, scores=1 - np.exp(logs)).report.dropped == 0


@pytest.mark.slow
def test_a_density_that_refuses_points_outside_its_support():
    target = torch.distributions.HalfNormal(torch.tensor(1.0).double(), validate_args=True)
    selection = tq.thin(normal(600).abs(), 50, log_prob=target.log_prob)
    assert not selection.report.corrected
    assert selection.points.mean() == pytest.approx((2 / torch.pi) ** 0.5, abs=0.05)


def test_a_noisy_density_is_not_taken_for_one_with_jumps():
    selection = tq.thin(normal(1000, 2) + 0.4, 30, log_prob=lambda x: standard_log_prob(x) + torch.randn(len(x)) / 4)
    assert selection.points.mean(0).abs().max() < 0.06


def test_the_norm_in_many_dimensions():
    x = normal(1500, 150)
    norms = tq.thin(x, 40).points.square().sum(1)
    everything = x.square().sum(1)
    assert abs(norms.mean() - everything.mean()) < 0.5 * everything.std() / 40**0.5


@pytest.mark.slow
def test_correcting_a_slow_chain_does_not_shrink_it():
    x = normal(2000, 40)
    for step in range(1, len(x)):
        x[step] = 0.85 * x[step - 1] + (1 - 0.85**2) ** 0.5 * x[step]
    selection = tq.thin(x, 8, scores=-x)
    assert selection.report.corrected
    assert selection.target.weights @ selection.target.points.square().sum(1) == pytest.approx(40, abs=0.5)


@pytest.mark.slow
def test_the_scores_balance_modes_that_overlap():
    left, right = targets.gaussian(2, mean=-1.2), targets.gaussian(2, mean=1.2)
    random, shares = np.random.default_rng(0), []
    target = targets.mixture([left, right], [0.5, 0.5])
    for chain in targets.metropolis(0.5)(target, random):
        chosen = tq.thin(chain, 40, scores=target.at(chain)[1]).points
        shares.append([(chain.sum(1) > 0).mean(), float((chosen.sum(1) > 0).double().mean())])
    visited, thinned = abs(np.array(shares) - 0.5).mean(0)
    assert thinned < 0.05 < visited


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchquant.TorchquantWarning")
def test_short_walks_over_overlapping_modes_are_thinned_better_than_by_every_kth():
    target = targets.mixture([targets.gaussian(2, mean=-1.2), targets.gaussian(2, mean=1.2)], [0.5, 0.5])
    reference, equal = target.sample(np.random.default_rng(0), 2000), np.full(25, 1 / 25)
    for seed in (1, 2):
        for walk in targets.metropolis(0.5)(target, np.random.default_rng(seed)).reshape(-1, 500, 2):
            chosen = tq.thin(walk, 25, scores=target.at(walk)[1]).points.numpy()
            if 0.1 < (walk.sum(1) > 0).mean() < 0.9:  # no choice helps a walk that hardly saw one of the modes
                assert energy_distance(chosen, equal, reference) < energy_distance(walk[10::20], equal, reference)


def separate_chains(d=2):
    return torch.stack([normal(400, d) - 6, normal(400, d, seed=1) + 6])


def test_modes_that_cannot_be_weighed_keep_their_shares_and_warn():
    chains = separate_chains()
    with pytest.warns(UserWarning, match="2 separated modes.*Pass log_prob="):
        assert (tq.thin(chains, 20, scores=6 * chains.sign() - chains).points[:, 0] > 0).sum() == 10
    chains = separate_chains(250)
    with pytest.warns(UserWarning, match="could not be estimated well"):
        selection = tq.thin(chains, 20, log_prob=-(chains.abs() - 6).square().sum(2) / 2)
    assert (selection.points[:, 0] > 0).sum() == 10


def test_stored_values_of_another_space_do_not_overrule_a_sampler_that_mixes():
    x = separate_chains().transpose(0, 1).flatten(0, 1)
    with pytest.warns(UserWarning, match="same space"):
        selection = tq.thin(x, 20, log_prob=-(x.abs() - 6).square().sum(1) / 2 + x[:, 0].sign())
    assert (selection.points[:, 0] > 0).sum() == 10


def test_a_wide_mode_that_came_first_is_not_burn_in():
    target = targets.mixture([targets.gaussian(6, scale=4.0), targets.gaussian(6, mean=30.0, scale=0.2)], [0.5, 0.5])
    x = torch.cat([4 * normal(500, 6), 30 + 0.2 * normal(700, 6, seed=1)])
    selection = tq.thin(x, 40, log_prob=target.log_prob(x))
    assert selection.report.dropped < 50
    assert abs((selection.indices < 500).sum() - 20) <= 2


@pytest.mark.parametrize("beside", [0, 1])
def test_whole_numbers_are_not_islands(beside):
    coins, x = (normal(2000, 5) < -0.84).double(), normal(2000, beside, seed=1)
    selection = tq.thin(torch.cat([coins, x], 1), 50, log_prob=coins.sum(1) * np.log(0.25) + standard_log_prob(x))
    assert selection.report.dropped == 0
    assert_close(selection.points[:, :5].mean(0), coins.mean(0), atol=0.03, rtol=0)


@pytest.mark.parametrize("mixing", [True, False])
@pytest.mark.parametrize("derive", [lambda x: [x.exp(), (2 * x).exp()], lambda x: [x.exp()], lambda x: [2 * x]])
def test_derived_columns_do_not_change_the_weights_of_modes(derive, mixing):
    right = torch.arange(2000) % 10 < 3 if mixing else torch.arange(2000) < 600
    x = torch.where(right, 3, -3) + normal(2000) / 2
    values = torch.logaddexp(np.log(0.3) - 2 * (x - 3) ** 2, np.log(0.7) - 2 * (x + 3) ** 2)
    selection = tq.thin(torch.stack([x, *derive(x)], 1), 40, log_prob=values)
    assert abs(right[selection.indices].sum() - 12) <= 1


def test_bias_that_weights_cannot_remove_is_reported():
    target = targets.gaussian(10, 0.6)
    with pytest.warns(UserWarning, match="too far from the target"):
        assert tq.thin(0.69 * normal(2000, 10), 30, log_prob=target.log_prob).report.worth < 100


@pytest.mark.slow
def test_a_smooth_function_is_believed_even_of_draws_that_are_cut_short():
    design = torch.rand(2000, 2) * 5 - 2
    assert tq.thin(design, 30, log_prob=standard_log_prob).points.mean(0).abs().max() < 0.1
    with pytest.warns(UserWarning, match="too narrow.*too high"):
        assert tq.thin(normal(2000).abs(), 30, log_prob=standard_log_prob).points.mean() > 0.75


def test_a_frozen_sampler():
    with pytest.warns(UserWarning, match="every draw is the same"):
        assert tq.thin(torch.full((4, 100, 2), 3.0), 5, log_prob=standard_log_prob).report.worth == pytest.approx(1)
    x = normal(3, 300, 2)
    with pytest.warns(UserWarning, match=r"x\[1\] never moved"):
        tq.thin(x.index_fill(2, torch.tensor(1), 2.5), 5, log_prob=standard_log_prob)
    x[1, 100:] = x[1, 100]
    assert tq.thin(x, 5, log_prob=-x.square().sum(2) / 2).report.dropped == 200


def test_scores_that_point_at_a_wall_are_not_blamed_on_their_sign():
    top = 1 / torch.rand(1000).double() ** 0.2
    report = tq.thin(top, 20, log_prob=lambda x: torch.where(x > 1, -6 * x.log(), -torch.inf)[:, 0]).report
    assert "wall" in str(report)
    assert report.warnings == ()


def test_correct_false_computes_nothing_and_drops_nothing():
    x = torch.cat([normal(200, 2) + 50, normal(600, 2, seed=1)])
    selection = tq.thin(x, 20, log_prob=lambda _: pytest.fail("scored"), correct=False)
    assert_close(selection.indices, tq.thin(x, 20).indices)
    assert (selection.report.dropped, selection.report.corrected, (selection.indices < 200).sum()) == (0, False, 5)


def test_draws_with_no_density_are_dropped():
    x = normal(500, 2)
    selection = tq.thin(x, 20, log_prob=standard_log_prob(x).masked_fill(x[:, 0] < 0, -torch.inf))
    assert selection.report.dropped == (x[:, 0] < 0).sum()
    assert (selection.points[:, 0] >= 0).all()


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (torch.zeros(30, 2), r"shaped \[2, 30\]"),
        (torch.zeros(59), "one value for each draw"),
        (torch.zeros(60).index_fill(0, torch.tensor(7), torch.nan), "log_prob has NaN in row 7"),
        (torch.full((60,), -torch.inf), "for every draw"),
    ],
)
def test_bad_stored_values(values, message):
    with pytest.raises(ValueError, match=message):
        tq.thin(normal(2, 30, 3), 5, log_prob=values)
