"""Tracing one forward pass of one member, to check the model and to choose how to run the members.

Members run together under `vmap` if their own operations are tiny or a third of the work is shared, and else in a loop.
`vmap` saves calls and does shared work once, but its arithmetic is slower. The rule rests on counts and not on timings,
so every run takes the same path and rounds alike.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchquant._support.notices import InputWarning, warn
from torchquant._support.private_apis import is_inside_transform, version_of
from torchquant.networks.running.arguments import Call
from torchquant.networks.running.holdings import reachable
from torchquant.networks.running.outputs import Prediction
from torchquant.networks.running.tracing import Trace
from torchquant.networks.running.worker import Worker
from torchquant.networks.states import Stack, State, same

# An operation of less work than this takes less time than calling it from Python does.
TINY_WORK = 10_000


@dataclass
class Plan:
    """What is known of the model's behaviour on calls of about one size.

    Attributes:
        trace: the counts of the traced pass.
        written: the names of the parameters and buffers that a pass modifies in place.
        obstacle: why `vmap` cannot run the model, if that is known.
    """

    trace: Trace
    written: list[str]
    obstacle: str | None

    @property
    def favours_vmap(self) -> bool:
        shared, own = self.trace.shared, self.trace.varying
        return own.work <= TINY_WORK * own.operations or own.work <= 2 * shared.work

    def protected(self, state: State) -> State:
        """The same state, with a clone of each tensor that a pass would modify."""
        return state | {name: state[name].clone() for name in self.written}


def make_plan(
    worker: Worker,
    members: Stack,
    call: Call,
    read: Callable[[Any], Prediction],
    original_tensors: list[tuple[str, Tensor]],
    written: list[str] | None,
) -> Plan:
    """Trace the first member on `call`, and return the plan.

    `original_tensors` are the named tensors of the user's model and of the template. A pass that uses one of them has
    bypassed the member's weights, which is an error if the values can differ. `written` names the tensors that a pass
    is known to modify, which are cloned to protect the member. If it is `None`, they are all cloned.
    """
    state = members.member(0)
    # Gradients stay enabled if they were, because a model may differentiate with respect to its inputs.
    with_grad = torch.is_grad_enabled()
    # Tensors made in inference mode have no version counter, which is needed to detect changes in place.
    with torch.inference_mode(False), torch.set_grad_enabled(with_grad):
        copies = {name: state[name].clone() for name in (state if written is None else written)}
    used = state | copies
    unexpected = {id(tensor) for _, tensor in original_tensors} - set(map(id, used.values()))
    trace = Trace([used[name] for name in members.varying], unexpected)
    worker.run(used, call, read, trace)

    for name, tensor in original_tensors:
        if id(tensor) in trace.watched_used and (name in members.varying or not same(tensor, state[name])):
            raise ValueError(
                f"the model reaches {name!r} through a closure, a global or a plain list, so every member would "
                "use the same value; reach each layer and parameter as an attribute of self, inside a method"
            )
    if any(type(value).__name__.endswith("Cache") for value in reachable(call)):
        warn(
            InputWarning,
            "each member is given its own copy of the cache, so yours is not filled; pass the whole sequence "
            "each time, or keep a cache for each ensemble[i]",
        )
    written = [name for name, copy in copies.items() if _has_changed(copy, state[name])]
    return Plan(trace, written, trace.unbatched and f"vmap has no batching rule for {trace.unbatched!r}")


def _has_changed(copy: Tensor, original: Tensor) -> bool:
    """Whether `copy` was modified. Values are compared too, as some operations do not advance the version counter."""
    return version_of(copy) > 0 or not (is_inside_transform(copy) or same(copy, original))
