"""What a model declares, in words that a checker can compare with the drawings."""

from collections.abc import Iterable
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors

from tvreliab.errors import ModelError, OptionError
from tvreliab.figures.distributions import (
    Description,
    amount,
    describe,
    listed,
    parameters_in_words,
)
from tvreliab.graph import compat
from tvreliab.graph import markers as mk
from tvreliab.graph.build import limit_state_names, model_of, problem_of
from tvreliab.graph.compat import Tensor
from tvreliab.graph.constants import present_value
from tvreliab.graph.formulas import Wording, numbers
from tvreliab.graph.moments import family_with_code
from tvreliab.graph.nataf import CopulaRoot
from tvreliab.graph.program import evaluate
from tvreliab.graph.terms import observations
from tvreliab.graph.transforms import restriction_of
from tvreliab.graph.translate import Translator
from tvreliab.hints import Model, PyMCModel
from tvreliab.processes.base import Declaration
from tvreliab.results.annual import AnnualResult
from tvreliab.results.probability import ProbabilityResult

_DATA_DIGITS = 12  # data are shown as they were typed, without the noise of binary fractions

# The names of the families whose keys do not give them by a capital letter.
_FAMILY_TITLES = {"lognormal": "LogNormal", "scaled_beta": "Beta"}


class Entry(NamedTuple):
    """A variable of the class `kind`: "R", "Q" or "S". `motion` says how a process moves."""

    name: str
    kind: str
    family: str
    parameters: str
    motion: str


class Inventory(NamedTuple):
    """Beside the `variables`, each part is a list of (name, description)."""

    variables: list[Entry]
    correlations: list[tuple[str, str]]
    constants: list[tuple[str, str]]
    derived: list[tuple[str, str]]
    limit_states: list[tuple[str, str]]
    observations: list[tuple[str, str]]


def inventory(model: PyMCModel | None) -> Inventory:
    """Everything that the model declares, in the order of its declarations."""
    model = model_of(model)
    words = Wording(model)
    # For each random variable, what the user knows it as: itself, or a process that is made of it.
    known_as = Translator(model, {}).shown

    derived: list[tuple[str, str]] = []
    limit_states: list[tuple[str, str]] = []
    variables = set(known_as.values())
    for deterministic in model.deterministics:
        if deterministic in variables:
            continue
        is_limit_state = mk.is_marked(mk.unnamed(deterministic), mk.LimitState)
        part = limit_states if is_limit_state else derived
        part.append((deterministic.name, words(deterministic.owner.inputs[0])))

    constants = []
    for data in model.data_vars:
        value = data.get_value() if isinstance(data, SharedVariable) else data.data
        constants.append((data.name, numbers(value, _DATA_DIGITS)))

    return Inventory(
        variables=[_entry(words, model, rv, variable) for rv, variable in known_as.items()],
        correlations=_correlations(words, list(known_as.values())),
        constants=constants,
        derived=derived,
        limit_states=limit_states,
        observations=_observations(words, model),
    )


def _entry(words: Wording, model: Model, rv: Tensor, variable: Tensor) -> Entry:
    """The row of the random variable `rv`, which the user knows as `variable`."""
    marked = mk.unnamed(variable)
    family, parameters = describe(words, rv)
    kind = "R"
    motion = ""
    if mk.is_marked(marked, mk.Marginal):
        family, parameters = _correlated_marginal(words, marked)
    elif mk.is_marked(marked, mk.Process):
        declared = mk.declaration_of(marked.owner)
        kind = declared.kind.variable_class
        motion = _motion(words, declared)
        if distribution := declared.kind.describe_distribution(declared):
            family, stated = distribution
            parameters = listed(words, stated)
    if shape := _shape(model, variable):
        family += f", {shape} values"
    if restriction := _restriction(words, model, rv):
        parameters += f"; kept {restriction}"
    return Entry(str(variable.name), kind, family, parameters, motion)


def _correlated_marginal(words: Wording, marked: Tensor) -> Description:
    _value, _normal, code, *parameters = marked.owner.inputs
    key = family_with_code(int(code.data)) or ""
    title = _FAMILY_TITLES.get(key) or key.replace("_", " ").capitalize() or "As declared"
    return Description(f"{title}, correlated", parameters_in_words(words, key, parameters))


def _motion(words: Wording, declared: Declaration) -> str:
    """How a process moves. A parameter that is NaN is one that the user left out."""
    title, parameters = declared.kind.describe(declared)
    given = []
    for name, parameter in parameters.items():
        value = present_value(parameter)
        if value is None or not np.isnan(value).all():
            given.append(f"{name} {amount(words, parameter)}")
    return f"{title}: {', '.join(given)}"


def _shape(model: Model, variable: Tensor) -> str:
    """Such as "3 by 4", from the variable's type or else its dimensions. A scalar has none."""
    dims = model.named_vars_to_dims.get(variable.name) or ()
    lengths = []
    for length, dim in zip_longest(variable.type.shape, dims):
        if not length and dim:
            length = present_value(model.dim_lengths[dim])
        lengths.append(str(length or "several"))
    return " by ".join(lengths)


def _restriction(words: Wording, model: Model, rv: Tensor) -> str:
    """What the variable's transform demands of it, such as "above 0 and rising", if anything."""
    try:
        lower, upper, order = restriction_of(rv, model.rvs_to_transforms.get(rv))
    except ModelError:  # an analysis refuses it, if it matters
        return ""
    demands = []
    if lower is not None:
        demands.append(f"above {amount(words, lower)}")
    if upper is not None:
        demands.append(f"below {amount(words, upper)}")
    if order:
        demands.append("rising" if order > 0 else "falling")
    return " and ".join(demands)


def _correlations(words: Wording, variables: list[Tensor]) -> list[tuple[str, str]]:
    """The names of each `tv.Correlated` group, and its matrix as it was declared."""
    groups = []
    for ancestor in ancestors(variables):
        op = compat.op_of(ancestor)
        if isinstance(op, CopulaRoot):
            groups.append((", ".join(op.names), amount(words, ancestor.owner.inputs[0])))
    return groups


def _observations(words: Wording, model: Model) -> list[tuple[str, str]]:
    rows = []
    for rv, data in observations(model).items():
        (values,) = evaluate([data])
        observed = numbers(values, _DATA_DIGITS)
        rows.append((str(rv.name), f"{describe(words, rv)}, observed as {observed}"))
    for potential in model.potentials:
        rows.append((potential.name, _potential(words, potential)))
    return rows


def _potential(words: Wording, potential: Tensor) -> str:
    """A potential in words. One of the form switch(condition, 0, -inf) is inequality evidence."""
    inputs = potential.owner.inputs
    if compat.computes(potential, ps.Switch):
        condition, *outcomes = inputs
        if_true, if_false = map(present_value, outcomes)
        known = if_true is not None and if_false is not None
        if known and np.all(if_true == 0) and np.all(if_false == -np.inf):
            return f"it was seen that {words(condition)}"
    names = sorted({name for tensor in inputs for name in words.inputs(tensor)})
    return f"a likelihood of {', '.join(names) or 'no variable'}"


def refuse_other_model(model: Model, names: Iterable[str]) -> None:
    """Refuse a result that speaks of `names` which the model does not have."""
    for name in names:
        if name not in model.named_vars:
            raise OptionError(f"The result is of another model: this one has no {name!r}.")


def limit_state_behind(
    model: PyMCModel | None, result: ProbabilityResult | AnnualResult
) -> str | None:
    """The one limit state of several that a result is for, if its failure modes tell.

    It is None for a result of all of them. It refuses a result of another model.
    """
    model = model_of(model)
    refuse_other_model(model, [*result.importance, *result.data])
    names = limit_state_names(model)
    modes = set(result.modes)
    if len(names) == 1 or modes == set(names):
        return None
    fitting = [
        name
        for name in names
        if modes == {mode.label for mode in problem_of(model, name, prior=True).layout.modes}
    ]
    return fitting[0] if len(fitting) == 1 else None
