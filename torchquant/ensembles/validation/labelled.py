"""Reading the user's `validation` in blocks of bounded size, and matching its labels to the model's outputs."""

import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchquant._support.conversion import as_tensor
from torchquant._support.notices import InputWarning, warn
from torchquant._support.precision import moved
from torchquant._support.tiles import tiles
from torchquant.ensembles.roster import Roster
from torchquant.ensembles.team import Team
from torchquant.networks import inputs
from torchquant.networks.distributions import Stacked, map_tensors
from torchquant.networks.padding import IGNORED_LABEL
from torchquant.networks.prober import Prober
from torchquant.networks.rows import count_rows, take_rows
from torchquant.networks.running.arguments import Call, tensors_in
from torchquant.networks.running.outputs import Outputs, joined

# Examples are dealt into this many groups, and only each group's sums are kept, so memory does not grow with them.
GROUPS = 256
_FORM = "validation must be (inputs, labels), or a loader of such pairs"

Pair = tuple[Call, Tensor]


class Piece(NamedTuple):
    """A `call`, its `labels` as they were given, and the group of each of their rows."""

    call: Call
    labels: Tensor
    groups: Tensor


class Labelled:
    """The labelled examples. They are read afresh for each use, unless they come from a one-pass iterator.

    Making one is quick, and raises if `validation` has the wrong form.
    """

    def __init__(self, model: Callable[..., Any], validation: Any) -> None:
        self._takes = inputs.Takes(model)
        if _is_one_pair(validation):
            validation = [validation]
        elif isinstance(validation, Tensor | Mapping | str) or not isinstance(validation, Iterable):
            raise TypeError(f"{_FORM}, not a {type(validation).__name__}")
        elif isinstance(validation, Iterator):
            validation, total = inputs.bounded_sample(inputs.privately(validation), self._count)
            if (kept := sum(map(self._count, validation))) < total:
                warn(
                    InputWarning,
                    f"validation can be read only once, so only {kept:,} of its {total:,} examples are used; pass a "
                    "DataLoader or a list, which can be read again",
                )
        self._batches = validation
        if next(self._pairs(), None) is None:
            raise ValueError("validation is empty; pass a few hundred labelled examples that no member was trained on")

    def _count(self, batch: Any) -> int:
        return len(self._split(batch)[1])

    def _pairs(self) -> Iterator[Pair]:
        # The seed makes a loader shuffle alike at each reading, so that an example stays in its group.
        return (pair for pair in map(self._split, inputs.privately(self._batches, seed=0)) if len(pair[1]))

    def _split(self, batch: Any) -> Pair:
        given: Any
        if isinstance(batch, Mapping) and len(keys := batch.keys() & inputs.LABELS) == 1:
            (key,) = keys
            given, labels = {name: value for name, value in batch.items() if name != key}, batch[key]
        elif isinstance(batch, tuple | list) and len(batch) > 1:
            given, labels = batch[0] if len(batch) == 2 else batch[:-1], batch[-1]
        else:
            raise TypeError(f'{_FORM} or of dicts with "labels", but a batch of it is a {type(batch).__name__}')
        call = inputs.whole_call(inputs.as_tensors(given, copy=False), self._takes)
        if len(call[0]) > self._takes.most:
            raise TypeError(f"{_FORM}, but it has {len(call[0])} inputs, and the model takes {self._takes.most}")
        labels = torch.atleast_1d(as_tensor(labels, "the labels of validation").detach())
        return inputs.with_known_keywords(call, self._takes), labels

    def blocks(self, prober: Prober, team: Team, members: int) -> Iterator[list[Piece]]:
        """All the ranks' examples, in blocks that are small enough to hold with this many members' outputs."""
        order = torch.randperm(GROUPS, generator=torch.Generator("cpu").manual_seed(0), device="cpu")
        seen = 0
        for pairs in team.merged(self._own_blocks(prober, members * prober.outputs_per_row)):
            block = []
            for call, labels in pairs:
                block.append(Piece(call, labels, order[(seen + torch.arange(len(labels), device="cpu")) % GROUPS]))
                seen += len(labels)
            yield block
        if not seen:
            raise ValueError("validation gave nothing when it was read again; pass iter(validation), which is held")

    def _own_blocks(self, prober: Prober, outputs_per_row: float) -> Iterator[list[Pair]]:
        most_rows = max(1, min(prober.most_rows, int(inputs.MOST_LOADED_NUMBERS / 8 / outputs_per_row)))
        block: list[Pair] = []
        held = 0.0
        for call, labels in self._pairs():
            if prober.separable and len(labels) != count_rows(call):
                raise ValueError(f"validation has {count_rows(call)} inputs but {len(labels)} labels; give one each")
            for rows in tiles(len(labels), 1, most_rows if prober.separable else len(labels)):
                # A loader may write its next batch into the same memory, so what is held is a copy.
                part = inputs.as_tensors(take_rows(call, rows) if prober.separable else call, copy=True)
                block.append((part, labels[rows].clone()))
                held += sum(map(Tensor.numel, tensors_in(part))) + outputs_per_row * (rows.stop - rows.start)
                if held > inputs.MOST_LOADED_NUMBERS / 2:
                    yield block
                    block, held = [], 0.0
        if block:
            yield block


def _is_one_pair(validation: Any) -> bool:
    """A list of two batches ends in a batch, which is a dict or holds more than numbers."""
    if not isinstance(validation, tuple | list) or len(validation) != 2 or isinstance(validation[1], Mapping):
        return False
    last = validation[1]
    return not isinstance(last, tuple | list) or all(isinstance(item, numbers.Number | str) for item in last)


def outputs_of_all(roster: Roster, prober: Prober, block: list[Piece]) -> list[Outputs]:
    """Every member's outputs on each piece. Each rank runs its own members, and reads them once for the whole block."""
    chunks = roster.share().chunks(prober.most_members()) if roster.own else ()
    outputs = [[prober.run(chunk, piece.call) for piece in block] for chunk in chunks]
    if roster.team.count > 1:
        sent = [[_on(part, torch.device("cpu")) for part in parts] for parts in outputs]
        outputs = [[_on(part, prober.device) for part in parts] for own in roster.team.gather(sent) for parts in own]
    return [joined(parts) for parts in zip(*outputs, strict=True)]


def _on(outputs: Outputs, device: torch.device) -> Outputs:
    return map_tensors(outputs, lambda tensor: tensor.to(device))


def targets(piece: Piece, outputs: Outputs, prober: Prober) -> tuple[Tensor, Tensor]:
    """The labels in the shape of one member's outputs, and the mask of those that are neither missing nor at padding.

    A classifier's become places along the last dimension of `Head.log_probabilities`.
    """
    head, labels, event = prober.head, moved(piece.labels, prober.device), torch.Size()
    if head.kind == "classes":
        *sizes, classes = head.log_probabilities(outputs).shape[1:]
        shape = torch.Size(sizes)
        if not head.binary and labels.ndim == len(shape) + 1 and labels.shape[head.axis or -1] == classes:
            is_one_hot = ((labels == 0) | (labels == 1)).all() and (labels.sum(head.axis) == 1).all()
            labels = labels.float().argmax(head.axis) if is_one_hot else labels
    elif isinstance(outputs, Stacked):
        shape, event = outputs.marginals().batch_shape[1:], outputs.marginals().event_shape
    else:
        shape = outputs.shape[1:]
    if not shape or [size for size in labels.shape if size != 1] != [size for size in shape + event if size != 1]:
        raise ValueError(
            f"validation has labels of shape {list(labels.shape)}, where the model's outputs need "
            f"{list(shape + event)}; give one {'class' if head.kind == 'classes' else 'value'} for each output"
        )
    labels = labels.reshape(shape + event)
    known = ~labels.isnan().reshape(*shape, -1).any(-1)
    if (real := prober.padding.real(piece.call, shape)) is not None:
        known &= real.to(known.device)
    if head.kind != "classes":
        return labels.nan_to_num(1.0) if labels.is_floating_point() else labels, known
    known &= labels.float() != IGNORED_LABEL
    _check_classes(labels, known, classes, piece.call)
    places = labels.long().where(known, 0)
    return 1 - places if head.binary else places, known


def _check_classes(labels: Tensor, known: Tensor, classes: int, call: Call) -> None:
    given = labels[known].float()
    if len(wrong := given[(given < 0) | (given >= classes) | (given != given.round())]):
        raise ValueError(
            f"validation has the label {float(wrong[0]):g}, but the model has {classes} classes; number them from 0, "
            f"and mark an output that has no label with {IGNORED_LABEL}"
        )
    tokens = [values for values in tensors_in(call) if values.shape == labels.shape and not values.is_floating_point()]
    are_copies = (torch.equal(values.to(known.device)[known].float(), given) for values in tokens)
    if labels.ndim > 1 and len(given.unique()) > 2 and any(are_copies):
        raise ValueError(
            "the labels of validation are its input tokens, but a language model predicts the next token; shift them, "
            f"as with torch.nn.functional.pad(labels[:, 1:], (0, 1), value={IGNORED_LABEL})"
        )


def by_group(values: Tensor, known: Tensor, groups: Tensor) -> Tensor:
    """Sum `[k, rows, ...]` values over the `known` outputs of each group, to `[k, GROUPS]` in float64 on the CPU."""
    rows = values.where(known, 0).reshape(len(values), len(groups), -1).sum(-1).cpu().double()
    return rows.new_zeros(len(values), GROUPS).index_add_(1, groups, rows)
