"""`compress_ensemble` on two real ranks, beside one process."""

import pytest
import torch
from torch.testing import assert_close

from tests.ensembles.compress_program import SCENARIOS, run
from tests.reference import run_ranks
from torchquant.ensembles.distillation import normalising

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:the labels of validation")]


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    run_ranks("tests.ensembles.compress_program", 2, folder)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


def on_both(ranks, name):
    first, second = (results[name] for results in ranks)
    assert not isinstance(first, str), first
    assert_close(first[:-1], second[:-1], rtol=0, atol=0)
    assert first[-1] == second[-1]
    return first


@pytest.mark.parametrize("name", SCENARIOS)
def test_two_ranks_give_one_processs_ensemble(ranks, name):
    *wanted, report = run(**SCENARIOS[name])
    *shared, shared_report = on_both(ranks, name)
    assert_close(shared, wanted, atol=1e-6, rtol=1e-6)
    assert shared_report == report
    # Shards of a stream are read in another order than one loader's, so only the ranks need agree.
    *sharded, sharded_report = on_both(ranks, f"{name}, from shards")
    if name != "streamed":
        assert_close(sharded, wanted, atol=1e-6, rtol=1e-6)
        assert sharded_report == report


def test_a_rank_may_have_no_member_to_run(ranks):
    wanted = run(members=slice(1), size=2, distil=3, vary="head")
    assert_close(on_both(ranks, "one member")[:-1], wanted[:-1], atol=1e-6, rtol=1e-6)


def test_batch_statistics_agree_between_ranks_and_nearly_with_one_process(ranks, monkeypatch):
    monkeypatch.setattr(normalising, "MOST_UPSET", torch.inf)
    alone, unmoved = (run(distil=steps, vary="head", spread=0.6, long=True)[2] for steps in (100, 1))
    assert (on_both(ranks, "batch statistics")[2] - alone).norm() < 0.2 * (unmoved - alone).norm()


def test_each_rank_reads_its_own_share_of_the_members(ranks):
    """Every rank also reads the first two, the last, and the one that is chosen."""
    first, second = (results["read"] for results in ranks)
    assert first | second == set(range(9))
    assert len(first & second) <= 4


def test_a_fault_on_one_rank_is_raised_on_both(ranks):
    for results in ranks:
        assert "size is 2 on rank 0 but 3 on rank 1" in results["size"]
        assert "vary needs training" in results["fault"]
