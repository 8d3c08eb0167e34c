"""The two ranks of `test_callback_ranks.py`. Each runs every scenario, and saves what came of it.

The ranks are forked, which saves importing the libraries twice.
"""

import copy
import io
import os
import pickle
import sys
import traceback
import warnings
from datetime import timedelta
from functools import partial
from pathlib import Path

import lightning
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
import transformers
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_model_state_dict
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor.parallel import ColwiseParallel, parallelize_module
from torch.nn.parallel import DistributedDataParallel

import torchquant as tq
from tests.ensembles.rank_models import BATCHES, LABELLED, PROBES, STEPS, Classifier, network, outcome, train, watch
from torchquant.ensembles import keeper

SCENARIOS = {}


def scenario(*variants):
    def register(function):
        named = {f"{function.__name__} {name}": partial(function, how=name) for name in variants}
        SCENARIOS.update(named or {function.__name__: function})
        return function

    return register


def sharded(model, shape=(2,)):
    mesh = dist.init_device_mesh("cpu", shape, mesh_dim_names=("copies", "shards")[-len(shape) :])
    fully_shard(model.body, mesh=mesh)
    return fully_shard(model, mesh=mesh)


def with_checkpointing(model):
    model.body = checkpoint_wrapper(model.body)
    return sharded(model)


def with_a_head_in_half_precision(model):
    policy = MixedPrecisionPolicy(torch.bfloat16, output_dtype=torch.float32)
    fully_shard(model.head, mesh=dist.init_device_mesh("cpu", (2,)), mp_policy=policy)
    return sharded(model)


WRAPPERS = {
    "ddp": DistributedDataParallel,
    "bare": DistributedDataParallel,
    "sharded": sharded,
    "hybrid": partial(sharded, shape=(2, 1)),
    "mixed": with_a_head_in_half_precision,
    "checkpointed": with_checkpointing,
}


def whole(model):
    return copy.deepcopy(get_model_state_dict(model, options=StateDictOptions(full_state_dict=True)))


def own_batches(steps):
    return [(x.chunk(2)[dist.get_rank()], y.chunk(2)[dist.get_rank()]) for x, y in BATCHES[steps]]


def build(how, norm=True, **options):
    model = WRAPPERS[how](network(norm))
    return model, watch(model.module if how == "bare" else model, **options)


def ended(callback, states=None):
    file = io.BytesIO()
    torch.save(callback.state_dict(), file)
    # Nothing of the ranks may be left in the ensemble, or it could not be pickled.
    ensemble = pickle.loads(pickle.dumps(callback.ensemble()))
    return {"outcome": outcome(ensemble), "held": callback.held, "saved": file.getvalue(), "states": states}


@scenario(*WRAPPERS)
def plain(folder, how):
    model, callback = build(how)
    states = []
    for batch in own_batches(slice(None)):
        train(model, [batch], callback)
        states.append(whole(model))
    # A pass without gradients leaves a sharded model's root whole.
    with torch.no_grad():
        model.eval()(PROBES)
    return ended(callback, states)


@scenario("ddp", "sharded")
def distilled(folder, how):
    model, callback = build(how, norm=False, distil=5, vary="head")
    train(model, own_batches(slice(None)), callback)
    return ended(callback)


@scenario()
def validated(folder):
    model, callback = build("sharded", norm=False, validation=LABELLED)
    train(model, own_batches(slice(None)), callback)
    return ended(callback) | {"report": repr(callback.ensemble().report)}


@scenario(*(f"{wrapper} {saver}" for wrapper in ("ddp", "sharded") for saver in ("dcp", "async", "first", "own")))
def resumed(folder, how):
    how, saver = how.split()
    model, callback = build(how)
    train(model, own_batches(slice(9)), callback)
    path = folder / f"{dist.get_rank() if saver == 'own' else 0}.pt"
    if saver == "dcp":
        dcp.save({"model": model, "callback": callback}, checkpoint_id=folder)
    elif saver == "async":
        dcp.async_save({"model": model, "callback": callback}, checkpoint_id=folder).result()
    elif saver == "own" or dist.get_rank() == 0:
        torch.save(callback.state_dict(), path)
    dist.barrier()
    before, again = outcome(callback.ensemble()), watch(model)
    if saver in ("dcp", "async"):
        dcp.load({"callback": again}, checkpoint_id=folder)
    else:
        again.load_state_dict(torch.load(path, weights_only=True))
    restored = outcome(again.ensemble())
    train(model, own_batches(slice(9, None)), again)
    return ended(again) | {"before": before, "restored": restored}


@scenario()
def independent(folder):
    model = network()
    callback = watch(model)
    train(model, own_batches(slice(None)), callback)
    return ended(callback)


@scenario("ddp", "sharded")
def asked_by_the_first_alone(folder, how):
    model, callback = build(how)
    train(model, own_batches(slice(None)), callback)
    patience, keeper.PATIENCE = keeper.PATIENCE, 0.1
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        alone = outcome(callback.ensemble()) if dist.get_rank() == 0 else None
    keeper.PATIENCE = patience
    dist.barrier()
    return ended(callback) | {"alone": alone, "warnings": [str(warning.message) for warning in caught]}


@scenario()
def made_by_the_first_alone(folder):
    model = DistributedDataParallel(network())
    callback = watch(model, every=2) if dist.get_rank() == 0 else None
    train(model, own_batches(slice(None)), callback)
    patience, keeper.PATIENCE = keeper.PATIENCE, 0.0
    with warnings.catch_warnings(action="error"):
        size = callback and len(callback.ensemble())
    keeper.PATIENCE = patience
    return size


@scenario()
def too_early(folder):
    return build("ddp")[1].ensemble()


@scenario()
def tensor_parallel(folder):
    model = network()
    parallelize_module(model, dist.init_device_mesh("cpu", (2,)), {"body.0": ColwiseParallel()})
    watch(model).start()


@scenario()
def members(folder):
    model, states, shards = sharded(network()), [], []
    for step, batch in enumerate(own_batches(slice(6))):
        train(model, [batch])
        states.append(whole(model))
        shards.append(copy.deepcopy(model.state_dict()))
        saved = {"model": shards[-1], "optimiser": {"moment": torch.ones(2)}, "step": step}
        dcp.save({"app": saved}, checkpoint_id=folder / str(step))
    torch.save(shards[0], folder / f"rank-{dist.get_rank()}.pt")
    compress = partial(tq.compress_ensemble, size=3, inputs=PROBES, output="logits")
    found = [compress(network(), shards), compress(model, iter(shards))]
    found.append(compress(model, shards, group=dist.group.WORLD))
    return {"outcomes": [outcome(ensemble) for ensemble in found], "states": states}


@scenario()
def members_in_files_of_shards(folder):
    tq.Ensemble(network(), [folder.parent / "members" / f"rank-{dist.get_rank()}.pt"], output="logits")


class Module(Classifier, lightning.LightningModule):
    is_sharded = False

    def configure_model(self):
        if getattr(self, "device_mesh", None) is not None and not self.is_sharded:
            self.is_sharded = True
            for part in (self.body, self.head):
                fully_shard(part, mesh=self.device_mesh["data_parallel"])

    def training_step(self, batch, _):
        return self(*batch)["loss"]

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.3)


def recorded(model, states):
    return lambda *_, **__: states.append(whole(model))


@scenario("ddp", "sharded")
def under_lightning(folder, how):
    def fit(resume=None):
        model, states = network(kind=Module), []
        callback, recorder = watch(model), lightning.Callback()
        recorder.on_train_batch_end = recorded(model, states)
        saver = lightning.pytorch.callbacks.ModelCheckpoint(folder / str(bool(resume)), "{step}", save_top_k=-1)
        strategies = lightning.pytorch.strategies
        trainer = lightning.Trainer(
            accelerator="cpu",
            devices=2,
            strategy=strategies.ModelParallelStrategy(2, 1) if how == "sharded" else "ddp",
            max_epochs=STEPS // 4,
            callbacks=[tq.adapters.to_lightning(callback), recorder, saver],
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(model, torch.utils.data.DataLoader(own_batches(slice(4)), None), ckpt_path=resume)
        return ended(callback, states)

    return fit() | {"resumed": fit(folder / "False" / "step=8.ckpt")}


@scenario("ddp", "sharded")
def under_transformers(folder, how):
    def fit(resume=None):
        model, states = network(), []
        callback, recorder = watch(model), transformers.TrainerCallback()
        recorder.on_step_end = recorded(model, states)
        settings = {"max_steps": STEPS, "save_steps": 8, "learning_rate": 0.1, "per_device_train_batch_size": 4}
        quiet = {"use_cpu": True, "report_to": [], "disable_tqdm": True, "ddp_backend": "gloo"}
        arguments = transformers.TrainingArguments(str(folder), **settings, **quiet)
        records = [{"x": x, "labels": y} for batch in BATCHES[:2] for x, y in zip(*batch, strict=True)]
        callbacks = [tq.adapters.to_transformers(callback), recorder]
        trainer = transformers.Trainer(model, arguments, train_dataset=records, callbacks=callbacks)
        if how == "sharded":
            use_fsdp_on_the_cpu(trainer)
        trainer.train(resume)
        dist.barrier()
        return ended(callback, states)

    return fit() | {"resumed": fit(str(folder / "checkpoint-8"))}


def use_fsdp_on_the_cpu(trainer):
    """Accelerate turns FSDP on only for accelerators. This makes the settings that it would make there."""
    from accelerate.utils import DistributedType, FullyShardedDataParallelPlugin

    plugin = FullyShardedDataParallelPlugin(fsdp_version=2, state_dict_type="SHARDED_STATE_DICT")
    state = trainer.accelerator.state
    state.distributed_type, state.fsdp_plugin, trainer.is_fsdp_enabled = DistributedType.FSDP, plugin, True


def main(rank, folder, address):
    torch.set_num_threads(1)
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")
    dist.init_process_group("gloo", address, timedelta(minutes=2), world_size=2, rank=rank)
    results = {}
    for name, run in SCENARIOS.items():
        (folder / name).mkdir(exist_ok=True)
        try:
            results[name] = run(folder / name)
        except Exception:  # The test of this scenario reports it, and the others still run.
            results[name] = traceback.format_exc()
        dist.barrier()
    model, callback = build("ddp")
    train(model, own_batches(slice(None)), callback)
    dist.destroy_process_group()
    try:
        results["after the group"] = outcome(callback.ensemble())
    except RuntimeError as error:
        results["after the group"] = str(error)
    torch.save(results, folder / f"{rank}.pt")


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    # Lightning takes this to mean that the ranks have been launched. The group talks through a file.
    os.environ.update(TORCHELASTIC_RUN_ID="test", GROUP_RANK="0", MASTER_ADDR="127.0.0.1", MASTER_PORT="0")
    assert transformers.Trainer  # which is imported on first use
    torch.multiprocessing.start_processes(main, (folder, f"file://{folder}/store"), 2, start_method="fork")
