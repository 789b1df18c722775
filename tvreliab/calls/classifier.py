"""Tell safe points from failed ones, by logistic regression on a Gaussian kernel.

It learns from verdicts alone. So a jump, a huge value or a NaN, which spoil a fit to a function's
results, do it no harm. The kernel is reduced to a few centres by Nystrom's method.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from tvreliab.calls.surrogate import kernel
from tvreliab.numeric.arrays import Array, chunks

_CENTRES = 120  # each one slows every verdict
_WIDTH = 1.2  # of the kernel, in standard deviations of the points
_LOG_ODDS = 100.0  # the prior scale of the coefficients: large, since a failure surface is sharp
_LEAST_STRETCH = 0.15  # keeps a column that has no linear effect from being ignored
_JITTER = 1e-8  # on the kernel's diagonal, for centres that coincide
_NEWTON_STEPS = 40
_HALVINGS = 20  # of a step that does not lower the loss
_CONVERGED = 0.01  # a gain in log likelihood that changes no verdict
_ROWS = 512  # at once, whose kernel stays in the processor's cache


@dataclass(frozen=True)
class Classifier:
    """A linear trend in the standardised columns, and a kernel in them times `stretch`."""

    mean: Array
    spread: Array
    trend: Array  # the constant first
    stretch: Array
    centres: Array
    weights: Array

    def __call__(self, points: Array) -> Array:
        """(N,): the log odds that each point is safe."""
        z = (points - self.mean) / self.spread
        log_odds = self.trend[0] + z @ self.trend[1:]
        for rows in chunks(len(z), _ROWS):
            log_odds[rows] += kernel(z[rows] * self.stretch, self.centres, _WIDTH) @ self.weights
        return np.asarray(log_odds)


def _regression(design: Array, safe: Array) -> Array:
    """The most probable coefficients of the log odds, by Newton's method."""
    sign, precision = np.where(safe, 1.0, -1.0), _LOG_ODDS**-2

    def loss(b: Array) -> float:
        return float(np.logaddexp(0.0, -sign * (design @ b)).sum() + 0.5 * precision * b @ b)

    b = np.zeros(design.shape[1])
    for _ in range(_NEWTON_STEPS):
        p = expit(design @ b)
        weighted = design * np.sqrt(p * (1 - p))[:, None]
        hessian = weighted.T @ weighted + precision * np.eye(len(b))
        step = np.linalg.solve(hessian, design.T @ (safe - p) - precision * b)
        before = loss(b)
        for _ in range(_HALVINGS):
            if loss(b + step) < before:
                break
            step /= 2
        b = b + step
        if before - loss(b) < _CONVERGED:
            break
    return b


def trained(points: Array, safe: Array, rng: np.random.Generator) -> Classifier:
    """On `points` (N, columns) and whether each one is `safe`."""
    mean, spread = points.mean(axis=0), points.std(axis=0)
    spread = np.where(spread > 0, spread, 1.0)
    z = (points - mean) / spread
    linear = np.column_stack([np.ones(len(z)), z])
    # Distances count for more along the columns that matter more.
    effects = np.abs(_regression(linear, safe)[1:])
    stretch = np.sqrt(_LEAST_STRETCH + effects / (effects.max() or 1.0))
    stretch /= np.linalg.norm(stretch)
    centres = z[rng.permutation(len(z))[:_CENTRES]] * stretch
    variances, axes = np.linalg.eigh(kernel(centres, centres, _WIDTH))
    whitening = axes / np.sqrt(variances.clip(0) + _JITTER)
    curved = kernel(z * stretch, centres, _WIDTH) @ whitening
    trend, weights = np.split(_regression(np.hstack([linear, curved]), safe), [linear.shape[1]])
    return Classifier(mean, spread, trend, stretch, centres, whitening @ weights)
