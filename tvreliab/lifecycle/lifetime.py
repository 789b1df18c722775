"""What `lifetime` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from tvreliab.diagnostics import (
    Code,
    Diagnostic,
    announce,
    collecting,
)
from tvreliab.errors import OptionError
from tvreliab.lifecycle.distributions import Distribution, Fixed, Tabulated, quantiles
from tvreliab.lifecycle.fitted import Fitted
from tvreliab.lifecycle.renewal import Spread, renewal_density
from tvreliab.numeric.arrays import Array
from tvreliab.results.display import Displayed, Rows
from tvreliab.results.mappings import plain
from tvreliab.results.plots import lifetimes
from tvreliab.results.plots.kinds import Kinds, draw

_ROUGH_CDF, _ROUGH_PDF = 0.06, 0.12  # relative standard errors, above which a value warns
_NONE_LEFT = 25.0  # a cumulative hazard


class Peak(NamedTuple):
    time: float
    density: float


def _over(
    name: str,
    values: Any,
    function: Callable[[Array], Array],
    before: float | None,
    start: float = 0.0,
) -> Any:
    """A float for a number, and an array for an array. Values below `start` give `before`."""
    try:
        array = np.array(values, dtype=float) - start
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all() or (before is None and (array < 0).any()):
        raise OptionError(
            f"{name} must be finite{' and not negative' * (before is None)}, not {values!r}."
        )
    with np.errstate(all="ignore"):
        result = np.where(array.ravel() < 0, before or 0.0, function(array.ravel().clip(0)))
    return result.reshape(array.shape) if array.ndim else float(result[0])


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Lifetime(Displayed):
    """The time to first failure, and the stream of failures if each is followed by rebuilding.

    Times, `mean` included, are on the model's clock. The life counts from `start`: the start of
    service, or the end of what the structure has `survived`. `remaining` is `mean` less that.

    `mean` and `std` may be infinite. `std_error` is that of `mean`, where it was sampled. The
    renewal methods take `first`: None for an ordinary renewal process, the `Lifetime` up to the
    first failure for a modified one, or "equilibrium" for one that has long been running.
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
    _transform: Callable[[Array], Array] | None = None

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

    def _at(self, times: Any, function: Callable[[Array], Array]) -> Any:
        """A `function` of the time since `start`, at `times` on the clock."""
        return _over("t", times, function, 0.0, self.start)

    def cdf_error(self, t: Any) -> Any:
        """The standard error of `cdf(t)`; zero for a distribution that was not sampled."""
        own = self._distribution
        if not isinstance(own, Tabulated):
            return self._at(t, np.zeros_like)
        return self._at(t, lambda x: -np.expm1(-own.cumulative_hazard(x)) * own.errors(x)[0])

    def _checked(self, name: str, times: Any, function: Callable[[Array], Array]) -> Any:
        """`function` at `times`, with a warning where sampling noise spoils it."""
        if not isinstance(own := self._distribution, Tabulated):
            return self._at(times, function)

        def checked(t: Array) -> Array:
            values, (of_cdf, of_pdf) = function(t), own.errors(t)
            errors, most = (of_cdf, _ROUGH_CDF) if name == "cdf" else (of_pdf, _ROUGH_PDF)
            if name == "hazard":  # after the table has ended, nothing is left to have one
                errors = np.where(own.cumulative_hazard(t) > _NONE_LEFT, 1.0, errors)
            if name == "pdf":  # the hazard times the survivors, and each has its error
                errors = np.hypot(errors, own.survival_errors(t))
                # That little is left is known well enough.
                errors = np.where(own.cumulative_hazard(t) > _NONE_LEFT, 0.0, errors)
            if name == "renewal_density":  # later failures add to it, and their noise averages out
                errors = errors * np.fmin(own.pdf(t) / values, 1.0)
            if (rough := errors > most).any():
                first, last = self.start + t[rough].min(), self.start + t[rough].max()
                where = (
                    f"t = {first:.4g}" if first == last else f"times from {first:.4g} to {last:.4g}"
                )
                cure = ", or use tv.failure_probability" * (name == "cdf")
                text = f"The lifetime's {name} is uncertain by about {errors.max():.0%}"
                announce(
                    [
                        Diagnostic(
                            Code.RTOL_MISSED,
                            f"{text} at {where}. Give tv.lifetime a smaller rtol{cure}.",
                        )
                    ]
                )
            return values

        return self._at(times, checked)

    def cdf(self, t: Any) -> Any:
        """The probability of having failed by the time `t`."""
        own = self._distribution
        if isinstance(own, Fitted):
            return self._at(t, own.cdf)
        return self._checked("cdf", t, lambda x: -np.expm1(-own.cumulative_hazard(x)))

    def pdf(self, t: Any) -> Any:
        """The density. It leaves out failure at the very start, which is `cdf(start)`."""
        return self._checked("pdf", t, self._distribution.pdf)

    def hazard(self, t: Any) -> Any:
        """The rate of failure among those that have survived to `t`."""
        own = self._distribution
        if isinstance(own, Fitted):
            return self._at(t, own.hazard)
        return self._checked("hazard", t, lambda x: own.pdf(x) * np.exp(own.cumulative_hazard(x)))

    def laplace(self, discount: Any) -> Any:
        """E[exp(-discount T)]: the value at `start` of a unit cost that is paid at failure."""

        def transform(rates: Array) -> Array:
            times, chances = self._distribution.atoms
            values = (
                np.full(len(rates), np.nan) if self._transform is None else self._transform(rates)
            )
            for i in np.flatnonzero(~np.isfinite(values)):
                values[i] = chances @ np.exp(-rates[i] * np.minimum(times, 1e300))
            return values

        return _over("discount", discount, transform, None)

    def _first(self, first: Any) -> "Lifetime | None":
        if self.survived:
            raise OptionError(
                "This is the life of a structure that has served, and the one that replaces it is "
                "new. Ask the lifetime of a new one, and pass this one as first=."
            )
        if isinstance(first, str) and first == "equilibrium":
            return None
        if not isinstance(first, Lifetime | None):
            raise OptionError(f"first must be a tv.lifetime, or 'equilibrium', not {first!r}.")
        return first or self

    def discount_factor(self, discount: Any, first: Any = None) -> Any:
        """The present value of a unit cost that is paid at every failure, for ever."""
        start = self._first(first)
        if start is None:
            return _over("discount", discount, lambda s: self.failure_rate / s, None)
        return _over("discount", discount, lambda s: start.laplace(s) / (1 - self.laplace(s)), None)

    def renewal_density(self, t: Any, first: Any = None) -> Any:
        """The rate of failures at the time `t`, when each is followed by rebuilding."""
        start = self._first(first)
        if start is None:
            return self._at(t, lambda x: np.full(len(x), self.failure_rate))
        if isinstance(self._distribution, Fixed):
            raise OptionError("A lifetime that is fixed has no renewal density, only its limit.")

        def density(x: Array) -> Array:
            # By then the renewals have forgotten their start.
            settled = x > 200 * (start.remaining + self.remaining + self.std) * max(
                1, (self.remaining / self.std) ** 2 / 100
            )
            one, other = (
                Spread(own._distribution, own.remaining, own.std) for own in (start, self)
            )
            found = renewal_density(one, other, x * ~settled)
            return np.where(settled, self.failure_rate, found)

        return start._checked("renewal_density", t, density)

    def renewal_peak(self, first: Any = None) -> Peak:
        """The `time` and the `density` of the renewal density's maximum."""
        start = self._first(first)
        if start is None:
            return Peak(self.start, self.failure_rate)
        likely = [quantiles(own._distribution, np.linspace(0, 0.99, 400)) for own in (start, self)]
        t = np.union1d(likely[0], np.linspace(0, likely[0][-1] + 3 * likely[1][200], 800))
        t = start.start + t
        for _ in range(3):
            with collecting():
                values = self.renewal_density(t, first)
            k = int(values.argmax())
            best, t = (
                Peak(float(t[k]), float(values[k])),
                np.linspace(t[max(k - 1, 0)], t[min(k + 1, len(t) - 1)], 41),
            )
        if not best.density >= self.failure_rate:
            return Peak(np.inf, self.failure_rate)
        start._checked("renewal_density", best.time, lambda x: np.full(len(x), best.density))
        return best

    def plot(self, kind: str | None = None, *, ax: Any = None, **options: Any) -> Any:
        """Draw "cdf", "pdf", "hazard" or "renewal_density", `until` a time; return the axes."""
        return draw(self, self._plots(), kind, ax, options)

    def _plots(self) -> Kinds:
        if self.survived:
            return lifetimes.KINDS | {"renewal_density": "Renewals need the life of a new one."}
        return lifetimes.KINDS

    def to_dict(self) -> dict[str, Any]:
        """The figures, ready for `json.dumps`. What is not finite becomes None."""
        names: tuple[str, ...] = (
            "mean",
            "std",
            "failure_rate",
            "std_error",
            "method",
            "warnings",
            "n_evaluations",
        )
        names += ("start", "remaining", "survived", "time_unit")
        figures = {name: getattr(self, name) for name in names}
        return dict(plain(figures | {"diagnostics": self._items()["diagnostics"]}))

    def _describe(self) -> tuple[str, Rows]:
        error = f" ± {self.std_error:.2g}" if self.std_error else ""
        return "Lifetime" + f" ({self.time_unit}s)" * bool(self.time_unit), [
            ("mean", f"{self.mean:.5g}{error}"),
            (f"mean from {self.start:g} on", f"{self.remaining:.5g}" if self.start else ""),
            ("std", f"{self.std:.5g}"),
            ("failure rate", "" if self.survived else f"{self.failure_rate:.4g}"),
            (
                "given",
                "no failure from {:g} to {:g}".format(*self.survived) if self.survived else "",
            ),
            ("method", self.method),
        ]
