"""Output files: checked before the work, and written whole or not at all."""

import os
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tvreliab.errors import OptionError


def _beside(path: Path) -> Path:
    return path.with_name(f".tvreliab-{secrets.token_hex(6)}.tmp")


def checked(path: Any, option: str, keep: Mapping[str, Any] | None = None) -> Path:
    """The file that `path` leads to, if it can be written and is none of those to `keep`."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise OptionError(f"{option} must be the name of a file, not {path!r}.")
    try:
        real = Path(os.path.realpath(os.path.expanduser(path)))
        for role, other in (keep or {}).items():
            both = real.exists() and os.path.exists(other)
            if real == Path(os.path.realpath(other)) or (both and real.samefile(other)):
                raise OptionError(f"{option}: {path} is {role}. Choose another name.")
        if os.fspath(path).endswith(("/", os.sep)) or (real.exists() and not real.is_file()):
            raise OptionError(f"{option}: {path} is a folder or a device. Name a file.")
        if not real.parent.is_dir():
            raise OptionError(f"{option}: the folder of {path} does not exist.")
        if real.exists() and not os.access(real, os.W_OK):
            raise OptionError(f"{option}: {path} is read-only.")
        trial = _beside(real)
        trial.touch(exist_ok=False)
        trial.unlink()
    except OptionError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise OptionError(f"{option}: cannot write {path}: {reason}.") from None
    return real


def write(path: Path, text: str) -> None:
    draft = _beside(path)
    try:
        with open(draft, "xb") as file:
            file.write(text.encode(errors="backslashreplace"))
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            draft.chmod(path.stat().st_mode & 0o777)
        os.replace(draft, path)
    except OSError as error:
        raise OptionError(f"Cannot write {path.name}: {error.strerror}.") from None
    finally:
        draft.unlink(missing_ok=True)
