"""`design_for`: the value of a parameter that meets a target reliability."""

from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from tvreliab.analysis.probability import failure_probability
from tvreliab.checks import options
from tvreliab.decisions.inputs import space_of
from tvreliab.decisions.targets import Target
from tvreliab.diagnostics import (
    Code,
    Diagnostic,
    announce,
    collecting,
)
from tvreliab.errors import InfeasibleError, ModelError, OptionError
from tvreliab.graph.build import model_of
from tvreliab.graph.time_axis import axis_of
from tvreliab.numeric.normal import FAR, index_of
from tvreliab.numeric.time_axis import TimeAxis, in_units
from tvreliab.results.decisions import DesignResult
from tvreliab.results.display import diagnostic_fields
from tvreliab.results.mappings import ByName
from tvreliab.results.types import ProbabilityResult

_ABOUT_A_YEAR = 0.004  # so that 365 days, 366 days or 52 weeks will do


def _refuse_other_than_a_year(axis: TimeAxis, period: Any) -> None:
    start, end = options.period_of(period, axis)
    if abs((end - start) / axis.year - 1) <= _ABOUT_A_YEAR:
        return
    cure = f"Give a period that lasts {axis.year:.10g}, such as the last year of service."
    if axis.unit is None:
        cure += " If the model's time is not in years, declare that with tv.time(unit=...)."
    raise OptionError(
        f"A tv.target is for one year, and this period lasts {end - start:g}{in_units(axis.unit)}. "
        f"{cure} If that index is meant for this period, pass the target's .beta."
    )


def design_for(
    model: Any = None, design: Any = None, beta: Any = None, period: Any = None, **analysis: Any
) -> DesignResult:
    """The value of one `pm.Data` at which the reliability index is `beta`.

    `design` is {name: (low, high)}. `period` and the other options go to `failure_probability`,
    and say which index is meant. It raises `InfeasibleError` if no value in the range gives it.
    `beta` may be a `tv.target` if the period is one year.
    """
    model, wanted = model_of(model), options.number("beta", getattr(beta, "beta", beta))
    if isinstance(beta, Target) and period is not None:
        _refuse_other_than_a_year(axis_of(model), period)
    space = space_of(model, design)
    if space.shapes != [()]:
        raise OptionError("design must name one scalar pm.Data. For several, use tv.optimize.")
    ((name, data),), seed = space.data.items(), options.seed_of(analysis.pop("seed", 0))

    @cache
    def result_at(value: float) -> ProbabilityResult:
        before = data.get_value()
        try:
            data.set_value(np.asarray(value, data.dtype))
            with collecting():  # only the last one's matter
                return failure_probability(model, period, seed=seed, **analysis)
        except ModelError as error:
            raise ModelError(f"With the trial value {name} = {value:g}: {error}") from error
        finally:
            data.set_value(before)

    def excess(value: float) -> float:
        """Zero where the result cannot be told from the target."""
        found = result_at(value)
        gap = float(np.clip(index_of(found.pf), -FAR, FAR)) - wanted
        near = abs(found.pf - ndtr(-wanted)) < 0.25 * (found.std_error or 0.0)
        return 0.0 if near or abs(gap) < 1e-7 else gap

    values = np.linspace(space.low[0], space.high[0], 5)
    gaps = np.array([excess(float(value)) for value in values])
    changes = np.flatnonzero(
        (gaps[:-1] * gaps[1:] < 0)
        | (gaps[1:] == 0)
        | ((gaps[:-1] == 0) & (values[:-1] == values[0]))
    )
    if not len(changes):
        raise InfeasibleError(
            f"No value of {name!r} from {values[0]:g} to {values[-1]:g} gives beta = {wanted:g}: "
            f"it runs from {gaps.min() + wanted:.3g} to {gaps.max() + wanted:.3g}. Widen the range."
        )
    low, high = map(float, values[changes[0] : changes[0] + 2])
    value = float(brentq(excess, low, high, xtol=1e-7 * (high - low), maxiter=40, disp=False))
    result = result_at(value)
    diagnostics = list(result.diagnostics)
    if len(changes) > 1:
        diagnostics.append(
            Diagnostic(
                Code.SEVERAL_SOLUTIONS,
                f"More than one value of {name!r} meets the target; this is the lowest.",
            )
        )
    if abs(excess(value)) > 0.05:
        diagnostics.append(
            Diagnostic(
                Code.TARGET_JUMPED,
                f"beta jumps past the target at this value of {name!r}: it is {result.beta:.3f}.",
            )
        )
    announce(diagnostics)
    return DesignResult(
        design=ByName({name: value}),
        value=value,
        result=result,
        **diagnostic_fields(diagnostics),
        assumes_years=isinstance(beta, Target) and period is not None and not result.time_unit,
    )
