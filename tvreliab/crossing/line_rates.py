"""The outcrossing rates that a line's failed intervals give: by jumps, and by smooth motion.

A point within an interval is a sample of the state after a jump. The ends of an interval are
samples of the failure surface, for Rice's formula. lines.py adds both up over the lines.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from tvreliab.crossing.line_search import Intervals, Lines
from tvreliab.crossing.noise import Noise
from tvreliab.graph.layout import Rates
from tvreliab.numeric.arrays import Array, dot, ratio, unit
from tvreliab.numeric.normal import FAR, density, hazard, positive_part
from tvreliab.period.velocity import Velocity

# Each clock that is tried on an interval costs two evaluations of g. Of more, so many are sampled.
_MOST_CLOCKS = 3

# The surface layer is made so many times as deep as one jump carries the state. That depth is
# known only from a secant of g, and the layer should hold all the crossings.
_LAYER_DEPTHS = 3
# A layer with more of the interval's probability than this is sampled well enough without help.
_THICKEST_LAYER = 0.5
_THINNEST_LAYER = 1e-12  # points in a thinner one could hardly be told from the surface

# At a true root, |g| / |grad g| is about the tolerance of the search. Far above that, g has a step.
_STEP_GAP = 1e-5
# Bounds the weight 1 / |cos| of a line that grazes the surface, whose variance would be infinite.
_LEAST_COSINE = 1e-3

# A step of g is timed over this distance: short enough for a derivative, and long beside the
# tolerance of the step's position.
_STEP_DISTANCE = 1e-4
# The waits that are tried suit any unit of time. Each is `_WAIT_FACTOR` times the one before.
_WAITS = 10.0 ** np.arange(-12, 9, 2)
_WAIT_FACTOR = 100
_WAIT_BISECTIONS = 12  # they narrow a factor of 100 to about 0.1%


def clocks_to_try(
    lines: Lines, line: Array, noise: Noise, draw: Array
) -> Iterator[tuple[Array, Array | float]]:
    """Terms of the sum over the clocks: in each, a clock for every entry of `line`, and a weight.

    A few clocks are all taken in turn, with the weight 1. Of many, n are picked by systematic
    sampling with their guessed chances p, and have the weights 1 / (n p).
    """
    inner, row = lines.rows.inner, lines.row[line]
    if len(inner.clocks) <= _MOST_CLOCKS:
        for k in range(len(inner.clocks)):
            yield np.full(len(line), k), 1.0
        return
    chances = inner.clock_chances[lines.rows.branch[row]]
    thresholds = chances.cumsum(axis=1)[:, :-1]
    levels = (np.arange(_MOST_CLOCKS) + noise.uniform(row, draw)) / _MOST_CLOCKS
    for level in levels.T:
        clock = (thresholds < level[:, None]).sum(axis=1)
        yield clock, 1 / (_MOST_CLOCKS * chances[np.arange(len(clock)), clock])


def jump_rate(lines: Lines, intervals: Intervals, noise: Noise, draw: Array, clock: Array) -> Array:
    """(intervals,): the rate of crossings into each by its `clock`, over its probability.

    One point v of the interval is drawn as the state after the jump, and the clock draws the state
    before. The estimate is

        P(combination) * (rate of jumps into v) * 1{safe before} * (weight of v).

    A weak load can cross only into a thin layer at the surface, which an even draw would rarely
    hit. So v is drawn half the time from the whole interval, and half the time from that layer.
    """
    inner, line = lines.rows.inner, intervals.line
    row = lines.row[line]
    on = lines.rows.on[row]

    # One uniform number places v. The next are for the switches, and the rest for the columns.
    column_numbers, switch_numbers = inner.clocks.places
    first_for_columns = 1 + (switch_numbers.max(initial=0) + 1)
    uniforms = noise.uniform(row, draw, first_for_columns + column_numbers.max() + 1)
    position = uniforms[:, 0]
    switch_levels = uniforms[:, 1 + switch_numbers]
    fresh_v = ndtri(uniforms[:, first_for_columns:])[:, column_numbers]

    def g_before(v: Array, rates: Rates) -> Array:
        fresh_on = switch_levels < rates.on_fraction
        v_before, on_before = inner.clocks.before(clock, v, on, fresh_v, fresh_on)
        return lines.g(v_before, line, on_before)

    on_surface = lines.at(intervals.near.clip(-FAR, FAR), line)
    layer = _layer_share(intervals, g_before(on_surface, lines.rates(on_surface, line)))
    share = np.where(position < 0.5, 2 * position, (2 * position - 1) * layer)
    proposal_density = 0.5 + np.where(share <= layer, 0.5 / layer, 0.0)

    v = lines.at(intervals.quantile(share), line)
    rates = lines.rates(v, line)
    arrivals = inner.clocks.arrivals(rates, on)[np.arange(len(clock)), clock]
    rate = rates.chance(on) * arrivals
    weight = lines.point_weight(v, line) / proposal_density
    was_safe = g_before(v, rates) > 0
    return weight * rate * was_safe


def _layer_share(intervals: Intervals, g_before: Array) -> Array:
    """(intervals,): the share of each one's probability that a jump can reach from the safe set.

    `g_before` is g before a jump that ends on the surface. The same jump is still a crossing if it
    ends up to d = g_before / |dg/ds| deeper. A thin layer of depth d at s holds the share
    d phi(s) / Phi(-s) of the tail beyond s. The result is 1 where there is no thin layer.
    """
    depth = ratio(g_before, intervals.gradient)
    tail_start = intervals.near * np.sign(intervals.far)
    share = np.nan_to_num(_LAYER_DEPTHS * depth * hazard(tail_start))
    is_thin = (share > 0) & (share < _THICKEST_LAYER)
    return np.where(is_thin, np.maximum(share, _THINNEST_LAYER), 1.0)


class SmoothRates(NamedTuple):
    """What points of the surface add to the rates. Each field is (points,)."""

    out: Array
    back: Array
    on_a_step: Array  # where g jumps across zero, so that the surface's normal is not known


def smooth_rates(lines: Lines, line: Array, s: Array) -> SmoothRates:
    """Rice's formula at the points `s` where these lines meet the surface.

    Let n be the unit normal towards safety. Along n, the loads move with a normal velocity of mean
    m and standard deviation `speed`, and the surface recedes from them at `drift`. With a standard
    normal Z,

        out  = w E[max(0, -drift - m + speed Z)],    w = phi(s) P(combination) / |n . direction|,

    and `back` is the same with the signs of `drift` and m reversed. The cosine in w turns a unit of
    area across the lines into a unit of the surface.
    """
    rows, inner, row = lines.rows, lines.rows.inner, lines.row[line]
    problem, t, on = inner.problem, rows.t[row], rows.on[row]
    v = lines.at(s, line)
    u = rows.full_u(v, row)
    g, du, dt = problem.gradient(u, t, on)
    normal, gradient_norm = unit(du[:, inner.fixed :])

    # The gradient says nothing about a step, so the line's own direction stands in for its normal.
    on_a_step = ~(np.abs(g) < _STEP_GAP * gradient_norm)
    normal = np.where(on_a_step[:, None], lines.direction[row], normal)
    drift = np.where(on_a_step, 0.0, ratio(dt, gradient_norm))
    if on_a_step.any() and "t" in problem.layout.g_sources:
        drift[on_a_step] = _drift_of_step(lines, line[on_a_step], s[on_a_step])

    chance = problem.rates(u, t).chance(on)
    velocity = Velocity(problem, u, t)
    full_normal = np.hstack([np.zeros((len(u), inner.fixed)), normal])
    speed = velocity.speed(full_normal)
    mean_velocity = dot(full_normal, velocity.mean(u))
    weight = density(s) * lines.point_weight(v, line) * chance
    weight /= np.maximum(np.abs(dot(normal, lines.direction[row])), _LEAST_COSINE)

    # The mean velocity is a rotation, which carries as much out as back: m integrates to zero over
    # the surface. So m / 2 can be moved between the two, which takes its noise out of out - back.
    out = weight * (positive_part(-drift - mean_velocity, speed) + mean_velocity / 2)
    back = weight * (positive_part(drift + mean_velocity, speed) - mean_velocity / 2)
    return SmoothRates(out, back, on_a_step)


def _drift_of_step(lines: Lines, line: Array, s: Array) -> Array:
    """(N,): how fast the safe set grows along each line, at a step of g at `s`.

    A step has no derivative in time. Its speed is a short distance over the time that it takes to
    reach a point at that distance. Both sides are tried, since it may move either way.
    """
    row = lines.row[line]
    drift = np.zeros(len(line))
    for distance in (_STEP_DISTANCE, -_STEP_DISTANCE):
        u = lines.rows.full_u(lines.at(s + distance, line), row)
        is_safe, wait = _wait_for_change(lines, row, u)
        drift += np.where(is_safe, -_STEP_DISTANCE, _STEP_DISTANCE) / wait
    return drift


def _wait_for_change(lines: Lines, row: Array, u: Array) -> tuple[Array, Array]:
    """Whether each point `u` is safe at its row's time, and how soon that changes, or infinity."""
    rows = lines.rows

    def is_safe_after(wait: Array | float, i: Array) -> Array:
        return rows.inner.problem.g(u[i], rows.t[row[i]] + wait, rows.on[row[i]]) > 0

    is_safe = is_safe_after(0.0, np.arange(len(u)))
    low, high = np.full((2, len(u)), np.inf)
    for wait in _WAITS:
        waiting = np.flatnonzero(np.isinf(high))
        changed = waiting[is_safe_after(wait, waiting) != is_safe[waiting]]
        low[changed] = wait / _WAIT_FACTOR
        high[changed] = wait

    i = np.flatnonzero(np.isfinite(high))
    for _ in range(_WAIT_BISECTIONS):
        middle = np.sqrt(low[i] * high[i])
        has_changed = is_safe_after(middle, i) != is_safe[i]
        low[i] = np.where(has_changed, low[i], middle)
        high[i] = np.where(has_changed, middle, high[i])
    return is_safe, np.sqrt(low * high)
