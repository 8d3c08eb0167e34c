"""A training-loop callback as a callback for Hugging Face's `Trainer`."""

from typing import Any

from torchquant._support.checks import require


def to_transformers(callback: Any) -> Any:
    """Wrap an `EnsembleCallback` for `transformers.Trainer(callbacks=[...])`.

    It steps after each optimiser step. It is saved as `torchquant.pt` in each of the trainer's checkpoints, even one
    taken on pre-emption, and restored by `train(resume_from_checkpoint=...)`. Ask the original for its `ensemble()`,
    on every rank under DDP or FSDP's version 2.

    Args:
        callback: an `EnsembleCallback` of the model that the trainer trains.

    >>> import transformers
    >>> callback = tq.EnsembleCallback(torch.nn.Linear(3, 2), 10, inputs=torch.randn(50, 3), output="logits")
    >>> isinstance(tq.adapters.to_transformers(callback), transformers.TrainerCallback)
    True
    """
    require("transformers", "transformers", "to_transformers")
    from torchquant.adapters.huggingface.trainer_callback import TrainerEnsembleCallback

    return TrainerEnsembleCallback(callback)
