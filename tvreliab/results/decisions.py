"""The results of costing, optimising and calibrating a design."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tvreliab.numeric.time_axis import ASSUMED_UNIT
from tvreliab.results.display import Displayed, Rows, diagnostic_fields
from tvreliab.results.mappings import ByName, plain
from tvreliab.results.plots import bars
from tvreliab.results.plots.kinds import Kinds, draw
from tvreliab.results.types import ProbabilityResult


def _listed(values: ByName) -> str:
    return ", ".join(
        f"{name} = {np.array2string(np.asarray(x), formatter={'float': '{:.5g}'.format})}"
        for name, x in values.items()
    )


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CostResult(Displayed):
    """The present value of a design: the `objective` is the benefit less all the costs in `terms`.

    `failure_rate` is that of the ultimate limit states together, and `failure_rates` has each
    limit state's. `gradient` is d objective / d each design parameter. From `optimize`, `active`
    names the bounds and constraints that bind, and `other_optima` has any further local optimum.

    `rate` says which one `failure_rate` is: the "largest", which is that of the time up to
    `worst_time`, or the "asymptotic" one. `initial_pf` is the probability of failing at the very
    start, which no rate counts.
    """

    design: ByName
    objective: float
    std_error: float | None
    terms: ByName
    failure_rate: float
    failure_rates: ByName
    gradient: ByName
    active: tuple[str, ...]
    other_optima: tuple[ByName, ...]
    method: str
    warnings: tuple[str, ...]
    n_evaluations: int
    seed: int
    rate: str | None = None
    failure_rate_error: float | None = None
    largest_failure_rate: float | None = None
    worst_time: float | None = None
    initial_pf: float | None = None
    survived: tuple[float, float] | None = None
    time_unit: str | None = None
    assumes_years: bool = False  # a yearly target, for a model that declares no unit of time

    def summary(self) -> pd.DataFrame:
        """A row for each term, with the costs negative."""
        values = {name: x if name == "benefit" else -x for name, x in self.terms.items()}
        return pd.DataFrame({"present_value": values | {"objective": self.objective}})

    def to_dict(self) -> dict[str, Any]:
        """Everything in the result, ready for `json.dumps`."""
        return dict(plain(self._items()))

    def plot(self, kind: str | None = None, *, ax: Any = None, **options: Any) -> Any:
        """Draw the "terms", and return the axes. For a range of designs, see `tv.plot_cost`."""
        return draw(self, self._plots(), kind, ax, options)

    def _plots(self) -> Kinds:
        return {"terms": bars.terms}

    def _rate_rows(self) -> Rows:
        rate = f"{self.failure_rate:.4g}"
        rate += f" ± {self.failure_rate_error:.1g}" if self.failure_rate_error else ""
        rate += f" per {self.time_unit}" if self.time_unit and self.rate else ""
        rate += ", at its largest" * (self.rate == "largest")
        rate += "" if self.worst_time is None else f", by time {self.worst_time:.6g}"
        rate += ", which is 1 / the mean life" * (self.rate == "asymptotic")
        also = self.largest_failure_rate if self.rate == "asymptotic" else None
        return [
            ("failure rate", rate),
            ("largest rate", f"about {also:.2g}" if also else ""),
            ("pf at the start", f"{self.initial_pf:.2g}" if self.initial_pf else ""),
        ]

    def _describe(self) -> tuple[str, Rows]:
        error = f" ± {self.std_error:.1g}" if self.std_error else ""
        return "Life-cycle value", [
            ("design", _listed(self.design)),
            ("objective", f"{self.objective:.5g}{error}"),
            *((name, f"{x:.5g}") for name, x in self.terms.items() if x),
            *self._rate_rows(),
            (
                "given",
                "no failure from {:g} to {:g}".format(*self.survived) if self.survived else "",
            ),
            ("time", ASSUMED_UNIT * self.assumes_years),
            ("held by", ", ".join(self.active)),
            *(("other optimum", _listed(other)) for other in self.other_optima),
            ("method", f"{self.method} ({self.n_evaluations:,} evaluations, seed {self.seed})"),
        ]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class DesignResult(Displayed):
    """The `value` of the parameter in `design` that meets a target, and the `result` there."""

    design: ByName
    value: float
    result: ProbabilityResult
    warnings: tuple[str, ...]
    assumes_years: bool = False  # a yearly target, for a model that declares no unit of time

    def to_dict(self) -> dict[str, Any]:
        """Everything in the result, ready for `json.dumps`."""
        return dict(plain(self._items() | {"result": self.result.to_dict()}))

    def plot(self, kind: str | None = None, *, ax: Any = None, **options: Any) -> Any:
        """Any plot of `result`, with this one's warnings."""
        return replace(self.result, **diagnostic_fields(self.diagnostics)).plot(
            kind, ax=ax, **options
        )

    def _describe(self) -> tuple[str, Rows]:
        return "Design for a target", [
            ("design", _listed(self.design)),
            *self.result._describe()[1],
            ("time", ASSUMED_UNIT * self.assumes_years),
        ]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PartialFactors(Displayed):
    """Design values at the equivalent index `beta`, and `factors` over the characteristic values.

    `alpha` is the representative one, positive for loads. `failure_rate` is the model's own, by
    the same formula, to compare with `target_rate`.
    """

    beta: float
    target_rate: float
    failure_rate: float
    alpha: ByName
    design_values: ByName
    characteristic_values: ByName
    factors: ByName
    warnings: tuple[str, ...]
    assumes_years: bool = False  # a yearly target, for a model that declares no unit of time

    def summary(self) -> pd.DataFrame:
        """A row for each random value."""
        columns = {"alpha": self.alpha, "design_value": self.design_values}
        columns |= {"characteristic_value": self.characteristic_values, "factor": self.factors}
        rows = {
            f"{name}[{', '.join(map(str, index))}]" if index else name: [
                np.asarray(own[name])[index] if name in own else np.nan for own in columns.values()
            ]
            for name, alpha in self.alpha.items()
            for index in np.ndindex(np.shape(alpha))
        }
        return pd.DataFrame.from_dict(rows, "index", columns=list(columns))

    def to_dict(self) -> dict[str, Any]:
        """Everything in the result, ready for `json.dumps`."""
        return dict(plain(self._items()))

    def plot(self, kind: str | None = None, *, ax: Any = None, **options: Any) -> Any:
        """Draw the "factors" or "alpha", at `most` so many, and return the axes."""
        return draw(self, self._plots(), kind, ax, options)

    def _plots(self) -> Kinds:
        if not self.factors:
            return {"alpha": bars.alpha, "factors": "No characteristic value was given."}
        return {"factors": bars.factors, "alpha": bars.alpha}

    def _describe(self) -> tuple[str, Rows]:
        rows = [
            (
                str(name),
                f"{x:.5g} (alpha {alpha:+.3f}"
                + f", factor {factor:.3f}" * bool(np.isfinite(factor))
                + ")",
            )
            for name, alpha, x, _, factor in self.summary().head(20).itertuples()
        ]
        rates = f"{self.failure_rate:.3g}, for a target of {self.target_rate:.3g}"
        rows.append(("time", ASSUMED_UNIT * self.assumes_years))
        return "Partial factors", [("beta", f"{self.beta:.3f}"), ("failure rate", rates), *rows]
