"""Loads and conditions that jump at regular or at random times."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from scipy.special import gammainc

from tvreliab.declare import checks
from tvreliab.declare.time import moves_randomly, over
from tvreliab.errors import ModelError
from tvreliab.graph import markers as mk
from tvreliab.graph.compat import Tensor
from tvreliab.graph.special import as_float
from tvreliab.hints import Expression
from tvreliab.processes.base import Declaration, Process
from tvreliab.processes.kinds import pulses, sequence, wave

MAX_PULSES = 64


def amplitude(owner: str, name: str, dist: Any, size: tuple[int, ...] = ()) -> Tensor:
    """Register a copy of `dist`, so that two processes given the same one stay independent."""
    fresh = change_dist_size(checks.unnamed_distribution(owner, dist), size, expand=True)
    return checks.open_model(owner).register_rv(fresh, name + mk.AMPLITUDE)


def declare(
    name: str,
    kind: type[Process],
    amplitude: Tensor,
    value: Tensor | None = None,
    **parameters: Expression,
) -> Tensor:
    """Add a process of this `kind` to the model. Its `value` is by default its `amplitude`.

    See `processes.base.Declaration` for the `parameters`.
    """
    tensors = {label: as_float(parameter) for label, parameter in parameters.items()}
    declared = Declaration(kind, amplitude if value is None else value, amplitude, tensors)
    return pm.Deterministic(name, mk.Process.declare(declared))


def ErgodicSequence(name: str, dist: Any, duration: Any) -> Tensor:
    """A Q-variable: redrawn from `dist` at 0, `duration`, 2 `duration`, ..., like a sea state."""
    owner = checks.new_name(name, "ErgodicSequence")
    rate = 1 / checks.positive_scalar(owner, "duration", duration)
    return declare(name, sequence.ErgodicSequence, amplitude(owner, name, dist), rate=rate)


def RectangularWave(
    name: str, dist: Any, rate: Any, duration: Any = None, on_fraction: Any = None
) -> Tensor:
    """A load that is redrawn from `dist` at Poisson times, `rate` times in a unit of time.

    It is always on, unless one of these is given; it is then zero between its pulses.

    - `duration`: the mean of the exponential pulse length. The next renewal cuts a pulse short.
    - `on_fraction`: the share of time that it is on, rate * duration / (1 + rate * duration).

    The wave starts in its stationary state. Where the parameters of `dist` change during a pulse,
    the pulse keeps its quantile. The elements of a vector `dist` are renewed together.
    """
    owner = checks.new_name(name, "RectangularWave")
    rate = checks.positive_scalar(owner, "rate", rate, or_zero=True)
    checks.one_of(owner, required=False, duration=duration, on_fraction=on_fraction)
    timing = {"rate": rate}
    if duration is not None:
        release = 1 / checks.positive_scalar(owner, "duration", duration)
        timing |= {"release": release, "on_fraction": rate / (rate + release)}
    elif on_fraction is not None:
        share = checks.positive_scalar(owner, "on_fraction", on_fraction)
        checks.require(owner, "on_fraction", share, lambda x: x <= 1, "at most 1")
        timing |= {"release": rate * (1 - share) / share, "on_fraction": share}
    return declare(name, wave.RectangularWave, amplitude(owner, name, dist), **timing)


def FerryBorges(name: str, dist: Any, interval: Any, probability: Any = 1) -> Tensor:
    """A load that is redrawn from `dist` at 0, `interval`, 2 `interval`, and so on.

    In each interval it is present with `probability`, and otherwise zero.
    """
    owner = checks.new_name(name, "FerryBorges")
    rate = 1 / checks.positive_scalar(owner, "interval", interval)
    share = checks.positive_scalar(owner, "probability", probability, or_zero=True)
    checks.require(owner, "probability", share, lambda x: x <= 1, "at most 1")
    value = amplitude(owner, name, dist)
    if checks.is_constant(share) and share.data == 1:
        return declare(name, sequence.FerryBorges, value, rate=rate)
    return declare(name, sequence.FerryBorges, value, rate=rate, release=0.0, on_fraction=share)


def _reached(mean: float, chance: float) -> int:
    """The number that is reached with less than this chance; past the limit if none is."""
    rare = gammainc(np.arange(1, MAX_PULSES + 1), mean) < chance
    return int(np.argmax(np.append(rare, True))) + 1


def _pulse_slots(owner: str, mean_count: Tensor, max_pulses: Any) -> int:
    """Enough that more pulses at once are out of reach, also for a larger or uncertain mean."""
    if max_pulses is not None:
        if type(max_pulses) is not int or not 2 <= max_pulses <= MAX_PULSES:
            raise ModelError(f"{owner}: max_pulses must be a whole number from 2 to {MAX_PULSES}.")
        return max_pulses
    typical, largest = float(checks.typical_value(owner, mean_count)), 0.0
    if (fewest := _reached(typical, 1e-12)) > MAX_PULSES:
        raise ModelError(
            f"{owner}: {typical:.3g} pulses overlap on average, and at most {MAX_PULSES} at once "
            "can be followed. So many add up to a nearly smooth load: use tv.HermiteProcess."
        )
    if checks.is_fixed(mean_count):
        return int(np.clip(_reached(typical, 1e-16), 3, MAX_PULSES))
    if not moves_randomly([mean_count]):
        mean_count = over(mean_count, as_float(np.linspace(0, 50, 4100)), {})
    for scatter in (0.0, 3.5, -3.5):
        largest = max(largest, float(np.nanmax(checks.typical_value(owner, mean_count, scatter))))
    wanted = max(_reached(3 * typical, 1e-16), _reached(largest, 1e-9), 3)
    return min(wanted, max(fewest + 8, 40), MAX_PULSES)


def PoissonPulses(
    name: str, dist: Any, rate: Any, duration: Any, *, max_pulses: int | None = None
) -> Tensor:
    """Pulses that begin at Poisson times and add up where they overlap, like vehicles on a bridge.

    Each has an amplitude from `dist`, and an exponential length with the mean `duration`. The
    process starts in its stationary state. Up to `max_pulses` are followed at once. By default
    that is ample for the rate as it is declared, and a result warns if it is too few.
    """
    owner = checks.new_name(name, "PoissonPulses")
    rate = checks.positive_scalar(owner, "rate", rate, or_zero=True)
    duration = checks.positive_scalar(owner, "duration", duration)
    if checks.unnamed_distribution(owner, dist).ndim:
        raise ModelError(
            f"{owner}: dist must be a scalar. Multiply the process by a vector instead."
        )
    pulse_slots = _pulse_slots(owner, rate * duration, max_pulses)
    shares = pt.gammainc(np.arange(1.0, pulse_slots + 1), rate * duration)
    values = amplitude(owner, name, dist, (pulse_slots,))
    return declare(
        name,
        pulses.PoissonPulses,
        values,
        values[0],
        rate=rate,
        release=1 / duration,
        on_fraction=shares,
    )
