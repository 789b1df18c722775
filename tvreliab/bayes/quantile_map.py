"""The map from a standard normal z to a density in one dimension: x = F^-1(Phi(z)).

In one dimension a table of the density resolves everything: narrow peaks, several modes, and the
edges that inequality evidence makes. The table's CDF F gives the normal score z of each node, and a
monotone spline through the pairs (z, x) is the map.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.special import exprel

from tvreliab.bayes.layers import Image, Reparameterised
from tvreliab.bayes.particles import impossible_data
from tvreliab.numeric.arrays import Array, log_sum_exp
from tvreliab.numeric.normal import LOG_ROOT_TAU, normal_score

# A map follows the exact density out to this normal score. Phi(-11) is 2e-28, far below any pf.
LARGEST_SCORE = 11.0
# By this much a normal log density has fallen from its peak at that score.
LARGEST_LOG_DROP = 0.5 * LARGEST_SCORE**2

# The spline
_SCORE_OVERHANG = 0.5  # nodes are kept a little beyond the largest score, so that it lies inside
_SCORE_STEPS = 1e8  # in a unit of z. Nodes within one step are merged, since z must rise strictly.
_LARGEST_LOG_DERIVATIVE = 50  # prevents an overflow in the gap between two modes
_MONOTONE_LIMIT = 2.9  # a cubic is monotone if its end derivatives are below 3 times its secant

# The table. Its first nodes are the sinh of an even grid: dense where the prior is, and out to 200
# of the prior's standard deviations.
_FIRST_GRID_END = 6
_FIRST_GRID_SIZES = (2001, 200_001)  # the second is for data that allow only a very narrow interval
_MOST_REFINEMENTS = 40  # a safeguard: about 20 cuts to a quarter reach the narrowest cell
_MOST_ADDED_NODES = 50_000  # a noisy density would be refined without end
_QUARTERS = np.array([0.25, 0.5, 0.75])
# A cell is split if it spans more than these. Smaller limits give a closer map and a longer table.
_WIDEST_SCORE_STEP = 0.04
_STEEPEST_LOG_STEP = 0.5
_LOG_DROP_ALLOWANCE = 10  # a wide region of low density can hold more mass than its height suggests
_NARROWEST_CELL = 1e-12  # relative; at a jump of the density, the splitting ends near rounding


class Quantile(NamedTuple):
    """x(z), dx/dz and d2x/dz2, each in the shape of z."""

    value: Array
    derivative: Array
    second_derivative: Array


def _tabulated_scores(x: Array, log_density: Array) -> tuple[Array, float]:
    """The normal score of each node `x`, and the log of the density's integral.

    The log density is taken to be linear between nodes. If it falls by d from its higher end p, a
    cell of width w has the mass p w (1 - exp(-d)) / d. Each tail is summed from its own end, so
    that both keep their digits.
    """
    higher_end = np.maximum(log_density[1:], log_density[:-1])
    # A cell with one impossible end holds the edge of the support somewhere, and keeps some mass.
    drop = np.nan_to_num(np.abs(np.diff(log_density)), nan=0.0, posinf=1.0)
    log_cells = higher_end + np.log(exprel(-drop) * np.diff(x))
    log_mass = float(log_sum_exp(log_cells))
    log_cdf = np.logaddexp.accumulate(np.append(-np.inf, log_cells - log_mass))
    log_survival = np.logaddexp.accumulate(np.append(-np.inf, log_cells[::-1] - log_mass))[::-1]
    return normal_score(np.minimum(log_cdf, 0.0), np.minimum(log_survival, 0.0)), log_mass


class QuantileMap:
    """The layer x = F^-1(Phi(z)) for a `log_density` that is tabulated at the rising nodes `x`.

    The density p need not be normalised. The map is a cubic Hermite spline with the exact
    derivative dx/dz = phi(z) / p(x) at its nodes, and is linear beyond the outermost ones.
    """

    def __init__(self, x: Array, log_density: Array) -> None:
        z, log_mass = _tabulated_scores(x, log_density)
        usable = (np.abs(z) <= LARGEST_SCORE + _SCORE_OVERHANG) & np.isfinite(log_density)
        kept = np.flatnonzero(usable)
        rounded_scores = np.floor(np.maximum.accumulate(z[kept]) * _SCORE_STEPS)
        _, distinct = np.unique(rounded_scores, return_index=True)
        kept = kept[distinct]
        self._z = z[kept]
        self._x = x[kept]

        log_derivative = log_mass - log_density[kept] - LOG_ROOT_TAU - 0.5 * self._z**2
        derivative = np.exp(np.minimum(log_derivative, _LARGEST_LOG_DERIVATIVE))
        secant = np.diff(self._x) / np.diff(self._z)
        flatter_secant = np.minimum(np.append(secant, np.inf), np.append(np.inf, secant))
        derivative = np.minimum(derivative, _MONOTONE_LIMIT * flatter_secant)
        self._spline = CubicHermiteSpline(self._z, self._x, derivative)

    def at(self, z: Array) -> Quantile:
        inside = z.clip(self._z[0], self._z[-1])
        derivative = self._spline(inside, 1)
        second_derivative = np.where(inside == z, self._spline(inside, 2), 0.0)
        value = self._spline(inside) + derivative * (z - inside)
        return Quantile(value, derivative, second_derivative)

    def inverse(self, x: Array) -> Array:
        """The normal score of `x`, nearly: linear interpolation, and then one Newton step."""
        z = np.interp(x, self._x, self._z)
        quantile = self.at(z)
        return np.asarray(z + (x - quantile.value) / quantile.derivative)

    def forward(self, x: Array) -> Image:
        quantile = self.at(x)
        return Image(quantile.value, np.log(quantile.derivative[:, 0]))

    def vector_jacobian_product(self, x: Array, gradient: Array, with_log_jacobian: bool) -> Array:
        quantile = self.at(x)
        product = gradient * quantile.derivative
        if with_log_jacobian:
            product = product + quantile.second_derivative / quantile.derivative
        return np.asarray(product)


def _first_table(target: Reparameterised) -> tuple[Array, Array]:
    """Nodes, and the log density at them, of which at least one is finite."""
    for count in _FIRST_GRID_SIZES:
        x = np.sinh(np.linspace(-_FIRST_GRID_END, _FIRST_GRID_END, count))
        log_density = target.log_density(x[:, None])
        if np.isfinite(log_density).any():
            return x, log_density
    raise impossible_data(target.group.data_names)


def _coarse_cells(x: Array, log_density: Array) -> Array:
    """A mask of the cells that hold too much probability, or in which the density is too steep."""
    z, _ = _tabulated_scores(x, log_density)
    wide = np.diff(z.clip(-LARGEST_SCORE, LARGEST_SCORE)) > _WIDEST_SCORE_STEP

    # A local peak matters however low it is, since a narrow mode may lie between its neighbours.
    padded = np.pad(log_density, 1, constant_values=-np.inf)
    peak = np.isfinite(log_density) & (log_density >= padded[2:]) & (log_density >= padded[:-2])
    matters = peak | (log_density > log_density.max() - LARGEST_LOG_DROP - _LOG_DROP_ALLOWANCE)
    steep = (np.abs(np.diff(log_density)) > _STEEPEST_LOG_STEP) & (matters[1:] | matters[:-1])

    divisible = np.diff(x) > _NARROWEST_CELL * (1 + abs(x[1:]))
    return np.asarray((wide | steep) & divisible)


def fit_quantile_map(target: Reparameterised) -> QuantileMap:
    """Tabulate a `target` of one dimension, splitting cells until they resolve it."""
    x, log_density = _first_table(target)
    most_nodes = len(x) + _MOST_ADDED_NODES
    for _ in range(_MOST_REFINEMENTS):
        coarse = _coarse_cells(x, log_density)
        if not coarse.any() or len(x) > most_nodes:
            break
        new = (x[:-1][coarse, None] + np.diff(x)[coarse, None] * _QUARTERS).ravel()
        x = np.append(x, new)
        log_density = np.append(log_density, target.log_density(new[:, None]))
        order = np.argsort(x)
        x, log_density = x[order], log_density[order]
    return QuantileMap(x, log_density)
