"""Computing many members' outputs, with `vmap` or with a loop, by the rule in `planning.py`."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn

from torchquant._support.fallbacks import PLAIN_TORCH, Attempt, log_path, plain_torch_only
from torchquant._support.private_apis import tree_leaves
from torchquant._support.tiles import tiles
from torchquant.networks.running.arguments import Call
from torchquant.networks.running.operations import Observer
from torchquant.networks.running.outputs import Outputs, Prediction, joined, stacked, vectorised
from torchquant.networks.running.planning import Plan, make_plan
from torchquant.networks.running.worker import Worker
from torchquant.networks.states import Stack, State, state_of

# This bounds the elements in any one activation, summed over the members that run together. It is 16 MiB in float32.
ACTIVATION_NUMBERS = 2**22
STEP = "running the members"


class Runner:
    """Runs a stack of members on a call. It never modifies `template`, and may be called from many threads at once.

    Under `vmap`, whatever depends only on shared tensors is computed once, so a shared backbone costs one pass. Each
    call borrows a `Worker` from a pool, so threads never share one.

    Args:
        template: the architecture.
        read: takes the prediction from what the model returns.
        live: weak references to the tensors of the user's own model, to detect a copy that still uses one of them.
    """

    def __init__(self, template: nn.Module, read: Callable[[Any], Prediction], live: Mapping[str, Any]) -> None:
        self._template = template
        self._read = read
        self._live = live
        # There is a plan for each form of call and, within that, for each power of two in its size.
        self._plans: dict[tuple[Any, ...], dict[int, Plan]] = {}
        self._idle: list[Worker] = []

    def __call__(self, members: Stack, call: Call) -> Outputs:
        worker = self._borrow()
        plan = self._plan(worker, members, call)

        def predict(varying: State) -> Prediction:
            return worker.run(plan.protected(members.shared | varying), call, self._read)

        outputs = None
        group = min(members.count, ACTIVATION_NUMBERS // plan.trace.varying.largest)
        if plain_torch_only():
            log_path(STEP, "a loop", f"{PLAIN_TORCH} is set")
        elif not members.varying or members.count == 1:
            outputs = stacked([predict(members.rows[0])] * members.count)
            log_path(STEP, "one pass, as there is one distinct member")
        elif group < 2 or not plan.favours_vmap:
            log_path(STEP, "a loop, as each member has much work of its own")
        elif plan.obstacle is not None:
            log_path(STEP, "a loop", plan.obstacle)
        else:
            groups = [members] if group == members.count else map(members.part, tiles(members.count, 1, group))
            # `vmap` refuses a branch on a member's values. The loop raises any real fault of the model's again.
            with Attempt(STEP, "a loop", RuntimeError) as attempt:
                outputs = joined([vectorised(predict, part.varying) for part in groups])
                log_path(STEP, "vmap, as their own operations are tiny or much of the work is shared")
            if attempt.error is not None:
                worker = Worker(self._template)
                outputs = stacked([predict(row) for row in members.rows])
                plan.obstacle = f"vmap failed on an earlier call, with {type(attempt.error).__name__}"
        if outputs is None:
            outputs = stacked([predict(row) for row in members.rows])
        # A worker is not given back after an exception, which may have left it in any state.
        self._idle.append(worker)
        return outputs

    def plan(self, members: Stack, call: Call) -> Plan:
        worker = self._borrow()
        plan = self._plan(worker, members, call)
        self._idle.append(worker)
        return plan

    def observed(self, state: State, call: Call, observer: Observer) -> tuple[Any, Prediction]:
        """Run one member on `state` itself, which the model may write to. Return its whole output and prediction."""
        worker = self._borrow()
        result = worker.run(state, call, lambda returned: (returned, self._read(returned)), observer)
        self._idle.append(worker)
        return result

    def _borrow(self) -> Worker:
        try:
            worker = self._idle.pop()
        except IndexError:
            return Worker(self._template)
        if worker.source.are_unchanged():
            return worker
        self._idle, self._plans = [], {}
        return Worker(self._template)

    def _plan(self, worker: Worker, members: Stack, call: Call) -> Plan:
        args, kwargs = call
        values = [*args, *kwargs.values()]
        # Most calls have only tensors. Walking the tree of arguments would noticeably slow a small model.
        leaves = values if all(isinstance(value, Tensor) for value in values) else tree_leaves(values)
        plans = self._plans.setdefault((tuple(members.varying), tuple(kwargs), *map(_form, leaves)), {})
        size = sum(leaf.numel() for leaf in leaves if isinstance(leaf, Tensor)).bit_length()
        if size not in plans:
            originals = [(name, tensor) for name, live in self._live.items() if (tensor := live()) is not None]
            originals += state_of(self._template).items()
            written = next((plan.written for plan in list(plans.values())), None)
            plans[size] = make_plan(worker, members, call, self._read, originals, written)
        return plans[size]


def _form(argument: Any) -> Any:
    """What is likely to decide the path that `forward` takes: a tensor's dimensions, or the setting of a flag."""
    if isinstance(argument, Tensor):
        return argument.ndim
    if isinstance(argument, str):
        return argument if argument.isidentifier() else str
    return (type(argument), bool(argument)) if isinstance(argument, int | float) else type(argument)
