"""The distribution of pf over the variables that the user names as unknown, in `over=`.

The columns of u under those variables are "held". For each of a thousand draws of them, pf is an
integral over the other columns, found by importance sampling. Each draw has a proposal of its own,
centred on what the problem's design points become with the held columns fixed, and all draws are
sampled in the same batches.

With data, samples carry the posterior's weight w. Then

    pf(held) = E[1{failure} w | held] / E[w | held].
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri

from tvreliab.bayes.particles import resampled
from tvreliab.bayes.posterior import Posterior
from tvreliab.crossing import nested
from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.errors import OptionError
from tvreliab.graph.functions_of_r import Functions
from tvreliab.graph.problem import SYSTEM, Problem
from tvreliab.hints import Model
from tvreliab.instant.estimate import Run
from tvreliab.instant.per_draw import Proposals, each_draw
from tvreliab.instant.points import Point
from tvreliab.instant.samplers import indicator_of
from tvreliab.instant.solver import nearest_points
from tvreliab.methods.choice import Question
from tvreliab.methods.survival import conditional_formula
from tvreliab.methods.updating import draws_of
from tvreliab.numeric.arrays import Array, chunks, log_sum_exp, norm
from tvreliab.numeric.mixture import States
from tvreliab.numeric.normal import FAR
from tvreliab.paths import first_passage
from tvreliab.period.exposure import exposures, tilts
from tvreliab.period.search import SearchedPeriod
from tvreliab.results.draws import Draws

DRAWS = 1000  # fifty of them lie beyond each of the 5% and 95% quantiles that a result shows

# The draws of pf commonly span orders of magnitude, so each may be much rougher than pf itself.
_RTOL_FACTOR, _LOOSEST_RTOL = 5, 0.3

# Samples for E[w | held]: for each draw where it needs its own, and else once for all of them.
_WEIGHT_SAMPLES_EACH, _WEIGHT_SAMPLES_SHARED = 400, 20_000

# Each design point costs a search for each draw, so only the leading ones are used. Those of a
# period are followed to four of the curve's 51 times, mostly late, when ageing does most harm.
_MOST_POINTS_OF_AN_INSTANT, _MOST_BRANCHES = 16, 8
_FOLLOWED_TO = [0, 25, 40, 50]

# A search only centres a proposal of unit width, so it can be rough. One that ends further than
# `_LARGEST_GAP` from the surface, in standard deviations, has found no failure.
_SEARCH_TOLERANCE, _SEARCH_ITERATIONS = 1e-2, 40
_LARGEST_GAP = 1

# A component draws the time of its check point from about this share of the period around its own
# time. The even share keeps the narrowest time bins from being left out.
_TIME_REACH = 0.2
_EVEN_SHARE = 0.1

_LEAST_SURVIVAL = 1e-3  # a draw's 1 - pf is all noise below this, and must not be divided by
_ROUGH = 2  # times the target: the error from which a draw counts as rough
_NOTICEABLE_SHARE = 0.05  # of the draws: enough to move the quantiles that a result shows

_VALUES_AT_ONCE = 2**20  # to bound the memory
_TINY = 1e-300  # in place of zero, under a logarithm or a division
_MOST_LISTED = 20  # names in one message


class PfDistribution(NamedTuple):
    """(draws, ...) of each held variable by name, and (draws,) of pf and of its relative error."""

    values: dict[str, Array]
    pf: Array
    relative_error: Array
    diagnostics: list[Diagnostic]

    def as_draws(self, model: Model) -> Draws:
        """In chains for ArviZ. A variable that is itself called "pf" or so gains an underscore."""
        figures = {
            "pf": self.pf,
            "beta": -ndtri(self.pf).clip(-FAR, FAR),
            "relative_error": self.relative_error,
        }
        values = {f"{name}_" if name in figures else name: x for name, x in self.values.items()}
        draws = draws_of(model, figures | values)
        return replace(draws, dims=draws.dims | dict.fromkeys(figures, ()))


class _HeldDraws(NamedTuple):
    """Draws `u` (draws, size) of the `held` (size,) columns of `problem`, with zeros elsewhere.

    `mean_weight` (draws,) is E[w | held].
    """

    problem: Problem
    held: Array
    u: Array
    mean_weight: Array


class _Integral(NamedTuple):
    """What is to be integrated for each draw, and the proposals to sample it from."""

    integrand: Callable[[States], Array]
    proposals: Proposals


def held_columns(problem: Problem, over: object) -> Array:
    """(size,): the columns that the named variables, or deterministics of them, rest on."""
    constants = problem.compiled.constants
    variables = list(over) if isinstance(over, list | tuple | set) else [over]
    held = np.zeros(problem.size, dtype=bool)
    for variable in variables or [None]:  # an empty list is refused like an unknown name
        name = getattr(variable, "name", variable)
        if name not in constants.names:
            known = ", ".join(constants.names[:_MOST_LISTED]) or "there are none"
            raise OptionError(
                f"over names {name!r}. It takes variables that are fixed over the life and that "
                f"g or the data depend on: {known}."
            )
        held[: problem.layout.r_size] |= constants.reach[constants.names.index(str(name))]
    return held


def pf_distribution(question: Question, held: Array, by_formula: bool, run: Run) -> PfDistribution:
    """Draws of the answer to `question` given the `held` columns, each to five times `run.rtol`.

    Over a period they come from path sampling, or `by_formula` from the outcrossing formula.
    """
    problem = question.problem
    # Any search that is still to be made comes first, so that it is not charged to the draws.
    points = question.design_points.points
    past = question.past.period if question.past else None

    run = replace(run, rtol=min(_RTOL_FACTOR * run.rtol, _LOOSEST_RTOL))
    draws = _draw_held(problem, held, run.rng)
    evaluations_before = draws.problem.evaluations
    limit = evaluations_before + run.max_evaluations

    def sampled(integral: _Integral) -> tuple[Array, Array]:
        weighted_pf, error = each_draw(*integral, run, lambda: draws.problem.evaluations > limit)
        pf = np.minimum(weighted_pf / np.maximum(draws.mean_weight, _TINY), 1.0)
        return pf, np.where(pf > 0, error, 0.0)

    if question.lasting:
        pf, error = sampled(_over_a_period(draws, question.period, by_formula, run))
    else:
        pf, error = sampled(_at_an_instant(draws, question.start, points))
    u = draws.u
    if past is not None:
        failed, failed_error = sampled(_over_a_period(draws, past, by_formula, run))
        alive = np.maximum(1 - failed, _LEAST_SURVIVAL)
        pf = np.minimum(pf / alive, 1.0)
        error = np.hypot(error, failed_error * failed / alive)
        # Having survived makes the safer draws likelier too.
        rows = resampled(np.log(alive), DRAWS, run.rng)
        pf, error, u = pf[rows], error[rows], u[rows]
    if draws.problem is not problem:
        problem.evaluations += draws.problem.evaluations - evaluations_before

    diagnostics = _diagnostics(pf, error, run.rtol, all_held=bool(held.all()))
    return PfDistribution(_held_values(draws.problem, held, u), pf, error, diagnostics)


def _draw_held(problem: Problem, held: Array, rng: np.random.Generator) -> _HeldDraws:
    """Draw the held columns, from the posterior if there are data.

    The posterior's map may mix held columns with others. The draws then belong to a copy of the
    problem with another map, in which fixing the held columns fixes their variables.
    """
    u = rng.standard_normal((DRAWS, problem.size))
    posterior = problem.update
    if not isinstance(posterior, Posterior):
        return _HeldDraws(problem, held, u * held, np.ones(DRAWS))

    held_r = held[: posterior.r_size]
    problem = copy(problem)
    problem.update, r = posterior.parted(held_r, DRAWS, rng)
    u[:, : posterior.r_size] = r
    splits_a_group = any(
        held_r[fit.columns].any() and not held_r[fit.columns].all() for fit in posterior.fits
    )
    if splits_a_group:
        mean_weight = _mean_weight(problem, r, held_r, _WEIGHT_SAMPLES_EACH, rng)
    else:
        # The weight is a factor of the held columns times one of the others. So one draw's mean
        # weight serves for all, scaled by the first factor.
        held_factor = problem.weight(np.where(held_r, r, r[0]))
        of_first = _mean_weight(problem, r[:1], held_r, _WEIGHT_SAMPLES_SHARED, rng)
        mean_weight = held_factor / held_factor[0] * of_first
    return _HeldDraws(problem, held, u * held, mean_weight)


def _mean_weight(
    problem: Problem, r: Array, held_r: Array, samples: int, rng: np.random.Generator
) -> Array:
    """(N,): E[w | held] for each row of `r` (N, r_size), from so many samples of the others."""
    means = np.empty(len(r))
    for rows in chunks(len(r), _VALUES_AT_ONCE // (samples * len(held_r))):
        repeated = np.repeat(r[rows], samples, axis=0)
        states = np.where(held_r, repeated, rng.standard_normal(repeated.shape))
        means[rows] = problem.weight(states).reshape(-1, samples).mean(axis=1)
    return means


def _design_points_given_held(
    draws: _HeldDraws, fixed: Array, points: list[Point], origin_of: Array
) -> tuple[Array, Array]:
    """Search the free columns for each row of `fixed` (N, size), from `points[origin_of[row]]`.

    It returns the design points (N, size) in the free columns, and their distances (N,). Both are
    zero where the row fails already with the free columns at their medians.
    """
    problem = draws.problem
    free = ~draws.held
    t = np.array([point.t for point in points])[origin_of]
    on = np.array([point.on for point in points])[origin_of]
    mode = np.array([point.mode for point in points])[origin_of]
    start = np.array([point.u for point in points])[origin_of] * free

    def surface(u_free: Array, rows: Array) -> tuple[Array, Array]:
        g, gradient, _ = problem.gradient(fixed[rows] + u_free, t[rows], on[rows], mode[rows])
        return g, gradient * free

    solved = nearest_points(
        surface, start, tolerance=_SEARCH_TOLERANCE, iterations=_SEARCH_ITERATIONS
    )
    safe = problem.g(fixed, t, on, mode) > 0
    distance = np.where(np.abs(solved.gap) < _LARGEST_GAP, norm(solved.u), FAR)
    return solved.u * safe[:, None], distance * safe


def _proposals(draws: _HeldDraws, points: list[Point]) -> Proposals:
    """For each draw, a normal at what each of `points` becomes, weighted by its first-order pf."""
    free = ~draws.held
    shape = len(draws.u), len(points)
    draw_of, point_of = np.indices(shape).reshape(2, -1)  # a row for each pair of them
    means = draws.u[draw_of]
    beta = np.zeros(len(means))
    for rows in chunks(len(means), _VALUES_AT_ONCE // draws.problem.size):
        u_free, beta[rows] = _design_points_given_held(draws, means[rows], points, point_of[rows])
        means[rows] += u_free + tilts(points)[point_of[rows]] * free

    log_chances = np.log([max(point.chance, _TINY) for point in points])
    log_pf = log_ndtr(-beta).reshape(shape) + log_chances
    shares = np.exp(log_pf - log_sum_exp(log_pf)[:, None])
    on = np.array([point.on for point in points])
    one_time_bin = np.ones((len(points), 1))
    return Proposals(means.reshape(*shape, -1), shares, free, on, one_time_bin)


def _at_an_instant(draws: _HeldDraws, t: float, points: list[Point]) -> _Integral:
    problem = draws.problem
    if not points:  # each draw's search then starts from the medians
        zeros = np.zeros(problem.size)
        points = [Point(problem, t, problem.all_on, SYSTEM, zeros, zeros, beta=0.0, chance=1.0)]
    proposals = _proposals(draws, points[:_MOST_POINTS_OF_AN_INSTANT])
    return _Integral(indicator_of(problem, t), proposals)


def _over_a_period(
    draws: _HeldDraws, period: SearchedPeriod, by_formula: bool, run: Run
) -> _Integral:
    """pf over `period`, with proposals at its leading design points at a few times."""
    leading = replace(period, branches=period.branches[:_MOST_BRANCHES])
    stationary = period.problem.layout.stationary
    tracks = leading.follow(period.curve_times[[0] if stationary else _FOLLOWED_TO])
    points = [point for track in tracks for point in track]
    if not stationary:
        points += leading.branches

    # A point counts by its number of chances to fail in the period, and not for one instant.
    proposals = _proposals(draws, points)
    log_over_period = exposures(points, period.span).log_upper
    proposals.shares *= np.exp(log_over_period - [point.log_probability for point in points])
    proposals.shares /= proposals.shares.sum(axis=1, keepdims=True)
    if by_formula:
        return _by_formula(draws.problem, period, proposals, run)
    return _by_path_sampling(draws.problem, period, points, proposals, run)


def _by_formula(
    problem: Problem, period: SearchedPeriod, proposals: Proposals, run: Run
) -> _Integral:
    """The formula integrates over the processes itself, so only the free part of R is sampled."""
    conditional = conditional_formula(period, run)
    inner = replace(conditional.inner, period=replace(period, problem=problem))
    conditional = replace(conditional, inner=inner)
    end = np.array([period.end])

    def integrand(states: States) -> Array:
        pf_given_r = conditional(states.u, end, nested.noise_seed(run.rng)).curve[:, 0]
        return pf_given_r * problem.weight(states.u)

    r_size = problem.layout.r_size
    over_r = replace(
        proposals,
        means=proposals.means[:, :, :r_size].copy(),
        free=proposals.free[:r_size],
        on=proposals.on[:, :0],
    )
    return _Integral(integrand, over_r)


def _by_path_sampling(
    problem: Problem, period: SearchedPeriod, points: list[Point], proposals: Proposals, run: Run
) -> _Integral:
    """A sample is a check point, so each component also needs the chances of the time bins."""
    estimator = first_passage.prepared(period, run)[0].on_problem(problem)
    bins = estimator.bins
    span = bins.width.sum()
    bin_sizes = bins.width / span + _EVEN_SHARE / len(bins.width)
    reach = np.inf if problem.layout.stationary else _TIME_REACH * span
    time_apart = np.abs(bins.low - np.array([point.t for point in points])[:, None])
    chances = bin_sizes * np.exp(-time_apart / reach)
    proposals.bin_chances = chances / chances.sum(axis=1, keepdims=True)
    return _Integral(partial(estimator.integrand, rng=run.rng), proposals)


def _held_values(problem: Problem, held: Array, u: Array) -> dict[str, Array]:
    """(draws, ...) of each variable and deterministic that rests on held columns alone."""
    r_size = problem.layout.r_size
    r = u[:, :r_size]
    constants = Functions(problem.compiled.constants, problem.data)
    values = constants.by_name(r if problem.update is None else problem.update.forward(r))
    return {
        name: values[name]
        for name, rests_on in zip(values, constants.table.reach, strict=True)
        if not (rests_on & ~held[:r_size]).any()
    }


def _diagnostics(pf: Array, error: Array, rtol: float, all_held: bool) -> list[Diagnostic]:
    diagnostics = []
    rough_share = np.mean(error > _ROUGH * rtol)
    if rough_share > _NOTICEABLE_SHARE:
        message = (
            f"{rough_share:.0%} of the draws of pf have a relative error above "
            f"{_ROUGH * rtol:.0%}, which widens their distribution. Each one's is in "
            "`relative_error`."
        )
        diagnostics.append(Diagnostic(Code.RTOL_MISSED, message))
    zero_share = np.mean(pf == 0)
    # With nothing left random, each draw either fails or does not, and a zero is exact.
    if zero_share > _NOTICEABLE_SHARE and not all_held:
        message = (
            f"No failure was seen for {zero_share:.0%} of the draws of pf. They are given as zero, "
            "which may be too low."
        )
        diagnostics.append(Diagnostic(Code.NO_FAILURE_SEEN, message))
    return diagnostics
