"""The device on which ranks talk."""

import sys

import pytest
import torch
import torch.distributed as dist
from torch.testing import assert_close

import torchquant as tq
from tests.reference import normal
from torchquant.engine.distributed.ranks import Ranks


@pytest.fixture
def group(request, tmp_path, monkeypatch):
    """A real group of one process, on loopback."""
    backend = getattr(request, "param", "gloo")
    if backend is None and torch.accelerator.is_available():
        pytest.skip("the default backend here is not gloo")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    dist.init_process_group(backend, f"file://{tmp_path}/store", world_size=1, rank=0)
    yield dist.group.WORLD
    dist.destroy_process_group()


@pytest.mark.parametrize("group", [None, "gloo", "cpu:gloo", "cuda:gloo,cpu:gloo"], indirect=True)
@pytest.mark.parametrize("strategy", [tq.Greedy(), tq.MiniBatch(10, 2)])
def test_shards_under_a_default_device(group, strategy):
    x = normal(40, 2)
    expected = tq.Quantiser(tq.EnergyKernel(), strategy=strategy)(x, 4)
    with torch.device("meta"):
        found = tq.Quantiser(tq.EnergyKernel(), strategy=strategy, group=group)(x, 4)
    assert_close((found.points, found.history), (expected.points, expected.history))


@pytest.mark.parametrize("group", ["cuda:gloo"], indirect=True)
def test_a_real_group_that_cannot_use_the_cpu(group):
    assert Ranks(group)._device.type == "cuda"


@pytest.mark.parametrize(
    ("backend", "device"), [("nccl", "cuda"), ("cuda:nccl", "cuda"), ("cpu:gloo,cuda:nccl", "cpu"), ("xpu:xccl", "xpu")]
)
def test_backends_that_need_an_accelerator(group, backend, device, monkeypatch):
    monkeypatch.setattr(dist, "get_backend", lambda group: backend)
    monkeypatch.setattr(dist, "get_backend_config", lambda group: str(dist.BackendConfig(backend)))
    assert Ranks(group)._device.type == device


def test_an_unnamed_backend_on_a_machine_with_cuda(group, monkeypatch):
    monkeypatch.setattr(dist, "get_backend", lambda group: "undefined")
    monkeypatch.setattr(dist, "get_backend_config", lambda group: "cuda:nccl")
    assert Ranks(group)._device.type == "cuda"
