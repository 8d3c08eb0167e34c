"""A user's profile read from a table, against the definition, closed forms and the built-in kernels."""

import math
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import forward_ad
from torch.testing import assert_close

import torchquant as tq
from tests.kernels.test_radial import LENGTHSCALES, Learnable, Profiled, matern_32, matern_52, three_halves
from tests.reference import greedy_by_enumeration, normal, stein_by_definition
from torchquant.engine import objective
from torchquant.engine.fused import tabulation
from torchquant.engine.fused.evaluator import evaluator_for
from torchquant.engine.fused.profile_table import ProfileTable
from torchquant.engine.tiled import TiledEvaluator

pytestmark = pytest.mark.filterwarnings("error::torchquant.TorchquantWarning")

WORTH_A_TABLE = tabulation.WORTH_A_TABLE


@pytest.fixture(autouse=True)
def _tabulate_at_any_size(monkeypatch):
    monkeypatch.setattr(tabulation, "WORTH_A_TABLE", 0)


def without_torch():
    return mock.patch.object(TiledEvaluator, "_tile", side_effect=NotImplementedError("a pair was left to torch"))


def imq(t):
    return (1 + t) ** -0.5


def squared(x, y):
    return (x[:, None] - y).square().sum(-1)


def bump(at):
    return lambda t: imq(t) + torch.exp(-(((t - at) / 1e-7) ** 2))


TWICE_DIFFERENTIABLE = {
    "imq": imq,
    "matern": matern_32,
    "wendland": lambda t: (1 - t.sqrt() / 1.7).clamp_min(0) ** 4 * (4 * t.sqrt() / 1.7 + 1),
    "compact": lambda t: torch.where(t < 3.1, (3.1 - t).abs() ** 2.5, 0),
    "sinc": lambda t: torch.sinc(9 * t.sqrt()),
    "fast cosine": lambda t: torch.cos(40 * t.sqrt()) * torch.exp(-t),
    "growing": lambda t: -((1 + t) ** 0.7),
    "overflowing": lambda t: 1 / torch.cosh(t),
    "logarithm": lambda t: -(1 + t).log(),
    "two scales": lambda t: torch.exp(-t) + 1e-8 * torch.exp(-1e8 * t),
    "rounded to float32": lambda t: torch.exp(-t) + 1e-3 * imq(t.float()).double(),
}
ROUGH = {
    "exponential": lambda t: torch.exp(-t.sqrt()),
    "very rough": lambda t: torch.exp(-(t**0.05)),
    "spherical": lambda t: torch.where(t < 2.3, 1 - 1.5 * (t / 2.3).sqrt() + 0.5 * (t / 2.3) ** 1.5, 0),
    "nugget": lambda t: torch.exp(-t) + 0.1 * (t == 0),
    "step": lambda t: (t < 1.2345).double(),
    "periodic": lambda t: torch.exp(-((3 * t.sqrt()).sin() ** 2) / 1e-2),
}


@pytest.mark.parametrize("name", TWICE_DIFFERENTIABLE | ROUGH)
@given(log_spread=st.floats(-9, 5), d=st.integers(1, 4), seed=st.integers(0, 99))
def test_values_and_sums_match_the_definition(name, log_spread, d, seed):
    function = (TWICE_DIFFERENTIABLE | ROUGH)[name]
    x, weights = 10**log_spread * normal(70, d, seed=seed), normal(40)
    x[1] = x[0]
    x[-1] *= 1e4
    t = squared(x, x[:40])
    expected = function(t)
    # The two routes round t differently, which a profile that oscillates or is noisy magnifies.
    slack = sum((function(t * (1 + step)) - expected).abs() for step in (-1e-13, 1e-13)) + 1e-11 * (1 + expected.abs())
    evaluator = evaluator_for(Profiled(function), torch.zeros_like(x[:1]))
    assert ((evaluator.matrix(x, x[:40]) - expected).abs() <= slack).all()
    assert ((evaluator.sums(x, x[:40], weights) - expected @ weights).abs() <= slack @ weights.abs()).all()
    assert evaluator.tabulation.is_ready


@pytest.mark.parametrize("name", [name for name in TWICE_DIFFERENTIABLE if name != "rounded to float32"])
def test_the_stein_kernel_matches_the_definition(name):
    function = TWICE_DIFFERENTIABLE[name]
    x, y, scores_x, scores_y = (normal(40, 2, seed=seed) for seed in range(4))
    expected = stein_by_definition(lambda a, b: function((a - b).square().sum()), x, scores_x, y, scores_y)
    rows, others = torch.cat([x, scores_x], 1), torch.cat([y, scores_y], 1)
    evaluator = evaluator_for(tq.SteinKernel(Profiled(function)), rows[:1])
    assert_close(evaluator.matrix(rows, others), expected, rtol=1e-10, atol=1e-10)
    assert evaluator.tabulation.is_ready


def test_a_smooth_profile_is_followed_to_rounding_at_the_ends_of_pieces_too():
    ends = np.sqrt(2.0 ** np.arange(-43, 27)[:, None] * (1 + np.arange(32) / 32)).ravel()
    r = torch.tensor(np.concatenate([[0], ends, np.nextafter(ends, 0), np.geomspace(1e-6, 1e4, 5000)]))[:, None]
    with without_torch():
        values = evaluator_for(Profiled(imq), r[:1]).matrix(r, r[:1])
    assert_close(values, imq(r**2), rtol=2e-15, atol=0)


COMBINATIONS = {
    "alone": lambda k: k,
    "sum": lambda k: 2 * k + tq.LinearKernel() + k,
    "stein": tq.SteinKernel,
    "stein of a sum": lambda k: tq.SteinKernel(tq.GaussianKernel(2.0) + 3 * k),
    "product": lambda k: tq.GaussianKernel(1.0).on_columns(0) * (k + tq.LinearKernel()) * k.on_columns([1, 0]),
}


@pytest.mark.slow
@pytest.mark.parametrize("lengthscale", LENGTHSCALES)
@pytest.mark.parametrize("name", COMBINATIONS)
def test_a_selection_needs_no_torch_and_is_the_built_in_one(name, lengthscale):
    x = normal(300, 2) + 100
    scores = 100 - x if "stein" in name else None

    def select(first, second):
        return tq.Quantiser(COMBINATIONS[name](first + second), refine=1)(x, 12, scores=scores)

    with without_torch():
        theirs = select(Profiled(matern_32, lengthscale), Profiled(imq, 0.5))
    ours = select(three_halves(lengthscale), tq.IMQKernel(0.5))
    assert torch.equal(theirs.indices, ours.indices)
    assert_close(theirs.history, ours.history)


@pytest.mark.parametrize("unique", [False, True])
@pytest.mark.parametrize("name", ["imq", "wendland", "compact", "fast cosine"])
def test_ties_go_to_the_lowest_index_whether_or_not_the_table_has_the_pair(name, unique):
    side = torch.arange(-3.0, 4.0, dtype=torch.float64) / 2
    x = torch.cartesian_prod(side, side).repeat_interleave(2, 0).repeat(2, 1)
    function = TWICE_DIFFERENTIABLE[name]
    kernel = tq.SteinKernel(Profiled(lambda t: function(t) / 1000))
    gram = kernel(x, scores_x=-x)
    chosen = tq.Quantiser(kernel, unique=unique)(x, 8, scores=-x).indices.tolist()
    assert chosen == greedy_by_enumeration(gram, 0 * gram[0], 8, unique)


def test_a_peak_between_the_nodes_is_found_at_the_distances_that_occur():
    x = 0.7 * torch.arange(40, dtype=torch.float64)[:, None]
    function = bump(0.7**2)
    gram = function(squared(x, x))
    evaluator = evaluator_for(Profiled(function), x[:1])
    evaluator.tabulation.expect(1)
    assert evaluator.tabulation.is_ready
    assert_close(evaluator.matrix(x, x), gram)
    assert not evaluator.tabulation.is_ready
    stein = tq.SteinKernel(Profiled(function))
    gram = stein(x, scores_x=-x / 100) / 1e14  # The peak's curvature is about that large.
    assert tq.Quantiser(stein)(x, 2, scores=-x / 100).indices.tolist() == [0, int(gram[0].argmin())]


def test_a_peak_that_is_found_after_the_table_was_used_is_reported():
    x = 0.7 * torch.arange(40, dtype=torch.float64)[:, None]
    evaluator = evaluator_for(Profiled(bump(0.7**2)), x[:1])
    evaluator.matrix(x, x + 0.1)
    with pytest.warns(tq.AccuracyWarning, match="narrow peak"):
        assert_close(evaluator.matrix(x, x), bump(0.7**2)(squared(x, x)))


def test_points_that_centring_would_merge_stay_apart_under_a_jump():
    x = torch.tensor([[1.0], [0.0], [1e-20]], dtype=torch.float64)
    assert_close(evaluator_for(Profiled(ROUGH["nugget"]), x[:1]).matrix(x, x), ROUGH["nugget"](squared(x, x)))


CUT_OFF = {
    "between two pieces": lambda t: torch.where(t < 1, imq(t), 0),
    "at the start of a piece": lambda t: torch.where(t <= 1, imq(t), 0),
    "inside a piece": lambda t: torch.where(t < 1.96, imq(t), 0),
    "stairs": lambda t: 1 / (1 + t.floor()),
}


@pytest.mark.parametrize("gradient", [False, True])
@pytest.mark.parametrize(("d", "spacing", "length"), [(1, 1, 3.0), (2, 1, 5.0), (1, 0.1, 0.5), (3, 0.1, 0.3)])
@pytest.mark.parametrize("name", CUT_OFF)
def test_pairs_on_a_grid_fall_on_the_definitions_side_of_a_jump(name, d, spacing, length, gradient):
    x, y = spacing * (4 * normal(2, 200, d)).round()

    def mean(a, b):
        return CUT_OFF[name](((a[:, None] - b) / length).square().sum(2)).mean()

    expected = (mean(x, x) - 2 * mean(x, y) + mean(y, y)).clamp_min(0).sqrt()
    assert_close(tq.mmd(x.requires_grad_(gradient), y, Profiled(CUT_OFF[name], length)), expected, rtol=1e-9, atol=0)


@pytest.mark.parametrize("gradient", [False, True])
def test_so_do_they_where_only_the_curvature_jumps(gradient):
    x = (4 * normal(200, 1)).round()
    kernel = tq.SteinKernel(Profiled(lambda t: torch.where(t < 1, (1 - t) ** 2, 0), 3.0))
    gaps = (x - x.T) / 3
    t = gaps.square()
    inside = (1 - t) ** 2 * (x * x.T) + 4 * (1 - t) * (1 / 9 - t) - 8 * t / 9
    expected = torch.where(t < 1, inside, 0).mean().sqrt()
    assert_close(tq.ksd(x.clone().requires_grad_(gradient), -x, kernel), expected)


def test_a_profile_need_not_accept_every_t():
    def bounded(t):
        assert t.max() < 1000
        return imq(t)

    x = normal(50, 2)
    assert_close(tq.Quantiser(Profiled(bounded))(x, 4).history, tq.Quantiser(tq.IMQKernel(1.0))(x, 4).history)


def test_nan_at_one_candidate_is_an_error():
    x = normal(50, 2)
    x[7] = 100
    with pytest.raises(ValueError, match="NaN or infinity"):
        tq.Quantiser(tq.SteinKernel(Profiled(lambda t: (1 - t / 1000) ** 2.5)))(x, 2, scores=-x)


@pytest.mark.parametrize("name", ["exponential", "spherical", "nugget"])
def test_a_rough_profile_is_still_refused(name):
    x = normal(50, 2)
    with pytest.raises(ValueError, match="too rough"):
        tq.ksd(x, -x, Profiled(ROUGH[name]))


@pytest.mark.parametrize(
    "function",
    [lambda t: torch.exp(-t / t.median()), lambda t: 1 - t / t.max(), lambda t: imq(t) * torch.rand_like(t)],
)
def test_a_profile_that_is_not_a_function_of_each_t_is_refused(function):
    with pytest.raises(ValueError, match="random or is not elementwise"):
        tq.mmd(normal(5, 2), normal(6, 2), Profiled(function))


def test_float32_layers_stay_in_torch():
    x = normal(50, 2)
    kernel = Profiled(lambda t: imq(t[..., None] @ torch.ones(1)))
    with mock.patch.object(ProfileTable, "fill") as fill:
        assert_close(tq.ksd(x, -x, kernel), tq.ksd(x, -x, tq.IMQKernel(1.0)), rtol=1e-5, atol=0)
    assert not fill.called


@torch.no_grad()
def test_each_call_has_its_own_table():
    x, kernel = normal(50, 2), Learnable()
    for rate in (3.0, 12.0):
        kernel.rate.fill_(rate)
        with without_torch():
            assert_close(tq.ksd(x, -x, kernel), tq.ksd(x, -x, three_halves(math.sqrt(3 / rate))))


def test_derivatives_reach_a_tensor_that_is_not_a_parameter():
    x, y = normal(30, 2), normal(20, 2, seed=1)
    rate = torch.tensor(0.6, dtype=torch.float64, requires_grad=True)

    def loss(rate):
        return tq.mmd(x, y, Profiled(lambda t: torch.exp(-rate * t / 2)))

    (expected,) = torch.autograd.grad(tq.mmd(x, y, tq.GaussianKernel(rate**-0.5)), rate)
    assert_close(torch.autograd.grad(loss(rate), rate)[0], expected)
    assert_close(torch.func.grad(loss)(rate.detach()), expected)
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(rate.detach(), torch.ones_like(rate))
        assert_close(forward_ad.unpack_dual(loss(dual)).tangent, expected)


def test_a_built_in_kernel_with_another_profile_does_not_get_the_built_in_gradient():
    x, kernel = normal(30, 2).requires_grad_(), tq.GaussianKernel(1.0)
    kernel.profile = matern_52
    assert_close(*(torch.autograd.grad(tq.ksd(x, -x, k), x) for k in (kernel, tq.MaternKernel(1.0))))


def test_a_table_is_built_once_and_only_when_it_pays(monkeypatch):
    monkeypatch.setattr(tabulation, "WORTH_A_TABLE", WORTH_A_TABLE)
    x, quantiser = normal(100, 2), tq.Quantiser(tq.SteinKernel(Profiled(imq)))
    with mock.patch.object(ProfileTable, "fill", autospec=True, side_effect=ProfileTable.fill) as fill:
        quantiser(x, 4, scores=-x)
        assert not fill.called
        selection = quantiser(x, 40, scores=-x)
        assert fill.call_count == 1
    assert torch.equal(selection.indices, tq.Quantiser(tq.SteinKernel(tq.IMQKernel(1.0)))(x, 40, scores=-x).indices)


def test_a_table_is_never_screened(monkeypatch):
    monkeypatch.setattr(objective, "WORTH_SCREENING", 0)
    x = normal(100, 2)
    with mock.patch.object(objective.ScreenedSums, "_prepare", side_effect=NotImplementedError):
        tq.Quantiser(tq.SteinKernel(Profiled(imq) + tq.IMQKernel()))(x, 4, scores=-x)
        with pytest.raises(NotImplementedError):
            tq.Quantiser(tq.SteinKernel(tq.IMQKernel()))(x, 4, scores=-x)
