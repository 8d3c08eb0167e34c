"""Screening, merging repeats and streaming from a file must not change one chosen index."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchquant as tq
from tests.reference import greedy_by_enumeration, normal
from torchquant.engine import objective, repeats
from torchquant.engine.fused import screening

CHAINS = {
    "plain": lambda x: (x, -x),
    "biased": lambda x: (x + 3, -x - 3),
    "shifted": lambda x: (x + 1e8, -x),
    "heavy-tailed": lambda x: (x**7, -(x**7)),
    "badly-scaled": lambda x: (x * torch.logspace(-8, 3, x.shape[1]), -x / torch.logspace(-8, 3, x.shape[1])),
    "near-ties": lambda x: (x.round() + 1e-7 * x, -x.round()),
    "runs": lambda x: (x.repeat_interleave(3, 0), -x.repeat_interleave(3, 0)),
    "bfloat16": lambda x: (x.bfloat16(), -x.bfloat16()),
}
BASES = [tq.IMQKernel(1.0), tq.GaussianKernel() + tq.MaternKernel(nu=1.5)]


@pytest.mark.parametrize("chain", CHAINS)
@given(
    n=st.integers(40, 2000),
    d=st.integers(1, 12),
    unique=st.booleans(),
    refine=st.integers(0, 1),
    seed=st.integers(0, 99),
)
def test_screening_changes_nothing(chain, n, d, unique, refine, seed):
    x, scores = CHAINS[chain](normal(n, d, seed=seed))
    quantiser = tq.Quantiser(tq.SteinKernel(BASES[seed % 2]), unique=unique, refine=refine)
    expected = quantiser(x, 30, scores=scores)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(objective, "LARGE", 0)
        if seed % 3:  # otherwise it may hand over to exact sums midway
            patch.setattr(screening.ScreenedSums, "pays", True)
        assert torch.equal(quantiser(x, 30, scores=scores).indices, expected.indices)


@given(seed=st.integers(0, 999), unique=st.booleans())
def test_merged_repeats_match_enumeration(seed, unique):
    x = normal(12, 2, seed=seed).repeat_interleave(normal(12, seed=seed + 1).abs().mul(3).long() + 1, 0)
    gram = tq.GaussianKernel(1.0)(x)
    selection = tq.Quantiser(tq.GaussianKernel(1.0), unique=unique)(x, 12)
    assert selection.indices.tolist() == greedy_by_enumeration(gram, gram.mean(1), 12, unique)


def test_equal_points_with_other_scores_are_not_merged(monkeypatch):
    x, scores = normal(50, 2).repeat_interleave(4, 0), normal(100, 2, seed=1).repeat_interleave(2, 0)
    quantiser = tq.Quantiser(tq.SteinKernel(tq.IMQKernel()), unique=True, refine=2)
    merged = quantiser(x, 60, scores=scores).indices
    monkeypatch.setattr(repeats, "WORTHWHILE", 0)
    assert torch.equal(merged, quantiser(x, 60, scores=scores).indices)


@pytest.mark.parametrize(
    "select",
    [
        lambda x, s: tq.Quantiser(tq.SteinKernel(tq.IMQKernel()))(x, 6, scores=s),
        lambda x, s: tq.Quantiser(tq.SteinKernel(tq.IMQKernel()), strategy=tq.MiniBatch(50, 3))(x, 6, scores=s),
        lambda x, s: tq.Quantiser(tq.GaussianKernel(), torch.distributions.Normal(torch.zeros(24), 1.0))(x, 6),
        lambda x, s: tq.thin(x, 6, scores=s),
    ],
    ids=["greedy-ksd", "mini-batch", "greedy-mmd", "thin"],
)
def test_memory_maps_give_the_same_selection(select, tmp_path):
    x = normal(200_000, 24).numpy()
    np.save(tmp_path / "x.npy", x)
    np.save(tmp_path / "s.npy", -x)
    mapped = [np.load(tmp_path / name, mmap_mode="r") for name in ("x.npy", "s.npy")]
    assert torch.equal(select(*mapped).indices, select(x, -x).indices)
