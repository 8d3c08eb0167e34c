"""Train a network to generate a banana-shaped distribution from a sample of it. The loss is the energy kernel's MMD."""

import argparse

import torch
from torch import nn

import torchquant as tq

BATCH, NOISE = 256, 4


def banana(count):
    """x₁ is standard normal, and x₂ is normal about a parabola in x₁."""
    first, noise = torch.randn(2, count)
    return torch.column_stack([first, (first**2 + noise) / 2])


def generate(network, count):
    return network(torch.randn(count, NOISE))


@torch.no_grad()
def report(name, points, held_out):
    figures = [*points.mean(0), *points.std(0), tq.mmd(points, held_out, tq.EnergyKernel())]
    print(f"{name:12}" + "".join(f"{figure:9.3f}" for figure in figures))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="take fewer steps")
steps = 300 if parser.parse_args().quick else 1500

torch.manual_seed(0)
data, held_out = banana(10_000), banana(4000)
network = nn.Sequential(nn.Linear(NOISE, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 2))
untrained = generate(network, 4000)

criterion = tq.MMDLoss(tq.EnergyKernel())  # this kernel has no lengthscale to choose
optimiser = torch.optim.Adam(network.parameters(), lr=1e-2)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
for step in range(steps):
    batch = data[torch.randint(len(data), (BATCH,))]
    loss = criterion(generate(network, BATCH), batch)
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    schedule.step()
    if step % (steps // 5) == 0:
        print(f"step {step:4}: squared MMD {loss.item():.4f}")

print(f"\n{'':12}{'mean 1':>9}{'mean 2':>9}{'sd 1':>9}{'sd 2':>9}{'MMD':>9}")
report("untrained", untrained, held_out)
report("trained", generate(network, 4000), held_out)
report("data", data[:4000], held_out)
