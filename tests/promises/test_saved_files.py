"""Files saved by released versions must open for ever. Never regenerate these."""

from pathlib import Path

import pytest
import torch

import torchquant as tq

FIXTURES = Path(__file__).parents[1] / "fixtures"


def load(name):
    return torch.load(FIXTURES / name, weights_only=True)


def test_ensemble_format_1():
    """Slopes 1 and 3 of [0, 1, 2, 3], weighted 1 : 3."""
    ensemble = tq.Ensemble.load(torch.nn.Linear(1, 1, bias=False), FIXTURES / "ensemble-1.pt")
    assert (ensemble.indices.tolist(), ensemble.output) == ([1, 3], "regression")
    assert ensemble.predict(torch.tensor([[2.0]])).item() == 5


def test_callback_format_1():
    """Slopes 0 to 8, one a step."""
    model = torch.nn.Linear(1, 1, bias=False)
    callback = tq.EnsembleCallback(model, 2, inputs=torch.zeros(1, 1), output="regression")
    callback.load_state_dict(load("callback-1.pt"))
    ensemble = callback.ensemble()
    assert callback.held == 9
    assert ensemble(torch.ones(1, 1)).flatten().tolist() == ensemble.indices.tolist()
    assert abs(ensemble.predict(torch.ones(1, 1)).item() - 4) <= 0.5
    callback.step()
    assert callback.state_dict()["steps"] == 10


def test_stream_format_1():
    """Forty zeros, then forty ones."""
    stream = tq.StreamingQuantiser(tq.EnergyKernel(), 3, capacity=8)
    stream.load_state_dict(load("stream-1.pt"))
    stream.update(torch.full((40,), 2.0))
    assert sorted(stream.selection().points.tolist()) == [0, 1, 2]


def test_files_from_the_future_or_from_elsewhere():
    stream = tq.StreamingQuantiser(tq.EnergyKernel(), 3, capacity=8)
    with pytest.raises(ValueError, match="upgrade torchquant"):
        stream.load_state_dict(load("stream-1.pt") | {"version": 99})
    with pytest.raises(ValueError, match="not a saved Ensemble"):
        tq.Ensemble.load(torch.nn.Linear(1, 1), torch.nn.Linear(1, 1).state_dict())
