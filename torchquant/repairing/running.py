"""Running chains until they agree."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquant.moving.chains import Chains
from torchquant.moving.hamiltonian import State
from torchquant.repairing.agreement import Agreement, agreement, heavy_tails
from torchquant.repairing.budget import Spent

SETTLING = 8  # transitions in which any chain that is stuck may shorten its own steps
SHORTEST_RUN = 40  # transitions, of which the later half are kept
LONG_RUN = 256  # transitions. Only so many draws are kept, so a longer run does little for a heavy tail
CAREFUL = 0.95  # the rate of acceptance to aim for once steps have proved too long in a tail
WIDEST_AXES = 4  # of the metric. A slow direction can be a small part of every column, so these are watched too
NO_MASS = 20.0  # in log mass, plus one for each dimension, since the estimate of a chain's mass is rough


class Outcome(NamedTuple):
    columns: Agreement
    others: Agreement  # of the log density, and along the metric's widest axes
    heavy: Tensor  # a mask of the columns
    restarted: int  # the number of chains that were stuck where the target has no mass

    @property
    def agreed(self) -> bool:
        # These are only signs of trouble in the columns, so they are held to half the standard.
        return not self.columns.slow.any() and not self.others._replace(worth=2 * self.others.worth).slow.any()

    @property
    def converged(self) -> bool:
        return self.agreed and not self.columns.narrowing.any()

    @property
    def worth(self) -> float:
        return float(self.columns.worth.nan_to_num(0).min())


def run(chains: Chains, random: np.random.Generator) -> Outcome:
    """Until the chains agree and no more steps would help, or until the budget is spent."""
    settling, restarted = torch.ones_like(chains.caution, dtype=torch.bool), 0
    with suppress(Spent):
        for pause in _pauses():
            while chains.transitions < pause:
                # A step size that depends on a chain's past biases it, so each chain gives that up for good.
                factors = torch.where(chains.advance() < 1e-3, 3.0, 0.5)
                chains.caution = torch.where(settling, chains.caution * factors, 1).clamp(1, 1e12)
                settling &= (chains.caution > 1) | (chains.transitions < SETTLING)
            if pause >= SHORTEST_RUN:
                outcome = _outcome(chains, restarted)
                if outcome.columns.narrowing.any():
                    chains.tuning = chains.tuning._replace(acceptance=CAREFUL)
                elif outcome.agreed and (pause >= LONG_RUN or not outcome.heavy.any()):
                    return outcome
                restarted += _restart_stranded(chains, random)
            chains.refit()
    return _outcome(chains, restarted)


def _pauses() -> Iterator[int]:
    """The numbers of transitions after which to refit the metric. Each is a fair part more than the last."""
    yield from (1, 2, 4, 6, 8, 12, 16, 24, 32)
    for power in itertools.count():
        yield from (length * 2**power for length in (SHORTEST_RUN, 48, 64))


def _outcome(chains: Chains, restarted: int) -> Outcome:
    kept, metric = chains.kept, chains.metric
    positions = torch.stack([state.positions for state in kept])
    axes = metric.axes[:, metric.stretches.argsort(descending=True)[:WIDEST_AXES]]
    along = (positions - positions[0, 0]) @ torch.where(chains.free[:, None], axes / metric.scales[:, None], 0)
    others = torch.cat([torch.stack([state.log_densities for state in kept])[..., None], along], dim=2)
    positions.masked_fill_(~chains.free, 0)  # a column that is held has no need to agree
    columns = agreement(positions, chains.refusals)
    heavy = heavy_tails(columns, positions.flatten(0, 1), torch.cat([state.scores for state in kept]))
    return Outcome(columns, agreement(others, chains.refusals), heavy, restarted)


def _restart_stranded(chains: Chains, random: np.random.Generator) -> int:
    """Move the chains that have settled on a local peak of no mass to where other chains are, and count them."""
    kept = chains.kept
    trace = torch.stack([state.log_densities for state in kept])
    masses = trace.mean(0) + _log_volumes(kept, chains.free)
    best = masses.nan_to_num(-math.inf, -math.inf).argmax()
    deficits = torch.minimum(masses[best] - masses, trace[:, best].mean() - trace.mean(0))
    still_climbing = trace[-1] - trace[0] > deficits / 4
    stranded = (deficits > NO_MASS + chains.free.sum()) & ~still_climbing
    sound = (~stranded).nonzero()[:, 0]
    copies = chains.state.rows(sound[random.integers(len(sound), size=len(stranded))])
    chains.state = copies.where(stranded, chains.state)
    chains.caution[stranded] = 1
    return int(stranded.sum())


def _log_volumes(kept: list[State], free: Tensor) -> Tensor:
    """Around each chain, up to a constant. A normal's width is the inverse of its typical score."""
    sizes = torch.stack([state.scores.abs() for state in kept]).mean(0)[:, free]
    return -sizes[:, (sizes > 0).all(0)].log().sum(1)
