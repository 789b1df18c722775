"""What a model declares, in words that a checker can compare with the drawings."""

from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors

from tvreliab.errors import ModelError, OptionError
from tvreliab.graph import markers as mk
from tvreliab.graph.build import limit_state_names, model_of, problem_of
from tvreliab.graph.compat import Tensor
from tvreliab.graph.moments import MOMENT_FORMS
from tvreliab.graph.nataf import CopulaRoot
from tvreliab.graph.program import evaluate
from tvreliab.graph.recognise import family_of, is_random
from tvreliab.graph.special import as_float
from tvreliab.graph.terms import observations
from tvreliab.graph.transforms import restriction_of
from tvreliab.graph.translate import Translator
from tvreliab.graph.wording import Wording, numbers, value_now
from tvreliab.processes.base import Declaration

# By the name of the random op, in the op's own order.
_PARAMETERS = {
    name: parameters.split()
    for parameters, names in {
        "mean std": "normal",
        "loc scale": "gumbel halfnormal cauchy logistic laplace moyal shifted_exponential",
        "mu sigma": "lognormal",
        "scale": "exponential halfcauchy",
        "shape scale": "weibull frechet gamma invgamma pareto",
        "loc scale xi": "gev",
        "loc scale h3 h4 softening": "hermite",
        "lower upper": "uniform",
        "lower mode upper": "triangular",
        "alpha beta": "beta kumaraswamy",
        "alpha beta lower upper": "scaled_beta",
        "nu mu sigma": "t",
        "nu sigma": "halfstudentt",
        "a b mu sigma": "skewstudentt",
        "b kappa mu": "asymmetriclaplace",
        "mu kappa": "vonmises",
        "b sigma": "rice",
        "mu lam shift": "wald",
        "mu sigma nu": "exgaussian",
        "mu sigma alpha": "skewnormal",
        "mu sigma lower upper": "truncated_normal",
        "mean covariance": "multivariate_normal",
    }.items()
    for name in names.split()
}
_MOMENT_FAMILIES = {"lognormal": "LogNormal", "scaled_beta": "Beta"}


class Entry(NamedTuple):
    """A variable of the class `kind`. `motion` says how a process moves."""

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


def _amount(words: Wording, tensor: Tensor) -> str:
    """Its value now, with the `pm.Data` that set it; or else its formula."""
    if (value := value_now(tensor)) is None:
        return words(tensor)
    names = words.inputs(tensor)
    return numbers(value, most=36) + f" (from {', '.join(names)})" * bool(names)


def _parameters(words: Wording, family: Any, own: list[Tensor]) -> str:
    own = [x.squeeze() if not words.inputs(x) else x for x in own]
    names = _PARAMETERS.get(family, [])
    if len(names) != len(own):
        names = [f"parameter {i + 1}" for i in range(len(own))]
        family = None if family == "weibull" else family  # `pt.random.weibull` has no scale
    if family not in MOMENT_FORMS or any(value_now(x) is None for x in own):
        return ", ".join(
            f"{name} = {_amount(words, x)}" for name, x in zip(names, own, strict=True)
        )
    with np.errstate(all="ignore"):
        mean, std = evaluate(MOMENT_FORMS[family].moments(*map(as_float, own))[:2])
        shown = {"mean": mean, "std": std} | ({"cov": std / abs(mean)} if mean.all() else {})
    if family == "frechet" and (evaluate(own[:1])[0] <= 2).any():
        shown = {}
    native = dict(zip(names, evaluate(own), strict=True)) if family != "normal" else {}
    parts = (
        ", ".join(f"{n} = {numbers(x, most=36)}" for n, x in p.items()) for p in (shown, native)
    )
    sources = sorted({name for x in own for name in words.inputs(x)})
    return "; ".join(filter(None, parts)) + f" (from {', '.join(sources)})" * bool(sources)


def _law(words: Wording, rv: Tensor) -> tuple[str, str]:
    node, family = rv.owner, family_of(rv)
    if not is_random(node):
        return "fixed", words(rv)
    if family in ("Truncated", "Censored"):
        base = node.inputs[0]
        if family == "Truncated":
            base = node.op.base_rv_op.make_node(*node.inputs[:-2]).outputs[-1]
        (name, own), (low, high) = _law(words, base), (_amount(words, x) for x in node.inputs[-2:])
        return f"{family} {name}", f"before that, {own}; lower = {low}, upper = {high}"
    if "Mixture" in family:
        parts = ("{} ({})".format(*_law(words, part)) for part in node.inputs[2:])
        return "Mixture", f"weights = {_amount(words, node.inputs[1])} of {' and '.join(parts)}"
    key = None if family.startswith("CustomDist") else getattr(node.op, "name", None)
    try:
        given = list(node.op.dist_params(node))
    except (AttributeError, ValueError):  # a composite does not say which inputs those are
        return family, "as declared"
    if any(is_random(x.owner) and not x.name for x in given):
        return family, "as declared"
    return family, _parameters(words, key, given)


def _motion(words: Wording, declared: Declaration) -> str:
    """How a process moves. A parameter that is NaN is one that the user left out."""
    title, parameters = declared.kind.describe(declared)
    listed = []
    for name, parameter in parameters.items():
        now = value_now(parameter)
        if now is None or not np.isnan(now).all():
            listed.append(f"{name} {_amount(words, parameter)}")
    return f"{title}: {', '.join(listed)}"


def _entry(words: Wording, rv: Tensor, variable: Tensor, dims: Any) -> Entry:
    inner, kind, motion = mk.unnamed(variable), "R", ""
    family, parameters = _law(words, rv)
    if mk.is_marked(inner, mk.Marginal):
        code, *own = inner.owner.inputs[2:]
        name = list(MOMENT_FORMS)[int(code.data)] if code.data >= 0 else ""
        title = _MOMENT_FAMILIES.get(name, name.replace("_", " ").capitalize() or "As declared")
        family, parameters = f"{title}, correlated", _parameters(words, name, own)
    elif mk.is_marked(inner, mk.Process):
        declared = mk.declaration_of(inner.owner)
        kind, motion = declared.kind.variable_class, _motion(words, declared)
        if distribution := declared.kind.describe_distribution(declared):
            family, stated = distribution
            parameters = ", ".join(f"{name} = {_amount(words, x)}" for name, x in stated.items())
    shape = " by ".join(
        str(n or dim or "several") for n, dim in zip_longest(variable.type.shape, dims)
    )
    return Entry(
        variable.name, kind, family + f", {shape} values" * bool(shape), parameters, motion
    )


def _with_restriction(words: Wording, entry: Entry, model: Any, rv: Tensor) -> Entry:
    try:
        lower, upper, order = restriction_of(rv, model.rvs_to_transforms.get(rv))
    except ModelError:  # an analysis refuses it, if it matters
        return entry
    bounds = {"above": lower, "below": upper}
    parts = [f"{side} {_amount(words, x)}" for side, x in bounds.items() if x is not None]
    if order:
        parts.append("rising" if order > 0 else "falling")
    if not parts:
        return entry
    return entry._replace(parameters=f"{entry.parameters}; kept {' and '.join(parts)}")


def _lengths(model: Any, variable: Tensor) -> list[Any]:
    dims = model.named_vars_to_dims.get(variable.name) or ()
    return [dim and value_now(model.dim_lengths[dim]) for dim in dims]


def _potential(words: Wording, potential: Tensor) -> str:
    node = potential.owner
    if type(getattr(node.op, "scalar_op", None)).__name__ == "Switch":
        kept, other = (value_now(x) for x in node.inputs[1:])
        if kept is not None and other is not None and not kept.any() and (other == -np.inf).all():
            return f"it was seen that {words(node.inputs[0])}"
    names = sorted({name for x in node.inputs for name in words.inputs(x)})
    return f"a likelihood of {', '.join(names) or 'no variable'}"


def inventory(model: Any) -> Inventory:
    model = model_of(model)
    words, shown = Wording(model), Translator(model, {}).shown
    variables = set(shown.values())
    derived: list[tuple[str, str]] = []
    states: list[tuple[str, str]] = []
    for v in model.deterministics:
        if v not in variables:
            own = states if mk.is_marked(mk.unnamed(v), mk.LimitState) else derived
            own.append((v.name, words(v.owner.inputs[0])))
    nodes = (v.owner for v in ancestors(list(shown.values())) if v.owner)
    roots = [node for node in nodes if isinstance(node.op, CopulaRoot)]
    seen = [
        (rv.name, "{} ({}), observed as ".format(*_law(words, rv)) + numbers(evaluate([x])[0], 12))
        for rv, x in observations(model).items()
    ]
    return Inventory(
        variables=[
            _with_restriction(words, _entry(words, rv, v, _lengths(model, v)), model, rv)
            for rv, v in shown.items()
        ],
        correlations=[(", ".join(n.op.names), _amount(words, n.inputs[0])) for n in roots],
        constants=[
            (v.name, numbers(v.get_value() if isinstance(v, SharedVariable) else v.data, 12))
            for v in model.data_vars
        ],
        derived=derived,
        limit_states=states,
        observations=seen + [(v.name, _potential(words, v)) for v in model.potentials],
    )


def limit_state_behind(model: Any, result: Any) -> str | None:
    """The one limit state of several that a probability is for. It refuses another model's."""
    model = model_of(model)
    for name in {*result.importance, *result.data} - set(model.named_vars):
        raise OptionError(f"The result is of another model: this one has no {name!r}.")
    states = limit_state_names(model)
    if len(states) == 1 or set(result.modes) == set(states):
        return None
    fitting = [
        state
        for state in states
        if set(result.modes) == {m.label for m in problem_of(model, state, prior=True).layout.modes}
    ]
    return fitting[0] if len(fitting) == 1 else None
