"""An ensemble's `predict` beside a plain loop over its members, and heads on one backbone beside one pass."""

import copy
import time
from collections.abc import Callable
from functools import partial

import torch
from torch import nn

import torchquant as tq
from experiments.measure import print_table

MEMBERS = 10
CLASSES = 10


class Recurrent(nn.LSTM):
    def forward(self, sequences):
        return super().forward(sequences)[0][:, -1]


class MeanOverTime(nn.Module):
    def forward(self, sequences):
        return sequences.mean(1)


def mlp() -> nn.Module:
    return nn.Sequential(nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, 256), nn.ReLU(), nn.Linear(256, 64))


def cnn() -> nn.Module:
    def block(inputs: int, outputs: int, stride: int) -> list[nn.Module]:
        return [nn.Conv2d(inputs, outputs, 3, stride, 1), nn.BatchNorm2d(outputs), nn.ReLU()]

    return nn.Sequential(*block(3, 16, 1), *block(16, 32, 2), *block(32, 64, 2), nn.AdaptiveAvgPool2d(1), nn.Flatten())


def transformer() -> nn.Module:
    layer = nn.TransformerEncoderLayer(64, 4, 128, batch_first=True)
    return nn.Sequential(nn.TransformerEncoder(layer, 2), MeanOverTime())


# Each backbone gives 64 features. The shapes are of one example.
BACKBONES = {
    "MLP": (mlp, (64,)),
    "CNN": (cnn, (3, 32, 32)),
    "LSTM": (partial(Recurrent, 16, 64, batch_first=True), (32, 16)),
    "transformer": (transformer, (32, 64)),
}


def time_ratio(ours: Callable, theirs: Callable, seconds: float) -> float:
    """Of the least times, with the calls interleaved so that both meet the same load."""
    least = [float("inf")] * 2
    deadline = None
    while deadline is None or time.perf_counter() < deadline:
        for side, call in enumerate([ours, theirs] * 3):
            start = time.perf_counter()
            call()
            least[side % 2] = min(least[side % 2], time.perf_counter() - start)
        deadline = deadline or time.perf_counter() + seconds
    return least[0] / least[1]


def loop(networks: list[nn.Module], inputs: torch.Tensor) -> torch.Tensor:
    return torch.stack([network(inputs).softmax(-1) for network in networks]).mean(0)


@torch.no_grad()
def ratios(build: Callable, inputs: torch.Tensor, seconds: float) -> list[float]:
    separate = [nn.Sequential(build(), nn.Linear(64, CLASSES)).eval() for _ in range(MEMBERS)]
    for network in separate:  # or the members would share their untrained normalisations
        for tensor in network.state_dict().values():
            tensor += 0.01 * torch.rand_like(tensor) if tensor.is_floating_point() else 0
    heads = [nn.Sequential(copy.deepcopy(separate[0][0]), network[1]) for network in separate]
    results = []
    for members, baseline in [(separate, separate), (heads, heads[:1])]:
        ensemble = tq.Ensemble(members[0], members, output="logits")
        torch.testing.assert_close(ensemble.predict(inputs), loop(members, inputs))
        results.append(time_ratio(partial(ensemble.predict, inputs), partial(loop, baseline, inputs), seconds))
    return results


def main(quick: bool) -> None:
    torch.manual_seed(0)
    batches, seconds = ([2], 0.0) if quick else ([1, 128], 2.0)
    rows = (
        [name, batch, *ratios(build, torch.randn(batch, *shape), seconds)]
        for name, (build, shape) in BACKBONES.items()
        for batch in batches
    )
    print_table(["network", "batch", f"{MEMBERS} networks ÷ a plain loop", f"{MEMBERS} heads ÷ one pass"], rows)
