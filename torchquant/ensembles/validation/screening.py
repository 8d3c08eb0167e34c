"""Leaving out the members that the labels show to be bad.

A member is bad if its loss is above the good members' mean loss by more than chance allows, and by enough to matter.
That mean is over the members which the labels cannot tell from the best, so it holds even if most members are bad.

A classifier's loss is the Brier score, since the log likelihood would condemn an accurate member for an overconfidence
that a temperature cures. A regression's is the squared error, and a distribution's is the negative log likelihood.
"""

import torch
from torch import Tensor

from torchquant.ensembles.roster import Roster
from torchquant.ensembles.validation.labelled import GROUPS, Labelled, by_group, outputs_of_all, targets
from torchquant.networks.distributions import Stacked
from torchquant.networks.heads import Head
from torchquant.networks.prober import Prober
from torchquant.networks.running.outputs import Outputs

# Only these groups judge the members, which leaves the rest for an unbiased report on the survivors.
JUDGING = slice(GROUPS // 2)
# A bad member's excess loss is over this many standard errors.
SIGNIFICANT = 3.5
# It is also over this share of the good members' loss, or this many nats, which is the same for normal noise.
MATERIAL_SHARE, MATERIAL_NATS = 0.2, 0.09


def screen(roster: Roster, prober: Prober, labelled: Labelled) -> None:
    """Take the bad members off the roster."""
    bad = roster.team.agreed(bad_by_sums(loss_sums(roster, prober, labelled), prober.head))
    roster.positions = [position for position, is_bad in zip(roster.positions, bad, strict=True) if not is_bad]


def loss_sums(roster: Roster, prober: Prober, labelled: Labelled) -> Tensor:
    """For each group, the number of its labels and then each member's loss on them, as `[1 + m, GROUPS]`."""
    sums = torch.zeros(1 + len(roster), GROUPS, dtype=torch.float64, device="cpu")
    for block in labelled.blocks(prober, roster.team, len(roster)):
        for piece, outputs in zip(block, outputs_of_all(roster, prober, block), strict=True):
            labels, known = targets(piece, outputs, prober)
            losses = _losses(outputs, labels, prober.head)
            sums += by_group(torch.cat([torch.ones_like(losses[:1]), losses]), known, piece.groups)
    if not sums[0].any():
        raise ValueError("every label of validation is missing or at padding; pass some labelled examples")
    return sums


def bad_by_sums(sums: Tensor, head: Head) -> list[bool]:
    judged = sums[:, JUDGING][:, sums[0, JUDGING] > 0]
    return are_bad(judged[1:], judged[0], in_nats=head.kind == "densities").tolist()


def _losses(outputs: Outputs, labels: Tensor, head: Head) -> Tensor:
    if head.kind == "classes":
        chances = head.log_probabilities(outputs).exp()
        own = chances.gather(-1, labels.expand(chances.shape[:-1])[..., None])[..., 0]
        return chances.square().sum(-1) - 2 * own + 1
    if isinstance(outputs, Stacked):
        return -outputs.marginals().log_probs_at(labels)
    return (outputs - labels.to(outputs)).square()


def are_bad(losses: Tensor, counts: Tensor, in_nats: bool) -> Tensor:
    """Judge members by their `[m, groups]` sums of losses, where each group has `counts` labels."""
    # A label that no member can explain says nothing of which is better.
    explained = losses.isfinite().any(0)
    losses, counts = losses[:, explained], counts[explained]
    finite = losses.isfinite().all(1)
    if len(counts) < 2 or not finite.any():
        return torch.zeros_like(finite)

    def excess_over(reference: Tensor) -> tuple[Tensor, Tensor]:
        differences = losses - reference
        mean = differences.sum(1) / counts.sum()
        squares = (differences - mean[:, None] * counts).square().sum(1)
        return mean, (squares * len(counts) / (len(counts) - 1)).sqrt() / counts.sum()

    excess, error = excess_over(losses[losses.sum(1).where(finite, torch.inf).argmin()])
    reference = losses[finite & (excess <= SIGNIFICANT * error)].mean(0)
    excess, error = excess_over(reference)
    material = MATERIAL_NATS if in_nats else MATERIAL_SHARE * reference.sum() / counts.sum()
    # One label outside a member's support is no fault, since the mixture's support is wider. NaN is a fault.
    return losses.isnan().any(1) | ((excess > SIGNIFICANT * error) & (excess > material))
