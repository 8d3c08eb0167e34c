"""The squared MMD as Gretton et al. (2012) write it, and the kernels that it is tried with."""

import os
from contextlib import nullcontext
from unittest import mock

import torch

import torchquant as tq
from tests import machines
from tests.reference import normal


class Deep(tq.Kernel):
    def __init__(self):
        super().__init__()
        self.layer, self.base = torch.nn.Linear(2, 3, bias=False).double(), tq.IMQKernel(1.0)

    def forward(self, x, y):
        return self.base(self.layer(x), self.layer(y))


# In torch 2.6, a distribution that validates its samples cannot run under `vmap`.
PROXY = torch.distributions.Normal(machines.ZEROS, 1.5, validate_args=False)  # checks would break a compiled graph
KERNELS = machines.KERNELS | {
    "deep": Deep,
    "gradient-free": lambda: tq.GradientFreeSteinKernel(tq.IMQKernel(), log_prob=machines.log_prob, proxy=PROXY),
    "linear": tq.LinearKernel,
    "rough": lambda: tq.MaternKernel(nu=0.5),
    "rough-stein": lambda: machines.stein(tq.MaternKernel(nu=1.5)),
    "vector-stein": lambda: machines.stein(tq.GaussianKernel([1.0, 2.0])),
    "columns": lambda: tq.GaussianKernel().on_columns(0) + tq.LinearKernel() * tq.IMQKernel(),
    "learnt": lambda: torch.nn.Parameter(torch.tensor(0.7)) * tq.IMQKernel(torch.nn.Parameter(torch.tensor(1.3))),
}
PATHS = {"engine": nullcontext, "formula": lambda: mock.patch.dict(os.environ, TORCHQUANT_PLAIN_TORCH="1")}


def textbook(matrix, x, y=None, w=None, v=None, unbiased=True):
    """For one pair of sets, from a function that gives kernel matrices."""

    def mean(a, b, left, right, distinct):
        pairs = torch.outer(*(a.new_ones(len(c)) if u is None else u for c, u in ((a, left), (b, right))))
        pairs = pairs * (1 - torch.eye(len(a))) if distinct else pairs
        return (pairs * matrix(a, b)).sum() / pairs.sum()

    within = mean(x, x, w, w, unbiased)
    return within if y is None else within + mean(y, y, v, v, unbiased) - 2 * mean(x, y, w, v, False)


def gaussians(*lengthscales):
    def matrix(a, b):
        squares = (a[:, None] - b).square().sum(2)
        return sum((-squares / (2 * length**2)).exp() for length in lengthscales) / len(lengthscales)

    return matrix


def sets_for(kernel, *batch):
    """Points that need a gradient, and a target unless the kernel has its own."""
    target = None if isinstance(kernel, tq.SteinKernel) else normal(*batch, 9, 2, seed=1) + 0.5
    return normal(*batch, 7, 2).requires_grad_(), target


def with_gradients(value, *inputs):
    return value, *torch.autograd.grad(value.sum(), inputs)
