"""Networks as candidates, whether their members are plain weights or Pyro's draws."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchquant._support.checks import check_choice, check_instance
from torchquant._support.private_apis import is_pyro_module
from torchquant.candidates import Candidates
from torchquant.networks.candidates import by_predictions, by_weights
from torchquant.networks.functional import State, evaluation_copy
from torchquant.networks.members import Members
from torchquant.networks.predictions import OUTPUTS
from torchquant.networks.probes import read_probes


@torch.no_grad()
def from_networks(
    model: nn.Module,
    members: Any,
    *,
    inputs: Any = None,
    output: str | None = None,
    log_posterior: Callable[[State], Tensor] | None = None,
    progress: bool | None = None,
) -> Candidates:
    """Candidates from n networks, given as for `compress_ensemble`. They restore to a dict of stacked tensors.

    With `inputs` and `output`, `points` describes each network's predictions. Without them it is the `[n, p]` weights,
    and `log_posterior`, from a dict of one network's parameters to a scalar, gives their scores.

    >>> def log_posterior(parameters):
    ...     return -parameters["weight"].square().sum() / 2
    >>> model = torch.nn.Linear(2, 1, bias=False)
    >>> tq.adapters.from_networks(model, torch.tensor([[1.0, 2.0]]), log_posterior=log_posterior).scores
    tensor([[-1., -2.]])
    """
    if inputs is None and output is None:
        return by_weights(read_members(model, members), log_posterior, progress)
    if log_posterior is not None:
        raise ValueError("log_posterior gives scores of weights, not of predictions; leave out inputs and output")
    candidates, _ = read_predictions(model, members, inputs, output, progress)
    return candidates


def read_predictions(
    model: nn.Module, members: Any, inputs: Any, output: Any, progress: bool | None
) -> tuple[Candidates, Members]:
    check_choice(output, "output", OUTPUTS)
    probes = read_probes(model, inputs)
    members = read_members(model, members)
    return by_predictions(members, probes, output, progress), members


def read_members(model: nn.Module, members: Any) -> Members:
    check_instance(model, "model", nn.Module, "nn.Linear(3, 2)")
    template = evaluation_copy(model)
    if hasattr(members, "get_samples"):  # a Pyro MCMC
        members = members.get_samples()
    if isinstance(members, Mapping) and any(map(is_pyro_module, model.modules())):
        from torchquant.adapters.pyro.module import condition_on

        template, draws = condition_on(template, members)
        return Members(template, draws, trained=list(draws))
    parameters = dict(model.named_parameters())
    trained = [name for name, parameter in parameters.items() if parameter.requires_grad]
    if not trained:  # a model frozen for inference does not say which parameters its members differ in
        trained = list(parameters)
    return Members(template, members, trained)
