"""Whether the samples aimed at some points of a sweep also reach the design points of another."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from tvreliab.methods.choice import Question
from tvreliab.numeric.arrays import Array

# Samples about one design point reach another of the same combination of loads within these limits.
# Wider ones would let more points share the samples, with larger weights.
_ALIKE_COSINE = 0.9  # of the angle between the alphas: 26 degrees
_ALIKE_BETA = 1.5
_ALIKE_TIME = 0.005  # of the period; narrow, because a design point may act only briefly
_LEAST_ATTENTION = 0.05  # of the share of the samples that a design point's share of pf deserves
_MAY_BE_MISSED = 2e-3  # of pf: a tenth of the default rtol


class FailureRegions(NamedTuple):
    """The design points at one point of a sweep, with a row for each.

    `when` is the time as a fraction of the period, and `share` is the first-order share of pf.
    """

    on: Array
    alpha: Array
    beta: Array
    when: Array
    share: Array

    @classmethod
    def of(cls, question: Question) -> "FailureRegions | None":
        """None if there is no design point, or a combination of loads that fails everywhere."""
        design_points = question.design_points
        if not design_points.points or any(not case.safe for case in design_points.blank):
            return None
        if question.lasting:
            points = question.period.branches
            log_shares = question.period.exposure.log_estimate
        else:
            points = design_points.points
            log_shares = np.array([point.log_probability for point in points])
        times = np.array([point.t for point in points])
        return cls(
            on=np.array([point.on for point in points]),
            alpha=np.array([point.alpha for point in points]),
            beta=np.array([point.beta for point in points]),
            when=(times - question.start) / (question.end - question.start or 1.0),
            share=softmax(log_shares),
        )

    def reached_by(self, other: "FailureRegions") -> Array:
        """Whether each of these is like some that have enough weight in `other`."""
        alike = (self.on[:, None] == other.on).all(axis=2)
        alike &= self.alpha @ other.alpha.T > _ALIKE_COSINE
        alike &= np.abs(self.beta[:, None] - other.beta) < _ALIKE_BETA
        alike &= np.abs(self.when[:, None] - other.when) < _ALIKE_TIME
        return np.asarray(alike @ other.share > _LEAST_ATTENTION * self.share)

    def covered_by(self, others: list["FailureRegions"]) -> bool:
        """Whether samples aimed at the `others` reach all but a negligible share of these."""
        reached = np.zeros(len(self.share), dtype=bool)
        for other in others:
            reached |= self.reached_by(other)
        return bool(self.share[~reached].sum() < _MAY_BE_MISSED)
