"""How each random variable of a model is made from standard normals, and whose it is.

A *draw* is one random variable of PyTensor's graph. Most are variables of the model. The others are
unnamed, and lie inside the definition of one that is: the steps of a random walk, or what the
function of a `pm.CustomDist(dist=...)` returns. They count as parts of that named variable.
"""

from typing import NamedTuple, TypeAlias

import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.scalar.basic import Cast

from tvreliab.errors import ModelError
from tvreliab.graph import compat
from tvreliab.graph import markers as mk
from tvreliab.graph.compat import Tensor
from tvreliab.graph.expressions import is_float
from tvreliab.graph.quantile_transform import QuantileTransform
from tvreliab.graph.recognise import is_random, quantile_transform_of, size_of
from tvreliab.graph.restrictions import parts_of, restricted
from tvreliab.graph.special import as_float
from tvreliab.hints import Model


class ScalarDraw(NamedTuple):
    """A scalar family, element by element. Its `inputs` are (size, *parameters).

    It `is_restricted` if the variable's PyMC transform has confined the declared distribution.
    """

    inputs: list[Tensor]
    transform: QuantileTransform
    is_restricted: bool


class MultivariateNormalDraw(NamedTuple):
    """A `pm.MvNormal`. Its `inputs` are (size, mean, covariance)."""

    inputs: list[Tensor]


class CompositeDraw(NamedTuple):
    """A variable that is defined as an expression of other draws. That is its one input."""

    inputs: list[Tensor]


Draw: TypeAlias = ScalarDraw | MultivariateNormalDraw | CompositeDraw


class Draws:
    """The draws of one model. Each is looked at when it is first asked for.

    Attributes
    ----------
    named
        For each draw that is known so far, the model's random variable that it is or lies inside.
    shown
        For each free random variable, the variable that the user knows it as. That is itself,
        unless it lies under a process or a correlated variable.
    """

    def __init__(self, model: Model) -> None:
        self.named: dict[Tensor, Tensor] = {rv: rv for rv in (*model.free_RVs, *model.observed_RVs)}
        self.shown: dict[Tensor, Tensor] = {rv: rv for rv in model.free_RVs}
        for variable in reversed(model.deterministics):  # of several names, the first one wins
            inner = mk.unnamed(variable)
            if mk.is_marked(inner, mk.Process) or mk.is_marked(inner, mk.Marginal):
                _value, underlying, *_ = inner.owner.inputs
                self.shown[_uncast(underlying)] = variable
        self._pymc_transforms = model.rvs_to_transforms
        self._draws: dict[Tensor, Draw] = {}
        self._shape_stand_ins: dict[Tensor, Tensor] = {}

    def __getitem__(self, rv: Tensor) -> Draw:
        """How `rv` is made. A draw that has no map to normal space is refused."""
        if rv not in self._draws:
            self._draws[rv] = self._recognised(rv)
        return self._draws[rv]

    def shown_as(self, rv: Tensor) -> Tensor:
        """The variable that the user knows a draw as."""
        named = self.named[rv]
        return self.shown.get(named, named)

    def shape_stand_in(self, variable: Tensor) -> Tensor:
        """Something of the same shape as `variable` that draws nothing, or else `variable`.

        A mixture asks for the shapes of its components. Those are unnamed, and would be refused.
        """
        if variable not in self._shape_stand_ins:
            self._shape_stand_ins[variable] = _same_shape_without_drawing(variable)
        return self._shape_stand_ins[variable]

    def _recognised(self, rv: Tensor) -> Draw:
        if rv not in self.named:
            origin = f"{rv.name!r} of another model" if rv.name else "made by .dist()"
            raise ModelError(
                f"The model uses a {compat.family_name(rv)} variable {origin}. Declare it, with a "
                "name, inside this model's `with` block."
            )
        distribution = quantile_transform_of(rv)
        restriction = parts_of(rv, self._pymc_transforms.get(rv)).mapped
        if distribution is not None:
            if restriction.restricts:
                distribution = restricted(*distribution, restriction)
            inputs = [_size_or_empty(rv), *distribution.parameters]
            return ScalarDraw(inputs, distribution.transform, restriction.restricts)
        if compat.is_multivariate_normal(rv):
            mean, covariance = map(as_float, compat.parameters_of(rv))
            return MultivariateNormalDraw([_size_or_empty(rv), mean, covariance])
        if _is_composite(rv):
            return CompositeDraw([self._definition(rv)])
        raise ModelError(
            f"{self.shown_as(rv).name!r} uses the {compat.family_name(rv)} distribution, which has "
            "no map to normal space here. Use continuous scalar families with a CDF, MvNormal or "
            "tv.Correlated; for a discrete variable, analyse each of its values."
        )

    def _definition(self, rv: Tensor) -> Tensor:
        """The expression that defines `rv`. The unnamed draws in it become parts of `rv`."""
        expression = compat.inlined(rv.owner)[rv.owner.outputs.index(rv)]
        stack = [expression]
        seen = set()
        while stack:
            variable = stack.pop()
            if variable.owner and variable not in seen and variable not in self.named:
                seen.add(variable)
                if is_random(variable.owner):
                    self.named[variable] = self.named[rv]
                stack.extend(variable.owner.inputs)
        return expression


def _is_composite(rv: Tensor) -> bool:
    """Whether PyMC defines `rv` by an expression that may be followed into.

    A mixture's expression is not, because it picks a component with a discrete draw.
    """
    if not isinstance(rv.owner.op, SymbolicRandomVariable) or compat.mixture_parts(rv):
        return False
    return is_float(rv) or compat.is_point_mass(rv)


def _size_or_empty(rv: Tensor) -> Tensor:
    size = size_of(rv)
    return as_float([]) if size is None else size


def _same_shape_without_drawing(variable: Tensor) -> Tensor:
    distribution = quantile_transform_of(variable)
    if distribution is None:
        return variable
    size = size_of(variable)
    zeros = [] if size is None else [pt.zeros(size)]
    return pt.add(0.0, *zeros, *distribution.parameters)  # a sum broadcasts as the draw does


def _uncast(tensor: Tensor) -> Tensor:
    """The float32 variable that a marker took in as a float64, or else `tensor` itself."""
    return tensor.owner.inputs[0] if compat.computes(tensor, Cast) else tensor
