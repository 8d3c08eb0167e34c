"""Compressing an ensemble that has already been sampled."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchquant._support.checks import as_count, check_instance
from torchquant._support.notices import AccuracyWarning, warn
from torchquant._support.progress import Progress, shared_bar
from torchquant.ensembles.chosen import Chosen, choose
from torchquant.ensembles.distillation.budget import as_steps
from torchquant.ensembles.distillation.distiller import Distiller
from torchquant.ensembles.distillation.stream import stream_of
from torchquant.ensembles.distillation.teacher import learn_from
from torchquant.ensembles.distillation.training_batches import gathered
from torchquant.ensembles.distillation.trunk import Vary, as_vary
from torchquant.ensembles.ensemble import Ensemble
from torchquant.ensembles.roster import Roster
from torchquant.ensembles.team import Team
from torchquant.ensembles.validation.calibration import calibrated
from torchquant.ensembles.validation.labelled import Labelled
from torchquant.ensembles.validation.screening import screen
from torchquant.kernels import EnergyKernel, LinearKernel, SteinKernel
from torchquant.networks.candidates import descriptions_of, kernel_features, references_for
from torchquant.networks.heads import Reading
from torchquant.networks.inputs import read_inputs
from torchquant.networks.libraries import library_of, prober_of, read_members
from torchquant.networks.prober import Prober
from torchquant.networks.rows import count_rows
from torchquant.quantiser import Quantiser
from torchquant.selection import unequal_weights
from torchquant.strategies import Simultaneous
from torchquant.weights import optimal_weights


def compress_ensemble(
    model: Callable[..., Any],
    members: Any,
    size: int,
    *,
    inputs: Any,
    output: str,
    class_dim: int | None = -1,
    transform: Callable[[Any], Any] | None = None,
    quantiser: Quantiser | None = None,
    optimise_weights: bool = False,
    distil: bool | int = False,
    vary: str | Sequence[str] | None = None,
    validation: Any = None,
    seed: int = 0,
    progress: bool | None = None,
    group: Any = None,
) -> Ensemble:
    """Choose the `size` networks that together predict most like all of `members`.

    Args:
        model: the architecture, as a module or a Pyro model. It is left as it is.
        members: a list or one-pass iterable of state dicts, modules, checkpoint files or folders; a dict of `[n, ...]`
            tensors; an `[n, p]` tensor of flat parameters; or Pyro's draws. What they leave out comes from `model`.
        size: the number of networks to keep.
        inputs: unlabelled probes, best not trained on: a tensor, a tuple or dict of arguments, or a `DataLoader`.
            `distil` reads a loader again for each epoch, in bounded memory, if it is large or augments its examples.
        output: what the model returns: `"logits"`, `"probabilities"`, `"regression"` or a `"distribution"`.
        class_dim: where the classes are in the output of a batch. `None` makes every output a binary label.
        transform: maps what the model returns to a tensor or a distribution. By default it is that, or its `logits`.
        quantiser: replaces the default, which is `Simultaneous()` with `unique=True`. The ensemble takes its weights.
        optimise_weights: whether to weight the chosen networks optimally on the simplex, and not as the quantiser did.
        distil: `True`, or a number of steps, to train the chosen networks on `inputs` until they predict more like all
            of `members`. They are then no longer posterior draws. The result's `report` says what was gained.
        vary: with `distil`, `"head"` for the last layers, or names of submodules or parameters. Only those differ
            between the networks returned, and the rest is trained as one shared trunk. `size` may then exceed the
            members.
        validation: `(inputs, labels)`, or a loader of such pairs, that no member was trained on. Members that these
            show to be bad are left out, a temperature or a scale is fitted, and the `report` has scores on them.
        seed: of the default quantiser and of distillation.
        progress: whether to show a bar. `None` shows one on long work at a terminal or in a notebook.
        group: a `torch.distributed` group, whose ranks all call this, share the work, and get the same ensemble. Each
            passes the same `members`, or its own shard of them, and likewise for `inputs` and `validation`.

    >>> model, members = torch.nn.Linear(3, 2), torch.randn(200, 8)
    >>> len(tq.compress_ensemble(model, members, 10, inputs=torch.randn(100, 3), output="logits"))
    10
    """
    team = Team(group)
    progress = progress if team.rank == 0 else False
    with team.together(), torch.inference_mode(False), torch.no_grad():
        size = as_count(size, "size")
        steps = as_steps(distil)
        vary = as_vary(vary, steps)
        reading = Reading(output, class_dim, transform)
        _check_choosing(quantiser, optimise_weights, vary)
        if quantiser is None or steps:
            seed = as_count(seed, "seed", 0)
        library_of(model)  # An unusable model is refused before it is tried on the inputs.
        settings = {"size": size, "distil": steps, "vary": vary, "output": output, "class_dim": class_dim, "seed": seed}
        team.check_same(**settings, optimise_weights=optimise_weights, validation=validation is not None)

        labelled = None if validation is None else Labelled(model, validation)
        given = read_inputs(model, inputs)
        probes = [call for calls in team.merged([given.probes]) for call in calls]
        roster = Roster(read_members(model, members, probes[0]), team)
        prober = prober_of(roster.everyone(), reading, probes)
        if len(probes) == team.count > 1 and prober.separable:  # Shards of one tensor are that tensor again.
            prober = prober_of(roster.everyone(), reading, [batch.call for batch in gathered(probes)])
        if quantiser is None:
            quantiser = default_quantiser(prober.head.kind, seed, False if steps else progress)
        distinct = quantiser.unique and vary is None
        if distinct and size > len(roster):
            raise ValueError(f"size is {size}, but there are only {len(roster)} members; lower size")
        if labelled is not None:
            screen(roster, prober, labelled)
        if distinct and size > len(roster):
            warn(
                AccuracyWarning,
                f"size is {size}, but validation shows all but {len(roster)} members to be bad, so only those are kept",
            )
            size = len(roster)
        if not steps:
            chosen, weights = _best(roster, prober, quantiser, size, optimise_weights, progress)
        else:
            stream = stream_of(given, roster, prober, seed)
            distiller = Distiller(roster.architecture, prober, size, steps, vary, seed, stream, team)
            teacher = distiller.new_teacher(len(roster), exactly=True)
            probed = [batch.call for batch in teacher.lessons], prober.probes
            costs = [len(roster) * prober.cost_per_row * sum(map(count_rows, calls)) for calls in probed]
            with shared_bar("Distilling", [*costs, distiller.budget.cost], progress) as (learning, choosing, training):
                learn_from(roster, prober, teacher, distiller.coordinates, learning)
                count = distiller.count_to_choose(len(roster))
                chosen, weights = _best(roster, prober, quantiser, count, optimise_weights, choosing)
                weights = weights if count == size else None
                chosen = distiller.distilled(chosen, weights, teacher, training)
        if labelled is not None:
            chosen = calibrated(chosen, weights, roster, prober, labelled)
    return Ensemble(model, chosen, output=output, class_dim=class_dim, transform=transform, weights=weights)


def _check_choosing(quantiser: Quantiser | None, optimise_weights: bool, vary: Vary) -> None:
    if vary is not None and optimise_weights:
        raise ValueError("with vary, the heads are trained to have equal weights; leave out optimise_weights")
    if quantiser is not None:
        check_instance(quantiser, "quantiser", Quantiser, "Quantiser(EnergyKernel())")
        if isinstance(quantiser.kernel, SteinKernel):
            raise ValueError(
                "predictions have no scores for a SteinKernel; for KSD on weights, use adapters.from_networks"
            )


def _best(
    roster: Roster, prober: Prober, quantiser: Quantiser, size: int, optimise_weights: bool, progress: Progress
) -> tuple[Chosen, Tensor | None]:
    """Return the members that the quantiser picks by their predictions, and their weights unless those are equal."""
    own = descriptions_of(roster.share(), roster.own, prober, references_for(roster.everyone(), prober), progress)
    described = [row.to(prober.device) for rows in roster.team.gather(own) for row in rows]
    points = kernel_features(torch.stack(described), prober.head.kind)
    selection = quantiser(points, size)
    weights = unequal_weights(selection)
    if optimise_weights:
        weights = optimal_weights(selection.points, selection.target or points, selection.kernel)
    places, weights = roster.team.agreed((selection.indices.tolist(), weights))
    positions = [roster.positions[place] for place in places]
    return choose(roster.at(range(roster.given)), torch.tensor(positions, device=prober.device), prober.head), weights


def default_quantiser(kind: str, seed: int, progress: bool | None, target: Any = None) -> Quantiser:
    # Apart from a classifier's, the features are made so that matching their means is all that is needed, which a
    # linear kernel does directly. The energy kernel would favour members with too little variance.
    kernel = EnergyKernel() if kind == "classes" else LinearKernel()
    return Quantiser(kernel, target, strategy=Simultaneous(), unique=True, seed=seed, progress=progress)
