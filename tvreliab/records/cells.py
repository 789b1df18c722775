"""The cells of a file before any meaning is given to them, and the limits on their number."""

import re
import unicodedata
from dataclasses import dataclass, field

from tvreliab.errors import RecordError

# Every cell becomes a Python string, so these bound the memory and the time that a file can take.
# They leave room for a century of hourly values, which is 877,000 lines.
MAX_BYTES = 25_000_000
MAX_LINES = 1_000_000
MAX_TEXT_CELLS = 5_000_000
# A workbook is a zip archive, so its size says little, and openpyxl takes far longer for a cell.
MAX_UNPACKED_BYTES = 30_000_000
MAX_WORKBOOK_CELLS = 300_000

# A message quotes enough for the user to find the place, and stays a few lines long.
_MAX_QUOTED_CHARACTERS = 60
_MAX_LISTED_LINES = 5

# #N/A and its translations, errors such as #DIV/0! and #NAME?, and the ### of a narrow column.
_SPREADSHEET_ERROR = re.compile(r"#(n/?a\b|n/?[vbd]\b|[\w/]+[!?]|#{2,7}(?![#\s]))", re.IGNORECASE)


class StoredNumber(str):
    """A number that a workbook stores as a number, so that its decimal mark is not in doubt."""


class Formula(str):
    """A formula whose value the workbook does not store."""


@dataclass
class CellTable:
    """The cells of a text file, or of one sheet of a workbook.

    Attributes
    ----------
    rows
        The rows that are neither empty nor comments.
    lines
        The line of the file, counted from 1, on which each of `rows` starts.
    comments
        The cells of each comment, by its line. A comment may turn out to be the header.
    delimiter
        None for a workbook, "" for a text file of one column, and " " for any run of spaces.
    """

    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    comments: dict[int, list[str]] = field(default_factory=dict)
    delimiter: str | None = None


@dataclass
class Column:
    """The cells under one name, each with its line. The name is empty if the file gives none."""

    name: str
    position: int
    cells: list[str]
    lines: list[int]

    @property
    def label(self) -> str:
        """What a message calls this column."""
        return repr(self.name) if self.name else f"{self.position} (no name)"

    def distinct_cells(self) -> list[str]:
        """Each text once, in the file's order, so that an error names the first faulty line."""
        return list(dict.fromkeys(self.cells))

    def error(self, cell: str, problem: str) -> RecordError:
        """An error about the first place where `cell` stands."""
        line = self.lines[self.cells.index(cell)]
        return RecordError(f"line {line}: {quoted(cell)} in column {self.label} {problem}")


def quoted(text: str) -> str:
    """`text` in quotes for a message, cut short if it is long."""
    if len(text) > _MAX_QUOTED_CHARACTERS:
        text = text[: _MAX_QUOTED_CHARACTERS - len("...")] + "..."
    return repr(text)


def lines_in_words(lines: list[int]) -> str:
    """As "line 3" or "lines 3, 7", with only the first few of many."""
    noun = "lines" if len(lines) > 1 else "line"
    numbers = [str(line) for line in lines[:_MAX_LISTED_LINES]]
    if len(lines) > _MAX_LISTED_LINES:
        numbers.append("...")
    return f"{noun} {', '.join(numbers)}"


def count_in_words(count: int, noun: str) -> str:
    """As "1 cell" or "3 cells"."""
    return f"{count} {noun}s" if count > 1 else f"{count} {noun}"


def folded(name: str) -> str:
    """`name` without its case, its spare spaces and its Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def is_comment(text: str) -> bool:
    """Whether `text` starts a comment. Spreadsheets start values such as #N/A with a # too."""
    return text.startswith("#") and not _SPREADSHEET_ERROR.match(text)


def check_size(size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise RecordError(
            f"the file is too large: it has {size:,} {unit}, and the limit is {limit:,}. "
            "Save only the rows and columns that you need."
        )
