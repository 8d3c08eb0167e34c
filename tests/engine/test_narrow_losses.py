"""Losses of float32 and half-precision points, against dense formulae in float64, summed in both ways."""

from contextlib import contextmanager, nullcontext
from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd import grad
from torch.testing import assert_close

import torchquant as tq
from tests.engine.test_gradients import by_products, torch_only
from tests.reference import normal
from torchquant.engine.gradients import discrepancy

WAYS = {"loops": nullcontext, "products": lambda: by_products(block=64)}
# Each is a kernel for a lengthscale, and its profile as a function of r = ‖x − y‖ / ℓ.
KERNELS = {
    "gaussian": (tq.GaussianKernel, lambda r: (-r * r / 2).exp()),
    "imq": (tq.IMQKernel, lambda r: (1 + r * r) ** -0.5),
    "matern": (lambda length: tq.MaternKernel(length, nu=0.5), lambda r: (-r).exp()),
    "energy": (lambda length: (1 / length) * tq.EnergyKernel(), lambda r: -r),
    "bandwidths": (
        lambda length: sum(tq.GaussianKernel(length * factor) for factor in (0.05, 1, 4)),
        lambda r: sum((-r * r / 2 / factor**2).exp() for factor in (0.05, 1, 4)),
    ),
}


@pytest.fixture(params=WAYS)
def way(request):
    with WAYS[request.param]():
        yield request.param


@contextmanager
def precisions_tried():
    tried = []
    with mock.patch.object(discrepancy, "families_of", wraps=discrepancy.families_of) as families_of:
        yield tried
    tried += [call.args[1] for call in families_of.call_args_list]


def dense_mmd(x, y, profile, length):
    def mean(a, b):
        return profile(torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist") / length).mean()

    return (mean(x, x) - 2 * mean(x, y) + mean(y, y)).sqrt()


def dense_ksd(x, scores, length):
    """With the IMQ kernel."""
    gaps = (x[:, None] - x) / length**2
    inverse = 1 / (1 + (x[:, None] - x).square().sum(2) / length**2)
    first_order = x.shape[1] / length**2 + (gaps * (scores[:, None] - scores)).sum(2)
    return (
        (inverse.sqrt() * (scores @ scores.T + inverse * (first_order - 3 * inverse * gaps.square().sum(2))))
        .mean()
        .sqrt()
    )


def errors(loss, truth, *inputs):
    """The relative error of the value, and the greatest in any gradient relative to its largest entry."""
    narrow, wide = (
        [tensor.detach().to(dtype or tensor.dtype).requires_grad_() for tensor in inputs]
        for dtype in (None, torch.float64)
    )
    found, expected = loss(*narrow), truth(*wide)
    assert found.dtype == torch.float32
    pairs = zip(grad(found, narrow), grad(expected, wide), strict=True)
    return abs(found / expected - 1).item(), max(((a - b).abs().max() / b.abs().max()).item() for a, b in pairs)


def mmd_errors(x, y, name, length):
    build, profile = KERNELS[name]
    return errors(lambda x: tq.mmd(x, y, build(length)), lambda x: dense_mmd(x, y.double(), profile, length), x)


@pytest.mark.parametrize("offset", [0, 100])
@pytest.mark.parametrize("name", KERNELS)
def test_ordinary_samples_stay_in_float32_wherever_they_lie(way, name, offset):
    x, y = (normal(150, 32) + 0.25 + offset).float(), (normal(110, 32, seed=1) + offset).float()
    with precisions_tried() as tried:
        value_error, gradient_error = mmd_errors(x, y, name, 32**0.5)
    assert tried == [torch.float32]
    assert value_error < 2e-5
    assert gradient_error < 1e-4


@pytest.mark.parametrize("offset", [0, 100])
@pytest.mark.parametrize("learnt", [False, True])
def test_so_does_a_stein_discrepancy(way, offset, learnt):
    def loss(x, scores, length=None):
        return tq.ksd(x, scores, tq.IMQKernel(length if learnt else 4.0))

    def truth(x, scores, length=4.0):
        return dense_ksd(x, scores, length)

    x = normal(150, 16)
    inputs = [(x + offset).float(), (0.2 - x).float(), *[torch.tensor(4.0)] * learnt]
    with precisions_tried() as tried:
        assert max(errors(loss, truth, *inputs)) < 1e-4
    assert tried == [torch.float32]


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("distinct", [3, 120])
def test_nearly_equal_samples_keep_their_digits(way, name, distinct):
    """With few distinct points the pairs all round alike, which is the case that the error estimate is made for."""
    y = normal(distinct, 12).repeat(120 // distinct, 1).float()
    direction = normal(distinct, 12, seed=1).repeat(120 // distinct, 1)
    for gap in torch.logspace(-4, 0, 9):
        value_error, gradient_error = mmd_errors((y + gap * direction).float(), y, name, 3.0)
        assert value_error < (1e-3 if distinct == 3 else 1e-4)
        assert gradient_error < 1e-3


def test_a_stein_discrepancy_near_zero_keeps_its_digits(way):
    x = torch.special.ndtri((torch.arange(150.0)[:, None] + 0.5) / 150)  # evenly spaced quantiles
    with precisions_tried() as tried:
        found = errors(lambda x: tq.ksd(x, -x, tq.IMQKernel(9.0)), lambda x: dense_ksd(x, -x, 9.0), x)
    assert tried == [torch.float32, torch.float64]
    assert max(found) < 1e-6


SHAPES = {
    "plain": lambda x: x,
    "clusters": lambda x: x + 3000 * (torch.arange(len(x)) % 2)[:, None],
    "outlier": lambda x: torch.cat([x[:1] + 1e6, x[1:]]),
    "heavy tails": lambda x: x**5,
    "repeats": lambda x: x.round(),
    "near repeats": lambda x: x.round() + 1e-4 * x,
}


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
@settings(max_examples=12)
@given(
    n=st.integers(2, 140),
    d=st.sampled_from([1, 2, 9, 70]),
    name=st.sampled_from(list(KERNELS)),
    length=st.sampled_from([0.3, 1.0, 30.0]),
    scale=st.sampled_from([1e-25, 1e-9, 1.0, 1e9, 1e25]),
    seed=st.integers(0, 99),
)
def test_awkward_samples_are_right_by_one_precision_or_another(shape, n, d, name, length, scale, seed):
    x, y = (
        (scale * SHAPES[shape](normal(count, d, seed=seed + count) + 0.3 * (count == n))).float() for count in (n, 141)
    )
    build, profile = KERNELS[name]
    length *= scale * d**0.5
    wide = x.double().requires_grad_()
    expected = dense_mmd(wide, y.double(), profile, length)
    (slopes,) = grad(expected, wide)
    # A gradient may cancel to nothing, so its errors are measured against what one neighbour could add to it.
    allowed = 1e-3 * float(slopes.abs().max()) + 1e-5 / (n * 141 * length * expected.item())
    for way in WAYS.values():
        with way():
            found = tq.mmd(x.requires_grad_(), y, build(length))
        assert found.item() == pytest.approx(expected.item(), rel=1e-3, abs=0)
        assert_close(grad(found, x)[0].double(), slopes, rtol=0, atol=allowed)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_loses_only_its_own_rounding_even_under_autocast(way, dtype):
    x, y = (normal(60, 8) + 20).to(dtype), (normal(50, 8, seed=1) + 20.5).to(dtype)
    with torch.autocast("cpu", dtype), precisions_tried() as tried:
        value_error, gradient_error = mmd_errors(x, y, "imq", 1.5)
    assert tried == [torch.float32]
    assert value_error < 1e-5
    assert gradient_error < torch.finfo(dtype).eps


def test_matrix_products_that_round_like_tf32_are_noticed():
    product = torch.Tensor.addmm_

    def coarse(out, a, b, **options):
        return product(out, *(m.half().float() if m.dtype == torch.float32 else m for m in (a, b)), **options)

    x, y = normal(100, 32).float(), normal(100, 32, seed=1).float()
    with by_products(), mock.patch.object(torch.Tensor, "addmm_", coarse), precisions_tried() as tried:
        assert max(mmd_errors(x, y, "gaussian", 6.0)) < 1e-6
    assert tried == [torch.float32, torch.float64]


def test_a_float64_target_or_a_value_without_a_gradient_is_summed_in_float64():
    x, y = normal(40, 3).float(), normal(30, 3, seed=1)
    expected = dense_mmd(x.double(), y.float().double(), KERNELS["imq"][1], 1.0).float()
    assert tq.mmd(x, y.float(), tq.IMQKernel(1.0)) == expected
    assert tq.mmd(x.requires_grad_(), y.float().double(), tq.IMQKernel(1.0)) == expected


def test_second_derivatives_in_float32(way):
    x, y = normal(5, 2), normal(4, 2, seed=1)
    found = torch.autograd.functional.hessian(lambda x: tq.mmd(x, y.float(), tq.GaussianKernel(1.3)), x.float())
    expected = torch.func.hessian(lambda x: tq.mmd(x, y, tq.GaussianKernel(1.3)))(x)
    assert_close(found.double(), expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("lengthscale", [1.0, [0.7, 1.0, 1.3]])
@pytest.mark.parametrize("nu", [1.5, 2.5])
def test_a_matern_stein_gradient_among_repeated_points(way, nu, lengthscale):
    def loss(x):
        return tq.ksd(x, -x, tq.MaternKernel(lengthscale, nu=nu))

    x = normal(40, 3).repeat(3, 1).float()
    assert max(errors(loss, torch_only()(loss), x)) < 1e-3


@pytest.mark.parametrize("exponent", [-1e3, -1e5, -1e7])
def test_a_steep_multiquadric_magnifies_rounding_and_is_still_right(way, exponent):
    x, y, length = normal(60, 3).float(), normal(50, 3, seed=1).float(), (-exponent) ** 0.5
    found = tq.mmd(x.requires_grad_(), y, tq.IMQKernel(length, exponent=exponent))
    expected = dense_mmd(x.double(), y.double(), lambda r: (exponent * (r * r).log1p()).exp(), length)
    assert found.item() == pytest.approx(expected.item(), rel=1e-3)
