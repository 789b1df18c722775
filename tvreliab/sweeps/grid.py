"""The points of a sweep."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable

from tvreliab.checks import options
from tvreliab.errors import OptionError
from tvreliab.numeric.arrays import Array

MAX_POINTS = 100_000
_TIMES = ("period", "at")


@dataclass(frozen=True)
class Grid:
    """Every combination of the `axes`, each (values, ...). Those not in `data` are options."""

    axes: dict[str, Array]
    data: dict[str, Any]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def size(self) -> int:
        return prod(self.shape)

    @cached_property
    def columns(self) -> dict[str, Array]:
        """(points, ...): each axis's value at each point."""
        places = np.unravel_index(np.arange(self.size), self.shape)
        return {name: x[i] for (name, x), i in zip(self.axes.items(), places, strict=True)}

    def values(self, point: int) -> dict[Any, Array]:
        """By `pm.Data`."""
        return {own: np.array(self.columns[name][point]) for name, own in self.data.items()}

    def options(self, point: int) -> dict[str, Any]:
        return {n: x[point].tolist() for n, x in self.columns.items() if n not in self.data}

    def label(self, point: int) -> str:
        return ", ".join(
            f"{name} = {np.array2string(x[point], formatter={'float': '{:g}'.format}, threshold=6)}"
            for name, x in self.columns.items()
        )

    @contextmanager
    def at(self, point: int) -> Iterator[None]:
        """The model with this point's data, and with its own again afterwards."""
        before = {own: own.get_value() for own in self.data.values()}
        try:
            for own, value in self.values(point).items():
                own.set_value(value)
            yield
        finally:
            for own, value in before.items():
                own.set_value(value)

    def spread(self, most: int) -> tuple[list[int], Array]:
        """Up to `most` points that are far apart, and which of them is nearest to each point."""
        table = np.hstack([x.reshape(self.size, -1) for x in self.columns.values()])
        ranks = [np.unique(column, return_inverse=True)[1] for column in table.T]
        places = np.column_stack([own / own.max(initial=1) for own in ranks])
        chosen: list[int] = []
        gaps, nearest = 1e9 + np.square(places - 0.5).sum(axis=1), np.zeros(self.size, int)
        while len(chosen) < most and gaps.max() > 0:
            chosen.append(int(gaps.argmax()))
            own = np.square(places - places[chosen[-1]]).sum(axis=1)
            gaps, nearest = np.minimum(gaps, own), np.where(own < gaps, len(chosen) - 1, nearest)
        return chosen, nearest


def _axis(name: str, values: Any, data: Any) -> Array:
    shapes = [np.shape(data.get_value())] if data is not None else [(), (2,)][: 1 + (name != "at")]
    try:
        axis = np.array(values, dtype=None if isinstance(values, str | bytes) else float)
    except (TypeError, ValueError):
        axis = np.array(None)
    if axis.dtype != float or not axis.ndim or axis.shape[1:] not in shapes or not len(axis):
        each = f", each of the shape {shapes[0]}" * bool(shapes[0])
        raise OptionError(
            f"The sweep of {name!r} needs a list of values{each}, not {values!r:.80}."
        )
    if not np.isfinite(axis).all():
        raise OptionError(f"The sweep of {name!r} has a value that is NaN or infinite.")
    if data is not None and data.dtype[0] != "f" and (axis.astype(data.dtype) != axis).any():
        raise OptionError(f"The pm.Data {name!r} holds whole numbers. Declare it with floats.")
    return axis if data is None else axis.astype(data.dtype)


def grid_of(model: Any, given: Any) -> Grid:
    if not isinstance(given, Mapping) or not given:
        raise OptionError(
            'The grid must give values for each pm.Data, as in {"depth": [0.3, 0.4]}.'
        )
    known = {n: v for n, v in model.named_vars.items() if isinstance(v, SharedVariable)}
    axes = {}
    for key, values in given.items():
        name = str(getattr(key, "name", key))
        if name in model.named_vars and name not in known and name not in _TIMES:
            raise OptionError(f"{name!r} is not a pm.Data. Declare what is to be swept as one.")
        options.choice("The pm.Data to sweep", name, [*known, *_TIMES])
        if isinstance(values, Sequence) and len(values) > MAX_POINTS:  # a range may be vast
            raise OptionError(f"The sweep of {name!r} has over {MAX_POINTS:,} points, the limit.")
        axes[name] = _axis(name, values, known.get(name))
    grid = Grid(axes, {name: known[name] for name in axes if name in known})
    if grid.size > MAX_POINTS:
        raise OptionError(f"The grid has {grid.size:,} points; the limit is {MAX_POINTS:,}.")
    return grid
