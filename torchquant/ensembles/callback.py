"""Compressing an ensemble while it is being sampled.

Each snapshot of the model is reduced to a description of its predictions on the probes. A `Reservoir` keeps a bounded,
weighted set of descriptions that represents them all, and only those snapshots' weights are stored. The final members
are chosen from that set.

When several ranks train one model, the first does all of that. The others count steps, and send it their shards.
"""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchquant._support.checks import as_count, check_instance
from torchquant._support.formats import check_entries, check_header, check_settings, header
from torchquant._support.notices import AccuracyWarning, ConvergenceWarning, InputWarning, warn
from torchquant._support.precision import widen
from torchquant._support.private_apis import tree_map_only
from torchquant.ensembles.chosen import Chosen
from torchquant.ensembles.distillation.budget import as_steps
from torchquant.ensembles.distillation.distiller import Distiller
from torchquant.ensembles.distillation.teacher import Teacher
from torchquant.ensembles.distillation.trunk import Vary, as_vary
from torchquant.ensembles.ensemble import Ensemble
from torchquant.ensembles.keeper import Keeper
from torchquant.ensembles.run_moments import best_indices, held_moments, updated_moments
from torchquant.ensembles.snapshots import Snapshots, renamed
from torchquant.ensembles.validation.of_snapshots import SnapshotJudge
from torchquant.kernels import EnergyKernel
from torchquant.networks.architecture import Architecture
from torchquant.networks.copying import unsharded, unwrapped
from torchquant.networks.descriptions import WIDTH, References, count_points, describe, draw_references
from torchquant.networks.heads import Reading
from torchquant.networks.inputs import read_inputs
from torchquant.networks.libraries import library_of
from torchquant.networks.members.unsaved import UnsavedCheck
from torchquant.networks.prober import Prober
from torchquant.networks.sharded import gathered, group_training, placeholders, shards_in
from torchquant.networks.states import Stack, State, has_nan, state_of
from torchquant.streaming.reservoir import Reservoir

# By default this many networks are held for each one that is wanted, so that the final selection has a choice.
CAPACITY_PER_MEMBER = 5
# A full reservoir frees this fraction of its capacity by merging points. A small fraction keeps it nearly full.
MERGES_PER_CAPACITY = 0.125
# Every snapshot is run on distillation's probes, whose number must be fixed before the length of the run is known.
# Their time budget assumes this many snapshots.
TYPICAL_SNAPSHOTS = 1000
# The running means begin again once the bad snapshots in them have this much weight, relative to the good ones.
MOST_STALE = 0.1
# These are the settings that state dicts of format 1 lack. That format kept descriptions whole, hence the huge width.
_FORMAT_1_DEFAULTS: dict[str, Any] = {"class_dim": -1, "distil": False, "teacher": None, "width": 2**62}
# Beside the settings, a state dict has had these entries since each format.
_ENTRIES_SINCE = {
    1: ["moments", "probes", "networks", "seen", "held"],
    3: ["first", "references", *_FORMAT_1_DEFAULTS],
    4: ["left_out", "stale_weight"],
}


class EnsembleCallback:
    """Call `step()` after each training step, and `ensemble()` at any time for the `size` best snapshots so far.

    After `warmup` steps, every `every`-th is a snapshot. At most `capacity` networks are held, on the CPU, with frozen
    tensors held once; the default is 5 × `size`, or 5 with `vary`. `inputs`, `output`, `class_dim`, `transform`,
    `distil`, `vary` and `validation` are as in `compress_ensemble`.

    With `distil`, the members are trained towards every snapshot of the run, held or not. With `validation`, each
    snapshot is run on the labels, and is dropped if they show it to be bad, then or later.
    The model, its gradients and torch's random numbers are left as they were.

    Under `DistributedDataParallel` or `fully_shard`, make the same calls on every rank, and all get one ensemble. Rank
    0 holds the snapshots, so its `state_dict()` is the one to save, unless `torch.distributed.checkpoint` saves all.

    >>> model = torch.nn.Linear(3, 2)
    >>> callback = tq.EnsembleCallback(model, 4, inputs=torch.randn(50, 3), output="logits", every=2, warmup=10)
    >>> for _ in range(100):
    ...     model.reset_parameters()  # in place of a step of SGLD
    ...     callback.step()
    >>> len(callback.ensemble())
    4
    """

    # These are the values for an older pickle, which lacks them.
    _keeper: Keeper | None = None
    _started = False
    _judge: SnapshotJudge | None = None
    _stale_weight = 0.0  # of the bad snapshots that have been dropped, but are still in the running means
    _vary: Vary = None
    _references: References | None = None

    def __init__(
        self,
        model: nn.Module,
        size: int,
        *,
        inputs: Any,
        output: str,
        class_dim: int | None = -1,
        transform: Callable[[Any], Any] | None = None,
        every: int = 1,
        warmup: int = 0,
        capacity: int | None = None,
        distil: bool | int = False,
        vary: str | Sequence[str] | None = None,
        validation: Any = None,
        seed: int = 0,
    ) -> None:
        check_instance(model, "model", nn.Module, "nn.Linear(3, 2)")
        library_of(model)  # This refuses a scripted model now, and not at the first step.
        self._reading = Reading(output, class_dim, transform)
        self.model = model
        self.size = as_count(size, "size")
        self.output = output
        self.every = as_count(every, "every")
        self.warmup = as_count(warmup, "warmup", 0)
        self.seed = as_count(seed, "seed", 0)
        self._distil_steps = as_steps(distil)
        self._vary = as_vary(vary, self._distil_steps)
        needed = self.size if vary is None else 1
        self.capacity = as_count(CAPACITY_PER_MEMBER * needed if capacity is None else capacity, "capacity", needed + 1)

        # Enough networks must be left after merging.
        merges = min(max(1, int(MERGES_PER_CAPACITY * self.capacity)), self.capacity - needed)
        self._reservoir = Reservoir(EnergyKernel(), self.capacity, merges, self.seed)
        given = read_inputs(model, inputs, copy=True)
        if self._distil_steps:
            given.warn_of_rest("a callback must hold them; compress_ensemble reads them all, given checkpoints")
        self._probes = given.probes
        self._judge = None if validation is None else SnapshotJudge(model, validation)
        self._steps = 0
        # Only the snapshots whose descriptions are in the reservoir are stored.
        self._snapshots = Snapshots()
        # The two rows are the mean and variance of the descriptions of all snapshots, including those since dropped.
        self._moments: Tensor | None = None
        self._width = WIDTH
        self._teacher: Teacher | None = None
        self._probing: tuple[Architecture, Prober] | None = None
        self._form: list[Any] = []

    @property
    def held(self) -> int:
        """The number of networks that this process now holds."""
        return len(self._snapshots)

    def start(self) -> None:
        """Try the model on the probes, and raise if it cannot be used. The first `step()` does this if you do not."""
        self._started, self._probing = False, None
        self._find_keeper()
        with torch.inference_mode(False), torch.no_grad():
            architecture, prober = self._prepared(gathered(state_of(self.model)))
            if self._judge is not None:
                self._judge.loss_sums(architecture.own, architecture, prober)  # which raises if the labels do not fit
        self._started = True
        if not self._keeps:
            self._probing = None

    @property
    def _keeps(self) -> bool:
        return self._keeper is None or self._keeper.is_here

    def _find_keeper(self) -> None:
        """See whether several ranks train the model. A trainer may wrap or shard it at any time before it starts."""
        group = None if self._started else group_training(self.model)
        if group is not None and (self._keeper is None or self._keeper.group is not group):
            self._keeper = Keeper(group, f"{self.size} {self.output} {self.every} {self.warmup}")
        if not self._keeps:
            self._snapshots, self._teacher, self._reservoir.held = Snapshots(), None, {}

    def _architecture(self, whole: State | None = None) -> Architecture:
        """A new architecture, for which no other rank is needed. Without `whole`, sharded tensors have no values."""
        model = unsharded(self.model, whole or placeholders(state_of(self.model)))
        architecture = library_of(model).architecture(model)
        architecture.share_memory_with_model()
        return architecture

    def _prepared(self, whole: State | None = None) -> tuple[Architecture, Prober]:
        """Return the architecture and prober. They are made again if the model has been moved, cast or pruned."""
        form = [(name, tensor.shape, tensor.dtype, tensor.device) for name, tensor in state_of(self.model).items()]
        if self._probing is None or form != self._form:
            self._probing = None
            with torch.inference_mode(False), torch.no_grad():
                architecture = self._architecture(whole)
                self._snapshots.fit_to(architecture)
                if whole is None and shards_in(self.model):
                    for name, own in architecture.own.items():
                        own.data = self._snapshots.first[name].to(own.device, own.dtype, copy=True)
                example = _as_stack(architecture.own, architecture)
                prober = Prober(architecture, self._reading, self._probes, example)
                # The result is discarded. This raises now, and not after the warm-up, if the output is of the wrong
                # kind.
                describe(prober, example, _references_from(prober, example), self._width)
                if self._distil_steps and self._teacher is None:
                    distiller = self._distiller(architecture, prober, self.size)
                    self._teacher = distiller.new_teacher(TYPICAL_SNAPSHOTS) if self._keeps else None
            self._probing, self._form = (architecture, prober), form
        return self._probing

    @torch.no_grad()
    def step(self) -> None:
        """Count one training step, and take a snapshot if one is due."""
        if not self._started:
            self.start()
        self._steps += 1
        since_warmup = self._steps - self.warmup
        if since_warmup > 0 and since_warmup % self.every == 0:
            with torch.inference_mode(False), torch.no_grad():
                whole = gathered(state_of(self.model), keep=self._keeps)
            if self._keeps:
                self._take_snapshot(since_warmup // self.every - 1, whole)

    def _take_snapshot(self, index: int, whole: State) -> None:
        architecture, prober = self._prepared(whole)
        state = renamed(whole, architecture)
        member = _as_stack(state, architecture)
        # The weights are looked at first, because a distribution's constructor raises an error on NaN.
        description = None
        if not has_nan(state):
            if self._judge is not None and not self._screen(self._judge, {index: state}, architecture, prober):
                return
            references = self._references or _references_from(prober, member)
            description = describe(prober, member, references, self._width).cpu()
        if description is None or description.isnan().any():
            warn(
                ConvergenceWarning,
                "EnsembleCallback skipped a snapshot with NaN or infinity; check whether training has diverged",
            )
            return
        if self._teacher is not None:
            self._teacher.add(prober, member)
        self._references = references
        # The slow copy comes first, so that an interruption cannot leave a description without its snapshot.
        self._snapshots.add(index, state)
        self._reservoir.add({"points": description, "indices": torch.tensor([index], device=description.device)})
        self._snapshots.keep(self._reservoir.held["indices"].tolist())
        count = float(self._reservoir.held["weights"].sum()) + self._stale_weight
        self._moments = updated_moments(self._moments, widen(description[0]), count)

    def _screen(self, judge: SnapshotJudge, new: dict[int, State], architecture: Architecture, prober: Prober) -> bool:
        """Drop the held snapshots that the labels now show to be bad, and return whether the `new` ones are good."""
        bad = judge.bad_among(self._snapshots.states() | new, architecture, prober)
        if self._snapshots.changes.keys() & bad:
            held = self._reservoir.held
            good = torch.tensor([index not in bad for index in held["indices"].tolist()], device="cpu")
            self._stale_weight += float(held["weights"][~good].sum())
            self._reservoir.held = {name: values[good] for name, values in held.items()}
            self._snapshots.keep(held["indices"][good].tolist())
            if self._stale_weight > MOST_STALE * float(held["weights"][good].sum()):
                self._restart_from_held(architecture, prober)
        return not new.keys() & bad

    def _restart_from_held(self, architecture: Architecture, prober: Prober) -> None:
        """A snapshot cannot be taken out of a running mean, so the means begin again from the good ones held."""
        teacher = self._teacher and self._distiller(architecture, prober, self.size).new_teacher(TYPICAL_SNAPSHOTS)
        references, descriptions = None, []
        for index in self._snapshots.changes:
            member = self._snapshots.stacked([index], architecture)
            references = references or _references_from(prober, member)
            descriptions.append(describe(prober, member, references, self._width).cpu())
            if teacher is not None:
                teacher.add(prober, member)
        self._reservoir.held = self._reservoir.held | {"points": torch.cat(descriptions)} if descriptions else {}
        self._moments = held_moments(self._reservoir.held) if descriptions else None
        self._teacher, self._references, self._stale_weight = teacher, references, 0.0

    def ensemble(self) -> Ensemble:
        """The best `size` snapshots, or all if there are fewer. Its `indices` count snapshots from zero."""
        self._find_keeper()
        with torch.inference_mode(False), torch.no_grad():
            chosen = self._chosen() if self._keeper is None else self._keeper.result(self._chosen_to_send)
            # The ensemble takes over its architecture, so it gets one of its own.
            chosen = dataclasses.replace(chosen, architecture=self._architecture())
        reading = self._reading
        return Ensemble(
            self.model, chosen, output=self.output, class_dim=reading.class_dim, transform=reading.transform
        )

    def _chosen(self) -> Chosen:
        judge = self._judge
        if judge is not None and judge.left_out is None and self.held:  # The run was saved without validation.
            self._screen(judge, {}, *self._prepared())
        if self._moments is None:
            raise ValueError(f"there is no snapshot yet; call step() at least {self.warmup + self.every} times")
        architecture, prober = self._prepared()
        if name := UnsavedCheck(architecture, prober.trial).attribute_that_matters(unwrapped(self.model)):
            warn(
                InputWarning,
                f"model's {name!r} has changed during training, and no snapshot records it, so every member takes its "
                "latest value; keep it in a tensor made with register_buffer",
            )
        size = min(self.size, self.held) if self._vary is None else self.size
        if size < self.size and judge is not None and judge.left_out:
            warn(
                AccuracyWarning,
                f"size is {self.size}, but validation shows all but {size} of the snapshots held to be bad, so only "
                "those are kept; train for longer",
            )
        distiller = None if self._teacher is None else self._distiller(architecture, prober, size)
        if distiller is not None:
            first, *others = self._snapshots.changes
            for index in others:
                distiller.coordinates.add(self._snapshots.stacked([first, index], architecture))
            size = distiller.count_to_choose(self.held)
        indices = best_indices(self._reservoir.held, self._moments, size, prober.head.kind, self.seed)
        chosen = Chosen(architecture, self._snapshots.stacked(indices.tolist(), architecture), indices, prober.head)
        if distiller is not None and self._teacher is not None:
            chosen = distiller.distilled(chosen, None, self._teacher, progress=None)
        if judge is not None:
            chosen = judge.calibrated(chosen, self._snapshots.states(), self._reservoir.held["weights"], prober)
        return chosen

    def _chosen_to_send(self) -> Chosen:
        """The chosen members on the CPU, and without their architecture, which each rank makes for itself."""
        chosen = self._chosen()
        shared, varying = tree_map_only(Tensor, Tensor.cpu, (chosen.stack.shared, chosen.stack.varying))
        stack = Stack(chosen.stack.count, shared, varying)
        return dataclasses.replace(chosen, architecture=None, stack=stack)  # type: ignore[arg-type]

    def _distiller(self, architecture: Architecture, prober: Prober, size: int) -> Distiller:
        return Distiller(architecture, prober, size, self._distil_steps, self._vary, self.seed)

    def state_dict(self) -> dict[str, Any]:
        """Everything needed to carry on, but `validation`. It loads with `weights_only=True`, and waits for no rank."""
        self._find_keeper()
        state = header("EnsembleCallback") | self._settings() | {"steps": self._steps}
        if self._keeps:
            run: dict[str, Any] = {"moments": self._moments, "probes": self._probes, "width": self._width}
            run |= self._snapshots.state_dict() | self._reservoir.state_dict() | {"references": self._references}
            left_out = None if self._judge is None else copy.copy(self._judge.left_out)
            run |= {"left_out": left_out, "stale_weight": self._stale_weight}
            # `torch.distributed.checkpoint` loads into the keys and shapes that a new callback has. It does not look
            # inside a tuple, which may therefore hold whatever the run has gathered.
            state["run"] = (run | {"teacher": None if self._teacher is None else self._teacher.state_dict()},)
        return state

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Carry on from a `state_dict()`, exactly as an unbroken run would, on any number of ranks."""
        check_header(state, "EnsembleCallback", ["steps"])
        self._find_keeper()
        if not self._keeps:
            check_settings(_FORMAT_1_DEFAULTS | dict(state), self._settings(), "EnsembleCallback")
            self._steps = state["steps"]
            return
        if state["version"] >= 4:
            if "run" not in state:
                raise ValueError(
                    "this saved EnsembleCallback lacks 'run', which only rank 0's has; save and load that rank's"
                )
            state = dict(state)
            state |= state.pop("run")[0]
        for version, entries in _ENTRIES_SINCE.items():
            check_entries(state, "EnsembleCallback", entries if state["version"] >= version else ())
        # The callback works on the CPU, wherever the state was loaded to.
        state = tree_map_only(Tensor, Tensor.cpu, _FORMAT_1_DEFAULTS | dict(state))
        check_settings(state, self._settings(), "EnsembleCallback")
        self._steps = state["steps"]
        self._snapshots.load_state_dict(state)
        self._moments = state["moments"]
        self._probes = state["probes"]
        self._width = state["width"]
        self._references = state.get("references")
        self._reservoir.load_state_dict(state)
        self._stale_weight = state.get("stale_weight", 0.0)
        if self._judge is not None:
            self._judge.resume(state.get("left_out"))
        self._teacher = None if state["teacher"] is None else Teacher.from_state_dict(state["teacher"])
        self._probing = None

    def __getstate__(self) -> dict[str, Any]:
        # These hold weak references, which cannot be pickled. They are made again on first use.
        return vars(self) | {"_probing": None, "_keeper": None, "_started": False}

    def _settings(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("size", "output", "every", "warmup", "capacity", "seed")}
        return own | {"class_dim": self._reading.class_dim, "distil": self._distil_steps > 0}


def _references_from(prober: Prober, member: Stack) -> References:
    """The points at which densities are compared. Later snapshots are not known yet, so they all come from one."""
    return draw_references(prober, [member], count_points(prober)) if prober.head.kind == "densities" else []


def _as_stack(state: State, architecture: Architecture) -> Stack:
    """Return a stack of one member, with the architecture's dtypes and devices and its trained tensors as varying."""
    state = {name: state[name].to(own) for name, own in architecture.own.items()}
    varying = {name: state.pop(name)[None] for name in architecture.trained}
    return Stack(1, state, varying)
