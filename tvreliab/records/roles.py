"""Which columns say when a value was measured, judged by their names and their cells."""

import re
from collections.abc import Callable
from enum import Enum, auto

import numpy as np

from tvreliab.records import dates
from tvreliab.records.cells import Column, folded
from tvreliab.records.numbers import SAMPLE_CELLS, is_missing_mark, is_number


class Role(Enum):
    """What a column says about the time."""

    YEAR = auto()
    MONTH = auto()
    DAY = auto()
    HOUR = auto()
    MINUTE = auto()
    DATE = auto()  # a whole date, with or without a time of day
    TIME_OF_DAY = auto()
    ELAPSED_TIME = auto()  # plain numbers, such as seconds since the start


# Whole numbers in this range may be calendar years. It covers historical floods and projections,
# and a wider one would take more measurements for years.
EARLIEST_YEAR = 1500
LATEST_YEAR = 2200

_NAMES_OF_ROLE = {
    Role.YEAR: "year yr yyyy jahr année annee an año ano anno jaar år rok год 年",
    Role.DATE: "date datum fecha dato datetime date_time дата",
    Role.ELAPSED_TIME: "time timestamp t zeit uhrzeit temps heure hora tijd tid time_s t_s",
    Role.MONTH: "month monat mois mes mese maand",
    Role.DAY: "day tag jour día dia giorno dag",
    Role.HOUR: "hour stunde",
    Role.MINUTE: "minute",
}
_ROLE_OF_NAME = {name: role for role, names in _NAMES_OF_ROLE.items() for name in names.split()}
_UNIT_IN_BRACKETS = re.compile(r"\s*[(\[].*")
# A spreadsheet may format the year 1923 as 1,923 or 1923.00.
_FORMATTED_YEAR = re.compile(r"([12])[,. '\xa0\u202f]?(\d{3})(?:[.,]0+)?")


def role_of_name(name: str) -> Role | None:
    """What a column called `name` says about the time, if anything."""
    bare_name = _UNIT_IN_BRACKETS.sub("", name.strip())
    if bare_name == "T":  # a temperature, where t is a time
        return None
    return _ROLE_OF_NAME.get(folded(bare_name))


def year_in(cell: str) -> int | None:
    """The year of four digits that `cell` holds, in any format of a number."""
    match = _FORMATTED_YEAR.fullmatch(cell)
    return int(match[1] + match[2]) if match else None


def time_roles(columns: list[Column]) -> dict[int, Role]:
    """The role of each column that tells the time, by its position."""
    roles = {}
    for column in columns:
        role = _role_of_column(column, is_first=column is columns[0])
        if role is not None:
            roles[column.position] = role
    if {Role.YEAR, Role.DATE} & set(roles.values()):
        unused = {Role.ELAPSED_TIME}  # beside a date, a number called "time" is a measurement
    else:
        unused = {Role.MONTH, Role.MINUTE}  # these only refine a year or a date
    return {position: role for position, role in roles.items() if role not in unused}


def _role_of_column(column: Column, is_first: bool) -> Role | None:
    """Dates and times of day are known by their form. Plain numbers need a name or a pattern.

    Half of the cells are enough to decide, so that a damaged cell is reported later on, and does
    not turn the column into something else.
    """
    sample = [cell for cell in column.cells[:SAMPLE_CELLS] if not is_missing_mark(cell)]
    if not sample:
        return None

    def mostly(condition: Callable[[str], bool]) -> bool:
        return sum(map(condition, sample)) >= len(sample) / 2

    named_role = role_of_name(column.name)
    # Under the name "year", 2010-11 is a split year, which is refused, and not a month.
    if named_role is Role.YEAR and mostly(lambda cell: len(cell) <= len("2010-11")):
        return Role.YEAR
    if mostly(dates.is_date):
        return Role.DATE
    if mostly(dates.is_time_of_day):
        return Role.TIME_OF_DAY

    roles_of_words = {_ROLE_OF_NAME.get(word) for word in re.split(r"[\W_]+", folded(column.name))}
    is_unnamed_first = is_first and not column.name
    may_be_date = named_role is not None or Role.DATE in roles_of_words or is_unnamed_first
    if may_be_date and mostly(dates.is_compact_date):
        return Role.DATE

    years = [year for year in map(year_in, sample) if year is not None]
    mostly_years = len(years) >= len(sample) / 2
    if named_role is Role.YEAR:
        return Role.YEAR
    if named_role is Role.DATE:
        return Role.YEAR if mostly_years else Role.DATE
    if named_role is not None:
        return named_role if mostly(is_number) else None

    # Loads of 1800, 1900 and 2000 look like years too, so it takes one more sign.
    if mostly_years and mostly(str.isdecimal) and _are_ordered_years(years):
        is_yearly_first = is_first and _are_mostly_consecutive(years)
        if is_yearly_first or is_unnamed_first or Role.YEAR in roles_of_words:
            return Role.YEAR
    return None


def _are_ordered_years(years: list[int]) -> bool:
    if min(years) < EARLIEST_YEAR or max(years) > LATEST_YEAR:
        return False
    steps = np.diff(years)
    return bool((steps > 0).all() or (steps < 0).all())


def _are_mostly_consecutive(years: list[int]) -> bool:
    steps = np.abs(np.diff(years))
    return bool(steps.size > 1 and np.median(steps) == 1)
