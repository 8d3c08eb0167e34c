"""Warnings that point at the user's own line."""

import inspect
import itertools
import warnings


def warn(message: str) -> None:
    frame = inspect.currentframe()
    for level in itertools.count(1):
        if frame is None or frame.f_globals.get("__name__", "").partition(".")[0] not in ("torchquant", "torch"):
            return warnings.warn(message, stacklevel=level)
        frame = frame.f_back
