"""The mean rate of fatigue failures, as a smooth function of the design."""

from dataclasses import dataclass

import numpy as np

from tvreliab.diagnostics import Diagnostic
from tvreliab.errors import ModelError
from tvreliab.graph.problem import Problem
from tvreliab.instant import expectation
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.lifecycle.designs import Space
from tvreliab.lifecycle.tangents import LogMeasure
from tvreliab.numeric.arrays import Array


@dataclass
class FatigueRate:
    """The mean E[h(u)] of the user's `fatigue_rate`, which takes the place of g in `problem`.

    It is used as a `Measure` is, but has no design point. In its place is the peak of h(u) phi(u),
    whose height is the mean to first order (Laplace's method). Calibration adds an `offset` to the
    log of that height.
    """

    problem: Problem
    space: Space
    offset: float = 0.0
    estimate: Estimate | None = None

    kinked = False  # a rate without a smooth peak is refused

    def __call__(self, x: Array) -> LogMeasure:
        """At the design `x`. The peak is a maximum, so its move adds nothing to the gradient."""
        problem = self.space.problem(self.problem, x)
        peaks = expectation.signed_peaks(problem, 0.0)
        if not peaks or peaks[0][0] < 0:
            raise ModelError("Costs: fatigue_rate must be a smooth, positive expression.")
        _, highest = peaks[0]

        def rate_at_the_peak(design: Array) -> float:
            designed = self.space.problem(self.problem, design)
            return float(designed.g(highest.u[None], 0.0, problem.all_on, 0)[0])

        gradient = [
            np.log(np.divide(rate_at_the_peak(step.up), rate_at_the_peak(step.down))) / step.width
            for step in self.space.steps(x)
        ]
        return LogMeasure(highest.log_height + self.offset, np.array(gradient))

    def search(self, x: Array) -> None:
        """There is nothing to keep: each call looks for the peaks afresh."""

    def calibrate(self, x: Array, run: Run, sampled: bool) -> Estimate:
        """Make it right at `x`: by importance sampling if `sampled`, and else to second order."""
        problem = self.space.problem(self.problem, x)
        peaks = expectation.signed_peaks(problem, 0.0)
        self.offset = 0.0
        first_order = self(x).log
        self.estimate = Estimate(expectation.laplace(problem, peaks, True), "laplace")
        if sampled:
            tally = expectation.sampled(problem, 0.0, peaks, run)
            self.estimate = Estimate(
                tally.mean, "importance", tally.std_error, diagnostics=tally.diagnostics(run)
            )
        self.offset = float(np.log(self.estimate.value)) - first_order
        return self.estimate

    def is_smooth(self, x: Array) -> bool:
        """It is, since a rate without a smooth peak is refused."""
        return True

    def diagnostics(self) -> list[Diagnostic]:
        """Those of the last calibration."""
        return [] if self.estimate is None else self.estimate.diagnostics
