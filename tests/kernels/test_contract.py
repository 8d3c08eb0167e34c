"""What every kernel must do."""

import copy
import pickle

import pytest
import torch
from torch.testing import assert_close

import torchquant as tq
from tests.reference import Opaque, OwnMatern, greedy_by_enumeration, normal

MATRIX = torch.tensor([[1.0, 0.2, 0.0], [0.5, 2.0, 0.0], [-0.3, 0.1, 0.7]])
KERNELS = {
    "gaussian": tq.GaussianKernel(),
    "gaussian-vector": tq.GaussianKernel([0.5, 1.0, 2.0]),
    "imq": tq.IMQKernel(),
    "imq-matrix-exponent": tq.IMQKernel(MATRIX, exponent=-0.8),
    "matern-0.5": tq.MaternKernel(nu=0.5),
    "matern-1.5": tq.MaternKernel(nu=1.5),
    "matern-2.5": tq.MaternKernel(),
    "energy": tq.EnergyKernel(),
    "linear": tq.LinearKernel(),
    "sum": 2 * tq.GaussianKernel() + (tq.LinearKernel() + tq.EnergyKernel()) * 0.5,
    "users-own": Opaque(tq.IMQKernel()),
    "users-profile": OwnMatern(),
    "columns": tq.IMQKernel([0.5, 2.0]).on_columns([-1, 0]) + (tq.EnergyKernel() + tq.LinearKernel()).on_columns(1),
    "product": tq.GaussianKernel().on_columns(slice(2)) * (2 * tq.MaternKernel().on_columns(2) + tq.IMQKernel(MATRIX)),
    "users-product": Opaque(tq.IMQKernel()).on_columns([0, 1]) * OwnMatern().on_columns([False, True, True]),
}


@pytest.fixture(params=KERNELS)
def kernel(request):
    return KERNELS[request.param]


def test_symmetric_with_a_matching_diagonal(kernel):
    x, y = normal(7, 3), normal(4, 3, seed=1)
    assert kernel(x, y).shape == (7, 4)
    assert_close(kernel(x, y), kernel(y, x).T)
    assert_close(kernel(x), kernel(x, x.clone()))
    assert_close(kernel.diag(x), kernel(x).diagonal())


def test_positive_on_weights_that_sum_to_zero(kernel):
    centring = torch.eye(20, dtype=torch.float64) - 1 / 20
    assert torch.linalg.eigvalsh(centring @ kernel(normal(20, 3)) @ centring).min() > -1e-12


def test_gradients_are_finite_at_repeated_points(kernel):
    x = normal(5, 3).repeat(2, 1).requires_grad_()
    kernel(x).sum().backward()
    assert x.grad.isfinite().all()


@pytest.mark.parametrize("unique", [False, True])
def test_greedy_selection_matches_enumeration(kernel, unique):
    x = normal(40, 3)
    gram = kernel(x)
    selection = tq.Quantiser(kernel, unique=unique)(x, 12)
    assert selection.indices.tolist() == greedy_by_enumeration(gram, gram.mean(1), 12, unique)
    assert selection.discrepancy == pytest.approx(float(tq.mmd(selection.points, x, kernel)))


def test_a_large_shift_changes_nothing(kernel):
    x = (normal(300, 3) * 2**20).round() / 2**20  # exact after the shift
    plain, shifted = tq.Quantiser(kernel)(x, 20), tq.Quantiser(kernel)(x + 1e8, 20)
    assert torch.equal(plain.indices, shifted.indices)
    assert_close(plain.history, shifted.history)


def test_copies_and_dtypes(kernel):
    x = normal(6, 3)
    for twin in (copy.deepcopy(kernel), pickle.loads(pickle.dumps(kernel))):
        assert_close(twin(x), kernel(x))
    assert_close(kernel(x.float()), kernel(x).float())
