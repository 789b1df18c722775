"""The results of costing, optimising and calibrating a design."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, Unpack, overload

import numpy as np
import pandas as pd

from tvreliab.results.display import Result, diagnostic_fields
from tvreliab.results.mappings import ByName, element_label
from tvreliab.results.plots import bars
from tvreliab.results.plots.kinds import Kinds, draw
from tvreliab.results.plots.options import BarOptions, PosteriorOptions, ProbabilityOptions
from tvreliab.results.probability import ProbabilityPlot, ProbabilityResult
from tvreliab.results.wording import Rows, assumed_unit_row, conditions_row, method_row

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from tvreliab.results.plots.canvas import GivenAxes, Panels

_PRINTED_FACTORS = 20  # so that a printed result fits on a screen; `summary()` has them all


def _design_in_words(design: ByName) -> str:
    """As "depth = 0.45, areas = [12 14.5]"."""
    return ", ".join(
        f"{name} = {np.array2string(np.asarray(value), formatter={'float': '{:.5g}'.format})}"
        for name, value in design.items()
    )


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CostResult(Result):
    """The present value of a design, as `tv.life_cycle_cost` and `tv.optimize` return it.

    Attributes
    ----------
    design
        The value of each design parameter, by name.
    objective
        The present value of the benefit less that of all the costs.
    std_error
        The standard error of `objective` from sampling; None from `method="form"`.
    terms
        The present value of the benefit and of each cost, by name. Costs are positive here.
    failure_rate
        The failure rate of the ultimate limit states together, in the model's unit of time.
    failure_rates
        That of each limit state, by name.
    rate
        Which rate `failure_rate` is: the "largest" at any time, or the "asymptotic" one, which is
        1 / the mean life. It is None where the figure is a probability, as when nothing varies.
    failure_rate_error
        The standard error of `failure_rate`, if it was sampled.
    largest_failure_rate
        The largest rate, if it is known. Beside an asymptotic rate it is only rough.
    worst_time
        The end of the time in which the rate is largest, if that is known.
    initial_pf
        The probability of failing at the very start, which no rate counts.
    gradient
        The derivative of `objective` by each design parameter, by name.
    active
        From `optimize`, the bounds and constraints that hold the optimum back.
    other_optima
        From `optimize`, any further local optima.
    method
        The method that gave the failure probabilities.
    warnings
        A sentence for each reason to doubt the result. `diagnostics` has them with their codes.
    n_evaluations
        The number of evaluations of the limit states.
    seed
        The seed that repeats the run.
    survived
        The start and the end of the service history of the standing structure, if any.
    time_unit
        The model's unit of time; None if it declares none.
    assumes_years
        Whether a yearly target was applied to a model that declares no unit of time.

    Examples
    --------
    The structure fails upon construction with pf = Phi(-2), and is rebuilt until one stands. The
    mean number of failures is pf / (1 - pf) = 0.0233, and each costs 1 + 9.

    >>> with pm.Model() as model:
    ...     g = tv.limit_state("g", 2 - tv.Normal("load", mean=0, std=1))
    >>> costs = tv.Costs(benefit=0.1, discount=0.05, construction=1, failure=9)
    >>> result = tv.life_cycle_cost(model, costs, method="form")
    >>> round(result.terms["failure"], 3), round(result.objective, 3)
    (0.233, 0.767)
    """

    design: ByName
    objective: float
    std_error: float | None
    terms: ByName[float]
    failure_rate: float
    failure_rates: ByName[float]
    gradient: ByName
    active: tuple[str, ...]
    other_optima: tuple[ByName, ...]
    method: str
    n_evaluations: int
    seed: int
    rate: str | None = None
    failure_rate_error: float | None = None
    largest_failure_rate: float | None = None
    worst_time: float | None = None
    initial_pf: float | None = None
    survived: tuple[float, float] | None = None
    time_unit: str | None = None
    assumes_years: bool = False

    def summary(self) -> pd.DataFrame:
        """The terms of the objective.

        Returns
        -------
        A table of each term's `present_value`, with the costs negative, and their sum last.
        """
        signed = {name: x if name == "benefit" else -x for name, x in self.terms.items()}
        return pd.DataFrame({"present_value": signed | {"objective": self.objective}})

    def plot(
        self, kind: Literal["terms"] | None = None, *, ax: Axes | None = None, **options: object
    ) -> Axes:
        """Draw the terms of the objective. For a range of designs, see `tv.plot_cost`.

        Parameters
        ----------
        kind
            "terms", the only plot of this result.
        ax
            The Matplotlib axes to draw on; by default those of a new figure.
        **options
            This plot has none.

        Returns
        -------
        The axes.
        """
        return draw(self, self._plots(), kind, ax, options)

    def _plots(self) -> Kinds:
        return {"terms": bars.terms}

    def _title(self) -> str:
        return "Life-cycle value"

    def _failure_rate_in_words(self) -> str:
        """The rate with its error and its unit, and which rate it is."""
        text = f"{self.failure_rate:.4g}"
        if self.failure_rate_error:
            text += f" ± {self.failure_rate_error:.1g}"
        if self.time_unit and self.rate:
            text += f" per {self.time_unit}"
        if self.rate == "largest":
            text += ", at its largest"
        if self.worst_time is not None:
            text += f", by time {self.worst_time:.6g}"
        if self.rate == "asymptotic":
            text += ", which is 1 / the mean life"
        return text

    def _rows(self) -> Rows:
        error = f" ± {self.std_error:.1g}" if self.std_error else ""
        largest = self.largest_failure_rate if self.rate == "asymptotic" else None
        return [
            ("design", _design_in_words(self.design)),
            ("objective", f"{self.objective:.5g}{error}"),
            *((name, f"{value:.5g}") for name, value in self.terms.items() if value),
            ("failure rate", self._failure_rate_in_words()),
            ("largest rate", f"about {largest:.2g}" if largest else ""),
            ("pf at the start", f"{self.initial_pf:.2g}" if self.initial_pf else ""),
            conditions_row(survived=self.survived),
            assumed_unit_row(self.assumes_years),
            ("held by", ", ".join(self.active)),
            *(("other optimum", _design_in_words(other)) for other in self.other_optima),
            method_row(self.method, self.n_evaluations, self.seed),
        ]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class DesignResult(Result):
    """The value of a design parameter that meets a target, as `tv.design_for` returns it.

    Attributes
    ----------
    design
        The parameter's value by its name, as `pm.set_data` takes it.
    value
        The same value alone.
    result
        The `tv.ProbabilityResult` at that value.
    warnings
        A sentence for each reason to doubt the value, with those of `result`. `diagnostics` has
        them with their codes.
    assumes_years
        Whether a yearly target was applied to a model that declares no unit of time.

    Examples
    --------
    For beta = 3, the capacity must be three standard deviations above the mean load.

    >>> with pm.Model() as model:
    ...     g = tv.limit_state("g", pm.Data("capacity", 20.0) - tv.Normal("load", mean=10, std=2))
    >>> sized = tv.design_for(model, {"capacity": (12, 22)}, beta=3, method="form")
    >>> round(sized.value, 2), round(sized.result.beta, 2)
    (16.0, 3.0)
    """

    design: ByName[float]
    value: float
    result: ProbabilityResult
    assumes_years: bool = False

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

    def plot(self, kind: Any = None, *, ax: Any = None, **options: Any) -> Panels:
        """Draw any plot of `result`, with this result's warnings.

        Parameters
        ----------
        kind, ax, **options
            As for `tv.ProbabilityResult.plot`.

        Returns
        -------
        The axes, or an array of them for a posterior of several panels.
        """
        with_warnings = replace(self.result, **diagnostic_fields(self.diagnostics))
        return with_warnings.plot(kind, ax=ax, **options)

    def _items(self) -> dict[str, object]:
        return super()._items() | {"result": self.result.to_dict()}

    def _title(self) -> str:
        return "Design for a target"

    def _rows(self) -> Rows:
        return [
            ("design", _design_in_words(self.design)),
            *self.result._rows(),
            assumed_unit_row(self.assumes_years),
        ]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PartialFactors(Result):
    """Design values for a target failure rate, as `tv.partial_factors` returns them.

    The mappings are by name, with a float for a scalar variable and an array for any other.

    Attributes
    ----------
    beta
        The equivalent reliability index: the distance of a design point that gives `target_rate`.
    target_rate
        The target, in the model's unit of time. For a model with no process it is a probability.
    failure_rate
        The model's own rate, by the same formula. The alphas belong to the model as it is, so
        repeat the call with another design if this is far from `target_rate`.
    alpha
        Each variable's representative alpha, positive for loads.
    design_values
        Each variable's quantile at the probability Phi(alpha beta).
    characteristic_values
        The characteristic value of each variable that was given one.
    factors
        The partial factor of each of those: design over characteristic value for a load, and the
        inverse for a resistance. It is NaN, with a warning, where the ratio would mean nothing.
    warnings
        A sentence for each reason to doubt the result. `diagnostics` has them with their codes.
    assumes_years
        Whether a yearly target was applied to a model that declares no unit of time.

    Examples
    --------
    At beta = 3, the design load is 10 + 0.8 * 3 * 4 = 19.6.

    >>> with pm.Model() as model:
    ...     g = tv.limit_state("g", tv.Normal("r", mean=25, std=3) - tv.Normal("s", mean=10, std=4))
    >>> result = tv.partial_factors(model, target_rate=1.35e-3, characteristic={"s": "mean"})
    >>> round(result.beta, 2), round(result.design_values["s"], 1), round(result.factors["s"], 2)
    (3.0, 19.6, 1.96)
    """

    beta: float
    target_rate: float
    failure_rate: float
    alpha: ByName
    design_values: ByName
    characteristic_values: ByName
    factors: ByName
    assumes_years: bool = False

    def summary(self) -> pd.DataFrame:
        """The figures of every variable.

        Returns
        -------
        A table with a row for each random value: its `alpha`, `design_value`,
        `characteristic_value` and `factor`. The last two are NaN where none was asked for.
        """
        columns = {
            "alpha": self.alpha,
            "design_value": self.design_values,
            "characteristic_value": self.characteristic_values,
            "factor": self.factors,
        }
        rows = {}
        for name, alpha in self.alpha.items():
            for index in np.ndindex(np.shape(alpha)):
                rows[element_label(name, index)] = [
                    np.asarray(column[name])[index] if name in column else np.nan
                    for column in columns.values()
                ]
        return pd.DataFrame.from_dict(rows, "index", columns=list(columns))

    def plot(
        self,
        kind: Literal["factors", "alpha"] | None = None,
        *,
        ax: Axes | None = None,
        **options: Unpack[BarOptions],
    ) -> Axes:
        """Draw one of the result's plots.

        Parameters
        ----------
        kind
            "factors", which is the default if there are any, or "alpha".
        ax
            The Matplotlib axes to draw on; by default those of a new figure.
        **options
            `most`, the number of rows.

        Returns
        -------
        The axes.
        """
        return draw(self, self._plots(), kind, ax, options)

    def _plots(self) -> Kinds:
        if not self.factors:
            return {"alpha": bars.alpha, "factors": "No characteristic value was given."}
        return {"factors": bars.factors, "alpha": bars.alpha}

    def _title(self) -> str:
        return "Partial factors"

    def _rows(self) -> Rows:
        rows = [
            ("beta", f"{self.beta:.3f}"),
            ("failure rate", f"{self.failure_rate:.3g}, for a target of {self.target_rate:.3g}"),
        ]
        for name, alpha, value, _, factor in self.summary().head(_PRINTED_FACTORS).itertuples():
            with_factor = f", factor {factor:.3f}" if np.isfinite(factor) else ""
            rows.append((str(name), f"{value:.5g} (alpha {alpha:+.3f}{with_factor})"))
        return [*rows, assumed_unit_row(self.assumes_years)]
