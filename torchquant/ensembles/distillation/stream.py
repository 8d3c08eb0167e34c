"""Training on inputs that are too many to hold, or that change at each reading.

The inputs are read a block at a time. The block is widened, every member is run on it, and the student takes some steps
on it before it is dropped. So memory does not grow with the number of inputs.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchquant._support.fallbacks import log_path
from torchquant._support.notices import AccuracyWarning, warn
from torchquant.ensembles.distillation import training_batches
from torchquant.ensembles.distillation.budget import Budget
from torchquant.ensembles.distillation.teacher import Teacher, learn_from
from torchquant.ensembles.distillation.training_batches import ProbeBatch, gathered, mixed, rows_within_memory, widened
from torchquant.ensembles.roster import Roster
from torchquant.ensembles.team import checksum
from torchquant.networks.epochs import Epochs, changes_between_readings, epochs_of, row_checksums
from torchquant.networks.inputs import Inputs
from torchquant.networks.prober import Prober
from torchquant.networks.rows import count_rows, take_rows
from torchquant.networks.running.arguments import Call

# Half of a block is synthetic if the run is long enough to see all the inputs even so, and otherwise this share.
LEAST_SYNTHETIC_SHARE = 0.1
# One epoch is planned to take this many times the rows that it holds, as some are synthetic and some minibatches short.
EPOCH_MARGIN = 1.3
# The teacher's results are remembered, in up to this many elements, if running the members on a row costs this much.
REMEMBERED_NUMBERS = 2**22
WORTH_REMEMBERING = 1e5


def stream_of(inputs: Inputs, roster: Roster, prober: Prober, seed: int) -> "Stream | None":
    """A stream, unless the probes are all that there is, and can be held together with the teacher's results."""
    if not prober.separable:
        inputs.warn_of_rest("its rows are not independent examples, which distil cannot read in blocks")
        return None
    changes = inputs.loader is not None and (inputs.kept < inputs.total or changes_between_readings(inputs))
    if changes and next(inputs.calls(inputs.loader, seed), None) is None:
        changes = False
    if not changes:
        inputs.warn_of_rest("it can be read only once; pass a DataLoader, which distil reads again for each epoch")
    too_many = sum(map(count_rows, prober.probes)) > min(training_batches.MOST_PROBES, rows_within_memory(prober))
    if not any(roster.team.gather(changes or too_many)):
        log_path("distilling", "on probes that are held with the teacher's results")
        return None
    log_path("distilling", "on blocks of the inputs, read again for each epoch")
    if not changes and len(inputs.probes) > 1:  # Joined batches can be shuffled together.
        inputs = inputs._replace(probes=[batch.call for batch in gathered(inputs.probes)])
    return Stream(epochs_of(inputs, changes), roster, prober, seed)


class Stream:
    """The minibatches of training, from all the ranks' inputs.

    Attributes:
        held_out: the examples for validation and grading, which no minibatch has.
        total: the number of other examples.
        keeps_each: as for `Teacher`.
    """

    def __init__(self, epochs: Epochs, roster: Roster, prober: Prober, seed: int) -> None:
        self._epochs, self._roster, self._prober = epochs, roster, prober
        self._within_memory = min(training_batches.MOST_PROBES, rows_within_memory(prober))
        team = roster.team
        first = next(epochs.epoch(seed))
        # Ranks that begin alike are taken to have the same inputs, and otherwise each has a shard.
        shards = 1 if len(set(team.gather(checksum(first)))) == 1 else team.count
        wanted = min(self._within_memory, sum(training_batches.held_out_counts(shards * epochs.total)))
        held = epochs.hold_out(min(epochs.total - 1, -(-wanted // shards)), seed)
        self.held_out = [call for calls in team.merged([held]) for call in calls]
        self.total = sum(team.gather(epochs.total)[:shards])
        self.keeps_each = False
        self._most_seen = 0
        # Each row's checksum gives the teacher's results on it. A distribution is better sampled afresh.
        self._remembered: dict[bytes, dict[str, Tensor]] = {}
        worthwhile = len(roster) * prober.cost_per_row >= WORTH_REMEMBERING and prober.head.kind != "densities"
        self._space = REMEMBERED_NUMBERS if worthwhile else 0

    def steps_for(self, examples: int, rows: int) -> int:
        """About how many steps of so many `rows` it takes to see this many examples."""
        return math.ceil(EPOCH_MARGIN * examples / min(rows, self._within_memory // 2 or 1))

    def minibatches(self, budget: Budget, seed: int) -> Iterator[tuple[ProbeBatch, Tensor]]:
        """Yield batches, each with the rows of it for one step."""
        generator = torch.Generator("cpu").manual_seed(seed)
        epochs = budget.steps / self.steps_for(self.total, budget.rows)
        # A block is used again if that keeps the teacher cheaper than the student, and still gets through the inputs.
        dearness = len(self._roster) * self._prober.cost_per_row * budget.steps * budget.rows / budget.cost
        uses = max(1, min(round(dearness), int(epochs)))
        share = 0.5 if epochs >= 1.5 * uses else LEAST_SYNTHETIC_SHARE
        size = min(self._within_memory // 2, math.ceil(budget.steps / uses) * budget.rows)
        size -= size % budget.rows if size > budget.rows else 0
        seen = 0
        for calls in self._roster.team.merged(self._blocks(max(1, round((1 - share) * size)), seed)):
            taught = self._taught(gathered(calls), share / (1 - share), generator, remember=epochs >= 2 * uses)
            for use in range(uses):
                steps = [
                    (batch, given, rows)
                    for batch, given in taught
                    for rows in _shuffled(batch.rows, generator).tensor_split(math.ceil(batch.rows / budget.rows))
                ]
                for batch, given, rows in (steps[step] for step in _shuffled(len(steps), generator).tolist()):
                    seen += 0 if use else int((rows < given).sum())
                    self._most_seen = max(self._most_seen, seen)
                    yield batch, rows

    def _blocks(self, size: int, seed: int) -> Iterator[list[Call]]:
        block: list[Call] = []
        space = size
        for epoch in itertools.count(seed << 20):
            empty = True
            for call in self._epochs.epoch(epoch):
                empty, start = False, 0
                while start < count_rows(call):
                    block.append(take_rows(call, slice(start, start + space)))
                    start, space = start + space, space - count_rows(block[-1])
                    if not space:
                        yield block
                        block, space = [], size
            if empty:
                raise ValueError("inputs gave no new examples when it was read again; pass more, or pass iter(inputs)")

    def _taught(
        self, given: list[ProbeBatch], per_row: float, generator: torch.Generator, remember: bool
    ) -> list[tuple[ProbeBatch, int]]:
        """Widen the batches, and add the teacher's results. Each comes with the number of given rows that lead it."""
        synthetic = [wider for batch in given for wider in widened(batch, per_row, generator)]
        recalled, unknown = [], given
        if self._remembered:
            recalled, unknown = (list(filter(None, part)) for part in zip(*map(self._recalled, given), strict=True))
        teacher = Teacher(unknown + synthetic, keeps_each=self.keeps_each)
        learn_from(self._roster, self._prober, teacher)
        lessons = [batch.without_failed_rows() for batch in teacher.lessons]
        for batch in lessons if remember else ():
            self._remember(batch)
        return mixed([batch for batch in recalled + lessons if batch.rows])

    def _remember(self, batch: ProbeBatch) -> None:
        if batch.widened or not batch.rows or self._space <= 0:
            return
        targets = batch.targets()
        self._space -= sum(values.numel() for values in targets.values())
        for row, digest in enumerate(row_checksums(batch.call)):
            self._remembered[digest] = {name: values[row] for name, values in targets.items()}

    def _recalled(self, batch: ProbeBatch) -> tuple[ProbeBatch | None, ProbeBatch | None]:
        """Split a batch into the rows whose results are remembered, with those results, and the other rows."""
        found = [self._remembered.get(digest) for digest in row_checksums(batch.call)]
        known = [targets for targets in found if targets is not None]
        if not known:
            return None, batch
        is_known = torch.tensor([targets is not None for targets in found], device="cpu")
        targets = {name: torch.stack([own[name] for own in known]) for name in known[0]}
        others = batch.taken((~is_known).nonzero()[:, 0]) if len(known) < batch.rows else None
        return replace(batch.taken(is_known.nonzero()[:, 0]), **targets), others  # type: ignore[arg-type]

    def warn_of_unseen(self, budget: Budget) -> None:
        if self._most_seen < self.total:
            warn(
                AccuracyWarning,
                f"distil trained on only {self._most_seen:,} of the {self.total:,} inputs that were not held out; "
                f"pass distil={self.steps_for(self.total, budget.rows)} or more to use them all",
            )


def _shuffled(count: int, generator: torch.Generator) -> Tensor:
    return torch.randperm(count, generator=generator, device="cpu")
