"""`Lifetime`: the distribution of the time to first failure, and the renewal process built on it.

A user gives and gets times on the model's clock. The distribution within counts the age, which is
the time since the life's `start`. docs/theory/renewal.md has the formulas.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from tvreliab.diagnostics import Code, Diagnostic, announce, collecting
from tvreliab.errors import OptionError
from tvreliab.lifecycle.distributions import NEVER, Distribution, Fixed, Tabulated, quantiles
from tvreliab.lifecycle.fitted import Fitted
from tvreliab.lifecycle.renewal import Spread, renewal_density
from tvreliab.numeric.arrays import Array
from tvreliab.results.display import Result
from tvreliab.results.plots import lifetimes
from tvreliab.results.plots.kinds import Kinds, draw
from tvreliab.results.plots.options import LifetimeOptions
from tvreliab.results.wording import Rows, conditions_row

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.axes import Axes

    # Times or discount rates. A method gives a float for one, and an array for several.
    Number: TypeAlias = float | np.integer | np.floating
    Numbers: TypeAlias = Array | Sequence[ArrayLike] | pd.Series | pd.Index | xr.DataArray
    # The life up to the first failure of a renewal process; None if it is like the later ones.
    FirstLife: TypeAlias = "Lifetime | Literal['equilibrium'] | None"

Quantity = Literal["cdf", "pdf", "hazard", "renewal_density"]
_Function = Callable[[Array], Array]

# The relative standard errors above which a sampled value warns. The cdf is sampled to 4% by
# default, so that a run which met its target stays quiet. A slope of the table is noisier.
_NOISY_CDF = 0.06
_NOISY_SLOPE = 0.12
_NONE_LEFT = 25.0  # a cumulative hazard, which only exp(-25) = 1e-11 of the structures survive

# The renewal density is taken as its limit after so many lives. The humps of a life with the
# coefficient of variation v take about 1 / v^2 lives to merge, so a small v lengthens the wait.
_LIVES_TO_SETTLE = 200
_SMALL_COV_RATIO = 100  # the (mean / std)^2 beyond which it does

# The search for the peak of the renewal density. It covers the first life, and a few later ones.
_PEAK_LEVELS = np.linspace(0, 0.99, 400)  # quantiles follow a narrow peak, where even times do not
_PEAK_LATER_LIVES = 3
_PEAK_EVEN_TIMES = 800
_PEAK_ROUNDS = 3
_PEAK_ZOOM_TIMES = 41  # over two intervals of the round before, so each round is 20 times finer

_FIGURES_IN_DICT = (
    "mean",
    "std",
    "failure_rate",
    "std_error",
    "method",
    "warnings",
    "n_evaluations",
    "start",
    "remaining",
    "survived",
    "time_unit",
)


class Peak(NamedTuple):
    """The maximum of a renewal density."""

    time: float
    density: float


def _as_array(values: object) -> Array:
    """The user's numbers as floats. Anything else becomes NaN, which the caller refuses."""
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        return np.array(np.nan)


def _elementwise(function: _Function, values: Array) -> float | Array:
    """Apply a `function` of a flat array that is not negative. It counts as zero below that."""
    flat = values.ravel()
    with np.errstate(all="ignore"):
        result = np.where(flat < 0, 0.0, function(flat.clip(0)))
    return result.reshape(values.shape) if values.ndim else float(result[0])


def _at_discounts(discount: object, function: _Function) -> float | Array:
    rates = _as_array(discount)
    if not np.isfinite(rates).all() or (rates < 0).any():
        raise OptionError(f"discount must be finite and not negative, not {discount!r}.")
    return _elementwise(function, rates)


def _relative_errors(table: Tabulated, quantity: Quantity, ages: Array, values: Array) -> Array:
    """The relative standard errors of the `values` that a sampled table gave at `ages`."""
    cdf_errors, slope_errors = table.errors(ages)
    if quantity == "cdf":
        return cdf_errors
    if quantity == "renewal_density":  # later failures add to it, and their noise averages out
        return np.asarray(slope_errors * np.fmin(table.pdf(ages) / values, 1.0))
    none_left = table.cumulative_hazard(ages) > _NONE_LEFT
    if quantity == "hazard":  # after the table has ended, nothing is left to have one
        return np.where(none_left, 1.0, slope_errors)
    # The pdf is the hazard times the survivors, and each has its error. That next to nothing is
    # left is known well enough.
    return np.where(none_left, 0.0, np.hypot(slope_errors, table.survival_errors(ages)))


def _noise_diagnostic(quantity: Quantity, times: Array, error: float) -> Diagnostic:
    """The warning that `quantity` has a relative error of up to `error` at these `times`."""
    first, last = times.min(), times.max()
    where = f"t = {first:.4g}" if first == last else f"times from {first:.4g} to {last:.4g}"
    alternative = ", or use tv.failure_probability" if quantity == "cdf" else ""
    return Diagnostic(
        Code.RTOL_MISSED,
        f"The lifetime's {quantity} is uncertain by about {error:.0%} at {where}. "
        f"Give tv.lifetime a smaller rtol{alternative}.",
    )


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Lifetime(Result):
    """The time T to first failure, and the stream of failures if each is followed by rebuilding.

    `tv.lifetime` returns it. Times, `mean` included, are on the model's clock. Each method gives a
    float for a number, and an array for an array. A sampled value warns where it is noisy.

    Attributes
    ----------
    mean, std
        The mean and the standard deviation of T. Either may be infinite.
    std_error
        The standard error of `mean`, if it was sampled.
    method
        How the distribution was found.
    warnings
        A sentence for each reason to doubt the result. `diagnostics` has them with their codes.
    n_evaluations
        The number of evaluations of the limit state.
    start
        When the life begins: the start of service, or the end of the service history.
    survived
        The start and the end of the service history that T is conditional on, if any.
    time_unit
        The model's unit of time; None if it declares none.

    Examples
    --------
    An exponential life has a constant hazard, and its renewals are a Poisson process. So a unit
    cost at every failure is worth the failure rate over the discount rate.

    >>> life = tv.lifetime(pm.Exponential.dist(lam=0.02))
    >>> round(life.mean, 2), round(life.cdf(50), 3)
    (50.0, 0.632)
    >>> life.hazard([10, 100]).round(4)
    array([0.02, 0.02])
    >>> round(life.discount_factor(0.05), 3)
    0.4
    """

    mean: float
    std: float
    method: str
    std_error: float | None = None
    warnings: tuple[str, ...] = ()
    n_evaluations: int = 0
    start: float = 0.0
    survived: tuple[float, float] | None = None
    time_unit: str | None = None
    _distribution: Distribution = field(repr=False)
    # The Laplace transform by a better route than the distribution's atoms; NaN where it has none.
    _transform: _Function | None = None

    @property
    def remaining(self) -> float:
        """The mean time from `start` to failure."""
        return self.mean - self.start

    @property
    def failure_rate(self) -> float:
        """1 / the mean life: the limit of the renewal density. NaN after a service history."""
        if self.survived:
            return np.nan
        return 1 / self.remaining if self.remaining else np.inf

    @overload
    def cdf(self, t: Number) -> float: ...
    @overload
    def cdf(self, t: Numbers) -> Array: ...
    def cdf(self, t: Number | Numbers) -> float | Array:
        """The probability of having failed by a time.

        Parameters
        ----------
        t
            A time or an array of times, on the model's clock.

        Returns
        -------
        P(T <= t). At `start`, it is the probability of failing at the very start.
        """
        if isinstance(self._distribution, Fitted):
            return self._at_times(t, self._distribution.cdf)
        return self._at_times_warning_of_noise("cdf", t, self._cdf_by_age)

    @overload
    def cdf_error(self, t: Number) -> float: ...
    @overload
    def cdf_error(self, t: Numbers) -> Array: ...
    def cdf_error(self, t: Number | Numbers) -> float | Array:
        """The sampling error of `cdf`.

        Parameters
        ----------
        t
            A time or an array of times, on the model's clock.

        Returns
        -------
        The standard error of `cdf(t)`; zero for a distribution that was not sampled.
        """
        table = self._distribution
        if not isinstance(table, Tabulated):
            return self._at_times(t, np.zeros_like)
        return self._at_times(t, lambda ages: self._cdf_by_age(ages) * table.errors(ages)[0])

    @overload
    def pdf(self, t: Number) -> float: ...
    @overload
    def pdf(self, t: Numbers) -> Array: ...
    def pdf(self, t: Number | Numbers) -> float | Array:
        """The density of the time to first failure.

        Parameters
        ----------
        t
            A time or an array of times, on the model's clock.

        Returns
        -------
        The density at `t`. It leaves out failure at the very start, which is `cdf(start)`.
        """
        return self._at_times_warning_of_noise("pdf", t, self._distribution.pdf)

    @overload
    def hazard(self, t: Number) -> float: ...
    @overload
    def hazard(self, t: Numbers) -> Array: ...
    def hazard(self, t: Number | Numbers) -> float | Array:
        """The rate of failure among the structures that have survived to a time.

        Parameters
        ----------
        t
            A time or an array of times, on the model's clock.

        Returns
        -------
        pdf(t) / (1 - cdf(t)), in failures for each unit of time.
        """
        if isinstance(self._distribution, Fitted):
            return self._at_times(t, self._distribution.hazard)
        return self._at_times_warning_of_noise("hazard", t, self._hazard_by_age)

    @overload
    def laplace(self, discount: Number) -> float: ...
    @overload
    def laplace(self, discount: Numbers) -> Array: ...
    def laplace(self, discount: Number | Numbers) -> float | Array:
        """The Laplace transform: the value at `start` of a unit cost that is paid at failure.

        Parameters
        ----------
        discount
            A continuous discount rate for each unit of time, or an array of them.

        Returns
        -------
        E[exp(-discount (T - start))].
        """
        return _at_discounts(discount, self._laplace)

    @overload
    def discount_factor(self, discount: Number, first: FirstLife = None) -> float: ...
    @overload
    def discount_factor(self, discount: Numbers, first: FirstLife = None) -> Array: ...
    def discount_factor(self, discount: Number | Numbers, first: FirstLife = None) -> float | Array:
        """The present value of a unit cost that is paid at every failure, for ever.

        Parameters
        ----------
        discount
            A continuous discount rate for each unit of time, or an array of them.
        first
            The life up to the first failure: None for an ordinary renewal process, another
            `tv.Lifetime` for a modified one, or "equilibrium" for one that has long been running.

        Returns
        -------
        first.laplace(discount) / (1 - laplace(discount)), the sum over all the failures. In
        equilibrium, it is `failure_rate` / discount.
        """
        first_life = self._first_life(first)
        if first_life is None:
            return _at_discounts(discount, lambda rates: self.failure_rate / rates)
        return _at_discounts(
            discount, lambda rates: first_life.laplace(rates) / (1 - self.laplace(rates))
        )

    @overload
    def renewal_density(self, t: Number, first: FirstLife = None) -> float: ...
    @overload
    def renewal_density(self, t: Numbers, first: FirstLife = None) -> Array: ...
    def renewal_density(self, t: Number | Numbers, first: FirstLife = None) -> float | Array:
        """The rate of failures at a time, when each is followed by rebuilding.

        Parameters
        ----------
        t
            A time or an array of times, on the clock of the first life.
        first
            The life up to the first failure, as for `discount_factor`.

        Returns
        -------
        The sum of the densities of the first, second and all later failures at `t`. It tends to
        `failure_rate`.
        """
        first_life = self._first_life(first)
        if first_life is None:
            return self._at_times(t, lambda ages: np.full(len(ages), self.failure_rate))
        if isinstance(self._distribution, Fixed):
            raise OptionError("A lifetime that is fixed has no renewal density, only its limit.")
        return first_life._at_times_warning_of_noise(
            "renewal_density", t, lambda ages: self._renewal_density_by_age(ages, first_life)
        )

    def renewal_peak(self, first: FirstLife = None) -> Peak:
        """The maximum of the renewal density.

        Parameters
        ----------
        first
            The life up to the first failure, as for `discount_factor`.

        Returns
        -------
        Its `time` and its `density`. The time is infinite if the density only rises towards
        `failure_rate`.
        """
        first_life = self._first_life(first)
        if first_life is None:
            return Peak(self.start, self.failure_rate)
        times = first_life.start + self._likely_peak_ages(first_life)
        for _ in range(_PEAK_ROUNDS):
            with collecting():  # only the noise at the peak matters
                densities = self.renewal_density(times, first)
            best = int(densities.argmax())
            peak = Peak(float(times[best]), float(densities[best]))
            before = times[max(best - 1, 0)]
            after = times[min(best + 1, len(times) - 1)]
            times = np.linspace(before, after, _PEAK_ZOOM_TIMES)
        if not peak.density >= self.failure_rate:
            return Peak(np.inf, self.failure_rate)
        first_life._at_times_warning_of_noise(
            "renewal_density", peak.time, lambda ages: np.full(len(ages), peak.density)
        )
        return peak

    def plot(
        self,
        kind: Quantity | None = None,
        *,
        ax: Axes | None = None,
        **options: Unpack[LifetimeOptions],
    ) -> Axes:
        """Draw one of the lifetime's functions over time.

        Parameters
        ----------
        kind
            "cdf", which is the default, "pdf", "hazard" or "renewal_density".
        ax
            The Matplotlib axes to draw on; by default those of a new figure.
        **options
            `until`, the last time, which is by default when nearly all have failed; and the
            line's `label`.

        Returns
        -------
        The axes.
        """
        return draw(self, self._plots(), kind, ax, options)

    def _at_times(self, t: object, by_age: _Function) -> float | Array:
        """A function of the age at the times `t` on the clock. It is zero before `start`."""
        ages = _as_array(t) - self.start
        if not np.isfinite(ages).all():
            raise OptionError(f"t must be finite, not {t!r}.")
        return _elementwise(by_age, ages)

    def _at_times_warning_of_noise(
        self, quantity: Quantity, t: object, by_age: _Function
    ) -> float | Array:
        """The same, with a warning where sampling noise spoils the values."""
        table = self._distribution
        if not isinstance(table, Tabulated):
            return self._at_times(t, by_age)

        def checked(ages: Array) -> Array:
            values = by_age(ages)
            errors = _relative_errors(table, quantity, ages, values)
            noisy = errors > (_NOISY_CDF if quantity == "cdf" else _NOISY_SLOPE)
            if noisy.any():
                announce([_noise_diagnostic(quantity, self.start + ages[noisy], errors.max())])
            return values

        return self._at_times(t, checked)

    def _cdf_by_age(self, ages: Array) -> Array:
        return np.asarray(-np.expm1(-self._distribution.cumulative_hazard(ages)))

    def _hazard_by_age(self, ages: Array) -> Array:
        density = self._distribution.pdf(ages)
        return np.asarray(density * np.exp(self._distribution.cumulative_hazard(ages)))

    def _laplace(self, rates: Array) -> Array:
        """By `_transform` where that has a value, and else as a sum over the atoms."""
        ages, probabilities = self._distribution.atoms
        values = np.full(len(rates), np.nan) if self._transform is None else self._transform(rates)
        for k in np.flatnonzero(~np.isfinite(values)):
            # An infinite age times a rate of zero would be NaN.
            values[k] = probabilities @ np.exp(-rates[k] * np.minimum(ages, NEVER))
        return values

    def _first_life(self, first: object) -> Lifetime | None:
        """The life up to the first failure, from the option `first`; None in equilibrium."""
        if self.survived:
            raise OptionError(
                "This is the life of a structure that has served, and the one that replaces it is "
                "new. Ask the lifetime of a new one, and pass this one as first=."
            )
        if first is None:
            return self
        if isinstance(first, Lifetime):
            return first
        if isinstance(first, str) and first == "equilibrium":
            return None
        raise OptionError(f"first must be a tv.lifetime, or 'equilibrium', not {first!r}.")

    def _renewal_density_by_age(self, ages: Array, first_life: Lifetime) -> Array:
        """The renewal density, or its limit once the renewals have forgotten their start."""
        one_life = first_life.remaining + self.remaining + self.std
        slowness = max(1, (self.remaining / self.std) ** 2 / _SMALL_COV_RATIO)
        settled = ages > _LIVES_TO_SETTLE * one_life * slowness
        first = Spread(first_life._distribution, first_life.remaining, first_life.std)
        later = Spread(self._distribution, self.remaining, self.std)
        densities = renewal_density(first, later, np.where(settled, 0.0, ages))
        return np.where(settled, self.failure_rate, densities)

    def _likely_peak_ages(self, first_life: Lifetime) -> Array:
        """Where to look for the peak of the renewal density first."""
        first_quantiles = quantiles(first_life._distribution, _PEAK_LEVELS)
        later_median = quantiles(self._distribution, _PEAK_LEVELS)[len(_PEAK_LEVELS) // 2]
        end = first_quantiles[-1] + _PEAK_LATER_LIVES * later_median
        return np.union1d(first_quantiles, np.linspace(0, end, _PEAK_EVEN_TIMES))

    def _plots(self) -> Kinds:
        if self.survived:
            return {**lifetimes.KINDS, "renewal_density": "Renewals need the life of a new one."}
        return lifetimes.KINDS

    def _items(self) -> dict[str, object]:
        figures = {name: getattr(self, name) for name in _FIGURES_IN_DICT}
        return figures | {"diagnostics": super()._items()["diagnostics"]}

    def _title(self) -> str:
        return f"Lifetime ({self.time_unit}s)" if self.time_unit else "Lifetime"

    def _rows(self) -> Rows:
        error = f" ± {self.std_error:.2g}" if self.std_error else ""
        return [
            ("mean", f"{self.mean:.5g}{error}"),
            (f"mean from {self.start:g} on", f"{self.remaining:.5g}" if self.start else ""),
            ("std", f"{self.std:.5g}"),
            ("failure rate", "" if self.survived else f"{self.failure_rate:.4g}"),
            conditions_row(survived=self.survived),
            ("method", self.method),
        ]
