"""Read-only mappings by name."""

from collections.abc import Iterator, Mapping
from enum import Enum
from typing import Any

import numpy as np


class ByName(Mapping[str, Any]):
    """A dict that cannot be changed, and whose arrays cannot be either."""

    def __init__(self, items: Mapping[str, Any] | None = None) -> None:
        self._items = {name: _frozen(value) for name, value in (items or {}).items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickling and copying make arrays writeable."""
        vars(self).update(state)
        ByName.__init__(self, self._items)

    def __getitem__(self, name: str) -> Any:
        return self._items[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)


class Importance(ByName):
    """Each variable's share of the uncertainty that drives failure: alpha^2 in FORM.

    `combinations` and `modes` are the shares of pf by the loads that are on, and by failure mode.
    """

    def __init__(self, variables: Mapping[str, float], combinations: ByName, modes: ByName) -> None:
        super().__init__(variables)
        self._combinations, self._modes = combinations, modes

    @property
    def combinations(self) -> ByName:
        return self._combinations

    @property
    def modes(self) -> ByName:
        return self._modes


def _frozen(value: Any) -> Any:
    if not isinstance(value, np.ndarray | np.generic):
        return value
    if not value.ndim:
        return value.item()
    value = np.array(value)
    value.flags.writeable = False
    return value


def plain(value: Any) -> Any:
    """`value` as strict JSON holds it: what is not finite becomes None."""
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, Mapping):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
