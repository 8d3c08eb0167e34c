"""What commit 752e19e saved or pickled still opens, and gives the values that it gave then. Never regenerate these."""

import json
import lzma
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest
import torch

import torchquant as tq
from tests.reference import normal

FOLDER = Path(__file__).parents[1] / "fixtures/pickles-3"
EXPECTED = json.loads((FOLDER / "expected.json").read_text(encoding="utf-8"))
DRAWS = normal(40, 2)
INPUT = torch.tensor([[1.0, -1.0]])
# Some fixtures hold other libraries' objects, which older versions of those libraries cannot open.
NEEDS = {"frame": ("pandas", "3"), "arviz": ("xarray", "2025"), "numpyro": ("jax", "0.10")}
# These results are computed afresh by methods that may improve, so they need only be close.
TOLERANCES = {"error": 0.1, "distilled": 0.1}


def contents(name):
    return lzma.decompress((FOLDER / f"{name}.pkl.xz").read_bytes())


def unpickle(name):
    for word in NEEDS.keys() & set(name.split("-")):
        pytest.importorskip(*NEEDS[word])
    return pickle.loads(contents(name))


def columns(points):
    """Draws in any of the fixtures' containers, as `[m, d]`."""
    if hasattr(points, "posterior"):
        points = {name: values.values.ravel() for name, values in points.posterior.data_vars.items()}
    if hasattr(points, "items"):
        points = np.column_stack([np.asarray(values) for _, values in points.items()])
    return np.asarray(points, dtype=float)


def of_selection(selection):
    found = {name: getattr(selection, name).tolist() for name in ("indices", "weights", "history")}
    found["points"] = columns(selection.points)[:, :3].tolist()
    return found | {"text": repr(selection), "optimal": selection.optimal}


def of_quantised(selection):
    target = DRAWS if selection.target is None else selection.target
    again = tq.mmd(selection.points, target, selection.kernel, weights=selection.weights)
    return of_selection(selection) | {"mmd": float(again)}


def of_thinned(selection):
    mean, error = selection.estimate(np.tanh(columns(selection.points)[:, :2]))
    report = selection.report
    figures = [report.dropped, report.corrected, report.r_hat, report.ess, report.worth, report.other_worth]
    found = {"mean": mean.tolist(), "error": error.tolist(), "figures": figures, "report": str(report)}
    if selection.target is not None:
        found["kernel"] = selection.kernel(selection.target.points[:3].double()).tolist()
    return of_selection(selection) | found


def of_candidates(candidates):
    found = {"points": candidates.points[:4].tolist(), "names": repr(candidates.names)}
    if candidates.scores is not None:
        found["scores"] = candidates.scores[:4].tolist()
    restored = tq.Quantiser(tq.EnergyKernel())(candidates, 3).points
    assert len(tq.thin(candidates, 5, correct=False)) == 5
    return found | {"restored": columns(restored).tolist()}


def of_ensemble(ensemble):
    found = {"members": len(ensemble), "weights": ensemble.weights.tolist(), "report": repr(ensemble.report)}
    return found | {"prediction": ensemble.predict(INPUT).tolist(), "variance": ensemble.variance(INPUT).tolist()}


def of_callback(callback):
    ensemble = callback.ensemble()
    found = {"held": callback.held, "distilled" if ensemble.report else "chosen": ensemble.predict(INPUT).tolist()}
    callback.step()
    return found | {"steps": callback.state_dict()["steps"]}


def of_wrapper(wrapper):
    return of_callback(wrapper.callback)


def of_stream(stream):
    stream.update(DRAWS + 1, scores=-DRAWS - 1 if isinstance(stream.selection().kernel, tq.SteinKernel) else None)
    return {"seen": stream.seen, "points": stream.selection().points.tolist()}


def of_quantisers(quantisers):
    return {name: quantiser(DRAWS, 4).indices.tolist() for name, quantiser in quantisers.items()}


def of_significance(result):
    scores = {"scores": -DRAWS[:3]} if isinstance(result.kernel, tq.SteinKernel) else {}
    return {"figures": [result.statistic, result.p_value], "kernel": result.kernel.diag(DRAWS[:3], **scores).tolist()}


def of_results(results):
    return {name: repr(result) for name, result in results.items()}


def of_predictive(mixture):
    return {"mean": mixture.mean.tolist(), "density": mixture.log_prob(torch.zeros_like(mixture.mean)).tolist()}


USES = {name.removeprefix("of_"): use for name, use in globals().items() if name.startswith("of_")}


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for key, value in expected.items():
        if isinstance(value, str):
            assert found[key] == value
        else:
            np.testing.assert_allclose(found[key], value, rtol=TOLERANCES.get(key, 1e-5), atol=1e-7, err_msg=key)


@pytest.mark.filterwarnings("ignore::torchquant.TorchquantWarning")
@pytest.mark.parametrize("name", EXPECTED["pickles"])
def test_a_pickle_works_as_it_did_and_can_be_pickled_again(name):
    if name.startswith("results"):
        pytest.importorskip("numpy", "2")  # An older one prints its scalars differently.
    use = USES[name.partition("-")[0]]
    assert_same(use(pickle.loads(pickle.dumps(unpickle(name)))), EXPECTED["pickles"][name])


@pytest.mark.filterwarnings("ignore::torchquant.TorchquantWarning")
@pytest.mark.parametrize("name", [name for name in EXPECTED["pickles"] if name.startswith("thinned")])
def test_a_pickled_selection_has_the_newer_methods(name):
    selection = unpickle(name)
    points = columns(selection.points)
    values = points @ np.sqrt(np.arange(1, points.shape[1] + 1))
    (low, high), errors = selection.quantile(values, [0.1, 0.9])
    chance, error = selection.exceedance(values, np.median(values))
    assert low < np.median(values) < high
    assert (errors > 0).all()
    assert abs(chance - 0.5) < 2 * error


def test_a_pickled_selection_can_be_extended():
    first = unpickle("thinned-plain")
    assert tq.thin(first.target.points, 12, keep=first).indices[:8].equal(first.indices)


@pytest.mark.parametrize("release", [1, 2])
def test_an_older_selection_says_that_it_has_no_error_bars(release):
    selection = pickle.loads((FOLDER.with_name(f"pickles-{release}") / "thin.pkl").read_bytes())
    for method in selection.quantile, selection.exceedance:
        with pytest.raises(ValueError, match="Choose the points with thin"):
            method(np.arange(len(selection)), 0.5)


def names_in(pickled):
    """The module and name of each class or function of ours that a pickle of protocol 2 or 3 names."""
    names = (argument for code, argument, _ in pickletools.genops(pickled) if code.name == "GLOBAL")
    return {tuple(name.split()) for name in names if name.startswith("torchquant")}


def test_every_name_in_a_pickle_is_found_even_if_its_library_is_too_old_to_open_it():
    names = set().union(*(names_in(contents(name)) for name in EXPECTED["pickles"]))
    assert ("torchquant.selection", "Selection") in names
    names.add(("torchquant.ensembles.fingerprints", "Fingerprint"))  # Only a callback on an accelerator holds one.
    for module, name in sorted(names):
        assert callable(pickle.loads(f"c{module}\n{name}\n.".encode()))


def network():
    return torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 3))


@pytest.mark.parametrize("name", ["trunk.pt", "trunk.safetensors"])
def test_a_saved_ensemble_with_one_trunk(name):
    ensemble = tq.Ensemble.load(network(), FOLDER / name)
    assert_same(of_ensemble(ensemble), EXPECTED["pickles"]["ensemble-trunk"])
    assert ensemble.state_dict()["members.0.weight"].shape == (4, 2)


def test_a_saved_callback():
    callback = tq.EnsembleCallback(network(), 3, inputs=DRAWS.float(), output="logits", distil=10, vary="head")
    callback.load_state_dict(torch.load(FOLDER / "callback.pt", weights_only=True))
    assert_same(of_callback(callback), EXPECTED["pickles"]["callback-trunk"])


def test_a_saved_stream():
    stream = tq.StreamingQuantiser(tq.GaussianKernel(), 3, capacity=8)
    stream.load_state_dict(torch.load(FOLDER / "stream.pt", weights_only=True))
    assert_same(of_stream(stream), EXPECTED["pickles"]["stream-gaussian"])
