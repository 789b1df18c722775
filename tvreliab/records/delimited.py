"""From text to cells: finding the delimiter and splitting on it."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import pairwise

from tvreliab.errors import RecordError
from tvreliab.records.dates import is_value
from tvreliab.records.numbers import is_mark, is_number
from tvreliab.records.table import MAX_LINES, MAX_TEXT_CELLS, Table, check_size, is_comment, shown


def split(text: str, delimiter: str | None, decimal: str | None) -> Table:
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    check_size(text.count("\n") + (not text.endswith("\n")), MAX_LINES, "lines")
    lines = text.split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE):
        delimiter, lines[0] = delimiter or declared[1], ""
    comments = {n: line for n, line in enumerate(lines, 1) if is_comment(line.lstrip())}
    for n in comments:
        lines[n - 1] = ""
    try:
        delimiter = delimiter or _find_delimiter(lines, decimal)
        if delimiter.strip(" "):
            check_size(text.count(delimiter) + len(lines) - 1, MAX_TEXT_CELLS, "cells")
        elif delimiter:
            check_size(sum(len(line.split()) for line in lines), MAX_TEXT_CELLS, "cells")
        table = _table(lines, delimiter)
        table.comments = {n: _cells(line, delimiter) for n, line in comments.items()}
    except csv.Error as error:
        raise RecordError(
            f"the text cannot be split into cells ({error}). Look for a quote that is not closed."
        ) from None
    return table


def _reader(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    ended = (line + "\n" for line in lines)
    return csv.reader(ended, delimiter=delimiter or "\x1e", skipinitialspace=True)


def _cells(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(_reader([line], delimiter))]


def _table(lines: list[str], delimiter: str) -> Table:
    table, n = Table(delimiter=delimiter), 1
    reader = _reader(lines, delimiter)
    for raw in reader:
        last = reader.line_num  # type: ignore[attr-defined]
        for inner in lines[n:last]:
            cells = _cells(inner.replace('"', ""), delimiter)
            if len(cells) >= len(raw) and any(map(is_value, cells)):
                raise RecordError(
                    f"line {n}: a quote opens here and takes in the row {shown(inner)}. "
                    "Close or remove the quote."
                )
        row = list(map(str.strip, raw))
        if row and row[0][:1] == "#" and is_comment(row[0]) and not any(row[1:]):
            pass  # a comment that a spreadsheet has put in quotes
        elif any(row) or lines[n - 1] == '""':  # how an empty cell is saved in a single column
            table.rows.append(row)
            table.lines.append(n)
        n = last + 1
    return table


def _find_delimiter(lines: list[str], decimal: str | None) -> str:
    """The delimiter that leaves the most numbers and dates whole."""
    filled = [(n, line) for n, line in enumerate(lines, 1) if line.strip()]
    sample = [line[:5000] for _, line in filled[:100] + filled[100 :: len(filled) // 100 + 1]]

    def score(delimiter: str) -> int:
        rows = [_cells(line, delimiter) for line in sample]
        return sum(sum(map(is_value, row[:50])) for row in rows if len(row) > 1 or not delimiter)

    scores = {delimiter: score(delimiter) for delimiter in ["\t", ";", "|", "", ","]}
    best = max(scores, key=scores.__getitem__)
    if not scores[best]:
        return " " if score(" ") else max("\t;,", key="".join(sample).count)
    if best in ("", ",") and score(" ") > 1.5 * scores[best] and not _whole(sample):
        return " "
    if best == "," and _commas_are_in_numbers(filled, decimal):
        return ""
    return best


def _whole(sample: list[str]) -> bool:
    """Whether most lines are a single value, as they are with spaces between thousands."""
    return sum(is_value(line.strip()) for line in sample) >= len(sample) / 2


def _commas_are_in_numbers(filled: list[tuple[int, str]], decimal: str | None) -> bool:
    """Whether lines such as 4,03 are one number each, not two."""
    sample = [(n, line.strip()) for n, line in filled[:2000]]
    data = [(n, line) for n, line in sample if is_value(_cells(line, ",")[0]) or is_number(line)]
    commas = [(n, line) for n, line in data if "," in line]
    if not commas or not all(is_number(line) for _, line in commas):
        return False
    above = [line for n, line in sample if n < data[0][0] and not is_mark(line)]
    names = _cells(above[-1], ",") if above else []
    starts = [line.partition(",")[0] for _, line in commas]
    counts = [int(start) for start in starts if start.isdecimal() and len(start) < 20]
    steps = {b - a for a, b in pairwise(counts)}
    years = all(1500 <= count <= 2200 for count in counts) and 0 not in steps
    indexed = len(counts) == len(starts) and (years or (steps == {1} and len(counts) > 3))
    uneven = len(commas) < len(data) or any(re.search(r",0\d", line) for _, line in commas)
    if len(names) > 1 and (indexed or not (uneven or ", " in above[-1])):
        return decimal == "," and not indexed
    if decimal == "," or (not indexed and (len(names) == 1 or (uneven and not names))):
        return True
    n, line = commas[0]
    raise RecordError(
        f"line {n}: {shown(line)} could be one number with a decimal comma, or two columns. "
        'Pass decimal="," for one number, or delimiter="," for two columns.'
    )
