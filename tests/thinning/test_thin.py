import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchquant as tq
from tests.reference import Opaque, normal, standard_log_prob
from torchquant.weights.continuous import balance, minimise_on_simplex


def error_ratio(points):
    """Root energy distance to a standard normal, relative to that of as many independent draws."""
    reference = normal(6000, points.shape[1], seed=99)
    independent = (torch.pdist(reference[:1000]).mean() / len(points)).sqrt()
    return float(tq.mmd(points, reference, tq.EnergyKernel()) / independent)


def drifting(n, d, share, distance):
    x = normal(n, d)
    x[: int(share * n)] += torch.linspace(distance, 0, int(share * n))[:, None]
    return x


CHAINS = {
    "converged": normal(3000, 4),
    "biased": normal(3000, 4) * 1.5 + 0.5,
    "mostly-burn-in": drifting(5000, 4, 0.75, 20),
    "started-very-far": drifting(4000, 4, 0.6, 1e6),
    "stuck": torch.cat([normal(2500, 4) * 0.01 + 30, normal(1500, 4, seed=1)]),
    "repeats": normal(1000, 4).repeat_interleave(4, 0),
    "long-and-mostly-burn-in": drifting(100_000, 4, 0.8, 1000),
}


@pytest.mark.filterwarnings("error:thin")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.slow if name.startswith("long") else ()) for name in CHAINS]
)
def test_scores_repair_a_faulty_chain(name):
    points = tq.thin(CHAINS[name], 50, scores=-CHAINS[name]).points
    assert error_ratio(points) < 0.62
    assert points.mean(0).abs().max() < 0.07
    assert (points.std(0, correction=0) - 1).abs().max() < 0.07


def test_without_scores_the_draws_are_compressed_as_they_are():
    x = normal(60_000, 3) * 2 + 1
    points = tq.thin(x, 100).points
    assert_close(points.mean(0), x.mean(0), atol=0.02, rtol=0)
    assert_close(points.std(0, correction=0), x.std(0), atol=0.04, rtol=0)


def test_a_narrow_far_mode_keeps_its_weight():
    x, minor = normal(3000, 2), (torch.arange(3000) % 5 == 0)[:, None]
    selection = tq.thin(torch.where(minor, 10 + x / 10, x), 50, scores=torch.where(minor, -10 * x, -x))
    assert minor[selection.indices].sum() == 10


@pytest.mark.filterwarnings("error:thin")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("scored", [False, True])
def test_constant_and_collinear_columns(scored, dtype):
    x = normal(2000, 2)
    mixing = torch.tensor([[1.0, 0, 0.3, 0], [0, 1, 0.7, 0]], dtype=torch.float64)
    scores = -x @ torch.linalg.pinv(mixing).T if scored else None
    assert error_ratio(x[tq.thin((x @ mixing + 0.1).to(dtype), 40, scores=scores).indices]) < 0.5


def test_more_columns_than_rows():
    x = normal(120, 3) @ normal(3, 400, seed=1) + 0.05 * normal(120, 400, seed=2)
    chosen, every_kth = tq.thin(x, 12).points, x[::10]
    assert tq.mmd(chosen, x, tq.EnergyKernel()) < 0.8 * tq.mmd(every_kth, x, tq.EnergyKernel())
    assert len(tq.thin(normal(50, 300), 10, scores=-normal(50, 300))) == 10


@pytest.mark.filterwarnings("ignore:thin")
@given(
    n=st.integers(1, 50),
    d=st.integers(1, 6),
    share=st.floats(0, 1),
    scale=st.sampled_from([0, 0.3, 1, 30]),
    scored=st.booleans(),
)
def test_any_size_gives_distinct_draws(n, d, share, scale, scored):
    x, size = (normal(n, d) * scale).round(decimals=1), max(1, round(share * n))
    selection = tq.thin(x, size, scores=-x if scored else None)
    assert len(selection.indices.unique()) == size
    assert torch.equal(selection.points, x[selection.indices])
    assert_close(selection.weights, torch.full((size,), 1 / size, dtype=torch.float64))


@pytest.mark.parametrize(
    ("draws", "scores", "size", "message"),
    [
        (normal(2000, 3), normal(2000, 3), 20, "Check their sign"),
        (
            normal(2000, 3).exp(),
            -normal(2000, 3) * torch.tensor([1, 1, 1e-3]),
            20,
            "look wrong.*same unconstrained space",
        ),
        (normal(2000, 3), -normal(2000, 3, seed=1), 20, "look wrong"),
        (normal(2000, 3), -normal(2000, 3) * torch.tensor([1, 9, 1]), 20, r"look wrong.*x\[1\].*is [89]"),
        (normal(2000, 3) + 4, -normal(2000, 3) - 4, 20, "too far from the target"),
        (drifting(4000, 3, 0.96, 1e4), -drifting(4000, 3, 0.96, 1e4), 20, r"only \d+ of 4000 draws survive"),
        (drifting(300, 3, 0.5, 1e4), -drifting(300, 3, 0.5, 1e4), 250, "some burn-in is kept"),
    ],
    ids=["sign", "space", "unrelated", "scale", "far", "few", "fewer-than-size"],
)
def test_warnings_say_what_to_check(draws, scores, size, message):
    with pytest.warns(UserWarning, match=message) as caught:
        assert len(tq.thin(draws, size, scores=scores).indices.unique()) == size
    assert caught[0].filename == __file__


def test_every_structure_gives_the_same_draws_back():
    import pandas as pd

    x = normal(600, 3)
    expected = tq.thin(x, 10, scores=-x).indices
    chains = x.reshape(3, 200, 3).numpy()
    assert torch.equal(tq.thin(chains, 10, scores=-chains).points, x[expected])
    with torch.inference_mode():
        assert torch.equal(tq.thin(x, 10, log_prob=standard_log_prob).indices, expected)
    sites = {"a": x[:, 0], "b": x[:, 1:].numpy()}
    assert torch.equal(tq.thin(sites, 10, scores={"b": -sites["b"], "a": -sites["a"]}).points["a"], x[expected, 0])
    by_site = tq.thin(sites, 10, log_prob=lambda s: standard_log_prob(s["b"]) - s["a"] ** 2 / 2)
    np.testing.assert_array_equal(by_site.points["b"], x[expected, 1:].numpy(), strict=True)
    frame = pd.DataFrame(x.numpy(), columns=[*"abc"])
    pd.testing.assert_frame_equal(tq.thin(frame, 10, scores=-frame[[*"cab"]]).points, frame.iloc[expected.numpy()])


def test_the_selection_can_be_checked_and_saved():
    x = normal(500, 3)
    selection = pickle.loads(pickle.dumps(tq.thin(x, 10, scores=-x)))
    direct = tq.mmd(selection.points, selection.target, Opaque(selection.kernel))
    assert selection.discrepancy == pytest.approx(float(direct))


def test_any_quantiser_can_replace_the_recipe():
    x, stein, plain = normal(300, 2), tq.Quantiser(tq.SteinKernel(tq.IMQKernel())), tq.Quantiser(tq.EnergyKernel())
    assert torch.equal(
        tq.thin(x, 9, log_prob=standard_log_prob, quantiser=stein).indices, stein(x, 9, scores=-x).indices
    )
    assert torch.equal(tq.thin(x, 9, scores=-x, quantiser=plain).indices, plain(x, 9).indices)


@given(seed=st.integers(0, 999))
def test_the_low_rank_weights_match_the_dense_solver(seed):
    features, ridge = normal(40, 5, seed=seed) + 0.5, normal(40, seed=seed + 1).abs() + 0.1
    expected = minimise_on_simplex(features @ features.T + ridge.diag(), torch.zeros_like(ridge))
    assert_close(balance(features, ridge), expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (normal(4, 2), {}, "only 4 draws"),
        (normal(2, 9, 2, 2), {}, r"\[chain, draw, d\]"),
        (normal(2, 9, 2), {"scores": normal(9, 2, 2)}, "must match source"),
        (normal(9, 2), {"scores": normal(9, 2), "log_prob": standard_log_prob}, "only one"),
        ({"a": normal(9), "b": normal(8)}, {}, "site 'b'"),
        ({"a": normal(9), "b": normal(9).log()}, {}, "site 'b' has NaN in row 1"),
        ({"a": normal(9), "b": normal(9)}, {"scores": {"a": normal(9)}}, "score of site 'b' is missing"),
        ({}, {}, "no sites"),
    ],
)
def test_bad_input(source, options, message):
    with pytest.raises(ValueError, match=message):
        tq.thin(source, 5, **options)


@pytest.mark.slow
def test_scores_that_do_not_confine_the_draws_are_not_used():
    target = torch.distributions.Exponential(1.0)
    x = target.sample((2000,))
    assert abs(tq.thin(x, 50, log_prob=lambda x: (x > 0).log() - x).points.mean() - 1) < 0.1
    with pytest.warns(UserWarning, match="wall"):
        assert abs(tq.thin(x, 50, scores=-torch.ones_like(x)).points.mean() - 1) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("scored", [False, True])
def test_any_number_of_threads_chooses_the_same_draws(scored):
    x = drifting(4000, 6, 0.1, 20) * 1.2 + 0.2  # long enough for the work to be shared
    original, selections = torch.get_num_threads(), []
    try:
        for threads in (1, 2, 3):
            torch.set_num_threads(threads)
            selections.append(tq.thin(x, 30, scores=-x if scored else None))
    finally:
        torch.set_num_threads(original)
    for selection in selections[1:]:
        assert torch.equal(selection.indices, selections[0].indices)
        assert selection.discrepancy == pytest.approx(selections[0].discrepancy)


@pytest.mark.parametrize("told", ["scores", "log_prob"])
def test_dropped_draws_make_up_a_size_that_the_rest_cannot(told):
    x = torch.randn(2, 100, 2, dtype=torch.float64)
    x[1] = x[1, 0].clone()
    with pytest.warns(tq.ConvergenceWarning) as caught:
        small = tq.thin(x, 150, **{told: {"scores": -x, "log_prob": -x.square().sum(2) / 2}[told]})
    assert any("fewer than size" in str(warning.message) for warning in caught)
    assert len(small.indices.unique()) == 150
    assert set(range(100)) <= set(small.indices.tolist())
