"""Where a model keeps the unit and the start of its time.

Both are coordinates of the model. A model need not use `tv.time()` in any formula to have a unit,
so a marker in the graph would not do. Coordinates survive `pm.do`, copying and pickling as well.
"""

from typing import Any

import numpy as np
from pytensor.graph.traversal import toposort
from pytensor.scalar.basic import Sub

from tvreliab.diagnostics import (
    Code,
    Diagnostic,
)
from tvreliab.errors import ModelError
from tvreliab.graph import markers as mk
from tvreliab.numeric.time_axis import TimeAxis

_COORDINATES = {"unit": "tvreliab_time_unit", "start": "tvreliab_time_start"}
_YEARS = 1700, 2300  # what a calendar year of construction may be


def axis_of(model: Any) -> TimeAxis:
    """What the model has declared, with the defaults for the rest."""
    declared = {
        field: model.coords[name][0] for field, name in _COORDINATES.items() if name in model.coords
    }
    return TimeAxis(**declared)


def declare_axis(model: Any, **fields: Any) -> None:
    """Record the `unit` or the `start`. Saying the same again is allowed."""
    for field, value in fields.items():
        known = model.coords.get(_COORDINATES[field], [value])[0]
        if known != value:
            raise ModelError(
                f"tv.time: this model already has {field}={known!r}, so it cannot have {value!r} "
                "too. A model has one clock."
            )
    for field, value in fields.items():
        if _COORDINATES[field] not in model.coords:
            model.add_coord(_COORDINATES[field], [value])


def _calendar_year(model: Any) -> float | None:
    """A number like a calendar year that the model takes from its time, as in t - 2025."""
    for node in toposort(list(model.named_vars.values())):
        subtracts = isinstance(getattr(node.op, "scalar_op", None), Sub)
        if subtracts and mk.is_marked(mk.unnamed(node.inputs[0]), mk.Time):
            year = node.inputs[1]
            value = year.get_value() if hasattr(year, "get_value") else getattr(year, "data", None)
            if value is not None and np.size(value) == 1 and _YEARS[0] <= value <= _YEARS[1]:
                return float(np.ravel(value)[0])
    return None


def calendar_diagnostics(model: Any, start: float) -> list[Diagnostic]:
    """For an analysis from the time `start`, of a model that seems to be written on a calendar."""
    declared = _COORDINATES["start"] in model.coords or axis_of(model).unit not in (None, "year")
    if declared or start != 0 or (year := _calendar_year(model)) is None:
        return []
    return [
        Diagnostic(
            Code.CALENDAR_START,
            f"The model takes {year:g} from its time, as from a calendar year, and this result counts "
            f"from time 0. If service starts in {year:g}, declare tv.time(start={year:g}); if it "
            "starts at time 0, tv.time(start=0).",
        )
    ]
