"""The read-only mappings in which results hold figures by name, and their form in JSON."""

from collections.abc import Iterator, Mapping
from enum import Enum
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from typing_extensions import TypeVar  # Python's own takes a default only from 3.13 on

    Value = TypeVar("Value", default=Any)
else:
    from typing import TypeVar

    Value = TypeVar("Value")


class ByName(Mapping[str, Value]):
    """A dict that cannot be changed, and whose arrays cannot be either.

    An array with no axes becomes a Python number. A plain `ByName`, with no type of value, holds a
    float for each scalar variable and an array for each other one.
    """

    def __init__(self, items: Mapping[str, object] | None = None) -> None:
        self._items: dict[str, Value] = {
            name: _read_only(value) for name, value in (items or {}).items()
        }

    def __setstate__(self, state: dict[str, object]) -> None:
        """Lock the arrays again, since pickling and copying make them writeable."""
        vars(self).update(state)
        ByName.__init__(self, self._items)

    def __getitem__(self, name: str) -> Value:
        return self._items[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)


class Importance(ByName[float]):
    """Each variable's share of the uncertainty that drives failure: alpha^2 in FORM."""

    def __init__(
        self, variables: Mapping[str, float], combinations: ByName[float], modes: ByName[float]
    ) -> None:
        super().__init__(variables)
        self._combinations = combinations
        self._modes = modes

    @property
    def combinations(self) -> ByName[float]:
        """The share of pf by the intermittent loads that are on."""
        return self._combinations

    @property
    def modes(self) -> ByName[float]:
        """The share of pf by failure mode."""
        return self._modes


def _read_only(value: object) -> Any:
    """A locked copy of an array, a Python number for a NumPy one, and anything else as it is."""
    if not isinstance(value, np.ndarray | np.generic):
        return value
    if not value.ndim:
        return value.item()
    locked = np.array(value)
    locked.flags.writeable = False
    return locked


def element_label(name: str, index: tuple[int, ...]) -> str:
    """Name one element of an array, as "load[1, 2]". A scalar's index is empty."""
    if not index:
        return name
    return f"{name}[{', '.join(map(str, index))}]"


def json_ready(items: Mapping[str, object]) -> dict[str, Any]:
    """`items` in the types of strict JSON. A number that is not finite becomes None."""
    return {str(name): _json_value(value) for name, value in items.items()}


def _json_value(value: object) -> object:
    """One value for `json_ready`, with all that it contains."""
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, Mapping):
        return json_ready(value)
    if isinstance(value, np.ndarray | np.generic):
        return _json_value(value.tolist())
    if isinstance(value, list | tuple):
        return [_json_value(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return None
    return value
