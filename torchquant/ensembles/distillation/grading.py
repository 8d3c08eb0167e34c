"""Measuring the student before and after training, on probes that training never saw."""

from typing import Any

import torch
from torch import Tensor

from torchquant._support.fallbacks import Attempt
from torchquant.ensembles.distillation.report import Pair
from torchquant.ensembles.distillation.student import Student
from torchquant.networks.states import State


def grades(student: Student, position: State) -> dict[str, Any]:
    """Return the measured fields of a `DistillationReport`."""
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
    """The mean of the values that are not NaN, and its standard error, given the probe that each belongs to.

    Outputs of one probe are not independent, so this is the error of a cluster sample (Cochran, 1977, section 9A). With
    n probes, N values, and sᵢ the sum of probe i's deviations from the mean, it is √(n / (n − 1) Σ sᵢ²) / N.
    """
    known = ~values.isnan()
    values, (probes, groups) = values[known].double(), owners[known].unique(return_inverse=True)
    if len(probes) < 2:
        return float(values.mean()), torch.inf
    sums = torch.bincount(groups, values - values.mean())
    return float(values.mean()), float((sums.square().sum() * len(probes) / (len(probes) - 1)).sqrt() / len(values))
