"""Sequential quadratic programming from several starts, with the measures calibrated in turn."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from tvreliab.lifecycle.designs import Space
from tvreliab.numeric.arrays import Array, norm

_ROUNDS = 6
SLACK = 1e-4  # by which a constraint may be missed, in its own scale


class _Stalled(Exception):
    """The iterates have stopped moving."""


class Value(NamedTuple):
    """`loss` is to be least, with each of `margins` >= 0. The slopes are in the unit box."""

    loss: float
    loss_slope: Array
    margins: Array
    margin_slopes: Array

    @property
    def violation(self) -> float:
        return float((-self.margins).max(initial=0.0))


@dataclass
class Optimiser:
    """`calibrate(x)` makes `evaluate` right near x; `search(x)` only looks for design points.

    `settled(a, b)` tells whether a calibration at a still holds at b.
    """

    space: Space
    evaluate: Callable[[Array], Value]
    search: Callable[[Array], None]
    calibrate: Callable[[Array], None]
    settled: Callable[[Array, Array], bool]
    _known: dict[bytes, Value] = field(default_factory=dict)

    def at(self, x: Array) -> Value:
        if (key := x.tobytes()) not in self._known:
            self._known[key] = self.evaluate(x.clip(0, 1))
        return self._known[key]

    def _descend(self, start: Array) -> Array:
        bounds = [(0, 1)] * len(start)
        x = start
        if self.at(x).violation > 0:  # first towards the feasible set, or as near as it gets

            def violation(x: Array) -> tuple[float, Array]:
                missed = np.minimum(self.at(x).margins, 0.0)
                return float(missed @ missed), 2 * missed @ self.at(x).margin_slopes

            x = minimize(
                violation, x, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxfun": 40}
            ).x
            if self.at(x).violation > 0.05:
                return np.asarray(x)
        limits = {
            "type": "ineq",
            "fun": lambda x: self.at(x).margins,
            "jac": lambda x: self.at(x).margin_slopes,
        }
        # A gentle scale keeps the first step from leaping to a far side of the box.
        scale = 0.1 / max(float(norm(self.at(x).loss_slope)), 0.1)
        trail = [x]

        def watch(point: Array) -> None:
            """The design points' own tolerance can keep SLSQP's test from ever being met."""
            trail.append(point.copy())
            if len(trail) > 3 and np.ptp(trail[-3:], axis=0).max() < 1e-6:
                raise _Stalled

        with suppress(_Stalled):
            found = minimize(
                lambda x: (scale * self.at(x).loss, scale * self.at(x).loss_slope),
                x,
                jac=True,
                method="SLSQP",
                bounds=bounds,
                constraints=[limits] * bool(len(self.at(x).margins)),
                options={"ftol": 1e-11 * scale, "maxiter": 100},
                callback=watch,
            )
            trail.append(found.x)
        return min(trail[-1].clip(0, 1), x, key=self.rank)

    def rank(self, x: Array) -> tuple[float, float]:
        return max(self.at(x).violation, SLACK), self.at(x).loss

    def _distinct(self, points: list[Array]) -> list[Array]:
        """The best first. Two are one if nothing between them is worse than both."""
        kept: list[Array] = []
        for x in sorted(points, key=self.rank):
            if kept and self.at(x).violation > SLACK:
                break
            between = ((w * x + (1 - w) * other for w in (0.2, 0.5, 0.8, 0.97)) for other in kept)
            if all(
                any(self.rank(y) > (self.rank(x)[0], self.at(x).loss + 1e-6) for y in own)
                for own in between
            ):
                kept.append(x)
        return kept

    def _refined(self, x: Array) -> tuple[Array, bool]:
        """Calibrate and descend until the optimum stays where it was calibrated."""
        for _ in range(_ROUNDS):
            self.calibrate(x)
            self._known.clear()
            before, x = x, self._descend(x)
            if self.settled(before, x):
                return x, True
        return x, False

    def run(self, present: Array) -> tuple[list[Array], bool]:
        """The local optima, the best first, and whether that one has settled."""
        from scipy.stats import qmc

        size = self.space.size
        starts = [present, *qmc.Sobol(size, rng=0).random(4 if size == 1 else 8)]
        for x in (*starts[1:3], present):
            self.search(x)
        optima = self._distinct([self._descend(start) for start in starts])
        tried: list[Array] = []
        while True:  # calibration may change which optimum is the best
            tried.append(optima[0])
            best, settled = self._refined(optima[0])
            optima = self._distinct([best, *(self._descend(x) for x in optima[1:])])
            if norm(optima[0] - best) < 0.02 or any(norm(optima[0] - x) < 0.02 for x in tried):
                return [best, *(x for x in optima if norm(x - best) >= 0.02)], settled
