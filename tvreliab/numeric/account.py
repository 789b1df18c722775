"""The account of the time to failure: what curves, yearly figures and lifetimes are read from."""

from dataclasses import dataclass, replace

import numpy as np

from tvreliab.numeric.arrays import Array, ratio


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
        """Each step's probability given survival to its start, and the standard error of that."""
        (step_errors, errors), steps = self.known_errors, self.steps.clip(0)
        after = np.maximum(1 - self.failed, 0.0)
        before = after + steps
        pf = ratio(steps, before, np.nan)
        early = np.hypot(step_errors, pf * np.append(0.0, errors[:-1]))
        # Where most fail within the step, what survives it is the smaller part, and sets the error.
        late = np.hypot((1 - pf) * step_errors, pf * errors)
        return pf, ratio(np.where(pf < 0.5, early, late), before, np.nan)

    def with_counting_errors(self) -> "Account":
        """Where each sample fails in a single step, a step that none fell in may hide one."""
        (step_errors, errors), steps = self.known_errors, self.steps.clip(0)
        seen = steps > 1e-9 * self.failed
        one_sample = ratio(errors**2, self.failed)
        if (later := np.flatnonzero(seen[1:]) + 1).size:
            own = step_errors[later] ** 2 / steps[later]
            one_sample = np.interp(self.times, self.times[later], own)
        return replace(self, step_errors=np.where(seen, step_errors, one_sample))

    def without_errors(self) -> "Account":
        return replace(self, step_errors=None, errors=None)

    def scaled(self, factor: float, relative_error: float = 0.0) -> "Account":
        """Times a `factor`, which may have an error of its own."""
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

        Where most have failed, the share that is left then rests on the later steps and on the
        survivors, and not on the small difference between one and a noisy sum.
        """
        step_errors, errors = self.known_errors
        total = self.steps.sum() + survivors
        failed, of_failed = self.failed / total, errors / total
        # Errors that cancel in the sums, or add up, do so in the later steps as well.
        later = np.cumsum(np.append(0.0, np.square(step_errors[:0:-1])))[::-1]
        later = np.maximum(later, np.square(errors[-1]) - np.square(errors))
        of_left = np.sqrt(later + survivors_error**2) / total
        errors = np.hypot((1 - failed) * of_failed, failed * of_left)
        return Account(self.times, self.steps / total, step_errors / total, errors)
