"""From cells to numbers: decimal marks, thousands separators and missing-value marks."""

import re
from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from tvreliab.records.table import Column, Formula, Stored

_MARKS = {"", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "<na>", "null", "none", "nil", "missing"}
_MARKS |= {"#n/a", "#na", "#nv", "nd", "n.d.", "n/d", "k.a.", "no data", "nodata", "\\n", "?"}
_MARKS |= {"-", "--", "---", ".", "..", "...", "\N{EN DASH}", "\N{EM DASH}", "\N{MINUS SIGN}"}
_PLAIN = str.maketrans("\u2212\u2013\xa0\u202f\u2009\u2019", "--   '")
_PLAIN |= {ord(c) + 0xFEE0: ord(c) for c in "0123456789+-.,"}  # their full-width forms


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}([{thousands} '])\d{{3}}(?:\1\d{{3}})*)"
    return re.compile(
        rf"[+-]?(?:{whole}(?:[{decimal}]\d+|\.(?<=\d{re.escape(decimal)}))?|[{decimal}]\d+)"
        r"(?:[eE][+-]?\d+)?",
        re.ASCII,
    )


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_OTHER = {".": ",", ",": "."}
_NINES = re.compile(r"9+(\.9+)?|9{3,}\.[89]|8{3,}(\.8+)?|7{3,}(\.7+)?|3276[78]|65535|999\.25")


def _plain(cell: str) -> str:
    return cell if cell.isascii() else cell.translate(_PLAIN)


def is_mark(cell: str, marks: Collection[str] = ()) -> bool:
    text = cell.casefold()
    return text in _MARKS or text in marks


def is_number(cell: str) -> bool:
    text = _plain(cell)
    return bool(_NUMBER["."].fullmatch(text) or _NUMBER[","].fullmatch(text))


def parse_numbers(
    column: Column,
    decimal: str | None,
    delimiter: str | None,
    marks: Collection[str] = (),
    beside: Collection[Column] = (),
) -> NDArray[np.float64]:
    """The column's values, with NaN for its marks. The columns `beside` it may settle a doubt."""
    written = dict.fromkeys(cell for cell in column.cells if type(cell) is not Stored)
    texts = [cell for cell in written if not is_mark(cell, marks)]
    fits = {mark: _fitting(texts, mark) for mark in _NUMBER}
    for cell in texts:
        if cell not in fits["."] and cell not in fits[","]:
            raise column.error(cell, _why_no_number(cell))
    mark = decimal or _decimal_mark(column, texts, fits, delimiter, beside)
    values = dict.fromkeys(written, np.nan)
    bare = str.maketrans(mark, ".", _OTHER[mark] + " '")
    for cell in texts:
        if cell not in fits[mark]:
            reason = f"decimal={mark!r}" if decimal else f"other cells, whose decimal is {mark!r}"
            raise column.error(cell, f"does not agree with {reason}.")
        values[cell] = float(_plain(cell).translate(bare))
    result = np.array([float(c) if type(c) is Stored else values[c] for c in column.cells])
    if np.isinf(result).any():
        raise column.error(column.cells[int(np.isinf(result).argmax())], "is not finite.")
    return result


def _fitting(cells: list[str], mark: str) -> set[str]:
    match = _NUMBER[mark].fullmatch
    return {cell for cell in cells if match(_plain(cell))}


def _why_no_number(cell: str) -> str:
    if isinstance(cell, Formula):
        return (
            "is a formula without a stored value. Open the workbook in a spreadsheet and save it."
        )
    if cell.casefold().lstrip("+-") in ("inf", "infinity", "∞"):
        return f"is not finite. If it marks a missing value, pass missing={str(cell)!r}."
    return "is not a number. Correct it or, if it marks a missing value, name it in missing=."


def _decimal_mark(
    column: Column,
    texts: list[str],
    fits: dict[str, set[str]],
    delimiter: str | None,
    beside: Collection[Column],
) -> str:
    proof = {mark: fits[mark] - fits[_OTHER[mark]] for mark in _NUMBER}
    mark = max(proof, key=lambda mark: len(proof[mark]))
    doubts = [c for c in texts if ("." in c or "," in c) and c in fits["."] and c in fits[","]]
    if proof[mark]:
        # Among values such as 4,03, a lone 1.234 is as likely a slip of the hand as a thousand.
        grouped = any(_OTHER[mark] in cell for cell in proof[mark])
        doubts = [] if grouped else [cell for cell in doubts if mark not in cell]
    elif doubts:
        mark = "." if all("." in cell for cell in doubts) else ","
        if mark == "." and delimiter in (",", ""):
            return mark
        near = [c for other in beside for c in other.cells[:200] if type(c) is not Stored]
        same, opposite = _fitting(near, mark), _fitting(near, _OTHER[mark])
        hundreds = any(re.fullmatch(r"-?\d{3}", cell) for cell in column.cells)
        usual = mark == "." and delimiter != ";" and not hundreds
        if opposite <= same and (usual or same - opposite):
            doubts = [cell for cell in doubts if mark not in cell]
    if doubts:
        raise column.error(
            doubts[0],
            'could have a decimal mark or a thousands separator. Pass decimal="." or decimal=",".',
        )
    return mark


def sentinels(values: NDArray[np.float64]) -> tuple[list[float], list[float]]:
    """Numbers such as -999 far outside the rest: those that mark a gap, and those that may."""
    distinct = np.unique(values[~np.isnan(values)])
    if not distinct.size:
        return [], []
    ends = np.unique(np.concatenate([distinct[:10], distinct[-10:]])).tolist()
    codes = [x for x in ends if abs(x) >= 1e20 or _NINES.fullmatch(f"{abs(x):.12g}")]
    codes = [x for x in codes if x <= -9 or x >= 99]
    rest = distinct[~np.isin(distinct, codes)]
    if not rest.size:
        rest = distinct[np.abs(distinct) < 999]
        codes = [x for x in codes if abs(x) >= 999]
    if not rest.size:
        return [], codes
    low, high = float(rest[0]), float(rest[-1])
    sure, unsure = [], []
    for x in codes:
        gap = max(low - x, x - high)
        if x > 0:
            if x > 1.5 * high and gap > (high - low) / 2:
                unsure.append(x)
        elif x < 2 * min(low, 0):
            if x <= -99 and (low >= 0 or gap > high - low):
                sure.append(x)
            elif x <= -99 or gap > 2 * (high - low):
                unsure.append(x)
    return sure, unsure
