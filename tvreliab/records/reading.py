"""`read_record`: one column of a CSV file or a workbook, as a Series."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from tvreliab.diagnostics import Code, Diagnostic, announce
from tvreliab.errors import RecordError
from tvreliab.records.cells import MAX_BYTES, CellTable, check_size
from tvreliab.records.decoding import decode, looks_garbled
from tvreliab.records.delimited import split_into_cells
from tvreliab.records.index import Notation, make_index
from tvreliab.records.layout import check_rows_without_times, columns_of
from tvreliab.records.missing import MissingMarks, blank_missing
from tvreliab.records.numbers import parse_numbers
from tvreliab.records.roles import time_roles
from tvreliab.records.selection import only_column_of_numbers, requested_column
from tvreliab.records.workbook import is_workbook, read_sheet

_FIRST_YEARS = range(1000, 9900)  # so that the century which follows has four digits throughout

# How other kinds of file start.
_OLD_OFFICE_SIGNATURE = b"\xd0\xcf\x11\xe0"  # an encrypted xlsx file has it too
_PDF_SIGNATURE = b"%PDF"
_MARKUP_STARTS = (b"<?xml", b"<!doctype", b"<html", b"<table")
_MARKUP_SEARCH_BYTES = 200  # enough to pass the blank lines before the first tag


def read_record(
    path: str | os.PathLike[str],
    column: str | int | None = None,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    dayfirst: bool | None = None,
    first_year: int | None = None,
    missing: str | float | Iterable[str | float] | None = None,
) -> pd.Series:
    r"""Read one column of a CSV, TSV or xlsx file, as floats indexed by its years or dates.

    The encoding, the delimiter, the decimal mark, titles and the header are detected. A file that
    could be read in two ways is refused, and the error names the option that settles it.

    Parameters
    ----------
    path
        The file, of at most 25 MB. Its content decides how it is read, not its extension.
    column
        A name, in any case, or a position from 0. Without it, the one column of numbers beside
        the years or dates is read.
    sheet
        The name or the position from 0 of a workbook's sheet. It is needed when several sheets hold
        numbers.
    encoding
        The encoding of a text file, such as "cp1251".
    delimiter
        The one character between the cells of a text file. " " stands for any run of spaces.
    decimal
        The decimal mark, "." or ",". It is needed when cells such as 1,234 leave it open.
    dayfirst
        Whether 01/02/2024 is in February. It is needed when no date in the file settles that.
    first_year
        The earliest year that two digits can mean. With 1950, 99 is 1999 and 01 is 2001.
    missing
        Texts or numbers that mark a missing value, besides empty cells, NA and the like, and
        numbers such as -999 far below the rest. `[]` keeps every number as it is.

    Returns
    -------
    pandas.Series
        The values in the file's order, under the column's name. The index holds the file's years,
        dates or times, or else counts from 0. Missing values stay as NaN, and `attrs["missing"]`
        is their number.

    Raises
    ------
    RecordError
        If an option is invalid, or the file cannot be read, or could be read in two ways.

    Warns
    -----
    ReliabilityWarning
        With the code "record-irregular", if values are missing or a row that could matter is
        skipped.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("levels.csv").write_text("Harbour gauge\n\nyear;level\n1923;4,03\n1924;3,83\n")
    >>> tv.read_record("levels.csv").to_dict()
    {1923: 4.03, 1924: 3.83}

    No date of this file shows whether the day or the month comes first, so the caller must say:

    >>> _ = Path("wind.csv").write_text("date,mean,gust\n01/02/2024,12.5,21.5\n")
    >>> gusts = tv.read_record("wind.csv", "gust", dayfirst=True)
    >>> print(gusts.index[0].date(), gusts.iloc[0])
    2024-02-01 21.5
    """
    options = _Options(column, sheet, encoding, delimiter, decimal, dayfirst, first_year)
    options.check()
    if not isinstance(path, str | os.PathLike):
        raise RecordError(f"path must be the path of a file, not {type(path).__name__}.")
    marks = MissingMarks.from_option(missing)
    notes: list[str] = []
    try:
        record = _read_series(Path(path), options, marks, notes)
    except RecordError as error:
        raise RecordError(f"{os.fspath(path)}: {error}") from error.__cause__
    if notes:
        announce([Diagnostic(Code.RECORD_IRREGULAR, f"{os.fspath(path)}: {' '.join(notes)}")])
    return record


@dataclass(frozen=True)
class _Options:
    """The options of `read_record`, where None leaves the choice to the file."""

    column: str | int | None
    sheet: str | int | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    dayfirst: bool | None
    first_year: int | None

    def check(self) -> None:
        self._require("column", _is_name_or_position(self.column), "a name or a position")
        self._require("sheet", _is_name_or_position(self.sheet), "a name or a position")
        self._require("encoding", isinstance(self.encoding, str), "the name of an encoding")
        self._require("delimiter", _is_delimiter(self.delimiter), "one character")
        self._require("decimal", self.decimal in (".", ","), '"." or ","')
        self._require("dayfirst", isinstance(self.dayfirst, bool | np.bool_), "True or False")
        self._require("first_year", self.first_year in _FIRST_YEARS, "a year of four digits")

    def _require(self, name: str, is_valid: bool, expected: str) -> None:
        value = getattr(self, name)
        if value is not None and not is_valid:
            raise RecordError(f"{name} must be {expected}, not {value!r}.")


def _is_name_or_position(key: object) -> bool:
    return isinstance(key, str | Integral) and not isinstance(key, bool)


def _is_delimiter(text: object) -> bool:
    return isinstance(text, str) and len(text) == 1 and text not in '"\r\n'


def _read_series(path: Path, options: _Options, marks: MissingMarks, notes: list[str]) -> pd.Series:
    """The record. What its reader should be warned of is added to `notes`."""
    table, code_page_is_guessed = _read_cells(path, options)
    columns = columns_of(table, marks.texts, notes)
    roles = time_roles(columns)
    if options.column is None:
        chosen = only_column_of_numbers(columns, roles.keys(), marks.texts)
    else:
        chosen = requested_column(columns, options.column, code_page_is_guessed)
    others = [column for column in columns if column is not chosen]

    time_columns = [(roles[other.position], other) for other in others if other.position in roles]
    if time_columns:
        notation = Notation(options.dayfirst, options.first_year, options.decimal, table.delimiter)
        index = make_index(time_columns, notation)
    else:
        check_rows_without_times(table, chosen, notes)
        index = pd.RangeIndex(len(chosen.cells))

    values = parse_numbers(chosen, options.decimal, table.delimiter, marks.texts, others)
    missing_count = blank_missing(chosen, values, marks, notes)
    if code_page_is_guessed and looks_garbled(chosen.name):
        notes.append(f"The name {chosen.label} may be in another code page: pass encoding=.")
    record = pd.Series(values, index=index, name=str(chosen.name) or None)
    record.attrs["missing"] = missing_count
    return record


def _read_cells(path: Path, options: _Options) -> tuple[CellTable, bool]:
    """The cells of a workbook or a text file, and whether their code page is a guess."""
    data = _read_bytes(path)
    _refuse_other_formats(data)
    if is_workbook(data):
        return read_sheet(data, options.sheet), False
    if options.sheet is not None:
        raise RecordError("sheet= was given, but the file is not an xlsx workbook.")
    column_name = options.column if isinstance(options.column, str) else None
    text, code_page_is_guessed = decode(data, options.encoding, column_name)
    return split_into_cells(text, options.delimiter, options.decimal), code_page_is_guessed


def _read_bytes(path: Path) -> bytes:
    try:
        path = path.expanduser()
        if path.is_dir():
            raise RecordError("this is a folder, not a file.")
        check_size(path.stat().st_size, MAX_BYTES, "bytes")
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)  # a pipe states no size
    except FileNotFoundError:
        raise RecordError("there is no such file.") from None
    except OSError as error:
        raise RecordError(f"the file cannot be opened ({error.strerror}).") from None
    check_size(len(data), MAX_BYTES, "bytes or more")
    return data


def _refuse_other_formats(data: bytes) -> None:
    if data.startswith(_OLD_OFFICE_SIGNATURE):
        raise RecordError("this is an .xls or password-protected workbook. Save it as xlsx or CSV.")
    is_markup = data[:_MARKUP_SEARCH_BYTES].lstrip().lower().startswith(_MARKUP_STARTS)
    if data.startswith(_PDF_SIGNATURE) or is_markup:
        raise RecordError("this is a PDF, HTML or XML document. Save its table as xlsx or CSV.")
