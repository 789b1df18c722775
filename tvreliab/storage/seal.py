"""The seal: a checksum that is tested before anything parses a file.

It is a last line of text, after the end of the HDF5 data, where NetCDF readers do not look. Its
form must be the same in every version of the format, so that any release can tell a newer file
from a damaged one.
"""

import hashlib
import re

from tvreliab.errors import StorageError

FORMAT_VERSION = 1
FORMAT_ATTRIBUTE = "tvreliab_format"  # the global attribute that holds the version
FROM_NEWER_RELEASE = "It is from a newer release: upgrade tvreliab to open it."

# A file is built and read in memory, beside the result itself, so its size is bounded.
MAX_BYTES = 2**30

_SEAL = re.compile(rb"\ntvreliab format (?P<version>\d{1,9}) sha256 (?P<digest>[0-9a-f]{64})\n\Z")
_MAX_SEAL_BYTES = 128  # the longest line of that form has 99
_NETCDF_SIGNATURES = (b"\x89HDF\r\n\x1a\n", b"CDF\x01", b"CDF\x02", b"CDF\x05")


def check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise StorageError(
            f"It takes {size:,} bytes or more, and the limit for a stored result is {MAX_BYTES:,}."
        )


def seal_for(content: bytes, version: int = FORMAT_VERSION) -> bytes:
    """The line to follow `content`. The checksum covers every byte before itself."""
    start = b"\ntvreliab format %d sha256 " % version
    checksum = hashlib.sha256(content)
    checksum.update(start)
    return start + checksum.hexdigest().encode() + b"\n"


def check_seal(content: bytes) -> None:
    """Refuse a file unless it is just as this or an earlier release wrote it."""
    seal = _SEAL.search(content, max(0, len(content) - _MAX_SEAL_BYTES))
    if seal is None:
        raise StorageError(_why_unsealed(content))
    covered = memoryview(content)[: seal.start("digest")]
    if hashlib.sha256(covered).hexdigest().encode() != seal["digest"]:
        raise StorageError("The file is damaged: its checksum does not match its content.")
    version = int(seal["version"])
    if version > FORMAT_VERSION:
        raise StorageError(
            f"Its format is version {version}; the last known is {FORMAT_VERSION}. "
            f"{FROM_NEWER_RELEASE}"
        )


def _why_unsealed(content: bytes) -> str:
    """What a file without a seal is likely to be."""
    if not content:
        return "The file is empty."
    if FORMAT_ATTRIBUTE.encode() in content:
        return (
            "The file is damaged: it has been cut short, or changed by another program, and its "
            "checksum is gone."
        )
    if content.startswith(_NETCDF_SIGNATURES):
        return (
            "It is a NetCDF file that tvreliab did not save, or only the start of one that it did. "
            "Try xarray.open_dataset."
        )
    return "It is not a NetCDF file, or is damaged."
