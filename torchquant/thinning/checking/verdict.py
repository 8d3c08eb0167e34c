"""What a check's estimate of the statistics says about a pool. Errors are in the pool's standard deviations."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchquant._support.printing import shortened
from torchquant.diagnostics.effective_size import critical_value, standard_errors
from torchquant.thinning.checking.statistics import KINDS, Statistics

MATERIAL = 0.05  # standard deviations: the error of 400 independent draws, which is about what a summary is worth
MOST_NAMED = 3  # variables in a sentence. The report's table has more


class Check(NamedTuple):
    """The plain and the weighted pool beside the target. `errors` to `chance` are `[kinds, columns]`."""

    route: str  # how it was checked, for the report
    along: Tensor  # the terms of the check's estimate, projected on the change that the weights make
    columns: Tensor
    errors: Tensor  # of the weighted pool
    plain_errors: Tensor
    noise: Tensor  # the check's own standard errors
    chance: Tensor  # the pool's Monte Carlo errors
    mean_off: Tensor  # each column's weighted mean less the target's, in the target's deviations
    sd_ratio: Tensor  # its weighted deviation over the target's

    def pull(self, errors: Tensor, others: Tensor) -> float:
        """By how many standard errors the target lies away from the pool with these `errors`, towards the other."""
        return float(((errors * (errors - others)).sum() / standard_errors(self.along[:, None])).nan_to_num(0))

    def verdict(self) -> "Verdict":
        errors = self.errors
        # These estimates are noisy, and the lowest of many would cause a false alarm, so none may be below the median.
        noise, chance = (values.clamp_min(values.median()) for values in (self.noise, self.chance))
        # A short chain is truly off by its own Monte Carlo error, but that is no fault in its weights.
        tolerated = noise.hypot(chance)
        limit = critical_value(errors.numel())
        singly = errors.abs() * (errors.abs() > limit * tolerated)
        together = _beyond_noise(errors, tolerated, critical_value(len(KINDS))).sqrt()
        clear = singly.maximum(together[:, None] * (errors.abs() == errors.abs().amax(1, keepdim=True)))
        seen, proved = float(errors.square().mean(1).max()), float(_beyond_noise(errors, noise, 2).max())
        return Verdict(self, limit * float(tolerated.median()), seen, proved, clear)


class Verdict(NamedTuple):
    """On the weighted pool."""

    check: Check
    resolution: float  # the least error in a typical statistic that it would have called clear
    seen: float  # the pool's mean squared error in the worst kind of statistic, including the check's own noise
    proved: float  # the part of that which the noise does not explain
    clear: Tensor  # the errors that chance does not explain, and zero for the rest

    @property
    def worst(self) -> float:
        return float(self.clear.max())

    @property
    def failed(self) -> bool:
        return self.worst > MATERIAL

    @property
    def in_means(self) -> float:
        """The squared error that any one mean may have."""
        return float(self.check.errors[0].square().mean().maximum(self.clear[0].max().square()))

    @property
    def wrong(self) -> Tensor:
        """The places, among the checked columns, of those with a material error. The worst comes first."""
        sizes, order = self.clear.amax(0).sort(descending=True, stable=True)
        return order[sizes > MATERIAL]

    def described(self, names: list[str]) -> str:
        wrong = self.wrong.tolist()
        faults = [self._fault(place, shortened(names[int(self.check.columns[place])])) for place in wrong[:MOST_NAMED]]
        more = len(wrong) - MOST_NAMED
        return "; ".join(faults + [f"{more:,} more {'is' if more == 1 else 'are'} out too"] * (more > 0))

    def _fault(self, place: int, name: str) -> str:
        off, ratio = float(self.check.mean_off[place]), float(self.check.sd_ratio[place])
        clear, kind = self.clear[:, place], int(self.clear[:, place].argmax())
        faults = []
        if clear[1] > 0 and abs(ratio - 1) > MATERIAL:
            faults.append(f"is too {'narrow' if ratio < 1 else 'wide'}, with {ratio:.2g} times the target's sd")
        if clear[0] > 0 and abs(off) > MATERIAL:
            faults.append(f"has a mean {abs(off):.2f} sd too {'low' if off < 0 else 'high'}")
        shape = f"has the wrong shape: its {KINDS[kind]} is {clear[kind]:.2f} sd out"
        return f"{name} {', and '.join(faults) or shape}"


def compared(route: str, statistics: Statistics, terms: Tensor, prior: Tensor, weights: Tensor) -> Check:
    """The mean of the `[m, statistics]` terms, which are in the order of sampling, estimates the target's."""
    weighted, plain = (each @ statistics.at_pool - terms.mean(0) for each in (weights, prior))
    found = torch.stack([weighted, plain, standard_errors(terms), standard_errors(statistics.at_pool)])
    found = found.unflatten(1, (len(KINDS), -1))
    # For normal draws and a normal target, the first-order errors in z and z² are those of the natural parameters.
    ratio = (1 + 2**0.5 * found[0, 1]).clamp_min(0.01).sqrt()
    errors, plain_errors, noise, chance = found
    along = terms @ (weighted - plain)
    return Check(route, along, statistics.columns, errors, plain_errors, noise, chance, errors[0] / ratio, ratio)


def joined(checks: list[Check]) -> Check:
    """From checks of different columns."""
    routes, alongs, *by_column = zip(*checks, strict=True)
    return Check(routes[0], torch.stack(alongs).sum(0), *(torch.cat(parts, dim=-1) for parts in by_column))


def _beyond_noise(errors: Tensor, noise: Tensor, margin: float) -> Tensor:
    """Each row's mean square, less what the noise gives, less `margin` standard errors of that."""
    standard_error = (2 * noise.pow(4).sum(1)).sqrt() / errors.shape[1]  # a normal's square has variance 2σ⁴
    return ((errors.square() - noise.square()).mean(1) - margin * standard_error).relu()
