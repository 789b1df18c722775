"""The results that analyses return. None of them can be changed."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tvreliab.results.display import Displayed, Rows, shares, span_in_words
from tvreliab.results.draws import Draws
from tvreliab.results.mappings import ByName, Importance, plain
from tvreliab.results.plots import bars, curves, densities
from tvreliab.results.plots.kinds import Kinds, draw


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Updated(Displayed):
    """A result that is conditional on `data`."""

    data: tuple[str, ...] = ()
    _posterior: Any = None

    @property
    def posterior(self) -> Any:
        """Draws for ArviZ of the variables that the `data` inform. None without data."""
        own = self._posterior
        return own.for_arviz() if isinstance(own, Draws) else own

    def _plots(self) -> Kinds:
        none = "This result is not conditional on data, so it has no posterior."
        return {"posterior": none if self._posterior is None else densities.posterior}

    def _items(self) -> dict[str, Any]:
        return {name: item for name, item in super()._items().items() if name != "posterior"}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ProbabilityResult(Updated):
    """A failure probability.

    `beta` is -Phi^-1(pf). `std_error` and the 95% `interval` cover the sampling error, and are None
    for an approximation. `seed` repeats the run, even if none was given. `data` names the
    observations that it is conditional on. `time_unit` is None if the model declares none.
    """

    pf: float
    beta: float
    std_error: float | None
    interval: tuple[float, float] | None
    method: str
    warnings: tuple[str, ...]
    n_evaluations: int
    importance: Importance
    period: tuple[float, float] | None = None
    at: float | None = None
    seed: int | None = None
    survived: tuple[float, float] | None = None
    time_unit: str | None = None
    details: ByName = field(default_factory=ByName)
    _curve: ByName | None = None
    _distribution: Draws | None = None

    @property
    def distribution(self) -> Any:
        """Draws for ArviZ of `pf` and `beta` given the variables named in `over`, or None."""
        return self._distribution and self._distribution.for_arviz()

    def _quantiles(self) -> dict[str, float] | None:
        if self._distribution is None:
            return None
        levels = np.quantile(self._distribution.chains["pf"], [0.05, 0.5, 0.95])
        return dict(zip(("5%", "50%", "95%"), levels, strict=True))

    @property
    def combinations(self) -> ByName:
        """The share of pf by the intermittent loads that are on."""
        return self.importance.combinations

    @property
    def modes(self) -> ByName:
        """The share of pf by limit state, or by the members of a single series system."""
        return self.importance.modes

    @property
    def curve(self) -> xr.Dataset | None:
        """Over `time`: `pf` and `beta` from the start of the period, and the `hazard` rate.

        `hazard` is the mean over the step before each time. A sampled curve also has `std_error`
        and `hazard_std_error`, and `hazard_is_noise` where that is above a third of the hazard.
        None without a period, or from a method that finds only the end of it.
        """
        if self._curve is None:
            return None
        columns = {name: ("time", np.array(values)) for name, values in self._curve.items()}
        return xr.Dataset(coords={"time": columns.pop("time")}, data_vars=columns)

    def summary(self) -> pd.DataFrame:
        """The main figures, as a table of one row."""
        low, high = self.interval or (np.nan, np.nan)
        error = np.nan if self.std_error is None else self.std_error
        figures = {
            "pf": self.pf,
            "beta": self.beta,
            "std_error": error,
            "lower": low,
            "upper": high,
        }
        figures |= {"n_evaluations": self.n_evaluations, "warnings": len(self.warnings)}
        return pd.DataFrame(figures, index=pd.Index([self.method], name="method"))

    def to_dict(self) -> dict[str, Any]:
        """The result without its draws, ready for `json.dumps`. What is not finite becomes None."""
        items = self._items() | {"distribution": self._quantiles()}
        return dict(plain(items | {"combinations": self.combinations, "modes": self.modes}))

    def plot(self, kind: str | None = None, *, ax: Any = None, **options: Any) -> Any:
        """Draw on `ax`, or on a new figure, and return the axes.

        `kind` is "beta", "pf" or "hazard" over time, which take `target_beta` and `label`;
        "importance", "combinations" or "modes", which take `most`; "distribution"; or "posterior",
        which takes `names`. The default is "beta" if there is a curve or a target, and else
        "importance"; from `form` and `sorm` it is "alpha".
        """
        if kind is None and options.get("target_beta") is not None:
            kind = "beta"
        return draw(self, self._plots(), kind, ax, options)

    def _plots(self) -> Kinds:
        lasting, spread = self._curve is not None, self._distribution is not None
        kinds: Kinds = {
            "beta": curves.beta,
            "pf": curves.pf,
            "hazard": curves.hazard if lasting else "A hazard needs a curve over a period.",
            "importance": bars.importance,
            "combinations": bars.combinations if self.combinations else "No load is intermittent.",
            "modes": bars.modes if len(self.modes) > 1 else "There is only one failure mode.",
            "distribution": densities.distribution if spread else "The analysis had no over=.",
            **super()._plots(),
        }
        return kinds if lasting else {"importance": bars.importance, **kinds}

    def _title(self) -> str:
        if self.period is not None:
            return f"Failure probability {span_in_words(self.period, self.time_unit)}"
        return "Failure probability" + ("" if self.at is None else f" at time {self.at:g}")

    def _describe(self) -> tuple[str, Rows]:
        interval = "" if self.interval is None else "{:.3e} to {:.3e}".format(*self.interval)
        seed = "" if self.seed is None else f", seed {self.seed}"
        history = self.survived and "no failure from {:g} to {:g}".format(*self.survived)
        levels = (self._quantiles() or {}).items()
        return self._title(), [
            ("pf", f"{self.pf:.3e}"),
            ("95% interval", interval),
            ("beta", f"{self.beta:.3f}"),
            ("method", f"{self.method} ({self.n_evaluations:,} evaluations{seed})"),
            ("given", ", ".join([*self.data, *([history] if history else [])])),
            ("quantiles of pf", ", ".join(f"{pf:.1e} ({level})" for level, pf in levels)),
            *((name, f"{value:.4g}") for name, value in self.details.items()),
            ("driven by", shares(self.importance)),
            ("loads on", shares(self.combinations)),
            ("modes", shares(self.modes) if len(self.modes) > 1 else ""),
        ]


@dataclass(frozen=True, eq=False, kw_only=True)
class DesignPoint:
    """One design point: its distance `beta`, its `share` of pf, and the variables' `values`.

    `alpha` is positive for loads. `combination` names the intermittent loads that are on.
    `point[name]` is `point.values[name]`.
    """

    beta: float
    share: float
    values: ByName
    alpha: ByName = field(repr=False)
    u: ByName = field(repr=False)
    mode: str
    combination: str | None

    def __getitem__(self, name: str) -> Any:
        return self.values[name]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class DesignPointResult(ProbabilityResult):
    """The result of `form` or `sorm`.

    `pf` counts all `design_points`; `design_point`, `alpha` and `curvatures` describe the first.
    From `form`, `beta` is that point's distance, the Hasofer-Lind index. From `sorm`, and where
    loads are intermittent or there are data, it is -Phi^-1(pf). `beta_form` is always the one that
    `form` gives. `corrections` has the pf of each second-order formula, and is empty from `form`.
    """

    beta_form: float
    design_points: tuple[DesignPoint, ...]
    curvatures: Any
    corrections: ByName
    sensitivities: ByName

    @property
    def design_point(self) -> ByName:
        return self.design_points[0].values

    @property
    def alpha(self) -> ByName:
        return self.design_points[0].alpha

    def summary(self) -> pd.DataFrame:
        """A row for each random value: its design value, alpha and u."""
        point, rows = self.design_points[0], {}
        for name, alpha in point.alpha.items():
            value = point.values.get(name, np.nan)
            if np.shape(value) != np.shape(alpha):
                value = np.full(np.shape(alpha), np.nan)
            for index in np.ndindex(np.shape(alpha)):
                label = f"{name}[{', '.join(map(str, index))}]" if index else name
                rows[label] = [np.asarray(x)[index] for x in (value, alpha, point.u[name])]
        return pd.DataFrame.from_dict(rows, "index", columns=["design_point", "alpha", "u"])

    def to_dict(self) -> dict[str, Any]:
        points = [vars(point) for point in self.design_points]
        own = {"design_points": points, "design_point": self.design_point, "alpha": self.alpha}
        return super().to_dict() | dict(plain(own))

    def _plots(self) -> Kinds:
        return {"alpha": bars.alpha, **super()._plots()}

    def _describe(self) -> tuple[str, Rows]:
        title, rows = super()._describe()
        corrections = ", ".join(f"{name} {pf:.3e}" for name, pf in self.corrections.items())
        table = self.summary()
        leading = table.loc[table["alpha"].abs().nlargest(12).index]
        count = len(self.design_points)
        return title, [
            *rows,
            ("corrections", corrections),
            ("design points", str(count) if count > 1 else ""),
            *((str(name), f"{x:.5g} (alpha {a:+.3f})") for name, x, a, _ in leading.itertuples()),
        ]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ExpectationResult(Updated):
    """An expectation. `critical_point` holds the variables' values where the integrand peaks."""

    value: float
    std_error: float | None
    interval: tuple[float, float] | None
    critical_point: ByName
    method: str
    warnings: tuple[str, ...]
    n_evaluations: int

    def to_dict(self) -> dict[str, Any]:
        """Everything in the result, ready for `json.dumps`."""
        return dict(plain(self._items()))

    def plot(self, kind: str | None = None, *, ax: Any = None, **options: Any) -> Any:
        """Draw the "value" with its interval, or the "posterior"; return the axes."""
        return draw(self, self._plots(), kind, ax, options)

    def _plots(self) -> Kinds:
        return {"value": bars.value, **super()._plots()}

    def _describe(self) -> tuple[str, Rows]:
        scalars = [(n, x) for n, x in self.critical_point.items() if not np.ndim(x)][:12]
        return "Expectation", [
            ("value", f"{self.value:.5g}"),
            ("95% interval", "{:.5g} to {:.5g}".format(*self.interval) if self.interval else ""),
            ("method", f"{self.method} ({self.n_evaluations:,} evaluations)"),
            ("given", ", ".join(self.data)),
            ("critical point", ", ".join(f"{name} = {x:.5g}" for name, x in scalars)),
        ]
