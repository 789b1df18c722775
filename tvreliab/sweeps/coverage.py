"""Whether the samples aimed at some points of a sweep also reach the ways to fail of another."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from tvreliab.methods.choice import Question
from tvreliab.numeric.arrays import Array

_MATTERS = 2e-3  # the share of pf from which a way to fail must be reached


class Ways(NamedTuple):
    """A row for each design point. `when` is a fraction of the period."""

    on: Array
    alpha: Array
    beta: Array
    when: Array
    share: Array

    @classmethod
    def of(cls, question: Question) -> "Ways | None":
        """None if there is failure that no design point describes."""
        found = question.found
        if not found.points or any(not case.safe for case in found.blank):
            return None
        if question.lasting:
            points, logs = question.period.branches, question.period.exposure.log_estimate
        else:
            points, logs = found.points, np.array([p.log_probability for p in found.points])
        on, alpha, beta, t = (
            np.array([getattr(p, name) for p in points]) for name in ("on", "alpha", "beta", "t")
        )
        when = (t - question.start) / (question.end - question.start or 1.0)
        return cls(on, alpha, beta, when, softmax(logs))

    def reached(self, other: "Ways") -> Array:
        """Whether each of these is like one that has weight in `other`."""
        alike = (self.on[:, None] == other.on).all(axis=2) & (self.alpha @ other.alpha.T > 0.9)
        alike &= np.abs(self.beta[:, None] - other.beta) < 1.5
        alike &= np.abs(self.when[:, None] - other.when) < 0.005
        return np.asarray(alike @ other.share > 0.05 * self.share)

    def missed(self, others: list["Ways"]) -> bool:
        reached = np.zeros(len(self.share), dtype=bool)
        for other in others:
            reached |= self.reached(other)
        return not self.share[~reached].sum() < _MATTERS
