"""What every method hands back, and the running sums that a sampled one rests on."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tvreliab.calls.session import Session
from tvreliab.diagnostics import (
    Code,
    Diagnostic,
)
from tvreliab.graph.problem import Problem
from tvreliab.numeric.account import Account
from tvreliab.numeric.arrays import Array, distinct_rows, ratio
from tvreliab.workers.pool import Pool

_Z95 = 1.959964
_LEAST_EFFECTIVE = 300  # effective failures below which a standard error is itself unreliable
_LARGEST_SHARE = 0.01  # of the estimate, that a single sample may carry


@dataclass
class Estimate:
    """A probability and its diagnostics, by column and index; the results layer adds the names."""

    value: float
    method: str
    std_error: float | None = None
    interval: tuple[float, float] | None = None
    diagnostics: list[Diagnostic] = field(default_factory=list)
    influence: Array | None = None  # (size,), in any scale
    modes: Array | None = None  # (modes,), in any scale
    combinations: dict[bytes, float] = field(default_factory=dict)
    account: Account | None = None  # of the time to failure, over a period
    undefined: float = 0.0  # the share of `value` that comes from NaN
    details: dict[str, float] = field(default_factory=dict)  # what only this method finds
    sampler: Any = None  # what an importance sampler drew from, for a sweep to share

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
        return problem.evaluations if self.costly is None else self.costly.calls

    def sampling(self) -> AbstractContextManager[None]:
        return nullcontext() if self.costly is None else self.costly.exactly()


def interval_of(value: float, std_error: float, z: float = _Z95) -> tuple[float, float]:
    """95%, symmetric on a log scale as suits the skewness of a sum of weights."""
    if not value > 0:
        return 0.0, min(1.0, z * std_error)
    factor = float(np.exp(min(z * std_error / value, 50.0)))
    return min(value / factor, 1.0), min(value * factor, 1.0)


class Tally:
    """Running sums of weighted samples, in memory that does not grow with their number."""

    def __init__(self) -> None:
        self.count = 0
        self.scale = 0.0  # sums are kept over this, so that squares of 1e-200 survive
        self.total = self.squares = 0.0
        self.signed = False  # whether samples cancel, so that their sum counts nothing
        self.sums: dict[Any, Any] = {}
        self.strata: dict[int, Tally] = {}  # where a batch serves several estimates

    def add(self, values: Array, count: int | None = None) -> None:
        """Add `count` samples: `values`, and zeros for the rest."""
        self.count += len(values) if count is None else count
        top = float(np.abs(values).max(initial=0.0))
        self.signed |= bool((values < -0.1 * top).any())
        if top > self.scale:
            shrink = self.scale / top
            self.total, self.squares = self.total * shrink, self.squares * shrink**2
            self.scale = top
        if top > 0:
            values = values / self.scale
            self.total += float(values.sum())
            self.squares += float(values @ values)

    def merge(self, other: "Tally") -> None:
        self.count += other.count
        self.signed |= other.signed
        if scale := max(self.scale, other.scale):
            mine, its = self.scale / scale, other.scale / scale
            self.total = self.total * mine + other.total * its
            self.squares = self.squares * mine**2 + other.squares * its**2
            self.scale = scale
        sums = dict(other.sums)
        if "steps" in sums:
            self._note_steps(*(sums.pop(key) for key in ("steps", "step scale", "step squares")))
        for key, amount in sums.items():
            self.note(key, amount)
        for number, stratum in other.strata.items():
            self.strata.setdefault(number, Tally()).merge(stratum)

    def _note_steps(self, sums: Array, scale: Array | float, squares: Array) -> None:
        """`squares` (2, times) are of the steps and of their running sums, over `scale` squared."""
        self.note("steps", sums)
        old = self.sums.get("step scale", 1e-300)
        new = self.sums["step scale"] = np.maximum(scale, old)
        before = self.sums.get("step squares", 0.0) * (old / new) ** 2
        self.sums["step squares"] = before + squares * (scale / new) ** 2

    def note(self, key: Any, amount: Any) -> None:
        self.sums[key] = self.sums.get(key, 0.0) + amount

    def note_states(self, u: Array, on: Array, margins: Array, values: Array) -> None:
        """Record where the weighted failures lie. `margins` (N, modes) tells which modes fail."""
        self.note("first", values @ u)
        self.note("second", values @ (u * u))
        failed = ~(margins > 0)
        self.note("modes", (values / np.maximum(failed.sum(axis=1), 1)) @ failed)
        self.note("undefined", values @ (np.isnan(margins).any(axis=1) & ~(margins <= 0).any(1)))
        if on.shape[1]:
            first, group = distinct_rows(on)
            for row, amount in zip(on[first], np.bincount(group, values), strict=True):
                self.note(row.tobytes(), amount)

    def note_curve(self, values: Array) -> None:
        """Record (N, times): each sample's weighted probability of having failed by each time."""
        steps = np.diff(values, axis=1, prepend=0.0)
        scale = np.abs(values).max(axis=0, initial=1e-300)
        squares = np.array([np.square(own / scale).sum(axis=0) for own in (steps, values)])
        self._note_steps(steps.sum(axis=0), scale, squares)

    def note_failures(
        self, size: int, step: Array, values: Array, later: tuple[Array, Array] | None = None
    ) -> None:
        """Record samples that each add their value to one `step` of an account of `size` times.

        With `later`, which is (step, values) too, each adds a second value at that step or after.
        """
        second_step, second = later or (step, np.zeros(len(values)))
        scale = max(np.abs(values).max(initial=1e-300), np.abs(second).max(initial=0.0))
        one, other = values / scale, second / scale

        def by_step(at_first: Array, at_second: Array) -> Array:
            return np.bincount(step, at_first, size) + np.bincount(second_step, at_second, size)

        of_steps = by_step(one**2 + 2 * one * other * (step == second_step), other**2)
        of_sums = np.cumsum(by_step(one**2, (one + other) ** 2 - one**2))
        self._note_steps(by_step(values, second), scale, np.array([of_steps, of_sums]))

    def account(self, times: Array) -> Account:
        """What `note_curve` or `note_failures` has recorded."""
        if "steps" not in self.sums:
            return Account(times, *np.zeros((3, len(times))))
        steps, scale = self.sums["steps"] / self.count, self.sums["step scale"]
        means = np.array([steps, np.cumsum(steps)]) / scale
        variances = np.maximum(self.sums["step squares"] / self.count - np.square(means), 0.0)
        return Account(times, steps, *(scale * np.sqrt(variances / max(self.count - 1, 1))))

    @property
    def mean(self) -> float:
        return self.scale * self.total / max(self.count, 1)

    @property
    def std_error(self) -> float:
        n = max(self.count, 2)
        return self.scale * float(np.sqrt(max(self.squares - self.total**2 / n, 0.0) / n / (n - 1)))

    @property
    def effective(self) -> float:
        return self.total**2 / self.squares if self.squares else 0.0

    def shortfall(self, rtol: float) -> float:
        """How many times the present number of samples is needed; at most 1 once it is enough."""
        if not self.total:
            return np.inf
        return max(
            (self.std_error / (rtol * abs(self.mean))) ** 2,
            0.0 if self.even else _LEAST_EFFECTIVE / self.effective,
            0.0 if self.even else 1 / abs(self.total) / _LARGEST_SHARE,
        )

    def shortfall_by_step(self, rtol: float) -> float:
        """The same for each step of its account in which something failed."""
        if not self.total:
            return np.inf
        account = self.account(np.zeros(len(self.sums["steps"]))).from_the_start()
        worst = ratio(account.known_errors[0], account.steps).max()
        return max(float(worst / rtol) ** 2, self.shortfall(1.0))

    @property
    def even(self) -> bool:
        """Whether the samples hardly differ, as when each is already an integral."""
        return self.count >= 30 and self.effective > 0.99 * self.count

    def influence(self) -> Array | None:
        """Squared shift plus added variance of each u given failure: alpha^2 for a plane."""
        if "first" not in self.sums or not self.total:
            return None
        total = self.scale * self.total
        shift = np.square(self.sums["first"] / total)
        added = self.sums["second"] / total - shift - 1
        noise = 1 / self.effective
        clear = np.maximum(shift - noise, 0.0) + np.where(
            added > 4 * np.sqrt(2 * noise), added, 0.0
        )
        return np.asarray(clear if clear.any() else shift)

    def estimate(self, method: str, run: Run) -> Estimate:
        value, error = float(np.clip(self.mean, 0.0, 1.0)), self.std_error
        result = Estimate(value, method, error, interval_of(value, error))
        if value > 0:
            result.influence, result.modes = self.influence(), self.sums.get("modes")
            result.combinations = {k: v for k, v in self.sums.items() if isinstance(k, bytes)}
            result.undefined = self.sums.get("undefined", 0.0) / self.count / self.mean
            result.diagnostics = self.diagnostics(run)
        return result

    def diagnostics(self, run: Run) -> list[Diagnostic]:
        diagnostics = []
        if self.std_error > run.rtol * abs(self.mean):
            diagnostics.append(missed_target(self.std_error / abs(self.mean), run))
        if not (self.even or self.signed) and (self.effective < 100 or abs(self.total) < 20):
            diagnostics.append(
                Diagnostic(
                    Code.FEW_SAMPLES,
                    f"The estimate rests on few samples ({self.effective:.0f} in effect, the largest "
                    f"carrying {1 / abs(self.total):.0%}), so its standard error is itself unreliable.",
                )
            )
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
    from scipy.special import betaincinv

    result = tally.estimate(method, run)
    n, k = tally.count, min(round(tally.mean * tally.count), tally.count)
    if tally.total and not k:  # a posterior's weights
        return result
    low = float(betaincinv(k, n - k + 1, 0.025)) if k else 0.0
    high = float(betaincinv(k + 1, n - k, 0.025 + 0.95)) if k < n else 1.0
    result.interval = low, high
    if k == 0:
        result.diagnostics = [
            Diagnostic(
                Code.NO_FAILURE_SEEN,
                f"No failure was seen in {n:,} samples. All that this shows is pf < {high:.2g}, with "
                "95% confidence.",
            )
        ]
    return result
