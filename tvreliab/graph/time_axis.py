"""Where a model keeps the unit and the start of its time.

Both are coordinates of the model. A model need not use `tv.time()` in any formula to have a unit,
so a marker in the graph would not do. Coordinates survive `pm.do`, copying and pickling as well.
"""

from typing import Any

from tvreliab.errors import ModelError
from tvreliab.numeric.time_axis import TimeAxis

_COORDINATES = {"unit": "tvreliab_time_unit", "start": "tvreliab_time_start"}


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
