"""The chosen members as variables to be optimised, and their errors on the probe batches."""

import dataclasses
from collections.abc import Collection, Iterator
from contextlib import nullcontext

import torch
from torch import Tensor

from torchquant._support.private_apis import tree_map_only
from torchquant._support.transfers import fetched
from torchquant.ensembles.distillation.augmentation import can_shuffle, has_mixed_units
from torchquant.ensembles.distillation.budget import Budget
from torchquant.ensembles.distillation.coordinates import Coordinates
from torchquant.ensembles.distillation.loss import (
    Errors,
    classifier_errors,
    copying_loss,
    density_errors,
    mutual_information,
    regression_errors,
)
from torchquant.ensembles.distillation.normalising import REPEATED_SHARE, UPSET_TRIALS, BatchStatistics
from torchquant.ensembles.distillation.predictions import Predictions, row_tiles
from torchquant.ensembles.distillation.teacher import as_stored
from torchquant.ensembles.distillation.training_batches import ProbeBatch, mixed
from torchquant.networks.prober import Prober
from torchquant.networks.rows import row_tensors
from torchquant.networks.states import Stack, State


class Student:
    """Evaluates the chosen members' loss at any position.

    A position is a dict of the tensors that are trained, in unconstrained coordinates and divided by any
    `_column_scales`. They have a leading dimension for the members, unless `varied` is given and leaves them out.
    `start` is the position of the members as they were chosen. It also holds the running `statistics` that are named.
    """

    def __init__(
        self,
        prober: Prober,
        chosen: Stack,
        weights: Tensor,
        coordinates: Coordinates,
        batches: list[ProbeBatch],
        varied: set[str] | None,
        statistics: Collection[str] = (),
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
        self.statistics = list(statistics)
        self.start |= {name: shared[name] for name in statistics}

        batches = [dataclasses.replace(b, call=tree_map_only(Tensor, _usable_by_autograd, b.call)) for b in batches]
        batches = [batch for batch in map(ProbeBatch.without_failed_rows, batches) if batch.rows > 0]
        self._training = [batch for batch in batches if not batch.held_out]
        if statistics:
            # Each minibatch must have the same statistics, so none may be all synthetic.
            real = [batch for batch in self._training if not batch.widened]
            everything, own = (sum(batch.rows for batch in part) for part in (self._training, real))
            repeated = real * int(REPEATED_SHARE * everything / max(1, own))
            self._training = [batch for batch, _ in mixed(self._training + repeated)]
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
            trained = {
                name: self._coordinates.constrained(name, position[name].view_as(position[name]))
                for name in self.spreads.keys() & unmoved.keys()
            }
            updated = {name: position[name] for name in self.statistics if name in unmoved}
            return unmoved | {name: values.to(unmoved[name]) for name, values in (trained | updated).items()}

        return Stack(self.count, moved(self._unmoved.shared), moved(self._unmoved.varying))

    def minibatches(self, budget: Budget, seed: int) -> Iterator[tuple[ProbeBatch, Tensor]]:
        """Yield training batches, drawn in proportion to their targets, each with random rows of it for one step."""
        generator = torch.Generator("cpu").manual_seed(seed)
        sizes = torch.tensor([batch.rows * batch.depth for batch in self._training], dtype=torch.float64, device="cpu")
        while True:
            batch = self._training[int(torch.multinomial(sizes, 1, generator=generator))]
            rows = torch.randint(batch.rows, (budget.rows,), generator=generator, device="cpu")
            yield batch, rows if batch.rows > budget.rows else torch.arange(batch.rows, device="cpu")

    def loss(self, position: State, batch: ProbeBatch, rows: Tensor, normalise: bool = False) -> tuple[Tensor, Tensor]:
        """Return the sum of the loss over the outputs of these rows, and the number of those outputs.

        With `normalise`, BatchNorm uses these rows' statistics, and updates the position's running ones in place.
        """
        members = self.members(position)
        with BatchStatistics(position[name] for name in self.statistics) if normalise else nullcontext():
            predicted = Predictions(self._prober, members, batch, rows)
        return self._errors(predicted, batch, rows).discrepancy.where(predicted.real, 0).sum(), predicted.real.sum()

    @torch.no_grad()
    def upset(self, count: int) -> float:
        """By what factor the loss at the start rises if BatchNorm uses the statistics of `count` validation probes."""
        batch = max((batch for batch, _ in mixed(self.validation)), key=lambda batch: batch.rows)
        order = torch.randperm(batch.rows, generator=torch.Generator("cpu").manual_seed(0), device="cpu")
        trials = order.tensor_split(max(1, batch.rows // count))[:UPSET_TRIALS]
        position = self.start | {name: self.start[name].clone() for name in self.statistics}
        before, after = (sum(self.loss(position, batch, rows, own)[0] for rows in trials) for own in (False, True))
        return float(after / before)

    @torch.no_grad()
    def errors(self, position: State, batches: list[ProbeBatch]) -> tuple[Errors, Tensor]:
        """Return the errors at every output that is not padding, and the number of the probe that each belongs to."""
        members = self.members(position)
        parts, owners, probes = [], [], 0
        for batch in batches:
            for rows in row_tiles(self._prober, batch, members.count * batch.depth):
                predicted = Predictions(self._prober, members, batch, rows)
                errors, real = self._errors(predicted, batch, rows), predicted.real
                stacked, real = fetched([torch.stack([error for error in errors if error is not None]), real])
                parts.append(stacked[:, real])
                # In a call that cannot be split by rows, each output counts as a probe.
                axis = 0 if self._prober.separable else 1
                owners.append(probes + real.nonzero()[:, axis])
                probes += real.shape[axis]
        return Errors(*torch.cat(parts, dim=1)), torch.cat(owners)

    def _errors(self, predicted: Predictions, batch: ProbeBatch, rows: slice | Tensor) -> Errors:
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
        if batch.each is not None:
            copying = copying_loss(values, batch.each[rows].movedim(1, 0).to(values))
            errors = errors._replace(discrepancy=errors.discrepancy + copying)
        return errors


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
