"""The docs run, the reference is complete, and imports follow the layers."""

import ast
import re
from pathlib import Path

import pyro
import pytest

import torchquant as tq

ROOT = Path(__file__).parents[1]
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
    {"candidates", "discrepancy", "quantiser", "selection", "sharding", "weights"},
    {"draws"},
    {"networks"},
    {"adapters"},
    {"ensembles", "plotting", "streaming", "thinning"},
]


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda page: page.name)
def test_the_snippets_run(page, tmp_path, monkeypatch):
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


def test_imports_follow_the_layers():
    level = {name: number for number, layer in enumerate(LAYERS) for name in layer}
    for path in set((ROOT / "torchquant").rglob("*.py")) - {ROOT / "torchquant/__init__.py"}:
        own = path.relative_to(ROOT / "torchquant").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                package, *rest = (getattr(node, "module", None) or node.names[0].name).split(".")
                assert package != "torchquant" or level[rest[0]] <= level[own], path
                assert package not in {"pyro", "numpyro", "jax", "arviz", "xarray", "lightning"} or own == "adapters", (
                    path
                )
