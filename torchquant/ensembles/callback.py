"""Compressing an ensemble while it is being sampled.

Each snapshot of the model is reduced to a description of its predictions on the probes. A `Reservoir` keeps a bounded,
weighted set of descriptions that represents them all, and only those snapshots' weights are stored. The final members
are chosen from that set.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchquant._support.checks import as_count, check_instance
from torchquant._support.formats import check_entries, check_header, check_settings, header
from torchquant._support.notices import ConvergenceWarning, warn
from torchquant._support.points import as_weights
from torchquant._support.precision import widen
from torchquant._support.private_apis import tree_map_only
from torchquant.ensembles.chosen import Chosen
from torchquant.ensembles.compress import default_quantiser
from torchquant.ensembles.distillation.budget import as_steps
from torchquant.ensembles.distillation.distiller import Distiller
from torchquant.ensembles.distillation.teacher import Teacher
from torchquant.ensembles.distillation.trunk import Vary, as_vary
from torchquant.ensembles.ensemble import Ensemble
from torchquant.ensembles.snapshots import Snapshots, renamed
from torchquant.kernels import EnergyKernel
from torchquant.networks.architecture import Architecture
from torchquant.networks.descriptions import WIDTH, References, count_points, describe, draw_references, features
from torchquant.networks.heads import Reading
from torchquant.networks.inputs import read_probes
from torchquant.networks.libraries import library_of
from torchquant.networks.prober import Prober
from torchquant.networks.states import Stack, State, has_nan, state_of
from torchquant.streaming.reservoir import Reservoir
from torchquant.targets import Empirical

# By default this many networks are held for each one that is wanted, so that the final selection has a choice.
CAPACITY_PER_MEMBER = 5
# A full reservoir frees this fraction of its capacity by merging points. A small fraction keeps it nearly full.
MERGES_PER_CAPACITY = 0.125
# Every snapshot is run on distillation's probes, whose number must be fixed before the length of the run is known.
# Their time budget assumes this many snapshots.
TYPICAL_SNAPSHOTS = 1000
# These are the settings that state dicts of format 1 lack. That format kept descriptions whole, hence the huge width.
_FORMAT_1_DEFAULTS: dict[str, Any] = {"class_dim": -1, "distil": False, "teacher": None, "width": 2**62}
# Beside the settings, a state dict has had these entries since each format.
_ENTRIES_SINCE = {
    1: ["steps", "moments", "probes", "networks", "seen", "held"],
    3: ["first", "references", *_FORMAT_1_DEFAULTS],
}


class EnsembleCallback:
    """Call `step()` after each training step, and `ensemble()` at any time for the `size` best snapshots so far.

    After `warmup` steps, every `every`-th is a snapshot. At most `capacity` networks are held, on the CPU, with frozen
    tensors held once; the default is 5 × `size`, or 5 with `vary`. `inputs`, `output`, `class_dim`, `transform`,
    `distil` and `vary` are as in `compress_ensemble`.

    With `distil`, the members are trained towards every snapshot of the run, held or not.
    The model, its gradients and torch's random numbers are left as they were.

    >>> model = torch.nn.Linear(3, 2)
    >>> callback = tq.EnsembleCallback(model, 4, inputs=torch.randn(50, 3), output="logits", every=2, warmup=10)
    >>> for _ in range(100):
    ...     model.reset_parameters()  # in place of a step of SGLD
    ...     callback.step()
    >>> len(callback.ensemble())
    4
    """

    # These are the values for a pickle of format 1 or 2, which lacks them.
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

        merges = max(1, int(MERGES_PER_CAPACITY * self.capacity))
        # Enough networks must be left after merging.
        merges = min(merges, self.capacity - needed)
        self._reservoir = Reservoir(EnergyKernel(), self.capacity, merges, self.seed)
        self._probes = read_probes(model, inputs, copy=True)
        self._steps = 0
        # Only the snapshots whose descriptions are in the reservoir are stored.
        self._snapshots = Snapshots()
        # The two rows are the mean and variance of the descriptions of all snapshots, including those since dropped.
        self._moments: Tensor | None = None
        self._width = WIDTH
        self._teacher: Teacher | None = None
        self._probing: tuple[Architecture, Prober] | None = None

    @property
    def held(self) -> int:
        """The number of networks now held."""
        return len(self._snapshots)

    def start(self) -> None:
        """Try the model on the probes, and raise if it cannot be used. The first `step()` does this if you do not."""
        self._probing = None
        self._prepared()

    def _prepared(self) -> tuple[Architecture, Prober]:
        """Return the architecture and prober. They are made when needed, as a trainer may build or move the model."""
        if self._probing is None or _has_moved(self.model, self._probing[0]):
            self._probing = None
            with torch.inference_mode(False), torch.no_grad():
                architecture = library_of(self.model).architecture(self.model)
                architecture.share_memory_with_model()
                example = _as_stack(architecture.own, architecture)
                prober = Prober(architecture, self._reading, self._probes, example)
                # The result is discarded. This raises now, and not after the warm-up, if the output is of the wrong
                # kind.
                describe(prober, example, _references_from(prober, example), self._width)
                if self._distil_steps and self._teacher is None:
                    self._teacher = self._distiller(architecture, prober, self.size).new_teacher(TYPICAL_SNAPSHOTS)
            self._probing = architecture, prober
        return self._probing

    @torch.no_grad()
    def step(self) -> None:
        """Count one training step, and take a snapshot if one is due."""
        architecture, prober = self._prepared()
        self._steps += 1
        since_warmup = self._steps - self.warmup
        if since_warmup <= 0 or since_warmup % self.every != 0:
            return
        index = since_warmup // self.every - 1
        state = state_of(self.model)
        member = _as_stack(renamed(state, architecture), architecture)
        # The weights are looked at first, because a distribution's constructor raises an error on NaN.
        description = None
        if not has_nan(state):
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
        self._update_moments(widen(description[0]))

    def _update_moments(self, description: Tensor) -> None:
        """Update the running mean and variance with the nth description x (Welford, 1962).

        With δ = x − mean, the mean becomes mean + δ / n, and the variance becomes (1 − 1/n) (variance + δ² / n).
        """
        if self._moments is None:
            self._moments = torch.stack([description, torch.zeros_like(description)])
            return
        mean, variance = self._moments
        share = 1 / self._reservoir.seen
        deviation = description - mean
        mean = mean + share * deviation
        variance = (1 - share) * (variance + share * deviation.square())
        self._moments = torch.stack([mean, variance])

    def ensemble(self) -> Ensemble:
        """The best `size` snapshots, or all if there are fewer. Its `indices` count snapshots from zero."""
        if self._moments is None:
            raise ValueError(f"there is no snapshot yet; call step() at least {self.warmup + self.every} times")
        with torch.inference_mode(False), torch.no_grad():
            architecture, prober = self._prepared()
            size = min(self.size, self.held) if self._vary is None else self.size
            distiller = None if self._teacher is None else self._distiller(architecture, prober, size)
            if distiller is not None:
                first, *others = self._snapshots.changes
                for index in others:
                    distiller.coordinates.add(self._snapshots.stacked([first, index], architecture))
                size = distiller.count_to_choose(self.held)
            indices = self._best_indices(self._moments, size, prober.head.kind)
            # The ensemble takes over its architecture, so it gets one of its own.
            own = library_of(self.model).architecture(self.model)
            own.share_memory_with_model()  # until the ensemble puts its members there
            chosen = Chosen(own, self._snapshots.stacked(indices.tolist(), own), indices, prober.head)
            if distiller is not None and self._teacher is not None:
                chosen = distiller.distilled(chosen, None, self._teacher, progress=None)
        reading = self._reading
        return Ensemble(
            self.model, chosen, output=self.output, class_dim=reading.class_dim, transform=reading.transform
        )

    def _distiller(self, architecture: Architecture, prober: Prober, size: int) -> Distiller:
        return Distiller(architecture, prober, size, self._distil_steps, self._vary, self.seed)

    def _best_indices(self, moments: Tensor, size: int, kind: str) -> Tensor:
        held = self._reservoir.held
        descriptions = widen(held["points"])
        weights = as_weights(held["weights"], held["points"])
        mean, variance = moments

        # The reservoir only approximates the whole run, but the run's mean and variance are known exactly. So the
        # target is the reservoir with each column shifted and rescaled to have that mean and variance.
        centred = descriptions - weights @ descriptions
        held_variance = weights @ centred.square()
        stretch = torch.where(held_variance > 0, variance / held_variance, 0).sqrt()
        matched = mean + centred * stretch
        target = Empirical(features(matched, mean, variance, kind), weights)

        quantiser = default_quantiser(kind, self.seed, progress=False, target=target)
        selection = quantiser(features(descriptions, mean, variance, kind), size)
        return held["indices"][selection.indices]

    def state_dict(self) -> dict[str, Any]:
        """Everything needed to carry on, probes included. It loads with `weights_only=True`."""
        own = {"steps": self._steps, "moments": self._moments, "probes": self._probes, "width": self._width}
        parts = self._snapshots.state_dict() | self._reservoir.state_dict()
        parts["references"] = self._references
        parts["teacher"] = None if self._teacher is None else self._teacher.state_dict()
        return header("EnsembleCallback") | self._settings() | own | parts

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Carry on from a `state_dict()`, exactly as an unbroken run would."""
        check_header(state, "EnsembleCallback")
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
        self._teacher = None if state["teacher"] is None else Teacher.from_state_dict(state["teacher"])
        self._probing = None

    def __getstate__(self) -> dict[str, Any]:
        # The architecture and prober hold weak references, which cannot be pickled. They are made again on first use.
        return vars(self) | {"_probing": None}

    def _settings(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("size", "output", "every", "warmup", "capacity", "seed")}
        return own | {"class_dim": self._reading.class_dim, "distil": self._distil_steps > 0}


def _has_moved(model: nn.Module, architecture: Architecture) -> bool:
    """Whether the model now has another dtype or device than when the architecture was copied from it."""
    now, then = next(model.parameters(), None), next(iter(architecture.parameters), None)
    if now is None or then is None:
        return False
    return (now.dtype, now.device) != (architecture.own[then].dtype, architecture.own[then].device)


def _references_from(prober: Prober, member: Stack) -> References:
    """The points at which densities are compared. Later snapshots are not known yet, so they all come from one."""
    return draw_references(prober, [member], count_points(prober)) if prober.head.kind == "densities" else []


def _as_stack(state: State, architecture: Architecture) -> Stack:
    """Return a stack of one member, with the architecture's dtypes and devices and its trained tensors as varying."""
    state = {name: state[name].to(own) for name, own in architecture.own.items()}
    varying = {name: state.pop(name)[None] for name in architecture.trained}
    return Stack(1, state, varying)
