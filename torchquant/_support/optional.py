"""Imports of the packages behind the extras."""

import importlib
from typing import Any


def require(module: str, extra: str, feature: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{feature} needs {module.partition('.')[0]}, which comes with the extra torchquant[{extra}]; "
            f'run pip install ".[{extra}]" in a checkout of torchquant'
        ) from error
