"""Model scripts: the bundled ones, and loading and adjusting a user's.

PyMC and NumPy are imported only where a script is run, so that `tvreliab --help` stays quick.
"""

import ast
import filecmp
import json
import os
import runpy
import sys
import traceback
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tvreliab.errors import ModelError, OptionError, ReliabilityError

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    from tvreliab.hints import Model


def bundled_titles() -> dict[str, str]:
    """The first line of each bundled model's docstring, by name."""
    titles = {}
    for name, path in _bundled_scripts().items():
        docstring = ast.get_docstring(ast.parse(path.read_bytes())) or ""
        titles[name] = docstring.partition("\n")[0]
    return titles


def copy_bundled(name: str) -> list[Path]:
    """Copy a bundled model, and the records that it reads, here. It never replaces a file."""
    scripts = _bundled_scripts()
    script = scripts.get(name.removesuffix(".py").replace("-", "_"))
    if script is None:
        raise OptionError(f"There is no bundled model {name!r}. Choose from: {', '.join(scripts)}.")
    code = script.read_bytes()
    records = [path for path in script.parent.glob("*.csv") if path.name.encode() in code]
    # The same record may be here already, from an earlier copy.
    sources = [script, *(record for record in records if not _has_copy_here(record))]
    for source in sources:
        if os.path.lexists(source.name):
            raise OptionError(f"{source.name} is already here. Rename or remove it first.")
    for source in sources:
        try:
            # Mode "x" refuses a file that has appeared since. `storage.atomic` would replace it.
            with open(source.name, "xb") as file:
                file.write(source.read_bytes())
        except OSError as error:
            raise OptionError(f"Cannot write {source.name}: {error.strerror}.") from None
    return [Path(source.name) for source in sources]


def run_script(script: str) -> dict[str, Any]:
    """Run a model script, and give the names that it defines, with `model` among them."""
    path = Path(script)
    if not path.is_file():
        is_bundled = path.stem in _bundled_scripts()
        hint = f" `tvreliab init {path.stem}` copies it here." if is_bundled else ""
        raise OptionError(f"There is no file {script}.{hint}")
    folder = str(path.resolve().parent)
    sys.path.insert(0, folder)  # as Python does, so that a script can import its neighbours
    try:
        # Under this name, the script's `if __name__ == "__main__":` part does not run.
        names = runpy.run_path(str(path), run_name="__model__")
    except (Exception, SystemExit) as error:
        raise ModelError(_failure_in_words(path, error)) from None
    finally:
        if folder in sys.path:
            sys.path.remove(folder)

    import pymc as pm

    if not isinstance(names.get("model"), pm.Model):
        raise ModelError(f"{path} must define `model`, as in `with pm.Model() as model:`.")
    return names


def source_of(script: str) -> bytes:
    """The script's bytes. They are empty if it cannot be read, and `run_script` then says why."""
    try:
        return Path(script).read_bytes() if Path(script).is_file() else b""
    except OSError:
        return b""


def set_data(model: "Model", assignment: str) -> None:
    """Apply NAME=VALUE to a `pm.Data`. The value is a number or a list such as [1, 2]."""
    import numpy as np

    name, equals_sign, text = (part.strip() for part in assignment.partition("="))
    if not equals_sign:
        raise OptionError(f"--set takes NAME=VALUE, not {assignment!r}.")
    settable = {data.name: data for data in model.data_vars if hasattr(data, "set_value")}
    if name not in settable:
        hint = f"It has: {', '.join(settable)}." if settable else "Declare the value with pm.Data."
        raise OptionError(f"--set: the model has no pm.Data named {name!r}. {hint}")
    data = settable[name]

    value = _finite_numbers_in(text)
    if value is None:
        raise OptionError(f"--set {name}: {text!r} is not a finite number or a list of them.")
    shape = np.shape(data.get_value())
    if value.shape != shape:
        raise OptionError(f"--set {name}: the value must have the shape {shape}.")
    converted = value.astype(data.dtype)
    if converted.dtype.kind != "f" and (converted != value).any():
        raise OptionError(f"--set {name}: it holds whole numbers. Declare it with floats.")
    data.set_value(converted)


def _bundled_scripts() -> dict[str, Path]:
    package = Path(__file__).parent
    folder = package / "_models"  # where a wheel has them
    if not folder.is_dir():
        folder = package.parent / "models"  # where a checkout has them
    return {path.stem: path for path in sorted(folder.glob("*.py"))}


def _has_copy_here(source: Path) -> bool:
    return Path(source.name).is_file() and filecmp.cmp(source, source.name, shallow=False)


def _failure_in_words(script: Path, error: BaseException) -> str:
    """One line in place of a traceback: the script's last line in it, and the error."""
    if isinstance(error, SyntaxError) and error.filename == str(script):
        return f"{script}, line {error.lineno}: SyntaxError: {error.msg}"
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(script)]
    place = f"{script}, line {lines[-1]}" if lines else str(script)
    if isinstance(error, ReliabilityError):
        return f"{place}: {error}"
    return f"{place}: {type(error).__name__}: {error}"


def _finite_numbers_in(text: str) -> "NDArray[np.float64] | None":
    import numpy as np

    try:
        numbers = np.array(json.loads(text) if text.startswith("[") else float(text), dtype=float)
    except (TypeError, ValueError):
        return None
    return numbers if np.isfinite(numbers).all() else None
