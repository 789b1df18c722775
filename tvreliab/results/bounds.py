"""The result of `bounds`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, Unpack, overload

import pandas as pd

from tvreliab.results.mappings import ByName
from tvreliab.results.plots import bars
from tvreliab.results.plots.kinds import Kinds, draw
from tvreliab.results.plots.options import PosteriorOptions
from tvreliab.results.updated import Updated
from tvreliab.results.wording import Rows, conditions_row, span_in_words

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from tvreliab.results.plots.canvas import GivenAxes, Panels

# The side of each bound, and the number of its equation in Sykora's thesis.
_BOUNDS = {
    "instantaneous": ("lower", "4.39"),
    "spikes": ("lower", "4.49"),
    "crossings": ("upper", "4.12"),
    "sykora": ("upper", "4.34"),
}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class BoundsResult(Updated):
    """The classical bounds on a failure probability, as `tv.bounds` returns them.

    Attributes
    ----------
    lower, upper
        The sharpest of the bounds that hold. `lower` is equation 4.51 of Sykora's thesis.
    instantaneous
        A lower bound: the largest probability of being failed at one time.
    spikes
        A lower bound: the probability if no two pulses ever overlapped. It is None where it does
        not apply to the model.
    crossings
        An upper bound: P(t1) + E[N+], the probability of being failed at the start plus the mean
        number of outcrossings. It may exceed 1.
    sykora
        An upper bound that counts every renewal into failure, even from a failed state. It may
        exceed 1, and is None where it does not apply to the model.
    std_errors
        The standard error from sampling of each of those four that applies, by name.
    period
        The start and the end of the period.
    warnings
        A sentence for each reason to doubt the result. `diagnostics` has them with their codes.
    n_evaluations
        The number of evaluations of the limit state.
    seed
        The seed that repeats the run.
    data
        The names of the observations that the bounds are conditional on.

    Examples
    --------
    The load exceeds the capacity with the probability Phi(-4) = 3.2e-5 at any one time, and it
    takes 21 values in the period on average.

    >>> with pm.Model() as model:
    ...     load = tv.RectangularWave("load", tv.Normal.dist(mean=0, std=1), rate=2)
    ...     g = tv.limit_state("g", 4 - load)
    >>> result = tv.bounds(model, period=10)
    >>> print(f"{result.instantaneous:.0e} and {result.crossings:.0e}")
    3e-05 and 7e-04
    """

    lower: float
    upper: float
    instantaneous: float
    spikes: float | None
    crossings: float
    sykora: float | None
    std_errors: ByName[float]
    period: tuple[float, float]
    n_evaluations: int
    seed: int
    _combinations: ByName  # the columns of `combinations`

    @property
    def combinations(self) -> pd.DataFrame:
        """A row for each combination of loads: its `chance`, and what it adds to each bound."""
        return pd.DataFrame(dict(self._combinations)).set_index("loads on")

    def summary(self) -> pd.DataFrame:
        """The bounds that apply.

        Returns
        -------
        A table with a row for each: its `side`, its `equation` in Sykora's thesis, its `pf` and
        the `std_error` of that.
        """
        rows = {
            name: (side, equation, getattr(self, name), self.std_errors[name])
            for name, (side, equation) in _BOUNDS.items()
            if name in self.std_errors
        }
        columns = ["side", "equation", "pf", "std_error"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns)

    @overload
    def plot(self, kind: Literal["bounds"] | None = None, *, ax: Axes | None = None) -> Axes: ...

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
            The "bounds", which is the default; or the "posterior", with data.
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
        return {"bounds": bars.bounds, **super()._plots()}

    def _title(self) -> str:
        return f"Bounds on the failure probability {span_in_words(self.period)}"

    def _rows(self) -> Rows:
        rows = [("pf", f"{self.lower:.3e} to {self.upper:.3e}")]
        for name, side, equation, pf, _ in self.summary().itertuples():
            rows.append((str(name), f"{pf:.3e} ({side}, equation {equation})"))
        return [*rows, conditions_row(self.data)]
