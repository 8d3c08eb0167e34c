"""The kernel by which a summary is judged."""

import torch
from torch import Tensor

from torchquant.kernels import EnergyKernel, Kernel, LinearKernel
from torchquant.kernels.mapped import MappedKernel
from torchquant.kernels.terms import Form, Term
from torchquant.thinning.whitening import Whitening

# Each part is scaled so that independent draws have about the same error in it, and then weighted by these.
MARGINALS = 0.5  # people read marginal intervals, which the joint energy distance hardly sees in many dimensions
VARIANCES = 0.1  # energy kernels alone pull the points inwards
_TAIL_SPREAD = 0.36  # of z − tanh z relative to z, in mean absolute difference, for a standard normal z


class MarginalEnergyKernel(Kernel):
    """−‖x − y‖₁, the sum of each coordinate's energy kernel."""

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return -torch.cdist(x, y, p=1)

    def _terms(self) -> list[Term] | None:
        return [Term(Form.NEGATIVE_MANHATTAN)]


def summary_kernel(whitening: Whitening) -> Kernel:
    """The energy kernel of the whitened draws, that of each coordinate's tails, and a term for the variances."""
    columns = max(1, int(whitening.varying.sum()))
    return (
        whitening.rank**-0.5 * MappedKernel(EnergyKernel(), whitening.whiten)
        + MARGINALS / (_TAIL_SPREAD * columns) * MappedKernel(MarginalEnergyKernel(), whitening.tails)
        + VARIANCES / columns * MappedKernel(LinearKernel(), whitening.squares)
    )
