"""Reading the user's `inputs` into probes, which are the unlabelled examples on which networks are compared."""

import heapq
import inspect
import math
import random
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Generator, Tensor, nn
from torch.optim.swa_utils import AveragedModel

from torchquant._support.conversion import as_tensor
from torchquant._support.notices import AccuracyWarning, InputWarning, warn
from torchquant._support.private_apis import is_pyro_module, tree_map_only
from torchquant._support.randomness import PrivateGenerators
from torchquant.networks.copying import evaluation_copy, unwrapped
from torchquant.networks.rows import count_rows
from torchquant.networks.running.arguments import Call, tensors_in
from torchquant.networks.trials import runs_on

# At most this many tensor elements are kept from a data loader, which is 128 MiB in float32.
MOST_LOADED_NUMBERS = 2**25
# Keys and arguments with these names are taken to be labels, so leaving them out causes no warning.
LABELS = frozenset({"y", "ys", "label", "labels", "label_ids", "target", "targets", "obs", "observed", "y_true"})


class Takes:
    """What a model takes: its `parameters` by name, how many must and may come by position, and whether any keyword."""

    def __init__(self, model: Any) -> None:
        self.parameters = parameters_of(model)
        kinds = {parameter.kind for parameter in self.parameters.values()}
        positional = [p for p in self.parameters.values() if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
        self.fewest = sum(parameter.default is parameter.empty for parameter in positional)
        self.most = math.inf if inspect.Parameter.VAR_POSITIONAL in kinds else len(positional)
        self.any_keyword = inspect.Parameter.VAR_KEYWORD in kinds


class Inputs(NamedTuple):
    """The user's `inputs`, read once, so that every member can be run on the same examples in one order.

    Attributes:
        probes: calls with all the examples, or with a random sample if a loader has too many to hold.
        total: the number of all the examples.
        loader: the iterable that they came from, if it can be read again.
    """

    probes: list[Call]
    total: int
    loader: Any
    takes: Takes

    @property
    def kept(self) -> int:
        return sum(map(count_rows, self.probes))

    def calls(self, loader: Iterable[Any], seed: int) -> Iterator[Call]:
        """Read a loader whose batches are like the user's."""
        calls = (_unlabelled_call(as_tensors(batch, copy=True), self.takes) for batch in privately(loader, seed))
        return filter(count_rows, calls)

    def warn_of_rest(self, reason: str) -> None:
        if self.kept < self.total:
            warn(AccuracyWarning, f"distil uses only {self.kept:,} of the {self.total:,} inputs, since {reason}")


def read_probes(model: Callable[..., Any], inputs: Any, copy: bool = False) -> list[Call]:
    return read_inputs(model, inputs, copy).probes


def read_inputs(model: Callable[..., Any], inputs: Any, copy: bool = False) -> Inputs:
    """With `copy`, the tensors are cloned, so that the user's later changes to them do not change the probes."""
    takes, loader = Takes(model), None
    is_loader = not isinstance(inputs, Tensor | np.ndarray | Mapping | tuple | list)
    if not is_loader and not _is_list_of_batches(inputs, model, takes):
        calls = [whole_call(as_tensors(inputs, copy), takes)]
        total = count_rows(calls[0])
        if len(calls[0][0]) > takes.most:
            raise TypeError(
                f"inputs is a sequence of {len(calls[0][0])} arguments, but the model takes {takes.most}; "
                "leave labels out, or for a list of batches pass iter(inputs)"
            )
    elif isinstance(inputs, Iterable) and not isinstance(inputs, str):
        loader = None if isinstance(inputs, Iterator) else inputs
        batches, total = bounded_sample(privately(inputs), lambda batch: count_rows(_unlabelled_call(batch, takes)))
        calls = [_unlabelled_call(batch, takes) for batch in batches]
        if batches:
            _warn_of_dropped_inputs(batches[0], calls[0], takes)
    else:
        raise TypeError(f"inputs must be a tensor, a tuple or dict of tensors, or a DataLoader, not {inputs!r}")
    if not any(tensor.numel() for tensor in tensors_in(calls)):
        raise ValueError("inputs is empty; pass some unlabelled examples like those that the ensemble will serve")
    return Inputs(calls, total, loader, takes)


def parameters_of(model: Any) -> Mapping[str, inspect.Parameter]:
    if not isinstance(model, nn.Module):
        return inspect.signature(model).parameters
    model = unwrapped(model)
    # An `AveragedModel` takes any arguments, and hands them to the model inside it.
    if isinstance(model, AveragedModel):
        return parameters_of(model.module)
    return inspect.signature(model.forward).parameters


def _is_list_of_batches(inputs: Any, model: Any, takes: Takes) -> bool:
    """Whether a list of dicts or of tuples holds batches. It holds the arguments of one call if it possibly can."""
    if not isinstance(inputs, list | tuple) or not inputs:
        return False
    has_dicts = all(isinstance(item, Mapping) for item in inputs)
    has_tuples = isinstance(inputs, list) and all(isinstance(item, tuple | list) for item in inputs)
    if not has_dicts and not has_tuples:
        return False
    if not takes.fewest <= len(inputs) <= takes.most:
        return True
    # The signature allows both readings, so only running the model can tell them apart.
    if _can_be_tried(model):
        trial = evaluation_copy(model)
        if runs_on(trial, whole_call(as_tensors(inputs, copy=False), takes)):
            return False
        if runs_on(trial, _unlabelled_call(as_tensors(inputs[0], copy=False), takes)):
            return True
    return has_dicts and all(item.keys() & takes.parameters.keys() for item in inputs)


def _can_be_tried(model: Any) -> bool:
    """A Pyro model would change Pyro's global state, and a trainer may not yet have given a model its weights."""
    if not isinstance(model, nn.Module) or any(map(is_pyro_module, model.modules())):
        return False
    return not any(nn.parameter.is_lazy(tensor) or tensor.is_meta for tensor in model.parameters())


def as_tensors(batch: Any, copy: bool) -> Any:
    def converted(values: Any) -> Tensor:
        tensor = as_tensor(values, "inputs").detach()
        return tensor.clone() if copy else tensor

    return tree_map_only((Tensor, np.ndarray), converted, _with_plain_dicts(batch))


def _with_plain_dicts(batch: Any) -> Any:
    """Torch does not look for tensors inside other mappings, such as a tokeniser's `BatchEncoding`."""
    if isinstance(batch, Mapping):
        return dict(batch)
    if isinstance(batch, tuple | list) and not tensors_in(batch):
        return [dict(item) if isinstance(item, Mapping) else item for item in batch]
    return batch


def bounded_sample(batches: Iterable[Any], count: Callable[[Any], int]) -> tuple[list[Any], int]:
    """Copies of the batches in order, or a random sample if they exceed `MOST_LOADED_NUMBERS`, and their total `count`.

    Each batch gets a random key, and those with the smallest keys are dropped first, so one pass is enough.
    """
    keys = random.Random(0)
    # Each entry is (random key, position, number of elements, batch).
    heap: list[tuple[float, int, int, Any]] = []
    total = examples = 0
    for index, given in enumerate(batches):
        batch = as_tensors(given, copy=True)
        examples += count(batch)
        numbers = sum(tensor.numel() for tensor in tensors_in(batch))
        heapq.heappush(heap, (keys.random(), index, numbers, batch))
        total += numbers
        while total > MOST_LOADED_NUMBERS and len(heap) > 1:
            total -= heapq.heappop(heap)[2]
    return [batch for *_, batch in sorted(heap, key=lambda entry: entry[1])], examples


def whole_call(batch: Any, takes: Takes) -> Call:
    """Pass all of a batch to `forward`: a sequence as positional arguments, and a dict as keywords if they fit."""
    if isinstance(batch, tuple | list):
        return tuple(batch), {}
    if isinstance(batch, dict) and (takes.any_keyword or batch.keys() & takes.parameters.keys()):
        return (), batch
    return (batch,), {}


def _unlabelled_call(batch: Any, takes: Takes) -> Call:
    """Pass `forward` only the parts of a batch that it asks for, since a loader's batch may also hold labels."""
    args, kwargs = with_known_keywords(whole_call(batch, takes), takes)
    return args[: max(1, takes.fewest)], kwargs


def with_known_keywords(call: Call, takes: Takes) -> Call:
    args, kwargs = call
    return args, {name: value for name, value in kwargs.items() if takes.any_keyword or name in takes.parameters}


def _warn_of_dropped_inputs(batch: Any, call: Call, takes: Takes) -> None:
    """Warn if what was dropped from a batch may be an optional input of `forward`, such as a mask, and not a label."""
    args, kwargs = call
    unfilled = [parameter for parameter in [*takes.parameters.values()][len(args) :] if parameter.name not in kwargs]
    optional = [parameter.name for parameter in unfilled if _may_be_an_input(parameter)]
    if isinstance(batch, tuple | list):
        extra = len(batch) - len(args)
        suspicious = (extra > 0 and optional) or (extra > 1 and takes.most == math.inf)
        dropped = f"only the first {len(args)} of the {len(batch)} items in each batch of inputs"
    else:
        unused = [name for name in batch if name not in kwargs and name not in LABELS] if kwargs else []
        suspicious = unused and optional
        dropped = f"the batches of inputs without {', '.join(map(repr, unused))}"
    if suspicious:
        warn(
            InputWarning,
            f"the model is given {dropped}, so it is probed with no {optional[0] if optional else 'other input'}; "
            "to say what it gets, let the loader yield dicts with the names of forward's arguments as keys",
        )


def _may_be_an_input(parameter: inspect.Parameter) -> bool:
    return (parameter.default is None or isinstance(parameter.default, Tensor)) and parameter.name not in LABELS


def privately(loader: Iterable[Any], seed: int | None = None) -> Iterator[Any]:
    """Iterate with random numbers of our own, which go on from the process's unless there is a `seed`.

    Otherwise, reading a loader that is also used for training would change how the training data are shuffled.
    """
    generators = PrivateGenerators(seed)
    for owner in (loader, getattr(loader, "sampler", None)):
        if isinstance(owned := getattr(owner, "generator", None), Generator):
            generators.owned[owned] = owned.clone_state() if seed is None else owned.clone_state().manual_seed(seed)
    end = object()
    with generators:
        batches = iter(loader)
    while True:
        with generators:
            batch = next(batches, end)
        if batch is end:
            return
        yield batch
