"""Pickles name each class by the module that it was in. These stand-ins send released ones to where they are now."""

import importlib
import sys
from functools import partial
from types import ModuleType
from typing import Any

MOVED = {
    "adapters.functional": {"Runner": "networks.running.runner"},
    "adapters.arviz": {"_restore": "adapters.arviz.groups"},
    "adapters.arviz.draws": {"_record": "adapters.arviz.posterior"},
    "adapters.numpyro_density": {"PotentialDensity": "adapters.numpyro.density"},
    "adapters.pyro_module": {"Conditioned": "adapters.pyro.module"},
    "adapters.sites": {"Layout": "draws.sites", "SiteCandidates": "candidates", "take": "draws.sites"},
    "draws.labels": {"Labels": "_support.labels"},
    "draws.table": {"Stack": "draws.table"},
    "ensembles.distillation.lessons": {"Lesson": "ensembles.distillation.training_batches"},
    "ensembles.distillation.report": {"DistillationReport": "ensembles.report"},
    "kernels.composite": {},
    "kernels.composite.columns": {"Columns": "kernels.column_choice"},
    "kernels.composite.on_columns": {"ColumnKernel": "kernels.base"},
    "kernels.composite.product": {"ProductKernel": "kernels.base"},
    "kernels.gradient_free": {"GradientFreeSteinKernel": "kernels.stein.gradient_free"},
    "kernels.stein": {"SteinKernel": "kernels.stein.kernel"},
    "weights": {"Cubature": "weights.optimal"},
}
RENAMED = {
    "Stack": "VariableDraws",
    "SiteCandidates": "Candidates",
    "_restore": "restore_by_dataset",
    "Lesson": "ProbeBatch",
    "DistillationReport": "EnsembleReport",
}


def _find(homes: dict[str, str], name: str) -> Any:
    if name not in homes:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"torchquant.{homes[name]}"), RENAMED.get(name, name))


def forward_moved_names() -> None:
    for old, homes in MOVED.items():
        module = sys.modules.setdefault(f"torchquant.{old}", ModuleType(f"torchquant.{old}"))
        vars(module)["__getattr__"] = partial(_find, homes)
