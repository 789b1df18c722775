"""The index of a record, from the columns that tell the time.

A date that is spread over several columns is first joined into one column of text, so that every
date goes through the same parser and the same checks.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from tvreliab.records import dates
from tvreliab.records.cells import Column, Formula
from tvreliab.records.numbers import is_missing_mark, is_number, parse_numbers
from tvreliab.records.roles import EARLIEST_YEAR, Role, year_in

# How a year is joined with the columns that refine it, by the finest of them.
_JOINED_DATE_FORMATS = {
    Role.MONTH: "{}-{}",
    Role.DAY: "{}-{}-{}",
    Role.HOUR: "{}-{}-{} {}:00",
    Role.MINUTE: "{}-{}-{} {}:{:0>2}",
}
_MAX_EXACT_INTEGER = 2**53  # beyond it, a float does not hold every whole number
_TWO_DIGIT_YEARS = range(100)


class Notation(NamedTuple):
    """How the file writes dates and numbers: three options of `read_record`, and its delimiter."""

    dayfirst: bool | None
    first_year: int | None
    decimal: str | None
    delimiter: str | None


def make_index(time_columns: list[tuple[Role, Column]], notation: Notation) -> pd.Index:
    """The index from the first year or date column, joined with those that refine it.

    Without such a column, the index is the first of `time_columns`.
    """
    by_role: dict[Role, Column] = {}
    for role, column in time_columns:
        by_role.setdefault(role, column)
    calendar_roles = [role for role in by_role if role in (Role.YEAR, Role.DATE)]
    role = calendar_roles[0] if calendar_roles else next(iter(by_role))

    if role is Role.YEAR:
        return _index_from_years(by_role, notation)
    if role is Role.DATE:
        return _index_from_dates(by_role, notation)
    column = by_role[role]
    _refuse_gaps(column)
    if role is Role.TIME_OF_DAY:
        return _named(dates.parse_times_of_day(column), column)
    return _named(_parse_plain_times(column, notation), column)


def _index_from_years(by_role: dict[Role, Column], notation: Notation) -> pd.Index:
    """Whole years, or dates if columns for the month, the day and so on stand beside them."""
    year_column = by_role[Role.YEAR]
    finer_roles = []
    for role in _JOINED_DATE_FORMATS:
        if role not in by_role or not by_role[role].cells[0].isdecimal():
            break
        finer_roles.append(role)

    if not finer_roles:
        years_repeat = len(set(year_column.cells)) < len(year_column.cells)
        # Annual maxima with their dates are indexed by year, and a finer record by date.
        if Role.DATE in by_role and years_repeat:
            return _index_from_dates(by_role, notation)
        _refuse_gaps(year_column)
        return _named(_parse_years(year_column, notation), year_column)

    finer_columns = [by_role[role] for role in finer_roles]
    time_column = by_role.get(Role.TIME_OF_DAY) if finer_roles[-1] is Role.DAY else None
    _refuse_gaps(year_column, *finer_columns, time_column)
    years = _parse_years(year_column, notation)
    join = _JOINED_DATE_FORMATS[finer_roles[-1]].format
    joined_cells = list(map(join, years, *(column.cells for column in finer_columns)))
    date_column = replace(year_column, name="date", cells=joined_cells)
    return _parse_dates_at(date_column, time_column.cells if time_column else None, notation)


def _index_from_dates(by_role: dict[Role, Column], notation: Notation) -> pd.Index:
    """Dates, with the time of day from its own column, or from those of the hour and minute."""
    date_column = by_role[Role.DATE]
    time_column = by_role.get(Role.TIME_OF_DAY)
    _refuse_gaps(date_column, time_column)
    times = None
    if time_column:
        times = time_column.cells
    elif Role.HOUR in by_role:
        hours = by_role[Role.HOUR].cells
        minutes = by_role[Role.MINUTE].cells if Role.MINUTE in by_role else ["0"] * len(hours)
        times = [f"{hour}:{minute:0>2}" for hour, minute in zip(hours, minutes, strict=True)]
    return _parse_dates_at(date_column, times, notation)


def _parse_dates_at(column: Column, times: list[str] | None, notation: Notation) -> pd.Index:
    """The dates of `column` at these `times` of day, unless they have times of their own."""
    if times:
        # A workbook gives a bare date as its midnight.
        days = [cell.removesuffix("T00:00:00") for cell in column.cells]
        if not any(":" in day for day in days):
            cells = [f"{day} {time}" for day, time in zip(days, times, strict=True)]
            column = replace(column, cells=cells)
    return _named(dates.parse_dates(column, notation.dayfirst, notation.first_year), column)


def _named(index: pd.Index, column: Column) -> pd.Index:
    return index.rename(column.name or None)


def _refuse_gaps(*columns: Column | None) -> None:
    for column in filter(None, columns):
        for cell in column.distinct_cells():
            if isinstance(cell, Formula):
                raise column.error(cell, "is a formula without a stored value. Save the workbook.")
            if is_missing_mark(cell):
                raise column.error(cell, "leaves the row without a time. Fill it in or remove it.")


def _parse_plain_times(column: Column, notation: Notation) -> pd.Index:
    """The column's numbers, as integers if all of them are whole."""
    for cell in column.distinct_cells():
        if not is_number(cell):
            raise column.error(cell, "is not a year or a time. Correct it, or remove the row.")
    times = parse_numbers(column, notation.decimal, notation.delimiter)
    are_integers = (times % 1 == 0).all() and np.abs(times).max() < _MAX_EXACT_INTEGER
    return pd.Index(times.astype(np.int64) if are_integers else times)


def _parse_years(column: Column, notation: Notation) -> pd.Index:
    """Calendar years of four or two digits, years with a fraction, or years of service."""
    year_of = {cell: year_in(cell) for cell in column.distinct_cells()}
    if all(year is not None and year >= EARLIEST_YEAR for year in year_of.values()):
        return pd.Index([year_of[cell] for cell in column.cells], dtype=np.int64)

    index = _parse_plain_times(column, notation)
    if index.dtype != np.int64:
        return index
    are_years_of_service = column.cells[0] in ("0", "1") and index.is_monotonic_increasing
    if are_years_of_service and notation.first_year is None:
        return index
    years = [
        dates.full_year(column, cell, year, notation.first_year)
        if year in _TWO_DIGIT_YEARS
        else year
        for cell, year in zip(column.cells, index.tolist(), strict=True)
    ]
    return pd.Index(years, dtype=np.int64)
