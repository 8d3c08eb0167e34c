"""Four real gloo processes on loopback, one of them with an empty shard."""

import sys

import pytest
import torch
from torch.testing import assert_close

import torchquant as tq
from tests.engine.rank_program import CANDIDATES, SCENARIOS
from tests.reference import run_ranks

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def survivors(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    run_ranks("tests.engine.rank_program", 4, folder)
    return [torch.load(folder / f"{rank}.pt") for rank in (0, 1, 3)]


@pytest.mark.parametrize("name", SCENARIOS)
def test_every_rank_gets_the_selection_of_one_process(name, survivors):
    expected = tq.Quantiser(**SCENARIOS[name])(CANDIDATES, 14)
    for results in survivors:
        assert_close(results[name], (expected.indices, expected.points, expected.history))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("nan", "ValueError: rank 2 failed: candidates has NaN in row 0"),
        ("columns", "columns is 3 on rank 0 but 2 on rank 3"),
        ("size", "size is 5 on rank 0 but 6 on rank 1"),
        ("no-scores", "needs scores"),
        ("strategy", "use Greedy or MiniBatch"),
        ("death", "lost contact"),
    ],
)
def test_a_fault_on_one_rank_raises_on_all(name, message, survivors):
    for results in survivors:
        assert message in results[name]


def test_a_quantiser_does_not_keep_a_destroyed_group_alive(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    torch.distributed.init_process_group("gloo", f"file://{tmp_path}/store", world_size=1, rank=0)
    quantiser = tq.Quantiser(tq.EnergyKernel(), group=torch.distributed.group.WORLD)
    selection = quantiser([0.0, 1.0, 5.0], 1)
    torch.distributed.destroy_process_group()
    assert selection.indices.tolist() == [1]
    with pytest.raises(ValueError, match="destroyed"):
        quantiser([0.0, 1.0, 5.0], 1)


def test_data_frames_of_scores_are_matched_by_name(survivors):
    for results in survivors:
        assert_close(results["frames"], results["ksd"])
