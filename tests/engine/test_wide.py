"""Wide rows take other paths, which must give the points and the values of the definition."""

import logging
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchquant as tq
from tests.reference import greedy_by_enumeration, normal
from torchquant.engine import Pool, Problem, embedding, objective
from torchquant.engine.fused import evaluator
from torchquant.engine.wide import kernel as wide

WIDTH = 40
KERNELS = {
    "Gaussian": tq.GaussianKernel(),
    "narrow": tq.GaussianKernel(0.5),
    "broad": tq.GaussianKernel(300.0),
    "vector": tq.IMQKernel(torch.linspace(1, 9, WIDTH), exponent=-3.0),
    "rough": tq.MaternKernel(nu=0.5),
    "energy": tq.EnergyKernel(),
    "sum": tq.GaussianKernel(3.0) + 1e-3 * tq.EnergyKernel() + tq.MaternKernel() * torch.tensor(2.0),
}
SHAPES = {
    "normal": lambda x: x,
    "far away": lambda x: x + 1e6,
    "tight clusters": lambda x: x + 1e4 * (torch.arange(len(x)) % 3)[:, None],
    "copies": lambda x: x[torch.arange(len(x)) % 17],
    "binary": lambda x: (x > 1).double(),
    "a plane": lambda x: x[:, :2] @ normal(2, WIDTH),
    "an outlier": lambda x: torch.cat([1e25 * x[:1], x[1:]]),
    "tiny": lambda x: 1e-22 * x,
}


@pytest.fixture(autouse=True, scope="module")
def _every_size_is_large():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(evaluator, "WORTH_PRODUCTS", 0)
        patch.setattr(embedding, "QUICK_PRODUCTS", 0)
        patch.setattr(embedding, "_MIN_ROWS", 1)
        patch.setattr(wide, "_SIDE", 64)
        yield


def wide_form(kernel, x):
    problem = Problem(kernel, Pool(kernel, x), None)
    return problem.kernel, problem.evaluator.wide_kernel(1)


@given(st.sampled_from(list(KERNELS)), st.sampled_from(list(SHAPES)), st.integers(9, 150), st.booleans(), st.booleans())
def test_sums_are_the_definitions_and_no_ceiling_is_below_its_sum(name, shape, n, symmetric, signed):
    x = SHAPES[shape](normal(n, WIDTH, seed=n))
    y = x if symmetric else x[: n // 2 + 1].flip(0)
    weights = normal(len(y)) if signed else normal(len(y)).exp()
    kernel, form = wide_form(KERNELS[name], x)
    matrix = kernel(x, y)
    slack = 1e-9 * (matrix.abs() @ weights.abs()) + 1e-17  # an offset of a million costs six digits
    assert_close(form.matrix(x, y), matrix, rtol=1e-8, atol=1e-17)
    assert ((form.sums(x, y, weights) - matrix @ weights).abs() <= 10 * slack).all()
    ceilings = form.sums(x, y, weights, ceiling=True)
    assert (~ceilings.isfinite() | (ceilings >= matrix @ weights - slack)).all()


def test_a_ceiling_is_close_enough_to_rule_out_most_candidates():
    x, weights = normal(150, WIDTH), torch.full((150,), 1 / 150, dtype=torch.float64)
    kernel, form = wide_form(tq.GaussianKernel(), x)
    assert_close(form.sums(x, x, weights, ceiling=True), kernel(x) @ weights, rtol=2e-5, atol=0)


@pytest.mark.parametrize("shape", [shape for shape in SHAPES if shape not in ("an outlier", "tiny")])
@pytest.mark.parametrize("name", ["Gaussian", "energy", "sum"])
def test_greedy_points_are_those_of_enumeration(name, shape, caplog):
    caplog.set_level(logging.DEBUG, "torchquant")
    x, unique = SHAPES[shape](normal(70, WIDTH)).float(), name == "energy"
    selection = tq.Quantiser(KERNELS[name], unique=unique)(x, 6)
    assert {"running sums: wide", "kernel means: float32, then confirmed"} <= set(caplog.messages)
    gram = selection.kernel(x.double())
    assert selection.indices.tolist() == greedy_by_enumeration(gram, gram.mean(1), 6, unique)
    chosen = selection.indices
    squared = gram[chosen][:, chosen].mean() - 2 * gram[chosen].mean() + gram.mean()
    assert selection.discrepancy == pytest.approx(float(squared) ** 0.5, rel=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"refine": 2},
        {"strategy": tq.Herding()},
        {"strategy": tq.NonMyopic(3)},
        {"target": tq.Empirical(normal(90, WIDTH, seed=1), normal(90).exp())},
        {"target": torch.distributions.Normal(torch.zeros(WIDTH), 1.0)},
    ],
    ids=["swaps", "herding", "blocks", "a weighted sample", "a distribution"],
)
def test_other_uses_of_the_sums_choose_as_plain_torch_does(options, monkeypatch):
    monkeypatch.setattr(objective, "LARGE", 0)
    monkeypatch.setattr(tq.strategies.non_myopic, "MAX_DENSE", 10)
    x = normal(150, WIDTH).float()
    quick = tq.Quantiser(tq.GaussianKernel(), **options)(x, 9)
    monkeypatch.setenv("TORCHQUANT_PLAIN_TORCH", "1")
    plain = tq.Quantiser(tq.GaussianKernel(), **options)(x, 9)
    assert torch.equal(quick.indices, plain.indices)
    assert_close(quick.history, plain.history)


def test_the_layout_and_dtype_of_the_rows_change_nothing(tmp_path):
    x = (4 * normal(300, WIDTH)).round()
    np.save(tmp_path / "columns.npy", np.asfortranarray(x.numpy().astype(np.float16)))
    expected = tq.Quantiser(tq.GaussianKernel())(x, 9)
    for rows in (x.bfloat16(), x.long(), x.T.contiguous().T, np.load(tmp_path / "columns.npy", mmap_mode="r")):
        selection = tq.Quantiser(tq.GaussianKernel())(rows, 9)
        assert torch.equal(selection.indices, expected.indices)
        assert_close(selection.history, expected.history)


def test_the_discrepancy_is_of_the_rows_as_they_were():
    x = normal(100, WIDTH).float()
    selection = tq.Quantiser(tq.GaussianKernel(6.0))(x, 5)
    expected = float(tq.mmd(selection.points.double(), x.double(), selection.kernel))
    x.zero_()
    assert pickle.loads(pickle.dumps(selection)).discrepancy == pytest.approx(expected)


def test_products_that_round_to_bfloat16_are_not_trusted(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "torchquant")
    x, mm = normal(150, WIDTH).float(), torch.mm
    expected = tq.Quantiser(tq.GaussianKernel())(x, 20).indices

    def rounding(a, b, out):
        return mm(*(part.bfloat16().float() if part.dtype == torch.float32 else part for part in (a, b)), out=out)

    monkeypatch.setattr(torch, "mm", rounding)
    assert torch.equal(tq.Quantiser(tq.GaussianKernel())(x, 20).indices, expected)
    assert "set to round" in caplog.text
