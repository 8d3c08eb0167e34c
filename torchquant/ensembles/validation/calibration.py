"""Fitting the result's temperature or scale, and scoring it beside one member and the whole ensemble."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from torchquant._support.notices import AccuracyWarning, warn
from torchquant._support.points import as_weights
from torchquant.ensembles.chosen import Chosen
from torchquant.ensembles.report import EnsembleReport, ValidationReport
from torchquant.ensembles.roster import Roster
from torchquant.ensembles.validation.labelled import GROUPS, Labelled, outputs_of_all, targets
from torchquant.ensembles.validation.scores import LabelSums
from torchquant.ensembles.validation.screening import JUDGING
from torchquant.networks.distributions import Stacked
from torchquant.networks.prober import Prober

# A factor beyond this, either way, is more likely to come from wrong labels than from poor calibration.
SUSPICIOUS_FACTOR = 8.0


def calibrated(
    chosen: Chosen,
    weights: Tensor | None,
    roster: Roster,
    prober: Prober,
    labelled: Labelled,
    roster_weights: Tensor | None = None,
    left_out: tuple[int, ...] = (),
) -> Chosen:
    """Attach the temperature or scale, and a report. `chosen.indices` are positions on the `roster`.

    The roster's members count equally unless they have `roster_weights`. `left_out` has any bad ones that it never had.
    """
    result, one, whole = totals = [LabelSums(prober.head) for _ in range(3)]
    first = roster.positions.index(int(chosen.indices[0]))
    of_whole = torch.ones(len(roster), device="cpu") if roster_weights is None else roster_weights
    mixtures = [as_weights(weights, chosen.indices), torch.ones(1, device="cpu"), of_whole / of_whole.sum()]
    for block in labelled.blocks(prober, roster.team, len(roster) + chosen.stack.count):
        for piece, everyone in zip(block, outputs_of_all(roster, prober, block), strict=True):
            alone = Stacked([everyone.components[first]]) if isinstance(everyone, Stacked) else everyone[first, None]
            labels, known = targets(piece, alone, prober)
            predicted = prober.run(chosen.stack, piece.call), alone, everyone
            for sums, outputs, shares in zip(totals, predicted, mixtures, strict=True):
                sums.add(outputs, shares, labels, known, piece.groups)

    counts = result.sums["count"][0].clone()
    left_out += tuple(sorted(set(range(roster.given)) - set(roster.positions)))
    if left_out:
        counts[JUDGING] = 0
    groups = torch.arange(GROUPS, device="cpu")[counts > 0]
    fitted: dict[str, Any] = {}
    if result.can_fit:
        fitted = {"temperature" if prober.head.kind == "classes" else "scale": result.factor()}
    validation = ValidationReport(
        labels=int(counts.sum()),
        members=len(roster),
        left_out=left_out,
        result=result.scores(groups),
        uncalibrated=result.scores(groups, fitted=False),
        one=one.scores(groups),
        whole=whole.scores(groups),
        **fitted,
    )
    validation, fitted = roster.team.agreed((validation, fitted))
    for name, factor in fitted.items():
        if not 1 / SUSPICIOUS_FACTOR < factor < SUSPICIOUS_FACTOR:
            warn(
                AccuracyWarning,
                f"the labels of validation call for a {name} of {factor:.3g}; check that they are in the order of "
                "their inputs, and in the model's own units or numbering of classes",
            )
    report = dataclasses.replace(chosen.report or EnsembleReport(prober.head.output), validation=validation)
    return dataclasses.replace(chosen, report=report, **fitted)
