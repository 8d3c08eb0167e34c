import pytest
import torch
from torch.testing import assert_close

import torchquant as tq
from tests.reference import normal, standard_log_prob

PROXY = torch.distributions.Normal(torch.zeros(2).double(), 1.2)


def gradient_free(constant=0.0):
    return tq.GradientFreeSteinKernel(
        tq.IMQKernel(1.0), log_prob=lambda x: standard_log_prob(x) + constant, proxy=PROXY
    )


def test_it_is_the_proxys_stein_kernel_reweighted():
    x = normal(7, 2)
    ratios = (PROXY.log_prob(x).sum(1) - standard_log_prob(x)).exp()
    expected = ratios[:, None] * tq.SteinKernel(tq.IMQKernel(1.0))(x, scores_x=-x / 1.2**2) * ratios
    assert_close(gradient_free()(x), expected)
    assert_close(gradient_free().diag(x), expected.diagonal())


@pytest.mark.parametrize("constant", [-1000.0, 1000.0])
def test_the_normalising_constant_does_not_change_the_choice(constant):
    expected, shifted = (
        tq.Quantiser(kernel)(normal(80, 2), 10) for kernel in (gradient_free(), gradient_free(constant))
    )
    assert torch.equal(shifted.indices, expected.indices)
