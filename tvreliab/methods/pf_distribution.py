"""The distribution of pf over the variables that the user names as unknown."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr

from tvreliab.bayes.particles import resampled
from tvreliab.bayes.posterior import Posterior
from tvreliab.crossing import nested
from tvreliab.crossing.conditional import Conditional
from tvreliab.diagnostics import (
    Code,
    Diagnostic,
)
from tvreliab.errors import OptionError
from tvreliab.graph.likelihood import Functions
from tvreliab.graph.problem import Problem
from tvreliab.instant.estimate import Run
from tvreliab.instant.per_draw import Proposals, each_draw
from tvreliab.instant.points import Point
from tvreliab.instant.samplers import indicator_of
from tvreliab.instant.solver import nearest_points
from tvreliab.numeric.arrays import Array, chunks, log_sum_exp, norm
from tvreliab.numeric.mixture import States
from tvreliab.numeric.normal import FAR
from tvreliab.paths import first_passage
from tvreliab.period.exposure import exposures, tilts
from tvreliab.period.search import SearchedPeriod

DRAWS = 1000
_BRANCHES = 8


class Spread(NamedTuple):
    """`values` has each held variable's draws by name; `error` is relative."""

    values: dict[str, Array]
    pf: Array
    error: Array
    diagnostics: list[Diagnostic]


def held_columns(problem: Problem, names: Any) -> Array:
    """(size,): the columns that the named variables, or deterministics of them, rest on."""
    table = problem.compiled.constants
    names = list(names) if isinstance(names, list | tuple | set) else [names]
    held = np.zeros(problem.size, dtype=bool)
    for name in (getattr(name, "name", name) for name in names or [None]):
        if name not in table.names:
            raise OptionError(
                f"over names {name!r}. It takes variables that are fixed over the life and that "
                f"g or the data depend on: {', '.join(table.names[:20]) or 'there are none'}."
            )
        held[: problem.layout.r_size] |= table.reach[table.names.index(name)]
    return held


def _mass(problem: Problem, r: Array, held: Array, count: int, rng: np.random.Generator) -> Array:
    """The mean weight over the other columns, for each row's `held` ones."""
    mass = np.empty(len(r))
    for rows in chunks(len(r), 2**20 // (count * len(held))):
        own = np.repeat(r[rows], count, axis=0)
        own = np.where(held, own, rng.standard_normal(own.shape))
        mass[rows] = problem.weight(own).reshape(-1, count).mean(axis=1)
    return mass


def _draws(problem: Problem, held: Array, rng: np.random.Generator) -> tuple[Problem, Array, Array]:
    """A problem in which fixing the `held` columns fixes their variables; draws; their mass."""
    u, posterior = rng.standard_normal((DRAWS, problem.size)), problem.update
    if not isinstance(posterior, Posterior):
        return problem, u * held, np.ones(DRAWS)
    own, problem = held[: posterior.r_size], copy(problem)
    problem.update, r = posterior.parted(own, DRAWS, rng)
    u[:, : len(own)] = r
    if any(np.ptp(own[fit.columns].astype(int)) for fit in posterior.fits):
        return problem, u * held, _mass(problem, r, own, 400, rng)
    factors = problem.weight(np.where(own, r, r[0]))  # the weight is then a product of two
    return problem, u * held, factors / factors[0] * _mass(problem, r[:1], own, 20_000, rng)


def _proposals(problem: Problem, points: list[Point], u: Array, held: Array) -> Proposals:
    """For each draw, a normal at what each of `points` becomes when the `held` are fixed."""
    t, on, mode, start = (
        np.array([getattr(p, name) for p in points]) for name in ("t", "on", "mode", "u")
    )
    draw, k = np.indices((len(u), len(points))).reshape(2, -1)
    means, beta = u[draw], np.zeros(len(draw))
    for part in chunks(len(draw), 2**20 // problem.size):
        fixed, j = means[part].copy(), k[part]

        def surface(
            v: Array, rows: Array, fixed: Array = fixed, j: Array = j
        ) -> tuple[Array, Array]:
            g, du, _ = problem.gradient(fixed[rows] + v, t[j[rows]], on[j[rows]], mode[j[rows]])
            return g, du * ~held

        solved = nearest_points(surface, start[j] * ~held, tolerance=1e-2, iterations=40)
        safe = problem.g(fixed, t[j], on[j], mode[j]) > 0
        means[part] += solved.u * safe[:, None] + tilts(points)[j] * ~held
        beta[part] = np.where(np.abs(solved.gap) < 1, norm(solved.u), FAR) * safe
    logs = log_ndtr(-beta).reshape(len(u), -1) + np.log([max(p.chance, 1e-300) for p in points])
    shares = np.exp(logs - log_sum_exp(logs)[:, None])
    return Proposals(means.reshape(*logs.shape, -1), shares, ~held, on, np.ones((len(points), 1)))


Setting = tuple[Callable[[States], Array], Proposals]


def _at_an_instant(
    problem: Problem, t: float, points: list[Point], u: Array, held: Array
) -> Setting:
    origin = Point(problem, t, problem.all_on, -1, 0 * u[0], 0 * u[0], 0.0, 1.0)
    return indicator_of(problem, t), _proposals(
        problem, points[: 2 * _BRANCHES] or [origin], u, held
    )


def _over_a_period(
    problem: Problem, period: SearchedPeriod, u: Array, held: Array, by_formula: bool, run: Run
) -> Setting:
    own = replace(period, branches=period.branches[:_BRANCHES])
    marks = period.curve_times[[0] if problem.layout.stationary else [0, 25, 40, 50]]
    points = [point for track in own.follow(marks) for point in track]
    points += [] if problem.layout.stationary else own.branches
    proposals, original = _proposals(problem, points, u, held), period
    period = replace(period, problem=problem)
    gains = exposures(points, period.span).log_upper
    proposals.shares *= np.exp(gains - [p.log_probability for p in points])
    proposals.shares /= proposals.shares.sum(axis=1, keepdims=True)
    if by_formula:
        r = slice(problem.layout.r_size)
        conditional = nested.prepared(Conditional.of(original, "auto", True), run, False)[
            0
        ].conditional
        conditional = replace(conditional, inner=replace(conditional.inner, period=period))

        def integrand(states: States) -> Array:
            outcome = conditional(states.u, np.array([period.end]), nested.noise_seed(run.rng))
            return outcome.curve[:, 0] * problem.weight(states.u)

        means, on = proposals.means[:, :, r].copy(), proposals.on[:, :0]
        return integrand, replace(proposals, means=means, free=~held[r], on=on)
    estimator = first_passage.prepared(original, run)[0].on_problem(problem)
    slots = estimator.slots
    size = slots.width / slots.width.sum() + 0.1 / len(slots.width)
    reach = np.inf if problem.layout.stationary else 0.2 * slots.width.sum()
    near = size * np.exp(-np.abs(slots.low - np.array([p.t for p in points])[:, None]) / reach)
    proposals.slots = near / near.sum(axis=1, keepdims=True)
    return partial(estimator.integrand, rng=run.rng), proposals


def spread(
    problem: Problem,
    held: Array,
    where: SearchedPeriod | tuple[float, list[Point]],
    past: SearchedPeriod | None,
    by_formula: bool,
    run: Run,
) -> Spread:
    """Each draw's pf, to five times `run.rtol`. `past` is a period that has been survived."""
    rng, run = run.rng, replace(run, rtol=min(5 * run.rtol, 0.3))
    own, u, mass = _draws(problem, held, rng)
    limit = own.evaluations + run.max_evaluations

    def solved(where: SearchedPeriod | tuple[float, list[Point]]) -> tuple[Array, Array]:
        if isinstance(where, SearchedPeriod):
            setting = _over_a_period(own, where, u, held, by_formula, run)
        else:
            setting = _at_an_instant(own, *where, u, held)
        value, error = each_draw(*setting, run, lambda: own.evaluations > limit)
        return np.minimum(value / np.maximum(mass, 1e-300), 1.0), error

    before = own.evaluations
    pf, error = solved(where)
    error = np.where(pf > 0, error, 0.0)
    if past is not None:  # having survived makes the safer draws likelier too
        failed, past_error = solved(past)
        alive = np.maximum(1 - failed, 1e-3)
        error = np.hypot(error, np.where(failed > 0, past_error, 0.0) * failed / alive)
        rows = resampled(np.log(alive), DRAWS, rng)
        pf, error, u = np.minimum(pf / alive, 1.0)[rows], error[rows], u[rows]
    if own is not problem:
        problem.evaluations += own.evaluations - before
    functions, r = Functions(own.compiled.constants, own.data), u[:, : own.layout.r_size]
    values = functions.by_name(r if own.update is None else own.update.forward(r))
    fixed = [not (reach & ~held[: len(reach)]).any() for reach in functions.table.reach]
    values = {name: x for (name, x), keep in zip(values.items(), fixed, strict=True) if keep}
    return Spread(values, pf, error, _diagnostics(pf, error, run, bool((~held).any())))


def _diagnostics(pf: Array, error: Array, run: Run, random: bool) -> list[Diagnostic]:
    diagnostics = []
    if (rough := np.mean(error > 2 * run.rtol)) > 0.05:
        diagnostics.append(
            Diagnostic(
                Code.RTOL_MISSED,
                f"{rough:.0%} of the draws of pf have a relative error above {2 * run.rtol:.0%}, which "
                "widens their distribution. Each one's is in `relative_error`.",
            )
        )
    if random and (unseen := np.mean(pf == 0)) > 0.05:
        diagnostics.append(
            Diagnostic(
                Code.NO_FAILURE_SEEN,
                f"No failure was seen for {unseen:.0%} of the draws of pf. They are given as zero, "
                "which may be too low.",
            )
        )
    return diagnostics
