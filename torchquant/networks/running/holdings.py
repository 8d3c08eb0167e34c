"""Noticing and undoing changes to what a module holds, such as a cache that its forward pass has filled."""

import operator
from collections import deque
from collections.abc import Collection, Container, Iterable
from itertools import chain
from types import ModuleType
from typing import Any

from torch import Tensor

from torchquant._support.private_apis import version_of

_MUTABLE = (dict, list, set, deque)


def parts(value: Any) -> Collection[Any]:
    """Return the objects that `value` holds directly. Tensors, classes and Python modules are not looked into."""
    if isinstance(value, Tensor | type | ModuleType):
        return ()
    if isinstance(value, dict):
        return value.values()
    if isinstance(value, (*_MUTABLE, tuple)):
        return value
    attributes = getattr(value, "__dict__", None)
    return [attributes] if isinstance(attributes, dict) else ()


def reachable(root: Any, apart_from: Container[int] = ()) -> list[Any]:
    """List `root` and everything nested in it, once each, without entering the objects whose ids are `apart_from`."""
    found = [root]
    seen = {id(root)}
    for value in found:
        for part in parts(value):
            if id(part) not in seen and id(part) not in apart_from:
                seen.add(id(part))
                found.append(part)
    return found


class Holdings:
    """What the containers among some objects hold now, and how often each tensor among them has been changed."""

    def __init__(self, objects: Iterable[Any]) -> None:
        objects = list(objects)
        self._containers = [value for value in objects if isinstance(value, _MUTABLE)]
        self._saved = [dict(value) if isinstance(value, dict) else list(value) for value in self._containers]
        self._lengths = list(map(len, self._containers))
        # These views are live, so one flat comparison checks every container with no loop in Python.
        self._views = [parts(container) for container in self._containers if container]
        self._items = list(chain.from_iterable(self._views))
        self._tensors = [value for value in objects if isinstance(value, Tensor) and not value.is_inference()]
        self._versions = list(map(version_of, self._tensors))

    def are_unchanged(self) -> bool:
        same_lengths = list(map(len, self._containers)) == self._lengths
        return same_lengths and _identical(chain.from_iterable(self._views), self._items)

    def restore(self) -> bool:
        """Put back what each container held. Returns false if that is not enough, as a tensor was changed."""
        if not self.are_unchanged():
            for container, saved in zip(self._containers, self._saved, strict=True):
                if len(container) != len(saved) or (saved and not _identical(parts(container), parts(saved))):
                    container.clear()
                    (container.update if isinstance(container, dict | set) else container.extend)(saved)
            # A set may now give its items in another order.
            self._items = list(chain.from_iterable(self._views))
        return list(map(version_of, self._tensors)) == self._versions


def _identical(first: Iterable[Any], second: Iterable[Any]) -> bool:
    return all(map(operator.is_, first, second))
