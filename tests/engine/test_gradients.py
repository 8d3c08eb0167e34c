"""The compiled gradients of `mmd` and `ksd`, against finite differences, the torch path and formulae."""

import os
from contextlib import contextmanager, nullcontext
from itertools import cycle
from unittest import mock

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad, grad, gradcheck, gradgradcheck
from torch.distributions import Normal
from torch.nn.utils import parametrize
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchquant as tq
from tests.reference import Opaque, normal, run_python
from torchquant.engine.gradients import compiled as loops
from torchquant.engine.gradients import discrepancy, products
from torchquant.engine.tiled import TiledEvaluator

SMOOTH = {
    "gaussian": tq.GaussianKernel,
    "imq": tq.IMQKernel,
    "imq-power": lambda length: tq.IMQKernel(length, exponent=-1.3),
    "matern-3/2": lambda length: tq.MaternKernel(length, nu=1.5),
    "matern-5/2": tq.MaternKernel,
    "sum": lambda length: 0.5 * (tq.GaussianKernel(length) + 3 * tq.IMQKernel(2 * length)) + tq.MaternKernel(0.7),
}
KERNELS = SMOOTH | {
    "matern-1/2": lambda length: tq.MaternKernel(length, nu=0.5),
    "energy": lambda length: tq.EnergyKernel() + tq.GaussianKernel(length),
    "linear": lambda length: 2 * tq.LinearKernel() + tq.IMQKernel(length),
}
LENGTHS = {"scalar": 0.8, "vector": [0.5, 2.0, 1.1], "matrix": [[1.0, 0.3, 0.1], [-0.4, 2.0, 0.0], [0.2, 0.5, 0.7]]}
LOSSES = [("mmd", name) for name in KERNELS] + [("ksd", name) for name in SMOOTH]


@contextmanager
def compiled_only():
    """Fails unless the compiled gradients run, and torch makes no tile."""
    with (
        mock.patch.object(loops, "in_parallel", wraps=loops.in_parallel) as started,
        mock.patch.object(TiledEvaluator, "_tile", side_effect=AssertionError("the torch path ran")),
    ):
        yield
    assert started.called


def never_compiled():
    return mock.patch.object(loops, "in_parallel", side_effect=AssertionError("the compiled gradients ran"))


@contextmanager
def torch_only():
    with mock.patch.dict(os.environ, TORCHQUANT_PLAIN_TORCH="1"):
        yield


@contextmanager
def by_products(block=16):
    """Gives the CPU an accelerator's way of summing, in blocks of a few rows."""
    with (
        mock.patch.object(discrepancy, "squared_mmd_in_loops", wraps=products.squared_mmd_by_products) as summed,
        mock.patch.object(products, "tile_elements", return_value=block**2),
    ):
        yield summed


def leaves(*values):
    return [torch.as_tensor(value, dtype=torch.float64).clone().requires_grad_() for value in values]


def value_and_gradients(loss, inputs):
    value = loss(*inputs)
    return value, grad(value, [tensor for tensor in inputs if tensor.requires_grad])


def assert_paths_agree(loss, inputs, rtol=1e-9, atol=1e-11):
    with compiled_only():
        found = value_and_gradients(loss, inputs)
    with torch_only():
        expected = value_and_gradients(loss, inputs)
    assert_close(found, expected, rtol=rtol, atol=atol)


def of_everything(loss, name, length, n, m):
    """A loss as a function of all that it can be differentiated by, and those inputs."""

    def mmd(x, weights, length, y, target_weights):
        return tq.mmd(x, tq.Empirical(y, target_weights), KERNELS[name](length), weights=weights)

    def ksd(x, weights, length, scores):
        return tq.ksd(x, scores, KERNELS[name](length), weights=weights)

    weights = normal(n, seed=2) / n
    shared = normal(n, 3), weights - weights.mean() + 1 / n, LENGTHS[length]
    if loss == "mmd":
        return mmd, leaves(*shared, normal(m, 3, seed=1), normal(m, seed=3).exp())
    return ksd, leaves(*shared, normal(n, 3, seed=1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "name", "length"), [(*pair, length) for pair, length in zip(LOSSES, cycle(LENGTHS), strict=False)]
)
def test_every_gradient_matches_finite_differences_and_the_torch_path(loss, name, length):
    with compiled_only():
        assert gradcheck(*of_everything(loss, name, length, 5, 4), fast_mode=True, check_batched_grad=True)
    assert_paths_agree(*of_everything(loss, name, length, 71, 97))


@pytest.mark.parametrize("length", [*LENGTHS, "constant"])
@pytest.mark.parametrize(("loss", "name"), LOSSES)
def test_matrix_products_give_every_gradient_too(loss, name, length):
    function, inputs = of_everything(loss, name, length if length in LENGTHS else "scalar", 21, 27)
    inputs[2].requires_grad_(length in LENGTHS)
    with by_products(), mock.patch.object(TiledEvaluator, "_tile", side_effect=AssertionError("they were refused")):
        found = value_and_gradients(function, inputs)
    with torch_only():
        assert_close(found, value_and_gradients(function, inputs), rtol=1e-9, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "name", "length"),
    [("mmd", "sum", "matrix"), ("mmd", "energy", "scalar"), ("mmd", "linear", "vector"), ("ksd", "sum", "vector")],
)
def test_second_derivatives(loss, name, length):
    function, inputs = of_everything(loss, name, length, 4, 3)
    assert gradgradcheck(function, inputs, fast_mode=True)
    assert_close(grad(function(*inputs), inputs, create_graph=True), grad(function(*inputs), inputs))


def test_second_derivatives_of_inputs_that_are_made_from_one_another():
    def loss(x):
        kernel = tq.GaussianKernel(x.std())
        return (
            tq.mmd(x, x[:2] * 2, kernel, weights=x[:, 0]) + tq.mmd(x, x, kernel, weights=x[:, 1]) + tq.ksd(x, x, kernel)
        )

    (x,) = leaves(normal(4, 2))
    found = torch.autograd.functional.hessian(loss, x, vectorize=True)
    with torch_only():
        assert_close(found, torch.autograd.functional.hessian(loss, x))


@pytest.mark.parametrize(("loss", "wanted"), [("mmd", i) for i in range(5)] + [("ksd", i) for i in range(4)])
def test_one_gradient_at_a_time(loss, wanted):
    function, inputs = of_everything(loss, "sum", "scalar", 70, 101)
    inputs = [tensor.requires_grad_(i == wanted) for i, tensor in enumerate(inputs)]
    assert_paths_agree(function, inputs)
    expected = value_and_gradients(function, inputs)
    with by_products():
        assert_close(value_and_gradients(function, inputs), expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(("n", "m", "d"), [(1, 1, 1), (32, 33, 2), (65, 1, 129), (2, 64, 4)])
def test_the_edges_of_blocks_and_strided_points(n, m, d):
    def loss(x, y):
        return tq.mmd(x.T, y[::2], tq.GaussianKernel(d**0.5)) + tq.ksd(x.T, x.T.sin(), tq.IMQKernel(d**0.5))

    assert_paths_agree(loss, leaves(normal(d, n), normal(2 * m, d, seed=1)))


@pytest.mark.parametrize("length", LENGTHS)
@pytest.mark.parametrize(
    ("loss", "name"), [(loss, name) for loss, name in LOSSES if name.startswith(("matern", "energy"))]
)
def test_coincident_points_far_from_the_origin(loss, name, length):
    def function(x, other, length):
        return getattr(tq, loss)(x, other, KERNELS[name](length))

    x = normal(23, 3).repeat(3, 1) + 1e8
    other = x[5:12] if loss == "mmd" else normal(69, 3, seed=1)
    assert_paths_agree(function, leaves(x, other, LENGTHS[length]))


@pytest.mark.parametrize("name", SMOOTH)
def test_a_constant_lengthscale_keeps_stein_gaps_exact_among_repeats_and_distant_clusters(name):
    def loss(x, scores, weights):
        return tq.ksd(x, scores, SMOOTH[name](6.0), weights=weights)

    cluster = normal(12, 35)
    x = torch.cat([cluster, cluster, cluster + 1e-7 * normal(12, 35, seed=1), cluster + 1e12])
    assert_paths_agree(loss, leaves(x, normal(48, 35, seed=2), normal(48, seed=3)))


@pytest.mark.parametrize("scale", [1e-45, 1e45])
def test_a_stein_discrepancy_scales_inversely_with_its_points(scale):
    def loss(x, scale):
        return scale * tq.ksd(x * scale, -x / scale, tq.MaternKernel(scale, nu=1.5))

    (x,) = leaves(normal(9, 2))
    with compiled_only():
        found = value_and_gradients(lambda x: loss(x, scale), [x])
    with torch_only():
        assert_close(found, value_and_gradients(lambda x: loss(x, 1.0), [x]))


def test_second_derivatives_of_a_stein_discrepancy_with_a_constant_lengthscale():
    inputs = leaves(normal(4, 3), normal(4, 3, seed=1))
    assert gradgradcheck(lambda x, scores: tq.ksd(x, scores, tq.IMQKernel(0.8)), inputs, fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16, torch.int64])
@pytest.mark.parametrize("count", [1, 6, 7])
def test_a_problem_is_centred_on_the_lower_median(dtype, count):
    x = (9 * normal(count, 3)).to(dtype)
    before = x.clone()
    with mock.patch("torchquant.engine.problem.evaluator_for", wraps=TiledEvaluator) as evaluator_for:
        tq.mmd(x, normal(2, 3), tq.GaussianKernel(1.0))
    _, centre = evaluator_for.call_args.args
    assert_close(centre, x.double().median(0).values[None], rtol=0, atol=0)
    assert torch.equal(x, before)


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_the_energy_distance_on_a_line_has_a_gradient_of_signs(scale):
    x = torch.cat([normal(40), torch.tensor([1e-25, 2e-25, 0.0, 0.0])]) * scale
    y = torch.cat([normal(30, seed=1) * scale, x[:3]])
    with compiled_only():
        (found,) = grad(tq.mmd(x.requires_grad_(), y, tq.EnergyKernel()) ** 2, x)
    assert_close(found, 2 * ((x[:, None] - y).sign().mean(1) - (x[:, None] - x).sign().mean(1)) / len(x))


@pytest.mark.filterwarnings("ignore:overflow encountered in square")
@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_points_and_lengthscale_may_be_too_large_or_small_to_square(scale):
    (x,) = leaves(normal(9, 2))
    y = normal(7, 2, seed=1)
    with compiled_only():
        found = value_and_gradients(lambda x: tq.mmd(x * scale, y * scale, tq.GaussianKernel(scale)), [x])
    assert_close(found, value_and_gradients(lambda x: tq.mmd(x, y, tq.GaussianKernel(1.0)), [x]))


@pytest.mark.parametrize(("distance", "path"), [(2.0**17, compiled_only), (2.0**40, nullcontext)])
def test_a_float32_lengthscale_and_two_distant_clusters(distance, path):
    def gradients(distance):
        x, y = ((64 * normal(40, 3, seed=seed)).round() / 64 for seed in (0, 1))  # so that a shift is exact
        scores = torch.cat([-x, y])
        x, y = (torch.cat([points, points + distance]) for points in (x, y))
        length = torch.tensor(1.3, requires_grad=True)
        kernel = tq.GaussianKernel(length)
        return grad(tq.mmd(x, y, kernel), length), grad(tq.ksd(x, scores, kernel), length)

    with path():
        found = gradients(distance)
    with torch_only():
        assert_close(found, gradients(64.0), rtol=1e-5, atol=0)


def test_a_perfect_match_has_no_gradient():
    (x,) = leaves(normal(100, 3))
    with compiled_only():
        (found,) = grad(tq.mmd(x, x.detach(), tq.EnergyKernel() + tq.MaternKernel([1.0, 2.0, 3.0], nu=0.5)), x)
    assert not found.any()


@pytest.mark.parametrize(
    "loss",
    [
        lambda x, a: tq.mmd(x, normal(50, 3, seed=1) + a, tq.GaussianKernel() + tq.MaternKernel()),
        lambda x, a: tq.mmd(x, Normal(a, a.exp()), tq.GaussianKernel(a.exp())),
        lambda x, a: tq.mmd(x, Normal(a, 1.0), tq.GaussianKernel() + 2 * tq.GaussianKernel(3.0)),
        lambda x, a: tq.ksd(x, None, tq.SteinKernel(tq.IMQKernel(), log_prob=lambda z: -(z - a).cosh().sum(1))),
        lambda x, a: tq.ksd(x, None, tq.SteinKernel(tq.IMQKernel(), score=lambda z: a - z**3)),
        lambda x, a: tq.mmd(x[:30], x[25:] + 1, tq.SteinKernel(tq.GaussianKernel(), score=lambda z: a - z)),
    ],
    ids=["median", "closed-form", "closed-form-sum", "log_prob", "score", "stein-and-sample"],
)
def test_every_kind_of_target(loss):
    assert_paths_agree(loss, leaves(normal(45, 3), normal(3, seed=2) / 3))


def test_a_lengthscale_that_is_kept_positive_by_a_parametrisation():
    kernel = tq.GaussianKernel(nn.Parameter(torch.ones(3, dtype=torch.float64)))
    parametrize.register_parametrization(kernel, "lengthscale", nn.Softplus())
    assert_paths_agree(lambda _: tq.mmd(normal(40, 3), normal(9, 3, seed=1), kernel), list(kernel.parameters()))


def test_the_gradient_is_of_the_loss_as_it_was_computed():
    x, weights = leaves(normal(6, 2), normal(6))
    kernel = tq.IMQKernel(1.0)
    expected = grad(tq.ksd(x, -x, kernel, weights=weights), x)
    first, second = (tq.ksd(x, -x, kernel, weights=weights) for _ in range(2))
    kernel.exponent = -2.0
    with torch.no_grad():
        weights.zero_()
        x.zero_()
    assert_close(grad(first, x, create_graph=True), expected)
    for _ in range(2):
        assert_close(grad(second, x, retain_graph=True), expected)


def test_a_target_that_was_made_in_inference_mode():
    with torch.inference_mode():
        target = normal(9, 2, seed=1)
    assert_paths_agree(lambda x: tq.mmd(x, target, tq.EnergyKernel()), leaves(normal(6, 2)))


class Doubled(tq.GaussianKernel):
    def forward(self, x, y):
        return 2 * super().forward(x, y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "factor"),
    [(Doubled(1.0), 2), (tq.GaussianKernel(1.0) + Opaque(tq.GaussianKernel(1.0)), 2)],
)
def test_users_kernels_take_the_torch_path(kernel, factor):
    def loss(x, kernel):
        return tq.mmd(x, normal(5, 2, seed=1), kernel) + tq.ksd(x, -x, kernel)

    (x,) = leaves(normal(6, 2))
    with never_compiled():
        found = grad(loss(x, kernel), x)
    assert_close(found, grad(loss(x, factor * tq.GaussianKernel(1.0)), x))


def mixed_loss(x):
    kernel = tq.GaussianKernel(1.0)
    return tq.mmd(x, torch.eye(2), kernel) + tq.mmd(x, Normal(torch.zeros(2), 1.0), kernel) + tq.ksd(x, -x, kernel)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("requires_grad", [False, True])
def test_forward_mode(requires_grad):
    x, direction = normal(6, 2), normal(6, 2, seed=2)
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(x.clone().requires_grad_(requires_grad), direction)
        found = forward_ad.unpack_dual(mixed_loss(dual)).tangent
    assert_close(found, (grad(mixed_loss(x.requires_grad_()), x)[0] * direction).sum())


@pytest.mark.parametrize(
    "gradient_of",
    [
        torch.func.grad(mixed_loss),
        lambda x: grad(torch.vmap(lambda share: share * mixed_loss(x))(torch.full((2,), 0.5)).sum(), x)[0],
        lambda x: grad(checkpoint(mixed_loss, x, use_reentrant=False), x)[0],
    ],
    ids=["func.grad", "vmap", "checkpoint"],
)
def test_inside_transforms(gradient_of):
    (x,) = leaves(normal(6, 2))
    assert_close(gradient_of(x), grad(mixed_loss(x), x)[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_inside_a_compiled_function():
    (x,) = leaves(normal(6, 2))
    compiled = torch.compile(lambda x: tq.ksd(2 * x, -x) ** 2, backend="eager")
    with compiled_only():
        found = grad(compiled(x), x)
    assert_close(found, grad(tq.ksd(2 * x, -x) ** 2, x))


def test_threads_share_the_work():
    function, inputs = of_everything("mmd", "gaussian", "vector", 700, 500)
    before = torch.get_num_threads()
    results = []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(value_and_gradients(function, inputs))
    finally:
        torch.set_num_threads(before)
    assert_close(*results, rtol=1e-11, atol=1e-14)


def test_the_graph_holds_memory_linear_in_the_points():
    x, y = leaves(normal(300, 2), normal(300, 2, seed=1))
    sizes = []
    with compiled_only(), torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
        (tq.mmd(x, y, tq.GaussianKernel([1.0, 2.0])) + tq.ksd(x, y)).backward()
    assert max(sizes) <= 4 * len(x)


def test_overflow_is_reported():
    (x,) = leaves(normal(5, 2))
    with pytest.raises(ValueError, match="the kernel gave NaN or infinity"):
        tq.ksd(x, x * 1e200)


@pytest.mark.slow
def test_nothing_is_compiled_for_gradients_until_one_is_wanted():
    program = """
    import torch, torchquant as tq
    from torchquant.engine.gradients.witness_loops import radial_sums, stein_sums
    x = torch.randn(5, 2)
    tq.ksd(x, -x), tq.mmd(x, -x, tq.EnergyKernel())
    with torch.no_grad():
        tq.ksd(x.requires_grad_(), -x)
    print(len(radial_sums.signatures), len(stein_sums.signatures))
    tq.ksd(x, -x)
    print(len(radial_sums.signatures), len(stein_sums.signatures))
    """
    assert run_python(program).split() == ["0", "0", "0", "1"]
