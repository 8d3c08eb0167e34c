"""The library's warnings, and the one route by which they are given."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class TorchquantWarning(UserWarning):
    """The base of every warning that torchquant gives. Its one argument is the message.

    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=tq.TorchquantWarning):
    ...     len(tq.thin(torch.randn(500, 2), 10))
    10
    """


class ConvergenceWarning(TorchquantWarning):
    """The sampler or the training did not do its job: chains disagree, are stuck, diverged or are too short.

    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=tq.ConvergenceWarning):
    ...     tq.thin(torch.randn(500).cumsum(0), 10).report.warnings[0][:28]
    'the draws have not converged'
    """


class CorrectionWarning(TorchquantWarning):
    """The draws could not be brought to the target that the scores or the log density describe.

    >>> import warnings
    >>> draws = torch.randn(500, 2)
    >>> with warnings.catch_warnings(action="ignore", category=tq.CorrectionWarning):
    ...     tq.thin(draws, 10, scores=draws).report.corrected  # these scores have the wrong sign
    False
    """


class AccuracyWarning(TorchquantWarning):
    """The input is sound, but cannot give a result as good as the one that was asked for.

    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=tq.AccuracyWarning):
    ...     tq.thin(torch.randn(100), tolerance=0.1).report.warnings[0][:37]
    'the draws themselves are not accurate'
    """


class InputWarning(TorchquantWarning):
    """An argument could be read in more than one way, or part of it was not used.

    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=tq.InputWarning):
    ...     tq.thin(torch.randn(500, 4, 2), 10).report.warnings[0][:29]
    'source was read as 500 chains'
    """


class PerformanceWarning(TorchquantWarning):
    """The result will be right, but another setting would give it far sooner.

    >>> issubclass(tq.PerformanceWarning, tq.TorchquantWarning)
    True
    """


# While warnings are being noted: the name of the job, and the messages given so far.
_noted: ContextVar[tuple[str, list[str]] | None] = ContextVar("torchquant_warnings", default=None)


def warn(kind: type[TorchquantWarning], message: str) -> None:
    """Give a warning that points at the user's own line, and note it if `noting_warnings` is in force."""
    if (noted := _noted.get()) is not None:
        job, given = noted
        if message in given:
            return
        given.append(message)
        message = f"{job}: {message}."
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("torchquant", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)


@contextmanager
def noting_warnings(job: str, already_given: Iterable[str] = ()) -> Iterator[list[str]]:
    """Give each warning once, headed by the name of the `job`, and list its message. A nested use joins the outer."""
    job, given = _noted.get() or (job, [])
    given += [message for message in already_given if message not in given]
    token = _noted.set((job, given))
    try:
        yield given
    finally:
        _noted.reset(token)
