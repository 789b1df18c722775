"""Nested FORM (Rackwitz 1993, equations 13 and 14).

Let beta(R) = -Phi^-1(pf given R). An auxiliary standard normal U exceeds beta(R) with just that
probability. So pf is the probability that the limit state

    beta(R) - U

is negative, and FORM is applied to that. A point x of its space holds the coordinates y of R (see
`Integrand`), followed by U.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from tvreliab.classical.weights import failure_weight
from tvreliab.crossing.laplace import Integrand, checked, without_r
from tvreliab.crossing.time_integral import LARGEST_PROBABILITY
from tvreliab.errors import ConvergenceError
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.instant.solver import nearest_points
from tvreliab.numeric.arrays import TINY, Array, norm, unit
from tvreliab.numeric.polyhedra import union_shares
from tvreliab.period.search import SearchedPeriod

# beta(R) carries the tolerance of the inner searches. The step of its differences, and the
# tolerance of the search on it, must both stay well above that.
_STEP = 1e-3
_TOLERANCE = 2e-3
_ITERATIONS = 60
# Beyond this |U|, pf given R is within rounding of 0 or 1: it is a step, with no true design point.
_LARGEST_AUXILIARY = 8
_SAME_ALPHA = 0.1  # design points whose alphas are within this, about 6 degrees, are the same


class _Plane(NamedTuple):
    alpha: Array  # (k + 1,)
    beta: float


def nested_form(period: SearchedPeriod, level: str, run: Run) -> Estimate:
    """The probability of the union of the half-spaces at the design points.

    What it samples has a fixed seed.
    """
    run = replace(run, rng=np.random.default_rng(0))
    if not period.problem.layout.r_size:
        return without_r(period, level, run, "nested-form")
    integrand = Integrand.of(period, level, run)
    planes = _tangent_planes(integrand)
    if not planes:
        raise ConvergenceError(
            "Nested FORM found no design point: given R, failure is all but certain or impossible. "
            "Use method='outcrossing'."
        )
    probabilities, fractions = union_shares([(p.alpha[None], np.array([p.beta])) for p in planes])
    weights = [
        failure_weight(period.problem, plane.alpha[:-1] @ integrand.basis, plane.beta)
        for plane in planes
    ]
    value = float(probabilities * fractions @ weights)
    return checked(integrand, value, "nested-form", "Nested FORM", run)


def _beta_of(pf: Array) -> Array:
    return -ndtri(pf.clip(TINY, LARGEST_PROBABILITY))


def _limit_state(integrand: Integrand, x: Array, _rows: object = None) -> tuple[Array, Array]:
    """beta(R) - U at the points `x` (N, k + 1), and its gradient by central differences."""
    y, auxiliary = x[:, :-1], x[:, -1]
    size = y.shape[1]
    steps = _STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    pf = integrand((y[:, None] + steps).reshape(-1, size))
    beta = _beta_of(pf.reshape(len(x), -1))
    forward, backward = np.split(beta[:, 1:], 2, axis=1)
    gradient = np.column_stack([(forward - backward) / (2 * _STEP), -np.ones(len(x))])
    return beta[:, 0] - auxiliary, gradient


def _tangent_planes(integrand: Integrand) -> list[_Plane]:
    """The planes at the distinct design points.

    Where line sampling corrects beta(R) at a design point, its plane is moved along U by as much.
    """
    limit_state = partial(_limit_state, integrand)
    start = np.array([[*y, 0.0] for y in integrand.starts()])
    start[:, -1], _ = limit_state(start)  # with U = beta(R), each start lies on the surface
    solved = nearest_points(limit_state, start, tolerance=_TOLERANCE, iterations=_ITERATIONS)

    planes: list[_Plane] = []
    for k in np.flatnonzero(solved.converged):
        y, auxiliary, alpha = solved.u[k, :-1], solved.u[k, -1], solved.alpha[k]
        is_new = all(norm(alpha - plane.alpha) > _SAME_ALPHA for plane in planes)
        if is_new and abs(auxiliary) < _LARGEST_AUXILIARY:
            corrected_pf = integrand(y[None]) * integrand.correction(y)
            shift = float(_beta_of(corrected_pf)[0]) - auxiliary
            planes.append(_Plane(unit(alpha)[0], solved.beta[k] + shift * alpha[-1]))
    return planes
