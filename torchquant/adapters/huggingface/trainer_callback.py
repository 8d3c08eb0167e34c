"""Importing this imports transformers.

A trainer saves the model and optimiser, then its own state, then deletes old checkpoints, and only then calls
`on_save`. It does not call that at all when it is pre-empted. So the callback's file goes into the folder just before
the trainer's own state does, and any checkpoint that the trainer can resume from has it.
"""

import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from transformers import TrainerCallback
from transformers.trainer import TRAINER_STATE_NAME
from transformers.trainer_callback import ExportableState
from transformers.trainer_utils import PREFIX_CHECKPOINT_DIR

from torchquant._support.notices import InputWarning, warn
from torchquant.networks.files import naming_errors, read_checkpoint, read_json
from torchquant.networks.states import state_of

FILE = "torchquant.pt"
# The file is written under this name in `output_dir`, and then moved. The underscore keeps it from being uploaded.
_DRAFT = f"_{FILE}.part"
_KEY = "torchquant"  # in the trainer's own saved state


class _SaveHook(list[Any]):
    """Stands in a trainer's state for the list of a callback's exported states, and stays empty.

    The trainer appends to that list in every save, just before it writes its own state. `state()` would not serve as
    the hook, since it is also called when nothing is being saved. And because the list is empty,
    `restore_callback_states_from_checkpoint` does not replace the callback by one built from JSON.
    """

    save: Callable[[], None]

    def append(self, exported: Any) -> None:
        self.save()

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy or pickle of the trainer's state must not carry the snapshots with it."""
        return list, ()


class TrainerEnsembleCallback(TrainerCallback, ExportableState):
    # These are the trainer's steps that the callback saw last, at which the file was last written, and at which it was
    # last moved into a checkpoint.
    _stepped_at = 0
    _drafted_at: int | None = None
    _saved_at: int | None = None

    def __init__(self, callback: Any) -> None:
        self.callback = callback

    def state(self) -> dict[str, Any]:
        """The trainer keeps this as JSON, so the snapshots have a file of their own."""
        return {"args": {}, "attributes": {}}

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        _check_trained(self.callback.model, kwargs["model"])
        if isinstance(state.stateful_callbacks.get(type(self).__name__), _SaveHook):
            _check_saves_nothing(args)  # another EnsembleCallback has begun this run already
        else:
            self._resume(args, state)
        # A trainer does not tell callbacks which checkpoint it resumes from, so each checkpoint says where it is, and
        # of which run. "step" is the last of the trainer's steps that the callback has seen.
        place = str(Path(args.output_dir).resolve())
        state.stateful_callbacks[_KEY] = {"output_dir": place, "run": uuid.uuid4().hex, "step": state.global_step}
        hook = state.stateful_callbacks[type(self).__name__] = _SaveHook()
        hook.save = lambda: self._save(args, state)
        self._stepped_at = state.global_step
        self._drafted_at = self._saved_at = None
        self.callback.start()

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._catch_up(state)
        self._draft_if_announced(args, state, control)

    def on_epoch_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._draft_if_announced(args, state, control)

    def on_save(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        # A subclass of the trainer may save in its own way, without asking callbacks for their state.
        if args.should_save and self._saved_at != state.global_step:
            self._save(args, state)

    def on_train_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        # A draft is left over if a save was announced and then called off.
        if args.should_save:
            Path(args.output_dir, _DRAFT).unlink(missing_ok=True)

    def _catch_up(self, state: Any) -> None:
        """Take the trainer's latest step, once. A pre-empted trainer saves before it calls `on_step_end` here."""
        if self._stepped_at != state.global_step:
            self._stepped_at = state.stateful_callbacks[_KEY]["step"] = state.global_step
            self.callback.step()

    def _draft_if_announced(self, args: Any, state: Any, control: Any) -> None:
        # `resume_from_checkpoint=True` takes the newest folder even if it is unfinished. So when a save is announced,
        # the slow write is done before the trainer makes that folder.
        if control.should_save and args.should_save:
            self._draft(args, state)

    def _draft(self, args: Any, state: Any) -> Path:
        draft = Path(args.output_dir, _DRAFT)
        if self._drafted_at != state.global_step:
            draft.parent.mkdir(parents=True, exist_ok=True)
            torch.save(self.callback.state_dict(), draft)
            self._drafted_at = state.global_step
        return draft

    def _save(self, args: Any, state: Any) -> None:
        self._catch_up(state)
        draft = self._draft(args, state)
        folder = _checkpoint(args.output_dir, state)
        folder.mkdir(exist_ok=True)
        draft.replace(folder / FILE)
        self._drafted_at, self._saved_at = None, state.global_step

    def _resume(self, args: Any, state: Any) -> None:
        record = state.stateful_callbacks.get(_KEY)
        if record is None and state.global_step == 0:
            return
        # A run that was resumed without the callback copies the old record into its later checkpoints.
        if record is None or record.get("step", state.global_step) != state.global_step:
            warn(InputWarning, "the checkpoint was saved without an EnsembleCallback, so it restores no snapshots")
            return
        path = _find_file(args, state)
        with naming_errors(str(path)):
            self.callback.load_state_dict(read_checkpoint(path))


def _checkpoint(output_dir: str, state: Any) -> Path:
    return Path(output_dir) / f"{PREFIX_CHECKPOINT_DIR}-{state.global_step}"


def _find_file(args: Any, state: Any) -> Path:
    """Return the callback's file in the checkpoint from which the trainer has loaded `state`."""
    folders = [_checkpoint(place, state) for place in (state.stateful_callbacks[_KEY]["output_dir"], args.output_dir)]
    if isinstance(args.resume_from_checkpoint, str | Path):
        folders.insert(0, Path(args.resume_from_checkpoint))
    matching = [folder for folder in folders if _holds(folder, state)]
    if not matching:
        raise FileNotFoundError(
            f"the EnsembleCallback's {FILE} for this run and step is not in "
            f"{' or '.join(sorted(set(map(str, folders))))}; "
            "if the checkpoint has moved, give its folder in TrainingArguments(resume_from_checkpoint=...) too"
        )
    for folder in matching:
        if (folder / FILE).is_file():
            return folder / FILE
    raise FileNotFoundError(
        f"{matching[0]} lacks the EnsembleCallback's {FILE}; resume from an earlier checkpoint or, to go on without "
        f'the snapshots so far, delete "{_KEY}" from "stateful_callbacks" in its {TRAINER_STATE_NAME}'
    )


def _holds(folder: Path, state: Any) -> bool:
    """Whether a folder is a checkpoint of the same run and step as `state`."""
    try:
        saved = read_json(folder / TRAINER_STATE_NAME)
    except (OSError, ValueError):
        return False
    same_run = saved.get("stateful_callbacks", {}).get(_KEY) == state.stateful_callbacks[_KEY]
    return same_run and saved["global_step"] == state.global_step


def _check_saves_nothing(args: Any) -> None:
    if args.save_strategy != "no" or getattr(args, "enable_jit_checkpoint", False):
        raise ValueError(
            f"a checkpoint has one {FILE}, so two EnsembleCallbacks would overwrite each other's; "
            "give the trainer only one"
        )


def _check_trained(watched: Any, trained: Any) -> None:
    if not set(map(id, state_of(watched).values())) & set(map(id, state_of(trained).values())):
        raise ValueError("the trainer trains another model than the EnsembleCallback's; give it trainer.model")
