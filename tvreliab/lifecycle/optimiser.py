"""Sequential quadratic programming from several starts, with the measures calibrated in turn.

The loss is cheap and smooth, but right only near the design at which it was last calibrated by
sampling. So the search has two levels:

1. Descend from several starts on the loss as it is, and keep the distinct local optima.
2. Calibrate at the best one and descend again, until the optimum stays where it was calibrated.

Calibration changes the loss everywhere, so the other optima are then found again, and step 2 is
repeated if one of them has become the best. Designs are points x of the unit box.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.optimize import NonlinearConstraint, minimize

from tvreliab.lifecycle.designs import Space
from tvreliab.numeric.arrays import Array, norm

SLACK = 1e-4  # by which a constraint may be missed, in its own scale: SLSQP only nears the bound

# Starts beside the present design. Sobol points are evenly spread when they number a power of two.
_STARTS_ON_A_LINE, _STARTS_IN_A_BOX = 4, 8
_STARTS_SEARCHED = 2  # of those, at which design points are looked for too; a search is costly
_MOST_CALIBRATIONS = 6  # of one optimum, each a full sampling; it is then reported as unsettled

# One descent.
_FEASIBILITY_EVALUATIONS = 40  # to get near the feasible set, from where SLSQP does the rest
_FAR_FROM_FEASIBLE = 0.05  # a violation that is left after that, which SLSQP would not mend either
_FIRST_STEP = 0.1  # of the box. SLSQP's first step is the gradient, which could leap to a far side.
_LOSS_TOLERANCE = 1e-11  # the loss is flat at an optimum, so x is found to about the root of this
_MOST_ITERATIONS = 100  # SciPy's default
_STALL_ITERATES, _STALL_DISTANCE = 3, 1e-6  # so many iterates within this distance end a descent

# Telling optima apart.
_BETWEEN = (0.2, 0.5, 0.8, 0.97)  # shares of the way to the worse one; a low ridge lies close to it
_RIDGE = 1e-6  # a rise of the loss that is more than the design points' tolerance causes
_SAME_OPTIMUM = 0.02  # a distance in the box, by which a new calibration may shift one optimum


class _Stalled(Exception):
    """The iterates have stopped moving."""


class Evaluation(NamedTuple):
    """A design's `loss`, which is to be least, and its `margins` (m,), which must not be negative.

    The gradients are in x: (size,) for the loss, and (m, size) for the margins.
    """

    loss: float
    loss_gradient: Array
    margins: Array
    margin_gradients: Array

    @property
    def violation(self) -> float:
        return float((-self.margins).max(initial=0.0))


class _Rank(NamedTuple):
    """Sorts designs, the best first: the feasible by their loss, and others by their violation."""

    violation: float
    loss: float


@dataclass
class Optimiser:
    """The search over a `space` of designs.

    Attributes
    ----------
    evaluate
        Gives the loss and the margins at a design.
    search
        Looks for the design points that matter at a design, without sampling.
    calibrate
        Makes `evaluate` right near a design.
    settled
        Tells whether a calibration at its first design still holds at its second.
    """

    space: Space
    evaluate: Callable[[Array], Evaluation]
    search: Callable[[Array], None]
    calibrate: Callable[[Array], None]
    settled: Callable[[Array, Array], bool]
    _evaluations: dict[bytes, Evaluation] = field(default_factory=dict)

    def at(self, x: Array) -> Evaluation:
        """`evaluate`, remembered until the next calibration: SciPy asks for each part in turn."""
        key = x.tobytes()
        if key not in self._evaluations:
            self._evaluations[key] = self.evaluate(x.clip(0, 1))
        return self._evaluations[key]

    def _rank(self, x: Array) -> _Rank:
        here = self.at(x)
        return _Rank(max(here.violation, SLACK), here.loss)

    @property
    def _bounds(self) -> list[tuple[float, float]]:
        return [(0, 1)] * self.space.size

    def _towards_feasible(self, start: Array) -> Array:
        """A feasible design, or the nearest to one: it minimises the sum of squared violations."""

        def squared_violation(x: Array) -> tuple[float, Array]:
            missed = np.minimum(self.at(x).margins, 0.0)
            return float(missed @ missed), 2 * missed @ self.at(x).margin_gradients

        solution = minimize(
            squared_violation,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=self._bounds,
            options={"maxfun": _FEASIBILITY_EVALUATIONS},
        )
        return np.asarray(solution.x)

    def _slsqp(self, start: Array) -> Array:
        """The last iterate of SLSQP, on a loss that is scaled to make its first step short."""
        scale = _FIRST_STEP / max(float(norm(self.at(start).loss_gradient)), _FIRST_STEP)
        iterates = [start]

        def scaled_loss(x: Array) -> tuple[float, Array]:
            return scale * self.at(x).loss, scale * self.at(x).loss_gradient

        def stop_if_stalled(xk: Array) -> None:
            """The design points' own tolerance can keep SLSQP's test from ever being met."""
            iterates.append(xk.copy())
            movement = np.ptp(iterates[-_STALL_ITERATES:], axis=0).max()
            if len(iterates) > _STALL_ITERATES and movement < _STALL_DISTANCE:
                raise _Stalled

        def margins(x: Array) -> Array:
            return self.at(x).margins

        def margin_gradients(x: Array) -> Array:
            return self.at(x).margin_gradients

        constraints = []
        if len(margins(start)):
            constraints.append(NonlinearConstraint(margins, 0.0, np.inf, jac=margin_gradients))
        with suppress(_Stalled):
            solution = minimize(
                scaled_loss,
                start,
                jac=True,
                method="SLSQP",
                bounds=self._bounds,
                constraints=constraints,
                options={"ftol": _LOSS_TOLERANCE * scale, "maxiter": _MOST_ITERATIONS},
                callback=stop_if_stalled,
            )
            iterates.append(solution.x)
        return iterates[-1].clip(0, 1)

    def _descend(self, start: Array) -> Array:
        """The local optimum below `start`; where none is feasible, the design that is nearest."""
        if self.at(start).violation > 0:
            start = self._towards_feasible(start)
            if self.at(start).violation > _FAR_FROM_FEASIBLE:
                return start
        return min(self._slsqp(start), start, key=self._rank)  # SLSQP may end worse than it began

    def _ridge_between(self, worse: Array, better: Array) -> bool:
        """Whether some design on the line between two optima is worse than both."""
        rank = self._rank(worse)
        ridge = _Rank(rank.violation, rank.loss + _RIDGE)
        return any(self._rank(share * worse + (1 - share) * better) > ridge for share in _BETWEEN)

    def _distinct(self, optima: list[Array]) -> list[Array]:
        """One design from each valley, the best first. Only the first may be infeasible."""
        distinct: list[Array] = []
        for x in sorted(optima, key=self._rank):
            if distinct and self.at(x).violation > SLACK:
                break
            if all(self._ridge_between(x, better) for better in distinct):
                distinct.append(x)
        return distinct

    def _refined(self, x: Array) -> tuple[Array, bool]:
        """Calibrate and descend until the optimum stays put. It also returns whether that did."""
        for _ in range(_MOST_CALIBRATIONS):
            self.calibrate(x)
            self._evaluations.clear()
            calibrated_at = x
            x = self._descend(calibrated_at)
            if self.settled(calibrated_at, x):
                return x, True
        return x, False

    def run(self, present: Array) -> tuple[list[Array], bool]:
        """The local optima, the best first, and whether that one has settled.

        `present` is the design that the model has, which is one of the starts.
        """
        from scipy.stats import qmc  # slow to import

        size = self.space.size
        count = _STARTS_ON_A_LINE if size == 1 else _STARTS_IN_A_BOX
        starts = list(qmc.Sobol(size, rng=0).random(count))
        for x in (*starts[:_STARTS_SEARCHED], present):
            self.search(x)
        optima = self._distinct([self._descend(start) for start in (present, *starts)])
        tried: list[Array] = []
        while True:
            tried.append(optima[0])
            best, settled = self._refined(optima[0])
            optima = self._distinct([best, *(self._descend(x) for x in optima[1:])])
            if any(norm(optima[0] - x) < _SAME_OPTIMUM for x in (best, *tried)):
                others = [x for x in optima if norm(x - best) >= _SAME_OPTIMUM]
                return [best, *others], settled
