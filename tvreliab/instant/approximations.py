"""FORM and SORM over all the design points of an instant.

For each combination of loads, FORM takes the probability of the union of the half-spaces beyond the
design points. SORM scales each point's part by a factor for its curvatures. The combinations are
then summed with their chances. Both are checked against a quick sampled estimate.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.errors import ConvergenceError
from tvreliab.graph.problem import SYSTEM, Problem
from tvreliab.instant.estimate import SIGNIFICANT, Estimate
from tvreliab.instant.points import FLAT, Point
from tvreliab.instant.samplers import quick_estimate
from tvreliab.instant.search import DesignPointSet
from tvreliab.numeric.arrays import Array, unit
from tvreliab.numeric.normal import density, hazard, index_of
from tvreliab.numeric.polyhedra import Polyhedron, union_shares

CORRECTIONS = ("breitung", "hohenbichler", "tvedt")
TOLERATED = 1.25  # an approximation that is off by more than this factor gets a warning
NOISY_CHECK = 0.15  # a check with a larger relative error lets a factor of 1.7 pass unnoticed

_WEIGHT_SAMPLES = 8192  # for a posterior's mean weight, which multiplies pf; its cov is cut to 1/90
_SAME_RING = 1e-3  # points of one ring have the same beta, to the accuracy of a descent
_RANKING_DIGITS = 7  # symmetric points differ by rounding, which must not decide which one leads
_NEARER_FAILURE = 0.02  # failure this much nearer than every design point is not a ray's error
_INTO_FAILURE = 1e-3  # this far beyond a point, its own mode is the lowest
_WORTH_A_WARNING = 0.01  # the share of pf from which a design point is warned about
_MISSED_SHARE = 0.05  # the same for unconverged points, whose probability is only a rough guess
_BETAS_SHOWN = 6  # in a message


@dataclass
class Approximation:
    """The result of FORM or SORM. `shares` is what each of `points` adds to `estimate.value`.

    `first_order` is FORM's pf, and `corrections` has the pf of each of SORM's formulas by name.
    """

    estimate: Estimate
    points: list[Point]
    shares: Array
    first_order: float
    corrections: dict[str, float]


def sorm_factor(beta: float, curvatures: Array, correction: str) -> float:
    """The second-order probability over Phi(-beta), for beta >= 0. NaN where it is singular.

    With P(x) the real part of the product of (1 + x curvature)^(-1/2), and psi the normal hazard
    phi(beta) / Phi(-beta), the factor is

        P(beta)       by Breitung (1984),
        P(psi)        by Hohenbichler and Rackwitz (1988),
        P(beta) + (beta - psi) [P(beta) - P(beta + 1) + (beta + 1) (P(beta) - P(beta + i))]
                      by Tvedt's three terms (1983).
    """
    psi = float(hazard(np.asarray(beta)))

    def product(x: complex) -> float:
        terms = 1 + x * curvatures.astype(complex)
        if not all(terms.real > FLAT):
            return np.nan
        return float(np.exp(-0.5 * np.log(terms).sum()).real)

    if correction != "tvedt":
        return product(beta if correction == "breitung" else psi)
    breitung = product(beta)
    bracket = breitung - product(beta + 1) + (beta + 1) * (breitung - product(beta + 1j))
    factor = breitung + (beta - psi) * bracket
    return factor if factor > 0 else np.nan


def _on_one_ring(point: Point, other: Point) -> bool:
    return (
        point.stiffness < FLAT
        and other.case == point.case
        and other.stiffness < FLAT
        and abs(other.beta - point.beta) < _SAME_RING
    )


def minima(points: list[Point]) -> list[Point]:
    """The true design points. Of a whole ring of them, one stands for all."""
    kept: list[Point] = []
    for point in points:
        if point.is_minimum and not any(_on_one_ring(point, other) for other in kept):
            kept.append(point)
    return kept


def _distance(point: Point) -> float:
    return round(abs(point.beta), _RANKING_DIGITS)


def _why_no_design_point(found: DesignPointSet) -> str:
    """The message for a search that met no surface in any case."""
    safe = [case.safe for case in found.blank]
    if any(safe) and not all(safe):
        return (
            "There is no design point: failure depends only on which loads are on. Use "
            "method='auto'."
        )
    sign, verdict = ("positive", "impossible") if safe[0] else ("negative", "certain")
    return (
        f"There is no design point: g is {sign} everywhere that the search looked, so failure may "
        f"be {verdict}. failure_probability with method='auto' can tell more."
    )


def _usable_points(found: DesignPointSet, checked: bool) -> list[Point]:
    """The design points; first those of the governing combination, from the nearest outwards."""
    if not found.points:
        raise ConvergenceError(_why_no_design_point(found))
    points = minima(found.points) if checked else found.points
    governing = found.points[0].case
    nearest_failure = min((p for p in found.points if p.case == governing), key=_distance)
    leading = sorted((p for p in points if p.case == governing), key=_distance)
    if not leading or _distance(leading[0]) > _distance(nearest_failure) + _NEARER_FAILURE:
        raise ConvergenceError(
            f"The search for the design point did not converge: failure begins within "
            f"{abs(nearest_failure.beta):.3g} of the origin, where g jumps, is flat or is NaN. Use "
            "failure_probability with method='auto', which needs no design point."
        )
    return leading + [point for point in points if point.case != governing]


def _polyhedron(point: Point) -> Polyhedron:
    """The linearised region beyond the point: failure, or safety if the origin fails."""
    if point.corner is not None:
        return point.corner.alphas, point.corner.alphas @ point.u
    return np.copysign(1.0, point.beta) * point.alpha[None], np.array([abs(point.beta)])


def _shares(points: list[Point], factor_sets: list[Array]) -> list[Array]:
    """What each point adds to pf, for each set (points,) of second-order factors.

    That is its chance, times the probability of its region, the fraction of that which counts in
    the union, the posterior's weight and its factor. It is NaN where a sum exceeds one.
    """
    share_sets = [np.zeros(len(points)) for _ in factor_sets]
    for case in {point.case for point in points}:
        rows = [i for i, point in enumerate(points) if point.case == case]
        probability, fraction = union_shares([_polyhedron(points[i]) for i in rows])
        chance = np.array([points[i].chance for i in rows])
        fraction = fraction * [points[i].weight for i in rows]
        origin_fails = np.signbit(points[rows[0]].beta)
        for shares, factors in zip(share_sets, factor_sets, strict=True):
            beyond = probability * fraction * factors[rows]
            if beyond.sum() > 1:
                shares[rows] = np.nan
            elif origin_fails:  # the regions are the safe ones, and the points share what is left
                shares[rows] = chance * ((1 - beyond.sum()) * probability / probability.sum())
            else:
                shares[rows] = chance * beyond
    return share_sets


def _factors(points: list[Point], correction: str) -> Array:
    return np.array(
        [
            sorm_factor(abs(p.beta), np.copysign(1.0, p.beta) * p.principal[0], correction)
            for p in points
        ]
    )


def _second_order_shares(
    first_order: Array, by_correction: dict[str, Array], correction: str
) -> tuple[Array, list[Diagnostic]]:
    """Those of the `correction`. If it is singular, Breitung's stand in, and then FORM's."""
    if np.isfinite(by_correction[correction]).all():
        return by_correction[correction], []
    if np.isfinite(by_correction["breitung"]).all():
        shares, stand_in = by_correction["breitung"], "Breitung"
    else:
        shares, stand_in = first_order, "FORM"
    message = (
        f"{correction.title()}'s correction is singular, because the surface bends round the "
        f"origin. pf is {stand_in}'s, and cannot be relied on."
    )
    return shares, [Diagnostic(Code.APPROXIMATION_INAPPLICABLE, message)]


def approximate(
    problem: Problem,
    t: float,
    found: DesignPointSet,
    correction: str | None = None,
    checked: bool = True,
) -> Approximation:
    """FORM, or SORM with the named `correction`. Unless `checked`, it trusts the points."""
    points = [point.weighed(_WEIGHT_SAMPLES) for point in _usable_points(found, checked)]
    names = CORRECTIONS if correction else ()
    factor_sets = [np.ones(len(points)), *(_factors(points, name) for name in names)]
    first_order, *second_order = _shares(points, factor_sets)
    by_correction = dict(zip(names, second_order, strict=True))
    # A combination that fails everywhere has no design point, and adds its whole chance.
    certain = sum(case.chance for case in found.blank if not case.safe)

    label = "SORM" if correction else "FORM"
    shares = first_order
    diagnostics: list[Diagnostic] = []
    if correction:
        shares, diagnostics = _second_order_shares(first_order, by_correction, correction)
        if any(point.corner is not None for point in points):
            message = "A design point lies on a kink, where SORM adds nothing to FORM."
            diagnostics.append(Diagnostic(Code.KINK, message))
    pf = float(min(shares.sum() + certain, 1.0))
    weighty = [
        point
        for point, share in zip(points, shares, strict=True)
        if share > _WORTH_A_WARNING * shares.sum()
    ]
    diagnostics += _rival_diagnostics([p for p in weighty if p.case == points[0].case])
    if checked:
        diagnostics += _omission_diagnostics(found, weighty, pf, label)
        diagnostics += _sampling_diagnostics(problem, t, found, points[0], pf, label)

    estimate = Estimate(pf, label.lower(), diagnostics=diagnostics)
    estimate = described(problem, estimate, points, shares)
    for case in found.blank:
        estimate.combinations[case.on.tobytes()] = 0.0 if case.safe else case.chance
    totals = {name: float(terms.sum() + certain) for name, terms in by_correction.items()}
    return Approximation(estimate, points, shares, float(first_order.sum() + certain), totals)


def described(problem: Problem, estimate: Estimate, points: list[Point], shares: Array) -> Estimate:
    """The same `estimate`, with the points' `shares` summed by variable, mode and combination."""
    if points:
        estimate.influence = shares @ np.square([point.alpha for point in points])
        modes = [mode_of(point) for point in points]
        estimate.modes = np.bincount(modes, shares, len(problem.layout.modes))
    for point, share in zip(points, shares, strict=True):
        key = point.on.tobytes()
        estimate.combinations[key] = estimate.combinations.get(key, 0.0) + share
    return estimate


def mode_of(point: Point) -> int:
    """The member of the series system that fails at the point."""
    if point.mode != SYSTEM:
        return point.mode
    beyond = point.u + _INTO_FAILURE * point.alpha
    return int(point.problem.margins(beyond[None], point.t, point.on).argmin())


def _rival_diagnostics(rivals: list[Point]) -> list[Diagnostic]:
    """A warning if several design points of the governing combination each add something."""
    if len(rivals) < 2:
        return []
    # Neighbouring sections of one member overlap so much that they add nothing.
    probability, fraction = union_shares([_polyhedron(point) for point in rivals])
    added_by_others = probability @ fraction / probability.max() - 1
    if not added_by_others > _WORTH_A_WARNING:
        return []
    betas = [f"{point.beta:.3f}" for point in rivals[:_BETAS_SHOWN]]
    if len(rivals) > _BETAS_SHOWN:
        betas.append("...")
    message = (
        f"There are {len(rivals)} design points that matter (beta {', '.join(betas)}). pf counts "
        "them all; the design point and alpha describe the nearest one only."
    )
    return [Diagnostic(Code.SEVERAL_DESIGN_POINTS, message)]


def _omission_diagnostics(
    found: DesignPointSet, weighty: list[Point], pf: float, label: str
) -> list[Diagnostic]:
    """Warnings of failure that the search has seen, and that the approximation leaves out."""
    diagnostics = []
    if any(point.stiffness < FLAT for point in weighty):
        message = (
            f"The design point is not isolated: a whole ring of points is as near, and {label} "
            "counts one of them, so its pf is too low. Use method='auto'."
        )
        diagnostics.append(Diagnostic(Code.DESIGN_POINT_NOT_ISOLATED, message))
    unconverged = [point for point in found.points if not point.converged and point.beta > 0]
    if sum(point.chance * ndtr(-point.beta) for point in unconverged) > _MISSED_SHARE * pf:
        message = (
            f"There is also failure at a distance of {unconverged[0].beta:.3g} that no design "
            f"point accounts for: g may jump there. {label} leaves it out. Use method='auto'."
        )
        diagnostics.append(Diagnostic(Code.FAILURE_REGION_MISSED, message))
    return diagnostics


def _sampling_diagnostics(
    problem: Problem, t: float, found: DesignPointSet, leading: Point, pf: float, label: str
) -> list[Diagnostic]:
    """Compare `pf` with a quick sampled estimate, or FORM with SORM if that is too noisy."""
    check = quick_estimate(problem, t, found)
    if differs(pf, check.mean, check.std_error):
        return [too_curved(label, pf, check.mean, check.std_error)]
    if check.std_error > NOISY_CHECK * check.mean and label == "FORM":
        return _curvature_diagnostics(leading)
    return []


def too_curved(label: str, value: float, check: float, error: float) -> Diagnostic:
    return Diagnostic(
        Code.APPROXIMATION_CONTRADICTED,
        f"{label} is unreliable here, because the surface is strongly curved: it gives "
        f"{value:.3g}, and a quick sampling check gives {check:.2g} ± {error:.1g}. Use "
        "method='auto'.",
    )


def _curvature_diagnostics(point: Point) -> list[Diagnostic]:
    """A warning if Breitung's factor is far from one. A ring has a warning of its own."""
    curvatures = np.copysign(1.0, point.beta) * point.cheap_principal[0]
    factor = sorm_factor(abs(point.beta), curvatures, "breitung")
    if point.stiffness < FLAT or 1 / TOLERATED < factor < TOLERATED:
        return []
    message = (
        "FORM is unreliable here, because the surface is strongly curved: the second-order "
        f"factor is {factor:.2g}. Use method='auto'."
    )
    return [Diagnostic(Code.APPROXIMATION_CONTRADICTED, message)]


def differs(approximation: float, check: float, error: float) -> bool:
    """Whether a sampled `check` shows that the approximation is off by more than is tolerated."""
    same_sign = np.sign(check) * np.sign(approximation) > 0
    if not same_sign:
        return bool(abs(check - approximation) > SIGNIFICANT * error)
    allowed = max(np.log(TOLERATED), SIGNIFICANT * error / abs(check))
    return bool(abs(np.log(check / approximation)) > allowed)


class SensitivityTerm(NamedTuple):
    """One term of d beta = sum of (margin_weights . d margins(u) + chance_weight d ln chance)."""

    point: Point
    u: Array
    margin_weights: Array  # (modes,)
    chance_weight: float


def sensitivity_terms(result: Approximation) -> list[SensitivityTerm]:
    """The terms of beta's derivative with respect to any parameter.

    With one combination, beta is the nearest point's distance. With several it is the generalised
    index of pf = sum of chance_i Phi(-beta_i). A point that adds p_i to that then contributes

        p_i / phi(beta) * (hazard(beta_i) d beta_i - d ln chance_i).
    """
    points = result.points
    if not points[0].problem.layout.switches:
        return _terms_of(points[0], by_beta=1.0, by_chance=0.0)
    phi = float(density(np.asarray(index_of(result.first_order))))
    (shares,) = _shares(points, [np.ones(len(points))])
    terms = []
    for point, weight in zip(points, shares / phi, strict=True):
        terms += _terms_of(point, weight * hazard(np.asarray(point.beta)), -weight)
    return terms


def _terms_of(point: Point, by_beta: float, by_chance: float) -> list[SensitivityTerm]:
    """A smooth point has d beta = dg / |grad g|. A corner has one such term for each piece."""
    problem = point.problem
    if point.corner is None:
        places = point.u[None]
        parts = np.ones(1)
    else:
        places = point.corner.supports
        parts = point.corner.multipliers / abs(point.beta)
    if point.steepness:
        gradient_norms = np.array([point.steepness])
    else:
        gradient_norms = unit(problem.gradient(places, point.t, point.on, point.mode).du)[1]
    if point.mode == SYSTEM:
        modes = problem.margins(places, point.t, point.on).argmin(axis=1)
    else:
        modes = np.full(len(parts), point.mode)
    terms = []
    for u, part, gradient_norm, mode in zip(places, parts, gradient_norms, modes, strict=True):
        is_mode = np.arange(len(problem.layout.modes)) == mode
        weights = is_mode * (by_beta * part / gradient_norm)
        terms.append(SensitivityTerm(point, u, weights, by_chance / len(parts)))
    return terms
