"""The chosen members as variables to be optimised, and their errors on the probe batches."""

import dataclasses

import torch
from torch import Tensor

from torchquant._support.private_apis import tree_map_only
from torchquant._support.transfers import fetched
from torchquant.ensembles.distillation.augmentation import can_shuffle, has_mixed_units
from torchquant.ensembles.distillation.coordinates import Coordinates
from torchquant.ensembles.distillation.loss import (
    Errors,
    classifier_errors,
    density_errors,
    mutual_information,
    regression_errors,
)
from torchquant.ensembles.distillation.predictions import Predictions, row_tiles
from torchquant.ensembles.distillation.teacher import as_stored
from torchquant.ensembles.distillation.training_batches import ProbeBatch
from torchquant.networks.prober import Prober
from torchquant.networks.rows import row_tensors, take_rows
from torchquant.networks.states import Stack, State


class Student:
    """Evaluates the chosen members' loss at any position.

    A position is a dict of the tensors that are trained, in unconstrained coordinates and divided by any
    `_column_scales`. They have a leading dimension for the members, unless `varied` is given and leaves them out.
    `start` is the position of the members as they were chosen.
    """

    def __init__(
        self,
        prober: Prober,
        chosen: Stack,
        weights: Tensor,
        coordinates: Coordinates,
        batches: list[ProbeBatch],
        varied: set[str] | None,
    ) -> None:
        self.count = chosen.count
        self._prober = prober
        self._weights = weights
        self._coordinates = coordinates
        self.spreads = coordinates.spreads(including=varied or ())
        shared = {name: _usable_by_autograd(tensor) for name, tensor in chosen.shared.items()}
        varying = {name: _usable_by_autograd(values) for name, values in chosen.varying.items()}
        # A tensor that varies in the whole ensemble is trained for each member, even if the chosen ones agree on it.
        for name in self.spreads.keys() & shared.keys() if varied is None else ():
            varying[name] = torch.stack([shared.pop(name)] * chosen.count)
        self._unmoved = Stack(chosen.count, shared, dict(sorted(varying.items())))
        start = {name: coordinates.unconstrained(name, (shared | varying)[name]) for name in self.spreads}
        self._scales = _column_scales(start, batches)
        self.start = start | {name: start[name] / scale for name, scale in self._scales.items()}
        self.trunk = shared.keys() & self.spreads.keys()

        batches = [batch for batch in (_without_failed_rows(batch, prober) for batch in batches) if batch.rows > 0]
        self.training = [batch for batch in batches if not batch.held_out]
        self.validation = [batch for batch in batches if batch.held_out and not batch.graded]
        # A callback that was saved in format 2 set no probes aside for grading.
        held_out = [batch for batch in batches if batch.held_out and not batch.widened]
        self.grading = [batch for batch in held_out if batch.graded] or held_out
        shifts = any(can_shuffle(batch.call) for batch in self.grading)
        self.shifted = [batch for batch in batches if batch.graded and batch.widened and shifts]
        self._typical_information = 0.0
        if prober.head.kind == "classes":
            given = [_at_real_outputs(mutual_information(b.moments), b, prober) for b in batches if not b.widened]
            self._typical_information = float(torch.cat(given).mean())

    def members(self, position: State) -> Stack:
        position = position | {name: position[name] * scale for name, scale in self._scales.items()}

        def moved(unmoved: State) -> State:
            # Autocast would keep its first copy of a leaf tensor for good, but it keeps none of a view.
            return unmoved | {
                name: self._coordinates.constrained(name, values.view_as(values)).to(unmoved[name])
                for name, values in position.items()
                if name in unmoved
            }

        return Stack(self.count, moved(self._unmoved.shared), moved(self._unmoved.varying))

    def loss(self, position: State, size: int, generator: torch.Generator) -> Tensor:
        """Return the mean loss on a random minibatch from one training batch, drawn in proportion to its targets."""
        sizes = torch.tensor([batch.rows * batch.depth for batch in self.training], dtype=torch.float64, device="cpu")
        batch = self.training[int(torch.multinomial(sizes, 1, generator=generator))]
        rows = torch.randint(batch.rows, (size,), generator=generator, device="cpu")
        if batch.rows <= size:
            rows = torch.arange(batch.rows, device="cpu")
        errors, real = self._errors(self.members(position), batch, rows)
        return errors.discrepancy.where(real, 0).sum() / real.sum()

    @torch.no_grad()
    def errors(self, position: State, batches: list[ProbeBatch]) -> tuple[Errors, Tensor]:
        """Return the errors at every output that is not padding, and the number of the probe that each belongs to."""
        members = self.members(position)
        parts, owners, probes = [], [], 0
        for batch in batches:
            for rows in row_tiles(self._prober, batch, members.count):
                errors, real = self._errors(members, batch, rows)
                stacked, real = fetched([torch.stack([error for error in errors if error is not None]), real])
                parts.append(stacked[:, real])
                # In a call that cannot be split by rows, each output counts as a probe.
                axis = 0 if self._prober.separable else 1
                owners.append(probes + real.nonzero()[:, axis])
                probes += real.shape[axis]
        return Errors(*torch.cat(parts, dim=1)), torch.cat(owners)

    def _errors(self, members: Stack, batch: ProbeBatch, rows: slice | Tensor) -> tuple[Errors, Tensor]:
        predicted = Predictions(self._prober, members, batch, rows)
        values, moments = as_stored(predicted.values, batch, rows), batch.moments[rows]
        weights = self._weights.to(values)
        if batch.samples is not None:
            errors = density_errors(values, predicted.log_likelihoods(batch.samples[rows]), weights, moments)
        elif self._prober.head.kind == "values":
            errors = regression_errors(
                values, weights, moments, 0 if batch.origin is None else batch.origin[rows, :, 0]
            )
        else:
            errors = classifier_errors(values, weights, moments, self._typical_information)
        return errors, predicted.real


def _column_scales(start: State, batches: list[ProbeBatch]) -> State:
    """The relative sizes of the columns of each tensor that is as wide as a table of probes in mixed units.

    The weights on such a table differ in size as its columns do, so no one length of step would suit them all.
    """
    tables = [values for batch in batches if not batch.widened for values in row_tensors(batch.call)]
    widths = {values.shape[1:] for values in tables if has_mixed_units(values)}
    scales = {}
    for name, values in start.items():
        if values.shape[-1:] in widths:
            squares = values.reshape(-1, values.shape[-1]).square().mean(0)
            scales[name] = torch.where(squares > 0, squares / squares.mean(), 1).sqrt()
    return scales


def _at_real_outputs(values: Tensor, batch: ProbeBatch, prober: Prober) -> Tensor:
    """Flatten `[rows, outputs]` values, leaving out padding if there is one output for each token."""
    real = prober.padding.real(batch.call, values.shape) if prober.separable else None
    return values.flatten() if real is None else values[real.cpu()]


def _usable_by_autograd(tensor: Tensor) -> Tensor:
    """Clone a tensor that was made in inference mode, since autograd cannot save one for the backward pass."""
    return tensor.clone() if tensor.is_inference() else tensor


def _without_failed_rows(batch: ProbeBatch, prober: Prober) -> ProbeBatch:
    """Drop the rows whose moments are not finite, as happens when noise takes a probe out of the model's domain."""
    batch = dataclasses.replace(batch, call=tree_map_only(Tensor, _usable_by_autograd, batch.call))
    # A distribution may rightly have no finite moments, so it is judged by its samples.
    targets = batch.moments if batch.samples is None else batch.samples
    rows = targets.isfinite().flatten(1).all(1).nonzero()[:, 0]
    if len(rows) == batch.rows:
        return batch
    call = take_rows(batch.call, rows) if prober.separable else batch.call
    stored = {name: getattr(batch, name) for name in ("moments", "classes", "samples", "origin")}
    kept = {name: values[rows] for name, values in stored.items() if values is not None}
    return dataclasses.replace(batch, call=call, rows=len(rows), **kept)
