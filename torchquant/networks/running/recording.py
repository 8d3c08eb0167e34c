"""Running the members while `torch.compile`, `torch.export` or `torch.jit.trace` records a graph.

These follow one path through the code, perhaps on tensors that have no values, so no plan can be made and nothing can
be undone afterwards. Each member therefore has its own copy of the model's modules, and the copies share all tensors.
"""

import uuid
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchquant._support.fallbacks import PLAIN_TORCH, log_path, plain_torch_only
from torchquant._support.private_apis import ValidationPasses, run_while_tracing, tree_map_only
from torchquant.networks.copying import duplicate
from torchquant.networks.running.arguments import Call, copied
from torchquant.networks.running.holdings import reachable
from torchquant.networks.running.outputs import Outputs, Prediction, stacked, vectorised
from torchquant.networks.running.sharing import CannotShare, SharedWork
from torchquant.networks.running.worker import Worker
from torchquant.networks.states import Stack, State, count_numbers, state_of

_RECORDERS: "weakref.WeakValueDictionary[str, Recorder]" = weakref.WeakValueDictionary()
_STEP = "recording the members"


def is_being_recorded() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


class Recorder:
    """Runs the members that `template` holds, whose tensors named in `varying` have a leading dimension for them."""

    def __init__(self, template: nn.Module, varying: set[str], read: Callable[[Any], Prediction]) -> None:
        self._template = template
        self._read = read
        self._copies: list[nn.Module] = []
        self._key = uuid.uuid4().hex
        _RECORDERS[self._key] = self

        state = state_of(template)
        self._unsaved = {name for name, _ in template.named_buffers() if name not in state}
        own = {name: state[name] for name in varying}
        self._count = max(map(len, own.values()), default=1)
        owners = [template.get_submodule(name.rpartition(".")[0]) for name in own]
        recurrent = any(isinstance(owner, nn.RNNBase | nn.RNNCellBase) for owner in owners)
        # Under the compiler a loop gives a plainer graph, but would repeat a shared backbone for every member.
        shared_numbers = count_numbers(state) - count_numbers(own)
        self._vectorise = self._count > 1 and not recurrent and shared_numbers > count_numbers(own) / self._count

    def __call__(self, members: Stack, call: Call) -> Outputs:
        if torch.jit.is_tracing():
            # This tracer runs real tensors, and refuses `functional_call`.
            log_path(_STEP, "a loop, for torch.jit.trace")
            worker = Worker(self._template)
            return stacked([worker.run(members.member(index), call, self._read) for index in range(members.count)])
        rows = [{name: values[index] for name, values in members.varying.items()} for index in range(self._count)]
        # After a graph break the compiler may run this as plain Python, which is no export, and then neither is true.
        if torch.compiler.is_compiling() and not torch.compiler.is_dynamo_compiling():
            # A distribution's checks branch on values, which a graph may not do. The compiler turns them off itself.
            with ValidationPasses():
                return stacked(self._exported(members.shared, rows, call) * (members.count // self._count))
        if _prepare(self._key):
            try:
                return self._vectorised(self._copies[-1], members, call)
            except RuntimeError:
                # The compiler cannot trace an `Attempt`, which reads the traceback.
                log_path(_STEP, "a loop", "vmap refused the model")
        predictions = [self._predict(self._copies[index], members.shared, call, row) for index, row in enumerate(rows)]
        return stacked(predictions * (members.count // self._count))

    def _vectorised(self, module: nn.Module, members: Stack, call: Call) -> Outputs:
        # Strict export fails on a buffer that it first meets under `vmap`, and `members` lacks the unsaved ones.
        buffers = {name: buffer.detach() for name, buffer in module.named_buffers() if name in self._unsaved}
        with _LinearOnRows():
            return vectorised(partial(self._predict, module, {**members.shared, **buffers}, call), members.varying)

    def _exported(self, shared: State, rows: list[State], call: Call) -> list[Prediction]:
        """Export has replaced the template's tensors by stand-ins, so the copies that are made here cannot be kept."""
        work, predictions = SharedWork(), []
        if plain_torch_only():
            log_path(_STEP, "a loop", f"{PLAIN_TORCH} is set")
        else:
            try:
                for module, row in zip(self._new_copies(len(rows)), rows, strict=True):
                    with work.of_member(row.values()):
                        predictions.append(self._predict(module, shared, call, row))
                log_path(_STEP, "a loop that does shared work once")
            except CannotShare as reason:
                log_path(_STEP, "a loop that repeats shared work", str(reason))
        rest = rows[len(predictions) :]
        pairs = zip(self._new_copies(len(rest)), rest, strict=True)
        return predictions + [self._predict(module, shared, call, row) for module, row in pairs]

    def _new_copies(self, count: int) -> list[nn.Module]:
        tensors = [(value, value) for value in reachable(self._template) if isinstance(value, Tensor)]
        return [duplicate(self._template, tensors) for _ in range(count)]

    def prepare(self) -> bool:
        """Keep a copy for each member, and one for `vmap`, which may fail half way. Return whether to try `vmap`."""
        self._copies = self._copies or self._new_copies(self._count + self._vectorise)
        if plain_torch_only():
            log_path(_STEP, "a loop", f"{PLAIN_TORCH} is set")
            return False
        log_path(_STEP, "vmap, as most weights are shared" if self._vectorise else "a loop")
        return self._vectorise

    def _predict(self, module: nn.Module, shared: State, call: Call, varying: State) -> Prediction:
        args, kwargs = (
            tree_map_only(Tensor, torch.clone, call) if torch.compiler.is_dynamo_compiling() else copied(call)
        )
        prediction = self._read(torch.func.functional_call(module, {**shared, **varying}, args, kwargs))
        # The prediction may be a view of a tensor that the next member will overwrite.
        return prediction.clone() if isinstance(prediction, Tensor) else prediction


class _LinearOnRows(TorchFunctionMode):
    """Gives linear layers matrices. Under `vmap`, an input with more dimensions fixes the sizes of the graph."""

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is not nn.functional.linear or not args or args[0].ndim <= 2:
            return function(*args, **(kwargs or {}))
        rows = function(args[0].reshape(-1, args[0].shape[-1]), *args[1:], **(kwargs or {}))
        return rows.view(*args[0].shape[:-1], *rows.shape[1:])


@run_while_tracing
def _prepare(key: str) -> bool:
    """Make a recorder's copies. The compiler cannot trace a deep copy, and can pass this only a constant."""
    return _RECORDERS[key].prepare()
