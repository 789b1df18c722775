"""Fit a normal distribution to a density, from points or from the gradients at them.

A normal log density is a @ z - z @ P @ z / 2, so its gradient a - P z is linear. A regression of
gradients on their points therefore recovers a normal exactly, from any points and with no sampling
noise. Moments are noisier, but they also see what a gradient cannot: an edge, or a second mode.
"""

from typing import NamedTuple

import numpy as np

from tvreliab.bayes.groups import Group
from tvreliab.bayes.layers import Affine
from tvreliab.numeric.arrays import Array, dot, log_sum_exp

_LEAST_EIGENVALUE = 1e-14  # of a covariance, over its largest: anything smaller is rounding
_LEAST_VARIANCE = 1e-20  # keeps the root invertible if all the particles coincide
# A regression whose precision is below this, in units of the particles' own, has found a normal ten
# times as wide as they are, or none at all.
_LEAST_PRECISION = 0.01
# The fit by gradients is the less noisy, so it is chosen even if its mean log density at the
# held-out particles is lower by this much.
_GRADIENT_FIT_ALLOWANCE = 0.05
# On the covariance of weighted points. A normal that is too narrow gives unbounded weights, while
# one that is too wide only wastes some samples.
_MOMENT_INFLATION = 1.5


class NaturalParameters(NamedTuple):
    """The normal with the log density `linear` @ z - z @ `precision` @ z / 2.

    Its mean is precision^-1 @ linear.
    """

    linear: Array
    precision: Array


def symmetric_root(covariance: Array) -> Array:
    """Of all the roots, the symmetric one keeps each column closest to its own variable."""
    variances, axes = np.linalg.eigh(covariance)
    variances = np.maximum(variances, _LEAST_EIGENVALUE * variances[-1])
    return np.asarray((axes * np.sqrt(variances)) @ axes.T)


def from_gradients(z: Array, gradients: Array) -> NaturalParameters:
    """The least-squares fit of `gradients` = linear - precision @ z. Both are (N, size).

    The precision is made symmetric, but it need not be positive definite.
    """
    design = np.column_stack([np.ones(len(z)), z])
    coefficients = np.linalg.lstsq(design, gradients, rcond=None)[0]
    return NaturalParameters(coefficients[0], -0.5 * (coefficients[1:] + coefficients[1:].T))


def from_weighted_points(z: Array, log_weights: Array) -> NaturalParameters:
    """A somewhat wide normal with the mean of the weighted standard normal points `z` (N, size).

    With n effective points, their covariance counts for n / (n + size), and the identity for the
    rest. So a few heavy points cannot make the normal collapse.
    """
    size = z.shape[1]
    weights = np.exp(log_weights - log_sum_exp(log_weights))
    mean = weights @ z
    covariance = _MOMENT_INFLATION * ((z - mean).T * weights) @ (z - mean)
    credibility = 1 / (1 + size * weights @ weights)
    precision = np.linalg.inv(credibility * covariance + (1 - credibility) * np.eye(size))
    return NaturalParameters(precision @ mean, precision)


def _both_fits(u: Array, gradients: Array) -> tuple[Affine, Affine]:
    """The normal by moments, and that by gradients. If the second fails, the first stands in."""
    root = symmetric_root(np.cov(u.T) + _LEAST_VARIANCE * np.eye(u.shape[1]))
    by_moments = Affine(u.mean(axis=0), root)
    # The regression is well conditioned in the coordinates that standardise the particles.
    linear, precision = from_gradients(by_moments.inverse(u), gradients @ root)
    if not np.linalg.eigvalsh(precision)[0] > _LEAST_PRECISION:
        return by_moments, by_moments
    covariance = root @ np.linalg.inv(precision) @ root
    mean = by_moments.mean + root @ np.linalg.solve(precision, linear)
    return by_moments, Affine(mean, symmetric_root(covariance))


def _mean_negative_log_density(normal: Affine, u: Array) -> float:
    x = normal.inverse(u)
    return float(0.5 * dot(x, x).mean() + normal.log_jacobian)


def normal_for_particles(group: Group, u: Array) -> Affine:
    """The normal that fits the posterior draws `u` (N, size), by moments or by gradients.

    Both kinds are fitted to the first half of the draws. The kind that predicts the second half
    better is then fitted to all of them.
    """
    gradients = group.log_likelihood_gradient(u) - u  # of the log posterior
    half = len(u) // 2
    by_moments, by_gradients = _both_fits(u[:half], gradients[:half])
    moment_loss = _mean_negative_log_density(by_moments, u[half:])
    gradient_loss = _mean_negative_log_density(by_gradients, u[half:])

    by_moments, by_gradients = _both_fits(u, gradients)
    return by_gradients if gradient_loss < moment_loss + _GRADIENT_FIT_ALLOWANCE else by_moments
