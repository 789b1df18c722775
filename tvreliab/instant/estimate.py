"""What every method hands back, and the running sums that a sampled one rests on."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaincinv

from tvreliab.calls.session import Session
from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.graph.problem import Problem
from tvreliab.numeric.account import Account
from tvreliab.numeric.arrays import TINY, Array, distinct_rows, ratio
from tvreliab.numeric.mixture import Mixture
from tvreliab.workers.pool import Pool

# Two estimates disagree if they differ by this many standard errors. Chance alone does that about
# once in 2,000 comparisons.
SIGNIFICANT = 3.5
# Intervals are for 95%.
LOWER_LEVEL = 0.025
UPPER_LEVEL = 0.975
_Z95 = 1.959964
_LARGEST_LOG_FACTOR = 50.0  # keeps the factor of a hopeless estimate's interval finite

# A standard error from a few large weights is itself unreliable. So sampling goes on until there
# are this many failures in effect, and no sample carries more than this share of the estimate.
_LEAST_EFFECTIVE = 300
_LARGEST_SHARE = 0.01
# If the budget ends first, a result gets a warning only where it is well short of those.
_WARNED_EFFECTIVE = 100
_WARNED_TOTAL_OVER_LARGEST = 20
# Neither applies to samples that hardly differ: enough for a variance, and with a cov under 10%.
_EVEN_COUNT = 30
_EVEN_EFFECTIVE_SHARE = 0.99

_CANCELLING = 0.1  # a negative sample above this share of its batch's largest is no mere correction
_CLEAR_VARIANCE = 4  # standard errors; strict, because every variable is tested


@dataclass
class Estimate:
    """A probability and its diagnostics, by column and index; the results layer adds the names.

    Attributes
    ----------
    std_error, interval
        The sampling error and the 95% interval. An approximation has neither.
    influence, modes, combinations
        How the failures divide among the columns of u (size,), the failure modes (modes,), and the
        combinations of loads, keyed by `on.tobytes()`. Each may be in any scale.
    account
        The distribution of the time to failure, over a period.
    undefined
        The share of `value` that comes from states where g is NaN.
    details
        Figures that only this method finds.
    sampler
        What an importance sampler drew from, for a sweep to share. Over a period, the mixture comes
        after its `paths.anchors.Slots`, a type that this layer cannot import.
    """

    value: float
    method: str
    std_error: float | None = None
    interval: tuple[float, float] | None = None
    diagnostics: list[Diagnostic] = field(default_factory=list)
    influence: Array | None = None
    modes: Array | None = None
    combinations: dict[bytes, float] = field(default_factory=dict)
    account: Account | None = None
    undefined: float = 0.0
    details: dict[str, float] = field(default_factory=dict)
    sampler: Mixture | tuple[Any, Mixture] | None = None

    def without_errors(self) -> "Estimate":
        """For an approximation, whose sampling error says nothing of how far off it is."""
        account = None if self.account is None else self.account.without_errors()
        return replace(self, std_error=None, interval=None, account=account)


@dataclass(frozen=True)
class Run:
    """The settings of one analysis. `progress` takes the fraction done.

    With a `costly` session, the samples that count call the external functions themselves, in
    place of their surrogates, and the budget is one of calls.
    """

    rtol: float
    rng: np.random.Generator
    max_evaluations: float
    progress: Callable[[float], None] = lambda fraction: None
    pool: Pool = field(default_factory=Pool)
    costly: Session | None = None
    adjustable: bool = False  # whether the user can set `max_evaluations`

    def spent(self, problem: Problem) -> int:
        """How much of `max_evaluations` is used."""
        return problem.evaluations if self.costly is None else self.costly.calls

    def sampling(self) -> AbstractContextManager[None]:
        """The context in which to draw the samples that count."""
        return nullcontext() if self.costly is None else self.costly.exactly()


def interval_of(value: float, std_error: float, z: float = _Z95) -> tuple[float, float]:
    """value * exp(+- z std_error / value), which suits the skewness of a sum of weights."""
    if not value > 0:
        return 0.0, min(1.0, z * std_error)
    factor = float(np.exp(min(z * std_error / value, _LARGEST_LOG_FACTOR)))
    return min(value / factor, 1.0), min(value * factor, 1.0)


class _StepSums(NamedTuple):
    """The sums over samples that an `Account` is made from."""

    totals: Array  # (times,): of what each sample adds to each step
    scale: Array | float  # of the squares, for each time or for all
    squares: Array  # (2, times): of the steps and of their running sums, over `scale` squared

    def plus(self, other: "_StepSums") -> "_StepSums":
        scale = np.maximum(other.scale, self.scale)
        squares = self.squares * (self.scale / scale) ** 2
        squares = squares + other.squares * (other.scale / scale) ** 2
        return _StepSums(self.totals + other.totals, scale, squares)


class Tally:
    """Running sums of weighted samples, in memory that does not grow with their number.

    `add` takes the samples whose mean is the estimate. The `note` methods record further sums over
    the same samples, and `merge` joins the tallies of separate batches.

    Attributes
    ----------
    count
        The number of samples, including those that are zero.
    scale, total, squares
        The largest sample in magnitude, and the sums of the samples and of their squares in units
        of it. Squares of 1e-200 then survive, and 1 / `total` is the largest sample's share.
    signed
        Whether samples cancel, so that `effective` and the largest share mean nothing.
    sums
        Unscaled sums, by the names under which methods `note` them; divide by `count` for a mean.
        A name belongs to the method that notes it, except for three kinds of key that are read
        here: "first" and "second" (see `note_moments`), and bytes (see `combinations`).
    strata
        A tally for each stratum, where a batch serves several estimates.
    """

    def __init__(self) -> None:
        self.count = 0
        self.scale = 0.0
        self.total = 0.0
        self.squares = 0.0
        self.signed = False
        self.sums: dict[str | bytes, Any] = {}  # each a float or an array, as its owner knows
        self.strata: dict[int, Tally] = {}
        self._by_mode: Array | None = None
        self._undefined = 0.0
        self._steps: _StepSums | None = None

    def add(self, values: Array, count: int | None = None) -> None:
        """Add `count` samples: `values`, and zeros for the rest."""
        self.count += len(values) if count is None else count
        largest = float(np.abs(values).max(initial=0.0))
        self.signed |= bool((values < -_CANCELLING * largest).any())
        if largest > self.scale:
            shrink = self.scale / largest
            self.total *= shrink
            self.squares *= shrink**2
            self.scale = largest
        if largest > 0:
            values = values / self.scale
            self.total += float(values.sum())
            self.squares += float(values @ values)

    def merge(self, other: "Tally") -> None:
        """Add all that `other` holds."""
        self.count += other.count
        self.signed |= other.signed
        scale = max(self.scale, other.scale)
        if scale:
            mine, its = self.scale / scale, other.scale / scale
            self.total = self.total * mine + other.total * its
            self.squares = self.squares * mine**2 + other.squares * its**2
            self.scale = scale
        if other._steps is not None:
            self._note_steps(other._steps)
        if other._by_mode is not None:
            self._note_modes(other._by_mode, other._undefined)
        for key, amount in other.sums.items():
            self.note(key, amount)
        for number, stratum in other.strata.items():
            self.strata.setdefault(number, Tally()).merge(stratum)

    def note(self, key: str | bytes, amount: Array | float) -> None:
        """Add to one of the `sums`."""
        self.sums[key] = self.sums.get(key, 0.0) + amount

    def note_moments(self, first: Array, second: Array) -> None:
        """Record the sums (size,) of value * u and of value * u^2, which give the `influence`."""
        self.note("first", first)
        self.note("second", second)

    def _note_modes(self, by_mode: Array, undefined: float) -> None:
        self._by_mode = by_mode if self._by_mode is None else self._by_mode + by_mode
        self._undefined += undefined

    def _note_steps(self, steps: _StepSums) -> None:
        self._steps = steps if self._steps is None else self._steps.plus(steps)

    def note_states(self, u: Array, on: Array, margins: Array, values: Array) -> None:
        """Record where the failures lie. The modes that fail, by `margins`, share each value."""
        self.note_moments(values @ u, values @ (u * u))
        failed = ~(margins > 0)
        only_by_nan = np.isnan(margins).any(axis=1) & ~(margins <= 0).any(axis=1)
        by_mode = (values / np.maximum(failed.sum(axis=1), 1)) @ failed
        self._note_modes(by_mode, float(values @ only_by_nan))
        if on.shape[1]:
            first, group = distinct_rows(on)
            for combination, amount in zip(on[first], np.bincount(group, values), strict=True):
                self.note(combination.tobytes(), amount)

    def note_curve(self, values: Array) -> None:
        """Record (N, times): each sample's weighted probability of having failed by each time."""
        steps = np.diff(values, axis=1, prepend=0.0)
        scale = np.abs(values).max(axis=0, initial=TINY)
        squares = np.array([np.square(terms / scale).sum(axis=0) for terms in (steps, values)])
        self._note_steps(_StepSums(steps.sum(axis=0), scale, squares))

    def note_failures(
        self, size: int, step: Array, values: Array, later: tuple[Array, Array] | None = None
    ) -> None:
        """Record samples that each add their value to one `step` of an account of `size` times.

        With `later`, which is (step, values) too, each adds a second value at that step or after.
        A sample's running sum is then a after its first step, and a + b after its second.
        """
        later_step, later_values = later or (step, np.zeros(len(values)))
        scale = max(np.abs(values).max(initial=TINY), np.abs(later_values).max(initial=0.0))
        a, b = values / scale, later_values / scale

        def by_step(at_first: Array, at_second: Array) -> Array:
            return np.bincount(step, at_first, size) + np.bincount(later_step, at_second, size)

        cross_term = np.where(step == later_step, 2 * a * b, 0.0)
        of_steps = by_step(a**2 + cross_term, b**2)
        of_running_sums = np.cumsum(by_step(a**2, (a + b) ** 2 - a**2))
        squares = np.array([of_steps, of_running_sums])
        self._note_steps(_StepSums(by_step(values, later_values), scale, squares))

    def account(self, times: Array) -> Account:
        """What `note_curve` or `note_failures` has recorded."""
        if self._steps is None:
            return Account(times, np.zeros(len(times)), np.zeros(len(times)), np.zeros(len(times)))
        totals, scale, squares = self._steps
        steps = totals / self.count
        means = np.array([steps, np.cumsum(steps)]) / scale
        variances = np.maximum(squares / self.count - np.square(means), 0.0)
        step_errors, errors = scale * np.sqrt(variances / max(self.count - 1, 1))
        return Account(times, steps, step_errors, errors)

    @property
    def mean(self) -> float:
        return self.scale * self.total / max(self.count, 1)

    @property
    def std_error(self) -> float:
        n = max(self.count, 2)
        return self.scale * float(np.sqrt(max(self.squares - self.total**2 / n, 0.0) / n / (n - 1)))

    @property
    def effective(self) -> float:
        """The number of failures in effect: (sum of values)^2 / sum of their squares."""
        return self.total**2 / self.squares if self.squares else 0.0

    @property
    def even(self) -> bool:
        """Whether the samples hardly differ, as when each is already an integral."""
        return self.count >= _EVEN_COUNT and self.effective > _EVEN_EFFECTIVE_SHARE * self.count

    @property
    def combinations(self) -> dict[bytes, float]:
        """The sum of the values for each combination of loads, by `on.tobytes()`."""
        return {key: amount for key, amount in self.sums.items() if isinstance(key, bytes)}

    def shortfall(self, rtol: float) -> float:
        """How many times the present number of samples is needed; at most 1 once it is enough."""
        if not self.total:
            return np.inf
        for_rtol = (self.std_error / (rtol * abs(self.mean))) ** 2
        if self.even:
            return for_rtol
        largest_share = 1 / abs(self.total)
        return max(for_rtol, _LEAST_EFFECTIVE / self.effective, largest_share / _LARGEST_SHARE)

    def shortfall_by_step(self, rtol: float) -> float:
        """The same for each step of its account in which something failed."""
        if not self.total or self._steps is None:
            return np.inf
        account = self.account(np.zeros(len(self._steps.totals))).from_the_start()
        step_errors, _ = account.known_errors
        worst = ratio(step_errors, account.steps).max()
        # The total needs no accuracy of its own, but still needs enough failures.
        return max(float(worst / rtol) ** 2, self.shortfall(1.0))

    def influence(self) -> Array | None:
        """(size,): the squared mean of each u given failure, plus its variance in excess of one.

        Beyond a plane this is proportional to alpha^2. The variance shows a variable that fails on
        both sides. Each part counts only as far as it stands out from its sampling noise.
        """
        if "first" not in self.sums or not self.total:
            return None
        total = self.scale * self.total
        squared_mean = np.square(self.sums["first"] / total)
        excess_variance = self.sums["second"] / total - squared_mean - 1
        noise = 1 / self.effective
        is_clear = excess_variance > _CLEAR_VARIANCE * np.sqrt(2 * noise)
        influence = np.maximum(squared_mean - noise, 0.0) + np.where(is_clear, excess_variance, 0.0)
        return np.asarray(influence if influence.any() else squared_mean)

    def estimate(self, method: str, run: Run) -> Estimate:
        """The mean as a probability, with all that has been noted of where the failures lie."""
        value = float(np.clip(self.mean, 0.0, 1.0))
        result = Estimate(value, method, self.std_error, interval_of(value, self.std_error))
        if value > 0:
            result.influence = self.influence()
            result.modes = self._by_mode
            result.combinations = self.combinations
            result.undefined = self._undefined / self.count / self.mean
            result.diagnostics = self.diagnostics(run)
        return result

    def diagnostics(self, run: Run) -> list[Diagnostic]:
        """Warnings of a missed `rtol` and of too few samples. The mean must not be zero."""
        diagnostics = []
        if self.std_error > run.rtol * abs(self.mean):
            diagnostics.append(missed_target(self.std_error / abs(self.mean), run))
        few = self.effective < _WARNED_EFFECTIVE or abs(self.total) < _WARNED_TOTAL_OVER_LARGEST
        if few and not (self.even or self.signed):
            message = (
                f"The estimate rests on few samples ({self.effective:.0f} in effect, the largest "
                f"carrying {1 / abs(self.total):.0%}), so its standard error is itself unreliable."
            )
            diagnostics.append(Diagnostic(Code.FEW_SAMPLES, message))
        return diagnostics


def missed_target(achieved: float, run: Run) -> Diagnostic:
    cure = "Raise max_evaluations to go on." if run.adjustable else "A larger rtol needs fewer."
    return Diagnostic(
        Code.RTOL_MISSED,
        f"The relative error is {achieved:.2g}, above rtol={run.rtol:g}: the budget of "
        f"{run.max_evaluations:.3g} evaluations ran out. {cure}",
    )


def binomial(tally: Tally, method: str, run: Run) -> Estimate:
    """The estimate from unweighted samples, with Clopper and Pearson's interval."""
    result = tally.estimate(method, run)
    n = tally.count
    failures = min(round(tally.mean * n), n)
    if tally.total and not failures:  # a posterior's weights add up to less than one failure
        return result
    low = float(betaincinv(failures, n - failures + 1, LOWER_LEVEL)) if failures else 0.0
    high = float(betaincinv(failures + 1, n - failures, UPPER_LEVEL)) if failures < n else 1.0
    result.interval = low, high
    if not failures:
        message = (
            f"No failure was seen in {n:,} samples. All that this shows is pf < {high:.2g}, with "
            "95% confidence."
        )
        result.diagnostics = [Diagnostic(Code.NO_FAILURE_SEEN, message)]
    return result
