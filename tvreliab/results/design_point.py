"""The result of `form` and `sorm`."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from tvreliab.numeric.arrays import Array
from tvreliab.results.mappings import ByName, element_label
from tvreliab.results.plots import bars
from tvreliab.results.plots.kinds import Kinds
from tvreliab.results.probability import ProbabilityResult
from tvreliab.results.wording import Rows

_PRINTED_VALUES = 12  # so that a printed result fits on a screen; `summary()` has them all


@dataclass(frozen=True, eq=False, kw_only=True)
class DesignPoint:
    """A point of the failure surface that is locally the most likely one.

    The mappings hold a float for a scalar variable, and an array for any other. `point[name]` is
    short for `point.values[name]`.

    Attributes
    ----------
    beta
        The distance from the origin of normal space; negative if the origin has failed.
    share
        The share of pf that this point accounts for.
    values
        The variables at the point, in their own units, by name.
    alpha
        The unit normal of the surface, pointing into failure, by name. It is positive for loads.
    u
        The point in normal space, by name.
    mode
        The failure mode on whose surface the point lies.
    combination
        The intermittent loads that are on; None if the model has none.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     g = tv.limit_state("g", tv.Normal("r", mean=25, std=3) - tv.Normal("s", mean=10, std=4))
    >>> point = tv.form(model).design_points[0]
    >>> round(point.beta, 3), round(point["r"], 2), round(point.u["s"], 2)
    (3.0, 19.6, 2.4)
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
    """The result of `tv.form` or `tv.sorm`: a `tv.ProbabilityResult` with its design points.

    Attributes
    ----------
    pf
        The failure probability. It counts all of `design_points`.
    beta
        From `form`, the distance to the first design point: the Hasofer-Lind index. From `sorm`,
        and where loads are intermittent or there are data, it is -Phi^-1(pf).
    beta_form
        The `beta` that `form` gives, also in a result of `sorm`.
    design_points
        Every `tv.DesignPoint` that matters. `design_point`, `alpha` and `curvatures` describe the
        first.
    curvatures
        The principal curvatures of the surface, positive where the failure region is convex. The
        array is empty on a kink, and from `form` for a very large model.
    corrections
        The pf by each second-order formula, or NaN where one is singular; empty from `form`.
    sensitivities
        The derivatives of `beta_form`: by "grade" for a `pm.Data` of that name, and by
        "strength.mean" and "strength.std" for a variable that is declared by its moments.
    std_error, interval
        None, since these methods are approximations.
    method, warnings, n_evaluations, importance, at, data, time_unit, details
        As in `tv.ProbabilityResult`.
    period, survived, seed
        None, since these methods are for one instant and take no seed.

    Examples
    --------
    For normal variables, beta = (25 - 10) / sqrt(3^2 + 4^2).

    >>> with pm.Model() as model:
    ...     g = tv.limit_state("g", tv.Normal("r", mean=25, std=3) - tv.Normal("s", mean=10, std=4))
    >>> result = tv.form(model)
    >>> round(result.beta, 3), round(result.sensitivities["r.mean"], 3)
    (3.0, 0.2)
    >>> result.summary().round(2)
       design_point  alpha    u
    r          19.6   -0.6 -1.8
    s          19.6    0.8  2.4
    """

    beta_form: float
    design_points: tuple[DesignPoint, ...]
    curvatures: Array
    corrections: ByName[float]
    sensitivities: ByName

    @property
    def design_point(self) -> ByName:
        """The variables at the first design point, in their own units, by name."""
        return self.design_points[0].values

    @property
    def alpha(self) -> ByName:
        """The direction of the first design point in normal space, by name; positive for loads."""
        return self.design_points[0].alpha

    def summary(self) -> pd.DataFrame:
        """The first design point.

        Returns
        -------
        A table with a row for each random value: its `design_point` value, `alpha` and `u`.
        """
        point = self.design_points[0]
        rows = {}
        for name, alpha in point.alpha.items():
            value = point.values.get(name, np.nan)
            if np.shape(value) != np.shape(alpha):  # as for overlapping pulses: a u for each
                value = np.full(np.shape(alpha), np.nan)
            columns = [np.asarray(column) for column in (value, alpha, point.u[name])]
            for index in np.ndindex(np.shape(alpha)):
                rows[element_label(name, index)] = [column[index] for column in columns]
        return pd.DataFrame.from_dict(rows, "index", columns=["design_point", "alpha", "u"])

    def _items(self) -> dict[str, object]:
        return super()._items() | {
            "design_points": [vars(point) for point in self.design_points],
            "design_point": self.design_point,
            "alpha": self.alpha,
        }

    def _plots(self) -> Kinds:
        return {"alpha": bars.alpha, **super()._plots()}

    def _rows(self) -> Rows:
        """Those of any probability, and then the design values with the largest alphas."""
        corrections = ", ".join(f"{name} {pf:.3e}" for name, pf in self.corrections.items())
        count = len(self.design_points)
        rows = [
            *super()._rows(),
            ("corrections", corrections),
            ("design points", str(count) if count > 1 else ""),
        ]
        table = self.summary()
        leading = table.loc[table["alpha"].abs().nlargest(_PRINTED_VALUES).index]
        for name, value, alpha, _ in leading.itertuples():
            rows.append((str(name), f"{value:.5g} (alpha {alpha:+.3f})"))
        return rows
