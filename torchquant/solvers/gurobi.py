"""The commercial solver that the paper used."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchquant._support.checks import as_positive, require
from torchquant.solvers.base import ProgrammeSolver
from torchquant.solvers.programme import Programme


@dataclass(frozen=True)
class Gurobi(ProgrammeSolver):
    """Gurobi's integer programming, for at most `time_limit` seconds a block. Proofs hold to Gurobi's tolerances.

    It needs the extra `gurobi`, whose bundled licence allows 200 candidates.

    >>> tq.Gurobi().solve(torch.eye(3), [0.0, -2.0, 0.0], 2).counts
    tensor([0, 2, 0])
    """

    time_limit: float | None = None

    def __post_init__(self) -> None:
        if self.time_limit is not None:
            as_positive(self.time_limit, "time_limit")

    def _search(self, programme: Programme, random: np.random.Generator) -> tuple[np.ndarray, float]:
        gurobipy = require("gurobipy", "gurobi", "Gurobi")
        settings = {
            "OutputFlag": 0,
            "MIPGap": 0,
            "Seed": int(random.integers(2**30)),
            "Threads": torch.get_num_threads(),
            "TimeLimit": self.time_limit or math.inf,
        }
        try:
            with gurobipy.Env(params=settings) as environment, gurobipy.Model(env=environment) as model:
                return _optimise(model, programme, gurobipy.GRB)
        except gurobipy.GurobiError as error:
            raise RuntimeError(
                f"Gurobi could not solve a block of {len(programme)} candidates ({error}); get a licence that covers "
                "it, use MiniBatch with a smaller batch_size, or use BranchAndBound() or LocalSearch(), which need none"
            ) from error


def _optimise(model: Any, programme: Programme, constants: Any) -> tuple[np.ndarray, float]:
    start = programme.greedy()
    anchored, constant = programme.anchored(start[0])
    unit = anchored.squared_lengths().min()  # Gurobi's tolerances are absolute
    most_repeats = 1 if programme.unique else programme.count
    counts = model.addMVar(len(programme), ub=most_repeats, vtype=constants.INTEGER)
    counts.Start = programme.counts(start)
    model.addConstr(counts.sum() == programme.count)
    model.setMObjective(anchored.gram / (2 * unit), anchored.linear / unit, 0.0)
    model.optimize()
    if model.Status == constants.INTERRUPTED:
        raise KeyboardInterrupt
    picks = start  # in case time ran out before Gurobi had any solution
    if model.SolCount > 0:
        picks = np.repeat(np.arange(len(programme)), counts.X.round().astype(int))
    if model.Status == constants.OPTIMAL:
        return picks, math.inf
    return picks, unit * model.ObjBound + constant
