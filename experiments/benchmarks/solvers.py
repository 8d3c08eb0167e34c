"""Our solvers beside Gurobi, on the blocks that a mini-batch KSD run meets, and how far exact solving reaches."""

from functools import partial

import gurobipy
import numpy as np
import torch

import torchquant as tq
from experiments.measure import command_line, print_table, timed
from torchquant.solvers.default import DefaultSolver


class Recorder(tq.Solver):
    def __init__(self) -> None:
        self.blocks = []

    def solve(self, gram, linear, count, **options):
        self.blocks.append((gram, linear, count))
        return tq.LocalSearch().solve(gram, linear, count, **options)


def blocks(d: int, batch_size: int, block_size: int, how_many: int) -> list[tuple]:
    """The first blocks of a run on standard normal draws, with the IMQ Stein kernel and the median heuristic."""
    x, recorder = np.random.default_rng(0).standard_normal((20_000, d)), Recorder()
    strategy = tq.MiniBatch(batch_size, block_size, solver=recorder)
    tq.Quantiser(tq.SteinKernel(tq.IMQKernel()), strategy=strategy)(x, block_size * how_many, scores=-x)
    return recorder.blocks


def plain_gurobi(gram: torch.Tensor, linear: torch.Tensor, count: int, seconds: float) -> tuple[float, bool]:
    """The paper's programme as it stands, with Gurobi's default settings."""
    with gurobipy.Env(params={"OutputFlag": 0, "TimeLimit": seconds}) as env, gurobipy.Model(env=env) as model:
        counts = model.addMVar(len(linear), ub=count, vtype=gurobipy.GRB.INTEGER)
        model.addConstr(counts.sum() == count)
        model.setMObjective(gram.numpy() / 2, linear.numpy(), 0.0)
        model.optimize()
        v = torch.from_numpy(counts.X.round())
        return float(v @ (gram @ v / 2 + linear)), model.Status == gurobipy.GRB.OPTIMAL


def race(name: str, solver: tq.Solver, d: int, block_size: int, limit: float, how_many: int) -> tuple:
    results = []
    for block in blocks(d, 100, block_size, how_many):
        own_seconds, own = timed(partial(solver.solve, *block), 3)
        seconds, (value, proved) = timed(partial(plain_gurobi, *block, limit))
        results.append((own_seconds, seconds, own.value <= value + 1e-9 * abs(value), own.optimal, proved))
    own_seconds, seconds = np.mean(results, axis=0)[:2]
    tallies = [f"{int(total)}/{how_many}" for total in np.sum(results, axis=0)[2:]]
    return name, d, block_size, 1000 * own_seconds, 1000 * seconds, seconds / own_seconds, *tallies


def reach(d: int, n: int, block_size: int, limit: float) -> tuple:
    runs = [timed(partial(tq.BranchAndBound(limit).solve, *block)) for block in blocks(d, n, block_size, 3)]
    return d, n, block_size, f"{sum(run.optimal for _, run in runs)}/3", max(seconds for seconds, _ in runs)


def main(quick: bool) -> None:
    limit, many = (0.2, 1) if quick else (2.0, 20)
    races = [("default", DefaultSolver(), d, 10, limit, many) for d in (4, 38)]
    races += [("BranchAndBound", tq.BranchAndBound(), d, 4, 30 * limit, max(1, many // 4)) for d in (4, 38)]
    header = ["solver", "d", "s", "ours, ms", "Gurobi, ms", "ratio", "at least as good", "we proved", "Gurobi proved"]
    print_table(header, (race(*case) for case in races[: 1 if quick else None]))
    sizes = [(30, 3)] if quick else [(50, 10), (100, 6), (100, 8), (100, 10), (300, 5), (1000, 4)]
    rows = (reach(d, n, s, 5 * limit) for n, s in sizes for d in (4, 38))
    print_table(["d", "n", "s", f"proved in {5 * limit:g} s", "longest, s"], rows)


if __name__ == "__main__":
    main(command_line(__doc__).parse_args().quick)
