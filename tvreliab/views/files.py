"""The files that the user names for output, with errors that speak of the option.

`storage.atomic` does the checking and the writing.
"""

import os
from collections.abc import Mapping
from pathlib import Path

from tvreliab.errors import OptionError
from tvreliab.storage import atomic
from tvreliab.storage.atomic import Obstacle

_MESSAGES = {
    Obstacle.IS_FOLDER: "{path} is a folder or a device. Name a file.",
    Obstacle.IS_SPECIAL_FILE: "{path} is a folder or a device. Name a file.",
    Obstacle.NO_FOLDER: "the folder of {path} does not exist.",
    Obstacle.READ_ONLY: "{path} is read-only.",
}


def checked(path: object, option: str, keep: Mapping[str, str | Path] | None = None) -> Path:
    """The file that `path` leads to, if it can be written. Call this before the work.

    `keep` has the files that must not be replaced, by what a message calls them.
    """
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise OptionError(f"{option} must be the name of a file, not {path!r}.")
    try:
        name = os.path.expanduser(os.fsdecode(path))
        file = atomic.real_path(name)
        clashes = [role for role, other in (keep or {}).items() if _is_same_file(file, other)]
        obstacle = None if clashes else atomic.obstacle_to_writing(name)
    except (OSError, ValueError) as error:  # a ValueError is for a null character in the name
        reason = getattr(error, "strerror", error)
        raise OptionError(f"{option}: cannot write {path}: {reason}.") from None
    if clashes:
        raise OptionError(f"{option}: {path} is {clashes[0]}. Choose another name.")
    if obstacle is not None:
        raise OptionError(f"{option}: {_MESSAGES[obstacle].format(path=path)}")
    return file


def write(path: Path, text: str) -> None:
    """Write `text` as UTF-8, whole or not at all, to a file that `checked` has given."""
    try:
        atomic.write(path, text.encode(errors="backslashreplace"))
    except OSError as error:
        raise OptionError(f"Cannot write {path.name}: {error.strerror}.") from None


def _is_same_file(file: Path, other: str | Path) -> bool:
    """By name, which works before either exists, or by identity, which finds hard links."""
    if file == atomic.real_path(os.fspath(other)):
        return True
    return file.exists() and os.path.exists(other) and file.samefile(other)
