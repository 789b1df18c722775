"""Keep each model's compiled programs, for as long as they still describe it.

A program reads the values of the `pm.Data` when an analysis starts, so `pm.set_data` usually needs
no new one. It does if the model has gained a variable, or if a shape may have changed: that of a
`pm.Data`, or one that the values of a `pm.Data` set.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.shape import Shape
from pytensor.tensor.type import TensorType

from tvreliab.graph.compat import Tensor, op_of, size_setting_inputs
from tvreliab.graph.compiled import Compiled
from tvreliab.graph.expressions import is_float
from tvreliab.graph.recognise import size_of
from tvreliab.graph.sensitivity import Sensitivity
from tvreliab.graph.symbolic import Symbolic
from tvreliab.graph.terms import observations
from tvreliab.hints import Model
from tvreliab.numeric.time_axis import TimeAxis


class CacheKey(NamedTuple):
    """What an analysis can ask for that needs other programs of the same model."""

    limit_states: tuple[str, ...]
    prior: bool
    spiked: bool
    axis: TimeAxis
    given_shapes: tuple[tuple[str, tuple[int, ...]], ...]  # by the names of the given variables


class CacheEntry:
    """Compiled programs, with what is needed to tell whether they are out of date.

    It must not refer to the model itself, or the cache would keep that alive.

    Attributes
    ----------
    data
        The model's `pm.Data`, and any other shared variables that its expressions use.
    given
        By name, the shared variable that stands in for each given variable.
    sensitivity
        The programs of the sensitivities, once an analysis has needed them.
    """

    def __init__(
        self, model: Model, symbolic: Symbolic, given: Mapping[str, SharedVariable]
    ) -> None:
        self._variables = list(model.named_vars.values())
        self.compiled = Compiled(symbolic)
        self.data = data_in([*self._variables, *symbolic.margins, *observations(model).values()])
        self.given = given
        self.sensitivity: Sensitivity | None = None
        counts = [x for x in self.data if x.type.ndim == 0 and not is_float(x)]
        self._shaping_data = [
            *data_in(symbolic.translate.shaping),
            *counts,
            *_selecting_data(symbolic.margins),
        ]
        self._shape_signature = self._present_shape_signature()

    def describes(self, model: Model) -> bool:
        variables = list(model.named_vars.values())
        if len(variables) != len(self._variables):
            return False
        if any(now is not then for now, then in zip(variables, self._variables, strict=True)):
            return False
        return self._shape_signature == self._present_shape_signature()

    def _present_shape_signature(self) -> list[object]:
        """The shapes of all the data, and the values of those that may set a shape."""
        shapes = [np.shape(x.get_value(borrow=True)) for x in self.data]
        return [*shapes, *(x.get_value().tolist() for x in self._shaping_data)]


_CACHE: WeakKeyDictionary[Model, dict[CacheKey, CacheEntry]] = WeakKeyDictionary()


def entries_of(model: Model) -> dict[CacheKey, CacheEntry]:
    """The model's part of the cache, which goes when the model does."""
    return _CACHE.setdefault(model, {})


def data_in(expressions: Iterable[Variable]) -> list[SharedVariable]:
    """The shared arrays that `expressions` depend on. Random generators are left out."""
    return _shared_arrays(ancestors(expressions))


def shaping_data(model: Model) -> set[Variable]:
    """The `pm.Data` that may set a shape, so that another value needs another program.

    A `CacheEntry` knows this of one translation. This is told from the model alone, before any
    translation, and so takes in more. The set may also hold variables that are no `pm.Data`.
    """
    sizes = [size_of(rv) for rv in model.basic_RVs]
    explicit_sizes = [size for size in sizes if size is not None]
    return {
        *(x for x in model.data_vars if not is_float(x)),
        *_parents_by_value(explicit_sizes),
        *_selecting_data(model.deterministics),
    }


def _selecting_data(expressions: list[Tensor]) -> list[SharedVariable]:
    """The data whose values decide how many elements a step has, as in x[span > cut]."""
    selectors = [x for node in toposort(expressions) for x in size_setting_inputs(node)]
    return _shared_arrays(_parents_by_value(selectors))


def _parents_by_value(expressions: list[Tensor] | list[Variable]) -> list[Variable]:
    """What `expressions` depend on, but for the arrays of which they use only the shape."""
    shapes = [x for x in ancestors(expressions) if isinstance(op_of(x), Shape)]
    return list(ancestors(expressions, blockers=shapes))


def _shared_arrays(variables: Iterable[Variable]) -> list[SharedVariable]:
    return [
        x for x in variables if isinstance(x, SharedVariable) and isinstance(x.type, TensorType)
    ]
