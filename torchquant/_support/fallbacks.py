"""The log of which path a call took, the switch that forbids fast paths, and the one way to fall back from an error."""

import logging
import os
import traceback
from collections.abc import Callable
from types import TracebackType
from typing import Any

from torchquant._support.private_apis import run_while_tracing

logger = logging.getLogger("torchquant")

PLAIN_TORCH = "TORCHQUANT_PLAIN_TORCH"
# An error inside one of these libraries belongs to whoever called the library.
_LIBRARIES = {"torch", "numpy", "numba", "jax", "jaxlib", "pyro", "numpyro", "contextlib", "copy"}


def plain_torch_only() -> bool:
    """Whether the user has switched off the fast paths. It is read at each call, so it can be set after import."""
    return os.environ.get(PLAIN_TORCH, "0") not in ("", "0")


@run_while_tracing  # A logger would break the graph of `torch.compile`.
def log_path(step: str, path: str, reason: str | None = None) -> None:
    """Log the path that a step took: at `DEBUG` if it is the usual one, and at `INFO` if there is a reason to give."""
    if reason is None:
        logger.debug("%s: %s", step, path)
    else:
        logger.info("%s: %s, because %s", step, path, reason)


def on_users_behalf(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Call `function`. An `Attempt` counts its errors as the user's, for a model may be of torch's own layers alone."""
    return function(*args, **kwargs)


class Attempt:
    """A context that tries a user's code in a way that it may not support, and logs the fallback if it fails.

    Any error that the user's own code raises is caught, and kept as `error`. An error that this package raises, itself
    or by calling a library, is caught only if it is one of `expected`, so that our own bugs are not hidden. An error
    that is not of the type `only` is never caught.
    """

    def __init__(self, step: str, fallback: str, *expected: type[Exception], only: type[Exception] = Exception) -> None:
        self.step, self.fallback, self.expected, self.only = step, fallback, expected, only
        self.error: Exception | None = None

    def __enter__(self) -> "Attempt":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, frames: TracebackType | None) -> bool:
        if not isinstance(error, self.only) or isinstance(error, MemoryError | Warning):
            return False
        if not isinstance(error, self.expected) and not _raised_by_user(error, frames):
            return False
        self.error = error
        first_line = str(error).strip().partition("\n")[0]
        log_path(self.step, self.fallback, f"of {type(error).__name__}: {first_line}")
        return True


def _raised_by_user(error: Exception, frames: TracebackType | None) -> bool:
    """Whether the innermost code in the traceback, apart from the libraries', is not this package's."""
    for frame, _ in reversed(list(traceback.walk_tb(frames))):
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        # Our function modes pass the user's calls on to torch, which refuses a call with neither of these errors.
        passed_on = frame.f_code.co_name == "__torch_function__" and not isinstance(error, AttributeError | NameError)
        if package not in _LIBRARIES and not passed_on:
            return package != "torchquant" or frame.f_code is on_users_behalf.__code__
    return False
