"""`MMDLoss` through the compiler's later stages, which are too slow for every run."""

import math

import pytest
import torch
from torch.testing import assert_close

import torchquant as tq
from tests import machines
from tests.losses.textbook import with_gradients
from tests.reference import normal


@pytest.mark.parametrize(
    "target", [normal(9, 2, seed=1), machines.TARGETS["normal"], machines.TARGETS["samples"]], ids=type
)
def test_a_compiled_loss_follows_new_sizes_and_medians(target):
    torch.compiler.reset()
    loss = tq.MMDLoss(scales=(0.5, 2))
    is_whole = torch.__version__ >= (2, 7) or not isinstance(target, torch.distributions.Distribution)
    compiled = torch.compile(loss, fullgraph=is_whole, backend="aot_eager")
    for count in (5, 8, 11):
        x = normal(count, 2).requires_grad_()
        assert_close(with_gradients(compiled(x, target), x), with_gradients(loss(x, target), x))
    assert compiled(x * math.nan, target).isnan()


def test_inductor_keeps_the_value_the_gradient_and_nan():
    loss, mask = tq.MMDLoss(scales=(0.5, 1, 2)), torch.arange(20) > 3
    x, y = normal(2, 20, 3).float().requires_grad_(), normal(2, 25, 3, seed=1).float()
    compiled = torch.compile(loss, fullgraph=True)
    assert_close(with_gradients(compiled(x, y, weights=mask), x), with_gradients(loss(x, y, weights=mask), x))
    assert compiled(x, y * math.inf, weights=mask).isnan()
