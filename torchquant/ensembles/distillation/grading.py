"""Measuring the student before and after training, on probes that training never saw."""

from typing import Any

import torch
from torch import Tensor

from torchquant._support.fallbacks import Attempt
from torchquant.ensembles.distillation.student import Student
from torchquant.ensembles.report import Pair
from torchquant.networks.states import State


def grades(student: Student, position: State) -> dict[str, Any]:
    """Return the measured fields of an `EnsembleReport`."""
    (before, owners), (after, _) = (student.errors(at, student.grading) for at in (student.start, position))
    found: dict[str, Any] = {"probes": len(owners.unique())}
    found |= _compared("centre", before.centre, after.centre, owners)
    found |= _compared("spread", before.spread, after.spread, owners)
    if before.log_likelihood is not None and after.log_likelihood is not None:
        found["gain"] = mean_and_error(after.log_likelihood - before.log_likelihood, owners)
    # On shuffled probes a distribution may get a parameter that its constructor refuses.
    with Attempt("grading on shuffled probes", "reporting no such error", only=ValueError):
        if student.shifted:
            (before, owners), (after, _) = (student.errors(at, student.shifted) for at in (student.start, position))
            found |= _compared("shifted", before.centre, after.centre, owners)
    return found


def _compared(name: str, before: Tensor, after: Tensor, owners: Tensor) -> dict[str, tuple[float, ...]]:
    means, errors = zip(mean_and_error(before, owners), mean_and_error(after, owners), strict=True)
    return {name: means, f"{name}_error": errors}


def mean_and_error(values: Tensor, owners: Tensor) -> Pair:
    """The mean of the values that are not NaN, and its standard error, given the probe that each belongs to."""
    known = ~values.isnan()
    groups = owners[known].unique(return_inverse=True)[1]
    return mean_and_error_of_sums(torch.bincount(groups, values[known].double()), torch.bincount(groups))


def mean_and_error_of_sums(sums: Tensor, counts: Tensor) -> Pair:
    """The mean of some values and its standard error, from their sums and counts in independent groups.

    Values of one group are not independent, so this is the error of a cluster sample (Cochran, 1977, section 9A). With
    n groups, N values, and sᵢ the sum of group i's deviations from the mean, it is √(n / (n − 1) Σ sᵢ²) / N.
    """
    mean = sums.sum() / counts.sum()
    if len(sums) < 2:
        return float(mean), torch.inf
    squares = (sums - mean * counts).square().sum()
    return float(mean), float((squares * len(sums) / (len(sums) - 1)).sqrt() / counts.sum())
