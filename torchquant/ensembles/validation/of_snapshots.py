"""Screening and calibration for a callback, which sees its members one at a time and holds only some of them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchquant.ensembles.chosen import Chosen
from torchquant.ensembles.roster import Roster
from torchquant.ensembles.validation.calibration import calibrated
from torchquant.ensembles.validation.labelled import Labelled
from torchquant.ensembles.validation.screening import bad_by_sums, loss_sums
from torchquant.networks.architecture import Architecture
from torchquant.networks.members.members import CheckedMembers
from torchquant.networks.prober import Prober
from torchquant.networks.states import State


class SnapshotJudge:
    """Judges each new snapshot together with those held. Any of them may prove bad, as the first ones usually do.

    Attributes:
        left_out: the indices of the snapshots that were found to be bad, or `None` if none has been judged.
    """

    def __init__(self, model: nn.Module, validation: Any) -> None:
        self._labelled = Labelled(model, validation)
        self.resume(None)

    def resume(self, left_out: list[int] | None) -> None:
        """Losses are computed again for a restored run, since it may have been given other labels."""
        self.left_out = None if left_out is None else list(left_out)
        self._sums: dict[int, Tensor] = {}

    def loss_sums(self, state: State, architecture: Architecture, prober: Prober) -> Tensor:
        """One network's result of `loss_sums`. This raises if the labels do not fit the model."""
        return loss_sums(Roster(CheckedMembers(architecture, [state])), prober, self._labelled)

    def bad_among(self, states: Mapping[int, State], architecture: Architecture, prober: Prober) -> list[int]:
        """The indices of the bad snapshots, which are never all of them. Each is run on the labels only once."""
        self._sums = {
            index: self._sums[index] if index in self._sums else self.loss_sums(state, architecture, prober)
            for index, state in states.items()
        }
        counts, losses = torch.stack(list(self._sums.values()), dim=1)
        verdicts = bad_by_sums(torch.cat([counts[:1], losses]), prober.head)
        bad = [index for index, is_bad in zip(states, verdicts, strict=True) if is_bad]
        self.left_out = self.left_out or []
        self.left_out += bad
        return bad

    def calibrated(self, chosen: Chosen, states: Mapping[int, State], weights: Tensor, prober: Prober) -> Chosen:
        """Calibrate and report. The held `states`, with these weights, stand for the whole run."""
        places = torch.tensor([list(states).index(index) for index in chosen.indices.tolist()], device="cpu")
        roster = Roster(CheckedMembers(chosen.architecture, list(states.values())))
        left_out = tuple(sorted(self.left_out or ()))
        by_place = dataclasses.replace(chosen, indices=places)
        result = calibrated(by_place, None, roster, prober, self._labelled, weights, left_out)
        return dataclasses.replace(result, indices=chosen.indices)
