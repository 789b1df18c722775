"""From a `pm.Model` to a `Problem`: the way into `graph/`.

Each function here chooses the expressions that become the margins, and takes them through the same
steps. `Symbolic` translates them to normal space, `Compiled` makes batched programs of that, and
`Problem` runs those with the present values of the `pm.Data`. The programs of limit states are kept
between analyses, by `cache.py`.

With `prior`, the model's data are left out. Otherwise a problem has their likelihood, but its
`update` is still to be fitted to that.
"""

from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.scalar as ps
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors, toposort

from tvreliab.errors import ModelError, OptionError
from tvreliab.graph.cache import CacheEntry, CacheKey, data_in, entries_of, shaping_data
from tvreliab.graph.compat import Tensor, computes
from tvreliab.graph.compiled import Compiled
from tvreliab.graph.expressions import is_float
from tvreliab.graph.given import given_values, refuse_free_parents
from tvreliab.graph.lookup import (
    LimitStateChoice,
    Role,
    Several,
    limit_state_names,
    limit_states,
    model_of,
    role_of,
    roles,
)
from tvreliab.graph.problem import Problem
from tvreliab.graph.sensitivity import Sensitivity
from tvreliab.graph.special import as_float
from tvreliab.graph.symbolic import Symbolic
from tvreliab.graph.terms import Term, terms_of
from tvreliab.graph.time_axis import axis_of
from tvreliab.graph.translate import Translator
from tvreliab.hints import Model
from tvreliab.numeric.arrays import Array

__all__ = [
    "Quantity",
    "Several",
    "limit_state_names",
    "model_of",
    "problem_for",
    "problem_of",
    "problem_of_everything",
    "roles",
    "sensitivity_of",
    "shaping_data",
]

# The operations that have a step or a corner where their first input equals another one.
_THRESHOLD_OPERATIONS = (ps.LT, ps.LE, ps.GT, ps.GE, ps.Maximum, ps.Minimum, ps.Clip)


class Quantity(NamedTuple):
    """A named part of a model. It `varies` if it can change along a history."""

    name: str
    role: Role
    varies: bool
    shape: tuple[int, ...]
    dims: tuple[str, ...]


def problem_of(
    model: Model,
    limit_state: LimitStateChoice = None,
    given: object = None,
    prior: bool = False,
    spiked: bool = False,
) -> Problem:
    """A problem whose margins are the model's limit states, or the chosen ones.

    `given` maps variables to the values at which they are fixed. With `spiked`, each pulse ends at
    once, which gives the lower bound of `tv.bounds`.
    """
    values = given_values(model, given)
    entry = _cached(model, limit_states(model, limit_state), values, prior, spiked)
    data = {shared: shared.get_value() for shared in entry.data}
    data |= {entry.given[name]: value for name, value in values.items()}
    return Problem(entry.compiled, data)


def sensitivity_of(model: Model, limit_state: LimitStateChoice, prior: bool) -> Sensitivity:
    """The derivatives in the model's parameters, at the points of its `problem_of`."""
    targets = limit_states(model, limit_state)
    entry = _cached(model, targets, {}, prior)
    if entry.sensitivity is None:
        perturbed = Symbolic(
            model,
            targets,
            {},
            perturbed=True,
            terms=_terms(model, prior),
            columns_of=entry.compiled.symbolic,
        )
        data = {
            name: variable
            for name, variable in model.named_vars.items()
            if isinstance(variable, SharedVariable) and is_float(variable)
        }
        entry.sensitivity = Sensitivity(perturbed, data)
    return entry.sensitivity


def problem_for(
    expression: object, model: Model, thresholds: bool = False, prior: bool = False
) -> Problem:
    """A problem whose first margin is a scalar expression of the model's variables.

    With `thresholds`, further margins are zero where the expression has a step or a corner.
    """
    if not isinstance(expression, Tensor | Real):
        raise OptionError(
            f"expr must be an expression, such as model['x'] ** 2, not {expression!r}."
        )
    targets = {"expression": as_float(expression)}
    if thresholds:
        margins = _threshold_margins(model, targets["expression"])
        targets |= {f"threshold {k}": margin for k, margin in enumerate(margins, start=1)}
    symbolic = Symbolic(model, targets, {}, split=False, terms=_terms(model, prior))
    if np.prod(symbolic.shapes[0]) != 1:
        raise OptionError("The expression must be a scalar. Take one element at a time.")
    return _uncached_problem(symbolic)


def problem_of_everything(model: Model, prior: bool) -> tuple[Problem, list[Quantity]]:
    """A problem whose margins are the model's variables and deterministics, and what each is."""
    targets = _simulated_variables(model)
    if not targets:
        raise ModelError("The model has nothing to simulate.")
    symbolic = Symbolic(model, targets, {}, split=False, terms=_terms(model, prior))
    quantities = []
    for (name, variable), shape in zip(targets.items(), symbolic.shapes, strict=True):
        declared_dims = model.named_vars_to_dims.get(name) or [None] * len(shape)
        dims = tuple(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(declared_dims))
        varies = bool(symbolic.translate.sources(variable) - {"R"})
        quantities.append(Quantity(name, role_of(variable), varies, shape, dims))
    return _uncached_problem(symbolic), quantities


def _terms(model: Model, prior: bool) -> list[Term]:
    return [] if prior else terms_of(model)


def _cached(
    model: Model,
    targets: Mapping[str, Tensor],
    given: Mapping[str, Array],
    prior: bool,
    spiked: bool = False,
) -> CacheEntry:
    """The programs of these limit states, which are built unless the cache has them.

    A shared variable stands in for each `given` one, so that another value needs no new programs.
    """
    given_shapes = tuple((name, value.shape) for name, value in given.items())
    key = CacheKey(tuple(targets), prior, spiked, axis_of(model), given_shapes)
    entries = entries_of(model)
    if key not in entries or not entries[key].describes(model):
        stand_ins = {name: pytensor.shared(value) for name, value in given.items()}
        fixed = {model[name]: stand_in for name, stand_in in stand_ins.items()}
        symbolic = Symbolic(model, targets, fixed, spiked=spiked, terms=_terms(model, prior))
        refuse_free_parents(symbolic.translate, fixed)
        entries[key] = CacheEntry(model, symbolic, stand_ins)
    return entries[key]


def _uncached_problem(symbolic: Symbolic) -> Problem:
    data = data_in([*symbolic.margins, *(term.value for term in symbolic.terms)])
    return Problem(Compiled(symbolic), {shared: shared.get_value() for shared in data})


def _threshold_margins(model: Model, expression: Tensor) -> list[Tensor]:
    """a - b for each a < b, maximum(a, b) and the like that `expression` applies to variables."""
    margins = []
    for node in toposort([expression], blockers=model.basic_RVs):
        if computes(node.outputs[0], *_THRESHOLD_OPERATIONS):
            first, *others = node.inputs
            margins += [as_float(first) - as_float(other) for other in others]
    return margins


def _simulated_variables(model: Model) -> dict[str, Tensor]:
    """The model's variables and then its deterministics, by name.

    One that depends on an observed variable, or has no map to normal space, is left out. But a
    process or a limit state never is: it raises its error, here or in `Symbolic`.
    """
    translate = Translator(model, {})
    variables = {}
    for variable in (*translate.shown.values(), *model.deterministics):
        is_optional = role_of(variable) == "other"
        if is_optional and not set(model.observed_RVs).isdisjoint(ancestors([variable])):
            continue
        try:
            translate(variable)
        except ModelError:
            if not is_optional:
                raise
        else:
            variables[str(variable.name)] = variable
    return variables
