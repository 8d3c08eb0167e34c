"""`from_dataset`: a data set in, and a `Subset` out."""

import copy
import pickle
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, IterableDataset, Subset, SubsetRandomSampler, TensorDataset

import torchquant as tq
from tests.reference import normal
from torchquant.adapters import from_dataset

X, LABELS = normal(50, 2, 3).float(), torch.arange(50)
PAIRS = TensorDataset(X, LABELS)
DICTS = [{"image": x, "label": label, "file": "name"} for x, label in PAIRS]
QUANTISER = tq.Quantiser(tq.GaussianKernel(), unique=True)


def encoder():
    return nn.Sequential(nn.Flatten(), nn.Linear(6, 4), nn.BatchNorm1d(4), nn.Dropout())


@pytest.mark.parametrize(
    "dataset",
    [PAIRS, DICTS, list(X), X.numpy(), DataLoader(PAIRS, 7, shuffle=True, drop_last=True), DataLoader(PAIRS, None)],
    ids=["tuples", "dicts", "tensors", "array", "shuffling loader", "unbatched loader"],
)
def test_the_subset_holds_the_chosen_items(dataset):
    selection = QUANTISER(from_dataset(dataset, batch_size=16), 5)
    assert isinstance(selection.points, Subset)
    assert selection.points.dataset is getattr(dataset, "dataset", dataset)
    assert selection.points.indices == QUANTISER(X.flatten(1), 5).indices.tolist()


def test_thin_and_pickle_keep_the_subset():
    selection = tq.thin(pickle.loads(pickle.dumps(from_dataset(PAIRS))), 5)
    inputs, labels = next(iter(DataLoader(pickle.loads(pickle.dumps(selection)).points, 5)))
    assert_close((inputs, labels), (X[selection.indices], selection.indices))


@pytest.mark.parametrize("dataset", [PAIRS, DICTS], ids=["tuples", "dicts"])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda model: model,
        lambda model: model.forward,
        lambda model: lambda x: model(x),
        lambda model: partial(lambda holder, x: holder.parts["model"](x), SimpleNamespace(parts={"model": model})),
    ],
    ids=["module", "method", "closure", "holder"],
)
def test_features_run_in_eval_mode_and_are_left_as_they_were(wrap, dataset):
    model = encoder()
    model[1].eval()
    before, random_state = copy.deepcopy(model), torch.get_rng_state()
    points = from_dataset(dataset, wrap(model), batch_size=7).points
    assert [part.training for part in model.modules()] == [part.training for part in before.modules()]
    assert_close(model.state_dict(), before.state_dict())
    assert_close(points, before.eval()(X))
    assert torch.get_rng_state().equal(random_state)


def test_features_get_small_batches_without_gradients_and_an_error_restores_the_mode():
    model, seen = encoder(), []

    def features(x):
        seen.append((len(x), torch.is_grad_enabled()))
        return model(x if len(x) > 10 else x[:, 0])

    with pytest.raises(RuntimeError, match="shapes"):
        from_dataset(PAIRS, features, batch_size=20)
    assert seen == [(20, False), (20, False), (10, False)]
    assert model.training


@pytest.mark.parametrize(
    ("dataset", "features"),
    [
        (DICTS, lambda batch: batch["label"]),
        (DICTS, lambda label: label),
        (PAIRS, lambda x, y: y),
        (["a" * count for count in range(50)], lambda texts: list(map(len, texts))),
        ([("a" * count, 0) for count in range(50)], lambda texts: list(map(len, texts))),
        (
            DataLoader([[1] * count for count in range(50)], collate_fn=lambda rows: torch.tensor([*map(len, rows)])),
            None,
        ),
        (list(-LABELS), torch.abs),
    ],
)
def test_what_features_is_given(dataset, features):
    assert from_dataset(dataset, features).points[:, 0].tolist() == list(range(50))


def test_a_transformer_gets_its_mask_and_no_labels():
    from transformers import BertConfig, BertForSequenceClassification

    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
    model = BertForSequenceClassification(BertConfig(vocab_size=20, **sizes))
    ids, mask = torch.randint(20, (12, 5)), (torch.arange(5) <= torch.arange(12)[:, None] % 5).long()
    items = [{"input_ids": a, "attention_mask": b, "label": 1} for a, b in zip(ids, mask, strict=True)]
    points = from_dataset(items, lambda **batch: model.bert(**batch).pooler_output).points
    assert_close(points, model.eval().bert(ids, mask).pooler_output)
    with pytest.raises(TypeError, match="returns one tensor"):
        from_dataset(items, model)


class Stream(IterableDataset):
    def __iter__(self):
        return iter(X)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: from_dataset(Stream()), "StreamingQuantiser"),
        (lambda: from_dataset(DataLoader(Stream())), "StreamingQuantiser"),
        (lambda: from_dataset([]), "dataset is empty"),
        (lambda: from_dataset([{"a": x, "b": x} for x in X]), "say which to compare"),
        (lambda: from_dataset(PAIRS, lambda batch: batch[0]), "a row for each"),
        (lambda: from_dataset(PAIRS, lambda x: x.flatten(1) @ x.flatten(1).T, batch_size=40), "different numbers"),
        (lambda: from_dataset(PAIRS, "encoder"), "features must be"),
        (lambda: QUANTISER(PAIRS, 5), "adapters.from_dataset"),
        (lambda: QUANTISER(DataLoader(PAIRS), 5), "adapters.from_dataset"),
        (lambda: tq.thin(PAIRS, 5), "adapters.from_dataset"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_doubts_are_named():
    with pytest.warns(tq.InputWarning, match="samples 10 of 50 items"):
        from_dataset(DataLoader(PAIRS, sampler=SubsetRandomSampler(range(10))))
    with pytest.warns(tq.InputWarning, match="only the first 1 of the 3 parts"):
        from_dataset(TensorDataset(X, X, LABELS), lambda x, mask=None: x)
