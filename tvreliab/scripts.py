"""Model scripts: the bundled ones, and loading and adjusting a user's."""

import ast
import filecmp
import json
import os
import runpy
import sys
import traceback
from pathlib import Path
from typing import Any

from tvreliab.errors import ModelError, OptionError, ReliabilityError


def _bundled() -> dict[str, Path]:
    package = Path(__file__).parent
    folder = package / "_models" if (package / "_models").is_dir() else package.parent / "models"
    return {path.stem: path for path in sorted(folder.glob("*.py"))}


def bundled_titles() -> dict[str, str]:
    """The first line of each bundled model's docstring, by name."""
    trees = {name: ast.parse(path.read_bytes()) for name, path in _bundled().items()}
    return {
        name: (ast.get_docstring(tree) or "").partition("\n")[0] for name, tree in trees.items()
    }


def copy_bundled(name: str) -> list[Path]:
    """Copy a bundled model, and the records that it reads, here. It never replaces a file."""
    models = _bundled()
    script = models.get(name.removesuffix(".py").replace("-", "_"))
    if script is None:
        raise OptionError(f"There is no bundled model {name!r}. Choose from: {', '.join(models)}.")
    records = [p for p in script.parent.glob("*.csv") if p.name.encode() in script.read_bytes()]
    # The same record may be here already, from an earlier copy.
    sources = [script, *(p for p in records if not _is_here(p))]
    for source in sources:
        if os.path.lexists(source.name):
            raise OptionError(f"{source.name} is already here. Rename or remove it first.")
    for source in sources:
        try:
            with open(source.name, "xb") as file:
                file.write(source.read_bytes())
        except OSError as error:
            raise OptionError(f"Cannot write {source.name}: {error.strerror}.") from None
    return [Path(source.name) for source in sources]


def _is_here(source: Path) -> bool:
    return Path(source.name).is_file() and filecmp.cmp(source, source.name, shallow=False)


def _failure(path: Path, error: BaseException) -> str:
    lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
    if isinstance(error, SyntaxError) and error.filename == str(path):
        return f"{path}, line {error.lineno}: SyntaxError: {error.msg}"
    kind = "" if isinstance(error, ReliabilityError) else f"{type(error).__name__}: "
    return f"{path}{f', line {lines[-1]}' if lines else ''}: {kind}{error}"


def load(script: str) -> dict[str, Any]:
    """Run a model script; give the names that it defines, `model` among them."""
    path = Path(script)
    if not path.is_file():
        hint = f" `tvreliab init {path.stem}` copies it here." if path.stem in _bundled() else ""
        raise OptionError(f"There is no file {script}.{hint}")
    folder = str(path.resolve().parent)
    sys.path.insert(0, folder)  # as Python does, so that a script can import its neighbours
    try:
        names = runpy.run_path(str(path), run_name="__model__")
    except (Exception, SystemExit) as error:
        raise ModelError(_failure(path, error)) from None
    finally:
        if folder in sys.path:
            sys.path.remove(folder)
    import pymc as pm

    if not isinstance(names.get("model"), pm.Model):
        raise ModelError(f"{path} must define `model`, as in `with pm.Model() as model:`.")
    return names


def source_of(script: str) -> bytes:
    """Empty if it cannot be read: `load` says why."""
    try:
        return Path(script).read_bytes() if Path(script).is_file() else b""
    except OSError:
        return b""


def assign(model: Any, assignment: str) -> None:
    """Apply NAME=VALUE to a `pm.Data`. The value is a number or a list such as [1, 2]."""
    import numpy as np

    name, equals, text = (part.strip() for part in assignment.partition("="))
    data = {v.name: v for v in model.data_vars if hasattr(v, "set_value")}
    if not equals:
        raise OptionError(f"--set takes NAME=VALUE, not {assignment!r}.")
    if name not in data:
        known = f"It has: {', '.join(data)}." if data else "Declare the value with pm.Data."
        raise OptionError(f"--set: the model has no pm.Data named {name!r}. {known}")
    old = data[name].get_value()
    try:
        value = np.array(json.loads(text) if text.startswith("[") else float(text), dtype=float)
    except (TypeError, ValueError):
        value = np.array(np.nan)
    if not np.isfinite(value).all():
        raise OptionError(f"--set {name}: {text!r} is not a finite number or a list of them.")
    if value.shape != np.shape(old):
        raise OptionError(f"--set {name}: the value must have the shape {np.shape(old)}.")
    if (value.astype(data[name].dtype) != value).any() and data[name].dtype[0] != "f":
        raise OptionError(f"--set {name}: it holds whole numbers. Declare it with floats.")
    data[name].set_value(value.astype(data[name].dtype))
