"""A layer that makes every point satisfy inequality evidence: that some margins were positive.

A proof load that was carried, or a crack that was not found, cuts a part of the space away. Drawing
points and rejecting those in that part would waste most of them if the evidence was unlikely, and
would give the design-point search a density that jumps.

Instead we choose one direction, the axis, and split each point into its coordinate z along the axis
and its foot, which is the rest: x = foot + z axis. On the line through a foot, the evidence holds
in an interval (low, high), which a root search finds. The layer keeps the foot, and replaces z by
the same quantile of a standard normal that is truncated to that interval.

The boundary may be curved, so the interval differs from line to line. A sample's weight is then in
proportion to the probability Phi(high) - Phi(low) of its line, through the layer's Jacobian.

This works for an inequality whose margin changes sign at most once along each line, and always the
same way. `fit_truncation` reports the others, which must enter the likelihood as indicators.

Throughout, x is the input of `chain`, the map that has been fitted to the rest of the data. The
margins are functions of u = chain(x).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from tvreliab.bayes.groups import Group
from tvreliab.bayes.layers import Chain, Image
from tvreliab.numeric.arrays import Array, dot, ratio, unit
from tvreliab.numeric.normal import normal_score
from tvreliab.numeric.roots import bracketed_roots

# Lengths are in standard deviations of x.

# A line is searched this far past the origin and past the expected bound. Phi(-12) is 2e-33, so a
# bound that lies further out changes nothing.
_SEARCH_RANGE = 12.0
_BOUND_TOLERANCE = 1e-12  # near rounding, so that the map is smooth enough to be differenced
_LARGEST_OFFSET = 30  # Phi(-30) is 5e-198, which a float still holds
# The expected bound stays within the search range, with room for the bracket about it.
_LEAST_EXPECTED_BOUND = -_SEARCH_RANGE + 2

# The search for each boundary's nearest point only has to give a rough direction.
_PLANE_STEPS = 12
_START_NOISE = 0.01  # a symmetric margin may have no gradient at the origin itself
_DAMPING = 0.6  # full steps oscillate on a strongly curved boundary
_LONGEST_STEP = 3  # in each coordinate, since a tangent plane holds only nearby

# The axis
_LEAST_LOG_SHARE = -3.0  # every inequality gets a say of 5%, so that the lines cross it too
_OPPOSED_COSINE = -0.1  # a normal that clearly opposes the leading one bounds the other end
_LEAST_COSINE = 0.02  # a boundary that is more nearly parallel to the lines has no stable root

# Whether a margin changes sign only once is tested on a sample of lines. If they miss a forbidden
# region inside the interval, the weights still exclude it. But an allowed region outside the
# interval would never be sampled, so the lines span all that samples are likely to reach.
_TEST_LINES = 48
_TEST_RADIUS_EXCESS = 2  # the feet lie out to this much beyond the usual radius, sqrt(size)
_TEST_POSITIONS = np.linspace(-8, 8, 65)  # along each line, in steps of a quarter


@dataclass(frozen=True)
class Bound:
    """One end of the allowed interval: the place on each line from which some inequalities hold.

    Attributes
    ----------
    axis
        (size,): the unit vector along which these margins change from negative to positive.
    inequalities
        (K,): their indices among the model's inequalities. There may be none.
    scales
        (K,): the length of each margin's gradient. Divided by it, a margin is roughly a distance,
        so that the least of several is a fair function for a root search.
    expected
        About where the bound lies on the line through the origin.
    """

    group: Group
    chain: Chain
    axis: Array
    inequalities: Array
    scales: Array
    expected: float

    def _scaled_margins(self, x: Array) -> Array:
        u = self.chain.forward(x).points
        return np.asarray(self.group.all_margins(u)[:, self.inequalities] / self.scales)

    def _least_margin(self, feet: Array, positions: Array) -> Array:
        return np.asarray(self._scaled_margins(feet + positions[:, None] * self.axis).min(axis=1))

    def position(self, feet: Array) -> Array:
        """(N,): the s beyond which all the margins are positive at foot + s axis.

        It is -inf if they are positive from the start of the search, and the end of the search if
        they never are.
        """
        if not len(self.inequalities):
            return np.full(len(feet), -np.inf)
        # Most roots lie between the two inner nodes, where the search then needs few steps.
        nodes = np.array(
            [
                min(self.expected, 0) - _SEARCH_RANGE,
                self.expected - 1,
                self.expected + 1,
                max(self.expected, 0) + _SEARCH_RANGE,
            ]
        )
        margins = np.column_stack([self._least_margin(feet, np.full(len(feet), s)) for s in nodes])
        positions = np.where(margins[:, 0] > 0, -np.inf, nodes[-1])

        first_allowed = (margins > 0).argmax(axis=1)  # zero also if no node is allowed
        lines = np.flatnonzero(first_allowed)
        after = first_allowed[lines]
        positions[lines] = bracketed_roots(
            lambda s, rows: self._least_margin(feet[lines[rows]], s),
            nodes[after - 1],
            nodes[after],
            margins[lines, after - 1],
            margins[lines, after],
            atol=_BOUND_TOLERANCE,
        )
        return positions

    def gradient(self, feet: Array, positions: Array) -> Array:
        """(N, size): how the bound, which lies at `positions`, changes with the point x.

        With n as the gradient of the margin that is zero there, implicit differentiation gives
        axis - n / (n @ axis). That has no part along the axis, since only the foot matters.
        """
        gradient = np.zeros(feet.shape)
        lines = np.flatnonzero(np.isfinite(positions))
        if len(lines):
            x = feet[lines] + positions[lines, None] * self.axis
            active = self.inequalities[self._scaled_margins(x).argmin(axis=1)]
            normal_in_u = self.group.margin_gradient(self.chain.forward(x).points, active)
            normal = self.chain.vector_jacobian_product(x, normal_in_u)
            gradient[lines] = self.axis - ratio(normal, (normal @ self.axis)[:, None])
        return gradient


class _Lines(NamedTuple):
    """N points on their lines. `feet` is (N, size), and the others are (N,).

    The layer moves each point from `z` to `moved`, which lies between `low` and `high`.
    `log_derivative` is the log of d moved / dz.
    """

    feet: Array
    z: Array
    low: Array
    high: Array
    moved: Array
    log_derivative: Array


def _log_probability_between(low: Array, high: Array) -> Array:
    """log(Phi(high) - Phi(low)). An interval above zero is mirrored, which keeps its digits."""
    log_larger = log_ndtr(np.where(low > 0, -low, high))
    log_smaller = log_ndtr(np.where(low > 0, -high, low))
    return np.asarray(log_larger + np.log(-np.expm1(log_smaller - log_larger)))


@dataclass(frozen=True)
class Truncation:
    """The layer that moves each point along its line, from z to s, where

        Phi(s) = Phi(-z) Phi(low) + Phi(z) Phi(high).

    So ds/dz = (Phi(high) - Phi(low)) phi(z) / phi(s). The foot does not move, so that is also the
    determinant of the Jacobian. The axis of `upper` is the opposite of that of `lower`, and high
    is therefore minus its position.
    """

    lower: Bound
    upper: Bound

    def _lines(self, x: Array) -> _Lines:
        """Both tails of Phi(s) are found in logs, so that s is accurate far out on either side."""
        axis = self.lower.axis
        z = x @ axis
        feet = x - z[:, None] * axis
        low = self.lower.position(feet)
        # Where the bounds cross, the interval is empty and the point's weight is zero.
        high = np.maximum(-self.upper.position(feet), low)

        log_below, log_above = log_ndtr(z), log_ndtr(-z)
        log_cdf = np.logaddexp(log_above + log_ndtr(low), log_below + log_ndtr(high))
        log_survival = np.logaddexp(log_above + log_ndtr(-low), log_below + log_ndtr(-high))
        moved = normal_score(np.minimum(log_cdf, 0.0), np.minimum(log_survival, 0.0))
        log_derivative = _log_probability_between(low, high) + 0.5 * (moved**2 - z**2)
        return _Lines(feet, z, low, high, moved, log_derivative)

    def forward(self, x: Array) -> Image:
        lines = self._lines(x)
        return Image(lines.feet + lines.moved[:, None] * self.lower.axis, lines.log_derivative)

    def vector_jacobian_product(self, x: Array, gradient: Array, with_log_jacobian: bool) -> Array:
        """The image is x + (s - z) axis, so `gradient` gains (gradient @ axis) grad(s - z).

        s depends on x through z and both bounds: ds/dlow = Phi(-z) phi(low) / phi(s), and
        ds/dhigh = Phi(z) phi(high) / phi(s).
        """
        # That would need the margins' second derivatives. No layer is fitted after this one, so
        # nothing asks for the gradient of the density under it.
        assert not with_log_jacobian
        feet, z, low, high, moved, log_derivative = self._lines(x)
        axis = self.lower.axis
        ds_dlow = np.exp(log_ndtr(-z) + 0.5 * (moved**2 - low**2))[:, None]
        ds_dhigh = np.exp(log_ndtr(z) + 0.5 * (moved**2 - high**2))[:, None]
        low_gradient = self.lower.gradient(feet, low)
        high_gradient = -self.upper.gradient(feet, -high)
        shift_gradient = np.expm1(log_derivative)[:, None] * axis
        shift_gradient += ds_dlow * low_gradient + ds_dhigh * high_gradient
        return np.asarray(gradient + (gradient @ axis)[:, None] * shift_gradient)


class _Planes(NamedTuple):
    """K linearised inequalities, each of which holds where x @ normal > offset.

    `normals` (K, size) are unit vectors. `scales` (K,) are the lengths of the margins' gradients.
    """

    normals: Array
    offsets: Array
    scales: Array


def _tangent_planes(group: Group, chain: Chain, inequalities: Array) -> _Planes:
    """Linearise each inequality near the point of its boundary that is closest to the origin.

    This is FORM's Hasofer-Lind iteration, damped, with one row of x for each inequality.
    """
    count = len(inequalities)
    x = _START_NOISE * np.random.default_rng(0).standard_normal((count, group.size))
    for _ in range(_PLANE_STEPS):
        u = chain.forward(x).points
        gradients = chain.vector_jacobian_product(x, group.margin_gradient(u, inequalities))
        normals, scales = unit(gradients)
        margins = group.all_margins(u)[np.arange(count), inequalities]
        offsets = dot(x, normals) - ratio(margins, scales)
        offsets = np.nan_to_num(offsets).clip(-_SEARCH_RANGE, _LARGEST_OFFSET)
        step = offsets[:, None] * normals - x
        x = x + _DAMPING * step.clip(-_LONGEST_STEP, _LONGEST_STEP)
    return _Planes(normals, offsets, scales)


def _common_axis(planes: _Planes) -> Array:
    """(size,): the mean of the normals, each weighted by the probability that it cuts away.

    The leading inequality is the one that cuts away most. Normals that oppose it are reversed
    first, so that the two sides of a band do not cancel.
    """
    normals, offsets, _ = planes
    log_shares = log_ndtr(offsets) - log_ndtr(offsets.max())
    shares = np.exp(np.maximum(log_shares, _LEAST_LOG_SHARE))
    opposed = normals @ normals[offsets.argmax()] < _OPPOSED_COSINE
    axis, _ = unit(np.where(opposed, -shares, shares) @ normals)
    return axis


def _sign_changes(group: Group, chain: Chain, inequalities: Array, axis: Array) -> Array:
    """(lines, steps, K): 1 where an inequality starts to hold on a test line, -1 where it stops."""
    feet = np.random.default_rng(0).standard_normal((_TEST_LINES, group.size))
    feet *= np.linspace(0, 1 + _TEST_RADIUS_EXCESS / np.sqrt(group.size), _TEST_LINES)[:, None]
    feet -= (feet @ axis)[:, None] * axis
    x = feet[:, None] + _TEST_POSITIONS[:, None] * axis
    u = chain.forward(x.reshape(-1, group.size)).points
    holds = group.all_margins(u)[:, inequalities] > 0
    return np.diff(holds.reshape(_TEST_LINES, len(_TEST_POSITIONS), -1).astype(int), axis=1)


def fit_truncation(group: Group, chain: Chain) -> tuple[Truncation | None, Array]:
    """A layer to precede `chain`, for the group's inequalities that are not yet indicators.

    It also returns a mask, over the model's inequalities, of those that the layer cannot follow.
    The layer is None if it follows none.
    """
    unfollowed = group.inequalities & ~group.indicators
    inequalities = np.flatnonzero(unfollowed)
    if not len(inequalities):
        return None, unfollowed
    planes = _tangent_planes(group, chain, inequalities)
    axis = _common_axis(planes)
    changes = _sign_changes(group, chain, inequalities, axis)

    bounds = []
    for sign in (1, -1):  # the lower bound, and then the upper one
        cosines = sign * planes.normals @ axis
        never_stops_holding = (sign * changes >= 0).all(axis=(0, 1))
        followed = (cosines > _LEAST_COSINE) & never_stops_holding
        crossings = planes.offsets[followed] / cosines[followed]  # of the line through the origin
        expected = float(min(crossings.max(initial=_LEAST_EXPECTED_BOUND), _LARGEST_OFFSET))
        indices, scales = inequalities[followed], planes.scales[followed]
        bounds.append(Bound(group, chain, sign * axis, indices, scales, expected))
        unfollowed[indices] = False

    if unfollowed[inequalities].all():
        return None, unfollowed
    return Truncation(*bounds), unfollowed
