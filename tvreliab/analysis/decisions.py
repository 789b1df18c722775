"""`life_cycle_cost` and `optimize`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from tvreliab.checks import options
from tvreliab.decisions.design_study import (
    KINK,
    WEARS_OUT,
    DesignStudy,
    design_text,
    rounding_diagnostics,
)
from tvreliab.decisions.inputs import space_of
from tvreliab.decisions.valuation import Valuation
from tvreliab.declare import checks
from tvreliab.declare.limit_states import margin_of
from tvreliab.diagnostics import (
    Code,
    Diagnostic,
    announce,
)
from tvreliab.errors import InfeasibleError, OptionError
from tvreliab.graph.build import model_of
from tvreliab.graph.program import Program
from tvreliab.graph.time_axis import axis_of
from tvreliab.lifecycle.designs import Space
from tvreliab.lifecycle.economy import objective
from tvreliab.lifecycle.optimiser import SLACK, Optimiser
from tvreliab.methods.running import running
from tvreliab.numeric.arrays import Array
from tvreliab.results.decisions import CostResult
from tvreliab.results.mappings import ByName


def _history(model: Any, survived: Any) -> tuple[float, float] | None:
    return None if survived is None else options.history_of(survived, axis_of(model))


def life_cycle_cost(
    model: Any = None,
    costs: Any = None,
    *,
    gradient: Sequence[str] = (),
    survived: Any = None,
    period: Any = None,
    rate: str | None = None,
    method: str = "auto",
    posterior: Any = None,
    rtol: float | None = None,
    seed: Any = 0,
) -> CostResult:
    """The present value of the model as it is, with its derivatives in the `pm.Data` in `gradient`.

    The other arguments are those of `optimize`.
    """
    model, seed, ranges = model_of(model), options.seed_of(seed), {}
    for name in [gradient] if isinstance(gradient, str) else gradient:
        value = getattr(model.named_vars.get(name), "get_value", lambda: 1.0)()
        ranges[name] = tuple(
            value + side * 0.5 * np.where(value, np.abs(value), 1.0) for side in (-1, 1)
        )
    with running():
        space, history = space_of(model, ranges), _history(model, survived)
        study = DesignStudy(
            Valuation(model, costs, space, posterior, seed, history), method, rtol, seed
        )
        study.choose_rates(rate, period, None)
        x = np.full(study.space.size, 0.5)
        study.calibrate(x)
        diagnostics = [Diagnostic(Code.KINK, f"{KINK}, so the gradient is rough.")] * bool(
            study.kinked and ranges
        )
        diagnostics += rounding_diagnostics(study.valuation) if ranges else []
        result = study.result(x, diagnostics, active=(), other_optima=())
    announce(result.diagnostics)
    return result


def _constraints(given: Any) -> tuple[list[str], Program | None]:
    given = given if isinstance(given, Mapping | list | tuple) else [given]
    named = (
        given
        if isinstance(given, Mapping)
        else {f"constraints[{k}]": x for k, x in enumerate(given)}
    )
    labels, margins = [], []
    for name, expression in named.items():
        margins.append(margin_of("optimize", expression, name).ravel())
        if (value := checks.present_value(margins[-1])) is None:
            raise OptionError(
                f"{name} is random or varies in time. It must follow from pm.Data alone."
            )
        labels += [str(name)] * len(value)
    return labels, Program([], [pt.concatenate(margins)]) if margins else None


def _active(study: DesignStudy, x: Array, margins: Array) -> tuple[str, ...]:
    ends = [
        f"the {side} bound of {name}"
        for side, reached in (("lower", x < 1e-6), ("upper", x > 1 - 1e-6))
        for name, own in study.space.named(reached).items()
        if own.any()
    ]
    return (
        *ends,
        *dict.fromkeys(label for label, m in zip(study.labels, margins, strict=True) if m < SLACK),
    )


def _infeasible(study: DesignStudy, x: Array, margins: Array) -> InfeasibleError:
    missed = dict.fromkeys(
        label for label, m in zip(study.labels, margins, strict=True) if m < -SLACK
    )
    rates = [
        f"{np.exp(study.valuation.rates[key](x)[0]) * study.valuation.per_time(key):.3g}"
        for key in study.limits
    ]
    return InfeasibleError(
        f"The problem is infeasible: no design within the ranges meets {' and '.join(missed)}. "
        f"The nearest is {design_text(study.space, x)}"
        + f", with a failure rate of {', '.join(rates)}" * bool(rates)
        + "."
        + WEARS_OUT * any(np.isinf(study.valuation.rates[key].span.end) for key in study.limits)
    )


def _present(space: Space) -> Array:
    values = np.concatenate([np.ravel(own.get_value()) for own in space.data.values()])
    return np.asarray(((values - space.low) / (space.high - space.low)).clip(0, 1))


def optimize(
    model: Any = None,
    costs: Any = None,
    design: Any = None,
    max_failure_rate: Any = None,
    *,
    period: Any = None,
    rate: str | None = None,
    survived: Any = None,
    constraints: Any = (),
    method: str = "auto",
    posterior: Any = None,
    rtol: float | None = None,
    seed: Any = 0,
) -> CostResult:
    """The design with the largest benefit less costs. The model's own data stay as they are.

    Parameters
    ----------
    costs
        A `tv.Costs`.
    design
        {name of a pm.Data: (low, high)}.
    max_failure_rate
        A limit on the ultimate limit states together, or limits by name. Each is a rate in the
        model's unit of time, or a yearly `tv.target`. It holds at every time: a target for
        each year, and a rate over a year at most, or over any shorter spell of weakness. Without
        a period, a structure that wears out is held to the yearly peak of its renewal density.
    period
        T, or (t1, t2): the limit holds at every time in it, and need not outside. The costs are
        still those of all time.
    rate
        "largest" is the default where there is a limit, a period or a service history.
        "asymptotic" is Rackwitz's 1 / E[T] for a model that ages.
    survived
        A time, or (t1, t2): the structure stands, and has not failed up to then. Costs are
        discounted from that time, and each later structure is new. Each limit state's figures are
        given that it has held itself.
    constraints
        Expressions of `pm.Data` that must be zero or more: a list, or a dict by name.
    method
        "auto" corrects the design points' first-order figures by the accurate method, to `rtol`
        (0.01 by default), until the optimum stays put. "form" uses them as they are.

    It raises `InfeasibleError` if no design meets the limits, and `ConvergenceError` if a leading
    design point lies on a kink.
    """
    model, seed = model_of(model), options.seed_of(seed)
    space = space_of(model, design)
    if not space.size:
        raise OptionError("design has no parameter. For the model as it is, use life_cycle_cost.")
    with running():
        valuation = Valuation(model, costs, space, posterior, seed, _history(model, survived))
        study = DesignStudy(valuation, method, rtol, seed)
        study.choose_rates(rate, period, max_failure_rate)
        study.constraints = _constraints(constraints)
        optimiser = Optimiser(space, study.evaluate, study.search, study.verify, study.settled)
        (best, *others), settled = optimiser.run(_present(space))
        here = optimiser.at(best)
        if here.violation > SLACK:
            raise _infeasible(study, best, here.margins)
        diagnostics = [
            Diagnostic(
                Code.DESIGN_PARAMETER_UNUSED,
                f"Neither a limit state nor a cost depends on {name!r}.",
                name,
            )
            for name in study.valuation.idle
        ]
        if not settled:
            diagnostics.append(
                Diagnostic(
                    Code.OPTIMUM_UNSETTLED,
                    "The optimum kept moving as it was verified, so its figures are rough.",
                )
            )
        if any(optimiser.at(x).loss < here.loss + 0.05 for x in others):
            diagnostics.append(
                Diagnostic(
                    Code.SEVERAL_SOLUTIONS,
                    "Another design is a local optimum too, and nearly as good: see other_optima.",
                )
            )
        active = _active(study, best, here.margins)
        if all(name.startswith("max_failure_rate") for name in active):
            diagnostics += study.weakening_diagnostics(best)
        rivals = tuple(
            ByName({**space.values(x), "objective": objective(study.valuation(x)[0])})
            for x in others
        )
        result = study.result(best, diagnostics, active=active, other_optima=rivals)
    announce(result.diagnostics)
    return result
