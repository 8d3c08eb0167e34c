"""Temporary storage for members that come from a one-pass iterator but must be read more than once."""

import io
import tempfile
import weakref
from collections.abc import Sequence
from typing import Any

import torch

from torchquant.networks.states import State, differences, snapshot

# Once the stored members exceed this size, they are moved from memory to a temporary file.
MEMORY_BYTES = 16 * 2**20


class Spool(Sequence[State]):
    """Keeps the first member whole, and serialises only the tensors in which each later one differs from it.

    Members are copied as they arrive, so a generator may yield the same tensors each time with new values. The
    first stays on the model's device, where the others are compared with it, and shares what it can with `own`, the
    tensors of the private copy of the model.
    """

    def __init__(self, own: State) -> None:
        self._own = own
        self._first: State = {}
        self._places: list[tuple[int, int]] = []
        self._file = tempfile.SpooledTemporaryFile(MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def append(self, state: State) -> None:
        if not self._places:
            self._first = self._own | {name: t.detach().clone() for name, t in differences(state, self._own).items()}
        record = io.BytesIO()
        torch.save(snapshot(differences(state, self._first)), record)
        start = self._file.seek(0, io.SEEK_END)
        self._places.append((start, self._file.write(record.getbuffer())))

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: Any) -> Any:
        start, length = self._places[index]
        self._file.seek(start)
        return self._first | torch.load(io.BytesIO(self._file.read(length)), weights_only=True)
