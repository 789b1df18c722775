"""From an xlsx workbook to cells."""

import datetime
import io
import re
import warnings
import zipfile
from typing import Any

from tvreliab.errors import RecordError
from tvreliab.records.numbers import is_number
from tvreliab.records.table import (
    MAX_TEXT_CELLS,
    MAX_UNPACKED_BYTES,
    MAX_WORKBOOK_CELLS,
    Formula,
    Stored,
    Table,
    check_size,
    folded,
    is_comment,
)

_CELL = re.compile(rb"<(?:\w+:)?c[ >/]")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")


def read_sheet(data: bytes, sheet: str | int | None) -> Table:
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it would lose on saving.
            warnings.filterwarnings("ignore", module="openpyxl")
            return _read(data, sheet)
    except (RecordError, ImportError, MemoryError):
        raise
    except Exception as error:  # a damaged file fails anywhere in zipfile, zlib, xml or openpyxl
        raise RecordError(
            f"the file is a damaged workbook, or an archive that is not xlsx ({error}). "
            "Save it again as xlsx or CSV."
        ) from error


def _read(data: bytes, sheet: str | int | None) -> Table:
    import openpyxl  # slow to import, and needed for workbooks alone

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.infolist()
        check_size(sum(part.file_size for part in parts), MAX_UNPACKED_BYTES, "bytes unpacked")
        xml = b"".join(archive.read(part) for part in parts if part.filename.endswith(".xml"))
    check_size(_CELL.subn(b"", xml)[1], MAX_WORKBOOK_CELLS, "cells")

    def load(values: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)

    pages = {page.title: page for page in load(True).worksheets}
    titles = list(pages) if sheet is None else [_title(list(pages), sheet)]
    sources = load(False) if _FORMULA.search(xml) else None
    stale = b'fullCalcOnLoad="1"' in xml
    tables = {title: _table(pages[title], sources and sources[title], stale) for title in titles}
    filled = [title for title, table in tables.items() if _has_numbers(table)]
    if len(filled) > 1:
        names = ", ".join(map(repr, filled))
        raise RecordError(f"several sheets hold data: {names}. Choose one with sheet=.")
    return tables[(filled or titles)[0]]


def _title(titles: list[str], sheet: str | int) -> str:
    if isinstance(sheet, str):
        found = [t for t in titles if t == sheet] or [
            t for t in titles if folded(t) == folded(sheet)
        ]
    else:
        found = [title for position, title in enumerate(titles) if position == sheet]
    if len(found) != 1:
        names = ", ".join(map(repr, titles))
        raise RecordError(f"there is no sheet {sheet!r}. The sheets are {names}.")
    return found[0]


def _has_numbers(table: Table) -> bool:
    return any(isinstance(cell, Formula) or is_number(cell) for row in table.rows for cell in row)


def _cells(page: Any) -> dict[tuple[int, int], Any]:
    """The cells that hold something, by line and position."""
    page.reset_dimensions()  # some programs state a smaller range than they fill
    cells, spanned = {}, 0
    for line, row in enumerate(page.iter_rows(), 1):
        spanned += len(row) or 1
        check_size(spanned, MAX_TEXT_CELLS, "cells or more, counting empty ones")
        for position, cell in enumerate(row):
            if cell.value is not None or cell.data_type == "str":  # a formula that gives ""
                cells[line, position] = cell
    return cells


def _table(page: Any, source: Any, stale: bool) -> Table:
    texts = {place: _text(cell.value) for place, cell in _cells(page).items()}
    if source is not None:
        formulas = {place: cell for place, cell in _cells(source).items() if cell.data_type == "f"}
        # Some programs store 0 for every formula and leave the sums to whoever opens the file.
        zeros = stale and all(texts.get(place, "0") == "0" for place in formulas)
        for place, cell in formulas.items():
            if zeros or place not in texts:
                texts[place] = Formula(cell.value if isinstance(cell.value, str) else "=...")
    places = sorted(place for place, text in texts.items() if text)
    used = {position: k for k, position in enumerate(sorted({p for _, p in places}))}
    check_size(
        len(used) * len({n for n, _ in places}), MAX_TEXT_CELLS, "cells, counting empty ones"
    )
    rows: dict[int, list[str]] = {}
    for line, position in places:
        if line not in rows:
            rows[line] = [""] * len(used)
        rows[line][used[position]] = texts[line, position]
    table = Table()
    for line, row in rows.items():
        if is_comment(row[0]):
            table.comments[line] = row
        else:
            table.rows.append(row)
            table.lines.append(line)
    return table


def _text(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(repr(value))
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else str(value).strip()
