"""The share of the target that each separated mode gets."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchquant.diagnostics.effective_size import critical_value, standard_errors
from torchquant.thinning.cleaning.masses import WELL_ESTIMATED, Group, continuous_columns, is_negligible, log_mass

WELL_MIXED = 15  # visits to a mode, after which the time spent there is a fair estimate of its weight
BRIEF = 5  # draws to a visit: a mode that is left this soon is no trap, however rarely it is entered
PRECISE = 0.05  # the largest error in a share that counts as well estimated
NO_MASS = 1e-4  # a share that no summary would spend a point on
_SAME_SPACE = "Check that the log density is of the same space as the draws, and that no column is derived from others"


class Shares(NamedTuple):
    values: Tensor  # zero for a negligible mode
    note: str | None = None
    doubtful: bool = False


def weigh_modes(
    points: Tensor,
    log_densities: Tensor | None,
    labels: Tensor,
    weights: Tensor,
    from_function: bool,
    exact_sampler: bool,
) -> Shares:
    """Choose between the share of its time that the sampler spent in each mode, and the mode's estimated mass.

    Log densities that are not `from_function` were stored, and may be of another space than the points.
    """
    trusted = from_function and not exact_sampler  # only then may masses overrule a sampler that crosses freely
    members = torch.nn.functional.one_hot(labels).bool()
    visited = weights @ members.to(weights)
    chance = standard_errors(members.to(weights))
    draws_per_visit = len(labels) * chance.square() / (visited * (1 - visited))  # the autocorrelation time
    often_visited = (members.sum(0) > WELL_MIXED * draws_per_visit) | (draws_per_visit < BRIEF)
    mixed = bool((often_visited | (visited < PRECISE / 5)).all())
    found = f"the draws lie in {len(visited)} separated modes"
    if log_densities is None:
        if mixed:
            return Shares(visited)
        return _left(visited, f"{found} that the sampler rarely crossed", "Pass log_prob= to have them weighed")

    continuous = continuous_columns(points)
    groups = [Group(points[member][:, continuous], log_densities[member]) for member in members.T]
    estimated, errors, sound = _estimated_shares(groups, often_visited)
    # Whole numbers that vary within a mode add to its mass in a way that is not estimated.
    sound &= all(bool((points[member][:, ~continuous].diff(dim=0) == 0).all()) for member in members.T)
    negligible = estimated == 0
    if not trusted and (negligible & often_visited).any():
        return _left(visited, f"{found}, of which the log density gives some no weight", _SAME_SPACE)
    visited = torch.where(negligible, 0, visited) / visited[~negligible].sum()
    if int((~negligible).sum()) == 1:
        return Shares(visited)
    margin = critical_value(1) * (errors + mixed * chance) + mixed * PRECISE
    differs = bool(((estimated - visited).abs() > margin).any())
    precise = sound and bool(errors.max() < PRECISE)
    if mixed and not (differs and precise):
        return Shares(visited)
    if mixed and not trusted:
        cause = f"{found}, for which the log density gives weights of {_listed(estimated)}"
        return _left(visited, cause, _SAME_SPACE)
    if not (precise or (differs and (sound or from_function))):
        cause = f"{found} whose weights could not be estimated well"
        return _left(visited, cause, f"Draw more from each mode. {_SAME_SPACE}")
    note = f"{found}, whose weights were changed from {_listed(visited)} to {_listed(estimated)} by the log density"
    return Shares(estimated, note if precise else f"{note}, but only roughly. Draw more from each mode", not precise)


def _estimated_shares(groups: list[Group], often_visited: Tensor) -> tuple[Tensor, Tensor, bool]:
    """Each mode's share, zero if it is negligible, the error in that, and whether every mass was well estimated."""
    masses, mass_errors = torch.tensor([log_mass(group) for group in groups], dtype=torch.float64).T
    if mass_errors.isfinite().any():
        main = int(torch.where(mass_errors.isfinite(), masses, -torch.inf).argmax())
    else:
        main = int(masses.argmax())
    at_most = (masses - masses[main] + critical_value(1) * (mass_errors + mass_errors[main])).exp()
    both_sound = mass_errors.maximum(mass_errors[main]) < WELL_ESTIMATED
    # A rough estimate cannot overrule frequent visits, since draws rounded to one value have mass but no volume.
    roughly = torch.tensor([is_negligible(group, groups[main]) for group in groups]) & ~often_visited
    negligible = (both_sound & (at_most < NO_MASS)) | roughly
    shares = masses.masked_fill(negligible, -torch.inf).softmax(0)
    mass_errors = mass_errors.masked_fill(negligible, 0)
    if not mass_errors.isfinite().all():
        return torch.where(negligible, 0, shares.clamp_min(NO_MASS)), torch.ones_like(shares), False
    # The shares if each mode in turn were heavier, or lighter, by its error.
    nudged = masses.masked_fill(negligible, -torch.inf) + torch.cat([mass_errors.diag(), -mass_errors.diag()])
    return shares, (nudged.softmax(1) - shares).abs().amax(0), bool(mass_errors.max() < WELL_ESTIMATED)


def _left(visited: Tensor, cause: str, cure: str) -> Shares:
    return Shares(visited, f"{cause}. They keep the sampler's {_listed(visited)}, which may be wrong. {cure}", True)


def _listed(shares: Tensor) -> str:
    return " : ".join(f"{share:.2f}" for share in shares.tolist())
