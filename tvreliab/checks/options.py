"""Checks on the options of an analysis.

Each takes whatever the user passed, and returns it in the plain form that the methods use, or
raises an `OptionError` that names the option.
"""

from collections.abc import Callable, Collection
from difflib import get_close_matches
from inspect import signature
from numbers import Integral, Real
from typing import Any, TypeGuard

import numpy as np
from pytensor.tensor.variable import TensorVariable

from tvreliab.errors import OptionError
from tvreliab.graph.layout import Layout
from tvreliab.hints import Name
from tvreliab.numeric.time_axis import TimeAxis

RTOL = 0.02  # the usual target of std_error / pf; in beta that is 0.005 or so, at beta = 3.5

# A period below this share of the start of service is a length: 500 years, on a calendar of years.
_CLEARLY_A_LENGTH = 0.25
_FRESH_SEEDS = 2**31  # a seed that is drawn fits a 32-bit integer, and is short enough to retype
_MOST_LISTED = 6  # causes in one message, to keep it readable


def number(name: str, value: object) -> float:
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise OptionError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def count(name: str, value: object, least: int = 1) -> int:
    """A whole number, which may be written as a float such as 1e6."""
    amount = number(name, value)
    if amount < least or not amount.is_integer():
        raise OptionError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(amount)


def name_of(variable: Name | None) -> str | None:
    """The name of a variable. Anything else is passed on, for whoever looks it up to refuse.

    An expression without a name is given as it prints, since None would mean no choice at all.
    """
    return str(variable.name or variable) if isinstance(variable, TensorVariable) else variable


def time_of(name: str, value: object, axis: TimeAxis) -> float:
    """A time on the model's clock. One before a declared start of service is surely a mistake."""
    t = number(name, value)
    if axis.start and t < axis.start:
        raise OptionError(
            f"{name} has the time {t:g}, and service starts at {axis.start:g}. Times are on the "
            f"model's clock: {t:g} after the start is {axis.start + t:g}."
        )
    return t


def _is_sequence(value: Any) -> TypeGuard[Collection[object]]:
    return isinstance(value, tuple | list) or np.ndim(value) == 1


def period_of(period: object, axis: TimeAxis, name: str = "period") -> tuple[float, float]:
    """The two ends of a period, from (t1, t2), or from the start of service up to the time T.

    On a calendar, a T far too small to be a time is a length: 50 from 2025 ends at 2075.
    """
    if _is_sequence(period):
        if len(period) != 2:
            raise OptionError(f"{name} must be T or (t1, t2), not {period!r}.")
        start, end = (time_of(name, t, axis) for t in period)
    else:
        start = axis.start
        given = number(name, period)
        is_length = 0 <= given < _CLEARLY_A_LENGTH * start
        end = start + given if is_length else time_of(name, given, axis)
    if end < start:
        subject = "The period" if name == "period" else name
        raise OptionError(
            f"{subject} is reversed: it ends at {end:g}, before it starts at {start:g}. Give a "
            "positive T, or (t1, t2) with t1 < t2."
        )
    return start, end


def lasting_period_of(period: object, axis: TimeAxis) -> tuple[float, float]:
    """`period_of`, for an analysis that has no meaning at an instant."""
    start, end = period_of(period, axis)
    if start == end:
        raise OptionError("The period has no length. For one instant, use failure_probability.")
    return start, end


def history_of(survived: object, axis: TimeAxis) -> tuple[float, float]:
    """The two ends of a service history."""
    first, last = period_of(survived, axis, "survived")
    if first == last:
        raise OptionError("survived must have a length. For one instant, use tv.evidence.")
    return first, last


def instant_of(layout: Layout, at: object, cure: str) -> float:
    """The time `at`. It may be None only if the model does not vary in time."""
    if at is not None:
        return time_of("at", at, layout.axis)
    if layout.time_variant:
        causes = [repr(process.name) for process in layout.processes]
        if "t" in layout.g_sources:
            causes.append("tv.time()")
        listed = ", ".join(causes[:_MOST_LISTED])
        raise OptionError(f"The model varies in time, through {listed}. {cure}")
    return layout.axis.start


def rtol_of(rtol: object, default: float = RTOL) -> float:
    value = default if rtol is None else number("rtol", rtol)
    if not 0 < value < 1:
        raise OptionError(f"rtol is a relative error, between 0 and 1, not {rtol!r}.")
    return value


def seed_of(seed: object) -> int:
    """A seed that can be reported: the one given, or one from a generator or the system."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(_FRESH_SEEDS))
    if isinstance(seed, bool) or not isinstance(seed, Integral) or int(seed) < 0:
        raise OptionError(
            f"seed must be a non-negative integer or a NumPy Generator, not {seed!r}."
        )
    return int(seed)


def choice(name: str, value: object, choices: Collection[str]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    close = get_close_matches(str(value).lower(), choices, n=1)
    hint = f"Did you mean {close[0]!r}? " if close else ""
    listed = ", ".join(map(repr, choices))
    raise OptionError(f"{name}={value!r} is unknown. {hint}The choices are {listed}.")


def unused(method: str, **options: object) -> None:
    """Refuse options that were given although `method` would ignore them."""
    for name, value in options.items():
        if value is not None:
            raise OptionError(f"method={method!r} does not use {name}. Leave {name} out.")


def unknown(function: str, options: Collection[str], known: Collection[str]) -> None:
    """Refuse the first of `options`, if there is any, and suggest one of the `known` ones."""
    if not options:
        return
    name = next(iter(options))
    close = get_close_matches(name, known, n=1)
    hint = f"Did you mean {close[0]!r}?" if close else f"It takes {', '.join(known)}."
    raise OptionError(f"{function} has no option {name!r}. {hint}")


def refuse_misspelt(function: Callable[..., object], misspelt: Collection[str]) -> None:
    """Refuse what the `**unknown` of a public function has caught."""
    if misspelt:
        known = [name for name in signature(function).parameters if name != "unknown"]
        unknown(function.__name__, misspelt, known)
