"""From a design study to its result: at the model's present design, or at the best one.

A design is a point x of the unit box, whose sides are the parameters' ranges.
"""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.tensor.variable import TensorVariable

from tvreliab.checks import options
from tvreliab.decisions.cost_diagnostics import rounding_diagnostics
from tvreliab.decisions.cost_result import cost_result
from tvreliab.decisions.design_study import (
    KINK,
    WEARS_OUT,
    DesignStudy,
    design_text,
)
from tvreliab.declare.limit_states import margin_of
from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.errors import InfeasibleError, OptionError
from tvreliab.graph.constants import present_value
from tvreliab.graph.program import Program
from tvreliab.hints import Model, Names
from tvreliab.lifecycle.designs import Space
from tvreliab.lifecycle.economy import objective
from tvreliab.lifecycle.optimiser import SLACK, Optimiser
from tvreliab.numeric.arrays import Array, norm
from tvreliab.results.decisions import CostResult
from tvreliab.results.mappings import ByName

_ON_A_BOUND = 1e-6  # of a range: the optimiser does not place a design more finely

# The optimiser's loss is about the logarithm of the total cost, so a rival is within some 5% of it.
_NEARLY_AS_GOOD = 0.05
_STILL_FALLING = 0.1  # the loss's gradient; a hundredth of the box then gains about 0.1%


def ranges_about_present(model: Model, gradient: Names) -> dict[str | None, tuple[Array, Array]]:
    """A range for each `pm.Data`, centred on its value and as wide as that, or 1 wide at zero.

    A range sets only the step of the gradient. `space_of` refuses what is no `pm.Data`.
    """
    ranges = {}
    for variable in [gradient] if isinstance(gradient, str | TensorVariable) else gradient:
        name = options.name_of(variable)
        data = model.named_vars.get(name)
        value = data.get_value() if isinstance(data, SharedVariable) else 1.0
        half_width = 0.5 * np.where(value, np.abs(value), 1.0)
        ranges[name] = value - half_width, value + half_width
    return ranges


def _not_smooth(consequence: str) -> Diagnostic:
    return Diagnostic(
        Code.DESIGN_NOT_SMOOTH,
        f"The design points do not show how failure changes with the design, so {consequence}. "
        "That happens where a parameter moves a step of g, such as the time of a repair, or where "
        "a life has bounded or very little scatter. Compare designs with tv.life_cycle_cost.",
    )


def value_at_centre(study: DesignStudy) -> CostResult:
    """The result for the design in the middle of every range."""
    x = np.full(study.space.size, 0.5)
    study.calibrate(x)
    diagnostics = []
    if study.space.data:  # a gradient is wanted
        if study.kinked:
            diagnostics.append(Diagnostic(Code.KINK, f"{KINK}, so the gradient is rough."))
        elif not study.is_smooth(x):
            diagnostics.append(_not_smooth("the gradient may be far off"))
        diagnostics += rounding_diagnostics(study.valuation)
    return cost_result(study, x, diagnostics, active=(), other_optima=())


def constraints_of(given: object) -> tuple[list[str], Program | None]:
    """A label for each element of each constraint, and a program that gives all their margins."""
    if isinstance(given, Mapping):
        named = given
    else:
        listed = given if isinstance(given, list | tuple) else [given]
        named = {f"constraints[{k}]": expression for k, expression in enumerate(listed)}
    labels = []
    margins = []
    for name, expression in named.items():
        margin = margin_of("optimize", expression, name).ravel()
        value = present_value(margin)
        if value is None:
            raise OptionError(
                f"{name} is random or varies in time. It must follow from pm.Data alone."
            )
        margins.append(margin)
        labels += [str(name)] * len(value)
    return labels, Program([], [pt.concatenate(margins)]) if margins else None


def best_design(study: DesignStudy) -> CostResult:
    """The result at the best of the local optima. It raises `InfeasibleError` if there is none."""
    space = study.space
    optimiser = Optimiser(space, study.evaluate, study.search, study.verify, study.settled)
    (best, *others), settled = optimiser.run(_present_design(space))
    at_best = optimiser.at(best)
    if at_best.violation > SLACK:
        raise _infeasible(study, best, at_best.margins)

    diagnostics = []
    if not study.is_smooth(best):
        study.calibrate(best)  # a calibration at another design says nothing of this one
        diagnostics.append(_not_smooth("this design may be far from the best, or miss a limit"))
    for name in study.valuation.idle:
        message = f"Neither a limit state nor a cost depends on {name!r}."
        diagnostics.append(Diagnostic(Code.DESIGN_PARAMETER_UNUSED, message, name))
    active = _active(study, best, at_best.margins)
    if not active and norm(at_best.loss_gradient) > _STILL_FALLING:
        message = (
            "The search stopped where the objective still improves, and no limit holds it back. "
            "Failure may set in abruptly nearby. Compare designs with tv.life_cycle_cost."
        )
        diagnostics.append(Diagnostic(Code.OPTIMUM_UNSETTLED, message))
    elif not settled:
        message = "The optimum kept moving as it was verified, so its figures are rough."
        diagnostics.append(Diagnostic(Code.OPTIMUM_UNSETTLED, message))
    if any(optimiser.at(x).loss < at_best.loss + _NEARLY_AS_GOOD for x in others):
        message = "Another design is a local optimum too, and nearly as good: see other_optima."
        diagnostics.append(Diagnostic(Code.SEVERAL_SOLUTIONS, message))
    if set(active) <= set(study.limit_labels):  # nothing else holds the design back
        diagnostics += study.weakening_diagnostics(best)

    other_optima = tuple(
        ByName({**space.values(x), "objective": objective(study.valuation(x)[0])}) for x in others
    )
    return cost_result(study, best, diagnostics, active=active, other_optima=other_optima)


def _present_design(space: Space) -> Array:
    """The model's own values, moved into the ranges if they lie outside."""
    values = np.concatenate([np.ravel(data.get_value()) for data in space.data.values()])
    return np.asarray(((values - space.low) / (space.high - space.low)).clip(0, 1))


def _labels_where(study: DesignStudy, chosen: Array) -> list[str]:
    """The constraints and limits that have a `chosen` margin, each once."""
    labels = (label for label, is_chosen in zip(study.labels, chosen, strict=True) if is_chosen)
    return list(dict.fromkeys(labels))


def _active(study: DesignStudy, x: Array, margins: Array) -> tuple[str, ...]:
    """The bounds, constraints and limits that hold the design `x` back."""
    bounds = [
        f"the {side} bound of {name}"
        for side, on_bound in (("lower", x < _ON_A_BOUND), ("upper", x > 1 - _ON_A_BOUND))
        for name, elements in study.space.named(on_bound).items()
        if elements.any()
    ]
    return (*bounds, *_labels_where(study, margins < SLACK))


def _infeasible(study: DesignStudy, nearest: Array, margins: Array) -> InfeasibleError:
    valuation = study.valuation
    missed = " and ".join(_labels_where(study, margins < -SLACK))
    message = (
        f"The problem is infeasible: no design within the ranges meets {missed}. The nearest is "
        f"{design_text(study.space, nearest)}"
    )
    rates = [
        f"{np.exp(valuation.rates[key](nearest)[0]) * valuation.per_time(key):.3g}"
        for key in study.limits
    ]
    message += f", with a failure rate of {', '.join(rates)}." if rates else "."
    if any(np.isinf(valuation.rates[key].span.end) for key in study.limits):
        message += WEARS_OUT
    return InfeasibleError(message)
