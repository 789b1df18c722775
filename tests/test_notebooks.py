"""The example notebooks, each in a kernel of this interpreter.

A cell with the tag "warns" must raise a ReliabilityWarning, and one with the tag "plot" must draw.
Any other warning fails the test.
"""

import json
import os
import re
import shutil
import sys
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

ROOT = Path(__file__).parent.parent
NOTEBOOKS = sorted(ROOT.glob("examples/*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def execute(notebook, folder, scratch):
    """Run `notebook` with `folder` as the working folder; the kernel's files go to `scratch`."""
    spec = scratch / "kernels" / "own"
    spec.mkdir(parents=True)
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (spec / "kernel.json").write_text(
        json.dumps({"argv": argv, "display_name": "own", "language": "python"})
    )
    manager = AsyncKernelManager(
        kernel_name="own",
        kernel_spec_manager=KernelSpecManager(kernel_dirs=[str(spec.parent)]),
        connection_file=str(scratch / "connection.json"),
        ip="127.0.0.1",
    )
    env = {k: v for k, v in os.environ.items() if k not in ("MPLBACKEND", "PYTHONWARNINGS")}
    env |= {"PYTHONPATH": str(ROOT), "IPYTHONDIR": str(scratch / "ipython")}
    client = NotebookClient(notebook, km=manager, timeout=600)
    client.execute(cwd=str(folder), env=env, cleanup_kc=True)


def faults(notebook):
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        tags = cell.metadata.get("tags", [])
        # A live progress bar can redirect a warning to a display.
        text = "\n".join(
            output.get("text") or output.get("data", {}).get("text/plain", "")
            for output in cell.outputs
        )
        heard = set(re.findall(r"\b(\w*Warning):", re.sub(r"\x1b\[[\d;]*m", "", text)))
        if heard != ({"ReliabilityWarning"} if "warns" in tags else set()):
            yield f"warnings {sorted(heard)} from:\n{cell.source}\n{text}"
        if any("image/png" in output.get("data", {}) for output in cell.outputs) != (
            "plot" in tags
        ):
            yield f"plot missing or not tagged in:\n{cell.source}"


def files_in(folder):
    return {path for path in folder.rglob("*") if "__pycache__" not in path.parts}


@each_notebook
@pytest.mark.long
def test_a_notebook_runs_and_draws_and_leaves_no_files(path, tmp_path):
    clone = tmp_path / "clone"
    for name in ("examples", "models"):
        shutil.copytree(ROOT / name, clone / name)
    before, notebook = files_in(clone), nbformat.read(path, 4)
    execute(notebook, clone / "examples", tmp_path)
    assert not (found := list(faults(notebook))), "\n\n".join(found)
    assert files_in(clone) == before


@each_notebook
def test_a_notebook_is_listed_and_has_plots_and_sound_links_but_no_outputs(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    assert f"({path.name})" in (path.parent / "README.md").read_text("utf-8")
    assert any("plot" in cell.metadata.get("tags", []) for cell in notebook.cells)
    for cell in notebook.cells:
        assert not cell.get("outputs") and not cell.get("execution_count")
        for target in re.findall(r"\]\((?!http)([^)#]+)", cell.source):
            assert (path.parent / target).exists(), target


def test_an_error_a_stray_warning_and_a_missing_plot_are_noticed(tmp_path):
    cell = nbformat.v4.new_code_cell
    notebook = nbformat.v4.new_notebook()
    notebook.cells = [
        cell(f"import sys, warnings; assert sys.prefix == {sys.prefix!r}"),
        cell("warnings.warn('stray')"),
        cell("pass", metadata={"tags": ["plot"]}),
        cell("pass", metadata={"tags": ["warns"]}),
        cell("1 / 0"),
    ]
    with pytest.raises(CellExecutionError, match="ZeroDivisionError"):
        execute(notebook, tmp_path, tmp_path)
    assert len(list(faults(notebook))) == 3
