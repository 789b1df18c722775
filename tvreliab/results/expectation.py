"""The result of `expectation`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, Unpack, overload

import numpy as np

from tvreliab.results.mappings import ByName
from tvreliab.results.plots import bars
from tvreliab.results.plots.kinds import Kinds, draw
from tvreliab.results.plots.options import PosteriorOptions
from tvreliab.results.updated import Updated
from tvreliab.results.wording import Rows, conditions_row, method_row

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from tvreliab.results.plots.canvas import GivenAxes, Panels

_PRINTED_VALUES = 12  # of the critical point, so that it takes only a few lines


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ExpectationResult(Updated):
    """The mean of an expression, as `tv.expectation` returns it.

    Attributes
    ----------
    value
        The expectation.
    std_error, interval
        The standard error and the 95% interval from sampling; None for an approximation.
    critical_point
        The variables' values, by name, where the expression times their density peaks.
    method
        The method that ran.
    warnings
        A sentence for each reason to doubt the result. `diagnostics` has them with their codes.
    n_evaluations
        The number of evaluations of the expression.
    data
        The names of the observations that `value` is conditional on.

    Examples
    --------
    The mean of exp(x) for a standard normal x is exp(1/2), and the integrand peaks at x = 1.

    >>> with pm.Model() as model:
    ...     x = tv.Normal("x", mean=0, std=1)
    >>> result = tv.expectation(pm.math.exp(x), model)
    >>> round(result.value, 3), round(result.critical_point["x"], 2)
    (1.649, 1.0)
    """

    value: float
    std_error: float | None
    interval: tuple[float, float] | None
    critical_point: ByName
    method: str
    n_evaluations: int

    @overload
    def plot(self, kind: Literal["value"] | None = None, *, ax: Axes | None = None) -> Axes: ...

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
            The "value" with its interval, which is the default; or the "posterior", with data.
        ax
            The Matplotlib axes to draw on; by default those of a new figure.
        **options
            For the posterior: the `names` of the variables.

        Returns
        -------
        The axes, or an array of them for a posterior of several panels.
        """
        return draw(self, self._plots(), kind, ax, options)

    def _plots(self) -> Kinds:
        return {"value": bars.value, **super()._plots()}

    def _title(self) -> str:
        return "Expectation"

    def _rows(self) -> Rows:
        scalars = [f"{name} = {x:.5g}" for name, x in self.critical_point.items() if not np.ndim(x)]
        return [
            ("value", f"{self.value:.5g}"),
            ("95% interval", "{:.5g} to {:.5g}".format(*self.interval) if self.interval else ""),
            method_row(self.method, self.n_evaluations),
            conditions_row(self.data),
            ("critical point", ", ".join(scalars[:_PRINTED_VALUES])),
        ]
