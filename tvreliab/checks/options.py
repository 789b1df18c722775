"""Checks on the options of an analysis."""

from collections.abc import Collection
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np

from tvreliab.errors import OptionError
from tvreliab.graph.layout import Layout
from tvreliab.numeric.time_axis import TimeAxis

RTOL = 0.02
_CLEARLY_A_LENGTH = 0.25  # of the start of service: 500 years, on a calendar of years


def number(name: str, value: Any) -> float:
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise OptionError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def count(name: str, value: Any, least: int = 1) -> int:
    if number(name, value) < least or value != int(value):
        raise OptionError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def time_of(name: str, value: Any, axis: TimeAxis) -> float:
    """A time on the model's clock. One before a declared start of service is surely a mistake."""
    t = number(name, value)
    if axis.start and t < axis.start:
        raise OptionError(
            f"{name} has the time {t:g}, and service starts at {axis.start:g}. Times are on the "
            f"model's clock: {t:g} after the start is {axis.start + t:g}."
        )
    return t


def period_of(period: Any, axis: TimeAxis, name: str = "period") -> tuple[float, float]:
    """From (t1, t2), or from the start of service up to the time T.

    On a calendar, a T far too small to be a time is a length: 50 from 2025 ends at 2075.
    """
    if isinstance(period, tuple | list) or np.ndim(period) == 1:
        if len(period) != 2:
            raise OptionError(f"{name} must be T or (t1, t2), not {period!r}.")
        start, end = (time_of(name, t, axis) for t in period)
    elif 0 <= number(name, period) < _CLEARLY_A_LENGTH * axis.start:
        start, end = axis.start, axis.start + number(name, period)
    else:
        start, end = axis.start, time_of(name, period, axis)
    if end < start:
        raise OptionError(
            f"{'The period' if name == 'period' else name} is reversed: it ends at {end:g}, before "
            f"it starts at {start:g}. Give a positive T, or (t1, t2) with t1 < t2."
        )
    return start, end


def history_of(survived: Any, axis: TimeAxis) -> tuple[float, float]:
    first, last = period_of(survived, axis, "survived")
    if first == last:
        raise OptionError("survived must have a length. For one instant, use tv.evidence.")
    return first, last


def rtol_of(rtol: Any, default: float = RTOL) -> float:
    value = default if rtol is None else number("rtol", rtol)
    if not 0 < value < 1:
        raise OptionError(f"rtol is a relative error, between 0 and 1, not {rtol!r}.")
    return value


def seed_of(seed: Any) -> int:
    """A seed that can be reported: the one given, or one from a generator or the system."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**31))
    if isinstance(seed, bool) or not isinstance(seed, Integral) or int(seed) < 0:
        raise OptionError(
            f"seed must be a non-negative integer or a NumPy Generator, not {seed!r}."
        )
    return int(seed)


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    close = get_close_matches(str(value).lower(), choices, 1)
    raise OptionError(
        f"{name}={value!r} is unknown. "
        + (f"Did you mean {close[0]!r}? " if close else "")
        + f"The choices are {', '.join(map(repr, choices))}."
    )


def unused(method: str, **options: Any) -> None:
    """Refuse options that were given although `method` would ignore them."""
    for name, value in options.items():
        if value is not None:
            raise OptionError(f"method={method!r} does not use {name}. Leave {name} out.")


def unknown(function: str, options: Collection[str], known: Collection[str]) -> None:
    for name in options:
        close = get_close_matches(name, known, 1)
        raise OptionError(
            f"{function} has no option {name!r}. "
            + (f"Did you mean {close[0]!r}?" if close else f"It takes {', '.join(known)}.")
        )


def instant_of(layout: Layout, at: Any, cure: str) -> float:
    if at is not None:
        return time_of("at", at, layout.axis)
    if layout.time_variant:
        causes = [repr(p.name) for p in layout.processes] + ["tv.time()"] * (
            "t" in layout.g_sources
        )
        raise OptionError(f"The model varies in time, through {', '.join(causes[:6])}. {cure}")
    return layout.axis.start
