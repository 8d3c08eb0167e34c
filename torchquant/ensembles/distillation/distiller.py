"""One distillation, from the plan of its work to its report."""

import dataclasses
from functools import partial

from torch import Tensor

from torchquant._support.fallbacks import log_path
from torchquant._support.notices import AccuracyWarning, warn
from torchquant._support.points import as_weights
from torchquant._support.progress import Progress
from torchquant.ensembles.chosen import Chosen
from torchquant.ensembles.distillation import normalising
from torchquant.ensembles.distillation.budget import LONG_RUN, budget_for
from torchquant.ensembles.distillation.coordinates import Coordinates
from torchquant.ensembles.distillation.grading import grades
from torchquant.ensembles.distillation.stream import Stream
from torchquant.ensembles.distillation.student import Student
from torchquant.ensembles.distillation.teacher import Teacher
from torchquant.ensembles.distillation.training import train
from torchquant.ensembles.distillation.training_batches import MOST_PROBES, plan_batches, plan_held_out
from torchquant.ensembles.distillation.trunk import Vary, on_one_trunk, varied_names
from torchquant.ensembles.report import EnsembleReport
from torchquant.ensembles.team import Team
from torchquant.networks.architecture import Architecture
from torchquant.networks.prober import Prober
from torchquant.networks.states import Stack

# Each member's own probabilities are kept only if all of them have at most this many at a probe.
MOST_KEPT = 256


class Distiller:
    """Distils into `size` members. Making one is quick, and raises if `vary` does not fit the model.

    Attributes:
        coordinates: must be given the ensemble's members before any are chosen or trained.
        budget: the steps that training will take, and their cost.
    """

    def __init__(
        self,
        architecture: Architecture,
        prober: Prober,
        size: int,
        steps: int,
        vary: Vary,
        seed: int,
        stream: Stream | None = None,
        team: Team | None = None,
    ) -> None:
        self._stream, self._team = stream, team or Team()
        self._prober = prober
        self._size = size
        self._seed = seed
        self.coordinates = Coordinates(architecture, prober)
        varied = varied_names(vary, architecture, prober, self.coordinates.trainable)
        # A single network has nothing to share its trunk with.
        self._varied = varied if size > 1 else None
        self.budget = budget_for(prober, steps, size, self._varied)
        if stream is not None and steps is True:
            one_epoch = stream.steps_for(min(stream.total, MOST_PROBES), self.budget.rows)
            self.budget = budget_for(prober, max(self.budget.steps, one_epoch), size, self._varied)
        # BatchNorm can be trained only where it runs once for all the members. A distribution's loss is known only up
        # to a constant, so it cannot show how much that would upset the trunk.
        has_one_trunk = prober.separable and (size == 1 or vary == "head") and prober.head.kind != "densities"
        self._statistics = normalising.statistics_of(architecture.template) if has_one_trunk else []

    def new_teacher(self, members: int, exactly: bool = False) -> Teacher:
        """A teacher that has seen no member yet. `members` is about how many it will see, or `exactly` how many."""
        if self._prober.leaves_out:
            warn(
                AccuracyWarning,
                "the model returns more than the prediction that is read from it, and distil will move the rest "
                'unchecked; if that is the noise, pass output="distribution" and return a distribution, as with '
                "transform=lambda returned: Normal(*returned)",
            )
        prober = self._prober
        has_head_each = exactly and self._varied is not None and self._size == members and prober.head.kind == "classes"
        keeps_each = has_head_each and self.budget.steps >= LONG_RUN and members * prober.outputs_per_row <= MOST_KEPT
        if self._stream is not None:
            self._stream.keeps_each = keeps_each
            return Teacher(plan_held_out(self._stream.held_out, self._seed), keeps_each=keeps_each)
        return Teacher(plan_batches(prober, members, self.budget, self._seed), keeps_each=keeps_each)

    def count_to_choose(self, available: int) -> int:
        """How many members to start from. A head fits only its own trunk, so unless they all share one, it is one."""
        if self._varied is None or (self._size <= available and self.coordinates.spreads().keys() <= self._varied):
            return self._size
        return 1

    def distilled(self, chosen: Chosen, weights: Tensor | None, teacher: Teacher, progress: Progress) -> Chosen:
        """Train the chosen members and attach a report. They stay as they were unless the validation loss improves."""
        stack, indices = chosen.stack, chosen.indices
        if self._varied is not None:
            stack = on_one_trunk(stack, self._size, self._varied, self.coordinates, self._seed)
            indices = indices.expand(self._size)
        shares = as_weights(weights, indices)
        budget, statistics = self.budget, self._trained_statistics(stack)
        new_student = partial(Student, self._prober, stack, shares, self.coordinates, teacher.lessons, self._varied)
        student, rows = new_student(statistics), min(budget.rows, normalising.MOST_ROWS)
        if statistics and not self._team.agreed(student.upset(rows)) <= normalising.MOST_UPSET:
            log_path("distilling", "with BatchNorm's statistics frozen", "a minibatch's would upset the trunk")
            student = new_student()
        elif statistics and self._stream is None:
            budget = budget._replace(rows=rows)
        position, steps = train(
            student, (self._stream or student).minibatches, budget, self._seed, self._team, progress
        )
        if self._stream is not None:
            self._stream.warn_of_unseen(budget)
        spellings = chosen.architecture.spellings
        varied = tuple(spellings.get(name, name) for name in self.coordinates.trainable if name in (self._varied or ()))
        report = EnsembleReport(self._prober.head.output, steps=steps, varied=varied, **grades(student, position))
        stack = student.members(position) if steps else stack
        return dataclasses.replace(chosen, stack=stack, indices=indices, report=self._team.agreed(report))

    def _trained_statistics(self, stack: Stack) -> list[str]:
        """The running statistics to update. Any that the members share were frozen in their training, and stay so."""
        rows = min(self.budget.rows, normalising.MOST_ROWS) // self._team.count
        if self.budget.steps < LONG_RUN or rows < normalising.FEWEST_ROWS:
            return []
        pairs = [pair for pair in self._statistics if self.coordinates.differing.intersection(pair)]
        return [name for pair in pairs if stack.shared.keys() >= set(pair) for name in pair]
