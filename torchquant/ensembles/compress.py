"""Compressing an ensemble that has already been sampled."""

from typing import Any

import torch
from torch import nn

from torchquant._support.checks import as_count, check_instance
from torchquant.adapters.networks import read_predictions
from torchquant.ensembles.ensemble import Ensemble
from torchquant.kernels import EnergyKernel, LinearKernel, SteinKernel
from torchquant.quantiser import Quantiser
from torchquant.strategies import Simultaneous
from torchquant.weights import optimal_weights


@torch.no_grad()
def compress_ensemble(
    model: nn.Module,
    members: Any,
    size: int,
    *,
    inputs: Any,
    output: str,
    quantiser: Quantiser | None = None,
    optimise_weights: bool = False,
    seed: int = 0,
    progress: bool | None = None,
) -> Ensemble:
    """Choose the `size` networks that together predict most like all of `members`.

    Args:
        model: the architecture. It is left as it is.
        members: a list or one-pass iterable of state dicts, modules or checkpoint paths; a dict of `[n, ...]` tensors;
            an `[n, p]` tensor of flat parameters; or Pyro samples of a `PyroModule`.
        size: the number of networks to keep.
        inputs: unlabelled probes, best not trained on: a tensor, a tuple or dict of arguments, or a `DataLoader`.
        output: what the model returns: `"logits"` or `"probabilities"`, with classes last, or `"regression"`.
        quantiser: replaces the default, which is `Simultaneous()` with `unique=True`.
        optimise_weights: whether to weight the chosen networks optimally on the simplex, and not equally.
        seed: of the default quantiser.
        progress: whether to show a bar. `None` shows one on long work at a terminal or in a notebook.

    >>> model, members = torch.nn.Linear(3, 2), torch.randn(200, 8)
    >>> len(tq.compress_ensemble(model, members, 10, inputs=torch.randn(100, 3), output="logits"))
    10
    """
    size = as_count(size, "size")
    if quantiser is None:
        quantiser = default_quantiser(output, seed, progress)
    check_instance(quantiser, "quantiser", Quantiser, "Quantiser(EnergyKernel())")
    if isinstance(quantiser.kernel, SteinKernel):
        raise ValueError("predictions have no scores for a SteinKernel; for KSD on weights, use adapters.from_networks")
    candidates, source = read_predictions(model, members, inputs, output, progress)
    if quantiser.unique and size > len(source):
        raise ValueError(f"size is {size}, but there are only {len(source)} members; lower size")
    selection = quantiser(candidates.points, size)
    weights = None
    if optimise_weights:
        target = selection.target or candidates.points
        weights = optimal_weights(selection.points, target, selection.kernel)
    return Ensemble(model, source, output=output, indices=selection.indices, weights=weights)


def default_quantiser(output: str, seed: int, progress: bool | None, target: Any = None) -> Quantiser:
    # Regression's features are its first two moments, and the energy kernel would shrink the second.
    kernel = LinearKernel() if output == "regression" else EnergyKernel()
    return Quantiser(kernel, target, strategy=Simultaneous(), unique=True, seed=seed, progress=progress)
