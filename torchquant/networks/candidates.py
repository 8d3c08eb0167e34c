"""Turning members into `Candidates` for a quantiser, with either their predictions or their weights as the points."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchquant._support.autodiff import score_of
from torchquant._support.notices import InputWarning, warn
from torchquant._support.points import check_finite
from torchquant._support.precision import widen
from torchquant._support.progress import Progress, track
from torchquant.candidates import Candidates
from torchquant.draws.sites import Layout
from torchquant.networks.descriptions import References, count_points, describe, draw_references, features
from torchquant.networks.heads import Reading
from torchquant.networks.libraries import read_members, read_probed
from torchquant.networks.members.members import Members
from torchquant.networks.prober import Prober
from torchquant.networks.states import State

ALL_THE_SAME = (
    "all members predict the same, so they show no uncertainty. state_dict() shares the model's live weights, so store "
    "a copy.deepcopy of it, and leave adapters enabled and unmerged. Members run with dropout off, so to sample "
    "dropout, give each member its own mask by zeroing columns of the next layer's weight"
)


@torch.no_grad()
def from_networks(
    model: Callable[..., Any],
    members: Any,
    *,
    inputs: Any = None,
    output: str | None = None,
    class_dim: int | None = -1,
    transform: Callable[[Any], Tensor] | None = None,
    log_posterior: Callable[[State], Tensor] | None = None,
    progress: bool | None = None,
) -> Candidates:
    """Candidates from n networks, given as for `compress_ensemble`. They restore to a dict of stacked tensors.

    With `inputs` and `output`, `points` describes each network's predictions, which `class_dim` and `transform` say how
    to read. Without them it is the `[n, p]` weights, and `log_posterior`, from a dict of one network's parameters to a
    scalar, gives their scores. A Pyro model's draws go by the names of their sites.

    >>> def log_posterior(parameters):
    ...     return -parameters["weight"].square().sum() / 2
    >>> model = torch.nn.Linear(2, 1, bias=False)
    >>> tq.adapters.from_networks(model, torch.tensor([[1.0, 2.0]]), log_posterior=log_posterior).scores
    tensor([[-1., -2.]])
    """
    if inputs is None and output is None:
        return by_weights(read_members(model, members), log_posterior, progress)
    if log_posterior is not None:
        raise ValueError("log_posterior gives scores of weights, not of predictions; leave out inputs and output")
    reading = Reading(output, class_dim, transform)  # type: ignore[arg-type]
    return by_predictions(*read_probed(model, members, inputs, reading), progress)


def by_predictions(members: Members, prober: Prober, progress: Progress) -> Candidates:
    """Represent each member by features of its predictions on the probes."""
    described = descriptions_of(members, range(len(members)), prober, references_for(members, prober), progress)
    return Candidates(kernel_features(torch.stack(described), prober.head.kind), restore=partial(_restore, members))


def references_for(members: Members, prober: Prober) -> References:
    """The points at which densities are compared, drawn from members that are spread through the list."""
    if prober.head.kind != "densities":
        return []
    count = min(len(members), count_points(prober))
    sources = (members.stacked([(2 * number + 1) * len(members) // (2 * count)]) for number in range(count))
    return draw_references(prober, sources, count_points(prober) // count)


def descriptions_of(
    members: Members, positions: Sequence[int], prober: Prober, references: References, progress: Progress
) -> list[Tensor]:
    """Each member's description. Their `positions` name them in an error."""
    described = (describe(prober, chunk, references) for chunk in members.chunks(prober.most_members()))
    rows = (pair for chunk in described for pair in zip(chunk, chunk.isnan().any(1).tolist(), strict=True))
    descriptions = []
    for position in track(positions, "Predicting", progress):
        description, has_nan = next(rows)
        descriptions.append(description)
        if has_nan:
            raise ValueError(
                f"member {position} predicts NaN or infinity on inputs; leave that member out, or repair inputs"
            )
    return descriptions


def kernel_features(descriptions: Tensor, kind: str) -> Tensor:
    rounding = 8 * torch.finfo(descriptions.dtype).eps
    if len(descriptions) > 1 and torch.allclose(descriptions, descriptions[:1], rtol=rounding, atol=0):
        warn(InputWarning, ALL_THE_SAME)
    variance, mean = torch.var_mean(widen(descriptions), dim=0, correction=0)
    return features(descriptions, mean, variance, kind)


def _restore(members: Members, indices: Tensor) -> State:
    """Return the chosen members as a dict of `[m, ...]` tensors, under the user's names."""
    stacks = members.stacked(indices.tolist()).in_full()
    return {spelling: stacks[name] for name, spelling in members.architecture.spellings.items()}


def by_weights(members: Members, log_posterior: Callable[[State], Tensor] | None, progress: bool | None) -> Candidates:
    """Represent each member by its flattened weights, with the gradient of `log_posterior`, if given, as its score."""
    architecture = members.architecture
    names = {architecture.spellings[name]: name for name in architecture.expected_to_vary}
    layout = Layout({spelling: tuple(architecture.own[name].shape) for spelling, name in names.items()})
    rows = []
    scores = []
    for index in track(range(len(members)), "Reading networks", progress):
        state = members.state(index)
        row = layout.joined({spelling: state[name][None] for spelling, name in names.items()})
        # One look at the whole row spares a wait for each tensor, unless there is a fault to name.
        if not row.sum().isfinite():
            for spelling, name in names.items():
                check_finite(state[name].reshape(1, -1), f"member {index}'s {spelling!r}")
        rows.append(row)
        if log_posterior is not None:
            scores.append(score_of(lambda flat: _log_posterior_of_one(log_posterior, layout.unflatten(flat)), row))
    return Candidates(torch.cat(rows), torch.cat(scores) if scores else None, restore=partial(_restore, members))


def _log_posterior_of_one(log_posterior: Callable[[State], Tensor], stacked: State) -> Tensor:
    """Evaluate `log_posterior` on tensors with a leading dimension of length one, and return a `[1]` tensor."""
    value = log_posterior({name: values[0] for name, values in stacked.items()})
    if value.numel() != 1:
        raise ValueError(f"log_posterior must return a scalar, not shape {list(value.shape)}; sum it over the data")
    return value.reshape(1)
