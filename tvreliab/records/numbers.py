"""From cells to numbers: decimal marks, thousands separators and the texts that mark a gap.

A cell such as 1.234 is a number with either decimal mark, and the two readings differ by a factor
of 1000. So the mark is settled once for a whole column, from the cells that allow only one reading.
`pandas.read_csv` has to be told the mark.
"""

import re
from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from tvreliab.records.cells import Column, Formula, StoredNumber

# The top of a column is enough to show what kind of cells it holds, and keeps a long file quick.
SAMPLE_CELLS = 200

_MISSING_MARKS = {
    *("", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "<na>", "null", "none", "nil", "missing"),
    *("#n/a", "#na", "#nv", "nd", "n.d.", "n/d", "k.a.", "no data", "nodata", "\\n", "?"),
    *("-", "--", "---", ".", "..", "...", "\N{EN DASH}", "\N{EM DASH}", "\N{MINUS SIGN}"),
}

_FULL_WIDTH_OFFSET = 0xFEE0  # from an ASCII character to its form in East Asian text
_TO_ASCII = str.maketrans(
    {
        "\N{MINUS SIGN}": "-",
        "\N{EN DASH}": "-",
        "\N{NO-BREAK SPACE}": " ",
        "\N{NARROW NO-BREAK SPACE}": " ",
        "\N{THIN SPACE}": " ",
        "\N{RIGHT SINGLE QUOTATION MARK}": "'",
        **{chr(ord(plain) + _FULL_WIDTH_OFFSET): plain for plain in "0123456789+-.,"},
    }
)


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """A number with this decimal mark. A space or an apostrophe may also separate thousands."""
    grouped_digits = rf"[1-9]\d{{0,2}}([{thousands} '])\d{{3}}(?:\1\d{{3}})*"
    integer = rf"(?:\d+|{grouped_digits})"
    fraction = rf"[{decimal}]\d+"
    # "12." is a number, and "12," is not.
    ending = rf"(?:{fraction}|\.)?" if decimal == "." else rf"(?:{fraction})?"
    exponent = r"(?:[eE][+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{integer}{ending}|{fraction}){exponent}", re.ASCII)


_NUMBER_WITH = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_OTHER_MARK = {".": ",", ",": "."}
_THREE_DIGITS = re.compile(r"-?\d{3}")


def is_missing_mark(cell: str, further_marks: Collection[str] = ()) -> bool:
    """Whether `cell` is empty or a text such as NA. The `further_marks` are in folded case."""
    text = cell.casefold()
    return text in _MISSING_MARKS or text in further_marks


def is_number(cell: str) -> bool:
    """Whether `cell` is a number with either decimal mark."""
    text = _in_ascii(cell)
    return bool(_NUMBER_WITH["."].fullmatch(text) or _NUMBER_WITH[","].fullmatch(text))


def is_number_or_formula(cell: str) -> bool:
    """A formula without a value counts, so that it is reported, and not passed over as text."""
    return isinstance(cell, Formula) or is_number(cell)


def parse_numbers(
    column: Column,
    decimal: str | None,
    delimiter: str | None,
    further_marks: Collection[str] = (),
    neighbours: Collection[Column] = (),
) -> NDArray[np.float64]:
    """The column's values, with NaN where a cell marks a missing value.

    Without `decimal`, the mark comes from the column itself, or else from the file's `delimiter`
    and the other columns, its `neighbours`.
    """
    # Measurements repeat, so each distinct text is parsed once.
    written = dict.fromkeys(cell for cell in column.cells if type(cell) is not StoredNumber)
    texts = [cell for cell in written if not is_missing_mark(cell, further_marks)]
    valid_with = {mark: _valid_with(mark, texts) for mark in _NUMBER_WITH}
    for cell in texts:
        if cell not in valid_with["."] and cell not in valid_with[","]:
            raise column.error(cell, _why_not_a_number(cell))

    mark = decimal or _decimal_mark(column, texts, valid_with, delimiter, neighbours)
    to_python = str.maketrans({mark: ".", _OTHER_MARK[mark]: None, " ": None, "'": None})
    value_of = dict.fromkeys(written, np.nan)
    for cell in texts:
        if cell not in valid_with[mark]:
            reason = f"decimal={mark!r}" if decimal else f"other cells, whose decimal is {mark!r}"
            raise column.error(cell, f"does not agree with {reason}.")
        value_of[cell] = float(_in_ascii(cell).translate(to_python))

    values = np.array(
        [float(cell) if type(cell) is StoredNumber else value_of[cell] for cell in column.cells]
    )
    overflowed = np.isinf(values)
    if overflowed.any():
        raise column.error(column.cells[int(overflowed.argmax())], "is not finite.")
    return values


def _in_ascii(cell: str) -> str:
    return cell if cell.isascii() else cell.translate(_TO_ASCII)


def _valid_with(mark: str, cells: list[str]) -> set[str]:
    """The cells that are numbers if `mark` is the decimal mark."""
    matches = _NUMBER_WITH[mark].fullmatch
    return {cell for cell in cells if matches(_in_ascii(cell))}


def _why_not_a_number(cell: str) -> str:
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
    valid_with: dict[str, set[str]],
    delimiter: str | None,
    neighbours: Collection[Column],
) -> str:
    """The decimal mark of a column, or an error if that leaves a cell with two readings.

    A cell such as 4,03 proves its mark. A cell such as 1.234 is ambiguous.
    """
    proofs = {mark: valid_with[mark] - valid_with[_OTHER_MARK[mark]] for mark in _NUMBER_WITH}
    mark = max(proofs, key=lambda candidate: len(proofs[candidate]))
    ambiguous = [
        cell
        for cell in texts
        if ("." in cell or "," in cell) and cell in valid_with["."] and cell in valid_with[","]
    ]
    if proofs[mark]:
        # Among values such as 4,03, a lone 1.234 is as likely a slip of the hand as a thousand.
        # It takes a cell such as 1.234,5 to show that the column separates its thousands.
        if any(_OTHER_MARK[mark] in cell for cell in proofs[mark]):
            return mark
        ambiguous = [cell for cell in ambiguous if mark not in cell]
    elif ambiguous:
        mark = "." if all("." in cell for cell in ambiguous) else ","
        if _context_confirms(mark, column, delimiter, neighbours):
            ambiguous = [cell for cell in ambiguous if mark not in cell]
    if ambiguous:
        raise column.error(
            ambiguous[0],
            'could have a decimal mark or a thousands separator. Pass decimal="." or decimal=",".',
        )
    return mark


def _context_confirms(
    mark: str, column: Column, delimiter: str | None, neighbours: Collection[Column]
) -> bool:
    """Whether the rest of the file shows `mark` to be decimal, where no cell of `column` does."""
    if mark == "." and delimiter in (",", ""):
        return True
    nearby = [
        cell
        for neighbour in neighbours
        for cell in neighbour.cells[:SAMPLE_CELLS]
        if type(cell) is not StoredNumber
    ]
    valid_with_mark = _valid_with(mark, nearby)
    valid_with_other = _valid_with(_OTHER_MARK[mark], nearby)
    if valid_with_other - valid_with_mark:
        return False
    if valid_with_mark - valid_with_other:
        return True
    # A point is the usual decimal mark. But semicolons come with decimal commas, and 1.234 beside
    # 987 looks like a thousand.
    has_hundreds = any(_THREE_DIGITS.fullmatch(cell) for cell in column.cells)
    return mark == "." and delimiter != ";" and not has_hundreds
