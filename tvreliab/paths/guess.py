"""Guess what a failed anchor will add, without building its history.

An anchor's `value_alone` is known at once. Its history leaves it only a share of that: about 1 / M,
where M counts the history's failed check points. A deep failure of a weak structure has many, and a
brief peak of a load has one. So that share is predicted by a logistic regression on the anchor,
which is trained on the histories of a pilot run.

The guess decides only which histories are built, and so can cause no bias (`thinning.py`).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from tvreliab.numeric.arrays import Array, unit
from tvreliab.paths.estimator import Failures
from tvreliab.period.search import SearchedPeriod

# A pilot has a few hundred histories, which can train only a few dozen features. These limit the
# columns of u, the directions that stand in for more columns, the switches, and the processes.
_MOST_COLUMNS = 10
_MOST_DIRECTIONS, _BRANCHES_FOR_DIRECTIONS = 20, 3
_MOST_SWITCHES = 10
_MOST_PROCESSES = 8

_SHALLOWEST, _DEEPEST = 1e-300, 1e300  # of -g, so that its logarithm is finite
_LEAST_STD = 1e-9  # of a feature, which may be constant
_FEATURE_RANGE = 3  # in standard deviations: the regression is not trusted beyond its examples

# The ridge penalties keep the fit finite where features repeat or separate the examples. That of
# the intercept is next to nothing, so that the mean share stays right.
_INTERCEPT_PENALTY, _PENALTY = 1e-3, 0.3
_LEAST_MEAN_SHARE, _MOST_MEAN_SHARE = 1e-4, 0.99  # keep the first log-odds finite
_NEWTON_STEPS = 6  # a guess need not converge
_LONGEST_STEP = 2.0  # the root mean square change of the log-odds: Newton's method can overshoot


def _directions(period: SearchedPeriod) -> Array:
    """(k, size): the directions of u along which an anchor's place is a feature.

    With few columns, they are the columns. Otherwise they are the leading design points' directions
    within R, and within each process.
    """
    layout = period.problem.layout
    if layout.size <= _MOST_COLUMNS:
        return np.eye(layout.size)
    parts = [slice(layout.r_size), *(process.columns for process in layout.processes)]
    directions = []
    for branch in period.branches[:_BRANCHES_FOR_DIRECTIONS]:
        for columns in parts:
            direction = np.zeros(layout.size)
            direction[columns] = unit(branch.alpha[columns])[0]
            if direction.any():
                directions.append(direction)
    return np.array(directions[:_MOST_DIRECTIONS]).reshape(-1, layout.size)


def features_of(period: SearchedPeriod, failures: Failures) -> Array:
    """(N, features): the log of each failure's depth, then its time, state and kind of jump."""
    anchors, layout = failures.anchors, period.problem.layout
    depth = np.nan_to_num(-failures.margins.min(axis=1), nan=1.0).clip(_SHALLOWEST, _DEEPEST)
    when = (anchors.t - period.start) / period.span
    weakness = anchors.u[:, : layout.r_size] @ period.branches[0].alpha[: layout.r_size]
    acting = anchors.u * layout.active(anchors.on)  # the amplitude of a load that is off is noise
    along_directions = acting @ _directions(period).T
    switches = anchors.on[:, :_MOST_SWITCHES]
    jumps = anchors.roles[:, :_MOST_PROCESSES] > 0
    return np.column_stack(
        [np.log(depth), when, when**2, weakness**2, along_directions, switches, jumps]
    )


class Examples(NamedTuple):
    """The `features` (N, k) of anchors whose histories were built, and the `shares` they kept."""

    features: Array
    shares: Array

    @classmethod
    def of(cls, period: SearchedPeriod, failures: Failures, values: Array) -> "Examples":
        usable = failures.value_alone > 0
        shares = values[usable] / failures.value_alone[usable]
        return cls(features_of(period, failures)[usable], shares)

    @classmethod
    def joined(cls, batches: list["Examples"]) -> "Examples":
        features = np.concatenate([batch.features for batch in batches])
        return cls(features, np.concatenate([batch.shares for batch in batches]))


def _design_matrix(standardised: Array) -> Array:
    """An intercept, the features, and a power of the depth, which lets the fit bend in that."""
    z = standardised.clip(-_FEATURE_RANGE, _FEATURE_RANGE)
    return np.column_stack([np.ones(len(z)), z, np.exp(z[:, 0])])


class Guess(NamedTuple):
    """A fitted regression: from features (N, k) to the share (N,) that each anchor will keep."""

    mean: Array
    std: Array
    coefficients: Array

    @classmethod
    def fitted(cls, examples: Examples) -> "Guess":
        """By damped Newton steps on the logistic log-likelihood with a ridge penalty P.

        With p = expit(X b), a step solves (X' diag(p (1 - p)) X + P) step = X' (shares - p) - P b.
        """
        mean = examples.features.mean(axis=0)
        std = examples.features.std(axis=0) + _LEAST_STD
        x = _design_matrix((examples.features - mean) / std)
        shares = examples.shares.clip(0, 1)
        penalty = np.diag([_INTERCEPT_PENALTY, *np.full(x.shape[1] - 1, _PENALTY)])

        mean_share = np.clip(shares.mean(), _LEAST_MEAN_SHARE, _MOST_MEAN_SHARE)
        b = np.zeros(x.shape[1])
        b[0] = np.log(mean_share / (1 - mean_share))
        for _ in range(_NEWTON_STEPS):
            p = expit(x @ b)
            hessian = (x.T * p * (1 - p)) @ x + penalty
            step = np.linalg.solve(hessian, x.T @ (shares - p) - penalty @ b)
            change = float(np.sqrt(np.square(x @ step).mean()))
            b += step / max(1.0, change / _LONGEST_STEP)
        return cls(mean, std, b)

    def __call__(self, features: Array) -> Array:
        x = _design_matrix((features - self.mean) / self.std)
        return np.asarray(expit(x @ self.coefficients))
