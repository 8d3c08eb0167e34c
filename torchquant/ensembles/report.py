"""The report of how much distillation improved the chosen members, and of how they do on labels."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torchquant._support.printing import listed

Pair = tuple[float, float]
_MOST_NAMES = 6
_HEADINGS = {
    "log_likelihood": "log likelihood",
    "calibration": "calibration error",
    "coverage": "coverage of 90%",
    "root_mean_square": "root mean square error",
}
_MEANINGS = {
    "classes": ("KL", "error of mutual information"),
    "values": ("squared error of the mean, in variances", "relative error of the deviation"),
    "densities": (
        "squared error of the mean, in predictive variances",
        "error of the members' deviation, in predictive deviations",
    ),
}


@dataclass(frozen=True)
class Scores:
    """How one predictor does on labels. A pair is a mean and its standard error, and what does not apply is `None`.

    Attributes:
        log_likelihood: in nats for each label.
        calibration: the expected calibration error in ten bins of confidence, or for a distribution the mean gap
            between a quantile's level and the share of labels below it. Chance alone makes it positive.
        accuracy: of a classifier's likeliest class.
        coverage: of a distribution's central 90% intervals.
        root_mean_square: the error of a regression that predicts no noise.
    """

    log_likelihood: Pair | None = None
    calibration: float | None = None
    accuracy: Pair | None = None
    coverage: Pair | None = None
    root_mean_square: Pair | None = None


@dataclass(frozen=True)
class ValidationReport:
    """Scores on labels. Each predictor has a temperature or scale of its own, fitted to labels other than those scored.

    Attributes:
        labels: how many were scored. If members were left out, the half of the labels that showed it are not.
        members: how many good members there are.
        left_out: the positions of the bad ones.
        result, uncalibrated: the scores of this ensemble, with and without its temperature or scale.
        one: those of the first member that was chosen, as it was given.
        whole: those of all the good members together.
        temperature, scale: what this ensemble uses, fitted to all the labels, or `None` if it has none.
    """

    labels: int
    members: int
    left_out: tuple[int, ...]
    result: Scores
    uncalibrated: Scores
    one: Scores
    whole: Scores
    temperature: float | None = None
    scale: float | None = None

    def __repr__(self) -> str:
        name, factor = ("scale", self.scale) if self.temperature is None else ("temperature", self.temperature)
        rows = {"this ensemble": self.result} | ({f"  without its {name}": self.uncalibrated} if factor else {})
        rows |= {"one member": self.one, f"all {self.members:,} members": self.whole}
        fields = [field for field, value in vars(self.result).items() if value is not None]
        table = [["", *(_HEADINGS.get(field, field) for field in fields)]]
        for row, scores in rows.items():
            values = [getattr(scores, field) for field in fields]
            table.append([row, *(_written(*v) if isinstance(v, tuple) else _written(v) for v in values)])
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [f"On {self.labels:,} labels" + (f", each with a {name} fitted to others:" if factor else ":")]
        lines += ["  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in table]
        if factor:
            lines.append(f"This ensemble's {name} is {factor:.3g}.")
        elif self.result.log_likelihood is not None:
            lines.append("No scale was fitted, since that needs a distribution over all the reals, with a mean.")
        if self.left_out:
            lines.append(f"The labels showed these members to be bad: {listed(list(map(str, self.left_out)))}.")
        return "\n".join(lines)


@dataclass(frozen=True)
class EnsembleReport:
    """What `distil` and `validation` achieved. The fields of whichever was not used are `None`.

    Distillation's errors are relative to the whole ensemble, as `(before, after)` pairs. They are measured with no
    temperature or scale, on probes that neither trained the members nor chose when to stop.

    Attributes:
        output: what the model returns: `"logits"`, `"probabilities"`, `"regression"` or `"distribution"`.
        centre: the error of the average prediction. For classes it is the KL divergence. Otherwise it is the squared
            error of the mean, divided by the whole ensemble's variance, which for a distribution includes the noise.
        spread: the error of the members' disagreement. For classes it is the absolute error of the mutual information.
            Otherwise it is the error of their standard deviation, divided by the root of that same variance.
        steps: how many training steps the returned members took. It is 0 if training did not improve them.
        shifted: `centre` on those probes with each one's entries shuffled, which is a shift that training never saw.
            It is `None` if each has only one entry, or if they are rows of a table whose columns differ in units.
        centre_error, spread_error, shifted_error: the standard errors of those three.
        gain: for a distribution, the rise in the log likelihood of the whole ensemble's samples, in nats for each
            output, and its standard error.
        probes: on how many probes these were measured.
        varied: the names of the parameters that `vary` picked.
        validation: the scores on labels.
    """

    output: str
    centre: Pair | None = None
    spread: Pair | None = None
    steps: int = 0
    shifted: Pair | None = None
    centre_error: Pair | None = None
    spread_error: Pair | None = None
    shifted_error: Pair | None = None
    gain: Pair | None = None
    probes: int | None = None
    varied: tuple[str, ...] = ()
    validation: ValidationReport | None = None

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> "EnsembleReport":
        fields = _with_tuples(saved)
        if fields.get("validation"):
            parts = _with_tuples(fields["validation"])
            scores = {name: Scores(**_with_tuples(part)) for name, part in parts.items() if isinstance(part, Mapping)}
            fields["validation"] = ValidationReport(**parts | scores)
        return cls(**fields)

    def __repr__(self) -> str:
        lines = [] if self.centre is None else self._of_distillation()
        return "\n".join(lines if self.validation is None else [*lines, repr(self.validation)])

    def _of_distillation(self) -> list[str]:
        kind = "values" if self.output == "regression" else "classes" if self.gain is None else "densities"
        centre, spread = _MEANINGS[kind]
        moved = f"The members moved for {self.steps} steps" if self.steps else "The members were better unmoved"
        lines = [f"{moved}. On {f'{self.probes:,} ' if self.probes else ''}held-out probes:"]
        for name, pair, errors in [
            (centre, self.centre, self.centre_error),
            (spread, self.spread, self.spread_error),
            (f"{centre}, with each probe shuffled", self.shifted, self.shifted_error),
        ]:
            if pair is not None:
                before, after = map(_written, pair, errors or (None, None))
                lines.append(f"  {name}: {before} before, {after} after")
        if self.gain is not None:
            lines.append(f"  gain in log likelihood: {_written(*self.gain)}")
        if self.varied:
            lines.append(f"They share one trunk, and differ only in {listed(self.varied, _MOST_NAMES)}.")
        return lines


def _with_tuples(saved: Mapping[str, Any]) -> Any:
    """JSON has lists in place of tuples."""
    return {name: tuple(value) if isinstance(value, list) else value for name, value in saved.items()}


def _written(value: float, error: float | None = None) -> str:
    return f"{value:.3g}" if error is None else f"{value:.3g} ± {error:.2g}"
