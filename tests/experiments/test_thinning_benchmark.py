"""The benchmarks of thinning, embeddings and repair, on tiny inputs. What they say about time is not judged."""

import pytest

from experiments.benchmarks import embeddings, repair, thinning
from tests.experiments.test_benchmarks import tables_in

pytestmark = pytest.mark.slow


def test_independent_draws_have_errors_of_one():
    assert thinning.errors(thinning.normal_draws(500, 2000)) == pytest.approx([1, 1, 1], abs=0.1)


def test_the_quick_mode(capsys, monkeypatch):
    monkeypatch.setattr(thinning, "in_new_process", lambda function, *arguments: function(*arguments))
    thinning.main(quick=True)
    (theirs, *ours), (wide,), (large,) = tables_in(capsys.readouterr().out)
    assert float(theirs["speed over Compress++'s"]) == 1
    assert all(float(row["error of means"]) < 0.9 for row in (*ours, wide, large))


def test_exact_greedy_of_embeddings_has_plain_torchs_error(capsys, monkeypatch):
    monkeypatch.setattr(embeddings, "in_new_process", lambda function, *arguments: function(*arguments))
    embeddings.main(quick=True)
    (plain, greedy, *others), (mapped,) = tables_in(capsys.readouterr().out)
    assert plain["MMD over its"] == greedy["MMD over its"] == "1.000"
    assert all(0.8 < float(row["MMD over its"]) < 1.2 for row in others)
    assert mapped["landmarks"] == "128"


def test_repair_is_timed_beside_nuts_and_judged_against_the_truth(capsys, monkeypatch):
    monkeypatch.setattr(repair, "in_new_process", lambda function, *arguments: function(*arguments))
    repair.main(quick=True)
    methods, (normal,) = tables_in(capsys.readouterr().out)
    assert len(methods) == 3
    assert max(float(normal["means"]), float(normal["deviations"])) < 0.05
