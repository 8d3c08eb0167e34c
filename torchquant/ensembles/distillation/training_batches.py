"""Splitting the probes into batches for training, validation and grading, and augmenting them with synthetic probes.

Validation chooses the learning rate and when to stop, so its errors are optimistic. The report is graded on others.
A synthetic probe is called "widened", because it widens the region of inputs on which the student is trained.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchquant._support.notices import AccuracyWarning, warn
from torchquant._support.private_apis import tree_leaves
from torchquant.ensembles.distillation.augmentation import blended, can_blend, can_jitter, jittered, shuffled
from torchquant.ensembles.distillation.budget import Budget
from torchquant.networks.prober import Prober
from torchquant.networks.rows import count_rows, joined_rows, row_tensors, take_rows
from torchquant.networks.running.arguments import Call

# These fractions of the probes, up to `MOST_HELD_OUT` for each, are held out of training.
VALIDATION = 0.05
GRADING = 0.1
MOST_HELD_OUT = 1000
# An error bar from fewer probes than this is itself unreliable, so grading may take twice its fraction to reach it.
FEW_GRADED = 40
MOST_PROBES = 100_000
# To bound memory, the user's probes and their moments may hold this many elements, and the widened ones as many again.
MOST_NUMBERS = 2**25
# At each output, only this many of the likeliest classes are stored separately. The rest are pooled into one class.
MOST_CLASSES = 256
# This many synthetic probes are made, if memory and time allow.
SYNTHETIC = 36_000
# Running every member on the synthetic probes may cost this much, in the units of `networks/running/tracing.py`. That
# is about half a minute.
SYNTHETIC_COST_BUDGET = 3e10
# The time budget never reduces the number of synthetic probes below this.
LEAST_SYNTHETIC = 4000
# Each synthetic probe is to be trained on at least this often, since a short run has no use for more of them.
LEAST_VISITS = 4
# This share of the synthetic probes is far from the user's.
FAR = 0.1
# At each output, this many samples of the whole ensemble's distribution are kept. The user's own probes have up to
# `MOST_SAMPLES`, and so count for more.
SAMPLES = 32
MOST_SAMPLES = 256
# A call whose rows are not independent examples is augmented with at most this many noisy copies of itself.
MOST_COPIES = 32
_TOO_FEW = "distil holds some probes out, and inputs has only one; pass a few hundred"


@dataclass
class ProbeBatch:
    """A batch of probes, with the whole ensemble's moments at each, which are the targets of training.

    If the call's rows are not independent examples, as for the nodes of a graph, the whole call counts as one row. It
    then appears in a training, a validation and a grading batch, which use different outputs of it.

    Attributes:
        call: the model's arguments.
        rows: the number of examples in the call.
        held_out: whether the batch is for validation or grading, and not for training.
        widened: whether the probes are synthetic.
        moments: the `[rows, outputs, k + 1]` result of `mean_features`. It is empty until the teacher sees a member.
        classes: the `[rows, outputs, MOST_CLASSES]` indices of the classes that are stored, or `None` if all are.
        samples: `[rows, s, ...]` samples of the whole ensemble's distribution, unless that is of classes.
        graded: whether the batch is for the report.
        part: for a call that counts as one row, where the batch's share of its shuffled outputs begins and ends.
        origin: the first member's `[rows, outputs, k]` predictions, unless they are of classes. The moments are taken
            about these, so that a large offset costs no digits. A batch of format 2 or 3 has none.
        each: every member's `[rows, m, outputs, k]` probabilities, if each is to have a head that copies it.
    """

    call: Call
    rows: int
    held_out: bool
    widened: bool
    moments: Tensor = field(default_factory=lambda: torch.empty(0))
    classes: Tensor | None = None
    samples: Tensor | None = None
    graded: bool = False
    part: tuple[float, float] | None = None
    origin: Tensor | None = None
    each: Tensor | None = None

    @property
    def depth(self) -> int:
        """The number of samples at each output, or 1 if there are none."""
        return 1 if self.samples is None else self.samples.shape[1]

    def targets(self) -> dict[str, Tensor]:
        """What the teacher has stored for each row."""
        stored = {name: getattr(self, name) for name in ("moments", "classes", "samples", "origin", "each")}
        return {name: values for name, values in stored.items() if values is not None and values.numel()}

    def taken(self, rows: Tensor) -> "ProbeBatch":
        targets: Any = {name: values[rows] for name, values in self.targets().items()}
        return replace(self, call=take_rows(self.call, rows), rows=len(rows), **targets)

    def without_failed_rows(self) -> "ProbeBatch":
        """Drop the rows whose moments are not finite, as happens when noise takes a probe out of the model's domain."""
        # A distribution may rightly have no finite moments, so it is judged by its samples.
        finite = (self.moments if self.samples is None else self.samples).isfinite().flatten(1).all(1)
        return self if finite.all() else self.taken(finite.nonzero()[:, 0])

    def own_outputs(self, count: int) -> Tensor:
        """Return the indices of this batch's outputs, among those of a call that cannot be split by rows.

        The seed depends only on `count`, so the teacher and the student always get the same split.
        """
        if count < 2:
            raise ValueError(_TOO_FEW)
        order = torch.randperm(count, generator=torch.Generator("cpu").manual_seed(count), device="cpu")
        # A batch of format 2 has no part. It held a tenth out, for both validation and grading.
        start, end = self.part or ((0, 0.1) if self.held_out else (0.1, 1))
        first = max(1, int(start * count)) if start else 0
        return order[first : max(first + 1, int(end * count))]


def plan_batches(prober: Prober, members: int, budget: Budget, seed: int) -> list[ProbeBatch]:
    """Split and augment the probes. `members` is the approximate size of the ensemble, for the time budget."""
    generator = torch.Generator("cpu").manual_seed(seed)
    probes = [call for call in prober.probes if count_rows(call) > 0]
    if not prober.separable:
        return _whole_calls(prober, probes, generator)

    total = sum(map(count_rows, probes))
    within_memory = rows_within_memory(prober)
    kept = min(total, MOST_PROBES, within_memory)
    if kept < total:
        _warn_of_rest(kept, total, "inputs")
    validation, grading = held_out_counts(kept)
    held_out = min(kept - 1, validation + grading)
    ranks = torch.randperm(total, generator=generator, device="cpu")
    given = gathered(probes, (ranks >= held_out) & (ranks < kept)) + _held_out(probes, ranks, validation, held_out)
    within_time = max(LEAST_SYNTHETIC, int(SYNTHETIC_COST_BUDGET / (members * prober.cost_per_row)))
    per_probe = min(SYNTHETIC, within_memory, within_time, budget.steps * budget.rows / LEAST_VISITS) / kept
    return given + [wider for batch in given for wider in widened(batch, per_probe, generator)]


def plan_held_out(probes: list[Call], seed: int) -> list[ProbeBatch]:
    """Split probes that are all to be held out between validation and grading, for training that reads a stream."""
    generator = torch.Generator("cpu").manual_seed(seed)
    total = sum(map(count_rows, probes))
    if not total:
        raise ValueError(_TOO_FEW)
    ranks = torch.randperm(total, generator=generator, device="cpu")
    given = _held_out(probes, ranks, math.ceil(total * VALIDATION / (VALIDATION + GRADING)), total)
    return given + [wider for batch in given for wider in widened(batch, 1, generator)]


def held_out_counts(total: int) -> tuple[int, int]:
    """How many of the probes are for validation, and how many for grading."""
    grading = max(min(MOST_HELD_OUT, math.ceil(GRADING * total)), min(FEW_GRADED, math.ceil(2 * GRADING * total)))
    return min(MOST_HELD_OUT, math.ceil(VALIDATION * total)), grading


def _held_out(probes: list[Call], ranks: Tensor, validation: int, end: int) -> list[ProbeBatch]:
    grading = gathered(probes, (ranks >= validation) & (ranks < end), held_out=True, graded=True)
    return gathered(probes, ranks < validation, held_out=True) + grading


def widened(batch: ProbeBatch, per_probe: float, generator: torch.Generator) -> list[ProbeBatch]:
    """Synthetic probes from this batch's own rows alone, so that no held-out probe leaks into training."""
    if not can_blend(batch.call):
        return []
    if batch.graded:
        return [replace(batch, call=shuffled(batch.call, generator), widened=True)]
    counts = {False: round((1 - FAR) * per_probe * batch.rows), True: round(FAR * per_probe * batch.rows)}
    return [
        replace(batch, call=blended(batch.call, count, generator, far), rows=count, widened=True)
        for far, count in counts.items()
        if count
    ]


def mixed(batches: list[ProbeBatch]) -> list[tuple[ProbeBatch, int]]:
    """Join taught batches of one kind. Each result comes with the number of the user's own probes, which lead it."""
    alike = defaultdict(list)
    for batch in sorted(batches, key=lambda batch: batch.widened):
        alike[_kind(batch.call)].append(batch)
    results = []
    for parts in alike.values():
        depth = min(part.depth for part in parts)
        parts = [part if part.samples is None else replace(part, samples=part.samples[:, :depth]) for part in parts]
        targets: Any = {name: torch.cat([part.targets()[name] for part in parts]) for name in parts[0].targets()}
        call = joined_rows([part.call for part in parts])
        given = sum(part.rows for part in parts if not part.widened)
        results.append((replace(parts[0], call=call, rows=count_rows(call), **targets), given))
    return results


def _warn_of_rest(kept: int, total: int, units: str) -> None:
    warn(
        AccuracyWarning,
        f"distil can hold only {kept:,} of the {total:,} {units}, and uses no others; compress_ensemble reads them all "
        "from a DataLoader, if their rows are independent examples",
    )


def rows_within_memory(prober: Prober) -> int:
    return max(2, int(MOST_NUMBERS / _numbers_per_row(prober, max(prober.probes, key=count_rows))))


def _numbers_per_row(prober: Prober, call: Call) -> float:
    """Estimate the memory taken by one probe and its moments, in tensor elements."""
    inputs = sum(values[0].numel() for values in row_tensors(call))
    moments = prober.outputs_per_row * min(prober.classes, 2 * MOST_CLASSES) / prober.classes
    return inputs + moments * (2 * SAMPLES if prober.head.kind == "densities" else 2)


def gathered(
    probes: list[Call], wanted: Tensor | None = None, held_out: bool = False, graded: bool = False
) -> list[ProbeBatch]:
    """Collect the probes' rows, or those that the mask `wanted` selects, in as few batches as their shapes allow."""
    if wanted is not None:
        masks = zip(probes, wanted.split([count_rows(call) for call in probes]), strict=True)
        probes = [take_rows(call, mask.nonzero()[:, 0]) for call, mask in masks if mask.any()]
    alike = defaultdict(list)
    for call in probes:
        alike[_kind(call)].append(call)
    calls = map(joined_rows, alike.values())
    return [ProbeBatch(call, count_rows(call), held_out, widened=False, graded=graded) for call in calls]


def _kind(call: Call) -> tuple[Any, ...]:
    """Return a key that is equal for calls that differ only in their rows, and so can be concatenated."""
    rows = set(map(id, row_tensors(call)))

    def kind(leaf: Any) -> Any:
        if id(leaf) in rows:
            return leaf.dtype, leaf.shape[1:]
        return leaf if isinstance(leaf, bool | int | float | str) else id(leaf)

    return (*call[1], *map(kind, tree_leaves(call)))


def _whole_calls(prober: Prober, probes: list[Call], generator: torch.Generator) -> list[ProbeBatch]:
    """Make batches from calls that cannot be split by rows: first the calls themselves, and then noisy copies."""
    batches: list[ProbeBatch] = []
    numbers = 0.0
    for copy in range(1 + MOST_COPIES):
        for index in torch.randperm(len(probes), generator=generator, device="cpu").tolist():
            call = probes[index]
            if numbers > MOST_NUMBERS and copy == 0:
                _warn_of_rest(sum(batch.graded for batch in batches), len(probes), "batches of inputs")
            if numbers > MOST_NUMBERS or (copy > 0 and len(batches) > 2 * MOST_COPIES):
                return batches
            if copy > 0:
                call = jittered(call, generator)
            if copy == 0 or can_jitter(call):
                batches.append(ProbeBatch(call, 1, held_out=False, widened=copy > 0, part=(VALIDATION + GRADING, 1)))
                batches.append(replace(batches[-1], held_out=True, part=(0, VALIDATION)))
                numbers += 2 * count_rows(call) * _numbers_per_row(prober, call)
            if copy == 0:
                batches.append(replace(batches[-1], graded=True, part=(VALIDATION, VALIDATION + GRADING)))
    return batches
