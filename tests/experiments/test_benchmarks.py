"""The scripts behind the README's figures, on tiny inputs. What they say about time is not judged."""

import importlib
import json
import os
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import pdist, squareform
from scipy.stats import gmean

import torchquant as tq
from experiments.benchmarks import scaling, solvers, strategies
from experiments.measure import in_new_process
from experiments.posteriordb.models import POSTERIORS, load
from experiments.summary_errors import NAMES, Judge
from tests.reference import run_python

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
CHAINS, DRAWS = 2, 256


def tables_in(printed):
    """Each Markdown table, as a list of rows that map the header to the cells."""
    assert not re.search(r"\b(nan|inf)\b", printed)
    tables = []
    for text in re.split(r"^(?=.*\n\|---)", printed, flags=re.MULTILINE)[1:]:
        lines = re.findall(r"^\|(.*)\|$", text, re.MULTILINE)  # the peers log between rows
        header, _, *rows = ([cell.strip() for cell in line.split("|")] for line in lines)
        tables.append([dict(zip(header, row, strict=True)) for row in rows])
    return tables


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    """Made-up data and draws, in the database's layout. The draws are independent, but not from the posteriors."""
    checkout, random = tmp_path_factory.mktemp("posteriordb"), np.random.default_rng(0)

    def real(*shape):
        return random.standard_normal(shape)

    def positive(*shape):
        return np.exp(real(*shape) / 10)

    def write(folder, name, content):
        (folder := checkout / "posterior_database" / folder).mkdir(parents=True, exist_ok=True)
        with zipfile.ZipFile(folder / f"{name}.json.zip", "w") as archive:
            archive.writestr(f"{name}.json", json.dumps(content, default=np.ndarray.tolist))

    def chain(sites):
        columns = {}
        for site, (draw, width) in sites.items():
            names = [site] if width is None else [f"{site}[{column + 1}]" for column in range(width)]
            columns |= {name: draw(DRAWS) for name in names}
        return columns

    posteriors = {
        "diamonds-diamonds": (
            {"X": real(6, 4), "Y": real(6)},
            {"b": (real, 3), "Intercept": (real, None), "sigma": (positive, None)},
        ),
        "eight_schools-eight_schools_noncentered": (
            {"y": real(3), "sigma": positive(3)},
            {"theta": (real, 3), "mu": (real, None), "tau": (positive, None)},
        ),
        "hudson_lynx_hare-lotka_volterra": (
            {"y_init": positive(2), "y": positive(1, 2)},
            {"theta": (positive, 4), "z_init": (positive, 2), "sigma": (positive, 2)},
        ),
        "kidiq-kidscore_interaction": (
            {"mom_hs": np.arange(6) % 2, "mom_iq": real(6), "kid_score": real(6)},
            {"beta": (real, 4), "sigma": (positive, None)},
        ),
        "sblrc-blr": ({"X": real(6, 4), "y": real(6)}, {"beta": (real, 4), "sigma": (positive, None)}),
    }
    for name, (data, sites) in posteriors.items():
        write("data/data", name.partition("-")[0], data)
        write("reference_posteriors/draws/draws", name, [chain(sites) for _ in range(CHAINS)])
    return checkout


@pytest.fixture(scope="module")
def beside_peers(checkout, tmp_path_factory):
    """The tables of the commands that import peers. Those switch JAX to float64, so they share another process."""
    # A peer that was missing only from the other process would be a failure, and not a skip.
    for peer in ("coreax", "goodpoints", "kernax", "stein_thinning"):
        importlib.import_module(peer)
    commands = {
        "greedy": ["experiments.benchmarks", "--quick", "--only", "greedy"],
        "passes": ["experiments.benchmarks", "--quick", "--only", "passes"],
        "compression": ["experiments.benchmarks", "--quick", "--only", "compression"],
        "posteriordb": ["experiments.posteriordb", str(checkout), "--only", "sblrc-blr"],
    }
    program = f"""
        import pathlib, runpy, sys
        import jax
        from experiments.models import chains

        jax.config.update("jax_disable_most_optimizations", True)  # compiling is nearly all of the work
        chains.CACHE = pathlib.Path({str(tmp_path_factory.mktemp("cache"))!r})
        for module, *sys.argv[1:] in {list(commands.values())!r}:
            print("NEXT COMMAND")
            runpy.run_module(module, run_name="__main__")
    """
    _, *printed = run_python(program, cwd=ROOT).split("NEXT COMMAND")
    return dict(zip(commands, map(tables_in, printed), strict=True))


def column(table, heading):
    """The numbers under a heading, by the first cell of their rows."""
    return {next(iter(row.values())): float(row[heading].split()[0].replace(",", "")) for row in table}


def test_every_peer_picks_our_greedy_indices(beside_peers):
    (table,) = beside_peers["greedy"]
    rivals = [row for row in table if "torchquant" not in row["library"]]
    assert {row["library"] for row in rivals} == {"kernax", "goodpoints", "coreax", "stein-thinning"}
    assert {row["same indices"] for row in rivals} == {"yes"}


def test_a_step_is_timed_beside_its_pass(beside_peers):
    ((row,),) = beside_peers["passes"]
    step, one_pass, ratio = (float(row[name].replace(",", "")) for name in ("µs a step", "µs a pass", "passes a step"))
    assert ratio == pytest.approx(step / one_pass, rel=0.02)


@pytest.mark.parametrize("d", [2, 10])
def test_every_compression_beats_independent_draws(d, beside_peers):
    table, _ = beside_peers["compression"]
    errors = column(table, f"d = {d}: MMD × 1000")
    # At this size, every 16th point is no more than the 16 that are wanted, so that row compresses nothing.
    del errors["**torchquant** `Greedy()` on every 16th point"]
    squared = pdist(np.random.default_rng(d).standard_normal((256, d)), "sqeuclidean")
    gram = np.exp(-squareform(squared) / np.median(squared))
    independent = 1000 * np.sqrt((1 - gram.mean()) / 16)  # This is the root of their expected squared MMD.
    assert len(errors) == 8
    assert 0 < min(errors.values()) <= max(errors.values()) < 0.7 * independent


@pytest.mark.parametrize("d", [2, 10])
def test_the_compression_table_holds_the_mmd_of_its_points(d, beside_peers):
    table, _ = beside_peers["compression"]
    x = np.random.default_rng(d).standard_normal((256, d))
    chosen = tq.Quantiser(tq.GaussianKernel(), refine=3)(x, 16).indices.numpy()
    squared = pdist(x, "sqeuclidean")
    gram = np.exp(-squareform(squared) / np.median(squared))
    weights = np.bincount(chosen, minlength=256) / 16 - 1 / 256
    printed = column(table, f"d = {d}: MMD × 1000")["**torchquant** `Greedy()`, `refine=3`"]
    assert printed == pytest.approx(1000 * np.sqrt(weights @ gram @ weights), rel=0.01)


def test_kernel_thinnings_are_compared_at_equal_sizes(beside_peers):
    _, table = beside_peers["compression"]
    for ours, *theirs in (table[:3], table[3:]):
        assert {row["size"] for row in theirs} == {ours["size"]}
        assert all(float(row["MMD × 1000"]) > 0 for row in (ours, *theirs))


def test_the_posteriordb_comparison(beside_peers, checkout):
    overall, by_posterior = beside_peers["posteriordb"]
    energies = column(overall, "energy")
    assert len(energies) == 6
    assert column(by_posterior, "sblrc") == energies
    assert 0.7 < energies["every k-th draw"] < 1.5  # which are independent draws, the unit of the table
    data, draws = load(checkout, "sblrc-blr")
    first, second = np.split(
        tq.adapters.from_pyro(POSTERIORS["sblrc-blr"], draws, model_args=(data,)).points.numpy(), 2
    )
    held_out = [
        Judge(unseen, 64)(seen[tq.thin(seen, 64).indices]) for seen, unseen in [(first, second), (second, first)]
    ]
    expected = gmean(held_out)[NAMES.index("energy")]
    assert energies["torchquant `thin`, without scores"] == pytest.approx(expected, abs=0.0051)


@pytest.mark.parametrize("posterior", POSTERIORS)
def test_each_posterior_is_read_and_scored(posterior, checkout):
    with zipfile.ZipFile(next(checkout.rglob(f"{posterior}.json.zip"))) as archive:
        chains = json.loads(archive.read(f"{posterior}.json"))
    data, draws = load(checkout, posterior)
    candidates = tq.adapters.from_pyro(POSTERIORS[posterior], draws, model_args=(data,))
    assert candidates.scores.shape == (CHAINS * DRAWS, len(chains[0]))
    assert (candidates.scores.std(0) > 0).all()
    if "eta" in draws:
        draws["theta"] = draws["mu"][:, None] + draws["tau"][:, None] * draws["eta"]
    for name in chains[0]:
        site, _, number = name.rstrip("]").partition("[")
        values = draws[site][:, int(number) - 1] if number else draws[site]
        np.testing.assert_allclose(values, np.concatenate([chain[name] for chain in chains]))


def test_the_solvers_benchmark(capsys):
    solvers.main(quick=True)
    (race,), reach = tables_in(capsys.readouterr().out)
    assert race["at least as good"] == "1/1"
    assert [(row["d"], row["n"], row["s"]) for row in reach] == [("4", "30", "3"), ("38", "30", "3")]


def test_the_strategies_benchmark(capsys):
    strategies.main(quick=True)
    (table,) = tables_in(capsys.readouterr().out)
    ratios = column(table, "KSD, 20 of 200, d = 2")
    x, stein = np.random.default_rng(0).standard_normal((200, 2)), tq.SteinKernel(tq.IMQKernel())
    gram = stein(x, scores_x=-x)
    ksds = {}
    for name, options in strategies.SETTINGS.items():
        chosen = tq.Quantiser(stein, **options)(x, 20, scores=-x).indices
        ksds[f"`{name}`"] = float(gram[chosen][:, chosen].mean().sqrt())
    assert ratios == pytest.approx({name: ksd / ksds["`Greedy()`"] for name, ksd in ksds.items()}, abs=0.0051)


def test_the_scaling_benchmark(capsys, monkeypatch):
    monkeypatch.setattr(scaling, "in_new_process", lambda function, *arguments: function(*arguments))
    scaling.main(quick=True)
    (in_memory,), (from_files,) = tables_in(capsys.readouterr().out)
    assert in_memory["100 points, d = 10"] == from_files["20 points from 7 MB of files"] == "`thin`"


def test_a_measurement_gets_a_new_process():
    assert in_new_process(os.getpid) != os.getpid()
