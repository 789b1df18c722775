"""The result of `annual_reliability`."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from tvreliab.diagnostics import (
    Code,
    Diagnostic,
    announce,
)
from tvreliab.instant.estimate import interval_of
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.time_axis import ASSUMED_UNIT, year_in
from tvreliab.results.display import Rows, shares, span_in_words
from tvreliab.results.mappings import ByName, Importance, plain
from tvreliab.results.plots import annual, bars
from tvreliab.results.plots.kinds import Kinds, draw
from tvreliab.results.types import Updated
from tvreliab.results.verdict import share_of_target

_SHOWN = 6  # steps in the printed summary
_UNCERTAIN_LIFE = 0.2  # of a remaining life: a range wider than this, and than two steps, warns


class Year(NamedTuple):
    """One step: the `time` at which it ends, and its `pf` given survival to its start."""

    time: float
    pf: float
    beta: float
    std_error: float


def steps_in_words(ends: Array, chosen: Array) -> str:
    """Names the `chosen` of the steps, by the times at which they end."""
    own = ends[chosen]
    if len(own) == 1:
        return f"the step that ends at {own[0]:g}"
    return f"{len(own)} of the steps that end from {own[0]:g} to {own[-1]:g}"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class AnnualResult(Updated):
    """The probability of failing in each year, or each `step`, given survival to its start.

    `curve` has every year. `pf`, `beta`, `std_error`, `interval` and `importance` are those of the
    `worst`. `total_pf` is for the whole `period`, and `initial_pf` for failure at its very start,
    which the first year includes. `time_unit` is None if the model declares none.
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
    warnings: tuple[str, ...]
    n_evaluations: int
    seed: int
    _curve: ByName

    @property
    def curve(self) -> xr.Dataset:
        """Over `time`, the end of each year: `pf`, `beta`, `std_error`, and the 95% interval."""
        time, pf, error = (np.array(self._curve[name]) for name in ("time", "pf", "std_error"))
        intervals = np.array([interval_of(*pair) for pair in zip(pf, error, strict=True)])
        lower, upper = np.where(np.isnan(pf), np.nan, intervals.T)
        columns = {"pf": pf, "beta": -ndtri(pf), "std_error": error, "lower": lower, "upper": upper}
        return xr.Dataset({name: ("time", x) for name, x in columns.items()}, {"time": time})

    @property
    def _years(self) -> Array:
        """The length of each step, in years."""
        lengths = np.diff(self._curve["time"], prepend=self.period[0])
        return np.asarray(lengths / year_in(self.time_unit))

    def _year(self, k: int) -> Year:
        time, pf, error = (float(self._curve[name][k]) for name in ("time", "pf", "std_error"))
        return Year(time, pf, float(-ndtri(pf)), error)

    @property
    def worst(self) -> Year:
        """The year with the largest pf: its `time`, `pf`, `beta` and `std_error`."""
        return self._year(int(np.nanargmax(self._curve["pf"])))

    @property
    def pf(self) -> float:
        return self.worst.pf

    @property
    def beta(self) -> float:
        return self.worst.beta

    @property
    def std_error(self) -> float:
        return self.worst.std_error

    @property
    def interval(self) -> tuple[float, float]:
        return interval_of(self.pf, self.std_error)

    @property
    def combinations(self) -> ByName:
        """The share of the worst year's pf by the intermittent loads that are on."""
        return self.importance.combinations

    @property
    def modes(self) -> ByName:
        """The share of the worst year's pf by limit state."""
        return self.importance.modes

    def _met_until(self, pf: Array, target: Any) -> float | None:
        """The start of the first step in which `pf` misses the target, if it ever does."""
        missed = ~(share_of_target(pf, self._years, target) <= 1)
        starts = np.append(self.period[0], self._curve["time"])
        return float(starts[missed.argmax()]) if missed.any() else None

    def remaining_life(self, target: Any) -> float:
        """How long every year meets `target`, from the start of `period`, in the model's unit.

        `target` is a `tv.target`, or a reliability index for one year. If no year of the period
        misses it, the result is the period's length, with a warning that the life is longer. It
        also warns where the sampling error leaves the answer wide open.
        """
        (start, end), curve = self.period, self.curve
        found = [self._met_until(curve[name].values, target) for name in ("pf", "upper", "lower")]
        life, least, most = ((end if time is None else time) - start for time in found)
        diagnostics = []
        if found[0] is None:
            diagnostics.append(
                Diagnostic(
                    Code.LIFE_BEYOND_PERIOD,
                    f"Every year up to time {end:g} meets the target, so the remaining life is at "
                    f"least {life:g}. Analyse a longer period to find its end.",
                )
            )
        if most - least > max(2 * self.step, _UNCERTAIN_LIFE * life):
            diagnostics.append(
                Diagnostic(
                    Code.RTOL_MISSED,
                    f"Within the sampling error, the remaining life is anything from {least:g} to "
                    f"{most:g}. Give annual_reliability a smaller rtol.",
                )
            )
        announce(diagnostics)
        return life

    def summary(self) -> pd.DataFrame:
        """A row for each year."""
        return self.curve.to_dataframe()

    def to_dict(self) -> dict[str, Any]:
        """The result without its draws, ready for `json.dumps`. What is not finite becomes None."""
        curve = {str(name): own.values for name, own in self.curve.variables.items()}
        names = ("pf", "beta", "std_error", "interval", "combinations", "modes")
        own = {name: getattr(self, name) for name in names} | {"worst": self.worst._asdict()}
        return dict(plain(self._items() | own | {"curve": curve}))

    def plot(self, kind: str | None = None, *, ax: Any = None, **options: Any) -> Any:
        """Draw on `ax`, or on a new figure, and return the axes.

        `kind` is "beta" (the default) or "pf" by year, which take `target_beta` and `label`;
        "importance", "combinations" or "modes" of the worst year; or "posterior".
        """
        return draw(self, self._plots(), kind, ax, options)

    def _plots(self) -> Kinds:
        return {
            "beta": annual.beta,
            "pf": annual.pf,
            "importance": bars.importance,
            "combinations": bars.combinations if self.combinations else "No load is intermittent.",
            "modes": bars.modes if len(self.modes) > 1 else "There is only one failure mode.",
            **super()._plots(),
        }

    @property
    def _noun(self) -> str:
        return "year" if np.isclose(self.step, year_in(self.time_unit), rtol=0.004) else "step"

    def _title(self) -> str:
        each = "year" if self._noun == "year" else f"step of {self.step:g}"
        return f"Reliability in each {each} {span_in_words(self.period, self.time_unit)}"

    def _describe(self) -> tuple[str, Rows]:
        def in_words(year: Year) -> str:
            return f"pf {year.pf:.3e} ± {year.std_error:.1e}, beta {year.beta:.3f}"

        noun, known = self._noun, int(np.isfinite(self._curve["pf"]).sum())
        some = [self._year(k) for k in np.unique(np.linspace(0, known - 1, _SHOWN).astype(int))]
        history = self.survived and "no failure from {:g} to {:g}".format(*self.survived)
        error = f" ± {self.total_std_error:.1e}" if self.total_std_error else ""
        return self._title(), [
            (f"worst {noun}", f"ends at {self.worst.time:g}: {in_words(self.worst)}"),
            *((f"{noun} to {year.time:g}", in_words(year)) for year in some),
            ("whole period", f"pf {self.total_pf:.3e}{error}"),
            ("method", f"{self.method} ({self.n_evaluations:,} evaluations, seed {self.seed})"),
            ("given", ", ".join([*self.data, *([history] if history else [])])),
            ("driven by", shares(self.importance)),
            ("loads on", shares(self.combinations)),
            ("modes", shares(self.modes) if len(self.modes) > 1 else ""),
            ("time", ASSUMED_UNIT if self.time_unit is None else ""),
        ]
