import ast
import re
from pathlib import Path

import pytest

import tvreliab as tv

ROOT = Path(__file__).parent.parent
LAYERS = ["errors", "diagnostics", "hints", "records", "numeric", "workers", "calls"]
LAYERS += ["processes", "graph", "declare", "bayes", "instant", "period"]
LAYERS += ["crossing", "paths", "classical"]
LAYERS += ["results", "lifecycle", "checks", "methods", "surrogates", "decisions", "analysis"]
LAYERS += ["figures", "sweeps", "storage", "views"]
LAYERS += ["_public", "__init__", "scripts", "flags", "cli", "__main__"]
SEE_THE_MODEL = (
    "hints",
    "processes",
    "graph",
    "declare",
    "checks",
    "methods",
    "surrogates",
    "decisions",
)
SEE_THE_MODEL += ("analysis", "figures", "sweeps", "views", "scripts")
NUMERIC_GRAPH = ("problem", "layout", "functions_of_r")


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


def test_imports_run_one_way_and_the_numerics_never_see_pymc():
    for path in (ROOT / "tvreliab").rglob("*.py"):
        layer = path.relative_to(ROOT / "tvreliab").parts[0].removesuffix(".py")
        for module in imports(path):
            package, *parts = module.split(".")
            if package == "tvreliab" and parts:
                assert LAYERS.index(parts[0]) <= LAYERS.index(layer), (path, module)
            if layer not in SEE_THE_MODEL:
                assert package not in ("pymc", "pytensor"), (path, module)
                assert parts[:1] != ["graph"] or parts[1] in NUMERIC_GRAPH, (path, module)


def test_an_editor_finds_the_public_names():
    assert "failure_probability" in dir(tv)


@pytest.mark.filterwarnings("ignore::tvreliab.errors.ReliabilityWarning")
@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))], ids=lambda p: p.name
)
def test_the_examples_in_the_docs_run_and_their_links_resolve(page):
    text, names = page.read_text(), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
