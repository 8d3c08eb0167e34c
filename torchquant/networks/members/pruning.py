"""Reading the weights of a pruned model into an unpruned one, and the reverse.

`torch.nn.utils.prune` replaces a tensor `w` by a parameter `w_orig` and a buffer `w_mask`, whose product it uses.
"""

from collections.abc import Mapping
from typing import Any

from torchquant._support.conversion import as_tensor
from torchquant.networks.architecture import Architecture


def pruned_like(state: Mapping[str, Any], architecture: Architecture) -> dict[str, Any]:
    """The same network, with a mask for just those tensors that the architecture prunes."""
    state = dict(state)
    for name in architecture.unknown(state):
        stem = name.removesuffix("_orig")
        if stem != name and f"{stem}_mask" in state and not architecture.unknown([stem]):
            state[stem] = state.pop(name) * state.pop(f"{stem}_mask")
        elif not architecture.unknown([f"{name}_orig", f"{name}_mask"]):
            weights = as_tensor(state.pop(name), repr(name))
            state |= {f"{name}_orig": weights, f"{name}_mask": (weights != 0).to(weights)}
    return state
