"""A training-loop callback as a Lightning callback."""

from typing import Any

from torchquant._support.checks import require


def to_lightning(callback: Any) -> Any:
    """Wrap an `EnsembleCallback` for `Trainer(callbacks=[...])`.

    It steps after each optimiser step, and is saved and restored with the trainer's checkpoints. `validate`, `test`
    and `predict` restore it only if it has not trained, so they discard no snapshots. Ask the original for its
    `ensemble()`, on every rank if the strategy is DDP or `ModelParallelStrategy` with `fully_shard`.

    >>> import lightning
    >>> callback = tq.EnsembleCallback(torch.nn.Linear(3, 2), 10, inputs=torch.randn(50, 3), output="logits")
    >>> isinstance(tq.adapters.to_lightning(callback), lightning.Callback)
    True
    """
    require("lightning", "lightning", "to_lightning")
    from torchquant.adapters.lightning_callback import LightningEnsembleCallback

    return LightningEnsembleCallback(callback)
