"""Members that can be read only once, kept to be read again."""

import io
import tempfile
import weakref
from collections.abc import Sequence
from typing import Any

import torch

from torchquant.networks.states import State, differences, snapshot

MEMORY_BYTES = 16 * 2**20  # beyond this they go to a temporary file


class Spool(Sequence[State]):
    """Holds the first member, and writes down how each differs from it. So a generator may reuse its tensors."""

    def __init__(self) -> None:
        self._first: State = {}
        self._places: list[tuple[int, int]] = []
        self._file = tempfile.SpooledTemporaryFile(MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def append(self, state: State) -> None:
        if not self._places:
            self._first = snapshot(state)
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
