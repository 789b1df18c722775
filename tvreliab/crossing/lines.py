"""Inner probabilities and rates by line sampling, which assumes nothing about the surface's shape.

An inner problem asks, for fixed R and one time, for the probability of being failed and for the
outcrossing rate. Both are integrals over the other standard normal variables v. Write

    v = z + s * direction,

where the direction is the alpha of an inner design point, and the offset z is at right angles to
it. Only z is sampled. Along each line, the intervals [a, b] of s that fail are found by a scan and
a root search (line_search.py), and the integral over s needs no sampling for a probability:

    P(failed)     = E_z[ sum over the intervals of Phi(b) - Phi(a) ]
    rate of jumps = E_z[ sum over the intervals of (Phi(b) - Phi(a)) * J ]
    smooth rate   = E_z[ sum over their finite ends s of phi(s) * (mean outward speed) / |cos| ].

J is the rate of jumps that lead from a safe state to a random point of the interval, and cos is
between the line and the surface's normal (line_rates.py). For a plane all lines are alike, so its
probability has no sampling error. The design points only guide the lines: a poor one adds noise,
and the estimates stay unbiased as long as the scan meets every interval.

A *row* is one inner problem: a sample of R, a time and a branch, which is one of the period's
design points. Each row has `draws` lines. The branches of one on/off combination of the loads
share each failed point between them, so that their results add up.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from tvreliab.crossing.inner import InnerProblems, InnerResults, Rows, TangentPlanes
from tvreliab.crossing.line_rates import clocks_to_try, jump_rate, smooth_rates
from tvreliab.crossing.line_search import Intervals, Lines
from tvreliab.crossing.noise import Noise
from tvreliab.numeric.arrays import Array, dot, failing, norm, unit
from tvreliab.numeric.normal import FAR
from tvreliab.period.exposure import tilts

# A guide need not be exact, and each iteration costs a gradient in every row.
_TOLERANCE = 0.02
_ITERATIONS = 12
# When such a search has reached the surface, and from which beta on a stall means a kink. Both are
# stricter than in planes.py. So short a search often ends early on a smooth surface, and its ray
# is a poor guide near the origin. A row that fails these tests still gets its lines.
_LARGEST_GAP = 1
_LEAST_KINK_BETA = 1

# A search that ends this near the origin, and off the surface, found no gradient to follow.
_NEAR_ORIGIN = 0.1
# If such a row is failed, its scan is centred here, so that it spans -6 < s < 6.
_BETA_IF_ALWAYS_FAILED = -3.0

# A surface that bends round the origin fails at offsets of the order of beta. The wide offsets add
# this share of beta^2 to their mean square, spread over their dimensions.
_WIDENING = 0.25
_MOST_ADDED_VARIANCE = 4.0  # in one dimension; much wider offsets would nearly all weigh nothing


def line_results(
    inner: InnerProblems, r: Array, times: Array, draws: int, seed: int
) -> tuple[InnerResults, Array]:
    """The inner results for the samples `r` (samples, fixed), from `draws` lines in each row.

    Each field is (2, samples, times, combinations). The first axis holds two independent estimates,
    each from half of the lines. Also returns (samples, times, branches, inner size): the points
    that guided the lines.
    """
    layout = inner.problem.layout
    if not inner.size and not layout.processes:
        no_points = np.zeros((len(r), len(times), len(inner.branches), 0))
        return _decided_by_r(inner, r, times), no_points

    rows = inner.rows(r, times)
    noise = Noise(rows, draws, seed)
    guides = _guides(rows, noise.needed_rows)
    row, draw = noise.lines()
    if inner.is_one_line:  # every draw would give the same line, so it is searched only once
        is_first = draw == 0
        row, draw = row[is_first], draw[is_first]
    offset, weight = _offsets(rows, noise, row, draw, guides)
    design_points = np.maximum(guides.beta, 0.0)[:, None] * guides.direction
    lines = Lines(rows, row, offset, guides.direction, design_points)
    intervals = lines.failed_intervals(guides.beta)

    sums = _Sums(lines, noise, draw, weight, InnerResults.zeros(2, len(rows)))
    if layout.smooth or "t" in layout.g_sources:
        sums.add_smooth_motion(intervals)
    sums.add_failure_and_jumps(intervals)
    return rows.by_combination(sums.totals), design_points.reshape(*rows.shape, inner.size)


def _decided_by_r(inner: InnerProblems, r: Array, times: Array) -> InnerResults:
    """With no inner variable, P(failed) is 0 or 1. There is one estimate and one combination."""
    results = InnerResults.zeros(1, len(r), len(times), 1)
    is_failed = failing(inner.problem.histories(r, [], times[None], []))
    results.failed_given_on[0, :, :, 0] = is_failed
    results.failed[0, :, :, 0] = is_failed
    return results


class _Guides(NamedTuple):
    """Where the lines of each row point, and the s at which they are expected to begin to fail."""

    direction: Array  # (rows, inner size)
    beta: Array  # (rows,)


def _guides(rows: Rows, needed: Array) -> _Guides:
    """A guide for each `needed` row, whether or not it has a design point. The others get zeros."""
    inner = rows.inner
    solved = rows.solve(_TOLERANCE, _ITERATIONS, only=needed)
    direction, beta, reached = TangentPlanes.of(solved, _LARGEST_GAP, _LEAST_KINK_BETA)
    # If the surface was not reached, the scan is centred as far out as the search went.
    _, distance = unit(solved.u)
    beta = np.where(reached, beta, np.copysign(distance, solved.gap))

    # Where g is flat at the end of the search, the branch's own design point gives the direction.
    has_direction = norm(direction) > 0
    direction = np.where(has_direction[:, None], direction, unit(rows.start[needed])[0])

    # A mode that no inner variable moves fails nowhere or everywhere. Any direction serves, among
    # the variables that act in its combination.
    unmoved = ~reached & (distance < _NEAR_ORIGIN)
    active = inner.problem.layout.active(rows.on[needed])[:, inner.fixed :]
    direction = np.where(unmoved[:, None], unit(active.astype(float))[0], direction)
    beta = np.where(unmoved, np.where(solved.gap > 0, FAR, _BETA_IF_ALWAYS_FAILED), beta)

    if inner.size == 1:  # the only line must not have a direction of zero
        direction = np.where(direction < 0, -1.0, 1.0)
    guides = _Guides(np.zeros(rows.start.shape), np.zeros(len(rows)))
    guides.direction[needed] = direction
    guides.beta[needed] = np.nan_to_num(beta).clip(-FAR, FAR)
    return guides


def _offsets(
    rows: Rows, noise: Noise, row: Array, draw: Array, guides: _Guides
) -> tuple[Array, Array]:
    """The offset z (lines, inner size) of each line, and its importance weight (lines,).

    The even draws follow the true density phi. The odd ones follow a normal q that is wider if the
    surface is curved, and is shifted to where random rates make the combination likeliest. All
    have the weight of that mixture,

        phi(z) / (phi(z) / 2 + q(z) / 2),

    which is at most 2. It is also divided by the probability that the branch got lines at all.
    """
    inner, branch, direction = rows.inner, rows.branch[row], guides.direction[row]
    # The variables of a load that is off have no effect, and stay at zero.
    active = inner.problem.layout.active(inner.on)[branch, inner.fixed :]
    dimension = active.sum(axis=1) - np.where(norm(guides.direction) > 0, 1, 0)[row]
    dimension = np.maximum(dimension, 0)

    z = ndtri(noise.uniform(row, draw, inner.size)) * active
    z -= dot(z, direction)[:, None] * direction

    added_variance = _WIDENING * guides.beta[row] ** 2 / np.maximum(dimension, 1)
    width = np.sqrt(1 + np.minimum(added_variance, _MOST_ADDED_VARIANCE))
    width = np.where(inner.curved[branch], width, 1.0)
    shift = tilts(inner.branches)[branch, inner.fixed :] * active
    shift -= dot(shift, direction)[:, None] * direction
    is_odd = draw % 2 == 1
    z = np.where(is_odd[:, None], width[:, None] * z + shift, z)

    exponent = 0.5 * (dot(z, z) - dot(z - shift, z - shift) / width**2)
    q_over_phi = np.exp(exponent - dimension * np.log(width))
    return z, 2 / (1 + q_over_phi) / inner.line_chances[branch]


@dataclass(frozen=True)
class _Sums:
    """The weighted means over the lines of each half and row, built up in `totals`."""

    lines: Lines
    noise: Noise
    draw: Array  # (lines,): the number of each among the draws of its row
    weight: Array  # (lines,)
    totals: InnerResults  # each field is (2, rows)

    def _add(self, total: Array, values: Array, line: Array, half: Array | int) -> None:
        """Add each of `values`, times the weight of its `line`, to that line's row in a `half`."""
        cell = half * len(self.lines.rows) + self.lines.row[line]
        total += np.bincount(cell, values * self.weight[line], total.size).reshape(total.shape)

    def add_smooth_motion(self, intervals: Intervals) -> None:
        """Add the rates `out` and `back`, from the finite ends of the intervals."""
        inner, totals = self.lines.rows.inner, self.totals
        ends = np.concatenate([intervals.near, intervals.far])
        is_finite = np.isfinite(ends)
        line = np.tile(intervals.line, 2)[is_finite]
        rates = smooth_rates(self.lines, line, ends[is_finite])
        if inner.is_one_line:  # nothing is sampled, and even a step's normal is known
            for both in (0, 1):
                self._add(totals.out, rates.out, line, both)
                self._add(totals.back, rates.back, line, both)
            return
        half = self.noise.half_of(self.draw[line])
        per_line = 2 / self.noise.draws
        crossings_at_steps = np.where(rates.on_a_step, inner.period.span * rates.out, 0.0)
        self._add(totals.out, rates.out * per_line, line, half)
        self._add(totals.back, rates.back * per_line, line, half)
        self._add(totals.unreliable, crossings_at_steps * per_line, line, half)

    def add_failure_and_jumps(self, intervals: Intervals) -> None:
        """Add the probabilities of being failed and the rate of jumps, from the intervals."""
        lines, noise, totals = self.lines, self.noise, self.totals
        inner = lines.rows.inner
        draw = self.draw[intervals.line]
        if (
            inner.is_one_line
        ):  # the draws share their line, but each has points and jumps of its own
            draw = np.tile(np.arange(noise.draws), len(intervals.line))
            intervals = Intervals(*(np.repeat(field, noise.draws) for field in intervals))
        line, half = intervals.line, noise.half_of(draw)
        row = lines.row[line]
        probability = intervals.probability * 2 / noise.draws

        # The weight and the combination's chance may vary along an interval, so a point is drawn.
        v = lines.at(intervals.quantile(noise.uniform(row, draw)[:, 0]), line)
        failed_given_on = probability * lines.point_weight(v, line)
        chance = lines.rates(v, line).chance(lines.rows.on[row])
        self._add(totals.failed_given_on, failed_given_on, line, half)
        self._add(totals.failed, failed_given_on * chance, line, half)

        for clock, clock_weight in clocks_to_try(lines, line, noise, draw):
            jumps = clock_weight * probability * jump_rate(lines, intervals, noise, draw, clock)
            by_slowest = np.where(clock == inner.clocks.slowest, jumps, 0.0)
            self._add(totals.jumps, jumps, line, half)
            self._add(totals.slowest_redraws, by_slowest, line, half)
