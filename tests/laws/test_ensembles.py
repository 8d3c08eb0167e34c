"""What must not matter to any job that makes a small ensemble. A new job joins by one line in `JOBS`.

A result is judged on unseen inputs, against all the original members run by hand in float64. Every warning is an error,
since the original problem gives none.
"""

import pickle
from functools import cache, partial
from unittest import mock

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torchquant as tq
from torchquant.ensembles.distillation import training_batches

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

COUNT, SIZE, STEPS = 24, 4, 25


def compress(model, members, **options):
    return tq.compress_ensemble(model, members, SIZE, **options)


def watch(model, members, **options):
    callback = tq.EnsembleCallback(model, SIZE, **options)
    for member in tq.Ensemble(model, members, output=options["output"]):
        model.load_state_dict(member.state_dict())
        callback.step()
    return callback.ensemble()


def quantise(model, members, **options):
    quantiser = tq.Quantiser(tq.EnergyKernel(), unique=True)
    selection = quantiser(tq.adapters.from_networks(model, members, **options), SIZE)
    return tq.Ensemble(model, selection.points, output=options["output"])


def stream(model, members, **options):
    with mock.patch.object(training_batches, "MOST_PROBES", 80):
        return compress(model, members, distil=2 * STEPS, **options)


JOBS = {
    "compress_ensemble": compress,
    "distil": partial(compress, distil=STEPS),
    "heads": partial(compress, distil=STEPS, vary="head"),
    "distil in blocks": stream,
    "EnsembleCallback": watch,
    "from_networks": quantise,
}


@pytest.fixture(params=JOBS)
def job(request, monkeypatch):
    monkeypatch.setattr(training_batches, "SYNTHETIC", 200)
    return request.param


def normal(seed, *shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


X, UNSEEN = normal(0, 2, 100, 2)
SHAPES = {"0.weight": (5, 2), "0.bias": (5,), "2.weight": (3, 5), "2.bias": (3,)}
STACKS = {
    name: 0.5 * normal(1 + seed, *shape) + 0.2 * normal(9 + seed, COUNT, *shape)
    for seed, (name, shape) in enumerate(SHAPES.items())
}


def network(stacks=STACKS):
    _, outputs, hidden = stacks["2.weight"].shape
    layers = nn.Linear(stacks["0.weight"].shape[-1], hidden), nn.Tanh(), nn.Linear(hidden, outputs)
    return nn.Sequential(*layers).to(stacks["2.bias"].dtype)


def by_hand(stacks, x):
    hidden = (x @ stacks["0.weight"].mT + stacks["0.bias"][:, None]).tanh()
    return hidden @ stacks["2.weight"].mT + stacks["2.bias"][:, None]


def error(outputs, output):
    """Of the mean and deviation of equally weighted members, in the whole ensemble's variances."""
    ours, whole = (y.softmax(-1) if output == "logits" else y for y in (outputs.double(), by_hand(STACKS, UNSEEN)))
    squares = (ours.mean(0) - whole.mean(0)) ** 2 + (ours.std(0, correction=0) - whole.std(0, correction=0)) ** 2
    return float((squares / whole.var(0)).mean())


@cache
def original(job, output):
    return JOBS[job](network(), STACKS, inputs=X, output=output)


def assert_as_good(job, output, ensemble, outputs):
    """`outputs` are the ensemble's on the unseen inputs, with the change undone."""
    wanted = original(job, output)
    assert error(outputs, output) == pytest.approx(error(wanted(UNSEEN), output), rel=0.3)
    if wanted.report is not None:
        for name in ("centre", "spread"):
            assert getattr(ensemble.report, name) == pytest.approx(getattr(wanted.report, name), rel=0.5)


@pytest.mark.parametrize("output", ["logits", "regression"])
def test_the_result_beats_chance(job, output):
    whole = by_hand(STACKS, UNSEEN)
    chance = sum(error(whole[torch.randperm(COUNT)[:SIZE]], output) for _ in range(30)) / 30
    assert error(original(job, output)(UNSEEN), output) < (1.5 if job == "heads" else 0.8) * chance


def states():
    return [{name: values[index] for name, values in STACKS.items()} for index in range(COUNT)]


def modules(_):
    members = [network() for _ in range(COUNT)]
    for member, state in zip(members, states(), strict=True):
        member.load_state_dict(state)
    return members


def files(folder):
    for index, state in enumerate(states()):
        torch.save({"state_dict": state, "epoch": 1} if index % 2 else state, folder / f"{index:02}.pt")
    return sorted(folder.iterdir())


MEMBERS = {
    "state dicts": lambda _: iter(states()),
    "modules": modules,
    "flat vectors": lambda _: torch.cat([values.flatten(1) for values in STACKS.values()], 1).numpy(),
    "files": files,
}


@pytest.mark.parametrize("container", MEMBERS)
def test_the_members_container(job, container, tmp_path):
    ensemble = JOBS[job](network(), MEMBERS[container](tmp_path), inputs=X, output="logits")
    assert_close(ensemble(UNSEEN), original(job, "logits")(UNSEEN))


INPUTS = {
    "batches": lambda: iter(X.numpy().reshape(4, 25, 2)),
    "loader with labels": lambda: DataLoader(TensorDataset(X, torch.zeros(len(X))), 30),
}


@pytest.mark.parametrize("container", INPUTS)
def test_the_inputs_container(job, container):
    ensemble = JOBS[job](network(), STACKS, inputs=INPUTS[container](), output="logits")
    assert_close(ensemble(UNSEEN), original(job, "logits")(UNSEEN))


def mapped(matrix, offset):
    """The members whose outputs y have become matrix @ y + offset."""
    return STACKS | {"2.weight": matrix @ STACKS["2.weight"], "2.bias": STACKS["2.bias"] @ matrix.T + offset}


SAME, ONE_MORE = torch.eye(3).double(), torch.eye(4, 3).double()
# Each is the kind of output, a matrix and an offset, and the members' dtype.
OUTPUT_MAPS = {
    "a constant output": ("regression", ONE_MORE, [0, 0, 0, 0.1], torch.float32),
    "tiny units": ("regression", 1e-20 * SAME, 0.0, torch.float32),
    "huge units": ("regression", 1e20 * SAME, 0.0, torch.float32),
    "mixed units": ("regression", torch.tensor([1e-6, 1, 1e6]).double().diag(), 0.0, torch.float32),
    "an offset": ("regression", SAME, 1e9, torch.float64),
    "an offset of logits": ("logits", SAME, 1e9, torch.float64),
    "an impossible class": ("logits", ONE_MORE, [0, 0, 0, -1e4], torch.float32),
    "permuted classes": ("logits", SAME[[2, 0, 1]], 0.0, torch.float32),
}


@pytest.mark.parametrize("change", OUTPUT_MAPS)
def test_a_change_of_the_outputs(job, change):
    output, matrix, offset, dtype = OUTPUT_MAPS[change]
    offset = torch.tensor(offset, dtype=torch.float64)
    stacks = {name: values.to(dtype) for name, values in mapped(matrix, offset).items()}
    ensemble = JOBS[job](network(stacks), stacks, inputs=X.to(dtype), output=output)
    outputs = ensemble(UNSEEN.to(dtype)).double() - offset
    assert_as_good(job, output, ensemble, outputs @ matrix / matrix.square().sum(0))
    if output == "regression":
        assert outputs[..., 3:].abs().le(1e-6).all()


def summaries(ensemble):
    found = [ensemble.predict(UNSEEN), ensemble.variance(UNSEEN)]
    if ensemble.output == "logits":
        found += [ensemble.entropy(UNSEEN), ensemble.mutual_information(UNSEEN), ensemble.predictive(UNSEEN).logits]
    return found


@pytest.mark.parametrize("output", ["logits", "regression"])
@pytest.mark.parametrize("value", [1e200, torch.nan])
def test_members_of_no_weight(job, output, value):
    wanted = original(job, output)
    stacks = {name: torch.cat([values[:1] * value, values]) for name, values in wanted.draws.items()}
    padded = tq.Ensemble(network(), stacks, output=output, weights=[0, *wanted.weights.tolist()])
    assert_close(summaries(padded), summaries(wanted))


def test_saving_and_loading(job, tmp_path):
    wanted = original(job, "logits")
    torch.save(wanted.state_dict(), tmp_path / "ensemble.pt")
    for loaded in (tq.Ensemble.load(network(), tmp_path / "ensemble.pt"), pickle.loads(pickle.dumps(wanted))):
        assert_close(summaries(loaded), summaries(wanted), rtol=0, atol=0)
        assert (loaded.report, loaded.indices.tolist()) == (wanted.report, wanted.indices.tolist())
