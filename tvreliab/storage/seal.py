"""Sealed files: written whole or not at all, and checked before anything parses them.

The seal is a last line of text, after the end of the HDF5 data, where NetCDF readers do not look.
Its form must be the same in every version of the format, so that any release can tell a newer file
from a damaged one.
"""

import hashlib
import os
import re
import stat
from contextlib import suppress

from tvreliab.errors import StorageError

VERSION = 1
MAX_BYTES = 2**30
MARK = "tvreliab_format"  # the global attribute that holds the version
_SEAL = re.compile(rb"\ntvreliab format (\d{1,9}) sha256 ([0-9a-f]{64})\n\Z")
_NETCDF = (b"\x89HDF\r\n\x1a\n", b"CDF\x01", b"CDF\x02", b"CDF\x05")
NEWER = "It is from a newer release: upgrade tvreliab to open it."


def check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise StorageError(
            f"It takes {size:,} bytes or more, and the limit for a stored result is {MAX_BYTES:,}."
        )


def seal(content: bytes, version: int = VERSION) -> bytes:
    """The line to follow `content`. The checksum covers every byte before itself."""
    start, digest = b"\ntvreliab format %d sha256 " % version, hashlib.sha256(content)
    digest.update(start)
    return start + digest.hexdigest().encode() + b"\n"


def _regular(path: str) -> os.stat_result:
    status = os.stat(path)
    if stat.S_ISDIR(status.st_mode):
        raise StorageError("It is a folder. Give the name of a file.")
    if not stat.S_ISREG(status.st_mode):
        raise StorageError("It is not a regular file.")
    return status


def destination(path: str) -> tuple[str, int | None]:
    """The file that `path` stands for, and its permissions if it exists."""
    if not os.path.basename(path):
        raise StorageError("It is a folder. Give the name of a file.")
    path = os.path.realpath(path)
    if not os.path.isdir(folder := os.path.dirname(path)):
        with suppress(FileNotFoundError, NotADirectoryError):
            os.stat(folder)  # a lack of permission is not a missing folder
        raise StorageError(f"There is no folder {folder!r}. Create it first.")
    try:
        mode = stat.S_IMODE(_regular(path).st_mode)
    except FileNotFoundError:
        return path, None
    if not os.access(path, os.W_OK):
        raise StorageError("There is no permission to overwrite it.")
    return path, mode


def write(path: str, mode: int | None, content: bytes) -> None:
    last, folder = seal(content), os.path.dirname(path)
    check_size(len(content) + len(last))
    temporary = os.path.join(folder, f".tvreliab-{os.urandom(8).hex()}.tmp")
    try:
        with open(temporary, "xb") as file:
            if mode is not None:
                with suppress(OSError):  # some file systems have no permissions
                    os.chmod(temporary, mode)
            file.write(content)
            file.write(last)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except BaseException:
        with suppress(OSError):
            os.unlink(temporary)
        raise
    with suppress(OSError):  # not every system can sync a folder
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def _unsealed(content: bytes) -> str:
    if not content:
        return "The file is empty."
    if MARK.encode() in content:
        return (
            "The file is damaged: it has been cut short, or changed by another program, and its "
            "checksum is gone."
        )
    if content.startswith(_NETCDF):
        return (
            "It is a NetCDF file that tvreliab did not save, or only the start of one that it did. "
            "Try xarray.open_dataset."
        )
    return "It is not a NetCDF file, or is damaged."


def read(path: str) -> bytes:
    """The file's bytes, if they are just as this or an earlier release wrote them."""
    check_size(_regular(path).st_size)
    with open(path, "rb") as file:
        content = file.read()
    found = _SEAL.search(content[-128:])
    if found is None:
        raise StorageError(_unsealed(content))
    if hashlib.sha256(memoryview(content)[:-65]).hexdigest().encode() != found[2]:
        raise StorageError("The file is damaged: its checksum does not match its content.")
    if (version := int(found[1])) > VERSION:
        raise StorageError(f"Its format is version {version}; the last known is {VERSION}. {NEWER}")
    return content
