"""Sample a digit classifier with SGHMC, and keep 10 of 1000 networks, afterwards and during training.

Needs scikit-learn, whose digits are from Alpaydin and Kaynak (1998), and the extra plot.
"""

import argparse
from collections.abc import Callable, Iterator

import torch
from sklearn.datasets import load_digits
from torch import nn

import torchquant as tq

STEP, FRICTION, BATCH = 3e-5, 0.05, 128
WARMUP, EVERY = 2000, 20


def split_digits(seed: int) -> list[tuple[torch.Tensor, torch.Tensor]]:
    """Images and labels to train on, to probe with (the labels go unused), and to test on."""
    images, labels = (torch.tensor(array) for array in load_digits(return_X_y=True))
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(seed))
    return [((images[part] / 16).float(), labels[part]) for part in order.split(600)]


def classifier() -> nn.Module:
    return nn.Sequential(nn.Linear(64, 50), nn.ReLU(), nn.Linear(50, 10))


def sghmc(
    model: nn.Module,
    inputs: torch.Tensor,
    labels: torch.Tensor,
    steps: int,
    loss: Callable = nn.functional.cross_entropy,
    step: float = STEP,
) -> Iterator[int]:
    """Stochastic-gradient Hamiltonian Monte Carlo (Chen, Fox and Guestrin, 2014), with a standard normal prior."""
    velocities = [torch.zeros_like(parameter) for parameter in model.parameters()]
    for count in range(1, steps + 1):
        batch = torch.randint(len(labels), (BATCH,))
        model.zero_grad()
        (loss(model(inputs[batch]), labels[batch]) * len(labels)).backward()
        with torch.no_grad():
            for parameter, velocity in zip(model.parameters(), velocities, strict=True):
                noise = torch.randn_like(parameter) * (2 * FRICTION * step) ** 0.5
                parameter += velocity.mul_(1 - FRICTION).add_(noise - step * (parameter.grad + parameter))
        yield count


def divergence(full: torch.Tensor, small: torch.Tensor) -> torch.Tensor:
    """KL(full ‖ small) at each input."""
    return (torch.xlogy(full, full) - torch.xlogy(full, small.clamp_min(1e-30))).sum(-1)


def main(count: int) -> None:
    import matplotlib.pyplot as plt

    torch.manual_seed(0)
    train, (probe, _), (test, labels) = split_digits(0)
    model, members = classifier(), []
    callback = tq.EnsembleCallback(model, 10, inputs=probe, output="logits", every=EVERY, warmup=WARMUP)
    for step in sghmc(model, *train, WARMUP + EVERY * count):
        callback.step()
        if step > WARMUP and step % EVERY == 0:
            members.append({name: value.clone() for name, value in model.state_dict().items()})

    full = tq.Ensemble(model, members, output="logits").predict(test)
    ensembles = {
        "every k-th": tq.Ensemble(model, members[:: count // 10][:10], output="logits"),
        "callback": callback.ensemble(),
        "compress_ensemble": tq.compress_ensemble(model, members, 10, inputs=probe, output="logits"),
    }
    figure, panels = plt.subplots(1, 3, figsize=(10, 3.6), sharey=True, layout="constrained")
    for axes, (name, ensemble) in zip(panels, ensembles.items(), strict=True):
        small = ensemble.predict(test)
        error, accuracy = divergence(full, small).mean(), (small.argmax(1) == labels).float().mean()
        print(f"{name:18} KL from all {count} networks {error:.4f}, accuracy {accuracy:.3f}")
        axes.plot(full.flatten(), small.flatten(), ".", markersize=3, alpha=0.5)
        axes.set(title=f"{name}: KL {error:.4f}", xlabel=f"probability from all {count} networks")
    panels[0].set_ylabel("probability from 10")
    figure.savefig("digits.png", dpi=110)
    print("Saved digits.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    main(parser.parse_args().draws)
