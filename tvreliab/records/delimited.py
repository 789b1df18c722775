"""From text to cells: finding the delimiter and splitting on it.

The delimiter is the one that leaves the most numbers and dates whole. `csv.Sniffer` will not do:
it takes the comma for the delimiter of rows such as 1923;4,03, and finds none below a title.
"""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice, pairwise
from typing import NamedTuple

from tvreliab.errors import RecordError
from tvreliab.records.cells import (
    MAX_LINES,
    MAX_TEXT_CELLS,
    CellTable,
    check_size,
    is_comment,
    quoted,
)
from tvreliab.records.dates import is_value
from tvreliab.records.numbers import is_missing_mark, is_number
from tvreliab.records.roles import EARLIEST_YEAR, LATEST_YEAR

_ONE_COLUMN = ""
_SPACES = " "
# The first wins a tie, so the comma, which may also be a decimal mark, comes last.
_DELIMITERS = ["\t", ";", "|", _ONE_COLUMN, ","]
# The csv module needs a delimiter even for one column. `decode` lets no text with this one through.
_ABSENT_CHARACTER = "\x1e"
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)  # Excel's first line
_ZERO_AFTER_COMMA = re.compile(r",0\d")

# Each delimiter is tried on so many lines from the top, and on as many spread over the rest, which
# reach the data below a long title. The other two limits keep a very wide file quick.
_SAMPLE_LINES = 100
_SAMPLE_CHARACTERS_IN_LINE = 5000
_SAMPLE_CELLS_IN_LINE = 50
# Spaces also stand inside dates and titles, so they must do clearly better than the other choice.
_ADVANTAGE_NEEDED_BY_SPACES = 1.5

# A single line can tell a decimal comma from a delimiter, so that choice looks at more of them.
_COMMA_SAMPLE_LINES = 2000
_MIN_ROW_NUMBERS = 4  # fewer measurements could count up by chance
_MAX_ROW_NUMBER_DIGITS = 19  # those of a 64-bit integer


class _Line(NamedTuple):
    number: int
    text: str


def split_into_cells(text: str, delimiter: str | None, decimal: str | None) -> CellTable:
    """The cells of a text file. `delimiter` and `decimal` are the caller's options."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    line_count = text.count("\n") if text.endswith("\n") else text.count("\n") + 1
    check_size(line_count, MAX_LINES, "lines")
    lines = text.split("\n")

    # Lines that hold no data are emptied and not removed, so that the others keep their numbers.
    if declared := _DECLARED_DELIMITER.fullmatch(lines[0]):
        delimiter = delimiter or declared[1]
        lines[0] = ""
    comments = {number: line for number, line in enumerate(lines, 1) if is_comment(line.lstrip())}
    for number in comments:
        lines[number - 1] = ""

    try:
        delimiter = delimiter or _find_delimiter(lines, decimal)
        if delimiter == _SPACES:
            check_size(sum(len(line.split()) for line in lines), MAX_TEXT_CELLS, "cells")
        elif delimiter != _ONE_COLUMN:
            check_size(text.count(delimiter) + len(lines) - 1, MAX_TEXT_CELLS, "cells")
        table = _read_rows(lines, delimiter)
        table.comments = {number: _cells_of(line, delimiter) for number, line in comments.items()}
    except csv.Error as error:
        raise RecordError(
            f"the text cannot be split into cells ({error}). Look for a quote that is not closed."
        ) from None
    return table


def _csv_rows(lines: Iterable[str], delimiter: str) -> Iterator[tuple[list[str], int]]:
    """Each row, with the number of its last line. A cell in quotes may span several lines."""
    if delimiter == _SPACES:
        lines = (" ".join(line.split()) for line in lines)
    reader = csv.reader(
        (line + "\n" for line in lines),
        delimiter=delimiter or _ABSENT_CHARACTER,
        skipinitialspace=True,
    )
    for row in reader:
        yield list(map(str.strip, row)), reader.line_num


def _cells_of(line: str, delimiter: str) -> list[str]:
    cells, _ = next(_csv_rows([line], delimiter))
    return cells


def _read_rows(lines: list[str], delimiter: str) -> CellTable:
    """The rows that hold something, each with the line on which it starts."""
    table = CellTable(delimiter=delimiter)
    first_line = 1
    for row, last_line in _csv_rows(lines, delimiter):
        for further_line in lines[first_line:last_line]:
            _refuse_row_inside_quotes(further_line, delimiter, len(row), first_line)
        # A spreadsheet may put a comment in quotes, and saves a gap in a single column as "".
        is_quoted_comment = bool(row) and is_comment(row[0]) and not any(row[1:])
        if not is_quoted_comment and (any(row) or lines[first_line - 1] == '""'):
            table.rows.append(row)
            table.lines.append(first_line)
        first_line = last_line + 1
    return table


def _refuse_row_inside_quotes(line: str, delimiter: str, width: int, opening_line: int) -> None:
    """A quote that is not closed would make the following rows of data into one cell."""
    cells = _cells_of(line.replace('"', ""), delimiter)
    if len(cells) >= width and any(map(is_value, cells)):
        raise RecordError(
            f"line {opening_line}: a quote opens here and takes in the row {quoted(line)}. "
            "Close or remove the quote."
        )


def _find_delimiter(lines: list[str], decimal: str | None) -> str:
    """The delimiter that leaves the most numbers and dates whole."""
    filled = [line for line in lines if line.strip()]
    stride = len(filled) // _SAMPLE_LINES + 1
    sample = filled[:_SAMPLE_LINES] + filled[_SAMPLE_LINES::stride]
    sample = [line[:_SAMPLE_CHARACTERS_IN_LINE] for line in sample]

    counts = {delimiter: _count_values(sample, delimiter) for delimiter in _DELIMITERS}
    best = max(counts, key=lambda delimiter: counts[delimiter])
    if not counts[best]:
        if _count_values(sample, _SPACES):
            return _SPACES
        # No reading gives a value. The most frequent delimiter gives the clearest error later on.
        return max("\t;,", key="".join(sample).count)
    if best in (_ONE_COLUMN, ","):
        spaces_win = _count_values(sample, _SPACES) > _ADVANTAGE_NEEDED_BY_SPACES * counts[best]
        if spaces_win and not _are_mostly_single_values(sample):
            return _SPACES
    if best == "," and _commas_are_in_numbers(lines, decimal):
        return _ONE_COLUMN
    return best


def _count_values(sample: list[str], delimiter: str) -> int:
    """How many numbers and dates `delimiter` gives, in the lines that it splits."""
    rows = [_cells_of(line, delimiter) for line in sample]
    if delimiter != _ONE_COLUMN:
        rows = [row for row in rows if len(row) > 1]
    return sum(is_value(cell) for row in rows for cell in row[:_SAMPLE_CELLS_IN_LINE])


def _are_mostly_single_values(sample: list[str]) -> bool:
    """Whether most lines are a single value, as they are with spaces between thousands."""
    return sum(is_value(line.strip()) for line in sample) >= len(sample) / 2


def _commas_are_in_numbers(lines: list[str], decimal: str | None) -> bool:
    """Whether lines such as 4,03 are one number each, not two. It raises if they could be either.

    Two columns are shown by two names in the header, and by years or row numbers before the commas.
    One column is shown by one name, and by lines such as 4 or 4,03 that two columns would not give.
    """
    filled = (_Line(number, text.strip()) for number, text in enumerate(lines, 1) if text.strip())
    sample = list(islice(filled, _COMMA_SAMPLE_LINES))
    data = [
        line for line in sample if is_value(_cells_of(line.text, ",")[0]) or is_number(line.text)
    ]
    with_comma = [line for line in data if "," in line.text]
    if not with_comma or not all(is_number(line.text) for line in with_comma):
        return False

    above_data = [line.text for line in sample if line.number < data[0].number]
    header = next((text for text in reversed(above_data) if not is_missing_mark(text)), "")
    name_count = len(_cells_of(header, ","))
    has_index = _start_with_an_index(with_comma)
    look_like_decimals = len(with_comma) < len(data) or any(
        _ZERO_AFTER_COMMA.search(line.text) for line in with_comma
    )

    if name_count > 1:
        if has_index:
            return False
        may_be_name_and_unit = ", " in header  # as "Height, m"
        if not look_like_decimals and not may_be_name_and_unit:
            return decimal == ","
    if decimal == ",":
        return True
    if not has_index and (name_count == 1 or (name_count == 0 and look_like_decimals)):
        return True
    first = with_comma[0]
    raise RecordError(
        f"line {first.number}: {quoted(first.text)} could be one number with a decimal comma, or "
        'two columns. Pass decimal="," for one number, or delimiter="," for two columns.'
    )


def _start_with_an_index(lines: list[_Line]) -> bool:
    """Whether the digits before the commas are years, or count the rows."""
    starts = [line.text.partition(",")[0] for line in lines]
    if not all(start.isdecimal() and len(start) <= _MAX_ROW_NUMBER_DIGITS for start in starts):
        return False
    numbers = [int(start) for start in starts]
    steps = {later - earlier for earlier, later in pairwise(numbers)}
    are_years = all(EARLIEST_YEAR <= number <= LATEST_YEAR for number in numbers) and 0 not in steps
    are_row_numbers = steps == {1} and len(numbers) >= _MIN_ROW_NUMBERS
    return are_years or are_row_numbers
