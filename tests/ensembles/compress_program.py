"""One rank of `test_compress_ranks.py`: it runs each scenario, and saves what happened."""

import sys
import warnings
from datetime import timedelta
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
from torch import distributions
from torch.utils.data import DataLoader, TensorDataset

import torchquant as tq
from tests.ensembles.networks import perturbed, small
from torchquant.ensembles.distillation import distiller, normalising, training_batches


def normal(returned):
    return distributions.Normal(returned[:, 0], returned[:, 1].exp())


class Counted(list):
    """A list that notes which members were read."""

    def __getitem__(self, index):
        self.read.add(index)
        return super().__getitem__(index)


def problem(spread=0.1):
    torch.manual_seed(0)
    model, x = small().double().eval(), torch.randn(300, 4).double()
    model[4].weight.data *= 8
    members = perturbed(model, 9, spread)
    members[1][4].weight.data *= -1
    return model, members, x, model(x).argmax(1)


SCENARIOS = {
    "chosen": {"optimise_weights": True},
    "distilled": {"distil": 12},
    "regression": {"distil": 12, "output": "regression"},
    "densities": {"distil": 12, "output": "distribution", "transform": normal},
    "heads with labels": {"distil": 12, "vary": "head", "labels": True},
    "densities with labels": {"output": "distribution", "transform": normal, "labels": True},
    "a head each": {"distil": 12, "vary": "4", "size": 9, "long": True},
    "streamed": {"distil": 12, "streamed": True, "vary": "4", "size": 9, "long": True},
}


def run(
    members=slice(None), inputs=slice(None), labels=False, streamed=False, size=3, spread=0.1, long=False, **options
):
    model, everyone, x, y = problem(spread)
    validation = (x[inputs], y[inputs]) if labels else None
    given = DataLoader(TensorDataset(x[inputs]), 20) if streamed else x[inputs]
    with (
        mock.patch.object(training_batches, "SYNTHETIC", 200),
        mock.patch.object(distiller, "LONG_RUN", 1 if long else 1000),
        mock.patch.object(training_batches, "MOST_PROBES", 120 if streamed else 1000),
        mock.patch("torchquant.networks.inputs.MOST_LOADED_NUMBERS", 400 if streamed else 2**25),
    ):
        options = {"output": "logits", "validation": validation} | options
        ensemble = tq.compress_ensemble(model, everyone[members], size, inputs=given, **options)
    return ensemble.indices, ensemble.weights, ensemble.predict(x), ensemble.variance(x), repr(ensemble.report)


def main(rank, folder):
    torch.set_num_threads(1)
    warnings.simplefilter("error", tq.TorchquantWarning)
    warnings.filterwarnings("ignore", "the labels of validation")
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(minutes=5), world_size=2, rank=rank)
    group, results = dist.group.WORLD, {}

    def attempt(name, **options):
        try:
            results[name] = run(group=group, **options)
        except (TypeError, ValueError) as error:
            results[name] = str(error)

    attempt("size", size=2 + rank)
    attempt("fault", vary="nothing" if rank else "head", distil=False if rank else 2)
    shards = {"members": [slice(2), slice(2, None)][rank], "inputs": [slice(200), slice(200, None)][rank]}
    for name, options in SCENARIOS.items():
        attempt(name, **options)
        attempt(f"{name}, from shards", **options, **shards)
    attempt("one member", members=slice(1), size=2, distil=3, vary="head")
    with mock.patch.object(normalising, "MOST_UPSET", torch.inf):
        attempt("batch statistics", distil=100, vary="head", spread=0.6, long=True)
    model, members, x, _ = problem()
    members = Counted(members)
    members.read = results["read"] = set()
    tq.compress_ensemble(model, members, 1, inputs=x, output="logits", group=group)
    torch.save(results, folder / f"{rank}.pt")
    dist.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
