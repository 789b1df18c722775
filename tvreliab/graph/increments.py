"""Notice a variable that was meant as a process with independent increments.

A variable whose distribution changes in time keeps its quantile for life. With the distributions
of a gamma or a Wiener process it is right at each instant, but one measurement then fixes its whole
future, and it never wanders over a threshold and back.

Such a variable is recognised by its parameters, with its parents at their medians, at a few ages.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort

from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.errors import ModelError
from tvreliab.graph import markers as mk
from tvreliab.graph.compat import Tensor, op_of
from tvreliab.graph.moments import family_with_code
from tvreliab.graph.terms import observations
from tvreliab.graph.time_axis import axis_of
from tvreliab.graph.translate import LIVE, Block, Translator
from tvreliab.hints import Model
from tvreliab.numeric.arrays import Array

# The ages at which the parameters are compared: just after the start, then evenly over a life.
_AGES = np.array([1e-9, 1.0, 30.0, 59.0])
_NEGLIGIBLE = 0.01  # the share of a quantity that counts as nothing beside it
_LEAST_GROWTH = 0.01  # the least relative growth of a variance that can be told to be linear
_ROUNDING = 1e-5  # the relative difference up to which two numbers are equal, even in float32

# The families whose first two parameters are a mean and a standard deviation, if only of the log.
_NORMAL_FAMILIES = ("normal", "truncated_normal", "halfnormal", "lognormal", "multivariate_normal")


class _IncrementProcess(NamedTuple):
    """The parts of the warning about one kind of process."""

    name: str
    symptom: str  # what gives it away
    increment: str  # the code that declares its increments over n steps of length dt
    step_advice: str


# A process that only rises is exact at the end of each step, and many skewed steps sample slowly.
_FEW_STEPS = "A few steps are enough, if one ends at each inspection and at the end of the period."
_SHORT_STEPS = "A crossing within a step is missed, so shorten the steps until the result settles."

_GAMMA = _IncrementProcess(
    name="a gamma process",
    symptom="its shape grows with time",
    increment='pm.Gamma("steps", shape_rate * dt, 1 / scale, shape=n)',
    step_advice=_FEW_STEPS,
)
_WIENER = _IncrementProcess(
    name="a Wiener process",
    symptom="its variance builds up with time",
    increment='pm.Normal("steps", drift * dt, volatility * dt**0.5, shape=n)',
    step_advice=_SHORT_STEPS,
)
_GEOMETRIC_WIENER = _WIENER._replace(
    name="the exponential of a Wiener process",
    symptom="the variance of its logarithm builds up with time",
)
_INVERSE_GAUSSIAN = _IncrementProcess(
    name="an inverse Gaussian process",
    symptom="its mean and variance grow in proportion",
    increment='pm.Wald("steps", mu=drift * dt, lam=shape_rate * dt**2, shape=n)',
    step_advice=_FEW_STEPS,
)


def increment_diagnostics(model: Model, blocks: list[Block]) -> list[Diagnostic]:
    """A warning for each variable of `blocks` that has the distributions of such a process."""
    diagnostics = []
    for block in _with_changing_distribution(blocks):
        with suppress(ModelError):  # it can be evaluated only where tv.at holds it
            if process := _intended_process(model, block):
                diagnostics.append(_warning(block.name, process))
    return diagnostics


def _warning(name: str, process: _IncrementProcess) -> Diagnostic:
    message = (
        f"{name!r} keeps its quantile for life, so one value of it fixes its whole history. But "
        f"{process.symptom}, like that of {process.name}, whose increments are independent. If you "
        "mean that process, the result can be far too low, above all after an inspection. Declare "
        f"n steps of length dt, steps = {process.increment}, and add them up: "
        f"(steps * pm.math.clip(t / dt - np.arange(n), 0, 1)).sum(). {process.step_advice} If you "
        "do mean one quantile, write a function of time and of a variable whose distribution is "
        "fixed."
    )
    return Diagnostic(Code.FROZEN_INCREMENTS, message, subject=name)


def _with_changing_distribution(blocks: list[Block]) -> list[Block]:
    """The variables that are drawn once, from a distribution that depends on time."""
    drawn_once = [
        block for block in blocks if not mk.is_marked(mk.unnamed(block.variable), mk.Process)
    ]
    time_dependent: set[Variable] = set()
    for node in toposort([block.variable for block in drawn_once]):
        if isinstance(node.op, mk.Snapshot):
            continue  # tv.at holds its value at one time
        if isinstance(node.op, mk.Time) or not time_dependent.isdisjoint(node.inputs):
            time_dependent.update(node.outputs)
    return [block for block in drawn_once if block.variable in time_dependent]


def _intended_process(model: Model, block: Block) -> _IncrementProcess | None:
    """The process whose distributions the variable has, counting its age from any likely start."""
    translate = Translator(model, observations(model))
    is_inspected = bool(block.contexts - {LIVE})  # tv.at uses it at some fixed time
    for family, parameters in _draws(translate, block):
        for start in {axis_of(model).start, *_possible_starts(translate, parameters)}:
            by_age = [translate.at_median(parameters, time=start + age) for age in _AGES]
            by_parameter = zip(*(np.broadcast_arrays(*values) for values in by_age), strict=True)
            histories = [np.stack(values) for values in by_parameter]
            if process := _process_with(family, histories, is_inspected):
                return process
    return None


def _draws(translate: Translator, block: Block) -> Iterator[tuple[str, list[Tensor]]]:
    """The family and the translated parameters of each draw that the variable is made of."""
    translate(block.variable)
    inner = mk.unnamed(block.variable)
    if mk.is_marked(inner, mk.Marginal):
        _value, _normal, code, *parameters = inner.owner.inputs
        if family := family_with_code(int(code.data)):
            yield family, [translate(parameter) for parameter in parameters]
    yield from translate.draws_of(block.variable)


def _possible_starts(translate: Translator, parameters: list[Tensor]) -> list[float]:
    """When a life may start: at zero, or at a year that the model subtracts, as in t - 2025."""
    shifted_times = [
        step
        for step in ancestors(parameters)
        if isinstance(step, Tensor)
        and op_of(step) in (pt.sub, pt.add)
        and translate.time in step.owner.inputs
    ]
    years = [-float(at_time_zero) for at_time_zero in translate.at_median(shifted_times)]
    return [0.0, *(year for year in years if year > 0)]


@np.errstate(all="ignore")
def _process_with(
    family: str, parameters: list[Array], is_inspected: bool
) -> _IncrementProcess | None:
    """The process that has these `parameters`, each (ages, ...). One element that fits is enough.

    A gamma process has a growing shape and a fixed scale. An inverse Gaussian process has a growing
    mean and a fixed mean^2 / shape. A Wiener process has a variance that is linear in time.
    """
    if family == "gamma":
        shape, scale = parameters[:2]
        fits = _grows(shape) & (_is_steady(scale, beside=shape) | _grows_from_nothing(shape))
        return _GAMMA if fits.any() else None
    if family == "wald":
        mean, shape = parameters[:2]
        fits = _grows(mean) & _is_steady(mean**2 / shape, beside=mean)
        return _INVERSE_GAUSSIAN if fits.any() else None
    if family in _NORMAL_FAMILIES:
        mean, std = parameters[:2]
        variance = std**2
        fits = _grows_from_nothing(variance) | _grows_linearly(variance)
        if not is_inspected:
            # A fixed coefficient of variation is how an uncertain rate of ageing is often written.
            has_fixed_cov = _is_steady(mean**2 / variance, beside=variance) & (mean[-1] != 0)
            fits = fits & ~has_fixed_cov
        if fits.any():
            return _GEOMETRIC_WIENER if family == "lognormal" else _WIENER
    return None


# Each of these takes a quantity at the four `_AGES`, along its first axis.


def _grows(x: Array) -> Array:
    """The first age is left out, where a formula may be 0 / 0."""
    _, early, middle, late = x
    return np.asarray((early > 0) & (middle > early) & (late > middle * (1 + _ROUNDING)))


def _grows_from_nothing(x: Array) -> Array:
    at_start, early, _, _ = x
    return np.asarray(_grows(x) & (at_start < _NEGLIGIBLE * early))


def _grows_linearly(x: Array) -> Array:
    _, early, middle, late = x
    second_difference = np.abs(late - 2 * middle + early)
    is_straight = second_difference <= _ROUNDING * (late - early)
    return np.asarray((late > early * (1 + _LEAST_GROWTH)) & is_straight)


def _is_steady(x: Array, beside: Array) -> Array:
    """Whether `x` changes by next to nothing, compared with the growth of `beside`."""
    change = np.abs(x[-1] / x[1] - 1)
    growth = 1 - beside[1] / beside[-1]
    return np.asarray(change <= _NEGLIGIBLE * growth)
