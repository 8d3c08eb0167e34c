"""Distilling from more inputs than can be held. The limits are shrunk, and each example holds its own number."""

import gc
from collections import Counter

import pytest
import torch
from torch import distributions, nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, Dataset, WeightedRandomSampler

import torchquant as tq
from tests.ensembles.networks import perturbed
from tests.ensembles.test_distil import TimeFirst, errors
from torchquant.ensembles.distillation import budget, stream, training_batches

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]


@pytest.fixture(autouse=True)
def _little_memory(monkeypatch):
    monkeypatch.setattr("torchquant.networks.inputs.MOST_LOADED_NUMBERS", 1200)
    monkeypatch.setattr(training_batches, "MOST_NUMBERS", 2400)
    monkeypatch.setattr(budget, "MOST_ROWS", 32)
    Watched.trained, Watched.only_run = Counter(), Counter()


class Numbered(Dataset):
    """Its examples are sorted by their first feature, and end in their number twice, which no synthetic probe does."""

    def __init__(self, count, noise=0.0):
        numbers = 1.0 + torch.arange(count)[:, None]
        self.rows = torch.cat([torch.randn(count, 1).sort(0).values, torch.randn(count, 3), numbers, numbers], 1)
        self.noise, self.reads = noise, 0

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, index):
        self.reads += 1
        return self.rows[index] + self.noise * nn.functional.pad(torch.randn(4), (0, 2)), 0


class Watched(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 3))

    def forward(self, x):
        seen = Watched.trained if torch.is_grad_enabled() and len(x) > 2 else Watched.only_run
        seen.update(int(first) for first, second in x[:, 4:].tolist() if first == second and first.is_integer())
        return super().forward(x[:, :4])


class Opaque:
    def __init__(self, loader):
        self.loader = loader

    def __iter__(self):
        return iter(self.loader)


def distil(inputs, steps=70, members=None, **options):
    members = members or perturbed(Watched(), 6)
    return tq.compress_ensemble(members[0], members, 2, inputs=inputs, distil=steps, **{"output": "logits"} | options)


FORMS = {
    "sorted": lambda data: DataLoader(data, 50),
    "shuffled": lambda data: DataLoader(data, 50, shuffle=True, generator=torch.Generator()),
    "own batches": lambda data: DataLoader(data, batch_sampler=torch.arange(len(data)).split(50)),
    "workers": lambda data: DataLoader(data, 50, num_workers=1),
    "iterable": lambda data: Opaque(DataLoader(data, 50)),
    "list": lambda data: list(DataLoader(data, 50)),
    "tensor": lambda data: data.rows,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_input_is_trained_on_or_held_out(form):
    data, members = Numbered(1000, noise=0.01), perturbed(Watched(), 6)
    inputs, state = FORMS[form](data), torch.get_rng_state()
    report = distil(inputs, members=members).report
    assert torch.equal(torch.get_rng_state(), state)
    assert len(Watched.trained) == 850
    assert report.probes == 100
    assert len(Watched.trained | Watched.only_run) == 1000
    assert report.centre[1] < 0.5 * report.centre[0]


def test_a_sampler_decides_which_examples_there_are():
    data = Numbered(1000)
    distil(DataLoader(data, 50, sampler=WeightedRandomSampler(torch.arange(1000) % 2, 600)))
    assert {number % 2 for number in Watched.trained} == {0}


@pytest.mark.parametrize(
    "options", [{"output": "logits"}, {"output": "regression"}, {"output": "logits", "vary": "head"}]
)
def test_sorted_blocks_teach_nearly_as_well_as_holding_everything(options, monkeypatch):
    members, loader, unseen = perturbed(Watched(), 12), DataLoader(Numbered(1000), 50), Numbered(500).rows
    streamed = distil(loader, 150, members, **options)
    monkeypatch.setattr("torchquant.networks.inputs.MOST_LOADED_NUMBERS", 10**6)
    monkeypatch.setattr(training_batches, "MOST_NUMBERS", 10**6)
    held, full = distil(loader, 150, members, **options), tq.Ensemble(members[0], members, output=options["output"])
    assert (errors(streamed, full, unseen) < 2.5 * errors(held, full, unseen)).all()


def test_distributions():
    def normal(returned):
        return distributions.Normal(returned[:, 0], returned[:, 1].exp())

    gain, error = distil(DataLoader(Numbered(200), 50), 150, output="distribution", transform=normal).report.gain
    assert gain > error


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_a_small_loader_is_read_for_each_epoch_only_if_it_augments(noise):
    data = Numbered(100, noise)
    distil(DataLoader(data, 25, shuffle=True))
    assert data.reads > 800 if noise else data.reads == 200


def test_the_teacher_is_not_asked_twice_about_one_example(monkeypatch):
    members, loader, found = perturbed(Watched(), 3), DataLoader(Numbered(400), 50), []
    for cost in (torch.inf, 0):
        monkeypatch.setattr(stream, "WORTH_REMEMBERING", cost)
        Watched.only_run.clear()
        found.append((distil(loader, 100, members), sum(Watched.only_run[number] for number in Watched.trained)))
    (forgetful, asked), (remembering, asked_less) = found
    assert asked_less < 0.5 * asked
    assert remembering.report.centre[1] == pytest.approx(forgetful.report.centre[1], rel=0.3)


def test_memory_does_not_grow_with_the_inputs(monkeypatch):
    def measured(*arguments):
        tensors = (value for value in gc.get_objects() if type(value) is torch.Tensor and value.shape[1:] == (6,))
        storages = {value.untyped_storage().data_ptr(): value.untyped_storage().nbytes() for value in tensors}
        held.append(sum(storages.values()) - data.rows.nbytes)
        return learn_from(*arguments)

    learn_from, peaks = stream.learn_from, []
    monkeypatch.setattr(stream, "learn_from", measured)
    gc.collect()
    gc.freeze()
    try:
        for count in (1500, 3000):
            data, held = Numbered(count), []
            distil(DataLoader(data, 50), count // 25)
            peaks.append(max(held))
    finally:
        gc.unfreeze()
    assert peaks[1] < 1.1 * peaks[0]


def test_true_takes_enough_steps_and_too_few_draw_a_warning(monkeypatch):
    loader = DataLoader(Numbered(1000), 50)
    with pytest.warns(tq.AccuracyWarning, match=r"only \d+ of the 850 inputs .* pass distil=35") as caught:
        distil(loader, 10)
    assert f"only {len(Watched.trained)} of" in str(caught[0].message)
    monkeypatch.setattr(budget, "MOST_STEPS", 10)
    distil(loader, True)
    assert len(Watched.trained) == 850


def test_what_must_be_left_out_is_counted():
    batches = Numbered(1000).rows.split(50)
    with pytest.warns(tq.AccuracyWarning, match="only 150 of the 1,000 inputs, since it can be read only once"):
        distil(iter(DataLoader(Numbered(1000), 50)), 10)
    with pytest.warns(tq.AccuracyWarning, match="only 200 of the 1,000 inputs, since it can be read only once"):
        distil(Opaque(iter(batches)), 10)
    with pytest.warns(tq.AccuracyWarning, match="only 200 of the 1,000 inputs"):
        tq.EnsembleCallback(Watched(), 2, inputs=iter(batches), output="logits", distil=5).start()
    with pytest.warns(tq.AccuracyWarning, match="only 200 of the 1,000 inputs"):
        tq.EnsembleCallback(Watched(), 2, inputs=torch.cat(batches), output="logits", distil=5).start()
    with pytest.warns(tq.AccuracyWarning) as caught:
        distil(DataLoader(torch.randn(40, 5, 10, 2), None), 5, perturbed(TimeFirst(2, 3), 3))
    assert "only 60 of the 200 inputs, since its rows are not independent" in str(caught[0].message)


def test_a_seed_fixes_the_augmentation_too():
    members, data = perturbed(Watched(), 4), Numbered(300, noise=0.1)
    first = distil(DataLoader(data, 50), 20, members)
    assert_close(distil(DataLoader(data, 50), 20, members).draws, first.draws, rtol=0, atol=0)
