"""The result of `failure_probability`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, Unpack, overload

import numpy as np
import pandas as pd
import xarray as xr

from tvreliab.numeric.arrays import Array
from tvreliab.results.draws import ArvizData, Draws
from tvreliab.results.mappings import ByName, Importance
from tvreliab.results.plots import bars, curves, densities
from tvreliab.results.plots.kinds import Kinds, draw
from tvreliab.results.plots.options import PosteriorOptions, ProbabilityOptions
from tvreliab.results.shares import share_plots, share_rows
from tvreliab.results.updated import Updated
from tvreliab.results.wording import Rows, conditions_row, method_row, span_in_words

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from tvreliab.results.plots.canvas import GivenAxes, Panels

# The plots that have one panel.
ProbabilityPlot = Literal[
    "beta", "pf", "hazard", "importance", "combinations", "modes", "distribution", "alpha"
]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ProbabilityResult(Updated):
    """A failure probability, as `tv.failure_probability` returns it. It cannot be changed.

    Attributes
    ----------
    pf
        The probability of failing at least once in the `period`, or of being failed `at` a time.
    beta
        The reliability index, -Phi^-1(pf).
    std_error
        The standard error of `pf` from sampling; None for an approximation.
    interval
        The 95% interval of `pf` from sampling; None for an approximation.
    method
        The method that ran, which is the one that "auto" chose.
    warnings
        A sentence for each reason to doubt the result. `diagnostics` has them with their codes.
    n_evaluations
        The number of evaluations of the limit state.
    importance
        Each variable's share of the uncertainty that drives failure, by name: alpha^2 in FORM.
    period
        The start and the end of the period; None for an instant.
    at
        The instant, if one was given.
    seed
        The seed that repeats the run, even if none was given.
    data
        The names of the observations that `pf` is conditional on.
    survived
        The start and the end of the service history that `pf` is conditional on, if any.
    time_unit
        The model's unit of time; None if it declares none.
    details
        What only this method finds, such as the critical time, by name.

    Examples
    --------
    A load takes a new value twice a year, so ten years bring 21 values on average, and pf is about
    21 Phi(-4) = 6.7e-4.

    >>> with pm.Model() as model:
    ...     load = tv.RectangularWave("load", tv.Normal.dist(mean=0, std=1), rate=2)
    ...     g = tv.limit_state("g", 4 - load)
    >>> result = tv.failure_probability(model, period=10, seed=1)
    >>> round(result.beta, 1), result.method, result.warnings
    (3.2, 'path-sampling', ())
    >>> round(float(result.curve["beta"].sel(time=5)), 1)
    3.4
    >>> result.plot(target_beta=3.8).get_ylabel()
    'reliability index beta'
    """

    pf: float
    beta: float
    std_error: float | None
    interval: tuple[float, float] | None
    method: str
    n_evaluations: int
    importance: Importance
    period: tuple[float, float] | None = None
    at: float | None = None
    seed: int | None = None
    survived: tuple[float, float] | None = None
    time_unit: str | None = None
    details: ByName[float] = field(default_factory=ByName)
    _curve: ByName[Array] | None = None
    _distribution: Draws | None = None

    @property
    def distribution(self) -> ArvizData:
        """Draws for ArviZ of `pf` and `beta` given the variables named in `over`, or None."""
        return None if self._distribution is None else self._distribution.for_arviz()

    @property
    def combinations(self) -> ByName[float]:
        """The share of pf by the intermittent loads that are on."""
        return self.importance.combinations

    @property
    def modes(self) -> ByName[float]:
        """The share of pf by limit state, or by the members of a single series system."""
        return self.importance.modes

    @property
    def curve(self) -> xr.Dataset | None:
        """Over `time`: `pf` and `beta` from the start of the period, and the `hazard` rate.

        `hazard` is the mean over the step before each time. A sampled curve also has `std_error`
        and `hazard_std_error`, and `hazard_is_noise` where that is above a third of the hazard.
        The curve is None without a period, or from a method that finds only the end of it.
        """
        if self._curve is None:
            return None
        columns = {name: ("time", np.array(values)) for name, values in self._curve.items()}
        time = columns.pop("time")
        return xr.Dataset(columns, coords={"time": time})

    def summary(self) -> pd.DataFrame:
        """The main figures.

        Returns
        -------
        A table of one row, named for the method: `pf`, `beta`, `std_error`, the interval from
        `lower` to `upper`, `n_evaluations`, and the number of `warnings`.
        """
        lower, upper = self.interval or (np.nan, np.nan)
        figures = {
            "pf": self.pf,
            "beta": self.beta,
            "std_error": np.nan if self.std_error is None else self.std_error,
            "lower": lower,
            "upper": upper,
            "n_evaluations": self.n_evaluations,
            "warnings": len(self.warnings),
        }
        return pd.DataFrame(figures, index=pd.Index([self.method], name="method"))

    @overload
    def plot(
        self,
        kind: ProbabilityPlot | None = None,
        *,
        ax: Axes | None = None,
        **options: Unpack[ProbabilityOptions],
    ) -> Axes: ...

    @overload
    def plot(
        self,
        kind: Literal["posterior"],
        *,
        ax: GivenAxes = None,
        **options: Unpack[PosteriorOptions],
    ) -> Panels: ...

    def plot(self, kind: str | None = None, *, ax: GivenAxes = None, **options: object) -> Panels:
        """Draw one of the result's plots.

        Parameters
        ----------
        kind
            "beta", "pf" or "hazard" over time; the shares by "importance", "combinations" or
            "modes"; the "distribution" of pf, after `over=`; the "posterior", with data; or
            "alpha", from `form` and `sorm`. The default is "beta" if there is a curve or a target.
            Otherwise it is "alpha" from `form` and `sorm`, and "importance" from the rest.
        ax
            The Matplotlib axes to draw on; by default those of a new figure.
        **options
            Over time: `target_beta`, a number for this period or a yearly `tv.target`, and the
            line's `label`. For shares and alpha: `most`, the number of rows. For the posterior:
            the `names` of the variables.

        Returns
        -------
        The axes, or an array of them for a posterior of several panels.
        """
        if kind is None and options.get("target_beta") is not None:
            kind = "beta"
        return draw(self, self._plots(), kind, ax, options)

    def _plots(self) -> Kinds:
        """The curve of beta comes first where there is one."""
        has_curve = self._curve is not None
        has_draws = self._distribution is not None
        kinds: Kinds = {
            "beta": curves.beta,
            "pf": curves.pf,
            "hazard": curves.hazard if has_curve else "A hazard needs a curve over a period.",
            **share_plots(self.importance),
            "distribution": densities.distribution if has_draws else "The analysis had no over=.",
            **super()._plots(),
        }
        return kinds if has_curve else {"importance": bars.importance, **kinds}

    def _pf_quantiles(self) -> dict[str, float] | None:
        if self._distribution is None:
            return None
        return densities.named_quantiles(self._distribution.chains["pf"])

    def _items(self) -> dict[str, object]:
        return super()._items() | {
            "distribution": self._pf_quantiles(),
            "combinations": self.combinations,
            "modes": self.modes,
        }

    def _title(self) -> str:
        if self.period is not None:
            return f"Failure probability {span_in_words(self.period, self.time_unit)}"
        if self.at is not None:
            return f"Failure probability at time {self.at:g}"
        return "Failure probability"

    def _rows(self) -> Rows:
        interval = "" if self.interval is None else "{:.3e} to {:.3e}".format(*self.interval)
        quantiles = [f"{pf:.1e} ({level})" for level, pf in (self._pf_quantiles() or {}).items()]
        return [
            ("pf", f"{self.pf:.3e}"),
            ("95% interval", interval),
            ("beta", f"{self.beta:.3f}"),
            method_row(self.method, self.n_evaluations, self.seed),
            conditions_row(self.data, self.survived),
            ("quantiles of pf", ", ".join(quantiles)),
            *((name, f"{value:.4g}") for name, value in self.details.items()),
            *share_rows(self.importance),
        ]
