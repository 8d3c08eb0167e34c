"""Running a user's code without using up the process's random numbers.

Saving the global generator and restoring it afterwards would also rewind every other thread, and asking CUDA for its
state starts every card. So torch's random functions are instead handed a private generator, in this thread alone.
NumPy's and Python's global generators cannot be redirected, so code that draws from those advances them.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from torch import Generator, Tensor
from torch.overrides import TorchFunctionMode

from torchquant._support.fallbacks import Attempt
from torchquant._support.private_apis import takes_generator, tree_map_only

_CPU = torch.device("cpu")
_this_thread = threading.local()


class PrivateGenerators(TorchFunctionMode):
    """Gives each random function a copy of the generator that it would have used. `used` says whether any was called.

    The global generator is always replaced, by one with `seed` if that is given. Of the generators that are passed by
    name, only those in `owned` are.

    With `on_host`, an accelerator's numbers are drawn on the CPU and moved, so that they are the same on every device.
    That is also done for a device that has no generator of its own.
    """

    def __init__(self, seed: int | None = None, on_host: bool = False) -> None:
        super().__init__()
        self.used = False
        self.owned: dict[Generator, Generator] = {}
        self._state_on_entry = torch.get_rng_state()
        self._seed = seed
        self._on_host = on_host
        self._by_device: dict[torch.device, Generator] = {}
        self._seeded_by_user = False

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        is_random = "generator" in kwargs or _draws_numbers(getattr(function, "__name__", ""))
        if is_random and not any(isinstance(argument, Generator) for argument in args):
            self.used = True
            device = _device_of(args, kwargs)
            generator = self._replacement(kwargs.get("generator"), device)
            kwargs = kwargs if generator is None else kwargs | {"generator": generator}
            if device.type != "cpu" and generator is not None and generator is self._by_device.get(_CPU):
                return _drawn_on_host(function, args, kwargs, device)
        return function(*args, **kwargs)

    def _replacement(self, given: Generator | None, device: torch.device) -> Generator | None:
        if given is not None and given is not torch.default_generator:
            return self.owned.get(given, given)
        # Code that calls torch.manual_seed wants those very numbers, so from then on it keeps the global generator.
        self._seeded_by_user = self._seeded_by_user or self._has_just_been_seeded()
        if self._seeded_by_user or device.type == "meta":
            return given
        if self._on_host or not _has_generator(device):
            device = _CPU
        if device not in self._by_device:
            self._by_device[device] = self._new_generator(device)
        return self._by_device[device]

    def _has_just_been_seeded(self) -> bool:
        state = torch.get_rng_state()
        if state.equal(self._state_on_entry):
            return False
        return state.equal(Generator("cpu").manual_seed(torch.initial_seed()).get_state())

    def _new_generator(self, device: torch.device) -> Generator:
        on_cpu = Generator("cpu")
        on_cpu = on_cpu.set_state(self._state_on_entry) if self._seed is None else on_cpu.manual_seed(self._seed)
        if device.type == "cpu":
            return on_cpu
        return Generator(device).manual_seed(int(torch.randint(2**62, (), generator=on_cpu, device="cpu")))


@contextmanager
def private_random_numbers(owned: Iterable[Any] = ()) -> Iterator[PrivateGenerators]:
    """Within this, torch's random functions leave the global generator, and any among `owned`, as they were.

    A nested use carries on with the outer one's numbers, so that two runs of a noisy model are seen to differ.
    """
    copies = {generator: generator.clone_state() for generator in owned if isinstance(generator, Generator)}
    outer = getattr(_this_thread, "generators", None)
    generators = outer or PrivateGenerators()
    generators.owned = copies | generators.owned
    if outer is not None:
        yield generators
        return
    _this_thread.generators = generators
    try:
        with generators:
            yield generators
    finally:
        _this_thread.generators = None


@cache
def _has_generator(device: torch.device) -> bool:
    with Attempt(f"drawing random numbers on {device}", "drawing them on the CPU", RuntimeError) as attempt:
        Generator(device)
    return attempt.error is None


def _drawn_on_host(function: Callable[..., Any], args: Any, kwargs: dict[str, Any], device: torch.device) -> Tensor:
    """Call a random function on CPU copies of its arguments, and put the result where it would have been."""
    originals: dict[int, Tensor] = {}

    def on_host(tensor: Tensor) -> Tensor:
        copy = tensor.cpu()
        originals[id(copy)] = tensor
        return copy

    args, kwargs = tree_map_only(Tensor, on_host, (args, kwargs))
    if "device" in kwargs or not originals:
        kwargs["device"] = _CPU
    result = function(*args, **kwargs)
    if id(result) not in originals:
        return result.to(device)
    # The function has filled one of its arguments.
    originals[id(result)].detach().copy_(result.detach())
    return originals[id(result)]


@cache
def _draws_numbers(name: str) -> bool:
    # The functional form of RReLU has ATen's name but no generator, and draws nothing in eval mode.
    return not name.startswith("rrelu") and takes_generator(name)


def _device_of(args: Any, kwargs: dict[str, Any]) -> torch.device:
    """Where a random function will put its result."""
    if kwargs.get("device") is not None:
        return torch.device(kwargs["device"])
    tensors = (value for value in (*args, *kwargs.values()) if isinstance(value, Tensor))
    return next((tensor.device for tensor in tensors), None) or torch.get_default_device()
