"""The whole ensemble's predictions on the probe batches, accumulated a few members at a time."""

import dataclasses
import functools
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
from torchquant.ensembles.roster import Roster
from torchquant.ensembles.team import Team
from torchquant.networks.prober import Prober
from torchquant.networks.rows import count_rows
from torchquant.networks.running.arguments import Call
from torchquant.networks.states import Stack

MEMBERS_AT_ONCE = 32

Generators = list[PrivateGenerators]


class Teacher:
    """Keeps the running mean of the members' features at each probe, so its memory does not grow with their number.

    Attributes:
        lessons: the probe batches, with their moments. Pickles and state dicts use this name, so it must not change.
        seen: the number of members that have been added.
        keeps_each: whether a few classifiers' own probabilities are kept as well.
    """

    # The number of the first members that are left to other ranks. Pickles lack it.
    _skipped = 0
    keeps_each = False

    def __init__(self, batches: list[ProbeBatch], seen: int = 0, keeps_each: bool = False) -> None:
        self.keeps_each = keeps_each
        self.lessons = batches
        self.seen = seen

    @torch.no_grad()
    def add(self, prober: Prober, members: Stack) -> None:
        """Add these members to the running means. If running them raises an error, the teacher is left unchanged."""
        # Each member has random numbers of its own, so that it does not matter how members are grouped or shared out.
        sampled = range(members.count if prober.head.kind == "densities" else 0)
        generators = [PrivateGenerators(seed=self.seen + member, on_host=True) for member in sampled]
        updated = []
        # A model may reject synthetic probes, as when it uses floats as indices. Torch may refuse to sample there too.
        expected = [RuntimeError] if prober.head.kind == "densities" else []
        for batch in self.lessons:
            attempt = Attempt("running synthetic probes", "dropping them", *expected)
            with attempt if batch.widened else nullcontext():
                updated.append(self._updated(batch, prober, members, generators))
        self.lessons = updated
        self.seen += members.count

    def _updated(self, batch: ProbeBatch, prober: Prober, members: Stack, generators: Generators) -> ProbeBatch:
        means, classes, samples, origins, each = [], [], [], [], []
        depth = self._depth(batch, prober) if generators else 1
        for rows in row_tiles(prober, batch, MEMBERS_AT_ONCE * depth if generators else members.count):
            predicted = Predictions(prober, members, batch, rows)
            values = as_stored(predicted.values, batch, rows)
            if not self.seen and prober.head.kind != "classes":
                origin = values[0].nan_to_num(0, 0, 0)
                origins.append(origin.cpu())
                values = values - origin
            # The first member chooses the classes, because a running mean needs the same ones throughout.
            elif not self.seen and values.shape[-1] > MOST_CLASSES + 1:
                classes.append(values[0].topk(MOST_CLASSES).indices.cpu())
                values = _pool(values, classes[-1])
            if self.keeps_each:
                each.append(values.movedim(0, 1).cpu())
            if predicted.densities is None:
                means.append(mean_features(values, prober.head))
            else:
                means.append(density_features(values, predicted.noise_variances()))
                samples.append(self._resampled(batch, rows, predicted, depth, generators))
        mean, share = torch.cat(means), members.count / (self.seen - self._skipped + members.count)
        return dataclasses.replace(
            batch,
            moments=batch.moments.cpu().lerp(mean, share) if share < 1 else mean,
            classes=torch.cat(classes) if classes else batch.classes,
            origin=torch.cat(origins) if origins else batch.origin,
            samples=torch.cat(samples) if samples else None,
            each=torch.cat([*([] if batch.each is None else [batch.each]), torch.cat(each)], 1) if each else None,
        )

    def _depth(self, batch: ProbeBatch, prober: Prober) -> int:
        if batch.samples is not None:
            return batch.depth
        outputs = prober.outputs_per_row * sum(count_rows(given.call) for given in self.lessons if not given.widened)
        return SAMPLES if batch.widened else min(MOST_SAMPLES, max(SAMPLES, int(MOST_NUMBERS / outputs)))

    def _resampled(
        self, batch: ProbeBatch, rows: slice, predicted: Predictions, size: int, generators: Generators
    ) -> Tensor:
        """Reservoir sampling (Vitter, 1985): the nth member replaces each stored sample with probability 1 / n."""
        with generators[0]:
            stored = predicted.samples(0, size).cpu() if batch.samples is None else batch.samples[rows].clone()
        for member in range(batch.samples is None, len(predicted.values)):
            # At each probe it draws a few samples, and with the right chance they replace a run of the stored ones.
            expected = size / (self.seen + member + 1)
            count = math.ceil(expected)
            with generators[member]:
                entering = (torch.rand(len(stored), device="cpu") < expected / count).nonzero()
                starts, drawn = torch.randint(size, entering.shape, device="cpu"), predicted.samples(member, count)
            stored[entering, (starts + torch.arange(count, device="cpu")) % size] = drawn.cpu()[entering[:, 0]]
        return stored

    def skip_to(self, position: int) -> None:
        """Forget the first member, apart from the origins and classes that it set, and go on from a later one."""
        self.seen = self._skipped = position
        for batch in self.lessons:
            batch.samples = None if batch.samples is None else torch.full_like(batch.samples, torch.nan)
            batch.each = None if batch.each is None else batch.each[:, :0]

    def join(self, team: Team, calls: list[Call], count: int) -> None:
        """Join each rank's results on its share of `count` members. `calls` are those of the batches it began with."""
        own = {id(batch.call): batch for batch in self.lessons}
        survivors = zip(*team.gather([id(call) in own for call in calls]), strict=True)
        self.lessons = [own[id(call)] for call, on_each in zip(calls, survivors, strict=True) if all(on_each)]
        for batch in self.lessons:
            batch.moments = team.total(batch.moments * ((self.seen - self._skipped) / count))
            batch.each = None if batch.each is None else torch.cat(team.gather(batch.each), 1)
            if batch.samples is not None:
                in_turn = (team.agreed(batch.samples, rank) for rank in range(team.count))
                batch.samples = functools.reduce(lambda earlier, later: later.where(~later.isnan(), earlier), in_turn)
        self.seen, self._skipped = count, 0

    def state_dict(self) -> dict[str, Any]:
        """A callback cannot know how many members will come, so it never keeps each."""
        lessons = [{name: value for name, value in vars(batch).items() if name != "each"} for batch in self.lessons]
        return {"seen": self.seen, "lessons": lessons}

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Any]) -> "Teacher":
        return cls([ProbeBatch(**batch) for batch in state["lessons"]], state["seen"])


def learn_from(
    roster: Roster, prober: Prober, teacher: Teacher, coordinates: Coordinates | None = None, progress: Progress = False
) -> None:
    """Read all the members once, to find the moments of their predictions and the spread of their weights.

    Both are measured from the first member, so a rank that does not have it runs it before its own.
    """
    team, own, calls = roster.team, roster.own, [batch.call for batch in teacher.lessons]
    first = roster.everyone().state(0) if team.count > 1 else None
    borrows = own[:1] != roster.positions[:1]
    members = roster.share(first if borrows else None)
    chunks, read = members.chunks(min(MEMBERS_AT_ONCE, prober.most_members())), 0
    for index in track(range(len(members)), "Predicting on wider probes", progress):
        # The progress bar counts members, so a new chunk is run whenever the bar catches up with them.
        if index < read:
            continue
        chunk = next(chunks)
        read += chunk.count
        if coordinates is not None:
            coordinates.add(chunk)
        if borrows and index == 0:
            teacher.add(prober, chunk.part(slice(1)))
            teacher.skip_to(roster.positions.index(own[0]) if own else 1)
            chunk = chunk.part(slice(1, None))
        if chunk.count:
            teacher.add(prober, chunk)
    if team.count > 1:
        teacher.join(team, calls, len(roster))
    if team.count > 1 and coordinates is not None:
        coordinates.join(team, len(roster))


def as_stored(values: Tensor, batch: ProbeBatch, rows: slice | Tensor) -> Tensor:
    """Put predictions in the form of the batch's moments: about its origin, or with its rare classes pooled."""
    if batch.origin is not None:
        return values - batch.origin[rows].to(values)
    return values if batch.classes is None else _pool(values, batch.classes[rows])


def _pool(probabilities: Tensor, classes: Tensor) -> Tensor:
    classes = classes.to(probabilities.device).expand(len(probabilities), *classes.shape)
    others = probabilities.scatter(-1, classes, 0).sum(-1, keepdim=True)
    return torch.cat([probabilities.gather(-1, classes), others], dim=-1)
