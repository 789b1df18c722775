"""Design parameters as a point of the unit box, and the problems that they make."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvreliab.graph.problem import Problem
from tvreliab.numeric.arrays import Array, split


@dataclass(frozen=True)
class Space:
    """`data` are the model's `pm.Data` by name; `low` and `high` run over all their elements."""

    data: dict[str, Any]
    shapes: list[tuple[int, ...]]
    low: Array
    high: Array

    @property
    def size(self) -> int:
        return len(self.low)

    def named(self, flat: Array) -> dict[str, Array]:
        parts = split(flat[None], self.shapes) if self.size else []
        return {name: part[0, ...] for name, part in zip(self.data, parts, strict=True)}

    def values(self, x: Array) -> dict[str, Array]:
        return self.named(self.low + x * (self.high - self.low))

    def overrides(self, x: Array) -> Mapping[Any, Array]:
        return {self.data[name]: value for name, value in self.values(x).items()}

    def problem(self, problem: Problem, x: Array) -> Problem:
        return problem.with_data(self.overrides(x))

    def unfelt(self, problem: Problem) -> Array:
        """For each element: whether its range moves g and the rates by little beyond rounding."""
        u = np.random.default_rng(0).standard_normal((16, problem.size))
        t = np.append(0.0, np.geomspace(0.1, 1000, 15))

        def state(x: Array) -> Array:
            own = self.problem(problem, x)
            return np.hstack([own.margins(u, t, own.each_on), own.rates(u, t).table])

        ends = [(state(a), state(b)) for a, b in self.steps(np.full(self.size, 0.5), 0.5)]
        return np.array([np.isclose(a, b, 1e-5, 0.0, equal_nan=True).all() for a, b in ends])

    def steps(self, x: Array, size: float) -> list[tuple[Array, Array]]:
        """A pair of points about `x` along each axis, within the box."""
        return [((x + h).clip(0, 1), (x - h).clip(0, 1)) for h in size * np.eye(self.size)]
