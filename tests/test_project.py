"""The docs run, the reference is complete, and imports follow the layers."""

import ast
import graphlib
import pkgutil
import re
from collections import Counter
from functools import cache
from pathlib import Path
from unittest import mock

import pytest

import torchquant as tq

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "torchquant"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = {name: getattr(module, name) for module in (tq, tq.adapters, tq.plotting) for name in module.__all__}
LAYERS = [
    {"_support", "_moved"},
    {"_native"},
    {"kernels"},
    {"targets"},
    {"engine"},
    {"solvers"},
    {"strategies"},
    {"candidates", "discrepancy", "losses", "quantiser", "selection", "weights"},
    {"draws"},
    {"diagnostics", "moving", "networks"},
    {"adapters"},
    {"sources"},
    {"ensembles", "plotting", "repairing", "significance", "streaming", "thinning"},
]


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda page: page.name)
def test_the_snippets_run(page, tmp_path, monkeypatch):
    import pyro

    monkeypatch.chdir(tmp_path)
    with pyro.get_param_store().scope():
        exec(compile("\n".join(snippets(page)), page.name, "exec"), {"__name__": "snippets"})


def test_links_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / link).exists(), f"{page.name}: {link}"


def test_every_public_name_has_an_example_and_is_in_the_reference():
    reference = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    for name, value in PUBLIC.items():
        assert re.search(rf"[`.]{name}\b", reference), name
        assert not callable(value) or ">>>" in value.__doc__, name


def test_the_experiments_import_only_what_exists():
    """The experiments are run only before a release, so a rename would otherwise break one unseen."""
    for path in (ROOT / "experiments").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchquant"):
                for alias in node.names:
                    pkgutil.resolve_name(f"{node.module}.{alias.name}")


def test_every_switch_of_the_ablation_names_something_that_exists():
    from experiments.harm import ablation

    for _, patches in ablation.MECHANISMS.values():
        for name, replacement in patches.items():
            patch = mock.patch(f"torchquant.thinning.{name}", replacement)
            with patch:
                assert patch.temp_original is not replacement


@cache
def syntax_trees():
    return {path: ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}


@cache
def import_statements(path):
    return [node for node in ast.walk(syntax_trees()[path]) if isinstance(node, ast.Import | ast.ImportFrom)]


def imports():
    """Each module's layer, with the parts of every name that it imports from."""
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in import_statements(path):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path}: the compile cache follows only absolute imports"
                yield path, layer, node.module.split(".")
            elif isinstance(node, ast.Import):
                assert not node.names[0].name.startswith("torchquant"), f"{path}: the compile cache needs `from`"
                yield path, layer, node.names[0].name.split(".")


def test_imports_follow_the_layers():
    level = {name: number for number, layer in enumerate(LAYERS) for name in layer}
    for path, own, (package, *rest) in imports():
        assert package != "torchquant" or level[rest[0]] <= level[own], path
        assert (
            package not in {"pyro", "numpyro", "jax", "arviz", "xarray", "lightning", "transformers", "peft"}
            or own == "adapters"
        ), path


def test_the_solvers_know_nothing_of_kernels():
    layers = {name[1] for _, own, name in imports() if own == "solvers" and name[0] == "torchquant"}
    assert layers == {"_support", "_native", "solvers"}


def test_other_libraries_private_modules_have_one_home():
    private = {
        path.name
        for path, _, (package, *rest) in imports()
        if package != "torchquant" and any(part.startswith("_") for part in rest)
    }
    assert private == {"private_apis.py"}


def source_of(module):
    stem = ROOT.joinpath(*module.split("."))
    return next((path for path in (stem.with_suffix(".py"), stem / "__init__.py") if path.is_file()), None)


def test_no_files_import_each_other_in_a_circle():
    """Imports inside functions count too, since that is where a circle is usually hidden."""
    imported = {
        path: {
            source_of(f"{node.module}.{alias.name}") or source_of(node.module)
            for node in import_statements(path)
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchquant")
            for alias in node.names
        }
        for path in syntax_trees()
    }
    order = list(graphlib.TopologicalSorter(imported).static_order())  # which raises at a circle, and names it
    assert order.index(PACKAGE / "kernels/base.py") < order.index(PACKAGE / "quantiser/quantiser.py")


def test_the_tests_do_not_import_thinning():
    assert not [path for path, own, name in imports() if own == "significance" and "thinning" in name]


def test_a_class_name_has_one_meaning():
    """Pyro's and NumPyro's adapters each have their own form of the same three ideas."""
    classes = [node for tree in syntax_trees().values() for node in tree.body if isinstance(node, ast.ClassDef)]
    counts = Counter(node.name.lstrip("_") for node in classes)
    assert {name for name, count in counts.items() if count > 1} == {"ModelDensity", "OnAllData", "PotentialDensity"}


def test_only_one_file_knows_of_pythons_warnings():
    assert {path.name for path, _, name in imports() if name == ["warnings"]} == {"notices.py"}
