"""Derivatives with respect to each `pm.Data`, mean and standard deviation, at fixed u."""

from collections.abc import Mapping
from math import isfinite
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.null_type import NullType
from pytensor.graph.traversal import ancestors

from tvreliab.errors import ModelError
from tvreliab.graph.compat import Tensor
from tvreliab.graph.compiled import NO_DERIVATIVE
from tvreliab.graph.problem import Problem
from tvreliab.graph.program import Program
from tvreliab.graph.symbolic import Symbolic, log_chance
from tvreliab.numeric.arrays import Array, split


class Sensitivity:
    """Differentiates a * margin + b * log(chance of the combination), for one point at a time."""

    def __init__(self, nudged: Symbolic, data: Mapping[str, Tensor]) -> None:
        self._wrt = {**data, **{name: zero for name, (zero, _) in nudged.translate.nudges.items()}}
        # What the likelihood rests on moves the whole posterior, which no fixed u can show.
        in_data = set(ancestors([term.value for term in nudged.terms]))
        self._wrt = {name: v for name, v in self._wrt.items() if v not in in_data}
        self._sizes = {name: size for name, (_, size) in nudged.translate.nudges.items()}
        in_rates = set(ancestors(nudged.rates))
        self.timing = {name for name, v in self._wrt.items() if v in in_rates}  # what sets a rate
        self._shapes = nudged.shapes
        weights = [pt.tensor(shape=shape, dtype="float64") for shape in self._shapes]
        factor = pt.dscalar()
        total = factor * log_chance(nudged)
        for weight, margin in zip(weights, nudged.margins, strict=True):
            term = pt.switch(pt.eq(weight, 0), 0.0, weight * margin)
            total += term.sum() if term.ndim else term
        inputs = [*nudged.inputs, *weights, factor]
        self._value = Program(inputs, [total])
        self._exact: dict[str, Tensor] = {}
        try:
            slopes = pt.grad(
                total,
                list(self._wrt.values()),
                disconnected_inputs="ignore",
                null_gradients="return",
            )
        except NO_DERIVATIVE:
            slopes = []
        for name, slope in zip(self._wrt, slopes, strict=False):
            if not isinstance(slope.type, NullType):
                self._exact[name] = slope
        self._slopes = Program(inputs, list(self._exact.values()))

    def __call__(
        self, problem: Problem, u: Array, t: float, on: Array, weights: Array, factor: float
    ) -> dict[str, Array]:
        def inputs_at(time: Any) -> list[Array]:
            batch = [*problem.inputs(u[None], time, on), *split(weights[None], self._shapes)]
            return [*(x[0, ...] for x in batch), np.asarray(factor)]

        run, inputs = self._slopes.bind(problem.data), inputs_at(t)
        slopes = run(*inputs)
        if any(np.isnan(slope).any() for slope in slopes):  # g may be 0 / 0 at this instant
            inputs = inputs_at(problem.regular_times(u[None], t, on))
            slopes = run(*inputs)
        exact = dict(zip(self._exact, slopes, strict=True))
        return {
            name: exact[name]
            if name in exact and isfinite(exact[name].sum() if exact[name].ndim else exact[name])
            else self._difference(name, problem.data, inputs)
            for name in self._wrt
        }

    def _difference(self, name: str, data: Mapping[Any, Array], inputs: list[Array]) -> Array:
        shared = self._wrt[name]
        value = np.array(data.get(shared, shared.get_value()), dtype=float)
        size = np.broadcast_to(np.abs(self._sizes.get(name, value)), value.shape)
        slopes = np.empty(value.shape)
        for index in np.ndindex(value.shape):
            step = np.zeros(value.shape)
            step[index] = 1e-6 * (size[index] or 1.0)
            try:
                up, down = (
                    self._value.bind({**data, shared: value + h})(*inputs)[0] for h in (step, -step)
                )
            except ModelError:  # the value is at the edge of its range, as a std of zero is
                up = down = np.array(np.nan)
            slopes[index] = (up - down) / (2 * step[index])
        return slopes
