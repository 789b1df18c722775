"""Writing a file whole or not at all, for stored results and for reports.

The content goes into a draft in the same folder, which is flushed to the disk and then renamed over
the file. A rename within a folder is atomic, so a reader, or a crash, finds the old file or the new
one, and never a part. `tvreliab --help` imports this module, so its imports must stay light.
"""

import os
import secrets
import stat
from contextlib import suppress
from enum import Enum, auto
from pathlib import Path

_PERMISSION_BITS = 0o777  # without set-user-ID and the like, which new content must not inherit
_NEW_FILE_PERMISSIONS = 0o666  # as `open` asks for; the user's umask then reduces them
_DRAFT_NAME_BYTES = 8  # so many random bytes keep writers in one folder apart


class Obstacle(Enum):
    """Why a file cannot be written. Each caller puts it in its own words."""

    IS_FOLDER = auto()
    IS_SPECIAL_FILE = auto()  # a device or a pipe, which a rename would destroy
    NO_FOLDER = auto()
    READ_ONLY = auto()  # a rename would succeed all the same, against the owner's wish


def real_path(path: str) -> Path:
    """The file behind any symbolic links. Writing there leaves the links as they are."""
    return Path(os.path.realpath(path))


def obstacle_to_writing(path: str) -> Obstacle | None:
    """What would stop `write`, so that it is known before the content is computed.

    It tries an empty draft, and raises `OSError` for whatever else the system refuses.
    """
    if not os.path.basename(path):
        return Obstacle.IS_FOLDER
    file = real_path(path)
    # `os.path.isdir` would take a folder that may not be entered for one that is absent.
    folder_mode = _mode_of(file.parent)
    if folder_mode is None or not stat.S_ISDIR(folder_mode):
        return Obstacle.NO_FOLDER
    mode = _mode_of(file)
    if mode is not None:
        if stat.S_ISDIR(mode):
            return Obstacle.IS_FOLDER
        if not stat.S_ISREG(mode):
            return Obstacle.IS_SPECIAL_FILE
        if not os.access(file, os.W_OK):
            return Obstacle.READ_ONLY
    draft = _draft_beside(file)
    draft.touch(exist_ok=False)
    draft.unlink()
    return None


def write(file: Path, *parts: bytes) -> None:
    """Make `parts`, one after the other, the content of `file`, which is a `real_path`.

    An existing file keeps its permissions. After an error or Ctrl-C it is as it was, and no draft
    is left.
    """
    old_mode = _mode_of(file)
    permissions = _NEW_FILE_PERMISSIONS if old_mode is None else old_mode & _PERMISSION_BITS

    def create(name: str, flags: int) -> int:
        return os.open(name, flags, permissions)  # the draft of a private file is private too

    draft = _draft_beside(file)
    try:
        with open(draft, "xb", opener=create) as stream:
            if old_mode is not None:
                with suppress(OSError):  # some file systems have no permissions
                    draft.chmod(permissions)  # restores what the umask took away
            stream.writelines(parts)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, file)
    except BaseException:
        with suppress(OSError):
            draft.unlink()
        raise
    _sync_folder(file.parent)


def _mode_of(path: Path) -> int | None:
    """The type and the permissions of `path`, or None if it does not exist."""
    try:
        return path.stat().st_mode
    except (FileNotFoundError, NotADirectoryError):
        return None


def _draft_beside(file: Path) -> Path:
    return file.with_name(f".tvreliab-{secrets.token_hex(_DRAFT_NAME_BYTES)}.tmp")


def _sync_folder(folder: Path) -> None:
    """Make the rename itself survive a loss of power, on the systems that can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
