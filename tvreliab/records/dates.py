"""From cells to dates and times of day."""

import datetime
import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd

from tvreliab.records.numbers import is_number
from tvreliab.records.table import Column

_MONTH_NAMES = [  # English, German, French, Spanish, Italian, Dutch
    "january januar janner janvier enero gennaio januari",
    "february februar fevrier febrero febbraio februari",
    "march marz mrz mars marzo maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio mei",
    "june juni juin junio giugno",
    "july juli juillet julio luglio",
    "august aout agosto augustus",
    "september septembre septiembre settembre",
    "october oktober octobre octubre ottobre",
    "november novembre noviembre",
    "december dezember decembre diciembre dicembre",
]
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"
}
_FILLER = re.compile(
    r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th|er)\b|\b(of|de)\b|[年月日]"
)
_CLOCK = re.compile(
    r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(z|utc|gmt)?\s*(?:([+-])(\d\d):?(\d\d)?)?",
    re.IGNORECASE,
)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:T?(\d\d)(\d\d)?(\d\d)?(Z?))?")
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_DAY = 86_400_000_000  # microseconds


class _Day(NamedTuple):
    year: str
    month: int
    day: int
    swappable: bool = False  # written as 01/02/2024, and held here with the day first


def is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell) or is_clock(cell)


def is_date(cell: str) -> bool:
    """Whether `cell` has the form of a date, and is no plain number."""
    return len(cell) < 60 and not is_number(cell) and _day(_split(cell)[0]) is not None


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell))


def is_compact(cell: str) -> bool:
    """Whether `cell` is a date such as 20240131."""
    return bool(re.fullmatch(r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])[0-3]\d(\d\d){0,3}", cell))


def full_year(column: Column, cell: str, year: int, first_year: int | None) -> int:
    if first_year is None:
        raise column.error(
            cell,
            "has a two-digit year, so its century is unknown. Pass first_year=, the earliest "
            "year that it could mean. In a date, the last number is then read as the year.",
        )
    return first_year + (year - first_year) % 100


def parse_dates(column: Column, dayfirst: bool | None, first_year: int | None) -> pd.DatetimeIndex:
    parts = [_split(cell) for cell in column.cells]
    days: dict[str, tuple[str, _Day]] = {}
    clocks: dict[str, tuple[int, bool]] = {}
    for cell, (date, clock) in zip(column.cells, parts, strict=True):
        if date not in days:
            if (day := _day(date)) is None:
                raise column.error(
                    cell, "is not a date. Write it as 2024-01-31, or remove the row."
                )
            days[date] = cell, day
        if clock not in clocks:
            clocks[clock] = _clock(column, cell, clock or "0:00")
            if clocks[clock][1] != clocks[parts[0][1]][1]:
                raise column.error(cell, "mixes times with and without a time zone.")
    if dayfirst is None:
        dayfirst = _day_is_first(column, list(days.values()))
    starts = {}
    for date, (cell, (digits, month, number, swappable)) in days.items():
        year = int(digits) if len(digits) == 4 else full_year(column, cell, int(digits), first_year)
        if swappable and not dayfirst:
            month, number = number, month
        try:
            starts[date] = (datetime.date(year, month, number).toordinal() - _EPOCH) * _DAY
        except ValueError:
            order = f" with the {'day' if dayfirst else 'month'} first" if swappable else ""
            raise column.error(cell, f"is not a date{order}.") from None
    stamps = np.array([starts[date] + clocks[clock][0] for date, clock in parts], np.int64)
    index = pd.DatetimeIndex(stamps.view("datetime64[us]"))
    return index.tz_localize("UTC") if clocks[parts[0][1]][1] else index


def parse_clocks(column: Column) -> pd.TimedeltaIndex:
    times = {cell: _clock(column, cell, cell)[0] for cell in dict.fromkeys(column.cells)}
    return pd.TimedeltaIndex(np.array([times[cell] for cell in column.cells], "timedelta64[us]"))


def _split(cell: str) -> tuple[str, str]:
    """The day and the time of day."""
    colon = cell.find(":")
    if colon > 2:
        start = colon - (2 if cell[colon - 2].isdigit() else 1)
        return cell[:start].rstrip("T ,_"), cell[start:]
    if found := _COMPACT.fullmatch(cell):
        year, month, day, hour, minute, second, zone = found.groups()
        clock = f"{hour}:{minute or '00'}:{second or '00'}{zone}" if hour else ""
        return f"{year}-{month}-{day}", clock
    return cell, ""


def _day(text: str) -> _Day | None:
    if found := re.fullmatch(r"(\d{4})[-/.](\d\d?)(?:[-/.](\d\d?))?", text):
        return _Day(found[1], int(found[2]), int(found[3] or 1))
    text = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text.casefold()))
    tokens = re.findall(r"[0-9]+|[^0-9\s,./-]+", _FILLER.sub(" ", text))
    numbers = [token for token in tokens if token.isdecimal()]
    words = [token for token in tokens if not token.isdecimal()]
    if len(tokens) not in (2, 3) or len(words) > 1 or not set(words) <= _MONTHS.keys():
        return None
    leading = len(numbers[0]) == 4
    year = numbers.pop(0 if leading else -1)
    if len(year) not in (2, 4) or any(len(number) > 2 for number in numbers):
        return None
    rest = [int(number) for number in numbers]
    if words:
        return _Day(year, _MONTHS[words[0]], rest[0] if rest else 1)
    if "年" not in text and not re.fullmatch(r"\d+([-/.]) ?\d+(\1 ?\d+)?\.?", text):
        return None
    if len(rest) == 1:
        return _Day(year, rest[0], 1) if len(year) == 4 else None
    return _Day(year, rest[0], rest[1]) if leading else _Day(year, rest[1], rest[0], True)


def _day_is_first(column: Column, days: list[tuple[str, _Day]]) -> bool:
    open_days = [(cell, day) for cell, day in days if day.swappable and day.day != day.month]
    for _, day in open_days:
        if max(day.day, day.month) > 12:
            return day.day > 12
    if open_days:
        raise column.error(
            open_days[0][0],
            "could have the day or the month first. Pass dayfirst=True or dayfirst=False.",
        )
    return True


def _clock(column: Column, cell: str, text: str) -> tuple[int, bool]:
    """The microseconds since midnight, in UTC if there is a time zone, and whether there is."""
    if found := _CLOCK.fullmatch(text):
        hour, minute = int(found[1]), int(found[2])
        second = float((found[3] or "0").replace(",", "."))
        valid = minute < 60 and second < 61 and (hour, minute, second) <= (24, 0, 0)
        if found[4]:
            valid = valid and hour <= 12
            hour = hour % 12 + 12 * (found[4].lower() == "p")
        if found[6]:
            minute -= int(found[6] + "1") * (60 * int(found[7]) + int(found[8] or 0))
        if valid:
            return round(1e6 * (3600 * hour + 60 * minute + second)), bool(found[5] or found[6])
    raise column.error(cell, "has no valid time of day. Write it as 14:30 or 14:30:00+01:00.")
