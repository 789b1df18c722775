"""Missing values: the caller's marks, and sentinels, the numbers such as -999 that stand for a gap.

The two signs are treated differently. A sentinel far below the other values is taken for a gap.
One far above them is never dropped unasked: it could be the real extreme that governs the design.
"""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from tvreliab.errors import RecordError
from tvreliab.records.cells import Column, lines_in_words
from tvreliab.records.numbers import is_number

# The sizes that loggers and agencies use: runs of 9, 8 or 7, the limits of 16-bit integers, and
# the 999.25 of well logs.
_SENTINEL_DIGITS = re.compile(
    r"9+(\.9+)?|9{3,}\.[89]|8{3,}(\.8+)?|7{3,}(\.7+)?|3276[78]|65535|999\.25"
)
# Gridded data fill their gaps with huge numbers, such as 1e20 and 9.97e36.
_SMALLEST_FILL_VALUE = 1e20
# A sentinel lies outside the measurements, and a file uses only a few. So only this many distinct
# values at each end are examined.
_CANDIDATES_AT_EACH_END = 10

# The fewer its digits, the likelier it is that such a number was measured.
_SMALLEST_POSITIVE_SENTINEL = 99  # 9 and 9.9 are ordinary readings
_LARGEST_NEGATIVE_SENTINEL = -9
_LARGEST_CERTAIN_SENTINEL = -99  # -9 and -9.9 could be temperatures, so they are never certain
_SMALLEST_SENTINEL_ALONE = 999  # in size, where no other measurement is there to compare with

# How far outside the measurements a candidate must lie. These are workable choices: smaller ones
# would question real values, and larger ones would let sentinels through.
_MIN_RATIO_TO_MAXIMUM = 1.5
_MIN_RATIO_TO_MINIMUM = 2
_MIN_RANGES_ABOVE = 0.5  # in units of the measurements' range
_MIN_RANGES_BELOW = 2  # for -9 and -9.9; longer sentinels are questioned at any distance


@dataclass(frozen=True)
class MissingMarks:
    """The argument `missing` of `read_record`. Its `texts` are in folded case."""

    texts: frozenset[str]
    numbers: list[float]
    given: bool

    @classmethod
    def from_option(cls, missing: object) -> Self:
        """From None, one mark, or several. The text "-999" also stands for that number."""
        if missing is None:
            return cls(frozenset(), [], given=False)
        marks: Iterable[object] = [missing]
        if isinstance(missing, Iterable) and not isinstance(missing, str | bytes):
            marks = missing
        texts = set()
        numbers = []
        for mark in marks:
            if isinstance(mark, str):
                texts.add(mark.strip().casefold())
                if _is_plain_number(mark):
                    numbers.append(float(mark))
            elif isinstance(mark, Real) and not isinstance(mark, bool):
                numbers.append(float(mark))
            else:
                raise RecordError(f"missing must be texts or numbers, not {mark!r}.")
        return cls(frozenset(texts), numbers, given=True)

    @property
    def keep_every_number(self) -> bool:
        """Whether the caller has passed `missing=[]`."""
        return self.given and not self.texts and not self.numbers


class _Sentinels(NamedTuple):
    certain: list[float]
    possible: list[float]


def blank_missing(
    column: Column, values: NDArray[np.float64], marks: MissingMarks, notes: list[str]
) -> int:
    """Set the `values` that mark a gap to NaN, add all gaps to `notes`, and return their number."""
    values[np.isin(values, marks.numbers)] = np.nan
    if not marks.keep_every_number:
        _blank_sentinels(column, values, marks, notes)
    gaps = np.flatnonzero(np.isnan(values)).tolist()
    if len(gaps) == len(values):
        raise RecordError(f"column {column.label} holds only missing values.")
    if gaps:
        notes.insert(0, _gaps_in_words(column, gaps))
    return len(gaps)


def _is_plain_number(text: str) -> bool:
    """Whether `text` is digits with at most a sign and a decimal point."""
    return is_number(text) and text.lstrip("+-").replace(".", "", 1).isdecimal()


def _blank_sentinels(
    column: Column, values: NDArray[np.float64], marks: MissingMarks, notes: list[str]
) -> None:
    """A possible sentinel is refused or, once the caller has named the marks, kept with a note."""
    certain, possible = _find_sentinels(values)
    if possible and not marks.given:
        raise column.error(
            column.cells[int(np.argmax(values == possible[0]))],
            "lies far from the other values, and could be a real extreme or mark a missing value. "
            f"Pass missing={[*certain, *possible]} for a mark, or missing=[] to keep every number.",
        )
    for number in possible:
        notes.append(f"Kept {number:.12g}, which looks like a mark but is not in missing=.")
    values[np.isin(values, certain)] = np.nan


def _looks_like_sentinel(number: float) -> bool:
    if _LARGEST_NEGATIVE_SENTINEL < number < _SMALLEST_POSITIVE_SENTINEL:
        return False
    size = abs(number)
    return size >= _SMALLEST_FILL_VALUE or bool(_SENTINEL_DIGITS.fullmatch(f"{size:.12g}"))


def _find_sentinels(values: NDArray[np.float64]) -> _Sentinels:
    """The numbers that have the digits of a sentinel, and lie far outside the other values."""
    distinct = np.unique(values[~np.isnan(values)])
    ends = np.union1d(distinct[:_CANDIDATES_AT_EACH_END], distinct[-_CANDIDATES_AT_EACH_END:])
    candidates = [number for number in ends.tolist() if _looks_like_sentinel(number)]
    measured = distinct[~np.isin(distinct, candidates)]
    if not measured.size:
        measured = distinct[np.abs(distinct) < _SMALLEST_SENTINEL_ALONE]
        candidates = [number for number in candidates if abs(number) >= _SMALLEST_SENTINEL_ALONE]
    if not measured.size:
        return _Sentinels(certain=[], possible=candidates)

    lowest, highest = float(measured[0]), float(measured[-1])
    value_range = highest - lowest
    sentinels = _Sentinels(certain=[], possible=[])
    for number in candidates:
        distance = max(lowest - number, number - highest)
        if number > 0:
            is_much_larger = number > _MIN_RATIO_TO_MAXIMUM * highest
            if is_much_larger and distance > _MIN_RANGES_ABOVE * value_range:
                sentinels.possible.append(number)
        elif number < _MIN_RATIO_TO_MINIMUM * min(lowest, 0):
            is_long = number <= _LARGEST_CERTAIN_SENTINEL
            if is_long and (lowest >= 0 or distance > value_range):
                sentinels.certain.append(number)
            elif is_long or distance > _MIN_RANGES_BELOW * value_range:
                sentinels.possible.append(number)
    return sentinels


def _gaps_in_words(column: Column, gaps: list[int]) -> str:
    """How many values are missing, how they are marked, and where. `gaps` are their rows."""
    counts = Counter(column.cells[row] for row in gaps)
    kinds = ", ".join(
        f"{count} marked {mark!r}" if mark else f"{count} empty"
        for mark, count in counts.most_common()
    )
    verb = "are" if len(gaps) > 1 else "is"
    lines = lines_in_words([column.lines[row] for row in gaps])
    return (
        f"{len(gaps)} of {len(column.cells)} values in column {column.label} {verb} missing and "
        f"kept as NaN: {kinds} ({lines})."
    )
