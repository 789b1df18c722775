"""Make each variable's mean and standard deviation something to differentiate in.

A family's parameters are turned into its moments, a shared zero is added to each of those, and they
are turned back. The distribution is the same, but g now has a derivative in each zero, which is its
derivative in that moment. `sensitivity.py` takes those derivatives.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pytensor
from pytensor.compile import SharedVariable

from tvreliab.graph import markers as mk
from tvreliab.graph.compat import Tensor
from tvreliab.graph.moments import MOMENT_FORMS, family_with_code
from tvreliab.numeric.arrays import Array


class Perturbation(NamedTuple):
    """The shared `zero` that is added to one moment.

    `typical_size` is the variable's standard deviation, which scales a finite difference's step.
    """

    zero: SharedVariable
    typical_size: Array


class MarginalParameter(NamedTuple):
    """The parameter at `position` among all the `parameters` of the correlated variable `name`."""

    name: str
    family: str
    parameters: list[Tensor]
    position: int


def marginal_parameters(variables: Iterable[Tensor]) -> dict[Tensor, MarginalParameter]:
    """The parameters of those `variables` that are correlated, and can be given by their moments.

    Such a variable is no draw but a formula, and its parameters also enter the copula of its group.
    Both use copies of the parameters that nothing else uses, and those copies are the keys here.
    """
    by_copy = {}
    for variable in variables:
        inner = mk.unnamed(variable)
        if not mk.is_marked(inner, mk.Marginal):
            continue
        _value, _normal, code, *copies = inner.owner.inputs
        family = family_with_code(int(code.data))
        if family is not None:
            originals = [copy.owner.inputs[0] for copy in copies]
            for position, copy in enumerate(copies):
                by_copy[copy] = MarginalParameter(str(variable.name), family, originals, position)
    return by_copy


def perturbed_parameters(
    name: str,
    family: str,
    parameters: list[Tensor],
    shape: tuple[int, ...],
    perturbations: dict[str, Perturbation],
    at_median: Callable[[list[Tensor]], list[Array]],
) -> list[Tensor]:
    """The translated `parameters` of the variable `name`, with its mean and its std perturbed.

    The two perturbations have the variable's `shape`, and are added to `perturbations` unless they
    are there already. A family that cannot be given by its moments keeps its parameters.
    """
    if family not in MOMENT_FORMS:
        return parameters
    form = MOMENT_FORMS[family]
    mean, std, *bounds = form.moments(*parameters)
    of_mean, of_std = f"{name}.mean", f"{name}.std"
    if of_mean not in perturbations:
        (typical_size,) = at_median([std])
        for label in (of_mean, of_std):
            zero = pytensor.shared(np.zeros(shape), shape=shape)
            perturbations[label] = Perturbation(zero, typical_size)
    mean = mean + perturbations[of_mean].zero
    std = std + perturbations[of_std].zero
    return list(form.parameters(mean, std, *bounds))
