"""Derivatives with respect to each `pm.Data`, mean and standard deviation, at a fixed point u.

At a design point, d beta / d theta = (dg / d theta) / |dg / du|, so the derivative of g at fixed u
is all that FORM's sensitivities need. A mean or a standard deviation is no variable of the graph.
The translator therefore adds a shared zero to each, and the derivative is taken in that *offset*.
"""

from collections.abc import Mapping
from math import isfinite
from typing import cast

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.null_type import NullType
from pytensor.graph.traversal import ancestors

from tvreliab.errors import ModelError
from tvreliab.graph.compat import Tensor
from tvreliab.graph.expressions import NO_DERIVATIVE
from tvreliab.graph.problem import Problem
from tvreliab.graph.program import DataValues, Program
from tvreliab.graph.symbolic import Symbolic, log_chance
from tvreliab.numeric.arrays import Array, split

# The step of a central difference, relative to the parameter's size. It is near the cube root of a
# float's precision, at which truncation and rounding errors balance.
_RELATIVE_STEP = 1e-6


class Sensitivity:
    """Differentiates, for one point at a time and in each parameter,

        the sum over the modes of weight * margin  +  factor * log P(the on/off combination).

    `symbolic` must have been translated with offsets. `data` are the model's `pm.Data` by name.
    `timing` holds the names of the parameters that a process's rate depends on.
    """

    def __init__(self, symbolic: Symbolic, data: Mapping[str, Variable]) -> None:
        offsets = symbolic.translate.perturbations
        parameters = {**data, **{name: zero for name, (zero, _) in offsets.items()}}
        # What the likelihood depends on moves the whole posterior, which no fixed u can show.
        in_likelihood = set(ancestors([term.value for term in symbolic.terms]))
        self._parameters = {
            name: cast(SharedVariable, parameter)
            for name, parameter in parameters.items()
            if parameter not in in_likelihood
        }
        self._typical_sizes = {name: size for name, (_, size) in offsets.items()}
        in_rates = set(ancestors(symbolic.rates))
        self.timing = {name for name, shared in self._parameters.items() if shared in in_rates}

        self._margin_shapes = symbolic.shapes
        weights = [pt.tensor(shape=shape, dtype="float64") for shape in symbolic.shapes]
        factor = pt.dscalar()
        total = factor * log_chance(symbolic)
        for weight, margin in zip(weights, symbolic.margins, strict=True):
            term = pt.switch(pt.eq(weight, 0), 0.0, weight * margin)  # another mode may be NaN
            total += term.sum() if term.ndim else term
        inputs = [*symbolic.inputs, *weights, factor]
        derivatives = _exact_derivatives(total, self._parameters)
        self._total = Program(inputs, [total])
        self._exact_names = list(derivatives)
        self._exact = Program(inputs, list(derivatives.values()))

    def __call__(
        self, problem: Problem, u: Array, t: float, on: Array, weights: Array, factor: float
    ) -> dict[str, Array]:
        """The derivative in each parameter, by name and in the parameter's shape.

        `u` is (size,), `on` is (switches,) and `weights` is (modes,). Differences stand in where
        the exact derivative is missing or not finite.
        """

        def inputs_at(time: float | Array) -> list[Array]:
            batch = [*problem.inputs(u[None], time, on), *split(weights[None], self._margin_shapes)]
            return [*(x[0, ...] for x in batch), np.asarray(factor)]

        run = self._exact.bind(problem.data)
        inputs = inputs_at(t)
        exact = run(*inputs)
        if any(np.isnan(derivative).any() for derivative in exact):  # g may be 0 / 0 just now
            inputs = inputs_at(problem.regular_times(u[None], t, on))
            exact = run(*inputs)
        finite = {
            name: derivative
            for name, derivative in zip(self._exact_names, exact, strict=True)
            if isfinite(derivative.sum() if derivative.ndim else derivative)
        }
        return {
            name: finite[name] if name in finite else self._difference(name, problem.data, inputs)
            for name in self._parameters
        }

    def _difference(self, name: str, data: DataValues, inputs: list[Array]) -> Array:
        """Central differences in each element of one parameter. They are NaN at its range's end."""
        parameter = self._parameters[name]
        value: Array = np.array(data.get(parameter, parameter.get_value()), dtype=float)
        size = np.broadcast_to(np.abs(self._typical_sizes.get(name, value)), value.shape)

        def total_at(moved: Array) -> Array:
            return self._total.bind({**data, parameter: moved})(*inputs)[0]

        derivatives = np.empty(value.shape)
        for index in np.ndindex(value.shape):
            step = np.zeros(value.shape)
            step[index] = _RELATIVE_STEP * (size[index] or 1.0)
            try:
                change = total_at(value + step) - total_at(value - step)
            except ModelError:  # the value is at the edge of its range, as a std of zero is
                change = np.array(np.nan)
            derivatives[index] = change / (2 * step[index])
        return derivatives


def _exact_derivatives(
    total: Tensor, parameters: Mapping[str, SharedVariable]
) -> dict[str, Variable]:
    """d `total` / d each parameter, for those in which PyTensor can differentiate it."""
    try:
        derivatives = pt.grad(
            total, list(parameters.values()), disconnected_inputs="ignore", null_gradients="return"
        )
    except NO_DERIVATIVE:
        return {}
    return {
        name: derivative
        for name, derivative in zip(parameters, cast(list[Variable], derivatives), strict=True)
        if not isinstance(derivative.type, NullType)
    }
