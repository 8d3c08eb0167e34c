"""One rank of `test_shards.py`: it runs each scenario on its shard and saves what happened."""

import os
import sys
from datetime import timedelta
from pathlib import Path

import pandas
import torch
import torch.distributed as dist

import torchquant as tq
from tests.reference import Opaque, normal


class Compact(tq.RadialKernel):
    """A table cannot follow it at the edge of its support, so each rank leaves other pairs to torch."""

    def profile(self, t):
        return (1 - t.sqrt() / 1.7).clamp_min(0) ** 4 * (4 * t.sqrt() / 1.7 + 1)


# The same rows come in each shard, in runs that cross their edges, so every choice is a tie across ranks.
CANDIDATES = normal(200, 3).repeat_interleave(2, 0).repeat(3, 1).float()
EDGES = [0, 401, 401, 1199, 1200]
STEIN = tq.SteinKernel(tq.IMQKernel(), score=torch.neg)
SCENARIOS = {
    "ksd": {"kernel": STEIN},
    "unique-refined": {"kernel": STEIN, "unique": True, "refine": 2},
    "screened": {"kernel": STEIN, "unique": True},
    "own-profile": {"kernel": tq.SteinKernel(Compact(), score=torch.neg), "unique": True},
    "own-target": {"kernel": tq.EnergyKernel() + tq.LinearKernel(), "refine": 1},
    "product": {"kernel": tq.GaussianKernel().on_columns([0, 1]) * tq.LinearKernel().on_columns(-1)},
    "samples": {"kernel": Opaque(tq.GaussianKernel()), "target": normal(50, 3, seed=1)},
    "distribution": {"kernel": tq.GaussianKernel(), "target": torch.distributions.Normal(torch.zeros(3), 1.0)},
    "mini-batch": {"kernel": STEIN, "strategy": tq.MiniBatch(30, 4), "unique": True, "seed": 3},
    "mini-batch-own-target": {"kernel": tq.GaussianKernel(), "strategy": tq.MiniBatch(30, 1, "disjoint"), "refine": 1},
}


def main(rank, folder):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(minutes=5), world_size=4, rank=rank)
    shard, results = CANDIDATES[EDGES[rank] : EDGES[rank + 1]], {}

    def attempt(name, points=shard, size=14, scores=None, **options):
        try:
            selection = tq.Quantiser(**{"kernel": STEIN, **options}, group=dist.group.WORLD)(
                points, size, scores=scores
            )
            results[name] = selection.indices, selection.points, selection.history
        except (TypeError, ValueError, RuntimeError) as error:
            results[name] = f"{type(error).__name__}: {error}"

    attempt("nan", shard * torch.nan if rank == 2 else shard)
    attempt("columns", shard[:, :2] if rank == 3 else shard)
    attempt("size", size=5 + rank)
    attempt("no-scores", kernel=tq.SteinKernel(tq.IMQKernel()), scores=None if rank == 0 else -shard)
    attempt("strategy", strategy=tq.Simultaneous())
    for name, options in SCENARIOS.items():
        tq.engine.objective.WORTH_SCREENING = 0 if name == "screened" else 2**20
        attempt(name, **options)
    frame = pandas.DataFrame(shard.numpy(), columns=[*"abc"])
    attempt("frames", frame, scores=-frame[[*"cab"]])
    attempt("death", kernel=tq.SteinKernel(tq.IMQKernel(), score=lambda x: os._exit(0) if rank == 2 else -x))
    torch.save(results, folder / f"{rank}.pt")
    os._exit(0)  # the group is broken, and cannot be closed in order


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
