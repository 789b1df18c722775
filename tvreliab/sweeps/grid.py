"""The points of a sweep. A point is known by its index in the flattened grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.tensor.sharedvar import TensorSharedVariable

from tvreliab.checks import options
from tvreliab.errors import OptionError
from tvreliab.hints import Model
from tvreliab.numeric.arrays import Array

MAX_POINTS = 100_000  # more is probably a mistake, and would take hours point by point
_TIME_OPTIONS = ("period", "at")
_ELEMENTS_SHOWN = 6  # a longer array is abridged in a point's label
_NO_ANCHOR_YET = 1e9  # a squared distance above any real one, and small enough to add digits to


@dataclass(frozen=True)
class Grid:
    """Every combination of the `axes`, each (values, ...).

    `data` has the `pm.Data` of each axis that is one. The other axes are options of the analysis.
    """

    axes: dict[str, Array]
    data: dict[str, TensorSharedVariable]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def swept_options(self) -> list[str]:
        return [name for name in self.axes if name not in self.data]

    @cached_property
    def columns(self) -> dict[str, Array]:
        """(points, ...): each axis's value at each point."""
        indices = np.unravel_index(np.arange(self.size), self.shape)
        return {name: axis[i] for (name, axis), i in zip(self.axes.items(), indices, strict=True)}

    def data_at(self, point: int) -> dict[TensorSharedVariable, Array]:
        return {data: np.array(self.columns[name][point]) for name, data in self.data.items()}

    def options_at(self, point: int) -> dict[str, float | list[float]]:
        return {name: self.columns[name][point].tolist() for name in self.swept_options}

    def label(self, point: int) -> str:
        """The point in a message, such as "depth = 0.3, period = 50"."""
        parts = []
        for name, column in self.columns.items():
            text = np.array2string(
                column[point], formatter={"float": "{:g}".format}, threshold=_ELEMENTS_SHOWN
            )
            parts.append(f"{name} = {text}")
        return ", ".join(parts)

    def anchors(self, most: int) -> tuple[list[int], Array]:
        """Up to `most` points that are far apart, and for each point the number of the nearest.

        Distances are between the ranks of the values, scaled to a unit cube. The first anchor is a
        corner, and each further one is the point that is furthest from those before it.
        """
        values = np.hstack([column.reshape(self.size, -1) for column in self.columns.values()])
        ranks = [np.unique(column, return_inverse=True)[1] for column in values.T]
        places = np.column_stack([rank / rank.max(initial=1) for rank in ranks])
        anchors: list[int] = []
        to_nearest = _NO_ANCHOR_YET + np.square(places - 0.5).sum(axis=1)
        nearest = np.zeros(self.size, int)
        while len(anchors) < most and to_nearest.max() > 0:
            anchors.append(int(to_nearest.argmax()))
            to_newest = np.square(places - places[anchors[-1]]).sum(axis=1)
            nearest[to_newest < to_nearest] = len(anchors) - 1
            to_nearest = np.minimum(to_nearest, to_newest)
        return anchors, nearest


def _as_floats(values: object) -> Array | None:
    if isinstance(values, str | bytes):  # NumPy would read "3" as a number
        return None
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        return None


def _axis(name: str, values: object, data: TensorSharedVariable | None) -> Array:
    """The checked values (count, ...) of one axis. `data` is None for "period" and "at"."""
    shapes: list[tuple[int, ...]]
    if data is not None:
        shapes = [np.shape(data.get_value())]
    elif name == "at":
        shapes = [()]
    else:
        shapes = [(), (2,)]  # a period is its end, or its two ends
    axis = _as_floats(values)
    if axis is None or not axis.ndim or axis.shape[1:] not in shapes or not len(axis):
        of_shape = f", each of the shape {shapes[0]}" if shapes[0] else ""
        raise OptionError(
            f"The sweep of {name!r} needs a list of values{of_shape}, not {values!r:.80}."
        )
    if not np.isfinite(axis).all():
        raise OptionError(f"The sweep of {name!r} has a value that is NaN or infinite.")
    if data is None:
        return axis
    converted = axis.astype(data.dtype)
    if not data.dtype.startswith("float") and (converted != axis).any():
        raise OptionError(f"The pm.Data {name!r} holds whole numbers. Declare it with floats.")
    return converted


def grid_of(model: Model, given: object) -> Grid:
    """The grid that the user has `given`, checked against the model."""
    if not isinstance(given, Mapping) or not given:
        raise OptionError(
            'The grid must give values for each pm.Data, as in {"depth": [0.3, 0.4]}.'
        )
    variables = model.named_vars
    data = {n: variables[n] for n in variables if isinstance(variables[n], SharedVariable)}
    axes = {}
    for key, values in given.items():
        name = str(getattr(key, "name", key))
        if name in variables and name not in data and name not in _TIME_OPTIONS:
            raise OptionError(f"{name!r} is not a pm.Data. Declare what is to be swept as one.")
        options.choice("The pm.Data to sweep", name, [*data, *_TIME_OPTIONS])
        if isinstance(values, Sequence) and len(values) > MAX_POINTS:  # a range may be vast
            raise OptionError(f"The sweep of {name!r} has over {MAX_POINTS:,} points, the limit.")
        axes[name] = _axis(name, values, data.get(name))
    grid = Grid(axes, {name: data[name] for name in axes if name in data})
    if grid.size > MAX_POINTS:
        raise OptionError(f"The grid has {grid.size:,} points; the limit is {MAX_POINTS:,}.")
    return grid
