"""Extending a summary."""

import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchquant as tq
from experiments.tails import extension_cost
from tests.laws import views
from tests.reference import normal
from torchquant.thinning.choosing import cells, choice

X = normal(600, 3)


@pytest.fixture(scope="module")
def first():
    return tq.thin(X, 12)


def assert_extends(more, first, size=None):
    indices = first.indices if isinstance(first, tq.Selection) else torch.as_tensor(first)
    assert more.indices[: len(indices)].tolist() == indices.tolist()
    assert len(more.indices.unique()) == (size or len(more))


@pytest.mark.slow
@pytest.mark.parametrize("width", [3, 10, 140])
def test_an_extended_summary_is_nearly_as_good_as_a_fresh_one(width):
    assert extension_cost(normal(1500, width).numpy()) < 1.15


@pytest.mark.parametrize("in_cells", [False, True])
def test_the_new_draws_make_up_for_the_kept(in_cells, monkeypatch):
    if in_cells:
        monkeypatch.setattr(choice, "CELL_SIZE", 16)
        monkeypatch.setattr(cells, "CELL_SIZE", 16)
    lopsided = (X[:, 0] > 0.7).nonzero()[:20, 0]
    more = tq.thin(X, 64, keep=lopsided)
    assert_extends(more, lopsided, 64)
    assert (more.points.mean(0) - X.mean(0)).abs().max() < 0.1


@settings(max_examples=12)
@given(keep=st.lists(st.integers(0, 19), unique=True), extra=st.integers(0, 20))
def test_any_indices_and_any_size(keep, extra):
    size = min(20, max(1, len(keep) + extra))
    assert_extends(tq.thin(X[:20], size, keep=keep), keep, size)


def test_with_a_tolerance():
    more = tq.thin(normal(3000, 3), tolerance=0.12, keep=range(10))
    assert_extends(more, range(10))
    assert more.report.to_frame().filter(like="error").max().max() < 0.12
    assert tq.thin(normal(3000, 3), tolerance=0.3, keep=more).indices.equal(more.indices)


def test_from_a_saved_selection_with_a_new_focus(first):
    def focus(x):
        return (x[:, 0] * x[:, 1]).sin()

    aimed, plain = (tq.thin(X, 30, keep=pickle.loads(pickle.dumps(first)), focus=aim) for aim in (focus, None))
    assert_extends(aimed, first, 30)
    gaps = [focus(more.points).sort().values - focus(X).sort().values[10::20] for more in (aimed, plain)]
    assert gaps[0].norm() < 0.7 * gaps[1].norm()


@pytest.mark.slow
def test_draws_outside_the_pool_of_a_long_run():
    x = normal(17_000, 2)
    more = tq.thin(x, tolerance=0.3, keep=range(100))
    assert_extends(more, range(100))
    assert not torch.isin(x[:100, 0], more.target.points[:, 0]).all()


@pytest.mark.filterwarnings("ignore::torchquant.ConvergenceWarning")
def test_kept_burn_in_warns():
    x = X + 30 * 0.9 ** torch.arange(600)[:, None]
    with pytest.warns(tq.AccuracyWarning, match="2 of the 3 draws in keep are burn-in"):
        assert_extends(tq.thin(x, 20, scores=-x, keep=[0, 1, 500]), [0, 1, 500], 20)


def test_counts_of_repeats_and_weightless_rows():
    counts = np.random.default_rng(0).integers(1, 4, 600) * (np.arange(600) != 7)
    first = tq.thin(X, 12, weights=counts)
    assert_extends(tq.thin(X, 30, weights=counts, keep=first, seed=1), first, 30)
    with pytest.raises(ValueError, match="draw 7, which has no weight"):
        tq.thin(X, 30, weights=counts, keep=[7])


def interleaved(columns):
    return views.pandas_frame(columns).assign(chain=np.arange(600) % 4, draw=np.arange(600) // 4)


def inference_data(columns):
    import xarray

    posterior = xarray.Dataset({name: (("chain", "draw"), own.reshape(2, -1)) for name, own in columns.items()})
    return xarray.DataTree.from_dict({"posterior": posterior})


CONTAINERS = {
    "chains": lambda columns: np.column_stack(list(columns.values())).reshape(2, 300, 3),
    "half precision": lambda columns: torch.tensor(np.column_stack(list(columns.values()))).bfloat16(),
    "dict": dict,
    "tree": lambda columns: {"outer": columns},
    "records": lambda columns: np.rec.fromarrays(list(columns.values()), names=list(columns)),
    "pandas": views.pandas_frame,
    "labelled": lambda columns: views.pandas_frame(columns).assign(label="run"),
    "interleaved chains": interleaved,
    "weighted": lambda columns: views.pandas_frame(columns).assign(log_weight=columns["b"] / 4),
    "polars": views.polars_frame,
    "dataset": views.dataset,
    "data array": lambda columns: inference_data(columns)["posterior"]["a"],
    "inference data": inference_data,
}


@pytest.mark.filterwarnings("ignore::torchquant.InputWarning")
@pytest.mark.parametrize("name", CONTAINERS)
def test_every_container_is_extended_and_told_from_another(name):
    source, other = (CONTAINERS[name](dict(zip("abc", x.numpy().T, strict=True))) for x in (X, X.flip(0)))
    first = tq.thin(source, 6)
    assert_extends(tq.thin(source, 9, keep=first), first, 9)
    with pytest.raises(ValueError, match="another source"):
        tq.thin(other, 9, keep=first)


def test_results_may_be_added_to_the_points():
    source = {"a": X[:, 0], "b": X[:, 1]}
    first = tq.thin(source, 6)
    first.points |= {"a": first.points["a"].float(), "forecast": torch.ones(6)}
    assert_extends(tq.thin(source, 9, keep=first), first, 9)


@pytest.mark.parametrize("other", [X[:20], X[:, :2], X + 0.01, {"x": X}])
def test_another_source_is_refused(first, other):
    with pytest.raises(ValueError, match="another source"):
        tq.thin(other, 20, keep=first)


@pytest.mark.parametrize(
    ("keep", "message"),
    [
        (range(11), "for 10 more, pass size=21"),
        ([1, 1], "repeats"),
        ([600], "index 600"),
        ([-1], "index -1"),
        ([0.5], "whole numbers"),
        ([True, False], "whole numbers"),
        (5, "whole numbers"),
    ],
)
def test_bad_indices(keep, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tq.thin(X, 10, keep=keep)


def test_a_quantiser_cannot_keep(first):
    with pytest.raises(ValueError, match="leave out quantiser"):
        tq.thin(X, 20, keep=first, quantiser=tq.Quantiser(tq.EnergyKernel()))
