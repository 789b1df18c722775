"""From a `pm.Model` to a `Problem`, compiling only what has changed."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.shape import Shape
from pytensor.tensor.type import TensorType
from pytensor.tensor.variable import TensorVariable

from tvreliab.errors import ModelError, OptionError
from tvreliab.graph import markers as mk
from tvreliab.graph.compat import Tensor
from tvreliab.graph.compiled import Compiled
from tvreliab.graph.problem import Problem
from tvreliab.graph.recognise import is_random, size_of
from tvreliab.graph.sensitivity import Sensitivity
from tvreliab.graph.special import as_float
from tvreliab.graph.symbolic import Symbolic
from tvreliab.graph.terms import Term, observations, terms_of
from tvreliab.graph.time_axis import axis_of
from tvreliab.graph.translate import Translator
from tvreliab.numeric.arrays import Array


class Several(tuple[str, ...]):
    """The names of limit states, to be taken as one series system."""


@dataclass
class _Entry:
    compiled: Compiled
    variables: list[Tensor]  # the model's variables when this was compiled
    shared: list[Tensor]
    shaping: list[Tensor]  # the shared variables whose values set a shape
    fixed: dict[Tensor, Tensor]
    shapes: list[Any]
    sensitivity: Sensitivity | None = None

    def present_shapes(self) -> list[Any]:
        sizes = [np.shape(s.get_value(borrow=True)) for s in self.shared]
        return [*sizes, *(s.get_value().tolist() for s in self.shaping)]

    def fits(self, model: Any) -> bool:
        now = list(model.named_vars.values())
        same = len(now) == len(self.variables)
        same = same and all(a is b for a, b in zip(now, self.variables, strict=True))
        return same and self.shapes == self.present_shapes()


_THRESHOLDS = ("LT", "LE", "GT", "GE", "Maximum", "Minimum", "Clip")
_CACHE: WeakKeyDictionary[Any, dict[Any, _Entry]] = WeakKeyDictionary()


def model_of(model: Any) -> Any:
    """The model that was passed, or the one whose `with` block is open."""
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
        if model is None:
            raise OptionError("There is no model: pass one, or call this inside its `with` block.")
    if not isinstance(model, pm.Model):
        raise OptionError(
            f"model must be a pm.Model, not {type(model).__name__}. Inside a `with` block, name "
            "the other arguments, as in period=50."
        )
    return model


def _terms(model: Any, prior: bool) -> list[Term]:
    return [] if prior else terms_of(model)


def _limit_states(model: Any, name: Any) -> dict[str, Tensor]:
    name = getattr(name, "name", name)  # the limit state itself serves as well as its name
    found: dict[Tensor, Tensor] = {}
    for variable in model.deterministics:
        if mk.is_marked(mk.unnamed(variable), mk.LimitState):
            found.setdefault(mk.unnamed(variable), variable)
    states = {variable.name: variable for variable in found.values()}
    if not states:
        raise ModelError(
            "The model has no limit state. Add tv.limit_state(name, g), with failure when g <= 0."
        )
    if isinstance(name, Several):
        return {own: states[own] for own in name}
    if name is not None and not (isinstance(name, str) and name in states):
        raise OptionError(f"There is no limit state {name!r}. The model has: {', '.join(states)}.")
    return states if name is None else {name: states[name]}


def _selectors(tensors: list[Tensor]) -> list[Tensor]:
    """The data whose values decide how many elements a step has, as in x[span > cut]."""
    found: list[Tensor] = []
    for node in toposort(tensors):
        kind = type(node.op).__name__
        if kind in ("Nonzero", "ARange", "Unique"):
            found += node.inputs
        elif kind == "Repeat" or "Subtensor" in kind:
            dtypes = ("bool",) if kind.startswith("Advanced") else ("bool", "int", "uint")
            found += [x for x in node.inputs[1:] if getattr(x, "dtype", "int").startswith(dtypes)]
    blockers = [v for v in ancestors(found) if v.owner and isinstance(v.owner.op, Shape)]
    return [v for v in ancestors(found, blockers) if isinstance(v, SharedVariable)]


def shaping_data(model: Any) -> set[Tensor]:
    """The `pm.Data` that may set a shape, so that another value needs another program."""
    sizes = [size for rv in model.basic_RVs if (size := size_of(rv)) is not None]
    blockers = [v for v in ancestors(sizes) if v.owner and isinstance(v.owner.op, Shape)]
    whole = {v for v in model.data_vars if not v.dtype.startswith("float")}
    return whole | {*ancestors(sizes, blockers), *_selectors(list(model.deterministics))}


def limit_state_names(model: Any) -> list[str]:
    return list(_limit_states(model, None))


def roles(model: Any) -> tuple[list[str], list[str]]:
    """The names of the processes, and of the limit states."""
    model = model_of(model)
    marked = [(v.name, mk.unnamed(v)) for v in model.deterministics]
    return [n for n, v in marked if mk.is_marked(v, mk.Process)], [
        n for n, v in marked if mk.is_marked(v, mk.LimitState)
    ]


def _shared(tensors: list[Tensor]) -> list[Tensor]:
    found = (v for v in ancestors(tensors) if isinstance(v, SharedVariable))
    return [v for v in found if isinstance(v.type, TensorType)]


def _compile(model: Any, symbolic: Symbolic, fixed: dict[Tensor, Tensor]) -> _Entry:
    variables = list(model.named_vars.values())
    shared = _shared([*variables, *symbolic.margins, *observations(model).values()])
    entry = _Entry(
        Compiled(symbolic), variables, shared, _shared(symbolic.translate.shaping), fixed, []
    )
    entry.shaping += [s for s in shared if s.ndim == 0 and not s.dtype.startswith("float")]
    entry.shaping += _shared(_selectors(symbolic.margins))
    entry.shapes = entry.present_shapes()
    return entry


def _entry(
    model: Any,
    limit_state: str | Several | None,
    given: Mapping[str, Array],
    prior: bool,
    spiked: bool = False,
) -> _Entry:
    targets = _limit_states(model, limit_state)
    entries = _CACHE.setdefault(model, {})
    key = (
        tuple(targets),
        prior,
        spiked,
        axis_of(model),
        tuple((name, value.shape) for name, value in given.items()),
    )
    if key not in entries or not entries[key].fits(model):
        fixed = {model[name]: pytensor.shared(value) for name, value in given.items()}
        symbolic = Symbolic(model, targets, fixed, spiked=spiked, terms=_terms(model, prior))
        _check_given(symbolic, list(fixed))
        entries[key] = _compile(model, symbolic, fixed)
    return entries[key]


def problem_of(
    model: Any,
    limit_state: str | Several | None = None,
    given: Mapping[str, Any] | None = None,
    prior: bool = False,
    spiked: bool = False,
) -> Problem:
    """The model's limit states as a problem, with the variables in `given` fixed.

    Unless it is for the `prior`, it has the model's likelihood, and still needs its `update`. With
    `spiked`, each pulse of a wave ends at once.
    """
    values = _given_values(model, {} if given is None else given)
    entry = _entry(model, limit_state, values, prior, spiked)
    data = {shared: shared.get_value() for shared in entry.shared}
    data.update(zip(entry.fixed.values(), values.values(), strict=True))
    return Problem(entry.compiled, data)


def problem_for(
    expression: Any, model: Any, thresholds: bool = False, prior: bool = False
) -> Problem:
    """A problem whose first margin is a scalar expression of the model's variables.

    With `thresholds`, further margins are zero where the expression has a step or a corner.
    """
    if not isinstance(expression, TensorVariable | Real):
        raise OptionError(
            f"expr must be an expression, such as model['x'] ** 2, not {expression!r}."
        )
    targets = {"expression": as_float(expression)}
    for node in toposort(list(targets.values()), blockers=model.basic_RVs) if thresholds else []:
        if type(getattr(node.op, "scalar_op", None)).__name__ in _THRESHOLDS:
            for other in node.inputs[1:]:
                targets[f"threshold {len(targets)}"] = as_float(node.inputs[0]) - as_float(other)
    symbolic = Symbolic(model, targets, {}, split=False, terms=_terms(model, prior))
    if np.prod(symbolic.shapes[0]) != 1:
        raise OptionError("The expression must be a scalar. Take one element at a time.")
    return _uncached(symbolic)


def _uncached(symbolic: Symbolic) -> Problem:
    shared = _shared([*symbolic.margins, *(term.value for term in symbolic.terms)])
    return Problem(Compiled(symbolic), {s: s.get_value() for s in shared})


class Quantity(NamedTuple):
    """A named part of a model. `role` is "process", "limit state" or "other"."""

    name: str
    role: str
    varies: bool
    shape: tuple[int, ...]
    dims: tuple[str, ...]


def problem_of_everything(model: Any, prior: bool) -> tuple[Problem, list[Quantity]]:
    """A problem whose margins are the model's variables and deterministics, in that order."""
    translate, targets = Translator(model, {}), {}
    for variable in (*translate.shown.values(), *model.deterministics):
        if _role(variable) == "other" and set(ancestors([variable])) & set(model.observed_RVs):
            continue
        try:
            translate(variable)
        except ModelError:
            if _role(variable) != "other":
                raise
        else:
            targets[variable.name] = variable
    if not targets:
        raise ModelError("The model has nothing to simulate.")
    symbolic = Symbolic(model, targets, {}, split=False, terms=_terms(model, prior))
    quantities = []
    for (name, variable), shape in zip(targets.items(), symbolic.shapes, strict=True):
        named = model.named_vars_to_dims.get(name) or [None] * len(shape)
        dims = tuple(dim or f"{name}_dim_{i}" for i, dim in enumerate(named))
        varies = bool(symbolic.translate.sources(variable) - {"R"})
        quantities.append(Quantity(name, _role(variable), varies, shape, dims))
    return _uncached(symbolic), quantities


def _role(variable: Tensor) -> str:
    inner = mk.unnamed(variable)
    if mk.is_marked(inner, mk.Process):
        return "process"
    return "limit state" if mk.is_marked(inner, mk.LimitState) else "other"


def sensitivity_of(model: Any, limit_state: str | None, prior: bool) -> Sensitivity:
    entry = _entry(model, limit_state, {}, prior)
    if entry.sensitivity is None:
        targets = _limit_states(model, limit_state)
        nudged = Symbolic(model, targets, {}, nudged=True, terms=_terms(model, prior))
        data = {
            name: v
            for name, v in model.named_vars.items()
            if isinstance(v, SharedVariable) and v.dtype.startswith("float")
        }
        entry.sensitivity = Sensitivity(nudged, data)
    return entry.sensitivity


def _given_values(model: Any, given: Mapping[str, Any]) -> dict[str, Array]:
    if not isinstance(given, Mapping):
        raise OptionError('given must map names to values, as in given={"strength": 250}.')
    values = {}
    for key, value in given.items():
        name = getattr(key, "name", key)
        inner = mk.unnamed(model[name]) if name in model.named_vars else None
        if inner is None or not (
            is_random(inner.owner)
            or mk.is_marked(inner, mk.Marginal)
            or (mk.is_marked(inner, mk.Process) and inner.owner.op.kind.variable_class == "Q")
        ):
            raise OptionError(
                f"given names {name!r}, which is not one of the model's R- or Q-variables. "
                "To change a pm.Data, use pm.set_data."
            )
        try:
            values[name] = np.array(value, dtype=float)
        except (TypeError, ValueError):
            values[name] = np.array(np.nan)
        shape = values[name].shape
        fits = len(shape) == inner.ndim
        fits = fits and all(n in (None, m) for n, m in zip(inner.type.shape, shape, strict=True))
        if not (fits and np.isfinite(values[name]).all()):
            raise OptionError(f"given[{name!r}] must be finite and have the variable's shape.")
    return values


def _check_given(symbolic: Symbolic, fixed: list[Tensor]) -> None:
    """Replacing a variable by a value conditions on it only if nothing it rests on is left."""
    for variable in fixed:
        for parent in ancestors([variable]):
            block = symbolic.translate.blocks.get(parent)
            if block is not None and block.variable not in fixed:
                raise OptionError(
                    f"given fixes {variable.name!r}, which tells something about "
                    f"{block.name!r}. Fix that variable too."
                )
