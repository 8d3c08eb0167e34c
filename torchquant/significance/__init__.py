"""Hypothesis tests of a sampler: against another sample, or against a density's scores."""

from torchquant.significance.goodness_of_fit import ksd_test
from torchquant.significance.result import Significance
from torchquant.significance.two_sample import mmd_test

__all__ = ["Significance", "ksd_test", "mmd_test"]
