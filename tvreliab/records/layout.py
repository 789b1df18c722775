"""From rows to columns: telling titles, the header, the data and footers apart.

The bulk of the rows shows which positions hold numbers or dates. The data start at the first row of
that shape, and the header is the row above it. A row that could have been data is never dropped in
silence: it is refused, or a sentence about it is added to `notes`, which become the warning.
"""

import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from tvreliab.errors import RecordError
from tvreliab.records.cells import (
    CellTable,
    Column,
    Formula,
    count_in_words,
    lines_in_words,
    quoted,
)
from tvreliab.records.dates import is_value
from tvreliab.records.numbers import is_missing_mark
from tvreliab.records.roles import role_of_name

_SUMMARY_LABEL = re.compile(
    r"((grand|sub|overall)[ -]?)?(totals?|sum|summe|gesamt|somme|mean|average|avg|mittel(wert)?"
    r"|moyenne|media|median|max(imum)?|min(imum)?|std|stdev|std\.? ?dev|sd|count)"
    r"\.?( values?)?\s*(:.*|\(.*)?",
    re.IGNORECASE,
)
# A cell in a row of units: empty, a dash, anything in brackets, a common unit, or yyyy-mm-dd.
_UNIT = re.compile(r"|-|[(\[].*[)\]]|[kcmMG]?(m|N|Pa|g)(/\w+|[23²³](/s)?)?|km/h|°C|%|s|y{4}.*")
# Such as <0.5, 4.O3, 12* or #DIV/0!, which must not be taken for the name of a column.
_DAMAGED_NUMBER = re.compile(
    r"[<>~≈'+-]*\s*(\d+[.,]\S*\s*\S{0,4}|\d+\W*\w?|inf|∞)|#\S+", re.IGNORECASE
)
_DECIMAL_IN_TEXT = re.compile(r"\d[.,]\d")
_TITLE = re.compile(r"\S+ .*[^)\]]")  # several words that do not end in a unit

# The shape of the data is judged on about so many rows, spread over the file. If none of them holds
# a value, a longer run from the top is searched, so that a sparse record is not missed.
_SHAPE_SAMPLE_ROWS = 500
_MAX_ROWS_SEARCHED_FOR_VALUES = 100_000
# A title may hold numbers too, so the first third of the sampled rows is left out.
_LEADING_SHARE_DIVISOR = 3
# A title with numbers in it, such as a station's particulars, is followed for at most so many rows.
_MAX_TITLE_ROWS = 200
# Totals and means stand at the foot. Further up, one is caught as a row without a valid time.
_FOOTER_ROWS = 20
# A label such as "max" on this share of the rows or more is a category of the data.
_MIN_SHARE_OF_CATEGORY = 1 / 4


class _Header(NamedTuple):
    names: list[str]  # empty if the file gives none
    last_line: int  # the data start after it


def columns_of(table: CellTable, missing_marks: Collection[str], notes: list[str]) -> list[Column]:
    """The columns of the data. Each skipped row that could matter is added to `notes`."""
    if not table.rows:
        raise RecordError("the file is empty.")
    shape = _DataShape(table, missing_marks)
    start = shape.first_data_row()
    header = _find_header(table, shape, start, notes)
    if _is_underline(table.rows[start], header.names):
        notes.append(f"Skipped the dashes below the header (line {table.lines[start]}).")
        start += 1
    end = _end_of_data(table, shape, start, notes)

    rows = table.rows[start:end]
    lines = table.lines[start:end]
    width = _checked_width(table.delimiter, header.names, rows, lines)
    # A line with "" alone is a gap in a single column, but an empty row among several.
    if width > 1 and [""] in rows:
        lines = [line for line, row in zip(lines, rows, strict=True) if row != [""]]
        rows = [row for row in rows if row != [""]]
    _refuse_repeated_names(header)
    _note_commented_data(table, shape, header, notes)

    columns = []
    for position in range(width):
        name = header.names[position] if position < len(header.names) else ""
        cells = [row[position] for row in rows]
        if name or any(cells):
            columns.append(Column(name, position, cells, lines))
    return columns


def check_rows_without_times(table: CellTable, column: Column, notes: list[str]) -> None:
    """Look for what only the times would otherwise reveal: summary rows, and gaps as empty rows."""
    start = table.lines.index(column.lines[0])
    _refuse_summary_rows(table.rows[start:], table.lines[start:])
    has_header_row = bool(column.name) and start > 0
    first_line = table.lines[start - 1] if has_header_row else column.lines[0]
    used_lines = {*table.lines, *table.comments}
    empty_lines = [line for line in range(first_line, column.lines[-1]) if line not in used_lines]
    if empty_lines:
        notes.append(
            f"Skipped {count_in_words(len(empty_lines), 'empty row')} "
            f"({lines_in_words(empty_lines)}). Write NA in any that is a gap."
        )


def _is_value(cell: str) -> bool:
    return isinstance(cell, Formula) or is_value(cell)


def _has_value(cells: list[str]) -> bool:
    return any(map(_is_value, cells))


def _names_a_time(row: list[str]) -> bool:
    """Whether a cell is a name such as "year", which shows `row` to be a header."""
    return any(role_of_name(cell) is not None for cell in row)


def _count_filled(row: list[str]) -> int:
    return sum(1 for cell in row if cell)


class _DataShape:
    """What a row of data looks like, judged by the bulk of the rows.

    Attributes
    ----------
    width
        The number of cells up to the last one that is filled.
    value_positions
        The positions that hold numbers or dates at least as often as text.
    """

    def __init__(self, table: CellTable, missing_marks: Collection[str]) -> None:
        self._rows = table.rows
        self._missing_marks = missing_marks
        value_counts: Counter[int] = Counter()
        text_counts: Counter[int] = Counter()
        self.width = 0
        for row in _sample_of_data(table):
            for position, cell in enumerate(row):
                if cell:
                    self.width = max(self.width, position + 1)
                if _is_value(cell):
                    value_counts[position] += 1
                elif self.is_text(cell):
                    text_counts[position] += 1
        mostly_values = [
            position for position, count in value_counts.items() if count >= text_counts[position]
        ]
        self.value_positions = sorted(mostly_values or value_counts)

    def is_text(self, cell: str) -> bool:
        return not (is_missing_mark(cell, self._missing_marks) or _is_value(cell))

    def value_cells(self, row: list[str]) -> list[str]:
        """The cells of `row` that stand where the data have their values."""
        return [row[position] if position < len(row) else "" for position in self.value_positions]

    def is_full(self, row: list[str]) -> bool:
        return _count_filled(row) >= self.width

    def is_data(self, row: list[str]) -> bool:
        """A row that starts with a value is data, whatever is wrong with the rest of it."""
        cells = self.value_cells(row)
        if any(map(self.is_text, cells)):
            return _is_value(cells[0])
        is_lone_text = not any(cells) and self.is_text(row[0]) and _count_filled(row) <= 1
        return not is_lone_text

    def is_footnote(self, row: list[str]) -> bool:
        """Whether `row` is words alone, where rows of data start with a value and hold more."""
        if self.width == 1 or self.value_positions[0] != 0 or any(row[1:]):
            return False
        return row[0][:1].isalpha() and self.is_text(row[0])

    def is_commented_data(self, comment: list[str]) -> bool:
        """Whether `comment` is a row of data with a # directly before it."""
        first_cell = comment[0][1:]
        if not first_cell[:1].strip():
            return False
        return all(map(_is_value, self.value_cells([first_cell, *comment[1:]])))

    def first_data_row(self) -> int:
        """The position in the table of the first row of data.

        The first row with a value may still belong to a title, as "Station;1234" does. So the
        search goes down to the first row that is clearly data, and moves the start past any header
        on the way. Then it goes back up, over rows of data whose values are all missing.
        """
        rows = self._rows
        first_with_value = next(
            position for position, row in enumerate(rows) if _has_value(self.value_cells(row))
        )
        row_above = rows[first_with_value - 1] if first_with_value else []
        has_header_above = self.is_full(row_above) and _names_a_time(row_above)

        start = first_with_value
        for position in range(first_with_value, min(first_with_value + _MAX_TITLE_ROWS, len(rows))):
            row = rows[position]
            if self._is_clearly_data(row):
                break
            if self._could_be_header(row):
                # Values above a header belong to its title, unless they have a header too.
                if row != row_above and not has_header_above:
                    start = position + 1
            elif position == start and not self.is_data(row):
                start = position + 1
        if start == len(rows):
            start = first_with_value
        while start and self.is_data(rows[start - 1]):
            start -= 1
        return start

    def _is_clearly_data(self, row: list[str]) -> bool:
        """Whether `row` starts with a value, and has a second one if the data have."""
        cells = self.value_cells(row)
        return _is_value(cells[0]) and (len(cells) == 1 or _has_value(cells[1:]))

    def _could_be_header(self, row: list[str]) -> bool:
        return (
            self.width > 1 and all(map(self.is_text, self.value_cells(row))) and self.is_full(row)
        )


def _sample_of_data(table: CellTable) -> list[list[str]]:
    """Rows with a value in them, from the part of the file that is least likely to be a title."""
    stride = len(table.rows) // _SHAPE_SAMPLE_ROWS + 1
    rows = [row for row in table.rows[::stride] if _has_value(row)]
    if not rows:
        rows = [row for row in table.rows[:_MAX_ROWS_SEARCHED_FOR_VALUES] if _has_value(row)]
    if not rows:
        raise RecordError(
            f"the file holds no numbers. Line {table.lines[-1]} is {quoted(table.rows[-1][0])}."
        )
    return rows[len(rows) // _LEADING_SHARE_DIVISOR :]


def _find_header(table: CellTable, shape: _DataShape, start: int, notes: list[str]) -> _Header:
    """The header of the data that begin at row `start`. It is usually the row above them."""
    if start == 0:
        return _header_in_comment(table, shape)
    row = table.rows[start - 1]
    line = table.lines[start - 1]

    # One cell cannot name several columns. It is a title, or a remark below the header.
    if shape.width > 1 and not any(row[1:]):
        if start > 1 and shape.is_full(table.rows[start - 2]):
            notes.append(f"Skipped the text below the header (line {line}): {quoted(row[0])}.")
            return _find_header(table, shape, start - 1, notes)
        return _Header([], line)

    if not _names_a_time(row):
        _refuse_damaged_data(row, line, shape)
    is_adjacent = start > 1 and table.lines[start - 2] == line - 1
    row_above = table.rows[start - 2] if is_adjacent else []
    if shape.is_full(row_above) and not _has_value(row_above):
        return _Header(_names_from_two_rows(row_above, row, line, shape, notes), line)
    return _Header(row, line)


def _header_in_comment(table: CellTable, shape: _DataShape) -> _Header:
    """The comment directly above the data, if it has one name for each of several columns."""
    line = table.lines[0] - 1
    comment = table.comments.get(line, [])
    if shape.width > 1 and len(comment) == shape.width and not _has_value(comment):
        return _Header([comment[0].lstrip("# "), *comment[1:]], line)
    return _Header([], 0)


def _refuse_damaged_data(row: list[str], line: int, shape: _DataShape) -> None:
    """A first row of data with a slip in it would be lost if it were taken for the header."""
    if any(_is_value(cell) or _DAMAGED_NUMBER.fullmatch(cell) for cell in shape.value_cells(row)):
        text = ", ".join(cell for cell in row if cell)
        raise RecordError(
            f"line {line}: {quoted(text)} is neither a header nor a row of numbers. Correct it, or "
            "put a row of column names above the data."
        )


def _names_from_two_rows(
    upper: list[str], lower: list[str], lower_line: int, shape: _DataShape, notes: list[str]
) -> list[str]:
    """Of two rows of text above the data, the one with the names.

    They are either a header and its units, or a title and a header.
    """
    if shape.width == 1 and _DECIMAL_IN_TEXT.search(lower[0]):
        raise RecordError(
            f"line {lower_line}: {quoted(lower[0])} is not a number. Correct it or, if it is the "
            "name of the column, put an empty line above it."
        )
    if _names_a_time(lower):
        return lower
    lower_text = quoted(", ".join(lower))
    lower_is_units = bool(_UNIT.fullmatch(shape.value_cells(lower)[-1]))
    if shape.width > 1 and (lower_is_units or _names_a_time(upper)):
        notes.append(f"Skipped the text below the header (line {lower_line}): {lower_text}.")
        return upper
    upper_is_clearly_title = shape.width == 1 and not lower_is_units and _TITLE.fullmatch(upper[0])
    if not upper_is_clearly_title:
        notes.append(
            f"Took {quoted(', '.join(upper))} (line {lower_line - 1}) for a title and "
            f"{lower_text} for the header."
        )
    return lower


def _is_underline(row: list[str], names: list[str]) -> bool:
    """Whether `row` is dashes below the header. With a time in front, it cannot be a gap."""
    starts_with_time = len(names) > 1 and role_of_name(names[0]) is not None
    return starts_with_time and set(row) <= {"", "-"}


def _end_of_data(table: CellTable, shape: _DataShape, start: int, notes: list[str]) -> int:
    """The position after the last row of data. Footnotes are skipped, and summaries refused."""
    end = len(table.rows)
    while end > start + 1 and shape.is_footnote(table.rows[end - 1]):
        end -= 1
    foot = max(start, end - _FOOTER_ROWS)
    _refuse_summary_rows(table.rows[foot:], table.lines[foot:])
    if end < len(table.rows):
        lines = lines_in_words(table.lines[end:])
        notes.append(f"Skipped the text below the data ({lines}): {quoted(table.rows[end][0])}.")
    return end


def _refuse_summary_rows(rows: list[list[str]], lines: list[int]) -> None:
    labels = [next(filter(None, row), "") for row in rows]  # the first cell that is filled
    for label, count in Counter(labels).items():
        is_category = count > 1 and count >= _MIN_SHARE_OF_CATEGORY * len(rows)
        if not is_category and _SUMMARY_LABEL.fullmatch(label):
            raise RecordError(
                f"line {lines[labels.index(label)]}: {quoted(label)} starts a summary row, which "
                "is no measurement. Remove the row."
            )


def _checked_width(
    delimiter: str | None, names: list[str], rows: list[list[str]], lines: list[int]
) -> int:
    """The number of columns. A row with more or fewer cells may have values out of place."""
    if delimiter is None:  # the rows of a workbook all have one length
        return len(rows[0])
    top_row = names or rows[0]
    width = max((position + 1 for position, cell in enumerate(top_row) if cell), default=1)
    if not names:
        usual_length, _ = Counter(map(len, rows)).most_common(1)[0]
        width = max(width, usual_length)
    for row, line in zip(rows, lines, strict=True):
        if len(row) == width or row == [""]:
            continue
        if len(row) < width or any(row[width:]):
            raise RecordError(
                f"line {line}: {quoted(delimiter.join(row))} has "
                f"{count_in_words(len(row), 'cell')}, not {width}. Correct the row or, if the file "
                f"is not separated by {delimiter!r}, pass delimiter=."
            )
    return width


def _refuse_repeated_names(header: _Header) -> None:
    for name, count in Counter(header.names).items():
        if name and count > 1:
            raise RecordError(
                f"line {header.last_line}: the column name {name!r} appears {count} times."
            )


def _note_commented_data(
    table: CellTable, shape: _DataShape, header: _Header, notes: list[str]
) -> None:
    lines = [
        line
        for line, comment in table.comments.items()
        if line > header.last_line and shape.is_commented_data(comment)
    ]
    if lines:
        notes.append(f"Skipped rows of data that start with # ({lines_in_words(lines)}).")
