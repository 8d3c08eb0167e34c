"""Batches with named columns."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
import xarray
from numpy.testing import assert_array_equal

import torchquant as tq
from tests.reference import normal

FRAME = pd.DataFrame(normal(80, 3).numpy() * [1, 2, 3], columns=["a", "chain", "draw"])


def new_stream():
    return tq.StreamingQuantiser(tq.SteinKernel(tq.IMQKernel(1.0)), 5)


@pytest.mark.parametrize("kind", [pd.DataFrame, dict])
def test_columns_go_by_name_even_after_loading(kind):
    plain, first, second = new_stream(), new_stream(), new_stream()
    plain.update(FRAME.to_numpy(), scores=-FRAME.to_numpy())
    first.update(kind(FRAME[:40]), scores=kind(-FRAME[:40]))
    saved = io.BytesIO()
    torch.save(first.state_dict(), saved)
    second.load_state_dict(torch.load(io.BytesIO(saved.getvalue()), weights_only=True))
    second.update(kind(FRAME.iloc[40:, ::-1]), scores=kind(-FRAME[40:]))
    assert_array_equal(second.selection().indices, plain.selection().indices)
    assert second.selection().discrepancy == pytest.approx(plain.selection().discrepancy)


def test_a_frame_of_integers_with_scores():
    frame = pd.DataFrame({"a": np.arange(9) - 4, "chain": 0})
    stream = new_stream()
    stream.update(frame, scores=-frame)
    assert stream.selection().points.dtype == torch.int64


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ({"net": {"w": normal(5)}}, "site 'net' of points.*flat dict"),
        (xarray.Dataset({"a": (("chain", "draw"), normal(2, 5))}), r"from_arviz\(points\)"),
    ],
)
def test_batches_that_cannot_be_held(points, message):
    with pytest.raises(TypeError, match=message):
        tq.StreamingQuantiser(tq.EnergyKernel(), 2).update(points)
