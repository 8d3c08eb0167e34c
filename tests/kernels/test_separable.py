"""The shortcut for a `forward` made of sums over coordinates gives the definition's values, or stands aside."""

import pytest
import torch
from torch.testing import assert_close

import torchquant as tq
from tests.kernels.test_own_forward import Formula, squared
from tests.reference import normal, stein_by_definition
from torchquant.kernels.stein import reverse, separable

D = 8
LENGTHS = torch.logspace(-1, 1, D, dtype=torch.float64)
MIXING = normal(D, D, seed=3) / 3


def gaps(x, y):
    return x[:, None] - y


def changed_after_the_sum(x, y):
    squares = gaps(x, y).square()
    total = squares.sum(-1)
    squares.mul_(3)
    return 1 / total.add_(1)


def coupled_far_out(x, y):
    def warped(z):
        return z + (z.roll(1, 1) - 2.2).relu() ** 3

    return 1 / (1 + squared(warped(x), warped(y)))


SEPARABLE = {
    "multiquadric": lambda x, y: (1 + squared(x, y)) ** -0.5,
    "lengthscales": lambda x, y: (-squared(x / LENGTHS, y / LENGTHS) / 200).exp(),
    "norm": lambda x, y: (1 + gaps(x, y).norm(dim=-1)) * (-gaps(x, y).norm(dim=-1)).exp(),
    "kept dimension": lambda x, y: 1 / (1 + torch.sum(gaps(x, y) ** 2, 2, keepdim=True)[..., 0]),
    "periodic": lambda x, y: gaps(x, y).cos().sum(-1).exp(),
    "additive": lambda x, y: (-gaps(x, y).square()).exp().sum(-1),
    "warped": lambda x, y: 1 / (1 + squared(x.sinh(), y.sinh())),
    "two sums": lambda x, y: (1 + (x[:, None] * y).sum(-1)) ** 2 / (1 + squared(x, y)),
    "changed after the sum": changed_after_the_sum,
}
OTHERS = {
    "mixed": lambda x, y: 1 / (1 + squared(x @ MIXING, y @ MIXING)),
    "barely mixed": lambda x, y: 1 / (1 + squared(x + 1e-9 * x @ MIXING, y + 1e-9 * y @ MIXING)),
    "permuted": lambda x, y: 1 / (1 + squared(x.flip(1), y.flip(1))),
    "normalised": lambda x, y: (-squared(x / x.norm(dim=1)[:, None], y / y.norm(dim=1)[:, None])).exp(),
    "also read directly": lambda x, y: (1 + x @ y.T) / (1 + squared(x, y)),
    "nested": lambda x, y: (gaps(x, y) / (1 + squared(x, y))[..., None]).cos().sum(-1),
    "coupled far out": coupled_far_out,
}


@pytest.mark.parametrize("name", SEPARABLE | OTHERS)
def test_a_column_matches_the_definition(name, monkeypatch):
    function = (SEPARABLE | OTHERS)[name]
    answered = []

    def watched(*arguments):
        values = separable.separable_stein(*arguments)
        answered.append(values is not None)
        return values

    monkeypatch.setattr(reverse, "separable_stein", watched)
    x, scores = normal(4, D).clamp(-2, 2), normal(4, D, seed=1)
    x[3, 0] = 3.0
    with torch.no_grad():
        values = tq.SteinKernel(Formula(function))(x[1:], x[:1], scores_x=scores[1:], scores_y=scores[:1])
    expected = stein_by_definition(lambda a, b: function(a[None], b[None])[0, 0], x[1:], scores[1:], x[:1], scores[:1])
    assert_close(values, expected.detach(), rtol=1e-11, atol=1e-13)
    assert answered == [name in SEPARABLE]


def test_a_kernel_with_a_square_root_makes_the_built_in_choices():
    def matern(x, y):
        r = torch.cdist(x, y)
        return (1 + r) * (-r).exp()

    x = normal(40, D)[[*range(40), 0, 1]]
    own = tq.Quantiser(tq.SteinKernel(Formula(matern)))(x, 4, scores=-x)
    built_in = tq.Quantiser(tq.SteinKernel(tq.MaternKernel(3**0.5, nu=1.5)))(x, 4, scores=-x)
    assert torch.equal(own.indices, built_in.indices)
    assert_close(own.history, built_in.history, rtol=1e-6, atol=0)
