"""The result of `bounds`."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from tvreliab.results.display import Rows
from tvreliab.results.mappings import ByName, plain
from tvreliab.results.plots import bars
from tvreliab.results.plots.kinds import Kinds, draw
from tvreliab.results.types import Updated

# name -> (side, equation in Sykora's thesis)
_BOUNDS = {
    "instantaneous": ("lower", "4.39"),
    "spikes": ("lower", "4.49"),
    "crossings": ("upper", "4.12"),
    "sykora": ("upper", "4.34"),
}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class BoundsResult(Updated):
    """`lower` and `upper` are the sharpest of the bounds that hold; `lower` is Sykora's (4.51).

    `instantaneous` is the largest probability of being failed at one time, and `spikes` the
    probability if no two pulses ever overlapped. `crossings` is P(t1) + E[N+]. `sykora` counts
    every renewal into failure, even from a failed state. Those two may exceed 1. A bound that does
    not apply to the model is None.
    """

    lower: float
    upper: float
    instantaneous: float
    spikes: float | None
    crossings: float
    sykora: float | None
    std_errors: ByName
    period: tuple[float, float]
    warnings: tuple[str, ...]
    n_evaluations: int
    seed: int
    _combinations: ByName

    @property
    def combinations(self) -> pd.DataFrame:
        """A row for each combination of loads: its `chance`, and what it adds to each bound."""
        return pd.DataFrame(dict(self._combinations)).set_index("loads on")

    def summary(self) -> pd.DataFrame:
        """A row for each bound that applies."""
        rows = {
            name: (side, equation, getattr(self, name), self.std_errors[name])
            for name, (side, equation) in _BOUNDS.items()
            if name in self.std_errors
        }
        return pd.DataFrame.from_dict(
            rows, "index", columns=["side", "equation", "pf", "std_error"]
        )

    def to_dict(self) -> dict[str, Any]:
        """The result without its draws, ready for `json.dumps`."""
        return dict(plain(self._items()))

    def plot(self, kind: str | None = None, *, ax: Any = None, **options: Any) -> Any:
        """Draw the "bounds", or the "posterior"; return the axes."""
        return draw(self, self._plots(), kind, ax, options)

    def _plots(self) -> Kinds:
        return {"bounds": bars.bounds, **super()._plots()}

    def _describe(self) -> tuple[str, Rows]:
        each = [
            (str(name), f"{pf:.3e} ({side}, equation {equation})")
            for name, side, equation, pf, _ in self.summary().itertuples()
        ]
        title = "Bounds on the failure probability from {:g} to {:g}".format(*self.period)
        return title, [
            ("pf", f"{self.lower:.3e} to {self.upper:.3e}"),
            *each,
            ("given", ", ".join(self.data)),
        ]
