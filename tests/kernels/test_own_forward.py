"""The Stein kernel of any `forward`, whichever mode of autograd finds it."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchquant as tq
from tests.reference import greedy_by_enumeration, normal, stein_by_definition
from torchquant.kernels.stein import operator as stein_operator

WEIGHTS = nn.Parameter(normal(3, 4, seed=5))


class Formula(tq.Kernel):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x, y):
        return self.function(x, y)


def squared(x, y):
    return (x[:, None] - y).square().sum(-1)


def cauchy(x, y):
    return 1 / (1 + squared(x, y))


def deep(x, y):
    return cauchy((x @ WEIGHTS).tanh(), (y @ WEIGHTS).tanh())


def frozen(x, y):
    with torch.no_grad():
        features = x.sin(), y.sin()
    return cauchy(*features) + cauchy(x, y)


def branching(x, y):
    return cauchy(x, y) if float(x.detach().abs().max()) < 1e30 else x @ y.T


def in_place(x, y):
    return squared(x, y).neg_().exp_().mul_(2)


class Sine(torch.autograd.Function):
    """Forward mode is right for it, but reverse mode would lose its second derivative."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x):
        return x.sin()

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def jvp(ctx, tangent):
        return tangent * ctx.saved_tensors[0].cos()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, gradient):
        return gradient * ctx.saved_tensors[0].cos()


QUICK = {
    "cauchy": cauchy,
    "polynomial": lambda x, y: (1 + x @ y.T) ** 3,
    "periodic": lambda x, y: (x[:, None] - y).cos().sum(-1).exp(),
    "additive": lambda x, y: cauchy(x[:, :1], y[:, :1]),
    "centred": lambda x, y: cauchy(x - x.mean(0), y - x.mean(0)),
    "flattened": lambda x, y: cauchy(x.view(-1).view(-1, 3), y),
    "constant": lambda x, y: x.new_ones(len(x), len(y)),
    "deep": deep,
    "branching": branching,
}
SLOW = {
    "frozen": frozen,
    "in-place": in_place,
    "compact": lambda x, y: torch.where(squared(x, y) < 4, (4 - squared(x, y)) ** 3.5, 0),
    "custom": lambda x, y: cauchy(Sine.apply(x), Sine.apply(y)),
}
DEFINITIONS = {"branching": cauchy, "custom": lambda x, y: cauchy(x.sin(), y.sin())}


@pytest.mark.slow
@pytest.mark.parametrize("name", QUICK | SLOW)
def test_values_and_choices_match_the_definition(name):
    function = (QUICK | SLOW)[name]
    definition = DEFINITIONS.get(name, function)
    x, scores = normal(12, 3)[[*range(12), 0]], normal(13, 3, seed=1)
    gram = stein_by_definition(lambda a, b: definition(a[None], b[None])[0, 0], x, scores, x, scores).detach()
    stein = tq.SteinKernel(Formula(function))
    with torch.no_grad():
        assert_close(stein(x, x[:3], scores_x=scores, scores_y=scores[:3]), gram[:, :3])
        assert_close(stein.diag(x, scores=scores), gram.diagonal())
    assert tq.Quantiser(stein)(x, 5, scores=scores).indices.tolist() == greedy_by_enumeration(gram, 0 * gram[0], 5)


@pytest.mark.parametrize("name", QUICK)
def test_a_greedy_step_needs_no_forward_mode(name, monkeypatch):
    monkeypatch.delattr(stein_operator, "jvp")
    x = normal(20, 3)
    tq.Quantiser(tq.SteinKernel(Formula(QUICK[name])))(x, 3, scores=-x)
    assert WEIGHTS.grad is None


def test_many_tiles_in_inference_mode():
    x = normal(5000, 8)
    expected = tq.Quantiser(tq.SteinKernel(tq.IMQKernel(1.0, exponent=-1)))(x, 3, scores=-x)
    with torch.inference_mode():
        assert_close(tq.Quantiser(tq.SteinKernel(Formula(cauchy)))(x, 3, scores=-x).history, expected.history)


def test_gradients_pass_through_a_single_column():
    x = normal(4, 3).requires_grad_()
    stein = tq.SteinKernel(Formula(deep), score=torch.neg)
    expected = stein_by_definition(lambda a, b: deep(a[None], b[None])[0, 0], x, -x, x[:1], -x[:1])
    assert_close(*(torch.autograd.grad(values.sum(), [x, WEIGHTS]) for values in (stein(x, x[:1]), expected)))


@pytest.mark.slow
@pytest.mark.parametrize("profile", [lambda r: (1 + 3**0.5 * r) * (-(3**0.5) * r).exp(), lambda r: 1 / (1 + r * r)])
def test_a_kernel_with_float32_layers_has_the_diagonal_of_its_float64_twin(profile):
    def diagonal(dtype):
        def forward(x, y):
            features = [(points.to(dtype) @ WEIGHTS.to(dtype)).tanh() for points in (x, y)]
            return profile(torch.cdist(*features)).double()

        kernel = tq.SteinKernel(Formula(forward))
        return torch.stack([tq.ksd(point[None], scores=-point[None], kernel=kernel) for point in normal(6, 3)])

    assert_close(diagonal(torch.float32), diagonal(torch.float64), rtol=1e-2, atol=0)


def matern(r):
    return (1 + r) * (-r).exp()


@pytest.mark.parametrize("columns", [1, 6])
@pytest.mark.parametrize("distance", [torch.abs, lambda gap: gap.square().sqrt()], ids=["abs", "sqrt"])
def test_points_that_share_only_some_coordinates(distance, columns):
    """As a Gibbs sampler's do. The product of Matérn kernels has its Stein kernel in closed form."""
    x, scores = normal(6, 3), normal(6, 3, seed=1)
    x[1:4, 0] = x[0, 0]
    x[3:5, 1] = x[0, 1]
    x[5] = x[0]
    gap = x[:, None] - x[:columns]
    r = gap.abs()
    log_slope, relative_mixed = -gap / (1 + r), (1 - r) / (1 + r)
    operator = relative_mixed + log_slope * (scores[:columns] - scores[:, None]) + scores[:, None] * scores[:columns]
    stein = tq.SteinKernel(Formula(lambda x, y: matern(distance(x[:, None] - y)).prod(-1)))
    with torch.no_grad():
        values = stein(x, x[:columns], scores_x=scores, scores_y=scores[:columns])
    assert_close(values, matern(r).prod(-1) * operator.sum(-1), rtol=1e-6, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("offset", "d"), [(100, 9), (300, 2), (3000, 4)])
def test_rounding_far_from_zero_is_not_taken_for_a_kink(offset, d):
    def expanded(x, y):
        return (x @ y.T - (x * x).sum(1)[:, None] / 2 - (y * y).sum(1) / 2).exp()

    for seed in range(3):
        x = normal(6, d, seed=seed)
        assert_close(
            tq.ksd(x + offset, -x, Formula(expanded)), tq.ksd(x, -x, tq.GaussianKernel(1.0)), rtol=1e-5, atol=0
        )


@pytest.mark.parametrize("statistic", [torch.median, torch.mean])
def test_a_bandwidth_taken_from_the_batch_gets_a_warning(statistic):
    class Adaptive(tq.Kernel):
        def forward(self, x, y):
            t = (x[:, None] - y).square().sum(-1)
            return (-t / (statistic(t.detach()) + 1e-8)).exp()

    x = normal(40, 3)
    for call in (lambda: tq.ksd(x, -x, Adaptive()), lambda: tq.Quantiser(Adaptive())(x, 3)):
        with pytest.warns(tq.AccuracyWarning, match="different values in different calls"):
            call()
