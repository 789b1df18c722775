"""`read_record`: one column of a CSV file or a workbook, as a Series."""

import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvreliab.diagnostics import (
    Code,
    Diagnostic,
    announce,
)
from tvreliab.errors import RecordError
from tvreliab.records.decoding import decode, looks_garbled
from tvreliab.records.delimited import split
from tvreliab.records.index import make_index, named_role, time_columns
from tvreliab.records.layout import check_no_summary, columns_of, empty_lines
from tvreliab.records.numbers import is_mark, is_number, parse_numbers, sentinels
from tvreliab.records.table import MAX_BYTES, Column, Formula, check_size, folded, listed
from tvreliab.records.workbook import read_sheet


def read_record(
    path: str | os.PathLike[str],
    column: str | int | None = None,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    first_year: int | None = None,
    missing: str | float | Iterable[str | float] | None = None,
) -> pd.Series:
    """One column of a CSV, TSV or xlsx file, as floats indexed by the file's years or dates.

    `column` is a name, in any case, or a position from 0. Without it, the one column of numbers
    beside the index is read. Missing values stay as NaN, and their number is given in a
    `ReliabilityWarning` and in `attrs["missing"]`. A file that cannot be read, could be read in
    two ways or is larger than 25 MB raises `RecordError`.

    The other options settle what a file leaves open: the `sheet` of a workbook, the `encoding`
    and `delimiter` of text, the `decimal` mark, whether 01/02/2024 has the day first, the
    earliest year that two digits can mean, and further marks of `missing` values. `missing=[]`
    keeps numbers such as -999 and 9999 as they are.
    """
    for name, value, valid, expected in [
        ("column", column, _is_key(column), "a name or a position"),
        ("sheet", sheet, _is_key(sheet), "a name or a position"),
        ("encoding", encoding, isinstance(encoding, str), "the name of an encoding"),
        ("delimiter", delimiter, _is_delimiter(delimiter), "one character"),
        ("decimal", decimal, decimal in (".", ","), '"." or ","'),
        ("dayfirst", dayfirst, isinstance(dayfirst, bool | np.bool_), "True or False"),
        ("first_year", first_year, first_year in range(1000, 9900), "a year of four digits"),
    ]:
        if value is not None and not valid:
            raise RecordError(f"{name} must be {expected}, not {value!r}.")
    if not isinstance(path, str | os.PathLike):
        raise RecordError(f"path must be the path of a file, not {type(path).__name__}.")
    marks = _Marks.of(missing)
    notes: list[str] = []
    try:
        data, guessed = _bytes(Path(path)), False
        if data.startswith(b"PK\x03\x04"):
            table = read_sheet(data, sheet)
        elif sheet is not None:
            raise RecordError("sheet= was given, but the file is not an xlsx workbook.")
        else:
            text, guessed = decode(data, encoding, column if isinstance(column, str) else None)
            table = split(text, delimiter, decimal)
        columns = columns_of(table, marks.texts, notes)
        roles = time_columns(columns)
        chosen = _only(columns, roles, marks) if column is None else _find(columns, column, guessed)
        times = [(roles[c.position], c) for c in columns if c.position in roles and c is not chosen]
        if times:
            index = make_index(times, dayfirst, first_year, decimal, table.delimiter)
        else:
            index = pd.RangeIndex(len(chosen.cells))
            start = table.lines.index(chosen.lines[0])
            check_no_summary(table.rows[start:], table.lines[start:])
            if gaps := empty_lines(table, chosen.lines, bool(chosen.name)):
                rows = f"{len(gaps)} empty row{'s' * (len(gaps) > 1)}"
                notes.append(f"Skipped {rows} ({listed(gaps)}). Write NA in any that is a gap.")
        beside = [c for c in columns if c is not chosen]
        values = parse_numbers(chosen, decimal, table.delimiter, marks.texts, beside)
        count = _blank_missing(chosen, values, marks, notes)
    except RecordError as error:
        raise RecordError(f"{os.fspath(path)}: {error}") from error.__cause__
    if guessed and looks_garbled(chosen.name):
        notes.append(f"The name {chosen.label} may be in another code page: pass encoding=.")
    series = pd.Series(values, index=index, name=str(chosen.name) or None)
    series.attrs["missing"] = count
    if notes:
        message = f"{os.fspath(path)}: {' '.join(notes)}"
        announce([Diagnostic(Code.RECORD_IRREGULAR, message)])
    return series


@dataclass(frozen=True)
class _Marks:
    """The caller's marks of missing values."""

    texts: frozenset[str]
    numbers: list[float]
    given: bool

    @classmethod
    def of(cls, missing: str | float | Iterable[str | float] | None) -> "_Marks":
        if missing is None:
            return cls(frozenset(), [], False)
        several = isinstance(missing, Iterable) and not isinstance(missing, str | bytes)
        texts, numbers = set(), []
        for mark in missing if several else [missing]:  # type: ignore[union-attr]
            if isinstance(mark, str):
                texts.add(mark.strip().casefold())
                if is_number(mark) and mark.lstrip("+-").replace(".", "", 1).isdecimal():
                    numbers.append(float(mark))
            elif isinstance(mark, Real) and not isinstance(mark, bool):
                numbers.append(float(mark))
            else:
                raise RecordError(f"missing must be texts or numbers, not {mark!r}.")
        return cls(frozenset(texts), numbers, True)


def _is_key(key: object) -> bool:
    return isinstance(key, str | Integral) and not isinstance(key, bool)


def _is_delimiter(text: object) -> bool:
    return isinstance(text, str) and len(text) == 1 and text not in '"\r\n'


def _bytes(path: Path) -> bytes:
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
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise RecordError("this is an .xls or password-protected workbook. Save it as xlsx or CSV.")
    if data.startswith(b"%PDF") or data[:200].lstrip().lower().startswith(_MARKUP):
        raise RecordError("this is a PDF, HTML or XML document. Save its table as xlsx or CSV.")
    return data


_MARKUP = (b"<?xml", b"<!doctype", b"<html", b"<table")


def _labels(columns: list[Column]) -> str:
    return ", ".join(column.label for column in columns)


def _find(columns: list[Column], key: str | int, guessed: bool) -> Column:
    if isinstance(key, str):
        found = [c for c in columns if c.name and c.name == key]
        found = found or [c for c in columns if c.name and folded(c.name) == folded(key)]
    else:
        found = [c for c in columns if c.position == key]
    if len(found) > 1:
        raise RecordError(f"column={key!r} matches {_labels(found)}. Give the exact name.")
    if not found:
        hint = " If they look garbled, pass encoding=." if guessed else ""
        raise RecordError(f"there is no column {key!r}. The columns are {_labels(columns)}.{hint}")
    return found[0]


def _only(columns: list[Column], roles: dict[int, str], marks: _Marks) -> Column:
    """The one column with numbers. One with a few among its text counts, as it may be meant."""
    others = [c for c in columns if c.position not in roles]
    first = columns[0]
    if len(columns) == 1 and named_role(first.name) not in ("year", "date"):
        return first
    if len(others) > 1 and not first.name and others[0] is first and others[1].name:
        counts = first.cells == list(map(str, range(len(first.cells))))  # as pandas saves its index
        others = others[1:] if counts else others
    numeric = [
        c for c in others if any(isinstance(x, Formula) or is_number(x) for x in set(c.cells))
    ]
    if len(numeric) > 1:
        raise RecordError(f"several columns hold numbers: {_labels(numeric)}. Pass column=.")
    if not numeric and len(others) != 1:
        raise RecordError(
            f"no column holds numbers other than times. The columns are {_labels(columns)}. To "
            "read one of them all the same, pass column=."
        )
    # A column of marks alone may be the record, and the numbers beside it something else.
    for c in others if numeric else []:
        if c is not numeric[0] and all(x and is_mark(x, marks.texts) for x in c.cells):
            raise RecordError(f"column {c.label} holds only missing values. Pass column=.")
    return (numeric or others)[0]


def _blank_missing(
    column: Column, values: NDArray[np.float64], marks: _Marks, notes: list[str]
) -> int:
    """Set the numbers that mark a gap to NaN, note all gaps, and return how many there are."""
    values[np.isin(values, marks.numbers)] = np.nan
    if not marks.given or marks.texts or marks.numbers:
        sure, unsure = sentinels(values)
        for code in unsure:
            if not marks.given:
                raise column.error(
                    column.cells[int(np.argmax(values == code))],
                    "lies far from the other values, and could be a real extreme or mark a missing "
                    f"value. Pass missing={[*sure, *unsure]} for a mark, or missing=[] to keep "
                    "every number.",
                )
            notes.append(f"Kept {code:.12g}, which looks like a mark but is not in missing=.")
        values[np.isin(values, sure)] = np.nan
    gaps = np.flatnonzero(np.isnan(values)).tolist()
    if len(gaps) == len(values):
        raise RecordError(f"column {column.label} holds only missing values.")
    if gaps:
        kinds = Counter(column.cells[k] for k in gaps).most_common()
        found = ", ".join(f"{n} {f'marked {mark!r}' if mark else 'empty'}" for mark, n in kinds)
        notes.insert(
            0,
            f"{len(gaps)} of {len(values)} values in column {column.label} "
            f"{'are' if len(gaps) > 1 else 'is'} missing and kept as NaN: {found} "
            f"({listed([column.lines[k] for k in gaps[:6]])}).",
        )
    return len(gaps)
