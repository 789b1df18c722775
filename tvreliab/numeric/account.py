"""The account of the time to failure: what curves, yearly figures and lifetimes are read from."""

from dataclasses import dataclass, replace

import numpy as np

from tvreliab.numeric.arrays import Array, ratio, running_sum

_ROUNDING = 1e-9  # a step below this share of the sum so far is rounding, and no failure


@dataclass(frozen=True)
class Account:
    """The probability of a first failure in each step between the `times`.

    Every array is (times,). `steps[0]` is failure at the first time, and `steps[k]` a first
    failure after `times[k - 1]` and by `times[k]`. The errors are standard errors: `step_errors`
    of each step, and `errors` of the sum of the steps so far. An approximation has none.
    """

    times: Array
    steps: Array
    step_errors: Array | None = None
    errors: Array | None = None

    @classmethod
    def of_curve(cls, times: Array, failed: Array) -> "Account":
        """From the probability of having `failed` by each time."""
        return cls(times, np.diff(failed, prepend=0.0))

    @property
    def failed(self) -> Array:
        """The probability of having failed by each time."""
        return np.cumsum(self.steps)

    @property
    def known_errors(self) -> tuple[Array, Array]:
        """`step_errors` and `errors`, with zeros for an approximation."""
        if self.step_errors is None or self.errors is None:
            return np.zeros(len(self.times)), np.zeros(len(self.times))
        return self.step_errors, self.errors

    def from_the_start(self) -> "Account":
        """Without its first time, so that the first step includes failure at the start."""
        step_errors, errors = self.known_errors
        steps = np.append(self.steps[:2].sum(), self.steps[2:])
        return Account(self.times[1:], steps, np.append(errors[1], step_errors[2:]), errors[1:])

    def conditional(self) -> tuple[Array, Array]:
        """Each step's probability given survival to its start, and the standard error of that.

        That is pf = step / (1 - failed before it) = step / (step + survival after it). Errors are
        propagated to first order through the first form where pf is below a half, and through the
        second elsewhere: there the survivors are the smaller part, and set the error.
        """
        step_errors, errors = self.known_errors
        steps = self.steps.clip(0)
        survival_after = np.maximum(1 - self.failed, 0.0)
        survival_before = survival_after + steps
        pf = ratio(steps, survival_before, np.nan)
        errors_before = np.append(0.0, errors[:-1])
        where_few_fail = np.hypot(step_errors, pf * errors_before)
        where_most_fail = np.hypot((1 - pf) * step_errors, pf * errors)
        error = np.where(pf < 0.5, where_few_fail, where_most_fail)
        return pf, ratio(error, survival_before, np.nan)

    def with_counting_errors(self) -> "Account":
        """With what one sample would add as the error of each step in which none failed.

        This is for samples that each fail in a single step. For a count of equal samples, one of
        them adds variance / mean. That is interpolated between the steps that saw failures.
        """
        step_errors, errors = self.known_errors
        steps = self.steps.clip(0)
        seen = steps > _ROUNDING * self.failed
        seen_after_start = np.flatnonzero(seen[1:]) + 1
        if seen_after_start.size:
            where_seen = step_errors[seen_after_start] ** 2 / steps[seen_after_start]
            one_sample = np.interp(self.times, self.times[seen_after_start], where_seen)
        else:
            one_sample = ratio(errors**2, self.failed)
        return replace(self, step_errors=np.where(seen, step_errors, one_sample))

    def without_errors(self) -> "Account":
        return replace(self, step_errors=None, errors=None)

    def scaled(self, factor: float, relative_error: float = 0.0) -> "Account":
        """Times a `factor`, which may have an independent error of its own."""
        if self.step_errors is None or self.errors is None:
            return replace(self, steps=factor * self.steps)
        return Account(
            self.times,
            factor * self.steps,
            factor * np.hypot(self.step_errors, relative_error * self.steps),
            factor * np.hypot(self.errors, relative_error * self.failed),
        )

    def normalised(self, survivors: float, survivors_error: float) -> "Account":
        """Scaled so that the steps and the `survivors`, sampled for themselves, add up to one.

        The share failed by a time is F / (F + L), where F is the sum of the steps so far and L is
        what is left: the later steps and the survivors. Where most have failed, its error then
        rests on L, and not on the small difference between one and a noisy sum.
        """
        step_errors, errors = self.known_errors
        total = self.steps.sum() + survivors
        failed = self.failed / total
        error_of_failed = errors / total
        # The later steps have at least the variance of independent steps, and at least that by
        # which they raise the variance of the sum.
        later_variance = running_sum(np.square(step_errors[:0:-1]))[::-1]
        later_variance = np.maximum(later_variance, np.square(errors[-1]) - np.square(errors))
        error_of_left = np.sqrt(later_variance + survivors_error**2) / total
        errors = np.hypot((1 - failed) * error_of_failed, failed * error_of_left)
        return Account(self.times, self.steps / total, step_errors / total, errors)
