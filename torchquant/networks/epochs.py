"""Reading all of the user's inputs again and again, in a new order, apart from some examples that are held out."""

import hashlib
import itertools
import random
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import torch
from torch.utils.data import BatchSampler, DataLoader

from torchquant._support.transfers import bytes_of, fetched
from torchquant.networks.inputs import Inputs, privately
from torchquant.networks.rows import count_rows, row_tensors, take_rows
from torchquant.networks.running.arguments import Call

# Inputs that are in memory are handed out this many rows at a time.
_ROWS_AT_ONCE = 64


def row_checksums(call: Call) -> list[bytes]:
    """A digest of each example's values."""
    arrays = [bytes_of(values).view(len(values), -1).numpy() for values in fetched(row_tensors(call))]
    return [hashlib.sha256(b"".join(parts)).digest() for parts in zip(*arrays, strict=True)]


def changes_between_readings(inputs: Inputs) -> bool:
    """Whether a second reading gives any example that the first did not, as a loader with augmentation does."""
    if inputs.loader is None:
        return False
    known = {digest for call in inputs.probes if count_rows(call) for digest in row_checksums(call)}
    return any(not known.issuperset(row_checksums(call)) for call in inputs.calls(inputs.loader, seed=1))


class Epochs:
    """Reads any iterable, in its own order.

    An example is held out both by its place and by its values. That fails only if the iterable shuffles and augments.

    Attributes:
        total: the number of examples in an epoch.
    """

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self.total = inputs.total
        self._held: set[Hashable] = set()

    def hold_out(self, count: int, seed: int) -> list[Call]:
        """Return about `count` random examples, and leave them out of every epoch."""
        places = set(random.Random(seed).sample(range(self.total), count))
        held = []
        for call, own in self._numbered(seed):
            if rows := [row for row, place in enumerate(own) if place in places]:
                held.append(take_rows(call, torch.tensor(rows, device="cpu")))
        self._held = {*places, *(digest for call in held for digest in row_checksums(call))}
        self.total -= count
        return held

    def epoch(self, seed: int) -> Iterator[Call]:
        for call, places in self._numbered(seed):
            keys = enumerate(zip(places, row_checksums(call), strict=True))
            if rows := [row for row, pair in keys if self._held.isdisjoint(pair)]:
                yield take_rows(call, torch.tensor(rows, device="cpu"))

    def _numbered(self, seed: int) -> Iterator[tuple[Call, range]]:
        seen = 0
        for call in self._inputs.calls(self._inputs.loader, seed):
            yield call, range(seen, seen := seen + count_rows(call))


class IndexedEpochs(Epochs):
    """Reads inputs whose examples have indices. So each epoch is shuffled, even if the inputs are sorted by class."""

    def hold_out(self, count: int, seed: int) -> list[Call]:
        batches = []
        for batch in self._batches(seed):
            if fresh := [index for index in dict.fromkeys(batch) if index not in self._held][: count - len(self._held)]:
                batches.append(fresh)
                self._held.update(fresh)
        self.total = sum(index not in self._held for batch in self._batches(seed) for index in batch)
        return list(self._load(batches, seed))

    def epoch(self, seed: int) -> Iterator[Call]:
        batches = ([index for index in batch if index not in self._held] for batch in self._batches(seed))
        return self._load(list(filter(None, batches)), seed)

    def _batches(self, seed: int) -> list[list[Any]]:
        """The indices of one epoch, in shuffled batches."""
        raise NotImplementedError

    def _load(self, batches: list[list[Any]], seed: int) -> Iterator[Call]:
        raise NotImplementedError


class _InMemory(IndexedEpochs):
    def _batches(self, seed: int) -> list[list[Any]]:
        shuffler, batches = random.Random(seed), []
        for number, call in enumerate(self._inputs.probes):
            batches += _regrouped([(number, row) for row in range(count_rows(call))], _ROWS_AT_ONCE, shuffler)
        return shuffler.sample(batches, len(batches))

    def _load(self, batches: list[list[Any]], seed: int) -> Iterator[Call]:
        for batch in batches:
            yield take_rows(self._inputs.probes[batch[0][0]], torch.tensor([row for _, row in batch], device="cpu"))


class _OfDataset(IndexedEpochs):
    """The examples are those of the loader's sampler, and go through its dataset, collate function and workers."""

    def _batches(self, seed: int) -> list[list[Any]]:
        sampler, shuffler = self._inputs.loader.batch_sampler, random.Random(seed)
        batches = [
            [i.item() if isinstance(i, torch.Tensor) else i for i in batch] for batch in privately(sampler, seed)
        ]
        # A sampler of another kind may have its reasons for each batch, such as sentences of one length.
        if type(sampler) is BatchSampler:
            return _regrouped(list(itertools.chain(*batches)), sampler.batch_size, shuffler)
        return shuffler.sample(batches, len(batches))

    def _load(self, batches: list[list[Any]], seed: int) -> Iterator[Call]:
        own = self._inputs.loader
        names = "collate_fn", "num_workers", "worker_init_fn", "multiprocessing_context", "prefetch_factor", "timeout"
        loader = DataLoader(own.dataset, batch_sampler=batches, **{name: getattr(own, name) for name in names})
        return self._inputs.calls(loader, seed)


def _regrouped(indices: Sequence[Any], size: int, shuffler: random.Random) -> list[list[Any]]:
    order = shuffler.sample(indices, len(indices))
    return [order[start : start + size] for start in range(0, len(order), size)]


def epochs_of(inputs: Inputs, changes: bool) -> Epochs:
    """The best way to read the inputs again. `changes` says whether the loader gives more than the probes."""
    loader = inputs.loader
    if not changes:
        return _InMemory(inputs)
    is_plain = isinstance(loader, DataLoader) and type(loader).__iter__ is DataLoader.__iter__
    if (
        is_plain
        and loader.batch_sampler is not None
        and not isinstance(loader.dataset, torch.utils.data.IterableDataset)
    ):
        return _OfDataset(inputs)
    return Epochs(inputs)
