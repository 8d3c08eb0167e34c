"""What each mechanism of `thin` buys: a figure on a case that needs it, with the mechanism and without.

Unless a row says otherwise, the figure is the worst of the four error ratios of `python -m experiments.harm`.
"""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch

import torchquant as tq
from experiments.harm import targets
from experiments.harm.families import FAMILIES
from experiments.harm.judge import NAMES, HarmJudge
from experiments.measure import command_line, print_table
from torchquant.thinning.checking.held_out import hold_out
from torchquant.thinning.checking.steps import Step
from torchquant.thinning.choosing.guides import crowding
from torchquant.thinning.cleaning.modes import Modes
from torchquant.thinning.whitening import whitening_for

SIZE = 64
OFF = 1e-12  # a kernel's weight must be positive


class Case(NamedTuple):
    name: str
    figure: Callable[[range], float]  # of the seeds


def harm(name: str, kind: str | None = None) -> Case:
    def figure(seeds: range) -> float:
        summaries = [FAMILIES[name].thin(SIZE, seed).points.numpy() for seed in seeds]
        ratios = HarmJudge(FAMILIES[name].target, SIZE)(summaries)
        return ratios[NAMES.index(kind)] if kind else ratios.max()

    return Case(f"{name}: {kind}" if kind else name, figure)


def averaged(name: str, one: Callable[[np.random.Generator], float]) -> Case:
    return Case(name, lambda seeds: np.mean([one(np.random.default_rng(seed)) for seed in seeds]))


def shrinkage(random) -> float:
    target = targets.hierarchy(10)
    x = targets.independent(target, random)
    pool = tq.thin(x, 5, log_prob=target.log_prob).target
    return 100 * (1 - (pool.points[:, 0].cov(aweights=pool.weights).item() / x[..., 0].var()) ** 0.5)


def error_of_means(draws: np.ndarray, size: int) -> float:
    gaps = (tq.thin(draws, size).points.numpy().mean(0) - draws.mean(0)) / draws.std(0)
    return (size * np.mean(gaps**2)) ** 0.5


def collinear_bias(random) -> float:
    free = random.standard_normal((1500, 20)) + 0.2
    x = np.hstack([free, free @ random.standard_normal((20, 150))])
    return float(tq.thin(x, SIZE, log_prob=lambda x: -x[:, :20].square().sum(1) / 2).points[:, :20].mean())


def noisy_worth(random) -> float:
    return FAMILIES["shifted, much noise"].thin(SIZE, int(random.integers(100))).report.worth


def whole_chains(trace, lengths):
    return [slice(end - length, end) for end, length in zip(np.cumsum(lengths), lengths, strict=True) if length]


def nothing(*_):
    return None


SURVIVORS = "cleaning.survivors.Survivors"
# Each mechanism, the case that shows it, and what to replace, under `torchquant.thinning`, to switch it off.
MECHANISMS = {
    "Burn-in, by the log density": (harm("burn-in, values"), {"cleaning.survivors.burn_in_length": lambda trace: 0}),
    "Finding where chains were joined": (
        harm("burn-in, joined, values"),
        {"cleaning.survivors.stretches": whole_chains},
    ),
    "Burn-in, by the scores": (harm("burn-in, scores"), {f"{SURVIVORS}.drop_by_scores": nothing}),
    "Brief burn-in, by the scores": (
        harm("brief burn-in, scores"),
        {f"{SURVIVORS}._brief_descents": lambda self, scores, screen: torch.zeros_like(self.kept)},
    ),
    "Dropping the way in from outliers": (
        harm("stuck far out, scores"),
        {f"{SURVIVORS}._with_approaches": lambda self, lengths, limit: lengths > limit},
    ),
    "Frozen ends of chains": (harm("stuck half way, values"), {f"{SURVIVORS}.drop_frozen_ends": nothing}),
    "Chains of no mass": (
        harm("crawling in the bulk, values"),
        {f"{SURVIVORS}._negligible": lambda self, chains: torch.zeros_like(self.kept)},
    ),
    "Matching a long run's moments": (
        averaged("500 of 200,000 draws: means", lambda random: error_of_means(random.normal(size=(200_000, 5)), 500)),
        {"recipe.match_moments": lambda pool, *_: pool.new_full((len(pool),), 1 / len(pool))},
    ),
    "Weighing modes": (harm("three modes, values"), {"recipe.find_modes": lambda *_: Modes([])}),
    "Oblique cuts between modes": (
        harm("wide modes, values"),
        {"cleaning.modes._oblique_directions": lambda points: torch.eye(points.shape[1], 1).to(points)},
    ),
    "Shrinking a mode's correlations": (harm("widest modes, values", "mean"), {"cleaning.masses._SHRINKAGES": (0.0,)}),
    "Stein weights": (
        harm("shifted and wide, scores"),
        {"correction.correct.corrected_weights": lambda draws, scores, prior: (prior, prior, prior)},
    ),
    "Whitening again": (harm("mean field, strong correlation, function"), {"correction.weighting.REWHITEN": 0}),
    "Stein's identity for the radius": (
        harm("wide in 30 dimensions, scores"),
        {"correction.weighting._radial_identities": lambda white, scores: white[:, :0]},
    ),
    "Giving weight back by leverage": (
        averaged("exact hierarchy: % that log τ shrinks", shrinkage),
        {"correction.weighting.leverages": lambda features, ridge, hessian: 0 * ridge},
    ),
    "Balancing modes that overlap": (
        harm("overlapping modes, scores", "mean"),
        {"correction.weighting.rebalanced": lambda *arguments: arguments[-2:]},
    ),
    "Full whitening of collinear wide draws": (
        averaged("170 columns of rank 20, shifted by 0.2: the shift left", collinear_bias),
        {"correction.weighting.whitening_for_scores": whitening_for},
    ),
    "Letting a check refuse the weights": (
        harm("three in order, scores"),
        {"correction.correct._nearer": lambda *_: True, "correction.correct._may_be_wrong": lambda *_: False},
    ),
    "The check by Hamiltonian steps": (
        harm("normal fit to heavy tails, function"),
        {"correction.correct.move_particles": lambda *_, **__: None},
    ),
    "Holding draws out of the check": (
        averaged("shifted, much noise: the worth claimed", noisy_worth),
        {"correction.correct.hold_out": lambda *arguments: hold_out(*arguments)._replace(weights=arguments[3])},
    ),
    "The test for a step": (harm("jump, scores"), {"correction.correct.find_step": lambda _: Step(False, False)}),
    "Kernel: the marginals": (harm("shifted and wide, function", "tails"), {"kernel.MARGINALS": OFF}),
    "Kernel: the variances": (harm("wide in 30 dimensions, function", "sd"), {"kernel.VARIANCES": OFF}),
    "Kernel: the means": (
        averaged("log-normal draws: means", lambda random: error_of_means(random.lognormal(0, 1.5, (4000, 8)), SIZE)),
        {"kernel.MEANS": OFF},
    ),
    "Kernel: the radius and the density": (
        harm("500 dimensions, nothing"),
        {"kernel.JOINT": OFF, "kernel.JOINT_SPREAD": OFF},
    ),
    "Guiding the choice by the scores": (
        harm("banana, function"),
        {"choosing.choice.density_guides": lambda *arguments: crowding(arguments[3], len(arguments[4]))[:, None]},
    ),
    "Swaps to meet a tolerance": (
        averaged(
            "tolerance 0.1 in 10 dimensions: draws kept",
            lambda random: len(tq.thin(random.normal(size=(8000, 10)), tolerance=0.1)),
        ),
        {"choosing.polish.Polisher.polished": lambda self, places, *_: places},
    ),
}


def rows(seeds: range, quick: bool):
    for mechanism, (case, patches) in list(MECHANISMS.items())[: 1 if quick else None]:
        figure = partial(case.figure, seeds)
        with ExitStack() as stack:
            for name, replacement in patches.items():
                stack.enter_context(mock.patch(f"torchquant.thinning.{name}", replacement))
            without = figure()
        yield [mechanism, case.name, *(f"{value:.{2 * (value < 10)}f}" for value in (figure(), without))]


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("--seeds", type=int, default=4)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tq.TorchquantWarning)
    print_table(["mechanism", "case", "with", "without"], rows(range(arguments.seeds), arguments.quick))
