"""A map-style `Dataset` as `Candidates`, whose selections are `Subset`s."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sized
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset

from torchquant._support.checks import as_count
from torchquant._support.conversion import as_tensor
from torchquant._support.fallbacks import Attempt
from torchquant._support.notices import InputWarning, warn
from torchquant._support.private_apis import tree_map_only
from torchquant._support.progress import track
from torchquant._support.randomness import private_random_numbers
from torchquant.candidates import Candidates
from torchquant.networks.inputs import LABELS, Takes
from torchquant.networks.running.arguments import Call

# The search for the modules that `features` uses follows so many references in a row, and so many from each object.
_DEPTH, _BREADTH = 4, 100


def from_dataset(
    dataset: Any, features: Callable[..., Any] | None = None, *, batch_size: int = 256, progress: bool | None = None
) -> Candidates:
    """The items of a data set as candidates. A selection's `points` is then a `torch.utils.data.Subset`.

    Args:
        dataset: a map-style `Dataset` of tensors, tuples or dicts, or a `DataLoader` of one. A loader gives its
            `collate_fn` and workers, and its whole data set is read in order.
        features: maps a batch of inputs to `[batch, ...]` features, which are flattened. By default they are the inputs
            themselves. It runs without gradients, with its modules in eval mode, and is left as it was. Of a tuple it
            gets as many items as it requires. Of a dict it gets the entries that its arguments name, or else the whole
            dict, or else the one tensor that is not a label.
        batch_size: how many items `features` gets at a time.
        progress: whether to show a bar. `None` shows one on long work at a terminal or in a notebook.

    >>> dataset = torch.utils.data.TensorDataset(torch.randn(500, 3, 4), torch.randint(10, (500,)))
    >>> subset = tq.Quantiser(tq.GaussianKernel(), unique=True)(tq.adapters.from_dataset(dataset), 20).points
    >>> len(subset), subset[0][0].shape
    (20, torch.Size([3, 4]))
    """
    loader = _in_order(dataset, as_count(batch_size, "batch_size"))
    if features is not None and not callable(features):
        raise TypeError(f"features must be a module or a function of a batch, not {features!r}")
    features = _unchanged if features is None else features
    takes, modules = _what_it_takes(features), _modules_of(features, _DEPTH)
    devices = {parameter.device for module in modules for parameter in module.parameters()}
    device = devices.pop() if len(devices) == 1 else None
    rows = []
    with _evaluating(modules), torch.no_grad(), private_random_numbers():
        for number, batch in enumerate(track(loader, "Features", progress)):
            if number == 0:
                _warn_of_unused_items(batch, takes)
            count = min(batch_size, len(loader.dataset) - number * batch_size)
            rows.append(_as_rows(_features_of(_readings(batch, takes), features, device), count))
    if len({part.shape[1] for part in rows}) > 1:
        raise ValueError("the batches have different numbers of features; pass features= that pools them to one size")
    return Candidates(torch.cat(rows), restore=partial(_subset, loader.dataset))


def _subset(dataset: Any, indices: Tensor) -> Subset:
    return Subset(dataset, indices.tolist())


def _in_order(source: Any, batch_size: int) -> Any:
    """A loader of our own, since the user's may shuffle, repeat or drop items."""
    dataset = source.dataset if isinstance(source, DataLoader) else source
    if isinstance(dataset, IterableDataset) or not (isinstance(dataset, Sized) and hasattr(dataset, "__getitem__")):
        raise TypeError(
            f"{type(dataset).__name__} is not a map-style data set, so its items have no indices; "
            "pass each batch of features to a StreamingQuantiser instead"
        )
    if len(dataset) == 0:
        raise ValueError("dataset is empty; pass one with at least one item")
    options: dict[str, Any] = {}
    if isinstance(source, DataLoader):
        options = {name: getattr(source, name) for name in ("num_workers", "worker_init_fn", "multiprocessing_context")}
        options["collate_fn"] = None if source.batch_sampler is None else source.collate_fn
        if isinstance(source.sampler, Sized) and len(source.sampler) < len(dataset):
            warn(
                InputWarning,
                f"the loader samples {len(source.sampler)} of {len(dataset)} items, but all of them are candidates; "
                "to choose among some, pass a Subset",
            )
    return DataLoader(cast(Dataset, dataset), batch_size, generator=torch.Generator(), **options)


def _modules_of(value: Any, depth: int) -> list[nn.Module]:
    """The module itself, or those that a function, a method or an object refers to."""
    if isinstance(value, nn.Module):
        return [value]
    if depth == 0 or inspect.ismodule(value) or inspect.isclass(value):
        return []
    parts = [*getattr(value, "__dict__", {}).values()]
    if isinstance(value, dict | list | tuple):
        parts += islice(value.values() if isinstance(value, dict) else value, _BREADTH)
    elif isinstance(value, partial):
        parts += [value.func, *value.args, *value.keywords.values()]
    elif inspect.ismethod(value):
        parts += [value.__self__, value.__func__]
    elif inspect.isfunction(value):
        with suppress(ValueError):  # a variable of the enclosing function has no value yet
            scopes = inspect.getclosurevars(value)
            parts += [*scopes.nonlocals.values(), *scopes.globals.values(), *(value.__defaults__ or ())]
    return list(dict.fromkeys(module for part in parts[:_BREADTH] for module in _modules_of(part, depth - 1)))


@contextmanager
def _evaluating(modules: list[nn.Module]) -> Iterator[None]:
    modes = [(part, part.training) for module in modules for part in module.modules()]
    try:
        for module in modules:
            module.eval()
        yield
    finally:
        for part, mode in modes:  # Each parent comes before its children, which may have been in another mode.
            if part.training != mode:
                part.train(mode)


def _unchanged(batch: Any, /) -> Any:
    if isinstance(batch, Mapping):
        raise TypeError(f"each item has {list(batch)}; say which to compare, as in features=lambda batch: batch[key]")
    return batch


def _what_it_takes(features: Callable[..., Any]) -> Takes:
    with suppress(ValueError):  # Built-in functions and scripted modules have no signature.
        return Takes(features)
    return Takes(_unchanged)


def _has_fields(batch: Any) -> bool:
    """Whether the items were tuples. A batch of texts is a list too."""
    return isinstance(batch, tuple | list) and not isinstance(batch[0], str | bytes)


def _readings(batch: Any, takes: Takes) -> list[Call]:
    """The ways in which `features` may want a batch, with the likeliest first."""
    if not isinstance(batch, Mapping):
        return [(tuple(batch[: max(1, takes.fewest)]) if _has_fields(batch) else (batch,), {})]
    inputs = {key: value for key, value in batch.items() if key not in LABELS}
    named = inputs if takes.any_keyword else {key: value for key, value in batch.items() if key in takes.parameters}
    tensors = [value for value in inputs.values() if isinstance(value, Tensor)]
    readings: list[Call] = [((), named)] if named else []
    return [*readings, ((dict(batch),), {}), *([((tensors[0],), {})] if len(tensors) == 1 else [])]


def _warn_of_unused_items(batch: Any, takes: Takes) -> None:
    """One more item than `features` requires is a label. With several more, one may be an optional mask."""
    used = max(1, takes.fewest)
    if _has_fields(batch) and len(batch) > used + 1 and takes.most > used:
        warn(
            InputWarning,
            f"features is given only the first {used} of the {len(batch)} parts of each item, though it can take more; "
            "to say what it gets, wrap it, as in features=lambda x, mask: encoder(x, mask)",
        )


def _features_of(readings: list[Call], features: Callable[..., Any], device: torch.device | None) -> Any:
    """Only running `features` can tell which reading of a dict it takes. If none runs, the first error is raised."""
    errors = []
    for args, kwargs in tree_map_only(Tensor, lambda tensor: tensor.to(device), readings):
        with Attempt("features of a batch", "any other reading of it", Exception) as attempt:
            return features(*args, **kwargs)
        errors.append(attempt.error)
    assert errors[0] is not None
    raise errors[0]


def _as_rows(found: Any, count: int) -> Tensor:
    if isinstance(found, Mapping | tuple):
        raise TypeError(f"features gave a {type(found).__name__}; wrap it in a function that returns one tensor")
    rows = as_tensor(found, "the result of features")
    if rows.shape[:1] != (count,):
        raise ValueError(
            f"features gave shape {list(rows.shape)} for {count} items; it gets a batch of inputs without labels, "
            "and must give a row for each"
        )
    return rows.detach().reshape(count, -1).clone()  # A view would keep all of a wide output alive.
