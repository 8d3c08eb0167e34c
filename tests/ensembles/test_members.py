"""Members and probes as people have them."""

import argparse
import gc
import weakref
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torchquant as tq
from tests.ensembles.networks import outputs, perturbed, small, with_own
from torchquant.networks import prober
from torchquant.networks.descriptions import WIDTH
from torchquant.networks.members import spool

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def described(model, members, inputs, output="logits"):
    return tq.adapters.from_networks(model, members, inputs=inputs, output=output).points


@pytest.mark.parametrize(
    "rename",
    [
        "module.{}".format,
        "_orig_mod.{}".format,
        "module._orig_mod.{}".format,
        "model.{}".format,
        lambda name: name.replace("4.", "4._orig_mod."),
    ],
)
def test_wrappers_names(rename):
    members, x = perturbed(small(), 3), torch.randn(5, 4)
    states = [{rename(name): tensor for name, tensor in member.state_dict().items()} for member in members]
    assert_close(tq.Ensemble(small(), states, output="logits")(x), outputs(members, x))


def test_a_layer_that_is_really_called_module():
    class Nested(nn.Linear):
        def __init__(self):
            super().__init__(3, 3)
            self.module = nn.Linear(3, 3)

        def forward(self, x):
            return self.module(super().forward(x).tanh())

    members, x = perturbed(Nested(), 3), torch.randn(5, 3)
    assert_close(tq.Ensemble(Nested(), members, output="logits")(x), outputs(members, x))
    wrapped = [nn.DataParallel(member).state_dict() for member in members]
    with pytest.raises(ValueError, match="which model lacks"):
        tq.Ensemble(Nested(), wrapped, output="logits")


@pytest.mark.parametrize("trained", ["all", "none", "the head"])
def test_members_that_hold_only_some_parameters(trained):
    model, x = small().requires_grad_(trained == "all"), torch.randn(5, 4)
    model[4].requires_grad_(trained != "none")
    members = [with_own(model, member, "4") for member in perturbed(model, 3)]
    forms = [[member[4].state_dict(prefix="4.") for member in members]]
    if trained == "the head":
        forms.append(torch.stack([nn.utils.parameters_to_vector(member[4].parameters()) for member in members]))
    for form in forms:
        assert_close(tq.Ensemble(model, form, output="logits")(x), outputs(members, x))


def test_members_from_a_model_without_biases_draw_a_warning():
    with pytest.warns(UserWarning, match="lacks 'bias'"):
        tq.Ensemble(nn.Linear(4, 3), [nn.Linear(4, 3, bias=False)], output="logits")


def test_safetensors(tmp_path):
    from safetensors.torch import save_file

    members, x = perturbed(small(), 3), torch.randn(5, 4)
    paths = [str(tmp_path / f"{index}.safetensors") for index in range(3)]
    for member, path in zip(members, paths, strict=True):
        save_file(member.state_dict(), path)
    assert_close(tq.Ensemble(small(), iter(paths), output="logits")(x), outputs(members, x))


class Touching:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize(
    ("name", "spoil", "error"),
    [
        ("cut.pt", lambda path: path.write_bytes(path.with_name("good.pt").read_bytes()[:300]), ValueError),
        ("empty.pt", lambda path: path.touch(), ValueError),
        ("text.safetensors", lambda path: path.write_text("version https://git-lfs"), ValueError),
        ("missing.pt", lambda path: None, FileNotFoundError),
        ("folder", lambda path: path.mkdir(), FileNotFoundError),
        ("arguments.pt", lambda path: torch.save({"arguments": argparse.Namespace()}, path), ValueError),
        ("code.pt", lambda path: torch.save(Touching(path.with_name("ran")), path), ValueError),
        ("other.pt", lambda path: torch.save(nn.Linear(9, 3).state_dict(), path), ValueError),
    ],
)
def test_an_unreadable_file_is_named(name, spoil, error, tmp_path):
    model = nn.Linear(4, 3)
    torch.save(model.state_dict(), tmp_path / "good.pt")
    spoil(tmp_path / name)
    with pytest.raises(error, match=f"member 1 .*{name}"):
        tq.Ensemble(model, [tmp_path / "good.pt", tmp_path / name], output="logits")
    assert not (tmp_path / "ran").exists()


@pytest.mark.slow
def test_a_stream_is_not_held_in_memory(monkeypatch):
    def megabyte_tensors():
        return sum(type(value) is torch.Tensor and value.numel() == 250_000 for value in gc.get_objects())

    def stream():
        for seed in range(30):
            weight = torch.randn(5, 50_000, generator=torch.Generator().manual_seed(seed))
            yield {"weight": weight / 200}
        held.append(megabyte_tensors())

    files, held = [], []
    monkeypatch.setattr(spool, "weakref", SimpleNamespace(finalize=lambda _, close: files.append(close.__self__)))
    model, x = nn.Linear(50_000, 5, bias=False), torch.randn(20, 50_000)
    ensemble = tq.compress_ensemble(model, stream(), 3, inputs=x, output="logits")
    assert held[0] < 5
    assert files[0].name is not None  # it has gone to disk
    files[0].close()
    assert torch.equal(ensemble(x), tq.compress_ensemble(model, list(stream()), 3, inputs=x, output="logits")(x))


def test_an_ensemble_does_not_keep_or_follow_what_it_was_made_from():
    model, x = small(), torch.randn(5, 4)
    members = [with_own(model, member, "4") for member in perturbed(model, 3)]
    ensemble, expected = tq.Ensemble(model, members, output="logits"), outputs(members, x)
    with torch.no_grad():
        for network in [model, *members]:
            network[0].weight.zero_()
            network[4].weight.zero_()
    reference = weakref.ref(model[0].weight)
    del model
    gc.collect()
    assert reference() is None
    assert_close(ensemble(x), expected)


def test_samples_from_posteriors():
    import posteriors
    import torchopt

    model, x, y = nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 3)), torch.randn(30, 4), torch.arange(30) % 3

    def log_posterior(parameters, batch):
        logits = torch.func.functional_call(model, parameters, batch[0])
        return posteriors.diag_normal_log_prob(parameters) - nn.functional.cross_entropy(logits, batch[1]), logits

    sampler = posteriors.sgmcmc.sghmc.build(log_posterior, lr=0.1)
    states = [sampler.init(dict(model.named_parameters()))]
    for _ in range(20):
        states.append(sampler.update(states[-1], (x, y), inplace=False)[0])
    chain = [state.params for state in states]
    variational = posteriors.vi.diag.sample(posteriors.vi.diag.init(chain[-1], torchopt.adam(0.1)), torch.Size([21]))
    rows = [{name: values[index] for name, values in variational.items()} for index in range(21)]
    for members, draws in [(chain, chain), (variational, rows)]:
        ensemble = tq.compress_ensemble(model, members, 4, inputs=x, output="logits")
        expected = [torch.func.functional_call(model, dict(draws[index]), x) for index in ensemble.indices]
        assert_close(ensemble(x), torch.stack(expected))


def test_a_tensordict_of_modules():
    from tensordict import TensorDict

    members, x = perturbed(small(), 3), torch.randn(5, 4)
    assert_close(tq.Ensemble(small(), TensorDict.from_modules(*members), output="logits")(x), outputs(members, x))


class Masked(nn.Linear):
    def forward(self, x, mask=None, y=None, verbose=False):
        return super().forward(x if mask is None else x * mask)


def test_a_dropped_mask_draws_a_warning_whose_cure_works():
    model, x, mask, y = Masked(4, 3), torch.randn(10, 4), torch.rand(10, 4) > 0.5, torch.zeros(10)
    members = perturbed(model, 3)

    def records(*names):
        return DataLoader([dict(zip(names, row, strict=True)) for row in zip(x, mask, y, strict=True)], 4)

    for loader in (DataLoader(TensorDataset(x, mask, y), 4), records("x", "padding", "label")):
        with pytest.warns(UserWarning, match="probed with no mask"):
            described(model, members, loader)
    assert_close(described(model, members, records("x", "mask", "label")), described(model, members, (x, mask)))


class Watched(nn.Linear):
    most_rows = 0

    def forward(self, x, offset):
        Watched.most_rows = max(Watched.most_rows, len(x))
        return super().forward(x) + offset


def test_a_large_batch_is_probed_in_pieces(monkeypatch):
    model, inputs = Watched(4, 3), (torch.randn(500, 4), torch.randn(3))
    members = perturbed(model, 5)
    whole = described(model, members, inputs)
    monkeypatch.setattr(prober, "ACTIVATION_NUMBERS", 100)
    Watched.most_rows = 0
    assert_close(described(model, members, inputs), whole)
    assert Watched.most_rows <= 100 // 3


class TimeFirst(nn.GRU):
    def forward(self, x):
        return super().forward(x)[0]


class Graph(nn.Linear):
    def forward(self, x, edges):
        return super().forward(x.index_add(0, edges[0], x[edges[1]]))


@pytest.mark.parametrize(
    ("model", "inputs"),
    [(TimeFirst(4, 3), torch.randn(50, 6, 4)), (Graph(4, 3), (torch.randn(50, 4), torch.randint(50, (2, 80))))],
)
def test_rows_that_are_not_examples_stay_together(model, inputs, monkeypatch):
    members = perturbed(model, 5)
    whole = described(model, members, inputs)
    monkeypatch.setattr(prober, "ACTIVATION_NUMBERS", 100)
    assert_close(described(model, members, inputs), whole)


@pytest.mark.parametrize("output", ["logits", "regression"])
def test_wide_outputs_are_reduced_and_keep_their_distances(output):
    model, x = nn.Linear(4, 1000), torch.randn(100, 4)
    members = perturbed(model, 8)
    points = described(model, members, DataLoader(x, 30), output).double()
    exact = outputs(members, x).double()
    if output == "logits":
        exact = (exact / 3).softmax(-1).sqrt().flatten(1)
    else:
        exact = ((exact - exact.mean(0)) / exact.std(0, correction=0)).flatten(1) * (WIDTH / 100_000) ** 0.5
        points = points[:, : points.shape[1] // 2]
    assert points.shape == (8, WIDTH)
    assert_close(torch.pdist(points), torch.pdist(exact), rtol=0.03, atol=0)


def test_members_that_do_not_tie_what_the_model_ties():
    model = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4))
    members = perturbed(model, 2)
    model[1].weight = model[0].weight
    with pytest.warns(UserWarning, match="one tied tensor in model"):
        tq.Ensemble(model, members, output="logits")


def test_modules_that_differ_in_a_buffer_that_is_not_saved():
    model = nn.Linear(4, 3)
    model.register_buffer("projection", torch.randn(4), persistent=False)
    with pytest.warns(UserWarning, match="'projection', which is in no state dict"):
        tq.Ensemble(model, perturbed(model, 2), output="logits")


def test_a_model_with_no_weights():
    with pytest.raises(ValueError, match="meta device"):
        tq.Ensemble(nn.Linear(4, 3, device="meta"), torch.randn(2, 15), output="logits")


def test_modules_with_another_activation():
    members = perturbed(nn.Sequential(nn.Linear(4, 3), nn.Tanh()), 2)
    with pytest.warns(UserWarning, match="has Tanh as '1', where model has ReLU"):
        tq.Ensemble(nn.Sequential(nn.Linear(4, 3), nn.ReLU()), members, output="logits")
