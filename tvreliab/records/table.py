"""The cells of a file before any meaning is given to them, and the limits on their number."""

import re
import unicodedata
from dataclasses import dataclass, field

from tvreliab.errors import RecordError

MAX_BYTES = 25_000_000
MAX_LINES = 1_000_000
MAX_TEXT_CELLS = 5_000_000
MAX_UNPACKED_BYTES = 30_000_000
MAX_WORKBOOK_CELLS = 300_000

_SPREADSHEET_ERROR = re.compile(r"#(n/?a\b|n/?[vbd]\b|[\w/]+[!?]|#{2,7}(?![#\s]))", re.IGNORECASE)


class Stored(str):
    """A number that a workbook stores as a number, so that its decimal mark is not in doubt."""


class Formula(str):
    """A formula whose value the workbook does not store."""


@dataclass
class Table:
    """The rows that are neither empty nor comments, each with its line in the file."""

    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    comments: dict[int, list[str]] = field(default_factory=dict)
    delimiter: str | None = None  # None for a workbook, "" for a text file of one column


@dataclass
class Column:
    """The cells under one name. The name is empty if the file gives none."""

    name: str
    position: int
    cells: list[str]
    lines: list[int]

    @property
    def label(self) -> str:
        return repr(self.name) if self.name else f"{self.position} (no name)"

    def error(self, cell: str, problem: str) -> RecordError:
        """An error about the first place where `cell` stands."""
        line = self.lines[self.cells.index(cell)]
        return RecordError(f"line {line}: {shown(cell)} in column {self.label} {problem}")


def shown(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(lines: list[int]) -> str:
    more = ", ..." if len(lines) > 5 else ""
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:5]))}{more}"


def folded(name: str) -> str:
    """`name` without its case, its spare spaces and its Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def is_comment(text: str) -> bool:
    """Whether `text` starts a comment. Spreadsheets start values such as #N/A with a # too."""
    return text.startswith("#") and not _SPREADSHEET_ERROR.match(text)


def check_size(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise RecordError(
            f"the file is too large: it has {size:,} {what}, and the limit is {limit:,}. "
            "Save only the rows and columns that you need."
        )
