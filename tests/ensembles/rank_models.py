"""What two ranks and the one process that judges them have in common."""

import torch
from torch import nn

import torchquant as tq
from tests.reference import normal

STEPS = 16
PROBES = normal(40, 4).float()
BATCHES = [(x, x[:, :3].argmax(1)) for x in normal(STEPS * 16, 4, seed=1).float().chunk(STEPS)]
LABELLED = [(x, x[:, :3].argmax(1)) for x in normal(600, 4, seed=2).float().chunk(2)]


class Classifier(nn.Module):
    """Its 3 classes cannot be split evenly between two ranks."""

    def __init__(self, norm):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8) if norm else nn.Identity(), nn.Tanh())
        self.head = nn.Linear(8, 3)

    def forward(self, x, labels=None):
        logits = self.head(self.body(x))
        return logits if labels is None else {"loss": nn.functional.cross_entropy(logits, labels)}


def network(norm=True, kind=Classifier):
    torch.manual_seed(0)
    return kind(norm)


def watch(model, **options):
    return tq.EnsembleCallback(model, 3, inputs=PROBES, output="logits", warmup=1, capacity=6, **options)


def train(model, batches, callback=None):
    optimiser = torch.optim.SGD(model.parameters(), 0.3)
    for batch in batches:
        optimiser.zero_grad()
        model(*batch)["loss"].backward()
        optimiser.step()
        if callback is not None:
            callback.step()


def outcome(ensemble):
    return ensemble.indices, ensemble(PROBES), ensemble.predict(PROBES)
