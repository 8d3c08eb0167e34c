"""The share of the target that each separated mode gets."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchquant.thinning.cleaning.masses import Group, is_negligible, log_mass
from torchquant.thinning.convergence import standard_errors

WELL_MIXED = 25  # visits to a mode, after which the time spent there is a fair estimate of its weight
PRECISE = 0.05  # the largest error in a share that counts as well estimated
SIGNIFICANT = 3.0  # standard errors
NO_MASS = 1e-4  # a share that no summary would spend a point on


class Shares(NamedTuple):
    values: Tensor  # zero for a negligible mode
    note: str | None = None
    doubtful: bool = False


def weigh_modes(points: Tensor, log_densities: Tensor | None, labels: Tensor, weights: Tensor, trusted: bool) -> Shares:
    """`trusted` says that the log densities are surely of the points' own space, and the sampler may be inexact."""
    members = torch.nn.functional.one_hot(labels).bool()
    visited = weights @ members.to(weights)
    visits = labels.unique_consecutive().bincount()
    mixed = bool(((visits >= WELL_MIXED) | (visited < PRECISE / 5)).all())
    found = f"the draws lie in {len(visited)} separated modes"
    if log_densities is None:
        if mixed:
            return Shares(visited)
        return _left(visited, f"{found} that the sampler rarely crossed", "Pass log_prob= to have them weighed")

    groups = [Group(points[member], log_densities[member]) for member in members.T]
    estimated, errors = _estimated_shares(groups, varying=points.amax(0) > points.amin(0))
    negligible = estimated == 0
    visited = torch.where(negligible, 0, visited) / visited[~negligible].sum()
    if int((~negligible).sum()) == 1:
        return Shares(visited)
    chance = standard_errors(members.to(weights)) if mixed else 0
    differs = bool(((estimated - visited).abs() > SIGNIFICANT * (errors + chance) + PRECISE * mixed).any())
    precise = bool(errors.max() < PRECISE)
    if mixed and not (differs and precise):
        return Shares(visited)
    if mixed and not trusted:
        cause = f"{found}, for which the log density gives weights of {_listed(estimated)}"
        return _left(visited, cause, "Check that the log density is of the same space as the draws")
    if not (precise or differs):
        cause = f"{found} whose weights could not be estimated well"
        return _left(visited, cause, "Draw more from each mode, or use a sampler that crosses between them")
    note = f"{found}, whose weights were changed from {_listed(visited)} to {_listed(estimated)} by the log density"
    return Shares(estimated, note if precise else f"{note}, but only roughly. Draw more from each mode", not precise)


def _estimated_shares(groups: list[Group], varying: Tensor) -> tuple[Tensor, Tensor]:
    """Each mode's share, zero if it is negligible, and the error in that."""
    masses, mass_errors = torch.tensor([log_mass(group, varying) for group in groups], dtype=torch.float64).T
    if mass_errors.isfinite().any():
        main = int(torch.where(mass_errors.isfinite(), masses, -torch.inf).argmax())
    else:
        main = int(masses.argmax())
    at_most = (masses - masses[main] + SIGNIFICANT * (mass_errors + mass_errors[main])).exp()
    negligible = (at_most < NO_MASS) | torch.tensor([is_negligible(group, groups[main]) for group in groups])
    shares = masses.masked_fill(negligible, -torch.inf).softmax(0)
    mass_errors = mass_errors.masked_fill(negligible, 0)
    if not mass_errors.isfinite().all():
        return torch.where(negligible, 0, shares.clamp_min(NO_MASS)), torch.ones_like(shares)
    # The shares if each mode in turn were heavier, or lighter, by its error.
    nudged = masses.masked_fill(negligible, -torch.inf) + torch.cat([mass_errors.diag(), -mass_errors.diag()])
    return shares, (nudged.softmax(1) - shares).abs().amax(0)


def _left(visited: Tensor, cause: str, cure: str) -> Shares:
    return Shares(visited, f"{cause}. They keep the sampler's {_listed(visited)}, which may be wrong. {cure}", True)


def _listed(shares: Tensor) -> str:
    return " : ".join(f"{share:.2f}" for share in shares.tolist())
