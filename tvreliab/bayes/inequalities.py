"""Evidence that a margin is positive, followed exactly along parallel lines."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from tvreliab.bayes.groups import Group
from tvreliab.bayes.layers import Chain
from tvreliab.numeric.arrays import Array, dot, ratio, unit
from tvreliab.numeric.normal import normal_score
from tvreliab.numeric.roots import bracketed_roots

_BEYOND = 12.0  # how far past the origin and the wall a line is looked at


@dataclass(frozen=True)
class Side:
    """Walls that are all passed for good on the way along `axis`, at about `middle`."""

    group: Group
    chain: Chain
    axis: Array
    inequalities: Array
    scales: Array
    middle: float

    def _margins(self, x: Array) -> Array:
        return self.group.margin(self.chain.forward(x)[0])[:, self.inequalities] / self.scales

    def bound(self, feet: Array) -> Array:
        """Where the line through each of `feet` gets past the last wall; -inf if it always is."""
        if not len(self.inequalities):
            return np.full(len(feet), -np.inf)

        def least(s: Array, rows: Array | slice) -> Array:
            return self._margins(feet[rows] + s[:, None] * self.axis).min(axis=1)

        middle = self.middle
        grid = np.array(
            [min(middle, 0) - _BEYOND, middle - 1, middle + 1, max(middle, 0) + _BEYOND]
        )
        table = np.column_stack([least(np.full(len(feet), s), slice(None)) for s in grid])
        first = (table > 0).argmax(axis=1)
        bound, i = np.where(table[:, 0] > 0, -np.inf, grid[-1]), np.flatnonzero(first)
        ends = grid[first[i] - 1], grid[first[i]], table[i, first[i] - 1], table[i, first[i]]
        bound[i] = bracketed_roots(lambda s, rows: least(s, i[rows]), *ends, atol=1e-12)
        return bound

    def tilt(self, feet: Array, bound: Array) -> Array:
        """The gradient of `bound` in `feet`."""
        tilt, i = np.zeros(feet.shape), np.flatnonzero(np.isfinite(bound))
        if len(i):
            x = feet[i] + bound[i, None] * self.axis
            wall = self.inequalities[self._margins(x).argmin(axis=1)]
            normal = self.chain.vector_jacobian_product(
                x, self.group.normal(self.chain.forward(x)[0], wall)
            )
            tilt[i] = self.axis - ratio(normal, (normal @ self.axis)[:, None])
        return tilt


@dataclass(frozen=True)
class Inequalities:
    """Each line along the axis becomes a normal truncated to where the evidence holds."""

    lower: Side
    upper: Side  # its axis points the other way

    def _solved(self, x: Array) -> tuple[Array, ...]:
        axis = self.lower.axis
        z = x @ axis
        feet = x - z[:, None] * axis
        low = self.lower.bound(feet)
        high = np.maximum(-self.upper.bound(feet), low)
        tails = [
            np.logaddexp(log_ndtr(-z) + log_ndtr(s * low), log_ndtr(z) + log_ndtr(s * high))
            for s in (1, -1)
        ]
        along = normal_score(*np.minimum(tails, 0.0))
        near, far = (log_ndtr(np.where(low > 0, -a, b)) for a, b in ((low, high), (high, low)))
        log_slope = near + np.log(-np.expm1(far - near)) + 0.5 * (along**2 - z**2)
        return z, feet, low, high, along, log_slope

    def forward(self, x: Array) -> tuple[Array, Array]:
        _, feet, _, _, along, log_slope = self._solved(x)
        return feet + along[:, None] * self.lower.axis, log_slope

    def vector_jacobian_product(self, x: Array, gradient: Array, volume: bool) -> Array:
        z, feet, low, high, along, log_slope = self._solved(x)
        axis = self.lower.axis
        by_low = np.exp(log_ndtr(-z) + 0.5 * (along**2 - low**2))[:, None]
        by_high = np.exp(log_ndtr(z) + 0.5 * (along**2 - high**2))[:, None]
        change = np.expm1(log_slope)[:, None] * axis
        change += by_low * self.lower.tilt(feet, low) - by_high * self.upper.tilt(feet, -high)
        return np.asarray(gradient + (gradient @ axis)[:, None] * change)


def _planes(group: Group, chain: Chain, inequalities: Array) -> tuple[Array, Array, Array]:
    """Each wall's normal into the allowed side, its offset along it, and its margin's scale."""
    x = 0.01 * np.random.default_rng(0).standard_normal((len(inequalities), group.size))
    for _ in range(12):
        u = chain.forward(x)[0]
        normal, scale = unit(chain.vector_jacobian_product(x, group.normal(u, inequalities)))
        offset = dot(x, normal) - ratio(
            group.margin(u)[np.arange(len(inequalities)), inequalities], scale
        )
        offset = np.nan_to_num(offset).clip(-_BEYOND, 30)
        x = x + 0.6 * (offset[:, None] * normal - x).clip(-3, 3)
    return normal, offset, scale


def inequalities_of(group: Group, chain: Chain) -> tuple[Inequalities | None, Array]:
    """A layer for the walls that lines of one direction cross once, and a mask of the others."""
    inequalities, left = (
        np.flatnonzero(group.inequalities & ~group.soft),
        group.inequalities & ~group.soft,
    )
    if not len(inequalities):
        return None, left
    normal, offset, scale = _planes(group, chain, inequalities)
    chance = np.exp(np.maximum(log_ndtr(offset) - log_ndtr(offset.max()), -3.0))
    axis = unit(chance * np.where(normal @ normal[offset.argmax()] < -0.1, -1, 1) @ normal)[0]
    feet = np.random.default_rng(0).standard_normal((48, group.size))
    feet *= np.linspace(0, 1 + 2 / np.sqrt(group.size), len(feet))[:, None]
    feet -= (feet @ axis)[:, None] * axis
    lines = feet[:, None] + np.linspace(-8, 8, 65)[:, None] * axis
    allowed = group.margin(chain.forward(lines.reshape(-1, group.size))[0])[:, inequalities] > 0
    changes = np.diff(allowed.reshape(*lines.shape[:2], -1).astype(int), axis=1)
    sides = []
    for way in (1, -1):
        rise = way * normal @ axis
        own = (rise > 0.02) & (way * changes >= 0).all(axis=(0, 1))
        middle = float((offset[own] / rise[own]).max(initial=-_BEYOND + 2).clip(max=30))
        sides.append(Side(group, chain, way * axis, inequalities[own], scale[own], middle))
        left[inequalities[own]] = False
    return (Inequalities(*sides) if left.sum() < len(inequalities) else None), left
