"""Notice a variable that was meant as a process with independent increments.

A variable whose distribution changes in time keeps its quantile for life. With the distributions
of a gamma or a Wiener process it is right at each instant, but one measurement then fixes its whole
future, and it never wanders over a threshold and back.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, toposort

from tvreliab.diagnostics import (
    Code,
    Diagnostic,
)
from tvreliab.errors import ModelError
from tvreliab.graph import markers as mk
from tvreliab.graph.compat import Tensor
from tvreliab.graph.moments import MOMENT_FORMS
from tvreliab.graph.terms import observations
from tvreliab.graph.time_axis import axis_of
from tvreliab.graph.translate import LIVE, Block, Translator
from tvreliab.numeric.arrays import Array

# The ages at which the parameters are compared: just after the start, then evenly over a life.
_AGES = np.array([1e-9, 1.0, 30.0, 59.0])
_NOTHING = 0.01  # the share of a quantity that counts as nothing beside it
_GROWTH = 0.01  # the least relative growth of a variance that can be told to be linear
_ROUNDING = 1e-5  # the relative difference up to which two numbers are equal, even in float32


class Meant(NamedTuple):
    """A process, what gives it away, and its increment over a step `dt`, and how to choose `dt`."""

    process: str
    sign: str
    increment: str
    steps: str


# A process that only rises is exact at the end of each step, and many skewed steps sample slowly.
_FEW = "A few steps are enough, if one ends at each inspection and at the end of the period."
_SHORT = "A crossing within a step is missed, so shorten the steps until the result settles."

_GAMMA = Meant(
    "a gamma process",
    "its shape grows with time",
    'pm.Gamma("steps", shape_rate * dt, 1 / scale, shape=n)',
    _FEW,
)
_WIENER = Meant(
    "a Wiener process",
    "its variance builds up with time",
    'pm.Normal("steps", drift * dt, volatility * dt**0.5, shape=n)',
    _SHORT,
)
_GEOMETRIC = _WIENER._replace(
    process="the exponential of a Wiener process",
    sign="the variance of its logarithm builds up with time",
)
_INVERSE_GAUSSIAN = Meant(
    "an inverse Gaussian process",
    "its mean and variance grow in proportion",
    'pm.Wald("steps", mu=drift * dt, lam=shape_rate * dt**2, shape=n)',
    _FEW,
)


def increment_diagnostics(model: Any, blocks: list[Block]) -> list[Diagnostic]:
    """A warning for each variable of `blocks` that has the distributions of such a process."""
    diagnostics = []
    for block in _changing(blocks):
        with suppress(ModelError):  # it can be evaluated only where tv.at holds it
            if meant := _meant_by(model, block):
                diagnostics.append(_warning(block.name, meant))
    return diagnostics


def _warning(name: str, meant: Meant) -> Diagnostic:
    return Diagnostic(
        Code.FROZEN_INCREMENTS,
        f"{name!r} keeps its quantile for life, so one value of it fixes its whole history. But "
        f"{meant.sign}, like that of {meant.process}, whose increments are independent. If you "
        "mean that process, the result can be far too low, above all after an inspection. Declare "
        f"n steps of length dt, steps = {meant.increment}, and add them up: "
        f"(steps * pm.math.clip(t / dt - np.arange(n), 0, 1)).sum(). {meant.steps} If you do mean "
        "one quantile, write a function of time and of a variable whose distribution is fixed.",
        name,
    )


def _changing(blocks: list[Block]) -> list[Block]:
    """The variables that are drawn once, from a distribution that depends on time."""
    drawn_once = [b for b in blocks if not mk.is_marked(mk.unnamed(b.variable), mk.Process)]
    timed: set[Tensor] = set()
    for node in toposort([block.variable for block in drawn_once]):
        follows = not timed.isdisjoint(node.inputs) and not isinstance(node.op, mk.Snapshot)
        if follows or isinstance(node.op, mk.Time):
            timed.update(node.outputs)
    return [block for block in drawn_once if block.variable in timed]


def _meant_by(model: Any, block: Block) -> Meant | None:
    translate = Translator(model, observations(model))
    gauged = bool(block.contexts - {LIVE})
    for family, parameters in _laws(translate, block):
        for origin in {axis_of(model).start, *_origins(translate, parameters)}:
            rows = [translate.at_median(parameters, time=origin + age) for age in _AGES]
            columns = zip(*(np.broadcast_arrays(*row) for row in rows), strict=True)
            if meant := _process_with(family, [np.stack(own) for own in columns], gauged):
                return meant
    return None


def _laws(translate: Translator, block: Block) -> Iterator[tuple[str, list[Tensor]]]:
    """The family and the translated parameters of each draw that the variable is made of."""
    translate(block.variable)
    inner = mk.unnamed(block.variable)
    if mk.is_marked(inner, mk.Marginal):
        code, *parameters = inner.owner.inputs[2:]
        if code.data >= 0:
            yield list(MOMENT_FORMS)[int(code.data)], [translate(p) for p in parameters]
    yield from translate.draws_of(block.variable)


def _origins(translate: Translator, parameters: list[Tensor]) -> list[float]:
    """When a life may start: at zero, or at a year that the model subtracts, as in t - 2025."""
    shifted = [
        v
        for v in ancestors(parameters)
        if v.owner and v.owner.op in (pt.sub, pt.add) and translate.time in v.owner.inputs
    ]
    subtracted = [-float(at_zero) for at_zero in translate.at_median(shifted)]
    return [0.0, *(year for year in subtracted if year > 0)]


@np.errstate(all="ignore")
def _process_with(family: str, parameters: list[Array], gauged: bool) -> Meant | None:
    """Each parameter is (ages, ...). One element of a vector that fits is enough."""
    if family == "gamma":
        shape, scale = parameters[:2]
        accumulates = _grows(shape) & (_is_steady(scale, beside=shape) | _from_nothing(shape))
        return _GAMMA if accumulates.any() else None
    if family == "wald":
        mean, shape = parameters[:2]
        accumulates = _grows(mean) & _is_steady(mean**2 / shape, beside=mean)
        return _INVERSE_GAUSSIAN if accumulates.any() else None
    if family in ("normal", "truncated_normal", "halfnormal", "lognormal", "multivariate_normal"):
        mean, variance = parameters[0], parameters[1] ** 2
        # A fixed coefficient of variation is how an uncertain rate of ageing is often written.
        one_rate = _is_steady(mean**2 / variance, beside=variance) & (mean[-1] != 0)
        accumulates = (_from_nothing(variance) | _is_linear(variance)) & (gauged | ~one_rate)
        if accumulates.any():
            return _GEOMETRIC if family == "lognormal" else _WIENER
    return None


def _grows(x: Array) -> Array:
    """The first age is left out, where a formula may be 0 / 0."""
    return np.asarray((x[1] > 0) & (x[2] > x[1]) & (x[3] > x[2] * (1 + _ROUNDING)))


def _from_nothing(x: Array) -> Array:
    return np.asarray(_grows(x) & (x[0] < _NOTHING * x[1]))


def _is_steady(x: Array, beside: Array) -> Array:
    """Whether `x` changes by next to nothing, compared with the growth of `beside`."""
    change, growth = np.abs(x[-1] / x[1] - 1), 1 - beside[1] / beside[-1]
    return np.asarray(change <= _NOTHING * growth)


def _is_linear(x: Array) -> Array:
    bend = np.abs(x[3] - 2 * x[2] + x[1])
    return np.asarray((x[3] > x[1] * (1 + _GROWTH)) & (bend <= _ROUNDING * (x[3] - x[1])))
