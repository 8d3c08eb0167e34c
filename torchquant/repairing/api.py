"""The public face of repair."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquant._support.checks import as_count
from torchquant._support.default_device import default_device, keeping_default_device
from torchquant._support.notices import noting_warnings
from torchquant._support.precision import floating
from torchquant._support.printing import listed
from torchquant._support.progress import shared_bar
from torchquant.adapters.jax import jax_forms
from torchquant.draws.draws import Density, DensityFunction, Draws, Run, Variables
from torchquant.draws.log_prob import density_function
from torchquant.draws.usable import usable
from torchquant.moving.chains import Chains
from torchquant.moving.hamiltonian import State
from torchquant.repairing.budget import EvaluationBudget, Spent
from torchquant.repairing.containers import container_of
from torchquant.repairing.report import RepairReport, warn_of_failures, write_report
from torchquant.repairing.running import run
from torchquant.repairing.starting import some_rows, start_chains
from torchquant.sources import adapted, read_rows

BUDGET = 250_000  # by default, which is some ten times what a well-behaved target needs
OLD_DRAWS = 4096  # that the report compares with the new
GROUPS = 4  # of chains, each given as one long chain. R-hat would fail chains as short as the real ones


@dataclass(eq=False, repr=False, kw_only=True)
class Repaired(Draws):
    """`Candidates` that `repair` has made.

    Attributes:
        samples: all the new draws, `[n, ...]`, in the structure that `thin` returns.
        report: what was done, and whether it can be trusted.
    """

    samples: Any
    report: RepairReport


@torch.no_grad()
def repair(
    source: Any,
    *,
    log_prob: Any = None,
    group_by_chain: bool = False,
    budget: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Repaired:
    """Move a poor fit or an old posterior to the target, and return new draws that are worth about a thousand.

    Many of the draws are advanced together by Hamiltonian steps, each of which is one batched call of the density.
    It tunes itself, and warns if it fails, as it may on funnels, heavy tails and separated modes.

    Args:
        source: `adapters.from_pyro` or `adapters.from_numpyro` of an `SVI`, or of a model with draws; a finished
            `MCMC`; or, with `log_prob`, any array, tree or frame of draws that `thin` takes. It is not changed.
        log_prob: a torch or JAX function from `[m, d]` draws, or a tree of `[m, ...]` sites, to `[m]` values, best in
            an unconstrained space. A point at which it gives NaN or −inf, or raises, is rejected.
        group_by_chain: whether every array is `[chain, draw, ...]`.
        budget: the most points at which to evaluate the density, 250,000 by default. Most targets need a tenth of that.
        seed: of all random choices.
        progress: whether to show a bar. `None` shows one on long work at a terminal or in a notebook.

    Returns:
        `Candidates` for `thin`, with `samples` and a printable `report`. `samples` has some thousands of draws as
        `[n, ...]`, in the structure that `thin` returns, with a model's deterministic sites computed again.

    >>> guide = torch.randn(2000, 3) / 4 + 1  # too narrow, and in the wrong place
    >>> repaired = tq.repair(guide, log_prob=lambda x: -x.square().sum(1) / 2)
    >>> bool(repaired.samples.mean(0).abs().max() < 0.1), bool((repaired.samples.std(0) - 1).abs().max() < 0.1)
    (True, True)
    >>> len(tq.thin(repaired, 50))
    50
    """
    limit = BUDGET if budget is None else as_count(budget, "budget")
    random = np.random.default_rng(as_count(seed, "seed", 0))
    if log_prob is not None and not callable(log_prob):
        raise TypeError("log_prob must be a function: repair makes new draws, of which stored values say nothing")
    # An adapter's warnings belong in the report, but those of an earlier repair are of draws that are now replaced.
    given = source.run.warnings if isinstance(source, Draws) and not isinstance(source, Repaired) else []
    with shared_bar("Repairing", [1], progress) as (bar,), noting_warnings("repair", given) as warnings:
        draws = source if isinstance(source, Repaired) else _read(source, group_by_chain)
        spending = EvaluationBudget(limit, bar)
        try:
            function = keeping_default_device(_counted_density(draws, log_prob, spending))
            with default_device("cpu"):
                chains = start_chains(draws, function, limit, random)
        except Spent:
            raise ValueError(f"a budget of {limit} is spent before any draw has moved; allow 10,000 or more") from None
        with default_device("cpu"):
            outcome = run(chains, random)
            warn_of_failures(outcome, draws.column_names, spending.spent)
        spending.lift()  # the result keeps the function, with which `thin` may check it
        new = _as_draws(draws, chains, function, outcome.converged)
        with default_device("cpu"):
            old = _matched(draws.variables, _by_weight(draws, random), new.variables.names)
            report = write_report(outcome, old, new.variables, chains.refusals, spending.spent, warnings)
    new.run = Run(warnings=list(warnings))
    parts = {field.name: getattr(new, field.name) for field in fields(Draws)}
    return Repaired(**parts, samples=new.restore(torch.arange(len(new), device="cpu")), report=report)


def _read(source: Any, group_by_chain: bool) -> Draws:
    draws, _ = read_rows(adapted(source, scored=False, progress=False), None, None, group_by_chain, has_scores=True)
    return usable(draws, None, as_chain=False).draws


def _counted_density(draws: Draws, log_prob: Any, budget: EvaluationBudget) -> DensityFunction:
    if draws.density.held:
        raise ValueError(
            f"repair cannot move the discrete site {listed(list(draws.density.held))}, and holding it at its old draws "
            "would give the wrong posterior; leave it out of the samples, so that it is summed out"
        )
    if draws.constrained is not None and draws.density.constrain is None:
        raise ValueError("these candidates have lost their model, as they do when pickled; call the adapter again")
    if log_prob is None:
        if draws.density.function is None:
            stored = "stored scores say nothing of new points" if draws.density.scores is not None else "it has none"
            raise ValueError(
                f"repair must evaluate the source's density wherever it moves, but {stored}; pass log_prob=, a "
                "function in torch or JAX, or give a model and its draws to adapters.from_pyro or from_numpyro"
            )
        return budget.counting(draws.density.function)
    function = density_function(draws, log_prob, jax_forms, budget.counting)
    if function is None:
        raise ValueError("log_prob has no gradient, which repair needs; write it in torch or JAX")
    return function


def _as_draws(old: Draws, chains: Chains, function: DensityFunction, checked: bool) -> Draws:
    """The kept states, one chain after another."""
    by_chain = State(*(torch.stack(values, dim=1).flatten(0, 1) for values in zip(*chains.kept, strict=True)))
    like = floating(old.table[:1])
    rows, scores = by_chain.positions.to(like), by_chain.scores.to(like)
    if old.density.constrain is None:
        new = Draws(rows, partial(_restore, container_of(old), rows), old.names, old.layout, old.nest)
    else:
        new = old.density.constrain(rows)
    density = Density(scores, by_chain.log_densities, partial(_near_any, function))
    density = replace(density, constrain=old.density.constrain, checked=checked)
    return replace(new, density=density, chains=[len(part) for part in rows.tensor_split(GROUPS)])


def _restore(container: Callable[[Tensor], Any], rows: Tensor, indices: Tensor) -> Any:
    return container(rows[indices.to(rows.device)])


def _near_any(function: DensityFunction, points: Tensor, near: Tensor) -> tuple[Tensor, Tensor]:
    """The function counts in the old draws. No site is held, so any of them will do."""
    return function(points, torch.zeros_like(near))


def _by_weight(draws: Draws, random: np.random.Generator) -> Tensor:
    if draws.weights is None:
        return some_rows(draws, OLD_DRAWS, random)
    return torch.from_numpy(random.choice(len(draws), OLD_DRAWS, p=draws.weights.numpy()))


def _matched(variables: Variables, rows: Tensor, names: list[str]) -> Tensor:
    """The variables with these names. A deterministic site that the old draws lack is NaN."""
    places = {name: column for column, name in enumerate(variables.names)}
    values = torch.nn.functional.pad(variables.at(rows).cpu().double(), (0, 1), value=torch.nan)
    return values[:, [places.get(name, -1) for name in names]]
