"""Checks of users' settings, and of the extras that they have installed."""

import importlib
import math
import numbers
import operator
from typing import Any

MEMORY_LIMIT = 4 * 2**30  # bytes, for any one array that grows faster than the input


def as_count(value: Any, name: str, least: int = 1) -> int:
    try:
        value = operator.index(None if isinstance(value, bool) else value)  # type: ignore[arg-type]
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return value


def as_positive(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}")
    return float(value)


def check_choice(value: Any, name: str, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_instance(value: Any, name: str, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, such as {example}, not {value!r}")


def check_memory(needed: float, what: str, cure: str) -> None:
    if needed > MEMORY_LIMIT:
        raise ValueError(
            f"{what} needs {needed / 2**30:,.1f} GiB of memory, and the limit is {MEMORY_LIMIT / 2**30:g} GiB; {cure}"
        )


def require(module: str, extra: str, feature: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{feature} needs {module.partition('.')[0]}, which comes with the extra torchquant[{extra}]; "
            f'run pip install ".[{extra}]" in a checkout of torchquant'
        ) from error
