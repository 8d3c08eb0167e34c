"""Importing this imports Lightning."""

from typing import Any

from lightning.pytorch import Callback


class LightningEnsembleCallback(Callback):
    def __init__(self, callback: Any) -> None:
        self.callback = callback
        self._step_before = 0

    @property
    def state_key(self) -> str:
        """Checkpoints are matched by this, so it must not change with the class's name."""
        return "torchquant.EnsembleCallback"

    def on_train_start(self, *_: Any, **__: Any) -> None:
        self.callback.start()

    def on_train_batch_start(self, trainer: Any, *_: Any, **__: Any) -> None:
        self._step_before = trainer.global_step

    def on_train_batch_end(self, trainer: Any, *_: Any, **__: Any) -> None:
        if trainer.global_step != self._step_before:  # it stands still while gradients accumulate
            self.callback.step()

    def state_dict(self) -> dict[str, Any]:
        return self.callback.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.callback.load_state_dict(state_dict)
