"""Falling back from the errors of a user's model, which may consist of torch's own layers alone."""

import traceback
from collections.abc import Callable
from types import TracebackType
from typing import Any

from torchquant._support.fallbacks import Attempt, log_path
from torchquant._support.private_apis import run_while_tracing


def on_users_behalf(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Call `function`. A `ModelAttempt` counts its errors as the user's, even if no line of the user's raised them."""
    return function(*args, **kwargs)


class ModelAttempt(Attempt):
    """An `Attempt` that also catches errors from `on_users_behalf`. Errors that are not of the type `only` all pass."""

    def __init__(self, step: str, fallback: str, *expected: type[Exception], only: type[Exception] = Exception) -> None:
        super().__init__(step, fallback, *expected)
        self._only = only

    def __exit__(self, kind: type | None, error: BaseException | None, frames: TracebackType | None) -> bool:
        if not isinstance(error, self._only):
            return False
        stack = [frame for frame, _ in traceback.walk_tb(frames)]
        ours = [frame.f_code for frame in stack if frame.f_globals.get("__name__", "").startswith("torchquant.")]
        # Our function modes pass the model's calls on to torch, which refuses a call with neither of these errors.
        if not isinstance(error, AttributeError | NameError):
            ours = [code for code in ours if code.co_name != "__torch_function__"]
        if ours[-1:] == [on_users_behalf.__code__]:
            self.expected = (self._only,)
        return super().__exit__(kind, error, frames)


@run_while_tracing
def log_outside_graph(step: str, path: str, reason: str | None = None) -> bool:
    """`log_path` for code that `torch.compile` may trace, where a logger would break the graph."""
    log_path(step, path, reason)
    return True
