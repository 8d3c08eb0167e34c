"""Slow, plain definitions to test against."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import torch

import torchquant as tq


class Opaque(tq.Kernel):
    """Another kernel seen only through `forward`, which forces autograd and the torch path."""

    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, x, y):
        return self.inner(x, y)


class Counting(Opaque):
    """Counts the kernel values of all its copies."""

    pairs = 0

    def forward(self, x, y):
        Counting.pairs += len(x) * len(y)
        return super().forward(x, y)


class OwnMatern(tq.RadialKernel):
    """The Matérn 3/2 kernel as a user would write it."""

    def profile(self, t):
        r = (3 * t).sqrt()
        return (1 + r) * torch.exp(-r)


def normal(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def standard_log_prob(x):
    return -x.square().sum(1) / 2


def stein_by_definition(base, x, scores_x, y, scores_y):
    """The matrix of the Stein kernel of `base`, which is a function of two single points."""

    def pair(a, score_a, b, score_b):
        slope_a, slope_b = torch.func.jacfwd(base, (0, 1))(a, b)
        mixed = torch.func.jacfwd(torch.func.jacfwd(base, 0), 1)(a, b)
        return mixed.diagonal().sum() + slope_a @ score_b + slope_b @ score_a + base(a, b) * (score_a @ score_b)

    return torch.vmap(torch.vmap(pair, (None, None, 0, 0)), (0, 0, None, None))(x, scores_x, y, scores_y)


def squared_mmd(gram, means, total, indices):
    indices = torch.as_tensor(indices)
    return gram[indices][:, indices].mean() - 2 * means[indices].mean() + total


def greedy_by_enumeration(gram, means, size, unique=False):
    chosen = []
    for _ in range(size):
        allowed = [j for j in range(len(gram)) if not (unique and j in chosen)]
        values = torch.stack([squared_mmd(gram, means, 0, [*chosen, j]) for j in allowed])
        chosen.append(allowed[int((values <= values.min() + 1e-13).nonzero()[0])])
    return chosen


def run_ranks(module, count, folder):
    """Run a module as so many processes, each with its rank and the folder as arguments."""
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    command, root = [sys.executable, "-m", module], Path(__file__).parents[1]
    processes = [subprocess.Popen([*command, str(rank), folder], cwd=root, env=environment) for rank in range(count)]
    try:
        assert [process.wait(600) for process in processes] == [0] * count
    finally:
        for process in processes:
            process.kill()


def run_python(source, **options):
    """Run a program in a new process and return what it prints."""
    done = subprocess.run([sys.executable, "-c", textwrap.dedent(source)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout
