import pytest
import torch
from scipy.stats import energy_distance
from torch.autograd import gradcheck
from torch.testing import assert_close

import torchquant as tq
from tests.reference import Opaque, normal, standard_log_prob
from torchquant.engine.tiled import TiledEvaluator


def test_the_energy_kernel_gives_the_energy_distance():
    x, y, weights = normal(30), normal(50, seed=1), torch.softmax(normal(30, seed=2), 0)
    assert float(tq.mmd(x, y, tq.EnergyKernel(), weights=weights)) == pytest.approx(energy_distance(x, y, weights))


@pytest.mark.slow
@pytest.mark.parametrize("lengthscale", [0.8, [0.5, 2.0], [[1.0, 0.3], [-0.4, 2.0]]])
@pytest.mark.parametrize(
    "loss",
    [
        lambda x, length: tq.mmd(x, normal(6, 2, seed=1), tq.MaternKernel(length)),
        lambda x, length: tq.mmd(normal(6, 2, seed=1), x, tq.IMQKernel(length)),
        lambda x, length: tq.mmd(x, torch.distributions.Normal(x[0], 1.0), tq.GaussianKernel(length)),
        lambda x, length: tq.ksd(x, -x, tq.MaternKernel(length, nu=1.5)),
        lambda x, length: tq.ksd(x, None, tq.SteinKernel(tq.IMQKernel(length), log_prob=lambda z: -z.cosh().sum(1))),
        lambda x, length: tq.ksd(x, -x, Opaque(tq.GaussianKernel(length))),
    ],
)
def test_gradients_reach_the_points_and_the_lengthscale(loss, lengthscale):
    length = torch.tensor(lengthscale, dtype=torch.float64, requires_grad=True)
    assert gradcheck(loss, (normal(4, 2).requires_grad_(), length), fast_mode=True)


def test_gradients_through_many_tiles_match_the_gram_matrix():
    x, kernel = normal(900, 3).requires_grad_(), tq.IMQKernel(torch.nn.Parameter(torch.tensor(0.9)))
    stein = tq.SteinKernel(kernel, log_prob=standard_log_prob)
    wrt = (x, kernel.lengthscale)
    assert_close(torch.autograd.grad(tq.ksd(x, None, stein), wrt), torch.autograd.grad(stein(x).mean().sqrt(), wrt))


def test_a_perfect_match_has_zero_loss_and_a_finite_gradient():
    x = normal(1, 2).requires_grad_()
    loss = tq.mmd(x, x.detach(), tq.GaussianKernel(1.0))
    loss.backward()
    assert loss == 0
    assert x.grad.isfinite().all()


@pytest.mark.parametrize(
    "base", [tq.GaussianKernel([1.0, 2.0, 0.5]), tq.MaternKernel(1.0, nu=1.5), tq.IMQKernel(torch.eye(3) + 0.3)]
)
def test_gradients_by_matrix_products_match_those_by_differences(base, monkeypatch):
    monkeypatch.setattr("torchquant.engine.problem.evaluator_for", TiledEvaluator)
    x = torch.cat([normal(100, 3).repeat(2, 1), 1e-5 * normal(50, 3) + 1e3]) + 1e8

    def values_and_gradients():
        points = x.clone().requires_grad_()
        losses = tq.ksd(points, normal(250, 3), base), tq.mmd(points, x[::3], base + tq.EnergyKernel())
        return losses, [torch.autograd.grad(loss, points) for loss in losses]

    quick = values_and_gradients()
    monkeypatch.setattr("torchquant.kernels.radial._FEW_DIFFERENCES", float("inf"))
    assert_close(quick, values_and_gradients(), rtol=1e-8, atol=1e-10)


def test_the_energy_kernel_refuses_weights_that_do_not_sum_to_one():
    with pytest.raises(ValueError, match="weights sum to 5"):
        tq.mmd(normal(5), normal(9), tq.EnergyKernel(), weights=torch.ones(5))


@pytest.mark.parametrize("requires_grad", [False, True])
def test_every_point_is_scored_once(requires_grad):
    scored = []
    kernel = tq.SteinKernel(tq.IMQKernel(), score=lambda x: scored.append(len(x)) or -x)
    tq.mmd(torch.randn(5, 2, requires_grad=requires_grad), torch.randn(7, 2), kernel)
    assert scored == [5, 7]
