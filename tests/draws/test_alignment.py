"""Scores, densities, weights and a focus go with the right draw and the right column, or are refused."""

from collections import namedtuple

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
import xarray
from numpy.testing import assert_array_equal

import torchquant as tq
from tests.reference import normal
from torchquant.sources import read_draws
from torchquant.thinning.choosing.focus import read_focus

X = normal(60, 3).numpy()
FRAME = pd.DataFrame(X, columns=[*"abc"])
CHAINS = FRAME.assign(chain=np.repeat([0, 1, 2], 20), draw=np.tile(np.arange(20), 3))
SHUFFLE = np.random.default_rng(0).permutation(60)
CUBE = xarray.DataArray(
    normal(3, 20, 2, 2).numpy(),
    {"chain": [0, 1, 2], "draw": np.arange(20), "school": ["B", "A"], "year": [1, 2]},
    ("chain", "draw", "school", "year"),
)
ROWS = CUBE.to_numpy().reshape(60, 4)


def focused(source, focus):
    draws = read_draws(source)
    return read_focus(focus, draws).at(torch.arange(len(draws)))


@pytest.mark.parametrize("source", [FRAME, pl.from_pandas(FRAME), dict(FRAME), tq.Candidates(X, names="abc"), CHAINS])
@pytest.mark.parametrize(
    "scores",
    [
        -FRAME[[*"cab"]],
        -FRAME[[*"cab"]].add_prefix("grad_"),
        -FRAME.rename(columns={"c": "third"}),
        -FRAME[[*"bac"]].rename(columns={"c": "third"}),
        pd.DataFrame(-X),
        pa.table(-FRAME[[*"cab"]]),
        (-FRAME[[*"cab"]]).to_records(index=False),
        [-FRAME[:25], -FRAME[25:][[*"cab"]]],
    ],
)
@pytest.mark.filterwarnings("error::torchquant.TorchquantWarning")
def test_a_frame_of_scores_goes_by_the_names_of_columns(source, scores):
    draws = read_draws(source, scores)
    assert_array_equal(draws.scores, -X)


def test_columns_that_are_counted_from_one_go_by_position():
    with pytest.warns(tq.InputWarning, match="matched by position"):
        draws = read_draws(pd.DataFrame(X), pd.DataFrame(-X, columns=[1, 2, 3]))
    assert_array_equal(draws.scores, -X)


def test_scores_may_have_columns_for_bookkeeping_too():
    assert_array_equal(read_draws(CHAINS, -CHAINS.to_numpy()).scores, -X)
    assert_array_equal(read_draws(CHAINS, pd.DataFrame(-CHAINS.to_numpy())).scores, -X)


def test_a_frame_of_scores_for_an_array_or_a_site():
    assert_array_equal(read_draws(X, -FRAME).scores, -X)
    assert_array_equal(read_draws({"x": FRAME}, {"x": -FRAME[[*"cab"]]}).scores, -X)


def test_pandas_rows_go_by_their_index():
    source = FRAME.set_axis(range(100, 160))
    other = source.iloc[SHUFFLE]
    draws = read_draws(source, -other, other["a"])
    assert_array_equal(draws.scores, -X)
    assert_array_equal(draws.density.values, X[:, 0])
    np.testing.assert_allclose(read_draws(source, weights=other["b"].abs()).weights, abs(X[:, 1]) / abs(X[:, 1]).sum())
    assert_array_equal(focused(source, other[["c"]]), X[:, 2:])
    assert_array_equal(read_draws(source["a"], -other["a"]).scores, -X[:, :1])


def test_an_index_that_may_be_no_labels_is_not_guessed_at():
    source = FRAME.iloc[SHUFFLE]
    with pytest.raises(ValueError, match=r"log_prob.loc\[source.index\]"):
        tq.thin(source, 3, log_prob=FRAME["a"])
    assert_array_equal(read_draws(source, log_prob=FRAME["a"].loc[source.index]).density.values, source["a"])
    with pytest.warns(tq.InputWarning, match="matched by position"):
        draws = read_draws(source, pd.DataFrame(-source.to_numpy(), columns=source.columns))
    assert_array_equal(draws.scores, -source)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas])
def test_frames_go_by_their_chain_and_draw(kind):
    other = kind(CHAINS.iloc[SHUFFLE])
    assert_array_equal(read_draws(kind(CHAINS), other).scores, X)
    assert_array_equal(focused(kind(CHAINS), other), X)


def test_values_by_chain_are_refused_for_interleaved_rows():
    with pytest.raises(ValueError, match=r"log_prob has shape \[3, 20\].*order of source"):
        tq.thin(CHAINS.sort_values(["draw", "chain"]), 3, log_prob=X[:, 0].reshape(3, 20))


def test_one_shuffled_chain_is_put_in_order():
    assert_array_equal(read_draws(FRAME.assign(draw=range(60)).iloc[SHUFFLE]).in_sampling_order().points, X)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas, lambda frame: frame.to_records(index=False)])
def test_chains_may_have_their_columns_in_any_order(kind):
    assert_array_equal(read_draws([kind(FRAME[:25]), kind(FRAME[25:][[*"cab"]])]).points, X)
    with pytest.raises(ValueError, match="frames 0 and 1 of source has c"):
        read_draws([kind(FRAME), kind(FRAME[[*"ab"]])])


def stacked(values):
    return values.stack(sample=("draw", "chain")).isel(sample=SHUFFLE)


def reversed_labels(values):
    return values.isel({dim: slice(None, None, -1) for dim in values.dims}).transpose()


@pytest.mark.parametrize("wrap", [lambda values: values, lambda values: values.to_dataset(name="x")])
@pytest.mark.parametrize("ours", [lambda values: values, stacked, lambda values: stacked(values)[..., :30]])
@pytest.mark.parametrize("theirs", [reversed_labels, stacked])
def test_xarray_goes_by_coordinates(wrap, ours, theirs):
    source = wrap(ours(CUBE))
    draws = read_draws(source, wrap(theirs(-CUBE)), theirs(CUBE[..., 0, 0]))
    assert_array_equal(draws.scores, -draws.points)
    assert_array_equal(draws.density.values, draws.points[:, 0])
    assert_array_equal(focused(source, theirs(CUBE[..., 0, 0]).to_dataset(name="y")), draws.points[:, :1])


def test_bare_scores_are_laid_out_as_their_data_array():
    source = CUBE.transpose()
    draws = read_draws(source, -source.to_numpy())
    assert_array_equal(draws.scores, -draws.points)


def test_chains_under_another_name_are_not_variables():
    source = CUBE[..., 0].rename(chain="run")
    with pytest.warns(UserWarning, match="Rename them"):
        assert tq.thin(source, 4).points.shape == (4, 2)
    with pytest.raises(ValueError, match="sample_dims is"):
        tq.adapters.from_arviz(source.to_dataset(name="x"), sample_dims=["runs", "draw"])


def test_transposed_scores_are_refused():
    with pytest.raises(ValueError, match=r"shape \[2, 3\] in source but \[3, 2\] in scores"):
        tq.thin({"w": normal(9, 2, 3)}, 2, scores=normal(9, 3, 2))


def test_a_focus_of_named_values():
    assert_array_equal(focused(FRAME, {"a": X[:, 2], "new": X[:, :2]}), X[:, [2, 0, 1]])


def test_a_focus_by_coordinates():
    data = CUBE.to_dataset(name="x")
    assert_array_equal(focused(data, "x[A, 1]"), ROWS[:, 2:3])
    assert_array_equal(focused(data, "x[1, 0]"), ROWS[:, 2:3])
    with pytest.raises(ValueError, match="one element by position and another by its coordinates"):
        focused(data.sel(school="A"), "x[1]")


@pytest.mark.parametrize(
    ("source", "focus", "message"),
    [
        (CHAINS[["chain", *"abc"]], [1], "'a' or 'b'"),
        (CHAINS[["chain", *"abc"]], [3], "such as 'c'"),
        (pd.DataFrame(X, columns=[1, 2, 3]), [1], "'1' or '2'"),
        (CHAINS, CHAINS.columns == "c", "mask of 5 columns, but 3"),
        (X, 0.5, "focus must be"),
        (X, {}, "focus is empty"),
    ],
)
def test_an_unclear_focus_is_refused(source, focus, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tq.thin(source, 3, focus=focus)


@pytest.mark.parametrize("options", [{"correct": False}, {"weights": np.linspace(1, 2, 60)}])
def test_scores_that_are_not_to_be_used_change_nothing(options):
    expected = tq.thin(X, 6, **options).indices
    assert_array_equal(tq.thin(X, 6, scores=X[SHUFFLE], **options).indices, expected)
    assert_array_equal(tq.thin(tq.Candidates(X, X[SHUFFLE]), 6, **options).indices, expected)


def test_a_density_of_one_draw_that_would_broadcast_over_many():
    sites = {"mu": X[:, 0], "theta": X[:, 1:]}
    for library in (sites, {name: torch.tensor(values) for name, values in sites.items()}):
        draws = read_draws(library, log_prob=lambda draw: -(draw["mu"] ** 2) / 2 - (draw["theta"] ** 2).sum() / 2)
        np.testing.assert_allclose(draws.scores, -X)
        np.testing.assert_allclose(draws.density.values, -(X**2).sum(1) / 2)
    with pytest.raises(ValueError, match="depends on the other draws"):
        read_draws(X, log_prob=lambda x: -(x[:, 0] ** 2) - (x[:, 1:] ** 2).sum())
    noisy = read_draws(X, log_prob=lambda x: torch.randn(len(x)) - x.square().sum(1) / 2)
    np.testing.assert_allclose(noisy.scores, -X)


def test_numbers_that_are_not_text():
    assert_array_equal(read_draws({"x": FRAME[[*"ab"]], "c": X[:, 2]}).points, X)
    assert read_draws(FRAME.assign(k=pd.Categorical(SHUFFLE % 3))).names == [*"abck"]


def test_text_that_is_not_of_the_draws_is_left_whole():
    assert tq.thin({"x": X, "names": [*"abc"]}, 5).points["names"] == [*"abc"]


def test_named_rows_are_an_array():
    rows = list(map(namedtuple("Row", "a b c")._make, X.tolist()))
    selection = tq.thin(rows, 4, log_prob=lambda x: -x.square().sum(1) / 2)
    assert_array_equal(selection.points, X[selection.indices])


def test_candidates_may_be_changed_without_harm():
    data = CUBE.copy().to_dataset(name="x")
    candidates = tq.adapters.from_arviz(data)
    candidates.points -= 1
    assert data["x"].equals(CUBE)
    candidates.points = candidates.points[:50, :2]
    assert_array_equal(tq.thin(candidates, 4).indices, tq.thin(ROWS[:50, :2] - 1, 4).indices)


def test_unequal_chains_are_refused_with_their_own_cure():
    with pytest.raises(ValueError, match=r"site 'a'.*group_by_chain=True"):
        tq.thin({"a": [X[:20], X[20:]]}, 3)
    with pytest.raises(ValueError, match=r"scores have \[40, 20\] draws, but source's chains have \[20, 40\]"):
        tq.thin([X[:20], X[20:]], 3, scores=[X[20:], X[:20]])
