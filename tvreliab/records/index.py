"""Which columns say when a value was measured, and the index that they make."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from tvreliab.records import dates
from tvreliab.records.numbers import is_mark, is_number, parse_numbers
from tvreliab.records.table import Column, Formula, folded

_NAMES = {
    "year": "year yr yyyy jahr année annee an año ano anno jaar år rok год 年",
    "date": "date datum fecha dato datetime date_time дата",
    "time": "time timestamp t zeit uhrzeit temps heure hora tijd tid time_s t_s",
    "month": "month monat mois mes mese maand",
    "day": "day tag jour día dia giorno dag",
    "hour": "hour stunde",
    "minute": "minute",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
_YEAR = re.compile(r"([12])[,. '\xa0\u202f]?(\d{3})(?:[.,]0+)?")


def named_role(name: str) -> str | None:
    """The part of a date that a column called `name` holds, if any."""
    bare = re.sub(r"\s*[(\[].*", "", name.strip())
    return None if bare == "T" else _ROLES.get(folded(bare))  # T is a temperature


def time_columns(columns: list[Column]) -> dict[int, str]:
    """The role of each column that tells the time, by its position."""
    roles = {c.position: role for c in columns if (role := _role(c, c is columns[0]))}
    found = set(roles.values())
    parts = {"year", "date"} & found
    if parts:  # beside a year or a date, a number called "time" is a measurement
        roles = {position: role for position, role in roles.items() if role != "time"}
    return {p: role for p, role in roles.items() if parts or role not in ("month", "minute")}


def _role(column: Column, leading: bool) -> str | None:
    sample = [cell for cell in column.cells[:200] if not is_mark(cell)]
    role = named_role(column.name)
    if not sample:
        return None

    def most(found: list[bool]) -> bool:
        return sum(found) >= len(sample) / 2

    if role == "year" and most([len(cell) < 8 for cell in sample]):
        return role  # 2010-11 is then no month
    if most([dates.is_date(cell) for cell in sample]):
        return "date"
    if most([dates.is_clock(cell) for cell in sample]):
        return "clock"
    words = {_ROLES.get(word) for word in re.split(r"[\W_]+", folded(column.name))}
    hinted = role is not None or "date" in words or (leading and not column.name)
    if hinted and most([dates.is_compact(cell) for cell in sample]):
        return "date"
    years = [int(found[1] + found[2]) for cell in sample if (found := _YEAR.fullmatch(cell))]
    if role == "year" or (role == "date" and len(years) >= len(sample) / 2):
        return "year"
    if role:
        return role if role == "date" or most([is_number(cell) for cell in sample]) else None
    whole = most([cell.isdecimal() for cell in sample])
    if whole and len(years) >= len(sample) / 2 and min(years) >= 1500 and max(years) <= 2200:
        steps = np.diff(years)
        ordered = (steps > 0).all() or (steps < 0).all()
        yearly = steps.size > 1 and np.median(np.abs(steps)) == 1
        if (leading and ordered and (yearly or not column.name)) or ("year" in words and ordered):
            return "year"
    return None


def make_index(
    columns: list[tuple[str, Column]],
    dayfirst: bool | None,
    first_year: int | None,
    decimal: str | None,
    delimiter: str | None,
) -> pd.Index:
    """The index from the first year or date column, joined with those that refine it."""
    by_role = dict(reversed(columns))
    role, column = next((pair for pair in columns if pair[0] in ("year", "date")), columns[0])
    parts = [column]
    if role == "year":
        for finer in ("month", "day", "hour", "minute"):
            if finer not in by_role or not by_role[finer].cells[0].isdecimal():
                break
            parts.append(by_role[finer])
        if len(parts) == 1 and "date" in by_role and len(set(column.cells)) < len(column.cells):
            role, column, parts = "date", by_role["date"], [by_role["date"]]
    clock = by_role.get("clock") if role == "date" or len(parts) == 3 else None
    for part in [*parts, clock] if clock else parts:
        for cell in dict.fromkeys(part.cells):
            if isinstance(cell, Formula):
                raise part.error(cell, "is a formula without a stored value. Save the workbook.")
            if is_mark(cell):
                raise part.error(cell, "leaves the row without a time. Fill it in or remove it.")
    if len(parts) > 1:
        form = ["{}-{}", "{}-{}-{}", "{}-{}-{} {}:00", "{}-{}-{} {}:{:0>2}"][len(parts) - 2]
        years = _years(column, first_year, decimal, delimiter)
        role, column = "date", replace(column, name="date")
        column.cells = list(map(form.format, years, *(part.cells for part in parts[1:])))
    if role == "date":
        times = clock.cells if clock else None
        if not clock and len(parts) == 1 and "hour" in by_role:
            minutes = by_role["minute"].cells if "minute" in by_role else ["0"] * len(column.cells)
            times = list(map("{}:{:0>2}".format, by_role["hour"].cells, minutes))
        days = [cell.removesuffix("T00:00:00") for cell in column.cells] if times else []
        if times and not any(":" in day for day in days):
            column = replace(column, cells=list(map("{} {}".format, days, times)))
        index = dates.parse_dates(column, dayfirst, first_year)
    elif role == "clock":
        index = dates.parse_clocks(column)
    elif role == "year":
        index = _years(column, first_year, decimal, delimiter)
    else:
        index = _numeric(column, decimal, delimiter)
    return index.rename(column.name or None)


def _numeric(column: Column, decimal: str | None, delimiter: str | None) -> pd.Index:
    for cell in dict.fromkeys(column.cells):
        if not is_number(cell):
            raise column.error(cell, "is not a year or a time. Correct it, or remove the row.")
    values = parse_numbers(column, decimal, delimiter)
    whole = (values % 1 == 0).all() and np.abs(values).max() < 2**53
    return pd.Index(values.astype(np.int64) if whole else values)


def _years(
    column: Column, first_year: int | None, decimal: str | None, delimiter: str | None
) -> pd.Index:
    found = {cell: _YEAR.fullmatch(cell) for cell in set(column.cells)}
    years = {cell: int(match[1] + match[2]) for cell, match in found.items() if match}
    if len(years) == len(found) and min(years.values()) >= 1500:
        return pd.Index([years[cell] for cell in column.cells], dtype=np.int64)
    index = _numeric(column, decimal, delimiter)
    counted = column.cells[0] in ("0", "1") and index.is_monotonic_increasing  # years of service
    if index.dtype != np.int64 or (counted and first_year is None):
        return index
    return pd.Index(
        [
            dates.full_year(column, cell, year, first_year) if 0 <= year < 100 else year
            for cell, year in zip(column.cells, index.tolist(), strict=True)
        ],
        dtype=np.int64,
    )
