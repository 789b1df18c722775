"""From rows to columns: telling titles, the header, the data and footers apart."""

import re
from collections import Counter
from collections.abc import Collection

from tvreliab.errors import RecordError
from tvreliab.records.dates import is_value
from tvreliab.records.index import named_role
from tvreliab.records.numbers import is_mark
from tvreliab.records.table import Column, Formula, Table, listed, shown

_SUMMARY = re.compile(
    r"((grand|sub|overall)[ -]?)?(totals?|sum|summe|gesamt|somme|mean|average|avg|mittel(wert)?"
    r"|moyenne|media|median|max(imum)?|min(imum)?|std|stdev|std\.? ?dev|sd|count)"
    r"\.?( values?)?\s*(:.*|\(.*)?",
    re.IGNORECASE,
)
_UNIT = re.compile(r"|-|[(\[].*[)\]]|[kcmMG]?(m|N|Pa|g)(/\w+|[23²³](/s)?)?|km/h|°C|%|s|y{4}.*")
_DAMAGED_NUMBER = re.compile(r"[<>~≈'+-]*\s*(\d+[.,]\S*\s*\S{0,4}|\d+\W*\w?|inf|∞)|#\S+", re.I)


def columns_of(table: Table, marks: Collection[str], notes: list[str]) -> list[Column]:
    """The columns of the data. Each skipped row that could matter is added to `notes`."""
    if not table.rows:
        raise RecordError("the file is empty.")
    shape = _Shape(table, marks)
    start, end = shape.first_row(), len(table.rows)
    names, top = _header(table, shape, start, notes)
    if names and named_role(names[0]) and len(names) > 1 and set(table.rows[start]) <= {"", "-"}:
        notes.append(f"Skipped the dashes below the header (line {table.lines[start]}).")
        start += 1
    while end > start + 1 and shape.is_note(table.rows[end - 1]):
        end -= 1
    check_no_summary(table.rows[max(start, end - 20) :], table.lines[max(start, end - 20) :])
    if end < len(table.rows):
        text = shown(table.rows[end][0])
        notes.append(f"Skipped the text below the data ({listed(table.lines[end:])}): {text}.")
    rows, lines = table.rows[start:end], table.lines[start:end]
    width = _width(table, names, rows, lines)
    if width > 1 and [""] in rows:
        lines = [line for line, row in zip(lines, rows, strict=True) if row != [""]]
        rows = [row for row in rows if row != [""]]
    names = [*names, *[""] * width]
    columns = [Column(names[k], k, [row[k] for row in rows], lines) for k in range(width)]
    for name, count in Counter(names).items():
        if name and count > 1:
            raise RecordError(f"line {top}: the column name {name!r} appears {count} times.")
    hashed = [n for n, row in table.comments.items() if n > top and shape.is_hashed_data(row)]
    if hashed:
        notes.append(f"Skipped rows of data that start with # ({listed(hashed)}).")
    return [column for column in columns if column.name or any(column.cells)]


def empty_lines(table: Table, lines: list[int], named: bool) -> list[int]:
    """The empty lines among the data, and between a header and the data."""
    start = table.lines.index(lines[0])
    top = table.lines[start - 1] if named and start else lines[0]
    used = {*table.lines, *table.comments}
    return [line for line in range(top, lines[-1]) if line not in used]


def check_no_summary(rows: list[list[str]], lines: list[int]) -> None:
    labels = [next(filter(None, row), "") for row in rows]
    for label, count in Counter(labels).items():
        if _SUMMARY.fullmatch(label) and (count == 1 or count < len(rows) / 4):
            raise RecordError(
                f"line {lines[labels.index(label)]}: {shown(label)} starts a summary row, which "
                "is no measurement. Remove the row."
            )


def _is_value(cell: str) -> bool:
    return isinstance(cell, Formula) or is_value(cell)


class _Shape:
    """Which positions hold numbers or dates in the bulk of the rows."""

    def __init__(self, table: Table, marks: Collection[str]) -> None:
        self.table, self.marks = table, marks
        rows = table.rows[:: len(table.rows) // 500 + 1]
        rows = [row for row in rows if any(map(_is_value, row))]
        rows = rows or [row for row in table.rows[:100_000] if any(map(_is_value, row))]
        if not rows:
            raise RecordError(
                f"the file holds no numbers. Line {table.lines[-1]} is {shown(table.rows[-1][0])}."
            )
        rows = rows[len(rows) // 3 :]
        self.width = max(k + 1 for row in rows for k, cell in enumerate(row) if cell)
        values = Counter(k for row in rows for k, cell in enumerate(row) if _is_value(cell))
        texts = Counter(k for row in rows for k, cell in enumerate(row) if self.is_text(cell))
        self.positions = sorted(k for k in values if values[k] >= texts[k]) or sorted(values)

    def is_text(self, cell: str) -> bool:
        return not (is_mark(cell, self.marks) or _is_value(cell))

    def cells(self, row: list[str]) -> list[str]:
        return [row[k] if k < len(row) else "" for k in self.positions]

    def is_data(self, row: list[str]) -> bool:
        """A row that starts with a value is data, whatever is wrong with the rest of it."""
        cells = self.cells(row)
        if any(map(self.is_text, cells)):
            return _is_value(cells[0])
        return any(cells) or not self.is_text(row[0]) or sum(map(bool, row)) > 1

    def is_note(self, row: list[str]) -> bool:
        alone = self.width > 1 and self.positions[0] == 0 and not any(row[1:])
        return alone and row[0][:1].isalpha() and self.is_text(row[0])

    def is_hashed_data(self, row: list[str]) -> bool:
        cells = self.cells([row[0][1:], *row[1:]])
        return row[0][1:2].strip() != "" and all(map(_is_value, cells))

    def first_row(self) -> int:
        rows, needed = self.table.rows, min(2, len(self.positions))
        first = next(k for k, row in enumerate(rows) if any(map(_is_value, self.cells(row))))
        start = first
        for k in range(first, min(first + 200, len(rows))):
            cells = self.cells(rows[k])
            if _is_value(cells[0]) and sum(map(_is_value, cells)) >= needed:
                break
            if self.width > 1 and all(map(self.is_text, cells)) and self.is_full(rows[k]):
                # Values above a header belong to its title, unless they have a header too.
                above = rows[first - 1] if first else []
                if above != rows[k] and not (self.is_full(above) and any(map(named_role, above))):
                    start = k + 1
                continue
            if k == start and not self.is_data(rows[k]):
                start = k + 1
        if start == len(rows):
            start = first
        while start and self.is_data(rows[start - 1]):
            start -= 1
        return start

    def is_full(self, row: list[str]) -> bool:
        return sum(map(bool, row)) >= self.width


def _header(table: Table, shape: _Shape, start: int, notes: list[str]) -> tuple[list[str], int]:
    """The column names, if there are any, and the line after which the data starts."""
    if not start:
        row = table.comments.get(table.lines[0] - 1, [])
        if len(row) == shape.width > 1 and not any(map(_is_value, row)):
            return [row[0].lstrip("# "), *row[1:]], table.lines[0] - 1
        return [], 0
    row, line = table.rows[start - 1], table.lines[start - 1]
    above = table.rows[start - 2] if start > 1 and table.lines[start - 2] == line - 1 else []
    if shape.width > 1 and not any(row[1:]):
        if start > 1 and shape.is_full(table.rows[start - 2]):
            notes.append(f"Skipped the text below the header (line {line}): {shown(row[0])}.")
            return _header(table, shape, start - 1, notes)
        return [], line
    cells, timed = shape.cells(row), any(map(named_role, row))
    for cell in cells:
        if not timed and (_is_value(cell) or _DAMAGED_NUMBER.fullmatch(cell)):
            raise RecordError(
                f"line {line}: {shown(', '.join(filter(None, row)))} is neither a header nor a row "
                "of numbers. Correct it, or put a row of column names above the data."
            )
    if shape.is_full(above) and not any(map(_is_value, above)):
        units = all(_UNIT.fullmatch(cell) for cell in cells[-1:]) and not timed
        if shape.width > 1 and (units or (not timed and any(map(named_role, above)))):
            text = shown(", ".join(row))
            notes.append(f"Skipped the text below the header (line {line}): {text}.")
            return above, line
        if shape.width == 1 and re.search(r"\d[.,]\d", row[0]):
            raise RecordError(
                f"line {line}: {shown(row[0])} is not a number. Correct it or, if it is the name "
                "of the column, put an empty line above it."
            )
        if not timed and (shape.width > 1 or units or not re.fullmatch(r"\S+ .*[^)\]]", above[0])):
            notes.append(
                f"Took {shown(', '.join(above))} (line {line - 1}) for a title and "
                f"{shown(', '.join(row))} for the header."
            )
    return row, line


def _width(table: Table, names: list[str], rows: list[list[str]], lines: list[int]) -> int:
    """The number of columns. A row with more or fewer cells may have values out of place."""
    if table.delimiter is None:
        return len(rows[0])
    width = max((k + 1 for k, cell in enumerate(names or rows[0]) if cell), default=1)
    if not names:
        width = max(width, Counter(map(len, rows)).most_common(1)[0][0])
    for row, line in zip(rows, lines, strict=True):
        if len(row) != width and row != [""] and (len(row) < width or any(row[width:])):
            raise RecordError(
                f"line {line}: {shown(table.delimiter.join(row))} has {len(row)} "
                f"cell{'s' * (len(row) > 1)}, not {width}. Correct the row or, if the file is not "
                f"separated by {table.delimiter!r}, pass delimiter=."
            )
    return width
