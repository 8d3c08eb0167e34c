"""Two real gloo ranks on loopback, under DDP, against one process. Each rank runs this file as a program."""

import sys
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.testing import assert_close

import torchquant as tq
from tests.reference import normal, run_ranks, standard_log_prob

pytestmark = pytest.mark.slow

X, Y, WEIGHTS = normal(2, 11, 3), normal(2, 8, 3, seed=1), normal(2, 11, seed=2).exp()
SHARES = [(slice(0, 1), slice(0, 8)), (slice(1, 11), slice(8, 8))]  # of the points, and of the target
SCENARIOS = ["median", "learnt", "weighted", "shared target", "stein"]


class Model(nn.Module):
    def __init__(self, name, group):
        super().__init__()
        torch.manual_seed(0)
        self.name, self.layer = name, nn.Linear(3, 3).double()
        kernels = {
            "learnt": tq.IMQKernel(nn.Parameter(torch.ones(3).double())),
            "stein": tq.SteinKernel(tq.IMQKernel(), log_prob=standard_log_prob),
        }
        self.loss = tq.MMDLoss(kernels.get(name), scales=(1, 2), group=group)

    def forward(self, own, others):
        target = {"shared target": tq.Empirical(Y[0]), "stein": None}.get(self.name, self.layer(Y[:, others]))
        return self.loss(self.layer(X[:, own]), target, weights=WEIGHTS[:, own] if self.name == "weighted" else None)


def step(model, *shares):
    value = model(*shares)
    value.backward()
    return value.detach(), [parameter.grad for parameter in model.parameters()]


def main(rank, folder):
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(minutes=2), world_size=2, rank=rank)
    results, loss = {}, tq.MMDLoss(group=dist.group.WORLD)
    for name in SCENARIOS:
        results[name] = step(nn.parallel.DistributedDataParallel(Model(name, dist.group.WORLD)), *SHARES[rank])
    results["nan"] = loss(X / rank, Y)
    faults = {
        "shape": lambda: loss(X if rank else X[0, 0], Y),
        "width": lambda: loss(X[..., rank:], Y[..., rank:]),
        "weights": lambda: loss(X, Y, weights=WEIGHTS if rank else None),
    }
    for name, call in faults.items():
        try:
            call()
        except ValueError as error:
            results[name] = str(error)
    torch.save(results, f"{folder}/{rank}.pt")
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    run_ranks("tests.losses.test_group", 2, folder)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize("name", SCENARIOS)
def test_every_rank_has_the_loss_and_gradients_of_one_process(name, ranks):
    expected = step(Model(name, None), slice(None), slice(None))
    for results in ranks:
        assert_close(results[name], expected, rtol=1e-10, atol=1e-13)


def test_a_fault_on_one_rank_reaches_all(ranks):
    for results in ranks:
        assert results["nan"].isnan()
        assert "points must have shape" in results["shape"]
        assert "differs between the ranks" in results["width"]
        assert "weights on some ranks alone" in results["weights"]


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
