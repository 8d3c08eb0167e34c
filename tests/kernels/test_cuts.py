"""The shortcuts for a `forward` made of sums over coordinates give the definition's values, or stand aside."""

from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchquant as tq
from tests.kernels.test_own_forward import Formula, squared
from tests.reference import normal, stein_by_definition
from torchquant.kernels.stein import operator, reverse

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


def expanded(x, y):
    return (x * x).sum(1)[:, None] - 2 * x @ y.T + (y * y).sum(1)


def product_changed_in_place(x, y):
    products = x @ y.T
    products.T.div_(D).add_(1)
    return products**3


def bent_far_out(x, y):
    """Quadratic but for one point, which is neither the first nor the last."""
    return 1 / (1 + squared(*((z + (z - 2.2).relu() ** 3) @ MIXING for z in (x, y))))


QUICK = {
    "multiquadric": lambda x, y: (1 + squared(x, y)) ** -0.5,
    "lengthscales": lambda x, y: (-squared(x / LENGTHS, y / LENGTHS) / 200).exp(),
    "norm": lambda x, y: (1 + gaps(x, y).norm(dim=-1)) * (-gaps(x, y).norm(dim=-1)).exp(),
    "kept dimension": lambda x, y: 1 / (1 + torch.sum(gaps(x, y) ** 2, 2, keepdim=True)[..., 0]),
    "periodic": lambda x, y: gaps(x, y).cos().sum(-1).exp(),
    "additive": lambda x, y: (-gaps(x, y).square()).exp().sum(-1),
    "warped": lambda x, y: 1 / (1 + squared(x.sinh(), y.sinh())),
    "two sums": lambda x, y: (1 + (x[:, None] * y).sum(-1)) ** 2 / (1 + squared(x, y)),
    "changed after the sum": changed_after_the_sum,
    "mixture": lambda x, y: (-squared(x, y)[..., None] / LENGTHS).exp() @ LENGTHS,
    "mixed": lambda x, y: 1 / (1 + squared(x @ MIXING, y @ MIXING)),
    "barely mixed": lambda x, y: 1 / (1 + squared(x + 1e-9 * x @ MIXING, y + 1e-9 * y @ MIXING)),
    "permuted": lambda x, y: 1 / (1 + squared(x.flip(1), y.flip(1))),
    "expanded": lambda x, y: 1 / (1 + expanded(x, y).clamp_min(0)),
    "polynomial": lambda x, y: (1 + x @ MIXING @ (y @ MIXING).T) ** 3,
    "product and sum": lambda x, y: (1 + x @ y.T) ** 2 / (1 + squared(x, y)),
    "product changed in place": product_changed_in_place,
    "mean": lambda x, y: (-gaps(x, y).square().mean(-1)).exp(),
    "einsum": lambda x, y: 1 / (1 + torch.einsum("ijk,ijk->ij", gaps(x, y), gaps(x, y))),
    # Each sum is lopsided, so its matrix of mixed derivatives is not symmetric.
    "lopsided": lambda x, y: (x @ MIXING @ y.T).exp() + (x @ MIXING.T @ y.T).exp(),
}
OTHERS = {
    "normalised": lambda x, y: (-squared(x / x.norm(dim=1)[:, None], y / y.norm(dim=1)[:, None])).exp(),
    "also read directly": lambda x, y: (1 + x[:, :1] * y[:, 0]) / (1 + squared(x, y)),
    "nested": lambda x, y: (gaps(x, y) / (1 + squared(x, y))[..., None]).cos().sum(-1),
    "network": lambda x, y: 1 / (1 + squared((x @ MIXING).tanh(), (y @ MIXING).tanh())),
    "two networks": lambda x, y: sum(1 / (1 + squared(f(x @ MIXING), f(y @ MIXING))) for f in (torch.tanh, torch.sin)),
    "product of features": lambda x, y: (x.sin() @ y.sin().T).exp(),
    "too many sums": lambda x, y: sum((-squared(x, y) / width).exp() for width in (1, 4, 9)),
    "coupled far out": coupled_far_out,
    "bent far out": bent_far_out,
}
# Plain autograd is wrong at the root of zero and at a clamp, and a limit needs a positive definite kernel.
NO_DEFINED_DIAGONAL = {"norm", "expanded", "lopsided"}


def by_definition(function, x, scores_x, y, scores_y):
    return stein_by_definition(lambda a, b: function(a[None], b[None])[0, 0], x, scores_x, y, scores_y).detach()


def points_and_scores():
    x = normal(7, D).clamp(-2, 2)
    x[3, 0] = 3.0
    return x, normal(7, D, seed=1)


@pytest.mark.parametrize("name", QUICK | OTHERS)
@torch.no_grad()
def test_a_column_matches_the_definition(name):
    function = (QUICK | OTHERS)[name]
    x, scores = points_and_scores()
    no_forward_mode = mock.patch.object(operator, "jvp", side_effect=NotImplementedError("forward mode was needed"))
    with no_forward_mode, mock.patch.object(reverse, "by_coordinate", wraps=reverse.by_coordinate) as by_coordinate:
        values = tq.SteinKernel(Formula(function))(x[1:], x[:1], scores_x=scores[1:], scores_y=scores[:1])
    assert_close(values, by_definition(function, x[1:], scores[1:], x[:1], scores[:1]), rtol=1e-11, atol=1e-13)
    assert by_coordinate.called == (name in OTHERS)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in QUICK | OTHERS if name not in NO_DEFINED_DIAGONAL])
@torch.no_grad()
def test_a_gram_matrix_matches_the_definition(name):
    function = (QUICK | OTHERS)[name]
    x, scores = points_and_scores()
    with mock.patch.object(operator, "jvp", wraps=operator.jvp) as forward_mode:
        gram = tq.SteinKernel(Formula(function))(x, scores_x=scores)
    assert_close(gram, by_definition(function, x, scores, x, scores), rtol=1e-11, atol=1e-13)
    assert not (name in QUICK and forward_mode.called)


@pytest.mark.slow
@given(st.integers(1, 40), st.integers(1, 9), st.integers(1, 12), st.sampled_from([0.0, 1e6]), st.integers(0, 99))
@torch.no_grad()
def test_a_quadratic_in_many_tiles_matches_the_built_in_kernel(n, m, d, offset, seed):
    lengthscale = torch.eye(d) + normal(d, d, seed=seed) / (4 * d)
    inverse = torch.linalg.inv(lengthscale).T
    own = Formula(lambda x, y: (1 + (gaps(x, y) @ inverse).square().sum(-1)) ** -0.5)
    x, y = normal(n, d, seed=seed) + offset, normal(m, d, seed=seed + 1) + offset
    y[0] = x[-1]
    y[-1, 0] = x[0, 0]
    scores = {"scores_x": normal(n, d, seed=seed + 2), "scores_y": normal(m, d, seed=seed + 3)}
    with mock.patch.object(reverse, "_TILE_ELEMENTS", 100):
        values = tq.SteinKernel(own)(x, y, **scores)
    assert_close(values, tq.SteinKernel(tq.IMQKernel(lengthscale))(x, y, **scores), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("distance", [torch.cdist, lambda x, y: expanded(x, y).clamp_min(0).sqrt()])
def test_a_kernel_with_a_square_root_makes_the_built_in_choices(distance):
    def matern(x, y):
        r = distance(x, y)
        return (1 + r) * (-r).exp()

    x = normal(40, D)[[*range(40), 0, 1]]
    own = tq.Quantiser(tq.SteinKernel(Formula(matern)))(x, 4, scores=-x)
    built_in = tq.Quantiser(tq.SteinKernel(tq.MaternKernel(3**0.5, nu=1.5)))(x, 4, scores=-x)
    assert torch.equal(own.indices, built_in.indices)
    assert_close(own.history, built_in.history, rtol=1e-6, atol=0)
