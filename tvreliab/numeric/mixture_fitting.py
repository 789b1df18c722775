"""Fit a mixture to weighted states, by expectation-maximisation that does not follow noise.

The plain method gives each component the weighted mean and covariance of its states. In many
dimensions those are mostly noise, and a proposal that follows them gives wild importance weights.
So every estimate here is compared with its own sampling error, and is kept only as far as it
stands out. That error follows from the effective count of the states, (sum w)^2 / sum w^2.
"""

from typing import NamedTuple

import numpy as np

from tvreliab.numeric.arrays import TINY, Array, dot, ratio, unit
from tvreliab.numeric.mixture import Component, Mixture, States

_LEAST_COUNT = 8  # effective states, below which a component changes its weight and nothing else
_NO_WEIGHT = 1e-100  # a component with less has squares of weights that may underflow
_NEGLIGIBLE_STATE = 1e-6  # a state with less of a component's weight is skipped, for speed

# The old chances count as so many states, so that none falls to zero because a few states lack it.
_PRIOR_COUNT_OF_LOADS = 20
_PRIOR_COUNT_OF_A_BIN = 5

# A full covariance is estimated only where its eigenvectors are cheap, and the states outnumber
# the dimensions enough for the noise in its eigenvalues to be moderate.
_MOST_DIMENSIONS = 120
_STATES_FOR_A_DIMENSION = 6
_MOST_AXES = 8  # each axis costs a scalar product at every state whose density is taken
_FEW_DIMENSIONS = 8  # so few variances have no meaningful median, and are compared with one
_NOISE_ALLOWANCE = 1.2  # the edges of the band of noise are a limit, which finite samples overstep
_SIGNIFICANT = 3  # standard errors
_SAFETY = 1.2  # on fitted widths: a proposal loses little if too wide, and much if too narrow
_LEAST_SCALE = 0.02  # keeps a component from collapsing onto a few repeated states
# Floors that keep a quotient and a logarithm finite where all the states lie in a plane.
_LEAST_VARIANCE = 1e-12
_LEAST_RELATIVE_STD = 1e-9


class _Covariance(NamedTuple):
    """In the form that `Component` holds."""

    axes: Array
    scales: Array
    rest: float


def fitting_step(
    mixture: Mixture, states: States, weights: Array, inflation: float = 1.0
) -> list[Component]:
    """The components after one step of expectation-maximisation towards the weighted states.

    Each state's weight is shared among the components in proportion to their terms of the density
    there. Each component is then fitted to its shares. `inflation` is how many states count as one
    independent one, as where they come from Markov chains.
    """
    positive = weights > 0
    states = states.take(positive)
    weights = weights[positive] / weights.max()
    # A few huge weights would otherwise decide everything (Ionides 2008).
    weights = np.minimum(weights, weights.mean() * np.sqrt(len(weights)))
    shares, _ = mixture.relative_terms(states)  # (components, N)
    shares *= weights / weights.sum() / shares.sum(axis=0)
    totals = shares.sum(axis=1)
    counts = np.where(totals > _NO_WEIGHT, ratio(totals**2, dot(shares, shares)), 0.0) / inflation
    fitted = []
    for k, component in enumerate(mixture.components):
        if counts[k] >= _LEAST_COUNT:
            fitted.append(_refitted(component, states, shares[k], counts[k]))
        else:
            fitted.append(component.with_weight(float(totals[k])))
    return fitted


def _refitted(old: Component, states: States, shares: Array, count: float) -> Component:
    """One component, fitted to its `shares` (N,) of the states, which count as `count`."""
    total = float(shares.sum())
    rows = np.flatnonzero(shares > _NEGLIGIBLE_STATE * total)
    weights = shares[rows] / total
    u = states.u.take(rows, axis=0)
    centre = weights @ u
    mean = _shrunk_mean(old.mean, centre, count)
    axes, scales, rest = _covariance(u - centre, weights, count, radial=unit(mean)[0])

    trust = count / (count + _PRIOR_COUNT_OF_LOADS)
    on = trust * (weights @ states.on[rows]) + (1 - trust) * old.on
    trust = count / (count + _PRIOR_COUNT_OF_A_BIN * len(old.bin_chances))
    seen_shares = np.bincount(states.bin[rows], weights, len(old.bin_chances))
    bin_chances = trust * seen_shares + (1 - trust) * old.bin_chances
    return Component(total, mean, axes, scales, rest, on.clip(0, 1), bin_chances)


def _shrunk_mean(old_mean: Array, centre: Array, count: float) -> Array:
    """The states' `centre`, drawn back towards the old mean in the manner of James and Stein.

    The shift along the old mean's direction is one number, and is taken in full. Across it, noise
    alone gives a squared shift of (size - 1) / count, and that share of the shift is undone.
    """
    radial = unit(old_mean if old_mean.any() else centre)[0]
    shift = centre - old_mean
    across = shift - (shift @ radial) * radial
    noise_share = min(1.0, (len(centre) - 1) / count / max(float(across @ across), TINY))
    return centre - noise_share * across


def _covariance(offsets: Array, weights: Array, count: float, radial: Array) -> _Covariance:
    """The shape of the states, from their `offsets` (N, size) from their centre.

    With too few states for a full covariance, the one axis is the `radial` direction, in which a
    failure region is usually narrowest. The variance across the axes is pooled.
    """
    size = offsets.shape[1]
    if size <= min(_MOST_DIMENSIONS, count / _STATES_FOR_A_DIMENSION):
        variances, vectors = np.linalg.eigh((offsets.T * weights) @ offsets)
        distinct = _above_noise(variances, count)
        axes = vectors.T[distinct]
        along_axes = variances[distinct]
        across_axes = float(variances[~distinct].sum())
    else:
        axes = radial[None] if radial.any() else np.zeros((0, size))
        along_axes = weights @ np.square(offsets @ axes.T)
        across_axes = float(weights @ dot(offsets, offsets) - along_axes.sum())
    scales = np.maximum(_SAFETY * np.sqrt(np.maximum(along_axes, 0.0)), _LEAST_SCALE)
    return _Covariance(axes, scales, _pooled_std(across_axes, size - len(axes), count))


def _above_noise(variances: Array, count: float) -> Array:
    """Which of the rising principal `variances` differ from the bulk by more than noise.

    For a round normal, the principal standard deviations of `count` states spread over
    1 +- sqrt(size / count) times the true one. That is the band of Marchenko and Pastur.
    """
    size = len(variances)
    bulk = 1.0
    if size > _FEW_DIMENSIONS:  # their median
        bulk = float(variances[size // 2] + variances[(size - 1) // 2]) / 2
    relative_std = np.sqrt(np.maximum(variances, 0.0) / max(bulk, _LEAST_VARIANCE))
    distinct = np.abs(relative_std - 1) > _NOISE_ALLOWANCE * np.sqrt(size / count)
    most_distinct_first = np.argsort(-np.abs(np.log(relative_std + _LEAST_RELATIVE_STD)))
    distinct[most_distinct_first[_MOST_AXES:]] = False
    return distinct


def _pooled_std(total_variance: float, dimensions: int, count: float) -> float:
    """The standard deviation of directions that share a variance; one, unless it clearly is not."""
    if not dimensions:
        return 1.0
    variance = total_variance / dimensions * count / (count - 1)
    std_error = np.sqrt(2 / (dimensions * count))
    if abs(variance - 1) < _SIGNIFICANT * std_error:
        return 1.0
    return max(float(np.sqrt(max(variance, 0.0))), _LEAST_SCALE)
