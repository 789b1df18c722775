"""The result of `annual_reliability`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple, Unpack, overload

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from tvreliab.diagnostics import Code, Diagnostic, announce
from tvreliab.instant.estimate import interval_of
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.time_axis import year_in
from tvreliab.results.mappings import ByName, Importance
from tvreliab.results.plots import annual
from tvreliab.results.plots.kinds import Kinds, draw
from tvreliab.results.plots.options import AnnualOptions, PosteriorOptions
from tvreliab.results.shares import share_plots, share_rows
from tvreliab.results.targets import TargetBeta, share_of_target
from tvreliab.results.updated import Updated
from tvreliab.results.wording import (
    Rows,
    assumed_unit_row,
    conditions_row,
    method_row,
    span_in_words,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from tvreliab.results.plots.canvas import GivenAxes, Panels

# The plots that have one panel.
AnnualPlot = Literal["beta", "pf", "importance", "combinations", "modes"]

_PRINTED_STEPS = 6  # enough to show the trend; `summary()` has them all
_YEAR_RTOL = 0.004  # a step of 365 or 366 days, or of 52 weeks, is still called a year

# A remaining life warns if its range within the sampling error is wider than both of these. The
# life moves in whole steps, so even a tiny error can move each end of the range by one.
_UNCERTAIN_STEPS = 2
_UNCERTAIN_SHARE = 0.2  # of the life


class Year(NamedTuple):
    """One step: the `time` at which it ends, and its `pf` given survival to its start."""

    time: float
    pf: float
    beta: float
    std_error: float


def steps_in_words(ends: Array, chosen: Array) -> str:
    """Name the steps that the mask `chosen` picks, by the times at which they end."""
    times = ends[chosen]
    if len(times) == 1:
        return f"the step that ends at {times[0]:g}"
    return f"{len(times)} of the steps that end from {times[0]:g} to {times[-1]:g}"


def _year_in_words(year: Year) -> str:
    return f"pf {year.pf:.3e} ± {year.std_error:.1e}, beta {year.beta:.3f}"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class AnnualResult(Updated):
    """The probability of failing in each year, given survival to its start.

    `tv.annual_reliability` returns it. `curve` has every year, and `pf`, `beta`, `std_error` and
    `interval` are those of the `worst`. With another `step`, read "step" for "year".

    Attributes
    ----------
    period
        The start of the first year and the end of the last.
    step
        The length of a step, in the model's unit of time. The last one may be shorter.
    time_unit
        The model's unit of time. If it declares none, this is None and time is taken in years.
    survived
        The start and the end of the service history that the result is conditional on, if any.
    total_pf, total_std_error
        The probability of failing in the whole period, and its standard error.
    initial_pf
        The probability of failing at the very start, which the first year includes.
    importance
        Each variable's share of the uncertainty that drives failure about the worst year. From
        the outcrossing formula or plain simulation, it is for the whole period.
    method
        The method that ran, which is the one that "auto" chose.
    warnings
        A sentence for each reason to doubt the result. `diagnostics` has them with their codes.
    n_evaluations
        The number of evaluations of the limit state.
    seed
        The seed that repeats the run, even if none was given.
    data
        The names of the observations that the result is conditional on.

    Examples
    --------
    The load takes one value each year, and the capacity falls by 0.25 a year, so beta is 4.75 in
    the first year and 4.0 in the fourth.

    >>> with pm.Model() as model:
    ...     load = tv.FerryBorges("load", tv.Normal.dist(mean=0, std=1), interval=1)
    ...     g = tv.limit_state("g", 5 - 0.25 * tv.time() - load)
    >>> years = tv.annual_reliability(model, period=4, seed=1)
    >>> years.worst.time, round(years.beta, 1)
    (4.0, 4.0)
    >>> years.remaining_life(4.4)
    2.0
    """

    period: tuple[float, float]
    step: float
    time_unit: str | None
    survived: tuple[float, float] | None
    total_pf: float
    total_std_error: float | None
    initial_pf: float
    importance: Importance
    method: str
    n_evaluations: int
    seed: int
    _curve: ByName[Array]  # "time", "pf" and "std_error"; NaN once next to nothing survives

    @property
    def curve(self) -> xr.Dataset:
        """Over `time`, the end of each year: `pf`, `beta`, `std_error`, `lower` and `upper`.

        The last two are the ends of the 95% interval of `pf`.
        """
        time, pf, error = (np.array(self._curve[name]) for name in ("time", "pf", "std_error"))
        intervals = np.array([interval_of(*pair) for pair in zip(pf, error, strict=True)])
        lower, upper = np.where(np.isnan(pf), np.nan, intervals.T)
        columns = {"pf": pf, "beta": -ndtri(pf), "std_error": error, "lower": lower, "upper": upper}
        return xr.Dataset({name: ("time", x) for name, x in columns.items()}, {"time": time})

    @property
    def worst(self) -> Year:
        """The year with the largest pf: its `time`, `pf`, `beta` and `std_error`."""
        return self._year(int(np.nanargmax(self._curve["pf"])))

    @property
    def pf(self) -> float:
        """The probability of failing in the worst year, given survival to its start."""
        return self.worst.pf

    @property
    def beta(self) -> float:
        """The reliability index of the worst year, -Phi^-1(pf)."""
        return self.worst.beta

    @property
    def std_error(self) -> float:
        """The standard error of the worst year's pf."""
        return self.worst.std_error

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval of the worst year's pf."""
        return interval_of(self.pf, self.std_error)

    @property
    def combinations(self) -> ByName[float]:
        """The share of the worst year's pf by the intermittent loads that are on."""
        return self.importance.combinations

    @property
    def modes(self) -> ByName[float]:
        """The share of the worst year's pf by limit state."""
        return self.importance.modes

    def remaining_life(self, target: TargetBeta) -> float:
        """How long every year meets a target.

        Parameters
        ----------
        target
            A `tv.target`, or a reliability index for one year.

        Returns
        -------
        The time from the start of `period` to the start of the first year that misses the target,
        in the model's unit. If no year misses it, this is the period's length, with a warning that
        the life is longer. It also warns where the sampling error leaves the answer wide open.
        """
        start, end = self.period
        curve = self.curve

        def life_by(column: str) -> float:
            until = self._met_until(curve[column].values, target)
            return (end if until is None else until) - start

        life = life_by("pf")
        shortest = life_by("upper")
        longest = life_by("lower")
        diagnostics = []
        if self._met_until(curve["pf"].values, target) is None:
            message = (
                f"Every year up to time {end:g} meets the target, so the remaining life is at "
                f"least {life:g}. Analyse a longer period to find its end."
            )
            diagnostics.append(Diagnostic(Code.LIFE_BEYOND_PERIOD, message))
        if longest - shortest > max(_UNCERTAIN_STEPS * self.step, _UNCERTAIN_SHARE * life):
            message = (
                f"Within the sampling error, the remaining life is anything from {shortest:g} to "
                f"{longest:g}. Give annual_reliability a smaller rtol."
            )
            diagnostics.append(Diagnostic(Code.RTOL_MISSED, message))
        announce(diagnostics)
        return life

    def summary(self) -> pd.DataFrame:
        """The figures of every year.

        Returns
        -------
        `curve` as a table, with a row for each year.
        """
        return self.curve.to_dataframe()

    @overload
    def plot(
        self,
        kind: AnnualPlot | None = None,
        *,
        ax: Axes | None = None,
        **options: Unpack[AnnualOptions],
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
            "beta" by year, which is the default, or "pf"; the worst year's shares by "importance",
            "combinations" or "modes"; or the "posterior", with data.
        ax
            The Matplotlib axes to draw on; by default those of a new figure.
        **options
            By year: `target_beta` (or `target`), a `tv.target` or an index for one year, and the
            line's `label`. For shares: `most`, the number of rows. For the posterior: the `names`
            of the variables.

        Returns
        -------
        The axes, or an array of them for a posterior of several panels.
        """
        return draw(self, self._plots(), kind, ax, options)

    def _year(self, index: int) -> Year:
        time, pf, error = (float(self._curve[name][index]) for name in ("time", "pf", "std_error"))
        return Year(time, pf, float(-ndtri(pf)), error)

    @property
    def _step_years(self) -> Array:
        """The length of each step, in years."""
        lengths = np.diff(self._curve["time"], prepend=self.period[0])
        return np.asarray(lengths / year_in(self.time_unit))

    @property
    def _step_noun(self) -> str:
        """What to call a step in a sentence."""
        is_year = np.isclose(self.step, year_in(self.time_unit), rtol=_YEAR_RTOL)
        return "year" if is_year else "step"

    def _met_until(self, pf: Array, target: TargetBeta) -> float | None:
        """The start of the first step in which `pf` misses the target, if it ever does."""
        met = share_of_target(pf, self._step_years, target) <= 1  # False for a NaN
        if met.all():
            return None
        starts = np.append(self.period[0], self._curve["time"])
        return float(starts[met.argmin()])

    def _items(self) -> dict[str, object]:
        of_worst = ("pf", "beta", "std_error", "interval", "combinations", "modes")
        return super()._items() | {
            **{name: getattr(self, name) for name in of_worst},
            "worst": self.worst._asdict(),
            "curve": {str(name): column.values for name, column in self.curve.variables.items()},
        }

    def _plots(self) -> Kinds:
        by_year = {"beta": annual.beta, "pf": annual.pf}
        return {**by_year, **share_plots(self.importance), **super()._plots()}

    def _title(self) -> str:
        step = "year" if self._step_noun == "year" else f"step of {self.step:g}"
        return f"Reliability in each {step} {span_in_words(self.period, self.time_unit)}"

    def _rows(self) -> Rows:
        """The worst year, a few that are evenly spread, and the whole period."""
        noun = self._step_noun
        known_steps = int(np.isfinite(self._curve["pf"]).sum())
        indices = np.unique(np.linspace(0, known_steps - 1, _PRINTED_STEPS).astype(int))
        years = [self._year(index) for index in indices]
        error = f" ± {self.total_std_error:.1e}" if self.total_std_error else ""
        return [
            (f"worst {noun}", f"ends at {self.worst.time:g}: {_year_in_words(self.worst)}"),
            *((f"{noun} to {year.time:g}", _year_in_words(year)) for year in years),
            ("whole period", f"pf {self.total_pf:.3e}{error}"),
            method_row(self.method, self.n_evaluations, self.seed),
            conditions_row(self.data, self.survived),
            *share_rows(self.importance),
            assumed_unit_row(self.time_unit is None),
        ]
