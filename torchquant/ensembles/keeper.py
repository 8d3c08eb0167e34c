"""One rank keeps a callback's snapshots, and hands its result to the others.

Scripts often ask for a result on rank 0 alone, and a collective call would then hang. So the ranks first meet in the
group's key-value store, where the keeper can see who has come and can stop waiting. Waiting there is also free of the
group's watchdog, which a long distillation would set off.
"""

import time
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import torch.distributed as dist

from torchquant._support.notices import PerformanceWarning, warn
from torchquant._support.private_apis import store_of

Result = TypeVar("Result")

# Once the keeper has its result, it waits this many seconds for the other ranks to ask.
PATIENCE = 20.0
_POLL_SECONDS = 0.02


class Keeper:
    """One rank's view of the keeper, which is the group's first rank. Making one waits for no other rank.

    Each rank's nth `Keeper` with a given `label` is paired with the other ranks' nth.

    Attributes:
        is_here: whether this process is the keeper.
    """

    def __init__(self, group: Any, label: str) -> None:
        rank = dist.get_rank(group)
        self.is_here = rank == 0
        self._group = weakref.ref(group)
        self._made_at = time.monotonic()
        store = store_of(group)
        self._prefix = f"torchquant/{label}/{store.add(f'torchquant/{label}/made/{rank}', 1)}"
        store.add(f"{self._prefix}/ranks", 1)

    @property
    def group(self) -> Any:
        """The group, or `None` once it has been destroyed."""
        group = self._group()
        return None if group is None or store_of(group) is None else group

    def result(self, compute: Callable[[], Result]) -> Result:
        """Run `compute` on the keeper, and give its result or its error to every rank. Tensors must be on the CPU."""
        group = self.group
        if group is None and not self.is_here:
            raise RuntimeError("rank 0 holds the snapshots; call ensemble() before destroy_process_group()")
        if group is None:
            return compute()
        store = dist.PrefixStore(self._prefix, store_of(group))
        if not self.is_here:
            _await_keeper(store)
            result, failure = _broadcast(None, group)
            if failure is not None:
                raise failure
            return result

        store.add("busy", 1)
        result = failure = None
        try:
            result = compute()
        except BaseException as error:
            kind = next((kind for kind in (ValueError, TypeError) if isinstance(error, kind)), RuntimeError)
            failure = kind(f"rank 0 failed: {str(error) or repr(error)}")
            raise
        finally:
            if self._others_have_asked(store, dist.get_world_size(group) - 1):
                _broadcast((result, failure), group)
            store.add("busy", -1)
        return result

    def _others_have_asked(self, store: Any, others: int) -> bool:
        # If no other rank has made its own after all this time, the callback is this rank's alone.
        began = time.monotonic()
        while store.add("waiting", 0) < others:
            is_shared = store.add("ranks", 0) > 1
            if time.monotonic() > PATIENCE + (began if is_shared else self._made_at):
                if is_shared:
                    warn(
                        PerformanceWarning,
                        f"ensemble() waited {PATIENCE:.0f} s for the other ranks, and went on without them; call it on "
                        "every rank, at the same point",
                    )
                return False
            time.sleep(_POLL_SECONDS)
        store.add("waiting", -others)
        store.set(f"served/{store.add('turns', 1)}", "")
        return True


def _await_keeper(store: Any) -> None:
    turn = store.add("turns", 0) + 1
    store.add("waiting", 1)
    deadline = time.monotonic() + store.timeout.total_seconds()
    while not store.check([f"served/{turn}"]):
        if time.monotonic() > deadline and not store.add("busy", 0):
            store.add("waiting", -1)
            raise RuntimeError("rank 0 holds the snapshots, and did not call ensemble(); call it on every rank")
        time.sleep(_POLL_SECONDS)


def _broadcast(value: Any, group: Any) -> Any:
    values = [value]
    dist.broadcast_object_list(values, dist.get_global_rank(group, 0), group)
    return values[0]
