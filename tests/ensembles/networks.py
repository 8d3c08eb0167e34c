import copy

import torch
from torch import nn


def small():
    return nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Dropout(0.5), nn.Linear(8, 3))


def perturbed(model, count, spread=0.3):
    members = [copy.deepcopy(model) for _ in range(count)]
    with torch.no_grad():
        for member in members:
            for name, tensor in [*member.named_parameters(), *member.named_buffers()]:
                if tensor.is_floating_point() and not name.endswith(("running_var", "offset")):
                    tensor += spread * torch.randn_like(tensor)
    return members


@torch.no_grad()
def outputs(members, *args):
    return torch.stack([member.eval()(*args) for member in members])
