"""A variable's distribution in words, read from its graph.

It shows what the analysis uses, whichever arguments the user declared it with. A family that is
known by its moments gets both those and its own parameters.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from tvreliab.graph import compat
from tvreliab.graph.compat import Tensor
from tvreliab.graph.constants import present_value
from tvreliab.graph.formulas import Wording, numbers
from tvreliab.graph.moments import MOMENT_FORMS
from tvreliab.graph.program import evaluate
from tvreliab.graph.recognise import is_random
from tvreliab.graph.special import as_float
from tvreliab.numeric.arrays import Array

_MOST_ELEMENTS = 36  # of an array that is written out in full: a 6 by 6 matrix fits a table's cell

# The parameters of each family, by `compat.family_key` and in the order of `compat.parameters_of`.
_PARAMETER_NAMES = {
    "asymmetriclaplace": ["b", "kappa", "mu"],
    "beta": ["alpha", "beta"],
    "cauchy": ["loc", "scale"],
    "exgaussian": ["mu", "sigma", "nu"],
    "exponential": ["scale"],
    "frechet": ["shape", "scale"],
    "gamma": ["shape", "scale"],
    "gev": ["loc", "scale", "xi"],
    "gumbel": ["loc", "scale"],
    "halfcauchy": ["scale"],
    "halfnormal": ["loc", "scale"],
    "halfstudentt": ["nu", "sigma"],
    "hermite": ["loc", "scale", "h3", "h4", "softening"],
    "invgamma": ["shape", "scale"],
    "kumaraswamy": ["alpha", "beta"],
    "laplace": ["loc", "scale"],
    "logistic": ["loc", "scale"],
    "lognormal": ["mu", "sigma"],
    "moyal": ["loc", "scale"],
    "multivariate_normal": ["mean", "covariance"],
    "normal": ["mean", "std"],
    "pareto": ["shape", "scale"],
    "rice": ["b", "sigma"],
    "scaled_beta": ["alpha", "beta", "lower", "upper"],
    "shifted_exponential": ["loc", "scale"],
    "skewnormal": ["mu", "sigma", "alpha"],
    "skewstudentt": ["a", "b", "mu", "sigma"],
    "t": ["nu", "mu", "sigma"],
    "triangular": ["lower", "mode", "upper"],
    "truncated_normal": ["mu", "sigma", "lower", "upper"],
    "uniform": ["lower", "upper"],
    "vonmises": ["mu", "kappa"],
    "wald": ["mu", "lam", "shift"],
    "weibull": ["shape", "scale"],
}


class Description(NamedTuple):
    family: str
    parameters: str

    def __str__(self) -> str:
        return f"{self.family} ({self.parameters})"


def describe(words: Wording, rv: Tensor) -> Description:
    """The family and the parameters of a random variable."""
    if not is_random(rv.owner):
        return Description("fixed", words(rv))
    family = compat.family_name(rv)
    if bounded := compat.truncated_parts(rv) or compat.censored_parts(rv):
        base = describe(words, bounded.base)
        bounds = listed(words, {"lower": bounded.lower, "upper": bounded.upper})
        return Description(f"{family} {base.family}", f"before that, {base.parameters}; {bounds}")
    if mixture := compat.mixture_parts(rv):
        components = " and ".join(str(describe(words, part)) for part in mixture.components)
        return Description("Mixture", f"weights = {amount(words, mixture.weights)} of {components}")

    try:
        parameters = compat.parameters_of(rv)
    except (AttributeError, ValueError):  # a composite does not say which inputs those are
        return Description(family, "as declared")
    if any(is_random(parameter.owner) and not parameter.name for parameter in parameters):
        return Description(family, "as declared")
    # A user may give a custom distribution any name, even that of another family.
    key = "" if compat.is_custom(rv) else compat.family_key(rv)
    return Description(family, parameters_in_words(words, key, parameters))


def amount(words: Wording, tensor: Tensor) -> str:
    """Its present value, with the `pm.Data` that set it; or else its formula."""
    value = present_value(tensor)
    if value is None:
        return words(tensor)
    return numbers(value, most=_MOST_ELEMENTS) + _source_note(words.inputs(tensor))


def listed(words: Wording, tensors: Mapping[str, Tensor]) -> str:
    return ", ".join(f"{name} = {amount(words, tensor)}" for name, tensor in tensors.items())


def parameters_in_words(words: Wording, key: str, parameters: list[Tensor]) -> str:
    """The `parameters` of the family with this `compat.family_key`, and its moments if known."""
    # PyMC pads a plain number with axes of length one.
    parameters = [tensor if words.inputs(tensor) else tensor.squeeze() for tensor in parameters]
    names = _PARAMETER_NAMES.get(key, [])
    has_moments = key in MOMENT_FORMS
    if len(names) != len(parameters):
        names = [f"parameter {k + 1}" for k in range(len(parameters))]
        has_moments = has_moments and key != "weibull"  # `pt.random.weibull` has no scale
    if not has_moments or any(present_value(tensor) is None for tensor in parameters):
        return listed(words, dict(zip(names, parameters, strict=True)))

    groups = [_moments(key, parameters)]
    if key != "normal":  # its parameters are its moments
        groups.append(dict(zip(names, evaluate(parameters), strict=True)))
    sources = sorted({name for tensor in parameters for name in words.inputs(tensor)})
    return "; ".join(_listed_values(group) for group in groups if group) + _source_note(sources)


def _moments(key: str, parameters: list[Tensor]) -> dict[str, Array]:
    """The mean, the std and, unless a mean is zero, the cov. It is empty if the std is infinite."""
    if key == "frechet" and (evaluate(parameters[:1])[0] <= 2).any():
        return {}
    with np.errstate(all="ignore"):
        mean, std = evaluate(MOMENT_FORMS[key].moments(*map(as_float, parameters))[:2])
        if mean.all():
            return {"mean": mean, "std": std, "cov": std / abs(mean)}
    return {"mean": mean, "std": std}


def _listed_values(values: Mapping[str, Array]) -> str:
    return ", ".join(
        f"{name} = {numbers(value, most=_MOST_ELEMENTS)}" for name, value in values.items()
    )


def _source_note(names: Iterable[str]) -> str:
    joined = ", ".join(names)
    return f" (from {joined})" if joined else ""
