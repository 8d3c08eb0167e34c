"""Two real gloo ranks on loopback end with the ensemble that one process gets from the same run."""

import importlib
import io
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.testing import assert_close

import torchquant as tq
from tests.ensembles.rank_models import BATCHES, LABELLED, PROBES, network, outcome, train, watch

pytestmark = pytest.mark.slow

SHARDING_SINCE = {"under_lightning sharded": ("lightning", "2.4"), "under_transformers sharded": ("transformers", "5")}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    # A missing library skips the tests only if this process finds it so.
    for library in ("accelerate", "lightning", "transformers"):
        importlib.import_module(library)
    folder = tmp_path_factory.mktemp("ranks")
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    command = [sys.executable, "-m", "tests.ensembles.callback_program", folder]
    subprocess.run(command, cwd=Path(__file__).parents[2], env=environment, check=True, timeout=600)
    return folder


@pytest.fixture(scope="module")
def results(folder):
    ranks = [torch.load(folder / f"{rank}.pt") for rank in range(2)]

    def of(name, fails=False):
        if name in SHARDING_SINCE:
            pytest.importorskip(*SHARDING_SINCE[name])
        pair = [rank[name] for rank in ranks]
        assert fails or not any(isinstance(result, str) for result in pair), "\n".join(map(str, pair))
        return pair

    return of


def replayed(states):
    callback = watch(network())
    for state in states:
        callback.model.load_state_dict(state)
        callback.step()
    return outcome(callback.ensemble())


PLAIN = [f"plain {how}" for how in ("ddp", "bare", "sharded", "hybrid", "mixed", "checkpointed")]
TRAINERS = [f"under_{trainer} {how}" for trainer in ("lightning", "transformers") for how in ("ddp", "sharded")]


@pytest.mark.parametrize("name", PLAIN + TRAINERS)
def test_every_rank_gets_the_ensemble_of_the_first_ranks_states(name, results):
    first, second = results(name)
    assert not torch.equal(*(rank["states"][-1]["body.1.running_mean"] for rank in (first, second)))
    for rank in (first, second):
        assert_close(rank["outcome"], replayed(first["states"]))
    assert (first["held"], second["held"]) == (5, 0)
    assert len(second["saved"]) < len(first["saved"]) / 10


@pytest.mark.parametrize("how", ["ddp", "sharded"])
def test_two_ranks_distil_as_one_process_that_trains_on_both_halves(how, results):
    model = network(norm=False)
    callback = watch(model, distil=5, vary="head")
    train(model, BATCHES, callback)
    for rank in results(f"distilled {how}"):
        assert_close(rank["outcome"], outcome(callback.ensemble()), rtol=1e-3, atol=1e-3)


def test_two_ranks_use_labels_as_one_process_does(results):
    callback = watch(network(norm=False), validation=LABELLED)
    train(callback.model, BATCHES, callback)
    ensemble = callback.ensemble()
    assert ensemble.report.validation.left_out
    for rank in results("validated"):
        assert_close(rank["outcome"], outcome(ensemble), rtol=1e-3, atol=1e-3)
        assert rank["report"] == results("validated")[0]["report"] != "None"


@pytest.mark.parametrize("saver", ["dcp", "async", "first", "own"])
@pytest.mark.parametrize("how", ["ddp", "sharded"])
def test_a_resumed_run_equals_an_unbroken_one(how, saver, results):
    for rank in results(f"resumed {how} {saver}"):
        assert_close(rank["restored"], rank["before"], rtol=0, atol=0)
        assert_close(rank["outcome"], results(f"plain {how}")[0]["outcome"], rtol=0, atol=0)
    assert results(f"resumed {how} {saver}")[1]["held"] == 0


@pytest.mark.parametrize("name", TRAINERS)
def test_a_trainer_resumes(name, results):
    """A sharded checkpoint may hold either rank's running statistics, so the run itself need not repeat exactly."""
    first, second = results(name)
    expected = replayed(first["states"][:8] + first["resumed"]["states"])
    assert_close([first["resumed"]["outcome"], second["resumed"]["outcome"]], [expected] * 2)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("how", ["ddp", "sharded"])
def test_one_process_carries_on_from_two(how, results, folder):
    first, second = results(f"plain {how}")
    callback = watch(network())
    dcp.load({"callback": callback}, checkpoint_id=folder / f"resumed {how} dcp")
    for state in first["states"][9:]:
        callback.model.load_state_dict(state)
        callback.step()
    assert_close(outcome(callback.ensemble()), first["outcome"])
    with pytest.raises(ValueError, match="only rank 0's has"):
        callback.load_state_dict(torch.load(io.BytesIO(second["saved"])))


def test_ranks_that_train_models_of_their_own_keep_ensembles_of_their_own(results):
    for number, rank in enumerate(results("independent")):
        callback = watch(network())
        train(callback.model, [(x.chunk(2)[number], y.chunk(2)[number]) for x, y in BATCHES], callback)
        assert_close(rank["outcome"], outcome(callback.ensemble()))


@pytest.mark.parametrize("how", ["ddp", "sharded"])
def test_the_first_rank_may_ask_alone(how, results):
    first, second = results(f"asked_by_the_first_alone {how}")
    assert_close(first["alone"], second["outcome"], rtol=0, atol=0)
    assert ["call it on every rank" in message for message in first["warnings"]] == [True]


def test_the_first_rank_needs_no_other(results):
    assert results("made_by_the_first_alone") == [3, None]
    first, second = results("after the group", fails=True)
    assert_close(first, results("plain ddp")[0]["outcome"])
    assert "before destroy_process_group" in second


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("too_early", "no snapshot yet"),
        ("tensor_parallel", "is tensor parallel"),
        ("members_in_files_of_shards", "only one rank's shards"),
    ],
)
def test_a_refusal_reaches_every_rank(name, message, results):
    for error in results(name, fails=True):
        assert error.splitlines()[-1].startswith("ValueError")
        assert message in error.splitlines()[-1]


def test_sharded_state_dicts_are_members(results):
    first, second = results("members")
    expected = outcome(tq.compress_ensemble(network(), first["states"], 3, inputs=PROBES, output="logits"))
    assert_close(first["outcomes"] + second["outcomes"], [expected] * 6)


@pytest.mark.parametrize(
    ("name", "paths", "steps"),
    [
        ("members", ["0", "5"], [1, 6]),
        ("under_lightning sharded", ["False/step=4.ckpt", "False/step=8.ckpt"], [4, 8]),
        ("under_transformers sharded", ["checkpoint-8"], [8]),
    ],
)
def test_distributed_checkpoints_are_members(name, paths, steps, results, folder):
    states = results(name)[0]["states"]
    found = tq.Ensemble(network(), [folder / name / path for path in paths], output="logits").draws
    for key, _ in network().named_parameters():
        assert_close(found[key], torch.stack([states[step - 1][key] for step in steps]))


@pytest.mark.parametrize(
    ("file", "contents", "message"),
    [
        (".metadata", pickle.dumps(print), "names builtins.print, which could run code"),
        (".metadata", b"", "damaged"),
        ("__1_0.distcp", b"damaged", "damaged"),
    ],
    ids=["code", "empty", "shard"],
)
def test_a_distributed_checkpoint_that_cannot_be_read(file, contents, message, folder, tmp_path):
    shutil.copytree(folder / "members" / "0", tmp_path, dirs_exist_ok=True)
    (tmp_path / file).write_bytes(contents)
    with pytest.raises(ValueError, match=f"member 0 .*{message}"):
        tq.Ensemble(network(), [tmp_path], output="logits")
