"""FORM and SORM over all the design points of an instant."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from tvreliab.diagnostics import (
    Code,
    Diagnostic,
)
from tvreliab.errors import ConvergenceError
from tvreliab.graph.problem import SYSTEM, Problem
from tvreliab.instant.estimate import Estimate
from tvreliab.instant.points import FLAT, Point
from tvreliab.instant.samplers import quick_estimate
from tvreliab.instant.search import DesignPointSet
from tvreliab.numeric.arrays import Array, unit
from tvreliab.numeric.normal import density, hazard, index_of
from tvreliab.numeric.polyhedra import Polyhedron, union_shares

CORRECTIONS = ("breitung", "hohenbichler", "tvedt")
TOLERATED = 1.25  # an approximation that is off by more than this factor gets a warning


@dataclass
class Approximation:
    """`shares` is what each of `points` adds to `estimate.value`."""

    estimate: Estimate
    points: list[Point]
    shares: Array
    first_order: float
    corrections: dict[str, float]


def sorm_factor(beta: float, curvatures: Array, correction: str) -> float:
    """The second-order probability over Phi(-beta), for beta >= 0. NaN where it is singular.

    Breitung (1984), Hohenbichler and Rackwitz (1988), and Tvedt's three terms (1983).
    """
    psi = float(hazard(np.asarray(beta)))

    def product(at: complex) -> float:
        terms = 1 + at * curvatures.astype(complex)
        return float(np.exp(-0.5 * np.log(terms).sum()).real) if all(terms.real > FLAT) else np.nan

    if correction != "tvedt":
        return product(beta if correction == "breitung" else psi)
    first = product(beta)
    rest = first - product(beta + 1) + (beta + 1) * (first - product(beta + 1j))
    factor = first + (beta - psi) * rest
    return factor if factor > 0 else np.nan


def minima(points: list[Point]) -> list[Point]:
    """The true design points. Of a whole ring of them, one stands for all."""
    kept: list[Point] = []
    for point in points:
        if point.is_minimum and not (
            point.stiffness < FLAT
            and any(
                other.case == point.case
                and other.stiffness < FLAT
                and abs(other.beta - point.beta) < 1e-3
                for other in kept
            )
        ):
            kept.append(point)
    return kept


def _distance(point: Point) -> float:
    return round(abs(point.beta), 7)


def _design_points(found: DesignPointSet, checked: bool) -> list[Point]:
    """The design points; first the nearest one of the governing combination."""
    points = minima(found.points) if checked else list(found.points)
    if not found.points:
        if not all(case.safe for case in found.blank) and any(case.safe for case in found.blank):
            raise ConvergenceError(
                "There is no design point: failure depends only on which loads are on. Use "
                "method='auto'."
            )
        state = "positive" if found.blank[0].safe else "negative"
        raise ConvergenceError(
            f"There is no design point: g is {state} everywhere that the search looked, so "
            f"failure may be {'impossible' if found.blank[0].safe else 'certain'}. "
            "failure_probability with method='auto' can tell more."
        )
    lead = min((p for p in found.points if p.case == found.points[0].case), key=_distance)
    points.sort(key=lambda p: (p.case != lead.case, _distance(p) if p.case == lead.case else 0.0))
    if not points or points[0].case != lead.case or _distance(points[0]) > _distance(lead) + 0.02:
        raise ConvergenceError(
            f"The search for the design point did not converge: failure begins within "
            f"{abs(lead.beta):.3g} of the origin, where g jumps, is flat or is NaN. Use "
            "failure_probability with method='auto', which needs no design point."
        )
    return points


def _polyhedron(point: Point) -> Polyhedron:
    """The linearised region beyond the point: failure, or safety if the origin fails."""
    if point.corner is not None:
        return point.corner.alphas, point.corner.alphas @ point.u
    return np.copysign(1.0, point.beta) * point.alpha[None], np.array([abs(point.beta)])


def _shares(points: list[Point], factors: list[Array]) -> list[Array]:
    """What each point adds to pf, for each set of second-order factors."""
    shares = [np.zeros(len(points)) for _ in factors]
    for case in {point.case for point in points}:
        own = [i for i, point in enumerate(points) if point.case == case]
        each, fraction = union_shares([_polyhedron(points[i]) for i in own])
        chance = np.array([points[i].chance for i in own])
        fraction = fraction * [points[i].weight for i in own]
        for share, factor in zip(shares, factors, strict=True):
            beyond = each * fraction * factor[own]
            if beyond.sum() > 1:
                beyond = beyond * np.nan
            elif np.signbit(points[own[0]].beta):
                beyond = (1 - beyond.sum()) * each / each.sum()
            share[own] = chance * beyond
    return shares


def _factors(points: list[Point], correction: str) -> Array:
    return np.array(
        [
            sorm_factor(abs(p.beta), np.copysign(1.0, p.beta) * p.principal[0], correction)
            for p in points
        ]
    )


def approximate(
    problem: Problem,
    t: float,
    found: DesignPointSet,
    correction: str | None = None,
    checked: bool = True,
) -> Approximation:
    """FORM, or SORM with the named `correction`. Unless `checked`, it trusts the points."""
    points = [point.weighed(8192) for point in _design_points(found, checked)]
    names = CORRECTIONS if correction else ()
    first, *second = _shares(points, [np.ones(len(points)), *(_factors(points, c) for c in names)])
    certain = sum(case.chance for case in found.blank if not case.safe)
    by_name = dict(zip(names, second, strict=True))
    label, shares, diagnostics = "SORM" if correction else "FORM", first, []
    if correction:
        usable = [c for c in (correction, "breitung") if np.isfinite(by_name[c]).all()]
        shares = by_name[usable[0]] if usable else first
        if correction not in usable:
            diagnostics.append(
                Diagnostic(
                    Code.APPROXIMATION_INAPPLICABLE,
                    f"{correction.title()}'s correction is singular, because the surface bends round "
                    f"the origin. pf is {'Breitung' if usable else 'FORM'}'s, and cannot be relied on.",
                )
            )
        if any(point.corner is not None for point in points):
            diagnostics.append(
                Diagnostic(
                    Code.KINK, "A design point lies on a kink, where SORM adds nothing to FORM."
                )
            )
    value = float(min(shares.sum() + certain, 1.0))
    diagnostics += _rival_diagnostics(points, shares)
    diagnostics += _diagnostics(problem, t, found, points, shares, value, label) if checked else []
    estimate = described(
        problem, Estimate(value, label.lower(), diagnostics=diagnostics), points, shares
    )
    for case in found.blank:
        estimate.combinations[case.on.tobytes()] = 0.0 if case.safe else case.chance
    totals = {name: float(own.sum() + certain) for name, own in by_name.items()}
    return Approximation(estimate, points, shares, float(first.sum() + certain), totals)


def described(problem: Problem, estimate: Estimate, points: list[Point], shares: Array) -> Estimate:
    """With what the points, each adding its share, say about the causes."""
    if points:
        estimate.influence = shares @ np.square([point.alpha for point in points])
        estimate.modes = np.bincount(
            [mode_of(p) for p in points], shares, len(problem.layout.modes)
        )
    for point, share in zip(points, shares, strict=True):
        key = point.on.tobytes()
        estimate.combinations[key] = estimate.combinations.get(key, 0.0) + share
    return estimate


def mode_of(point: Point) -> int:
    if point.mode != SYSTEM:
        return point.mode
    beyond = point.u + 1e-3 * point.alpha
    return int(point.problem.margins(beyond[None], point.t, point.on).argmin())


def _added_by_others(points: list[Point]) -> float:
    each, fraction = union_shares([_polyhedron(point) for point in points])
    return float(each @ fraction / each.max() - 1)


def _weighty(points: list[Point], shares: Array) -> list[Point]:
    return [p for p, share in zip(points, shares, strict=True) if share > 0.01 * shares.sum()]


def _rival_diagnostics(points: list[Point], shares: Array) -> list[Diagnostic]:
    diagnostics, rivals = [], [p for p in _weighty(points, shares) if p.case == points[0].case]
    # Neighbouring sections of one member overlap so much that they add nothing.
    if len(rivals) > 1 and _added_by_others(rivals) > 0.01:
        betas = ", ".join(f"{p.beta:.3f}" for p in rivals[:6]) + (", ..." * (len(rivals) > 6))
        diagnostics.append(
            Diagnostic(
                Code.SEVERAL_DESIGN_POINTS,
                f"There are {len(rivals)} design points that matter (beta {betas}). pf counts them "
                "all; the design point and alpha describe the nearest one only.",
            )
        )
    return diagnostics


def _diagnostics(
    problem: Problem,
    t: float,
    found: DesignPointSet,
    points: list[Point],
    shares: Array,
    value: float,
    label: str,
) -> list[Diagnostic]:
    diagnostics = []
    if any(point.stiffness < FLAT for point in _weighty(points, shares)):
        diagnostics.append(
            Diagnostic(
                Code.DESIGN_POINT_NOT_ISOLATED,
                f"The design point is not isolated: a whole ring of points is as near, and {label} "
                "counts one of them, so its pf is too low. Use method='auto'.",
            )
        )
    strays = [p for p in found.points if not p.converged and p.beta > 0]
    if sum(p.chance * ndtr(-p.beta) for p in strays) > 0.05 * value:
        diagnostics.append(
            Diagnostic(
                Code.FAILURE_REGION_MISSED,
                f"There is also failure at a distance of {strays[0].beta:.3g} that no design point "
                f"accounts for: g may jump there. {label} leaves it out. Use method='auto'.",
            )
        )
    check = quick_estimate(problem, t, found)
    if differs(value, check.mean, check.std_error):
        diagnostics.append(too_curved(label, value, check.mean, check.std_error))
    elif check.std_error > 0.15 * check.mean and label == "FORM":
        diagnostics += _curvature_diagnostics(points[0])
    return diagnostics


def too_curved(label: str, value: float, check: float, error: float) -> Diagnostic:
    return Diagnostic(
        Code.APPROXIMATION_CONTRADICTED,
        f"{label} is unreliable here, because the surface is strongly curved: it gives "
        f"{value:.3g}, and a quick sampling check gives {check:.2g} ± {error:.1g}. Use "
        "method='auto'.",
    )


def _curvature_diagnostics(point: Point) -> list[Diagnostic]:
    curvatures = np.copysign(1.0, point.beta) * point.cheap_principal[0]
    factor = sorm_factor(abs(point.beta), curvatures, "breitung")
    if point.stiffness < FLAT or 1 / TOLERATED < factor < TOLERATED:
        return []
    return [
        Diagnostic(
            Code.APPROXIMATION_CONTRADICTED,
            f"FORM is unreliable here, because the surface is strongly curved: the second-order "
            f"factor is {factor:.2g}. Use method='auto'.",
        )
    ]


def differs(approximation: float, check: float, error: float) -> bool:
    """Whether a sampled `check` shows that the approximation is off by more than is tolerated."""
    if not np.sign(check) * np.sign(approximation) > 0:
        return bool(abs(check - approximation) > 3.5 * error)
    allowed = max(np.log(TOLERATED), 3.5 * error / abs(check))
    return bool(abs(np.log(check / approximation)) > allowed)


def sensitivity_terms(result: Approximation) -> list[tuple[Point, Array, Array, float]]:
    """(point, u, weights of the margins, weight of the log chance) that make up d beta.

    With one combination, beta is the nearest point's distance. With several it is the generalised
    index, to which every point contributes.
    """
    points, problem = result.points, result.points[0].problem
    if problem.layout.switches:
        scale = float(density(np.asarray(index_of(result.first_order))))
        first = _shares(points, [np.ones(len(points))])[0] / scale
        factors = [
            (p, w * hazard(np.asarray(p.beta)), -w) for p, w in zip(points, first, strict=True)
        ]
    else:
        factors = [(points[0], 1.0, 0.0)]
    terms = []
    for point, by_beta, by_chance in factors:
        corner = point.corner
        supports = point.u[None] if corner is None else corner.supports
        parts = np.ones(1) if corner is None else corner.multipliers / abs(point.beta)
        at, modes = (supports, point.t, point.on), np.full(len(parts), point.mode)
        lengths = (
            [point.steepness] if point.steepness else unit(problem.gradient(*at, point.mode).du)[1]
        )
        if point.mode == SYSTEM:
            modes = problem.margins(*at).argmin(axis=1)
        for u, part, length, mode in zip(supports, parts, lengths, modes, strict=True):
            weights = (np.arange(len(problem.layout.modes)) == mode) * (by_beta * part / length)
            terms.append((point, u, weights, by_chance / len(parts)))
    return terms
