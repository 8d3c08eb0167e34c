"""The result of a hypothesis test."""

from dataclasses import dataclass, field

from torchquant.kernels import Kernel


@dataclass(frozen=True)
class Significance:
    """What `mmd_test` and `ksd_test` return.

    Attributes:
        statistic: the MMD or KSD (not its square).
        p_value: the chance of so large a discrepancy if the null hypothesis holds. It is at least 1 / (resamples + 1).
        kernel: the kernel that was used, with every `"median"` resolved.

    >>> tq.mmd_test([0.0, 0.0], [2.0, 2.0, 2.0], tq.LinearKernel())
    Significance(statistic=2, p_value=0.1)
    """

    statistic: float
    p_value: float
    kernel: Kernel = field(compare=False)

    def __repr__(self) -> str:
        return f"Significance(statistic={self.statistic:.4g}, p_value={self.p_value:.3g})"
