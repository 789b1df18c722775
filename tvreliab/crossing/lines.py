"""Unbiased inner probabilities and rates, by sampling along lines through the inner space.

Lines run parallel to each inner design point's alpha, at random offsets. Each is scanned for the
intervals in which it fails, whose normal mass is then exact: a plane gives no sampling error at
all. The ends of the intervals sample the surface, for Rice's formula, and a point within each is
the state after a jump. The design points only guide the lines, and need not have converged.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from tvreliab.crossing.inner import Fields, Inner, Rows
from tvreliab.crossing.noise import Noise
from tvreliab.graph.layout import Rates
from tvreliab.numeric.arrays import Array, chunks, dot, failing, log_sum_exp, norm, ratio, unit
from tvreliab.numeric.normal import FAR, between, density, hazard, positive_part, quantile_between
from tvreliab.numeric.roots import bracketed_roots
from tvreliab.period.exposure import tilts
from tvreliab.period.velocity import Velocity

_SCAN = np.array([-1.8, -0.5, 0.1, 0.8, 2.5])  # about the design point
_CLOCKS = 3  # the most that are tried on one line


class _Intervals(NamedTuple):
    """Failed stretches. `near` is the end closer to the origin, `slope` that of -g there."""

    line: Array
    near: Array
    far: Array
    slope: Array


@dataclass(frozen=True)
class _Lines:
    """Line `i` belongs to `rows[row[i]]`, and is offset + s * direction."""

    rows: Rows
    row: Array
    offset: Array
    direction: Array
    centres: Array  # (rows, size)

    def at(self, s: Array, line: Array) -> Array:
        return self.offset[line] + s[:, None] * self.direction[self.row[line]]

    def g(self, v: Array, line: Array, on: Array | None = None) -> Array:
        row, rows = self.row[line], self.rows
        return rows.inner.problem.g(
            rows.whole(v, row), rows.t[row], rows.on[row] if on is None else on
        )

    def rates(self, v: Array, line: Array) -> Rates:
        row = self.row[line]
        return self.rows.inner.problem.rates(self.rows.whole(v, row), self.rows.t[row])

    def ownership(self, v: Array, line: Array) -> Array:
        """A partition of each point's weight between the branches of one combination."""
        share = self.rows.inner.weight(v)
        if self.rows.inner.size <= 1:
            return share
        row, (siblings, real) = self.row[line], self.rows.inner.siblings
        shared = np.flatnonzero(real[self.rows.branch[row]].sum(axis=1) > 1)
        for part in chunks(len(shared), 2**19 // (siblings.shape[1] * max(v.shape[1], 1))):
            i = shared[part]
            branch, own = self.rows.branch[row[i]], self.centres[row[i]] - v[i]
            others = self.centres[(row[i] - branch)[:, None] + siblings[branch]] - v[i, None]
            closeness = np.where(real[branch], -dot(others, others), -np.inf)
            share[i] *= np.exp(-dot(own, own) - log_sum_exp(closeness))
        return share

    def intervals(self, beta: Array) -> _Intervals:
        count = len(self.row)
        reach = np.abs(beta)[:, None] + 3
        grid = np.sort(np.hstack([beta[:, None] + _SCAN, -reach, 0 * reach, reach]), axis=1)
        grid = grid.clip(-FAR, FAR)[self.row]
        every = np.arange(count)
        g = np.column_stack([self.g(self.at(s, every), every) for s in grid.T])
        failed = ~(g > 0)
        line, k = np.nonzero(failed[:, 1:] != failed[:, :-1])
        ends = grid[line, k], grid[line, k + 1], g[line, k], g[line, k + 1]
        root = bracketed_roots(lambda s, i: self.g(self.at(s, line[i]), line[i]), *ends, atol=1e-10)
        edges, slopes = np.zeros((2, count, grid.shape[1] + 1))
        edges[:, 0], edges[:, -1], edges[line, k + 1] = -np.inf, np.inf, root
        slopes[line, k + 1] = np.abs((ends[3] - ends[2]) / (ends[1] - ends[0]))
        change = np.diff(failed.astype(np.int8), prepend=0, append=0, axis=1)
        (line, first), (_, last) = np.nonzero(change > 0), np.nonzero(change < 0)
        swap = np.abs(edges[line, last]) < np.abs(edges[line, first])
        first, last = np.where(swap, last, first), np.where(swap, first, last)
        return _Intervals(line, edges[line, first], edges[line, last], slopes[line, first])


def _depth(found: _Intervals, share: Array) -> Array:
    """The point with `share` of an interval's mass between it and the near end."""
    side = np.where(found.near < found.far, 1.0, -1.0)
    return side * quantile_between(side * found.near, side * found.far, share)


def _guides(rows: Rows, needed: Array) -> tuple[Array, Array]:
    """A direction and a distance for each `needed` row, whether or not it has a design point."""
    solved = rows.solve(tolerance=0.02, iterations=12, only=needed)
    radial, distance = unit(solved.u)
    usable = np.abs(solved.gap) < 1
    beta = np.where(usable, solved.beta, np.copysign(distance, solved.gap))
    cornered = usable & ~solved.converged & (beta > 1)
    way = np.where(cornered[:, None], radial, solved.alpha)
    way = np.where((norm(way) > 0)[:, None], way, unit(rows.start[needed])[0])
    # A mode that no inner variable moves is nowhere, or everywhere.
    idle = ~usable & (distance < 0.1)
    active = rows.inner.problem.layout.active(rows.on[needed])[:, rows.inner.fixed :]
    way = np.where(idle[:, None], unit(active.astype(float))[0], way)
    beta = np.where(idle, np.where(solved.gap > 0, FAR, -3.0), beta)
    if rows.inner.size == 1:
        way = np.where(way < 0, -1.0, 1.0)
    direction, distances = np.zeros(rows.start.shape), np.zeros(len(rows.t))
    direction[needed] = way
    distances[needed] = np.nan_to_num(np.where(cornered, distance, beta)).clip(-FAR, FAR)
    return direction, distances


def _offsets(
    rows: Rows, noise: Noise, row: Array, draw: Array, direction: Array, beta: Array
) -> tuple[Array, Array]:
    """Offsets across each line, and their weights. Half are drawn wider, or at higher rates."""
    inner = rows.inner
    active = inner.problem.layout.active(inner.on)[rows.branch[row], inner.fixed :]
    z = ndtri(noise.uniform(row, draw, inner.size)) * active
    z -= dot(z, direction[row])[:, None] * direction[row]
    dimension = np.maximum(active.sum(axis=1) - (norm(direction) > 0)[row], 0)
    width = np.sqrt(1 + np.minimum(0.25 * beta[row] ** 2 / np.maximum(dimension, 1), 4.0))
    width = np.where(inner.curved[rows.branch[row]], width, 1.0)
    shift = tilts(inner.branches)[rows.branch[row], inner.fixed :] * active
    shift -= dot(shift, direction[row])[:, None] * direction[row]
    z = np.where(draw[:, None] % 2, width[:, None] * z + shift, z)
    log_wide = 0.5 * (dot(z, z) - dot(z - shift, z - shift) / width**2) - dimension * np.log(width)
    return z, 2 / (1 + np.exp(log_wide)) / inner.keep[rows.branch[row]]


def _clock_choices(
    lines: _Lines, line: Array, noise: Noise, draw: Array
) -> list[tuple[Array, Array | float]]:
    """(a clock for each interval, its weight): each in turn, or a sample if there are many."""
    inner, row = lines.rows.inner, lines.row[line]
    if len(inner.clocks) <= _CLOCKS:
        return [(np.full(len(line), k), 1.0) for k in range(len(inner.clocks))]
    chances = inner.clock_chances[lines.rows.branch[row]]
    levels = (np.arange(_CLOCKS) + noise.uniform(row, draw)) / _CLOCKS
    picks = [(chances.cumsum(axis=1)[:, :-1] < level[:, None]).sum(axis=1) for level in levels.T]
    return [(k, 1 / (_CLOCKS * chances[np.arange(len(k)), k])) for k in picks]


def _jumps(lines: _Lines, found: _Intervals, noise: Noise, draw: Array, clock: Array) -> Array:
    """Per mass of each interval: the rate at which its `clock` jumps into it from a safe state."""
    rows, inner, row = lines.rows, lines.rows.inner, lines.row[found.line]
    (place, throw), on = inner.clocks.places, rows.on[row]
    throws = throw.max(initial=0) + 1
    random = noise.uniform(row, draw, 1 + throws + place.max() + 1)
    earlier = ndtri(random[:, 1 + throws :])[:, place]

    def margin_before(v: Array, rates: Rates) -> Array:
        lit = random[:, 1 + throw] < rates.on_fraction
        v_before, on_before = inner.clocks.before(clock, v, on, earlier, lit)
        return lines.g(v_before, found.line, on_before)

    # A weak wave can only cross from just inside the surface. Half the draws go to that sliver.
    edge = lines.at(found.near.clip(-FAR, FAR), found.line)
    sliver = ratio(margin_before(edge, lines.rates(edge, found.line)), found.slope)
    sliver = np.nan_to_num(3 * sliver * hazard(found.near * np.sign(found.far)))
    sliver = np.where((sliver > 0) & (sliver < 0.5), np.maximum(sliver, 1e-12), 1.0)
    share = np.where(random[:, 0] < 0.5, 2 * random[:, 0], (2 * random[:, 0] - 1) * sliver)
    v = lines.at(_depth(found, share), found.line)
    rates = lines.rates(v, found.line)
    rate = rates.chance(on) * inner.clocks.arrivals(rates, on)[np.arange(len(clock)), clock]
    weight = lines.ownership(v, found.line) / (0.5 + 0.5 * (share <= sliver) / sliver)
    return weight * rate * (margin_before(v, rates) > 0)


def _step_drift(lines: _Lines, line: Array, s: Array) -> Array:
    """How fast a step of g recedes along each line: from when it passes a point just beside it."""
    rows, row, gap = lines.rows, lines.row[line], 1e-4
    drift = np.zeros(len(line))
    for side in (gap, -gap):
        u = rows.whole(lines.at(s + side, line), row)

        def safe(wait: Array, i: Array, u: Array = u) -> Array:
            return rows.inner.problem.g(u[i], rows.t[row[i]] + wait, rows.on[row[i]]) > 0

        every = np.arange(len(line))
        now, low, high = safe(0 * s, every), np.full(len(line), np.nan), np.full(len(line), np.nan)
        for wait in 10.0 ** np.arange(-12, 9, 2):
            i = every[np.isnan(high)]
            i = i[safe(np.full(len(i), wait), i) != now[i]]
            low[i], high[i] = wait / 100, wait
        i = every[~np.isnan(high)]
        for _ in range(12):
            middle = np.sqrt(low[i] * high[i])
            passed = safe(middle, i) != now[i]
            low[i], high[i] = np.where(passed, low[i], middle), np.where(passed, middle, high[i])
        drift[i] += np.where(now[i], -gap, gap) / np.sqrt(low[i] * high[i])
    return drift


def _smooth(lines: _Lines, line: Array, s: Array) -> Array:
    """(3, ends): out, back and doubtful, by Rice's formula at points of the surface."""
    rows, inner, row = lines.rows, lines.rows.inner, lines.row[line]
    layout, v = inner.problem.layout, lines.at(s, line)
    u = rows.whole(v, row)
    g, du, dt = inner.problem.gradient(u, rows.t[row], rows.on[row])
    normal, length = unit(du[:, inner.fixed :])
    stepped = ~(np.abs(g) < 1e-5 * length)  # g jumps across zero: the line's direction must do
    normal = np.where(stepped[:, None], lines.direction[row], normal)
    drift = np.where(stepped, 0.0, ratio(dt, length))
    if stepped.any() and "t" in layout.g_sources:
        drift[stepped] = _step_drift(lines, line[stepped], s[stepped])
    rates, velocity = inner.problem.rates(u, rows.t[row]), Velocity(inner.problem, u, rows.t[row])
    whole = np.hstack([np.zeros((len(u), inner.fixed)), normal])
    speed, turn = velocity.speed(whole), dot(whole, velocity.mean(u))
    flux = density(s) * lines.ownership(v, line) * rates.chance(rows.on[row])
    flux /= np.maximum(np.abs(dot(normal, lines.direction[row])), 1e-3)
    # A rotation carries as much out as back, so its sampled net flow is noise, and is left out.
    out = flux * (positive_part(-drift - turn, speed) + turn / 2)
    back = flux * (positive_part(drift + turn, speed) - turn / 2)
    return np.array([out, back, inner.period.span * out * stepped * (inner.size > 1)])


def line_fields(
    inner: Inner, r: Array, times: Array, draws: int, seed: int
) -> tuple[Fields, Array]:
    """Fields with a leading axis of two independent halves, each from `draws` / 2 lines.

    Also (samples, times, branches, size): the points that guided the lines.
    """
    if not (inner.size or inner.problem.layout.processes):  # R alone decides: there are no lines
        table = np.zeros((len(Fields._fields), 1, len(r), len(times), 1))
        table[:2, 0, :, :, 0] = failing(inner.problem.histories(r, [], times[None], []))
        return Fields(*table), np.zeros((len(r), len(times), len(inner.branches), 0))
    rows, layout = inner.rows(r, times), inner.problem.layout
    noise, count = Noise(rows, draws, seed), len(rows.t)
    direction, beta = _guides(rows, noise.needed)
    single = inner.size <= 1  # then one line is the whole space, and serves every draw
    row, draw = noise.lines()
    if single:
        row, draw = row[draw == 0], draw[draw == 0]
    offset, weight = _offsets(rows, noise, row, draw, direction, beta)
    centres = np.maximum(beta, 0.0)[:, None] * direction
    lines = _Lines(rows, row, offset, direction, centres)
    found = lines.intervals(beta)
    total = np.zeros((len(Fields._fields), 2 * count))

    def add(fields: tuple[int, ...], values: Any, line: Array, half: Array) -> None:
        for field, own in zip(fields, values, strict=True):
            total[field] += np.bincount(half * count + row[line], own * weight[line], 2 * count)

    if layout.smooth or "t" in layout.g_sources:
        line, s = np.tile(found.line, 2), np.concatenate([found.near, found.far])
        line, s = line[np.isfinite(s)], s[np.isfinite(s)]
        values = _smooth(lines, line, s)
        for half in [0 * line, 0 * line + 1] if single else [2 * draw[line] // draws]:
            add((3, 4, 5), values * (1 if single else 2 / draws), line, half)

    own_draw = draw[found.line]
    if single:
        own_draw = np.tile(np.arange(draws), len(found.line))
        found = _Intervals(*(np.repeat(part, draws) for part in found))
    half, own_row = 2 * own_draw // draws, row[found.line]
    mass = between(np.minimum(found.near, found.far), np.maximum(found.near, found.far)) * 2 / draws
    v = lines.at(_depth(found, noise.uniform(own_row, own_draw)[:, 0]), found.line)
    bare = mass * lines.ownership(v, found.line)
    chance = lines.rates(v, found.line).chance(rows.on[own_row])
    add((0, 1), (bare, bare * chance), found.line, half)
    for clock, factor in _clock_choices(lines, found.line, noise, own_draw):
        jumps = factor * mass * _jumps(lines, found, noise, own_draw, clock)
        add((2, 6), [jumps, jumps * (clock == inner.clocks.slowest)], found.line, half)
    fields = Fields(*rows.by_combination(total.reshape(-1, 2, count)))
    return fields, centres.reshape(*rows.shape, inner.size)
