"""Running a Pyro model away from the caller's handlers, parameters and random numbers."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torchquant._support.private_apis import ValidationPasses
from torchquant._support.randomness import private_random_numbers

# Pyro has one stack of handlers and one parameter store for the whole process, so only one model may run at a time.
PYRO_LOCK = threading.RLock()


@contextmanager
def isolated(pyro: Any, parameters: Any = None, mode: type[ValidationPasses] = ValidationPasses) -> Iterator[None]:
    """The model sees `parameters`, a state of the parameter store, or else a copy of the current one.

    Nothing is validated. Validation branches on values, which vmap forbids, and a density must be free to be −inf.
    """
    store = pyro.get_param_store()
    with (
        PYRO_LOCK,
        private_random_numbers(),
        pyro.poutine.block(),
        store.scope(parameters or store.get_state()),
        pyro.settings.context(validate_distributions_pyro=False, validate_poutine=False, validate_infer=False),
        mode(),
    ):
        yield
