"""Nested FORM (Rackwitz 1993, equations 13 and 14).

An auxiliary standard normal U_T turns the conditional probability into a limit state: the life
given R is shorter than the period just where U_T exceeds beta(R) = -Phi^-1(Pf given R).
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from tvreliab.crossing.laplace import Integrand, checked
from tvreliab.crossing.nested import seeds_over_r
from tvreliab.errors import ConvergenceError
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.instant.points import weight_beyond
from tvreliab.instant.solver import nearest_points
from tvreliab.numeric.arrays import Array, norm, unit
from tvreliab.numeric.polyhedra import union_shares
from tvreliab.period.search import SearchedPeriod

_STEP = 1e-3


def nested_form(period: SearchedPeriod, level: str, run: Run) -> Estimate:
    """With `level` "auto", sampled inner problems correct beta(R) at each design point."""
    run = replace(run, rng=np.random.default_rng(0))
    if not period.problem.layout.r_size:
        return Integrand.without_r(period, level, run, "nested-form")
    integrand = Integrand.of(period, level, run)
    size = len(integrand.basis)
    steps = _STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])

    def surface(x: Array, rows: Array) -> tuple[Array, Array]:
        pf = integrand((x[:, None, :-1] + steps).reshape(-1, size)).reshape(len(x), -1)
        beta = -ndtri(pf.clip(1e-300, 1 - 1e-15))
        up, down = np.split(beta[:, 1:], 2, axis=1)
        return beta[:, 0] - x[:, -1], np.column_stack([(up - down) / (2 * _STEP), -np.ones(len(x))])

    seeds = sorted(seeds_over_r(period)[0], key=lambda c: -c.weight)[:8]
    start = np.array([[*integrand.basis @ seed.mean, 0.0] for seed in seeds])
    start[:, -1] = surface(start, np.arange(len(start)))[0]
    solved = nearest_points(surface, start, tolerance=2e-3, iterations=60)
    planes: list[tuple[Array, Array]] = []
    for x, alpha, beta in zip(
        *(a[solved.converged] for a in (solved.u, solved.alpha, solved.beta)), strict=True
    ):
        if abs(x[-1]) < 8 and all(norm(alpha - other[0]) > 0.1 for other, _ in planes):
            pf = integrand(x[None, :-1]) * integrand.height(x[:-1])
            moved = float(-ndtri(pf.clip(1e-300, 1 - 1e-15))[0]) - x[-1]
            planes.append((unit(alpha)[0][None], np.array([beta + moved * alpha[-1]])))
    if not planes:
        raise ConvergenceError(
            "Nested FORM found no design point: given R, failure is all but certain or impossible. "
            "Use method='outcrossing'."
        )
    each, fraction = union_shares(planes)
    weights = [
        weight_beyond(period.problem, alpha[0, :-1] @ integrand.basis, abs(beta[0]), 4096)
        if beta[0] > 0
        else 1.0
        for alpha, beta in planes
    ]
    return checked(integrand, float(each * fraction @ weights), "nested-form", "Nested FORM", run)
