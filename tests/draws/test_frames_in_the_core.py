"""Outside `thin` too, frames with the same labels in another order give what clean arrays give."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
import xarray as xr
from torch.testing import assert_close

import torchquant as tq

KERNEL = tq.GaussianKernel([1.0, 2.0, 30.0])
X = np.random.default_rng(0).standard_normal((40, 3)) * [1, 2, 30]
Y = X[::2] + 0.5
WEIGHTS = np.linspace(1, 9, 40) / 200
LABELS = [f"row {number}" for number in range(40)]


def frame(values, index=None):
    return pd.DataFrame(values, columns=["a", "b", "c"], index=index)


CALLS = {
    "mmd": lambda x, y: tq.mmd(x, y, KERNEL),
    "Empirical": lambda x, y: tq.mmd(x, pickle.loads(pickle.dumps(tq.Empirical(y))), KERNEL),
    "kernel": KERNEL,
    "Quantiser": lambda x, y: tq.Quantiser(KERNEL, y)(x, 5).history,
    "target of a selection": lambda x, y: tq.Quantiser(KERNEL, y)(x, 5).target.points,
    "Candidates": lambda x, y: tq.Quantiser(KERNEL, y)(tq.Candidates(x), 5).history,
    "thin": lambda x, y: tq.thin(x, 5, quantiser=tq.Quantiser(KERNEL, y)).history,
    "optimal_weights": lambda x, y: tq.optimal_weights(x, y, KERNEL),
}


@pytest.mark.filterwarnings("ignore::UserWarning")  # of how few the draws are
@pytest.mark.parametrize("library", [lambda table: table, pl.from_pandas], ids=["pandas", "polars"])
@pytest.mark.parametrize("name", CALLS)
def test_a_targets_columns_go_by_name(name, library):
    assert_close(CALLS[name](library(frame(X)), library(frame(Y)[["c", "a", "b"]])), CALLS[name](X, Y))


BESIDE = {
    "Empirical": (WEIGHTS, lambda x, weights: tq.Empirical(x, weights).weights),
    "mmd": (WEIGHTS, lambda x, weights: tq.mmd(x, Y, KERNEL, weights=weights)),
    "cubature": (WEIGHTS, lambda x, values: tq.cubature(x, values, Y, KERNEL).mean),
    "ksd": (-X, tq.ksd),
    "Quantiser": (-X, lambda x, scores: tq.Quantiser(tq.SteinKernel(KERNEL))(x, 5, scores=scores).history),
}


@pytest.mark.parametrize("name", BESIDE)
def test_rows_go_by_label_or_say_that_they_do_not(name):
    values, call = BESIDE[name]

    def backwards(index):
        return (pd.Series(values, index) if values.ndim == 1 else frame(values, index)).iloc[::-1]

    assert_close(call(frame(X, LABELS), backwards(LABELS)), call(X, values))
    with pytest.warns(UserWarning, match=r"matched by position.*\.loc\[points.index\]"):
        assert_close(call(frame(X), backwards(None)), call(X, values[::-1]))


@pytest.mark.parametrize("test", [tq.mmd_test, tq.ksd_test])
def test_the_tests_warn_of_what_would_blind_them(test):
    chains = torch.randn(4, 500, generator=torch.Generator().manual_seed(0))
    with pytest.warns(UserWarning, match=r"\[\.\.\., None\]"):
        test(chains, 3 - chains)
    with pytest.warns(UserWarning, match="lengthscale for each"):
        test(X * [1, 1, 100], -X, tq.GaussianKernel() if test is tq.mmd_test else None)


@pytest.mark.parametrize("test", [tq.mmd_test, tq.ksd_test])
def test_the_tests_read_chains_and_draws_by_name(test):
    first, second = np.random.default_rng(0).standard_normal((2, 4, 100, 2))

    def variable(values):
        return xr.DataArray(values, dims=("chain", "draw", "school"))

    assert test(variable(first).transpose(), variable(second)) == test(first, second)
    assert test(variable(first)[..., 0], variable(second)[..., 0]) == test(first[..., :1], second[..., :1])
    with pytest.raises(TypeError, match="list of frames"):
        test([frame(X), frame(X)], frame(X))


def test_mmd_test_warns_when_rounding_hides_everything():
    with pytest.warns(UserWarning, match="rounding"):
        tq.mmd_test(X, Y + 10, tq.GaussianKernel(1e9))
