"""A call is a good citizen of the process that makes it."""

import _thread
import contextlib
import os
import signal
import threading

import pytest
import torch

import torchquant as tq
from tests.reference import Opaque, normal, run_python
from torchquant._native.serial import one_thread


def select(n=50_000):
    x = normal(n, 6)
    return tq.Quantiser(tq.SteinKernel(tq.IMQKernel()))(x, 20, scores=-x)


def test_the_input_is_left_as_it_was():
    x = normal(3000, 2).requires_grad_()
    tq.Quantiser(tq.SteinKernel(tq.IMQKernel(), score=lambda points: points.neg_()), unique=True)(x, 10)
    assert (x.tolist(), x.grad) == (normal(3000, 2).tolist(), None)


@pytest.mark.slow
@pytest.mark.parametrize("base", [tq.IMQKernel(), Opaque(tq.IMQKernel())])
@pytest.mark.parametrize("mode", [contextlib.nullcontext, torch.no_grad, torch.inference_mode])
def test_every_grad_mode(mode, base):
    expected = tq.Quantiser(tq.SteinKernel(tq.IMQKernel(), score=torch.neg))(normal(60, 2), 5)
    with mode():
        target = torch.distributions.MultivariateNormal(torch.zeros(2).double(), torch.eye(2).double())
        stein = tq.SteinKernel(base, log_prob=target.log_prob)
        selection = tq.Quantiser(stein)(normal(60, 2), 5)
        assert float(tq.ksd(selection.points, None, selection.kernel)) == pytest.approx(expected.discrepancy)
    assert torch.equal(selection.indices, expected.indices)


def test_any_number_of_threads_gives_the_same_bits():
    original, histories = torch.get_num_threads(), []
    try:
        for threads in (1, 2, 5):
            torch.set_num_threads(threads)
            histories.append(select().history.tolist())
    finally:
        torch.set_num_threads(original)
    assert histories[0] == histories[1] == histories[2]


@pytest.fixture
def eight_threads():
    original = torch.get_num_threads()
    torch.set_num_threads(8)
    yield
    torch.set_num_threads(original)


@pytest.mark.usefixtures("eight_threads")
@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="threads are listed only on Linux")
def test_a_loss_leaves_torchs_threads_running():
    x, y, activations = normal(128, 64).float().requires_grad_(), normal(128, 64, seed=1).float(), normal(300_000)
    activations.relu()
    before = set(os.listdir("/proc/self/task"))
    for _ in range(5):
        tq.mmd(x, y, tq.GaussianKernel(8.0)).backward()
        activations.relu()
    assert before <= set(os.listdir("/proc/self/task"))


@pytest.mark.usefixtures("eight_threads")
@pytest.mark.skipif(os.name != "posix", reason="torch's runtime cannot be reached on Windows")
def test_serial_work_changes_only_the_calling_thread_and_only_meanwhile():
    seen = []
    with one_thread():
        other = threading.Thread(target=lambda: seen.append(torch.get_num_threads()))
        other.start(), other.join()
        seen.append(torch.get_num_threads())
    assert [*seen, torch.get_num_threads()] == [8, 1, 8]


def test_a_forked_worker_after_a_call_in_the_parent():
    expected = select().indices
    loader = torch.utils.data.DataLoader(
        [0], num_workers=1, collate_fn=lambda _: select().indices, multiprocessing_context="fork", timeout=120
    )
    assert torch.equal(next(iter(loader)), expected)


@pytest.fixture
def interruptible():
    """A shell starts a background job with interrupts ignored, which would leave the work to run for its hours."""
    original = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, original)


@pytest.mark.slow
@pytest.mark.usefixtures("interruptible")
def test_an_interrupt_stops_hours_of_work():
    select(100)
    x = normal(3_000_000, 2)
    threading.Timer(0.5, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        tq.Quantiser(tq.GaussianKernel(1.0))(x, 10)


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False), (None, False)])
def test_progress(progress, shown, capsys):
    tq.Quantiser(tq.EnergyKernel(), progress=progress)(normal(50), 5)
    assert ("Selecting" in capsys.readouterr().err) == shown


@pytest.mark.slow
def test_importing_loads_no_optional_dependency():
    loaded = run_python("import sys, torchquant; print(*sys.modules)").split()
    assert not {"pyro", "numpyro", "jax", "arviz", "xarray", "lightning", "scs", "gurobipy", "matplotlib"} & {*loaded}
