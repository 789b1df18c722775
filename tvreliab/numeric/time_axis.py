"""The unit of a model's time, and when its service starts."""

from typing import NamedTuple

DAYS_IN_A_YEAR = 365.25
UNITS_IN_A_YEAR = {
    "second": DAYS_IN_A_YEAR * 86_400,
    "minute": DAYS_IN_A_YEAR * 1440,
    "hour": DAYS_IN_A_YEAR * 24,
    "day": DAYS_IN_A_YEAR,
    "week": DAYS_IN_A_YEAR / 7,
    "month": 12.0,
    "year": 1.0,
}
ASSUMED_UNIT = "taken to be in years: tv.time(unit=...) declares its unit"


class TimeAxis(NamedTuple):
    """`unit` is None where the model declares none. Time is then taken to be in years."""

    unit: str | None = None
    start: float = 0.0

    @property
    def year(self) -> float:
        """The length of a year, in the model's unit."""
        return UNITS_IN_A_YEAR[self.unit or "year"]


def year_in(unit: str | None) -> float:
    """The length of a year in `unit`."""
    return TimeAxis(unit).year


def time_label(unit: str | None) -> str:
    """What to write on an axis of time."""
    return "time" if unit is None else f"time ({unit}s)"


def in_units(unit: str | None) -> str:
    """What follows a time in a sentence: its unit, if that is known."""
    return "" if unit is None else f" {unit}s"
