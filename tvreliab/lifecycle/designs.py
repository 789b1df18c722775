"""Design parameters as a point x of the unit box, and the problem that each design makes.

Element k of x runs from 0 to 1 as its parameter runs over its range. The optimiser and all
gradients work in x, so one step size and one tolerance serve parameters of any unit.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tvreliab.graph.problem import Problem
from tvreliab.numeric.arrays import Array, split

# A `pm.Data` of the model. This layer does not import PyTensor, and so cannot name its class.
DataVariable = Any
DataValues = Mapping[DataVariable, Array]

# In x, for the central difference of a formula. Its rounding error is then about 1e-10.
DIFFERENCE_STEP = 1e-6
LONGEST_STEP = 0.05  # of the box, for a wide difference: the design is still much the same
_FLAT = 1e-9  # stands for a gradient of zero in a denominator

# The test of whether a parameter moves the model at all: one random state at each of these times.
_PROBE_TIMES = np.append(0.0, np.geomspace(0.1, 1000, 15))
# A relative change over the whole range which, over `DIFFERENCE_STEP`, leaves only five digits.
_UNMOVED = 1e-5


class Step(NamedTuple):
    """The designs on both sides of one, for a central difference, and the `width` between them."""

    up: Array
    down: Array
    width: float


@dataclass(frozen=True)
class Space:
    """The box of designs.

    `data` are the model's `pm.Data` by name, and `shapes` are theirs. `low` and `high` (size,) run
    over all their elements in turn.
    """

    data: dict[str, DataVariable]
    shapes: list[tuple[int, ...]]
    low: Array
    high: Array

    @property
    def size(self) -> int:
        return len(self.low)

    def named(self, flat: Array) -> dict[str, Array]:
        """Cut an array (size,) into one for each parameter, in that parameter's shape."""
        if not self.size:
            return {}
        parts = split(flat[None], self.shapes)
        return {name: part[0, ...] for name, part in zip(self.data, parts, strict=True)}

    def values(self, x: Array) -> dict[str, Array]:
        """The parameters of the design `x` by name, in their own units."""
        return self.named(self.low + x * (self.high - self.low))

    def data_values(self, x: Array) -> DataValues:
        """The same by `pm.Data`, as a compiled program takes them."""
        return {self.data[name]: value for name, value in self.values(x).items()}

    def problem(self, problem: Problem, x: Array) -> Problem:
        """`problem` at the design `x`. It counts its own evaluations, from zero."""
        return problem.with_data(self.data_values(x))

    def steps(self, x: Array, size: float = DIFFERENCE_STEP) -> list[Step]:
        """A step about `x` along each axis. At a side of the box, it is cut short there."""
        steps = []
        for k, offset in enumerate(size * np.eye(self.size)):
            up = (x + offset).clip(0, 1)
            down = (x - offset).clip(0, 1)
            steps.append(Step(up, down, up[k] - down[k]))
        return steps

    def wide_steps(self, x: Array, gradient: Array, change: float) -> list[Step]:
        """Along each axis, a step to either side by which a `gradient` predicts this `change`."""
        sizes = np.minimum(change / np.maximum(np.abs(gradient), _FLAT), LONGEST_STEP)
        return [self.steps(x, size)[k] for k, size in enumerate(sizes)]

    def without_effect(self, problem: Problem) -> Array:
        """(size,): whether each element's whole range leaves g and the rates all but unmoved."""
        u = np.random.default_rng(0).standard_normal((len(_PROBE_TIMES), problem.size))

        def response(x: Array) -> Array:
            designed = self.problem(problem, x)
            margins = designed.margins(u, _PROBE_TIMES, designed.each_on)
            return np.hstack([margins, designed.rates(u, _PROBE_TIMES).table])

        middle = np.full(self.size, 0.5)
        return np.array(
            [
                np.allclose(response(step.up), response(step.down), _UNMOVED, 0.0, equal_nan=True)
                for step in self.steps(middle, 0.5)
            ]
        )
