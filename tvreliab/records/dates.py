"""From cells to dates and times of day.

A cell is split into its day and its time of day, and each distinct one is parsed once. The order
of day and month is settled for the whole column. Nothing that the file leaves open is guessed.

That is why pandas and dateutil do not do the parsing. With pandas 3.1 and dateutil 4.0, none of
these gives a warning:

    text                      pd.to_datetime reads it as                       here
    01/02/2024                2 January                                        needs `dayfirst`
    2024-02-01                2 January, with dayfirst=True                    1 February
    01/02/2024, 31/01/2024    one of each order, with format="mixed"           both day first
    01/02/53                  2053, also with format="%d/%m/%y"                needs `first_year`
    2024-01-31 14:30 GMT+01   15:30 UTC                                        13:30 UTC
    rows with and without Z   all in UTC, with the utc=True that is needed     refused
                              for a record with summer time
    now                       the present, also with format="ISO8601"          refused

`dateutil.parser.parse` makes the same mistakes with `dayfirst`, the century and GMT+01. It fills in
what is absent from today's date, and so takes the number 4.03 for a date: it cannot tell dates from
measurements. Both refuse 24:00, which ends the day in hourly records, and "1. März 2024".
"""

import datetime
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from tvreliab.records.cells import Column
from tvreliab.records.numbers import is_number

# In English, German, French, Spanish, Italian and Dutch, without accents.
_MONTH_NAMES = [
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
_MONTH_OF_NAME = {
    spelling: month
    for month, names in enumerate(_MONTH_NAMES, start=1)
    for name in names.split()
    for spelling in (name[:3], name[:4], name)
    if spelling != "jui"  # juin or juillet
}

# What adds nothing to a date: the weekday, the ending of "1st", "of", and the East Asian units.
_FILLER = re.compile(
    r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th|er)\b|\b(of|de)\b|[年月日]"
)
_ACCENT = re.compile(r"[\u0300-\u036f]")
_NUMBER_OR_WORD = re.compile(r"[0-9]+|[^0-9\s,./-]+")
_YEAR_FIRST = re.compile(r"(?P<year>\d{4})[-/.](?P<month>\d\d?)(?:[-/.](?P<day>\d\d?))?")
_NUMBERS_WITH_ONE_SEPARATOR = re.compile(r"\d+([-/.]) ?\d+(\1 ?\d+)?\.?")
_TIME_OF_DAY = re.compile(
    r"""
    (?P<hour>\d\d?) : (?P<minute>\d\d) (?: : (?P<second>\d\d(?:[.,]\d+)?) )?
    \s* (?: (?P<half_of_day>[ap]) \.?m\.? )?
    \s* (?P<utc>z|utc|gmt)?
    \s* (?: (?P<offset_sign>[+-]) (?P<offset_hours>\d\d) :? (?P<offset_minutes>\d\d)? )?
    """,
    re.IGNORECASE | re.VERBOSE,
)
# 20240131 or 20240131T143000Z. Digits alone could be a measurement, so to count as a date unasked
# they need a real month and a year from 1600 to 2199.
_COMPACT_DATE = re.compile(r"(\d{4})(\d\d)(\d\d)(?:T?(\d\d)(\d\d)?(\d\d)?(Z?))?")
_PLAUSIBLE_COMPACT_DATE = re.compile(r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])[0-3]\d(\d\d){0,3}")

# A date with its weekday, time and zone in full is shorter, so longer text need not be parsed.
_MAX_DATE_LENGTH = 60

# No zone is further from UTC. A larger offset is a slip, or the end of a span such as 14:00-15:00.
_MAX_ZONE_HOURS = 14

_MONTHS_IN_YEAR = 12
_YEARS_IN_CENTURY = 100
_EPOCH = datetime.date(1970, 1, 1)  # from which NumPy counts
_MICROSECONDS_IN_DAY = 86_400_000_000


class _Day(NamedTuple):
    """A day as it is written. The year stays text, so that two digits can be told from four."""

    year: str
    month: int
    day: int
    order_is_open: bool = False  # written as 01/02/2024, and held here with the day first


class _TimeOfDay(NamedTuple):
    microseconds: int  # since midnight; in UTC if there is a zone, so it may fall on another day
    has_zone: bool


def is_value(cell: str) -> bool:
    """Whether `cell` is a number, a date or a time of day, as the cells of a row of data are."""
    return is_number(cell) or is_date(cell) or is_time_of_day(cell)


def is_date(cell: str) -> bool:
    """Whether `cell` has the form of a date, and is no plain number."""
    if len(cell) >= _MAX_DATE_LENGTH or is_number(cell):
        return False
    day_text, _ = _split_day_and_time(cell)
    return _parse_day(day_text) is not None


def is_time_of_day(cell: str) -> bool:
    return bool(_TIME_OF_DAY.fullmatch(cell))


def is_compact_date(cell: str) -> bool:
    """Whether `cell` is a date such as 20240131."""
    return bool(_PLAUSIBLE_COMPACT_DATE.fullmatch(cell))


def full_year(column: Column, cell: str, short_year: int, first_year: int | None) -> int:
    """The first year from `first_year` on that ends in the two digits `short_year`."""
    if first_year is None:
        raise column.error(
            cell,
            "has a two-digit year, so its century is unknown. Pass first_year=, the earliest "
            "year that it could mean. In a date, the last number is then read as the year.",
        )
    return int(first_year + (short_year - first_year) % _YEARS_IN_CENTURY)  # it may be 1950.0


def parse_dates(column: Column, dayfirst: bool | None, first_year: int | None) -> pd.DatetimeIndex:
    """The column's dates. They are in UTC if they have a zone, which all or none of them must."""
    split_cells = [_split_day_and_time(cell) for cell in column.cells]
    _, first_time_text = split_cells[0]
    days: dict[str, tuple[str, _Day]] = {}  # each with the first cell that holds it, for messages
    times: dict[str, _TimeOfDay] = {}
    for cell, (day_text, time_text) in zip(column.cells, split_cells, strict=True):
        if day_text not in days:
            day = _parse_day(day_text)
            if day is None:
                raise column.error(
                    cell, "is not a date. Write it as 2024-01-31, or remove the row."
                )
            days[day_text] = cell, day
        if time_text not in times:
            times[time_text] = _parse_time_of_day(column, cell, time_text or "0:00")
            if times[time_text].has_zone != times[first_time_text].has_zone:
                raise column.error(cell, "mixes times with and without a time zone.")

    if dayfirst is None:
        dayfirst = _day_is_first(column, days.values())
    midnights = {}
    for day_text, (cell, day) in days.items():
        date = _calendar_date(column, cell, day, dayfirst, first_year)
        midnights[day_text] = (date - _EPOCH).days * _MICROSECONDS_IN_DAY

    microseconds = [
        midnights[day_text] + times[time_text].microseconds for day_text, time_text in split_cells
    ]
    index = pd.DatetimeIndex(np.array(microseconds, np.int64).view("datetime64[us]"))
    return index.tz_localize("UTC") if times[first_time_text].has_zone else index


def parse_times_of_day(column: Column) -> pd.TimedeltaIndex:
    times = {cell: _parse_time_of_day(column, cell, cell) for cell in column.distinct_cells()}
    microseconds = [times[cell].microseconds for cell in column.cells]
    return pd.TimedeltaIndex(np.array(microseconds, "timedelta64[us]"))


def _split_day_and_time(cell: str) -> tuple[str, str]:
    """The text of the day, and that of the time of day, which may be empty."""
    colon = cell.find(":")
    if colon > len("hh"):
        hour_digits = 2 if cell[colon - 2].isdigit() else 1
        time_start = colon - hour_digits
        return cell[:time_start].rstrip("T ,_"), cell[time_start:]
    if compact := _COMPACT_DATE.fullmatch(cell):
        year, month, day, hour, minute, second, zone = compact.groups()
        time_text = f"{hour}:{minute or '00'}:{second or '00'}{zone}" if hour else ""
        return f"{year}-{month}-{day}", time_text
    return cell, ""


def _parse_day(text: str) -> _Day | None:
    """The day that `text` names, or None if it has not the form of one.

    A month without a day stands for its first day. The year is the first number if that has four
    digits, and otherwise the last. Whether the day exists is left to `_calendar_date`.
    """
    if match := _YEAR_FIRST.fullmatch(text):
        return _Day(match["year"], int(match["month"]), int(match["day"] or 1))

    text = _ACCENT.sub("", unicodedata.normalize("NFKD", text.casefold()))
    tokens = _NUMBER_OR_WORD.findall(_FILLER.sub(" ", text))
    numbers = [token for token in tokens if token.isdecimal()]
    words = [token for token in tokens if not token.isdecimal()]
    if len(tokens) not in (2, 3) or len(words) > 1:
        return None
    if words and words[0] not in _MONTH_OF_NAME:
        return None

    year_is_first = len(numbers[0]) == len("yyyy")
    year = numbers.pop(0 if year_is_first else -1)
    if len(year) not in (len("yy"), len("yyyy")):
        return None
    if any(len(number) > len("dd") for number in numbers):
        return None
    if words:
        day = int(numbers[0]) if numbers else 1
        return _Day(year, _MONTH_OF_NAME[words[0]], day)

    # Without the name of a month, "1 2 2024" and "1,2,2024" are more likely three measurements.
    if "年" not in text and not _NUMBERS_WITH_ONE_SEPARATOR.fullmatch(text):
        return None
    if len(numbers) == 1:
        return _Day(year, int(numbers[0]), 1) if len(year) == len("yyyy") else None
    first, second = map(int, numbers)
    if year_is_first:
        return _Day(year, month=first, day=second)
    return _Day(year, month=second, day=first, order_is_open=True)


def _day_is_first(column: Column, days: Iterable[tuple[str, _Day]]) -> bool:
    """The order of day and month, from the first date in which one of them cannot be a month."""
    order_matters = [
        (cell, day) for cell, day in days if day.order_is_open and day.day != day.month
    ]
    if not order_matters:
        return True
    for _, day in order_matters:
        if max(day.day, day.month) > _MONTHS_IN_YEAR:
            return day.day > _MONTHS_IN_YEAR
    first_cell, _ = order_matters[0]
    raise column.error(
        first_cell, "could have the day or the month first. Pass dayfirst=True or dayfirst=False."
    )


def _calendar_date(
    column: Column, cell: str, day: _Day, dayfirst: bool, first_year: int | None
) -> datetime.date:
    """`day` with its century and its order settled, or an error if there is no such day."""
    year = int(day.year)
    if len(day.year) == len("yy"):
        year = full_year(column, cell, year, first_year)
    if day.order_is_open and not dayfirst:
        day = day._replace(month=day.day, day=day.month)
    try:
        return datetime.date(year, day.month, day.day)
    except ValueError:
        leading = "day" if dayfirst else "month"
        order = f" with the {leading} first" if day.order_is_open else ""
        raise column.error(cell, f"is not a date{order}.") from None


def _parse_time_of_day(column: Column, cell: str, text: str) -> _TimeOfDay:
    """The time of day in `text`, which is a part of `cell`."""
    match = _TIME_OF_DAY.fullmatch(text)
    time = _time_of_day_from(match) if match else None
    if time is None:
        raise column.error(cell, "has no valid time of day. Write it as 14:30 or 14:30:00+01:00.")
    return time


def _time_of_day_from(match: re.Match[str]) -> _TimeOfDay | None:
    """None if no clock shows this time. A leap second is valid, and so is 24:00."""
    hour = int(match["hour"])
    minute = int(match["minute"])
    second = float((match["second"] or "0").replace(",", "."))
    if minute >= 60 or second >= 61 or (hour, minute, second) > (24, 0, 0):
        return None
    if match["half_of_day"]:
        if hour > 12:
            return None
        hour %= 12  # 12 am is midnight, and 12 pm is noon
        if match["half_of_day"].lower() == "p":
            hour += 12
    if match["offset_sign"]:
        offset_minutes = int(match["offset_minutes"] or 0)
        offset = 60 * int(match["offset_hours"]) + offset_minutes
        if offset_minutes >= 60 or offset > 60 * _MAX_ZONE_HOURS:
            return None
        minute -= offset if match["offset_sign"] == "+" else -offset
    seconds = 3600 * hour + 60 * minute + second
    return _TimeOfDay(round(1e6 * seconds), has_zone=bool(match["utc"] or match["offset_sign"]))
