"""Sample a regression whose noise varies with SGHMC, distil it into 5 networks, and export their mean and interval.

It writes export.pt2, which needs only torch: `mean, low, high = torch.export.load("export.pt2").module()(x)`.
"""

import argparse
import copy
import subprocess
import sys
from collections.abc import Iterator

import torch
from torch import nn
from torch.distributions import Normal

import torchquant as tq

KEPT, PROBABILITY = 5, 0.9
STEP, FRICTION, BATCH = 3e-6, 0.05, 128
WARMUP, EVERY = 4000, 20

SERVER = """
import sys, torch
served = torch.export.load("export.pt2").module()
print(f"A new process, in which torchquant is {'' if 'torchquant' in sys.modules else 'not '}imported, predicts:")
x = torch.tensor([[-1.5], [0.0], [1.5]])
for place, mean, low, high in zip(x[:, 0], *served(x)):
    print(f"  at {place:4.1f}, {mean:5.2f} within ({low:5.2f}, {high:5.2f})")
"""


def observations(count: int) -> tuple[torch.Tensor, torch.Tensor]:
    """A sine wave whose noise grows from left to right."""
    x = 4 * torch.rand(count) - 2
    return x[:, None], (2 * x).sin() + (0.1 + 0.1 * (x + 2)) * torch.randn(count)


def as_normal(returned: torch.Tensor) -> Normal:
    """The network's two outputs are the mean and, before a softplus, the deviation of the noise."""
    return Normal(returned[:, 0], nn.functional.softplus(returned[:, 1]) + 0.01)


def sghmc(model: nn.Module, x: torch.Tensor, y: torch.Tensor, count: int) -> Iterator[dict[str, torch.Tensor]]:
    """Stochastic-gradient Hamiltonian Monte Carlo (Chen, Fox and Guestrin, 2014), with a standard normal prior."""
    velocities = [torch.zeros_like(parameter) for parameter in model.parameters()]
    for step in range(1, WARMUP + EVERY * count + 1):
        batch = torch.randint(len(y), (BATCH,))
        model.zero_grad()
        (-as_normal(model(x[batch])).log_prob(y[batch]).mean() * len(y)).backward()
        with torch.no_grad():
            for parameter, velocity in zip(model.parameters(), velocities, strict=True):
                noise = torch.randn_like(parameter) * (2 * FRICTION * STEP) ** 0.5
                parameter += velocity.mul_(1 - FRICTION).add_(noise - STEP * (parameter.grad + parameter))
        if step > WARMUP and step % EVERY == 0:
            yield copy.deepcopy(model.state_dict())


class Served(nn.Module):
    """Export records a module's `forward`, so this says what the file will compute."""

    def __init__(self, ensemble: tq.Ensemble) -> None:
        super().__init__()
        self.ensemble = ensemble

    def forward(self, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        mixture = self.ensemble.predictive(x)  # one pass of the members
        low, high = mixture.icdf(torch.tensor([[1 - PROBABILITY], [1 + PROBABILITY]]) / 2)
        return mixture.mean, low, high


def judge(name: str, ensemble: tq.Ensemble, x: torch.Tensor, y: torch.Tensor) -> None:
    low, high = ensemble.interval(x, PROBABILITY)
    likelihood, covered = ensemble.predictive(x).log_prob(y).mean(), ((low < y) & (y < high)).float().mean()
    print(f"{name:16} held-out log likelihood {likelihood:.3f}, {PROBABILITY:.0%} intervals cover {covered:.1%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=300, help=f"the number of networks, at least {KEPT}")
    count = parser.parse_args().draws

    torch.manual_seed(0)
    train, (probe, _), test = observations(300), observations(500), observations(2000)
    model = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 2))
    members = list(sghmc(model, *train, count))

    reading = {"output": "distribution", "transform": as_normal}
    small = tq.compress_ensemble(model, members, KEPT, inputs=probe, distil=300, **reading)
    print(small.report)
    judge(f"all {count}", tq.Ensemble(model, members, **reading), *test)
    judge("every k-th", tq.Ensemble(model, members[:: count // KEPT][:KEPT], **reading), *test)
    judge("distilled", small, *test)

    program = torch.export.export(
        Served(small), (probe,), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},), strict=False
    )
    torch.export.save(program, "export.pt2")
    subprocess.run([sys.executable, "-c", SERVER], check=True)
