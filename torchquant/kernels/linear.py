"""The linear kernel."""

from torch import Tensor

from torchquant.kernels.base import Kernel
from torchquant.kernels.mapped import MappedKernel
from torchquant.kernels.stein.jet import Jet, paired
from torchquant.kernels.terms import Form, Term


class LinearKernel(Kernel):
    """k(x, y) = xᵀy, whose MMD is the distance between means.

    In a product of kernels, centre its columns first: it loses two digits for each power of ten in their offset.

    >>> tq.LinearKernel()([[1.0, 2.0]], [[3.0, 4.0]]).tolist()
    [[11.0]]
    """

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return x @ y.T

    def _diag(self, x: Tensor) -> Tensor:
        return x.square().sum(1)

    def _jet(self, x: Tensor, y: Tensor | None) -> Jet:
        x, y = paired(x, y)
        value = (x * y).sum(-1)
        return Jet(value, by_x=y, by_y=x, mixed=value.new_full(value.shape, x.shape[-1]))

    def _terms(self) -> list[Term] | None:
        return [Term(Form.DOT)]

    def _about(self, centre: Tensor) -> Kernel:
        return MappedKernel(self, lambda x: x - centre.to(x))
