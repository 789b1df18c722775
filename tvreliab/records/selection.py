"""Which column is the record: the one that the caller names, or the only one that it can be."""

from collections.abc import Collection

from tvreliab.errors import RecordError
from tvreliab.records.cells import Column, folded
from tvreliab.records.numbers import is_missing_mark, is_number_or_formula
from tvreliab.records.roles import Role, role_of_name


def requested_column(columns: list[Column], key: str | int, code_page_is_guessed: bool) -> Column:
    """The column with this name or position. An exact name wins over one in another case."""
    if isinstance(key, str):
        named = [column for column in columns if column.name]
        matches = [column for column in named if column.name == key]
        if not matches:
            matches = [column for column in named if folded(column.name) == folded(key)]
    else:
        matches = [column for column in columns if column.position == key]
    if len(matches) > 1:
        raise RecordError(f"column={key!r} matches {_labels(matches)}. Give the exact name.")
    if not matches:
        hint = " If they look garbled, pass encoding=." if code_page_is_guessed else ""
        raise RecordError(f"there is no column {key!r}. The columns are {_labels(columns)}.{hint}")
    return matches[0]


def only_column_of_numbers(
    columns: list[Column], time_positions: Collection[int], missing_marks: Collection[str]
) -> Column:
    """The one column with numbers. One with a few among its text counts, as it may be meant."""
    first = columns[0]
    if len(columns) == 1 and role_of_name(first.name) not in (Role.YEAR, Role.DATE):
        return first
    candidates = [column for column in columns if column.position not in time_positions]
    if len(candidates) > 1 and candidates[0] is first and _is_pandas_index(first, candidates[1]):
        candidates = candidates[1:]

    numeric = [column for column in candidates if any(map(is_number_or_formula, set(column.cells)))]
    if len(numeric) > 1:
        raise RecordError(f"several columns hold numbers: {_labels(numeric)}. Pass column=.")
    if not numeric:
        if len(candidates) == 1:
            return candidates[0]  # parsing it gives the error that names the faulty line
        raise RecordError(
            f"no column holds numbers other than times. The columns are {_labels(columns)}. To "
            "read one of them all the same, pass column=."
        )
    # A column of marks alone may be the record, and the numbers beside it something else.
    for column in candidates:
        if column is not numeric[0] and _holds_only_marks(column, missing_marks):
            raise RecordError(f"column {column.label} holds only missing values. Pass column=.")
    return numeric[0]


def _labels(columns: list[Column]) -> str:
    return ", ".join(column.label for column in columns)


def _is_pandas_index(column: Column, next_column: Column) -> bool:
    """Whether `column` is 0, 1, 2, ... without a name, as `DataFrame.to_csv` writes its index."""
    if column.name or not next_column.name:
        return False
    return all(cell == str(row) for row, cell in enumerate(column.cells))


def _holds_only_marks(column: Column, missing_marks: Collection[str]) -> bool:
    return all(cell and is_missing_mark(cell, missing_marks) for cell in column.cells)
