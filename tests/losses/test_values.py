"""What `MMDLoss` computes, by one pass and by the formula, against the textbook and a peer."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.autograd import gradcheck, gradgradcheck
from torch.nn.utils import parametrize
from torch.testing import assert_close

import torchquant as tq
from tests import machines
from tests.losses.textbook import KERNELS, PATHS, gaussians, sets_for, textbook, with_gradients
from tests.reference import Opaque, normal
from torchquant.engine.gradients import formula


@pytest.fixture(params=PATHS)
def path(request):
    with PATHS[request.param]():
        yield request.param


@pytest.mark.parametrize("unbiased", [True, False])
@pytest.mark.parametrize("name", KERNELS)
def test_every_kernel_on_a_weighted_batch(name, unbiased, path):
    kernel = KERNELS[name]()
    x, y = sets_for(kernel, 2)
    w, v = normal(2, 7, seed=2).exp(), None if y is None else normal(2, 9, seed=3).exp()
    found = tq.MMDLoss(kernel, unbiased=unbiased, reduction="none")(x, y, weights=w, target_weights=v)
    expected = []
    for i in range(2):
        fixed = kernel._resolve(*((x[i], w[i]) if y is None else (y[i], v[i])))
        expected.append(textbook(fixed, x[i], y if y is None else y[i], w[i], v if v is None else v[i], unbiased))
    inputs = x, *kernel.parameters()
    assert_close(with_gradients(found, *inputs), with_gradients(torch.stack(expected), *inputs))


@given(st.integers(2, 70), st.integers(2, 70), st.integers(1, 12), st.booleans(), st.booleans(), st.booleans())
def test_any_sizes_with_several_scales(n, m, d, unbiased, narrow, both):
    x, y = normal(n, d).requires_grad_(), (normal(m, d, seed=1) + 0.3).requires_grad_(both)
    inputs = (x, y) if both else (x,)
    expected = with_gradients(textbook(gaussians(0.75, 1.5, 4.5), x, y, unbiased=unbiased), *inputs)
    loss = tq.MMDLoss(tq.GaussianKernel(1.5), scales=(0.5, 1, 3), unbiased=unbiased)
    for path in PATHS.values():
        with path():
            found = loss(x.float(), y.float()) if narrow else loss(x, y)
            tolerance = 1e-6 if narrow else 1e-13
            assert_close(with_gradients(found.double(), *inputs), expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("make", [tq.IMQKernel, lambda length: Opaque(tq.IMQKernel(length))])
@pytest.mark.parametrize("wrap", [lambda base: base, machines.stein], ids=["mmd", "ksd"])
@pytest.mark.parametrize(
    "length", [torch.tensor(0.8), torch.tensor([[1.0, 0.0], [0.5, 2.0]])], ids=["number", "matrix"]
)
def test_scales_multiply_the_lengthscale(make, wrap, length, path):
    x, y = sets_for(wrap(make(length)))
    expected = sum(textbook(wrap(make(scale * length)), x, y) for scale in (0.5, 2)) / 2
    assert_close(with_gradients(tq.MMDLoss(wrap(make(length)), scales=(0.5, 2))(x, y), x), with_gradients(expected, x))


@pytest.mark.parametrize("name", machines.TARGETS)
def test_the_biased_form_is_the_square_of_mmd(name, path):
    x, target = normal(2, 7, 2).requires_grad_(), machines.TARGETS[name]
    expected = sum(tq.mmd(own, target, tq.GaussianKernel()) ** 2 for own in x)
    found = tq.MMDLoss(unbiased=False, reduction="sum")(x, target)
    assert_close(with_gradients(found, x), with_gradients(expected, x))


@pytest.mark.parametrize("name", ["gaussian", "laplacian", "energy"])
def test_geomloss_gives_half_of_the_biased_form(name, path):
    from geomloss import SamplesLoss

    kernel = {"gaussian": tq.GaussianKernel(3.0), "laplacian": tq.MaternKernel(3.0, 0.5), "energy": tq.EnergyKernel()}
    x, y = normal(3, 40, 10).requires_grad_(), normal(3, 50, 10, seed=1) + 0.3
    w, v = normal(3, 40, seed=2).softmax(1), normal(3, 50, seed=3).softmax(1)
    expected = 2 * SamplesLoss(name, blur=3.0, backend="tensorized")(w, x, v, y)
    found = tq.MMDLoss(kernel[name], unbiased=False, reduction="none")(x, y, weights=w, target_weights=v)
    # GeomLoss keeps each distance above 1e-4, even a point's from itself.
    assert_close(with_gradients(found, x), with_gradients(expected, x), rtol=0, atol=2e-5)


@pytest.mark.parametrize("kernel", [tq.GaussianKernel(1.0), tq.EnergyKernel(), machines.stein(tq.IMQKernel(1.0))])
def test_the_unbiased_form_has_a_mean_of_zero(kernel):
    x, y = normal(4000, 6, 2), None if isinstance(kernel, tq.SteinKernel) else normal(4000, 9, 2, seed=1)
    for unbiased in (True, False):
        losses = tq.MMDLoss(kernel, unbiased=unbiased, reduction="none")(x, y, weights=torch.arange(1, 7))
        assert (losses.mean().abs() < 3 * losses.std() / math.sqrt(4000)) == unbiased


def test_the_unbiased_form_has_no_mean_under_a_distribution():
    loss = tq.MMDLoss(tq.GaussianKernel(1.0), scales=(0.5, 2), reduction="none")
    losses = loss(normal(200, 5, 2), machines.TARGETS["normal"])
    assert losses.mean().abs() < 3 * losses.std() / math.sqrt(200)


@pytest.mark.parametrize("padding", [0.0, -1e9, 3e38, math.nan, math.inf])
@pytest.mark.parametrize("name", ["gaussian", "energy", "sum", "stein"])
def test_a_mask_is_the_same_as_fewer_points(name, padding, path):
    loss = tq.MMDLoss(KERNELS[name]())
    x, y = (None if rows is None else rows.float() for rows in sets_for(loss.kernel))

    def padded(rows):
        return None if rows is None else torch.cat([rows.new_full((20, 2), padding), rows])

    masks = {"weights": torch.arange(27) >= 20, "target_weights": None if y is None else torch.arange(29) >= 20}
    assert_close(with_gradients(loss(padded(x), padded(y), **masks), x), with_gradients(loss(x, y), x))


def test_leading_dimensions_broadcast(path):
    x, y, loss = normal(2, 1, 7, 2), normal(3, 9, 2, seed=1), tq.MMDLoss(reduction="none")
    expected = torch.tensor([[loss(own[0], other) for other in y] for own in x])
    assert_close(loss(x, y), expected)
    assert_close(loss(x, y[0]), expected[:, :1])
    assert_close(loss(x[0, 0], y), expected[0])
    assert_close(tq.MMDLoss()(x, y), expected.mean())


@pytest.mark.parametrize("name", ["gaussian", "vector", "energy", "sum", "stein", "vector-stein", "learnt"])
def test_first_and_second_derivatives(name, path):
    loss = tq.MMDLoss(KERNELS[name]().resolve(machines.X))
    x, y = sets_for(loss.kernel, 2)
    inputs = (x,) if y is None else (x, y.requires_grad_())
    assert gradcheck(loss, inputs, fast_mode=True, check_forward_ad=y is not None, check_batched_grad=True)
    assert gradgradcheck(loss, inputs, fast_mode=True)


def test_second_derivatives_under_a_median_for_each_set():
    x, y = sets_for(None, 2)
    assert gradgradcheck(lambda x: tq.MMDLoss(scales=(1, 2))(x, y), x, fast_mode=True)


@pytest.mark.parametrize("unbiased", [True, False])
def test_weights_have_gradients_even_at_zero(unbiased, path):
    x, y = sets_for(None)
    w, v = normal(7, seed=2).relu().requires_grad_(), normal(9, seed=3).exp().requires_grad_()
    found = tq.MMDLoss(tq.GaussianKernel(1.0), unbiased=unbiased)(x, y, weights=w, target_weights=v)
    assert_close(with_gradients(found, w, v), with_gradients(textbook(gaussians(1), x, y, w, v, unbiased), w, v))


def test_one_weight_that_dwarfs_the_rest(path):
    x, y = sets_for(None)
    w = torch.tensor([50.0, 0, 0, 0, 0, 0, 0], dtype=torch.float64).softmax(0)
    assert_close(tq.MMDLoss(tq.GaussianKernel(1.0))(x, y, weights=w), textbook(gaussians(1), x, y, w))


@pytest.mark.parametrize("outlier", [0, 1e12])
@pytest.mark.parametrize("kernel", [tq.GaussianKernel(2.0), tq.GaussianKernel([2.0] * 10), tq.MaternKernel(2.0, 0.5)])
def test_float32_far_from_the_origin_with_repeats(kernel, outlier, path):
    x, y = (normal(30, 10) + 1000).float(), (normal(40, 10, seed=1) + 1000.5).float()
    x[0], x[1], x[2] = x[0] + outlier, x[3], y[0]
    wide = x.double().requires_grad_()
    expected = with_gradients(textbook(kernel, wide, y.double()), wide)
    assert_close(with_gradients(tq.MMDLoss(kernel)(wide.float(), y).double(), wide), expected, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("rough", [False, True], ids=["energy", "matern"])
def test_kinks_between_saturated_probabilities(rough, path):
    x, y = (30 * normal(200, 1)).float().sigmoid().double().requires_grad_(), (normal(200, 1, seed=1) > 0).double()
    kernel, profile = (tq.MaternKernel(1.0, 0.5), torch.exp) if rough else (tq.EnergyKernel(), torch.positive)
    expected = with_gradients(textbook(lambda a, b: profile(-(a - b.T).abs()), x, y), x)[1]
    found = with_gradients(tq.MMDLoss(kernel)(x.float(), y.float()), x)[1]
    assert (found - expected).norm() < 0.01 * expected.norm()


@pytest.mark.parametrize("name", ["energy", "product", "users", "stein"])
def test_the_formula_keeps_no_matrix_of_a_large_set(name, monkeypatch):
    monkeypatch.setattr(formula, "tile_elements", lambda device: 1)
    kernel = KERNELS[name]().resolve(machines.X)
    x, y = normal(200, 2).requires_grad_(), None if name == "stein" else normal(150, 2, seed=1)
    saved = {}

    def note(tensor):
        saved[tensor.data_ptr()] = tensor.numel()
        return tensor

    with PATHS["formula"](), torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        found = tq.MMDLoss(kernel)(x, y)
    assert sum(saved.values()) < 200**2 / 8
    assert_close(with_gradients(found, x), with_gradients(textbook(kernel, x, y), x))


def test_tiles_are_recomputed_with_the_parameters_of_the_call(monkeypatch):
    monkeypatch.setattr(formula, "tile_elements", lambda device: 1)
    loss = tq.MMDLoss(Opaque(tq.GaussianKernel(nn.Parameter(torch.tensor(5.0)))))
    x, y, length = normal(40, 2), normal(30, 2, seed=1), torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    found = torch.func.functional_call(loss, {"kernel.inner.lengthscale": length}, (x, y))
    assert_close(with_gradients(found, length), with_gradients(textbook(gaussians(length), x, y), length))


def test_learnt_weights_of_a_sum_find_the_telling_kernel():
    parts = [nn.Parameter(torch.tensor(0.5)) * tq.GaussianKernel(length) for length in (1.0, 100.0)]
    for part in parts:
        parametrize.register_parametrization(part, "weight", nn.Softplus())
    loss, x, y = tq.MMDLoss(sum(parts)), normal(100, 2), 2 * normal(100, 2, seed=1)
    optimiser = torch.optim.Adam(loss.parameters(), 0.3)
    for _ in range(20):
        optimiser.zero_grad()
        (-loss(x, y) / sum(part.weight for part in parts)).backward()
        optimiser.step()
    near, far = (part.weight.item() for part in parts)
    assert near > 10 * far
    fixed = near * tq.GaussianKernel(1.0) + far * tq.GaussianKernel(100.0)
    assert_close(tq.mmd(x, y, loss.kernel), tq.mmd(x, y, fixed))
    assert_close(tq.Quantiser(loss.kernel)(x, 5).history, tq.Quantiser(fixed)(x, 5).history)
