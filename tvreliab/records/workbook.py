"""From an xlsx workbook to cells.

openpyxl reads the file. Its cells become the texts that a CSV file would hold, so that both kinds
of file take the same way from here. `pandas.read_excel` is not used, since it gives a formula
without a stored value as an empty cell.
"""

import datetime
import io
import re
import warnings
import zipfile
from typing import TYPE_CHECKING, NamedTuple

from tvreliab.errors import RecordError
from tvreliab.records.cells import (
    MAX_TEXT_CELLS,
    MAX_UNPACKED_BYTES,
    MAX_WORKBOOK_CELLS,
    CellTable,
    Formula,
    StoredNumber,
    check_size,
    folded,
    is_comment,
)
from tvreliab.records.numbers import is_number_or_formula

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_CELL_TAG = re.compile(rb"<(?:\w+:)?c[ >/]")
_FORMULA_TAG = re.compile(rb"<(?:\w+:)?f[ >/]")
_RECALCULATE_ON_OPENING = b'fullCalcOnLoad="1"'

# openpyxl's types of cell
_FORMULA_TYPE = "f"
_TEXT_FROM_FORMULA_TYPE = "str"

_Place = tuple[int, int]  # the line, from 1, and the position in it, from 0


class _Content(NamedTuple):
    value: object
    is_formula: bool


def is_workbook(data: bytes) -> bool:
    """Whether `data` starts as a zip archive does."""
    return data.startswith(b"PK\x03\x04")


def read_sheet(data: bytes, sheet: str | int | None) -> CellTable:
    """The cells of the sheet with this name or position, or else of the only one with numbers."""
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it would lose on saving.
            warnings.filterwarnings("ignore", module="openpyxl")
            tables = _read_tables(data, sheet)
            return _only_table_with_numbers(tables)
    except (RecordError, ImportError, MemoryError):
        raise
    except Exception as error:  # a damaged file fails anywhere in zipfile, zlib, xml or openpyxl
        raise RecordError(
            f"the file is a damaged workbook, or an archive that is not xlsx ({error}). "
            "Save it again as xlsx or CSV."
        ) from error


def _read_tables(data: bytes, sheet: str | int | None) -> dict[str, CellTable]:
    """The requested sheet, or else every sheet, by title."""
    xml = _unpack_within_limits(data)
    # openpyxl gives either the formulas or their stored values, so it takes two readings.
    value_sheets = _open_sheets(data, stored_values=True)
    titles = list(value_sheets) if sheet is None else [_find_title(list(value_sheets), sheet)]
    formula_sheets = _open_sheets(data, stored_values=False) if _FORMULA_TAG.search(xml) else None
    may_be_stale = _RECALCULATE_ON_OPENING in xml

    tables = {}
    for title in titles:
        contents = _filled_cells(value_sheets[title])
        texts = {place: _as_text(content.value) for place, content in contents.items()}
        if formula_sheets is not None:
            texts |= _formulas_without_values(formula_sheets[title], texts, may_be_stale)
        tables[title] = _as_table(texts)
    return tables


def _unpack_within_limits(data: bytes) -> bytes:
    """All the XML of the workbook. Its size is checked before openpyxl spends time on it."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.infolist()
        check_size(sum(part.file_size for part in parts), MAX_UNPACKED_BYTES, "bytes unpacked")
        xml = b"".join(archive.read(part) for part in parts if part.filename.endswith(".xml"))
    _, cell_count = _CELL_TAG.subn(b"", xml)  # this counts without a list of all the matches
    check_size(cell_count, MAX_WORKBOOK_CELLS, "cells")
    return xml


def _open_sheets(data: bytes, stored_values: bool) -> dict[str, "ReadOnlyWorksheet"]:
    import openpyxl  # slow to import, and needed for workbooks alone

    workbook = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=stored_values)
    return {worksheet.title: worksheet for worksheet in workbook.worksheets}


def _find_title(titles: list[str], sheet: str | int) -> str:
    if not isinstance(sheet, str):
        matches = [title for position, title in enumerate(titles) if position == sheet]
    elif sheet in titles:
        matches = [sheet]
    else:
        matches = [title for title in titles if folded(title) == folded(sheet)]
    if len(matches) != 1:
        names = ", ".join(map(repr, titles))
        raise RecordError(f"there is no sheet {sheet!r}. The sheets are {names}.")
    return matches[0]


def _only_table_with_numbers(tables: dict[str, CellTable]) -> CellTable:
    """If none has numbers, it is the first, whose rows then give the error."""
    with_numbers = [
        title
        for title, table in tables.items()
        if any(is_number_or_formula(cell) for row in table.rows for cell in row)
    ]
    if len(with_numbers) > 1:
        names = ", ".join(map(repr, with_numbers))
        raise RecordError(f"several sheets hold data: {names}. Choose one with sheet=.")
    return tables[(with_numbers or list(tables))[0]]


def _filled_cells(worksheet: "ReadOnlyWorksheet") -> dict[_Place, _Content]:
    """The cells that hold something. A formula whose value is the empty text counts."""
    worksheet.reset_dimensions()  # some programs state a smaller range than they fill
    contents = {}
    spanned = 0
    # The stub borrows this method from `Worksheet`, and so expects one as `self`.
    rows = worksheet.iter_rows()  # type: ignore[misc]
    for line, row in enumerate(rows, 1):
        spanned += len(row) or 1
        check_size(spanned, MAX_TEXT_CELLS, "cells or more, counting empty ones")
        for position, cell in enumerate(row):
            if cell.value is not None or cell.data_type == _TEXT_FROM_FORMULA_TYPE:
                contents[line, position] = _Content(cell.value, cell.data_type == _FORMULA_TYPE)
    return contents


def _formulas_without_values(
    worksheet: "ReadOnlyWorksheet", texts: dict[_Place, str], may_be_stale: bool
) -> dict[_Place, Formula]:
    """The formulas of `worksheet` whose values are not among the stored `texts`."""
    formulas = {
        place: Formula(content.value if isinstance(content.value, str) else "=...")
        for place, content in _filled_cells(worksheet).items()
        if content.is_formula
    }
    # Some programs store 0 for every formula and leave the sums to whoever opens the file.
    if may_be_stale and all(texts.get(place, "0") == "0" for place in formulas):
        return formulas
    return {place: formula for place, formula in formulas.items() if place not in texts}


def _as_text(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredNumber(repr(value))
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else str(value).strip()


def _as_table(texts: dict[_Place, str]) -> CellTable:
    """Rows of one length, without the rows and the columns that are empty throughout."""
    places = sorted(place for place, text in texts.items() if text)
    used_lines = sorted({line for line, _ in places})
    used_positions = sorted({position for _, position in places})
    check_size(len(used_lines) * len(used_positions), MAX_TEXT_CELLS, "cells, counting empty ones")

    new_position = {position: new for new, position in enumerate(used_positions)}
    rows = {line: [""] * len(used_positions) for line in used_lines}
    for line, position in places:
        rows[line][new_position[position]] = texts[line, position]

    table = CellTable()
    for line, row in rows.items():
        if is_comment(row[0]):
            table.comments[line] = row
        else:
            table.rows.append(row)
            table.lines.append(line)
    return table
