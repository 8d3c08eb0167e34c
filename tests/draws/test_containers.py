"""The same draws give the same indices in every container, and come back whole in their own type."""

import dataclasses
from collections import namedtuple

import arviz
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
import xarray
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import torchquant as tq
from tests.reference import normal
from torchquant.draws.table import Table, VariableDraws
from torchquant.sources import read_draws

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")

Position = namedtuple("Position", "a b")


@dataclasses.dataclass(frozen=True)
class Layer:
    a: object
    b: object
    activation: str = "tanh"


def flat(x):
    return x.reshape(-1, 3)


def columns(x):
    return dict(zip("abc", flat(x).T, strict=True))


def dataset(x):
    return xarray.Dataset(
        {"a": (("draw", "chain"), x[..., 0].T), "b": (("k", "chain", "draw"), np.moveaxis(x[..., 1:], 2, 0))}
    )


def stan_frame(x):
    chain, draw = np.indices(x.shape[:2]).reshape(2, -1)
    return pd.DataFrame(
        {"chain__": chain, "iter__": draw, "lp__": chain**3 - draw, **columns(x), "gq": np.nan, "run": "one"}
    )


def from_sites(a, b):
    return np.column_stack([a, b])


def from_frame(frame):
    return np.column_stack([np.asarray(frame[name]) for name in "abc"])


def from_dataset(data):
    return from_sites(data["a"].values.ravel(), data["b"].transpose(..., "k").values.reshape(-1, 2))


# Each container is built from [chain, draw, 3] values, is given with or without group_by_chain, and is read back.
CONTAINERS = {
    "array": (lambda x: x, False, np.asarray),
    "flat tensor": (lambda x: torch.tensor(flat(x)), False, np.asarray),
    "list of chains": (list, False, np.asarray),
    "four dimensions": (lambda x: x[..., None], True, lambda points: points[..., 0]),
    "dict": (lambda x: {"a": flat(x)[:, 0], "b": torch.tensor(flat(x)[:, 1:])}, False, lambda p: from_sites(**p)),
    "grouped dict": (
        lambda x: {"a": jnp.array(x[..., 0]), "b": torch.tensor(x[..., 1:])},
        True,
        lambda p: from_sites(**p),
    ),
    "dict of lists of chains": (
        lambda x: {"a": list(x[..., 0]), "b": list(x[..., 1:])},
        True,
        lambda p: from_sites(**p),
    ),
    "list of dicts of chains": (lambda x: [{"a": c[:, 0], "b": c[:, 1:]} for c in x], True, lambda p: from_sites(**p)),
    "list of single draws": (
        lambda x: [{"a": row[0], "b": row[1:]} for row in flat(x)],
        False,
        lambda points: [[draw["a"], *draw["b"]] for draw in points],
    ),
    "named tuple": (
        lambda x: Position(flat(x)[:, 0], jnp.array(flat(x)[:, 1:])),
        False,
        lambda p: from_sites(p.a, p.b),
    ),
    "tuple": (lambda x: (flat(x)[:, 0], flat(x)[:, 1:]), False, lambda points: from_sites(*points)),
    "nested": (
        lambda x: {"net": {"layers": [Layer(x[..., 0], x[..., 1])], "none": None}, "top": Position(x[..., 2], None)},
        True,
        lambda p: np.column_stack([p["net"]["layers"][0].a, p["net"]["layers"][0].b, p["top"].a]),
    ),
    "list of equal layers": (
        lambda x: {"a": flat(x)[:, 0], "b": [flat(x)[:, 1], flat(x)[:, 2]]},
        False,
        lambda points: np.column_stack([points["a"], *points["b"]]),
    ),
    "pandas": (stan_frame, False, from_frame),
    "pandas, indexed": (lambda x: pd.DataFrame(columns(x), index=np.zeros(len(flat(x)))), False, from_frame),
    "list of frames": (lambda x: [pd.DataFrame(columns(chain)) for chain in x], False, from_frame),
    "polars": (lambda x: pl.from_pandas(stan_frame(x)), False, from_frame),
    "arrow": (lambda x: pa.table(stan_frame(x)), False, from_frame),
    "structured": (lambda x: np.rec.fromarrays(np.moveaxis(x, 2, 0), names="a,b,c"), False, from_frame),
    "Dataset": (dataset, False, from_dataset),
    "stacked": (lambda x: dataset(x).stack(sample=("chain", "draw")), False, from_dataset),
    "DataArray": (lambda x: xarray.DataArray(x.T, dims=("k", "draw", "chain")), False, np.asarray),
    "DataTree": (
        lambda x: xarray.DataTree.from_dict({"posterior": dataset(x)}),
        False,
        lambda p: from_dataset(p["posterior"]),
    ),
    "InferenceData": (lambda x: arviz.InferenceData(posterior=dataset(x)), False, lambda p: from_dataset(p.posterior)),
}


@pytest.mark.filterwarnings("ignore:thin")
@pytest.mark.parametrize(("chains", "length", "scored"), [(1, 12, False), (3, 20, True)])
def test_every_container_gives_the_same_draws(chains, length, scored):
    x = normal(chains, length, 3).float().numpy() + 0.25
    expected = tq.thin(flat(x), 5, scores=-flat(x) if scored else None).indices
    for name, (build, grouped, read) in CONTAINERS.items():
        selection = tq.thin(build(x), 5, scores=build(-x) if scored else None, group_by_chain=grouped)
        assert_array_equal(selection.indices, expected, name)
        assert_array_equal(read(selection.points), flat(x)[expected], name)
        if name in ("named tuple", "tuple", "pandas", "polars", "arrow", "structured", "Dataset"):
            assert type(selection.points) is type(build(x))


@given(lengths=st.lists(st.integers(1, 9), min_size=1, max_size=4), seed=st.integers(0, 99))
def test_a_table_gathers_what_joining_would(lengths, seed):
    chains = [normal(length, 2, 3, seed=seed + length)[:, :, ::2] for length in lengths]
    joined = torch.cat(chains).flatten(1)
    table = Table([VariableDraws(chains), VariableDraws([joined[None, :, 0]], 2)])
    indices = torch.randint(len(joined), (7,))
    assert_array_equal(table[indices], joined[indices][:, [0, 1, 2, 3, 0]])
    assert_array_equal(table[1:], joined[1:, [0, 1, 2, 3, 0]])


@pytest.mark.parametrize(
    "build",
    [
        lambda chains: chains,
        lambda chains: [{"x": chain} for chain in chains],
        lambda chains: [c[:, 0] for c in chains],
    ],
)
def test_unequal_chains_are_known_as_chains(build):
    chains = [normal(300, 1), normal(200, 1, seed=1) / 100 + 30]
    with pytest.warns(UserWarning, match="beginning with chain 1"):
        selection = tq.thin(build(chains), 10, log_prob=[-(chain[:, 0] ** 2) / 2 for chain in chains])
    assert (selection.report.dropped, selection.indices.max() < 300) == (200, True)


def test_a_chain_column_gives_the_chains_in_any_order_of_rows():
    x = normal(3, 200, 3).numpy()
    x[1] += 1
    frame = stan_frame(x).sample(frac=1, random_state=0)
    values = -(frame[["a", "b", "c"]] ** 2).sum(axis=1) / 2
    with pytest.warns(UserWarning, match="not converged"):
        selection = tq.thin(frame, 12, log_prob=values, focus=frame[["a"]])
    assert selection.report.r_hat == pytest.approx(float(arviz.rhat(arviz.convert_to_dataset(x)).x.max()))
    pd.testing.assert_frame_equal(selection.points, frame.iloc[selection.indices.numpy()])
    assert selection.points["a"].mean() == pytest.approx(frame["a"].mean(), abs=0.02)
    for note in ("(bookkeeping): chain__, iter__, lp__", "(not numbers): run", "(always NaN): gq"):
        assert note in str(selection.report)


def test_a_whole_sampler_state_is_compared_by_its_position():
    x = normal(50, 2)
    state = namedtuple("State", "position logdensity logdensity_grad")({"x": x}, x.sum(1), {"x": -x})
    draws = read_draws(state, state.logdensity_grad)
    assert draws.names == ["position.x[0]", "position.x[1]"]
    assert_array_equal(draws.scores, -x)


def test_elements_that_are_always_nan():
    matrices = normal(200, 2, 2).tril() + torch.tensor([[0, torch.nan], [0, 0]])
    selection = tq.thin({"L": matrices}, 5)
    assert_array_equal(selection.points["L"], matrices[selection.indices])
    assert_array_equal(selection.indices, tq.thin({"L": matrices.nan_to_num()}, 5).indices)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"mu": normal(8, 60), "theta": normal(8, 60, 2)}, "8 chains of 60 draws, pass group_by_chain=True"),
        ({"mu": normal(70, 60), "theta": normal(70, 60, 2)}, "70 chains of 60 draws"),
        (normal(200, 4, 2), r"swapaxes\(0, 1\)"),
        (normal(30, 16, 2).cumsum(0), "swapaxes"),
        (pd.DataFrame({"a": normal(50), ".log_weight": normal(50)}), "weights="),
        (xarray.DataArray(normal(2, 30, 2), dims=("walker", "step", "k")), "Rename them"),
    ],
)
def test_an_ambiguous_layout_warns(source, message):
    with pytest.warns(UserWarning, match=message):
        tq.thin(source, 3)


def damaged(value):
    cells = normal(20).tolist()
    cells[4] = value
    return pd.DataFrame({"a": normal(20), "culprit": pd.Series(cells, dtype=object)})


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (damaged(None), {}, "column 'culprit' has NaN in row 4"),
        (pl.DataFrame({"a": [1.0, None, 2.0]}), {}, "column 'a' has NaN in row 1"),
        (pl.LazyFrame({"a": [1.0]}), {}, "collect"),
        (pd.DataFrame({"name": [*"abc"]}), {}, "no numbers to compare, only name"),
        (
            pd.DataFrame({"a": normal(9), "b": normal(9)}),
            {"scores": pd.DataFrame({"a": normal(9)})},
            "column 'b' is missing",
        ),
        ({"net": {"w": normal(9), "b": normal(8)}}, {}, "site 'net.b' has 8 draws"),
        ({"a": normal(9), "rate": 0.1}, {}, "site 'rate' is a single number"),
        ({"a": normal(9)}, {"group_by_chain": True}, r"site 'a' has shape \[9\]"),
        ({"a": normal(2, 9), "b": normal(3, 6)}, {"group_by_chain": True}, "site 'b' has other chains"),
        ([normal(9, 2), normal(8, 3)], {}, r"draws of shapes \[2\] and \[3\]"),
        ([[1.0, 2.0], [3.0], [4.0, 5.0]], {}, "rectangular"),
        ([{"w": normal(30)}] * 4, {}, "group_by_chain=True"),
    ],
)
def test_errors_name_the_variable_and_the_cure(source, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tq.thin(source, 2, **options)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda x: (x, False),
        lambda x: ({"a": x[..., 0], "b": x[..., 1:]}, True),
        lambda x: (list(x), False),
        lambda x: (arviz.from_dict({"a": x[..., 0], "b": x[..., 1:]}), False),
    ],
)
def test_a_sliced_memory_map_is_never_read_whole(wrap, tmp_path, monkeypatch):
    x = np.lib.format.open_memmap(tmp_path / "x.npy", "w+", float, (3, 700, 3))
    x[:] = normal(3, 700, 3)
    expected = tq.thin(np.array(x[:, 100:]), 6).indices
    source, grouped = wrap(x[:, 100:])
    monkeypatch.setattr(VariableDraws, "whole", lambda _: pytest.fail("copied"))
    monkeypatch.setattr("torchquant.draws.draws._whole", lambda _: pytest.fail("copied"))
    assert_array_equal(tq.thin(source, 6, group_by_chain=grouped).indices, expected)
