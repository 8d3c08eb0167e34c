"""Some members' predictions on some rows of a probe batch, in the one layout that teacher and student share."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchquant._support.fallbacks import log_path
from torchquant._support.tiles import tiles
from torchquant.ensembles.distillation.training_batches import ProbeBatch
from torchquant.networks.distributions import Stacked
from torchquant.networks.prober import Prober
from torchquant.networks.rows import take_rows
from torchquant.networks.states import Stack


def row_tiles(prober: Prober, batch: ProbeBatch, copies: int) -> Iterator[slice]:
    """Split the batch's rows into slices that are small enough to hold so many `copies` of one member's outputs."""
    numbers = copies * prober.outputs_per_row
    # A processor is quickest on activations that fit in its cache, as long as a call still has many rows.
    within_cache = max(512, prober.most_rows // 8) if prober.device.type == "cpu" else prober.most_rows
    return tiles(batch.rows, 1, min(prober.most_rows, within_cache, int(2**22 / max(1, numbers))))


class Predictions:
    """Runs the members on these `rows` of the batch.

    Attributes:
        values: a classifier's `[m, rows, outputs, classes]` probabilities, a regression's `[m, rows, outputs, 1]`
            outputs, or the `[m, rows, outputs, coordinates]` means of distributions.
        real: the `[rows, outputs]` mask of the outputs that are not at padding.
        densities: the members' distributions, unless they are of classes.
    """

    def __init__(self, prober: Prober, members: Stack, batch: ProbeBatch, rows: slice | Tensor) -> None:
        call = take_rows(batch.call, rows) if prober.separable else batch.call
        outputs = prober.run(members, call)
        self._separable = prober.separable
        self._batch = batch
        self._rows = len(range(batch.rows)[rows]) if isinstance(rows, slice) else len(rows)
        self.densities = (
            outputs.marginals() if prober.head.kind == "densities" and isinstance(outputs, Stacked) else None
        )
        if self.densities is not None:
            values = self._moment(self.densities, "mean", prober.device)
        elif prober.head.kind == "classes":
            values = prober.head.distributions(outputs)
        else:
            values = prober.head.predictions(outputs)[..., None]
        self.values = self._laid_out(values)
        real = prober.padding.real(call, values.shape[1:-1])
        real = torch.ones(values.shape[1:-1], dtype=torch.bool, device=values.device) if real is None else real
        self.real = self._laid_out(real.to(values.device)[None, ..., None])[0, ..., 0]

    def noise_variances(self) -> Tensor:
        assert self.densities is not None
        return self._laid_out(self._moment(self.densities, "variance", self.values.device))

    def log_likelihoods(self, samples: Tensor) -> Tensor:
        """Return the members' `[m, rows, outputs, s]` log densities at the `[rows, s, ...]` samples."""
        assert self.densities is not None
        samples = samples.to(self.values.device)
        logs = self.densities.log_probs_at(samples.movedim(1, 0) if self._separable else samples[0])
        return self._laid_out(logs.movedim(1, -1))

    def samples(self, member: int, count: int) -> Tensor:
        """Draw `[rows, count, ...]` samples from one member."""
        assert self.densities is not None
        samples = self.densities.components[member].sample((count,))
        return samples.movedim(0, 1) if self._separable else samples[None]

    @staticmethod
    def _moment(densities: Stacked, name: str, device: torch.device) -> Tensor:
        """A moment with each event flattened. It is NaN for a family for which torch has no formula."""
        try:
            return getattr(densities, name).reshape(*densities.batch_shape, -1)
        except NotImplementedError:
            log_path("distilling", "by likelihood alone", f"the members' distribution has no {name}")
            return torch.full((*densities.batch_shape, 1), torch.nan, device=device)

    def _laid_out(self, values: Tensor) -> Tensor:
        values = values.reshape(len(values), self._rows, -1, values.shape[-1])
        return values if self._separable else values[:, :, self._batch.own_outputs(values.shape[2])]
