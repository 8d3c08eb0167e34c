"""The whole ensemble's predictions on the probe batches, accumulated a few members at a time."""

import dataclasses
import math
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from torchquant._support.fallbacks import Attempt
from torchquant._support.progress import Progress, track
from torchquant._support.randomness import PrivateGenerators
from torchquant.ensembles.distillation.coordinates import Coordinates
from torchquant.ensembles.distillation.loss import density_features, mean_features
from torchquant.ensembles.distillation.predictions import Predictions, row_tiles
from torchquant.ensembles.distillation.training_batches import (
    MOST_CLASSES,
    MOST_NUMBERS,
    MOST_SAMPLES,
    SAMPLES,
    ProbeBatch,
)
from torchquant.networks.members.members import Members
from torchquant.networks.prober import Prober
from torchquant.networks.rows import count_rows
from torchquant.networks.states import Stack

MEMBERS_AT_ONCE = 32


class Teacher:
    """Keeps the running mean of the members' features at each probe, so its memory does not grow with their number.

    Attributes:
        lessons: the probe batches, with their moments. Pickles and state dicts use this name, so it must not change.
        seen: the number of members that have been added.
    """

    def __init__(self, batches: list[ProbeBatch], seen: int = 0) -> None:
        self.lessons = batches
        self.seen = seen

    @torch.no_grad()
    def add(self, prober: Prober, members: Stack) -> None:
        """Add these members to the running means. If running them raises an error, the teacher is left unchanged."""
        generators = PrivateGenerators(seed=self.seen, on_host=True)
        updated = []
        # A model may reject synthetic probes, as when it uses floats as indices. Torch may refuse to sample there too.
        expected = [RuntimeError] if prober.head.kind == "densities" else []
        for batch in self.lessons:
            attempt = Attempt("running synthetic probes", "dropping them", *expected)
            with attempt if batch.widened else nullcontext():
                updated.append(self._updated(batch, prober, members, generators))
        self.lessons = updated
        self.seen += members.count

    def _updated(self, batch: ProbeBatch, prober: Prober, members: Stack, generators: PrivateGenerators) -> ProbeBatch:
        means, classes, samples, origins = [], [], [], []
        for rows in row_tiles(prober, batch, members.count):
            predicted = Predictions(prober, members, batch, rows)
            values = as_stored(predicted.values, batch, rows)
            if not self.seen and prober.head.kind != "classes":
                origin = values[0].nan_to_num(0, 0, 0)
                origins.append(origin.cpu())
                values = values - origin
            # The first members choose the classes, because a running mean needs the same ones throughout.
            elif not self.seen and values.shape[-1] > MOST_CLASSES + 1:
                classes.append(values.mean(0).topk(MOST_CLASSES).indices.cpu())
                values = _pool(values, classes[-1])
            if predicted.densities is None:
                means.append(mean_features(values, prober.head))
            else:
                means.append(density_features(values, predicted.noise_variances()))
                with generators:
                    samples.append(self._resampled(batch, rows, predicted, self._depth(batch, prober)))
        mean = torch.cat(means)
        return dataclasses.replace(
            batch,
            moments=batch.moments.cpu().lerp(mean, members.count / (self.seen + members.count)) if self.seen else mean,
            classes=torch.cat(classes) if classes else batch.classes,
            origin=torch.cat(origins) if origins else batch.origin,
            samples=torch.cat(samples) if samples else None,
        )

    def _depth(self, batch: ProbeBatch, prober: Prober) -> int:
        if batch.samples is not None:
            return batch.depth
        outputs = prober.outputs_per_row * sum(count_rows(given.call) for given in self.lessons if not given.widened)
        return SAMPLES if batch.widened else min(MOST_SAMPLES, max(SAMPLES, int(MOST_NUMBERS / outputs)))

    def _resampled(self, batch: ProbeBatch, rows: slice, predicted: Predictions, size: int) -> Tensor:
        """Reservoir sampling (Vitter, 1985): the nth member replaces each stored sample with probability 1 / n."""
        stored = predicted.samples(0, size).cpu() if batch.samples is None else batch.samples[rows].clone()
        for member in range(batch.samples is None, len(predicted.values)):
            # At each probe it draws a few samples, and with the right chance they replace a run of the stored ones.
            expected = size / (self.seen + member + 1)
            count = math.ceil(expected)
            entering = (torch.rand(len(stored), device="cpu") < expected / count).nonzero()
            places = (torch.randint(size, entering.shape, device="cpu") + torch.arange(count, device="cpu")) % size
            stored[entering, places] = predicted.samples(member, count).cpu()[entering[:, 0]]
        return stored

    def state_dict(self) -> dict[str, Any]:
        return {"seen": self.seen, "lessons": [dict(vars(batch)) for batch in self.lessons]}

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Any]) -> "Teacher":
        return cls([ProbeBatch(**batch) for batch in state["lessons"]], state["seen"])


def learn_from(
    members: Members, prober: Prober, teacher: Teacher, coordinates: Coordinates, progress: Progress
) -> None:
    """Read all the members once, to find the moments of their predictions and the spread of their weights."""
    chunks = members.chunks(min(MEMBERS_AT_ONCE, prober.most_members()))
    for index in track(range(len(members)), "Predicting on wider probes", progress):
        # The progress bar counts members, so a new chunk is run whenever the bar catches up with the teacher.
        if index == teacher.seen:
            chunk = next(chunks)
            teacher.add(prober, chunk)
            coordinates.add(chunk)


def as_stored(values: Tensor, batch: ProbeBatch, rows: slice | Tensor) -> Tensor:
    """Put predictions in the form of the batch's moments: about its origin, or with its rare classes pooled."""
    if batch.origin is not None:
        return values - batch.origin[rows].to(values)
    return values if batch.classes is None else _pool(values, batch.classes[rows])


def _pool(probabilities: Tensor, classes: Tensor) -> Tensor:
    classes = classes.to(probabilities.device).expand(len(probabilities), *classes.shape)
    others = probabilities.scatter(-1, classes, 0).sum(-1, keepdim=True)
    return torch.cat([probabilities.gather(-1, classes), others], dim=-1)
