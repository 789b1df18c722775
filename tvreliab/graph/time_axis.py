"""Where a model keeps the unit and the start of its time.

Both are coordinates of the model. A model need not use `tv.time()` in any formula to have a unit,
so a marker in the graph would not do. Coordinates survive `pm.do`, copying and pickling as well.
"""

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.scalar import Sub

from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.errors import ModelError
from tvreliab.graph import markers as mk
from tvreliab.graph.compat import computes
from tvreliab.hints import Model
from tvreliab.numeric.time_axis import TimeAxis

# The name of the coordinate that holds each field of a `TimeAxis`.
_COORDINATES = {"unit": "tvreliab_time_unit", "start": "tvreliab_time_start"}

# What a calendar year of construction may be. Hardly any age or duration in years is this large.
_EARLIEST_YEAR, _LATEST_YEAR = 1700, 2300


def axis_of(model: Model) -> TimeAxis:
    """What the model has declared, with the defaults for the rest."""
    declared = {
        field: values[0]
        for field, coordinate in _COORDINATES.items()
        if (values := model.coords.get(coordinate))
    }
    return TimeAxis(**declared)


def declare_axis(model: Model, unit: str | None = None, start: float | None = None) -> None:
    """Record the `unit` or the `start`, or both. Saying the same again is allowed."""
    fields = {"unit": unit, "start": start}
    declared = {field: value for field, value in fields.items() if value is not None}
    for field, value in declared.items():  # both are checked before either is recorded
        (earlier,) = model.coords.get(_COORDINATES[field]) or (value,)
        if earlier != value:
            raise ModelError(
                f"tv.time: this model already has {field}={earlier!r}, so it cannot have {value!r} "
                "too. A model has one clock."
            )
    for field, value in declared.items():
        if _COORDINATES[field] not in model.coords:
            model.add_coord(_COORDINATES[field], [value])


def calendar_diagnostics(model: Model, start: float) -> list[Diagnostic]:
    """A warning if an analysis from `start` = 0 meets a model that seems to use calendar years."""
    has_declared_start = _COORDINATES["start"] in model.coords
    counts_years = axis_of(model).unit in (None, "year")
    if has_declared_start or not counts_years or start != 0:
        return []
    year = _calendar_year(model)
    if year is None:
        return []
    message = (
        f"The model takes {year:g} from its time, as from a calendar year, and this result counts "
        f"from time 0. If service starts in {year:g}, declare tv.time(start={year:g}); if it "
        "starts at time 0, tv.time(start=0)."
    )
    return [Diagnostic(Code.CALENDAR_START, message)]


def _calendar_year(model: Model) -> float | None:
    """A number like a calendar year that the model takes from its time, as in t - 2025."""
    for node in toposort(list(model.named_vars.values())):
        difference = node.outputs[0]
        if not computes(difference, Sub):
            continue
        time, subtracted = difference.owner.inputs
        if not mk.is_marked(mk.unnamed(time), mk.Time):
            continue
        if isinstance(subtracted, SharedVariable):
            value = subtracted.get_value()
        elif isinstance(subtracted, Constant):
            value = subtracted.data
        else:
            continue
        if np.size(value) == 1 and _EARLIEST_YEAR <= value <= _LATEST_YEAR:
            return float(np.ravel(value)[0])
    return None
