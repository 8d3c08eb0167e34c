"""The rules for input, through the public calls."""

import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchquant as tq
from tests.reference import normal
from torchquant.sources import read_draws

GRID = (normal(200, 3) * 8).round().numpy()  # exact in every dtype
STEIN = tq.Quantiser(tq.SteinKernel(tq.IMQKernel()))


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def data_frame(array):
    import pandas as pd

    return pd.DataFrame(array)


FORMS = {
    "read-only": read_only,
    "strided": lambda x: np.repeat(x, 2, axis=1)[:, ::2],
    "reversed": lambda x: x[::-1].copy()[::-1],
    "column-major": np.asfortranarray,
    "big-endian": lambda x: x.astype(">f8"),
    "long-double": lambda x: x.astype(np.longdouble),
    "list": np.ndarray.tolist,
    "list-of-tensors": lambda x: list(torch.tensor(x)),
    "data-frame": data_frame,
    "nullable-data-frame": lambda x: data_frame(x).astype("Int64"),
    "requires-grad": lambda x: torch.tensor(x, requires_grad=True),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_selection(form):
    selection = STEIN(FORMS[form](GRID), 15, scores=FORMS[form](-GRID))
    assert torch.equal(selection.indices, STEIN(GRID, 15, scores=-GRID).indices)
    np.testing.assert_array_equal(selection.points, GRID[selection.indices])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.int8, torch.int64])
def test_points_keep_their_dtype_and_sums_are_float64(dtype):
    selection = tq.Quantiser(tq.SteinKernel(tq.IMQKernel(), score=torch.neg))(torch.tensor(GRID).to(dtype), 15)
    assert selection.points.dtype == dtype
    assert_close(selection.history, STEIN(GRID, 15, scores=-GRID).history, rtol=1e-13, atol=0)


def test_one_dimensional_input_keeps_its_shape():
    assert STEIN(GRID[:, 0], 4, scores=-GRID[:, 0]).points.shape == (4,)


def test_a_tiny_coordinate_with_its_own_lengthscale():
    x, scale = normal(300, 2), torch.tensor([1.0, 1e-8], dtype=torch.float64)
    expected = tq.Quantiser(tq.GaussianKernel(1.0))(x, 20).indices
    for lengthscale in (scale, scale.diag()):
        assert torch.equal(tq.Quantiser(tq.GaussianKernel(lengthscale))(x * scale, 20).indices, expected)


@pytest.mark.parametrize(
    "x",
    [
        normal(10, 2).repeat_interleave(9, 0),
        torch.cat([normal(40, 2), torch.ones(40, 1)], 1),
        normal(40, 3).softmax(1),
        normal(5, 60),
        torch.cat([torch.zeros(50, 2), normal(3, 2)]),
        torch.ones(7, 2),
        normal(1, 3),
    ],
    ids=["repeats", "constant", "collinear", "wide", "zero-median", "all-equal", "one-row"],
)
def test_awkward_chains(x):
    selection = STEIN(x, 8, scores=-x)
    gram = selection.kernel(selection.points.double(), scores_x=-selection.points)
    assert selection.discrepancy == pytest.approx(float(gram.mean().sqrt()))


def spoiled(value):
    x = GRID.copy()
    x[[17, 90], 1] = value
    return x


@pytest.mark.parametrize(
    ("candidates", "size", "scores", "error", "message"),
    [
        (spoiled(np.nan), 3, GRID, ValueError, "candidates has NaN in row 17"),
        (GRID, 3, spoiled(np.inf), ValueError, "scores has an infinite value in row 17"),
        (np.ma.masked_invalid(spoiled(np.inf)), 3, GRID, ValueError, "candidates has NaN in row 17"),
        (GRID, 3, GRID[:, :2], ValueError, r"scores has shape \[200, 2\]"),
        (GRID, 3, GRID * 1e200, ValueError, "too large"),
        (GRID[:0], 3, None, ValueError, "candidates is empty"),
        (GRID[None], 3, None, ValueError, r"shape \[n\] or \[n, d\]"),
        (GRID, 0, GRID, ValueError, "size must be at least 1"),
        (GRID, 2.5, GRID, TypeError, "size must be an integer"),
        (GRID, 10**12, GRID, ValueError, "GiB"),
        (GRID, 3, None, ValueError, "needs scores"),
        ([[1, 2], [3]], 1, None, TypeError, "rectangular"),
        (["a", "b"], 1, None, TypeError, "of numbers"),
        (None, 1, None, TypeError, "of numbers"),
        (GRID * 1j, 1, None, TypeError, "complex"),
    ],
)
def test_bad_input_names_its_cause(candidates, size, scores, error, message):
    with pytest.raises(error, match=message):
        STEIN(candidates, size, scores=scores)


def test_more_unique_points_than_there_are():
    with pytest.raises(ValueError, match=r"only 200 candidates.*unique=False"):
        tq.Quantiser(tq.EnergyKernel(), unique=True)(GRID, 201)


def test_scores_for_a_kernel_that_would_ignore_them():
    with pytest.raises(ValueError, match="SteinKernel"):
        tq.Quantiser(tq.IMQKernel())(GRID, 2, scores=-GRID)


@pytest.mark.parametrize("quantiser", [None, tq.Quantiser(tq.GaussianKernel(3.0))])
def test_a_pickled_selection_holds_no_more_than_the_slice_that_it_was_given(quantiser):
    whole, weights = normal(50_000, 3), torch.linspace(1, 2, 200)
    saved = pickle.dumps(tq.thin(whole[-200:], 5, weights=weights, quantiser=quantiser))
    assert len(saved) < whole.nbytes / 10
    assert pickle.loads(saved).target.points.shape[1] == 3


def test_weights_whose_sum_overflows():
    shares = normal(200).sigmoid()
    assert_close(read_draws(GRID, weights=1e308 * shares).weights, shares / shares.sum())
