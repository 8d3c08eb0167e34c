"""What distillation did."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DistillationReport:
    """Errors from the whole ensemble, on probes that were held out of training, as `(before, after)`.

    For a classifier, `centre` is KL and `spread` is the mean error of the mutual information. For a regression they are
    the mean squared error of the mean, in variances, and the mean relative error of the deviation. `steps` is how many
    the returned members took; it is 0 if they were better unmoved.
    """

    output: str
    centre: tuple[float, float]
    spread: tuple[float, float]
    steps: int

    def __repr__(self) -> str:
        names = ("KL", "error of mutual information")
        if self.output == "regression":
            names = ("squared error of the mean, in variances", "relative error of the deviation")
        moved = f"The members moved for {self.steps} steps" if self.steps else "The members were better unmoved"
        lines = [
            f"  {name}: {before:.3g} before, {after:.3g} after"
            for name, (before, after) in zip(names, (self.centre, self.spread), strict=True)
        ]
        return "\n".join([f"{moved}. On held-out probes:", *lines])
