"""Columns that are kept for swaps must change no choice, and must not pile up."""

import weakref
from collections import Counter

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchquant as tq
from tests.reference import normal
from torchquant.engine import objective
from torchquant.engine.kernel_columns import KernelColumns

GRAM = normal(12, 12).numpy()


@given(st.lists(st.integers(0, 11), max_size=60), st.booleans())
def test_swaps_compute_each_held_column_once_and_keep_few_others(replacements, keeps):
    def compute(index):
        made.append(weakref.ref(column := GRAM[index].copy()))
        return column

    made, chosen, totals = [], [0, 1, 2], np.zeros(12)
    held = Counter(chosen)
    columns = KernelColumns(compute, held if keeps else None)
    columns.add_to(totals, held)
    for turn, new in enumerate(replacements):
        old, computed = chosen[turn % 3], len(made)
        is_known = new in chosen
        for index, copies in ((old, -1), (new, 1)):
            held[index] += copies
            columns.add_to(totals, {index: copies})
        chosen[turn % 3] = new
        assert len(made) - computed == (int(not is_known) if keeps else 2)
        assert sum(column() is not None for column in made) <= 3 * keeps
    np.testing.assert_allclose(totals, GRAM[chosen].sum(0), atol=1e-12)


@pytest.mark.parametrize("unique", [False, True])
@pytest.mark.parametrize("repeats", [1, 3])
@pytest.mark.parametrize("options", [{"refine": 5}, {"strategy": tq.NonMyopic(4)}, {"strategy": tq.KernelThinning()}])
def test_kept_columns_change_no_choice(options, repeats, unique, monkeypatch):
    monkeypatch.setattr(tq.strategies.non_myopic, "MAX_DENSE", 10)
    x = normal(200, 3).repeat_interleave(repeats, 0)
    quantiser = tq.Quantiser(tq.GaussianKernel(), unique=unique, **options)
    kept = quantiser(x, 12).indices
    monkeypatch.setattr(objective, "MOST_KEPT", 0)
    assert torch.equal(quantiser(x, 12).indices, kept)
