"""Tell safe points from failed ones, by logistic regression on a Gaussian kernel.

It learns from verdicts alone. So a jump, a huge value or a NaN, which spoil a fit to a function's
results, do it no harm. With z as the standardised columns, the log odds of being safe are

    intercept + z @ trend + sum over k of weights[k] kernel(z * stretch, centres[k]).

The centres are a random few of the training points, which is Nystrom's method.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from tvreliab.calls.radial_basis import kernel, stretch_for
from tvreliab.numeric.arrays import Array, chunks

_CENTRES = 120  # more would follow a finer surface, but each one slows every verdict
_WIDTH = 1.2  # of the kernel, in standard deviations of the points: it follows broad curves only
_PRIOR_STD = 100.0  # of the coefficients, in log odds: large, since a failure surface is sharp
_JITTER = 1e-8  # on the kernel's diagonal, for centres that coincide
# Where the classes can be separated, the coefficients grow by only a little in each step.
_MOST_NEWTON_STEPS = 40
_MOST_HALVINGS = 20  # of a step that does not lower the loss, which leaves a millionth of it
_CONVERGED = 0.01  # a gain in log likelihood that changes no verdict
_ROWS_AT_ONCE = 512  # whose kernel stays in the processor's cache


@dataclass(frozen=True)
class Classifier:
    """The terms of the log odds. `mean` and `spread` (columns,) standardise the points."""

    mean: Array
    spread: Array
    intercept: float
    trend: Array
    stretch: Array
    centres: Array
    weights: Array

    def __call__(self, points: Array) -> Array:
        """(N,): the log odds that each of `points` (N, columns) is safe."""
        z = (points - self.mean) / self.spread
        log_odds = self.intercept + z @ self.trend
        for rows in chunks(len(z), _ROWS_AT_ONCE):
            log_odds[rows] += kernel(z[rows] * self.stretch, self.centres, _WIDTH) @ self.weights
        return np.asarray(log_odds)


def _logistic_regression(features: Array, safe: Array) -> Array:
    """The most probable coefficients b of the log odds `features` @ b, under a normal prior.

    Newton's method minimises the sum of log(1 + exp(-sign * log odds)) + |b|^2 / (2 prior std^2),
    where the sign is positive for a `safe` point.
    """
    sign = np.where(safe, 1.0, -1.0)
    precision = _PRIOR_STD**-2

    def loss(b: Array) -> float:
        return float(np.logaddexp(0.0, -sign * (features @ b)).sum() + 0.5 * precision * b @ b)

    b = np.zeros(features.shape[1])
    for _ in range(_MOST_NEWTON_STEPS):
        p_safe = expit(features @ b)
        weighted = features * np.sqrt(p_safe * (1 - p_safe))[:, None]
        hessian = weighted.T @ weighted + precision * np.eye(len(b))
        step = np.linalg.solve(hessian, features.T @ (safe - p_safe) - precision * b)
        loss_before = loss(b)
        for _ in range(_MOST_HALVINGS):
            if loss(b + step) < loss_before:
                break
            step /= 2
        b = b + step
        if loss_before - loss(b) < _CONVERGED:
            break
    return b


def fit_classifier(points: Array, safe: Array, rng: np.random.Generator) -> Classifier:
    """Train on `points` (N, columns), and on whether each one is `safe` (N,)."""
    mean = points.mean(axis=0)
    spread = points.std(axis=0)
    spread = np.where(spread > 0, spread, 1.0)
    z = (points - mean) / spread
    linear_features = np.column_stack([np.ones(len(z)), z])
    stretch = stretch_for(np.abs(_logistic_regression(linear_features, safe)[1:]))

    # Whitened by the kernel among the centres, features with independent priors amount to a
    # Gaussian process with that kernel.
    centres = z[rng.permutation(len(z))[:_CENTRES]] * stretch
    variances, axes = np.linalg.eigh(kernel(centres, centres, _WIDTH))
    whitening = axes / np.sqrt(variances.clip(0) + _JITTER)
    kernel_features = kernel(z * stretch, centres, _WIDTH) @ whitening

    coefficients = _logistic_regression(np.hstack([linear_features, kernel_features]), safe)
    linear, whitened = np.split(coefficients, [linear_features.shape[1]])
    return Classifier(mean, spread, linear[0], linear[1:], stretch, centres, whitening @ whitened)
