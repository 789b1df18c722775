"""Histories of a rectangular wave: free, or passing through a given state at a given time.

A wave is two Poisson streams: renewals, which switch it on with a fresh amplitude, and releases,
which switch it off. Its state is set by the last event of either. To condition on that state, look
back to when the last event happened, which does not depend on its kind; force its kind, with its
probability as a weight; and leave the rest of the history free. This is exact for rates that vary.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from tvreliab.graph.layout import Process
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.fast import normals
from tvreliab.paths.timing import Intensity, Timing, gather


class Role(IntEnum):
    """What a wave does at the time of the anchor."""

    NONE = 0
    RENEWED = 1
    RELEASED = 2
    ABOUT_TO_RENEW = 3
    ABOUT_TO_RELEASE = 4


class Stream(NamedTuple):
    """The `times` (paths, k) of a process's jumps, with infinity for none, and the state `after`.

    States rise with time from zero. `read` turns them into columns of u, and switches.
    """

    times: Array
    after: Array
    read: Callable[[Array], tuple[list[Array], list[Array]]]


class Pulses(NamedTuple):
    """(paths, pulses), in order of time. The first is the state at the start, and may not be `lit`.

    A pulse that never happens starts at infinity. `amplitudes` has a further axis of columns.
    """

    starts: Array
    ends: Array
    lit: Array
    amplitudes: Array


@dataclass(frozen=True)
class Wave:
    rate: Intensity
    release: Intensity | None
    on_fraction: Intensity | None
    initial: Array | float  # the chance of being on at the start
    width: int

    @classmethod
    def of(cls, timing: Timing, index: int, process: Process) -> "Wave":
        width, k = process.columns.stop - process.columns.start, process.switch
        if k is None:
            return cls(timing.rate(index), None, None, 1.0, width)
        return cls(
            timing.rate(index),
            timing.release(k),
            timing.on_fraction(k),
            timing.initial[:, k],
            width,
        )

    def next_release(self, t: Array, rng: np.random.Generator) -> Array:
        if self.release is None:
            return np.full(t.shape, np.inf)
        level = self.release.integral(np.minimum(t, self.rate.edges[-1]))
        return np.maximum(self.release.reaching(level + rng.standard_exponential(t.shape)), t)

    def free(self, count: int, rng: np.random.Generator, spare: int = 0) -> Pulses:
        """A free history, with `spare` unused pulses at the end."""
        total = self.rate.sums[:, -1:]
        numbers = rng.poisson(np.broadcast_to(total, (count, 1)))
        levels = np.cumsum(rng.standard_exponential((count, numbers.max() + 1)), axis=1)
        levels *= total / np.take_along_axis(levels, numbers, axis=1)  # sorted uniform numbers
        used = np.arange(numbers.max()) < numbers
        starts = np.full((count, numbers.max() + 1 + spare), np.inf)
        starts[:, 0] = self.rate.edges[0]
        starts[:, 1 : numbers.max() + 1] = np.where(
            used, self.rate.reaching(levels[:, :-1]), np.inf
        )
        lit = np.ones(starts.shape, dtype=bool)
        lit[:, 0] = rng.random(count) < self.initial
        amplitudes = normals(rng, (*starts.shape, self.width))
        return Pulses(starts, self.next_release(starts, rng), lit, amplitudes)

    def through(
        self, t: Array, on: Array, u: Array, role: Array, rng: np.random.Generator
    ) -> tuple[Pulses, Array]:
        """Histories in the state (`on`, `u`) at `t`, and that state's probability or intensity."""
        starts, ends, lit, amplitudes = self.free(len(t), rng, spare=2)
        now, rows = t[:, None], np.arange(len(t))
        events = self.rate.table + (0.0 if self.release is None else self.release.table)
        clock = Intensity(self.rate.edges, events)
        level = clock.integral(now) - rng.standard_exponential(now.shape)
        since_start = level[:, 0] <= 0
        last = np.minimum(clock.reaching(np.maximum(level, 0.0)), now)
        last[since_start] = self.rate.edges[0]

        held = role != Role.RENEWED  # whether the state before `t` is forced
        ending = (role == Role.RELEASED) | (role == Role.ABOUT_TO_RELEASE)
        renewing = (role == Role.RENEWED) | (role == Role.ABOUT_TO_RENEW)
        was_on = on | ending
        later = self.next_release(np.hstack([now, now]), rng)
        ends = np.where(held[:, None] & (starts <= last) & (ends > last), last, ends)
        quiet = held[:, None] & (starts > last) & (starts <= now)
        starts[quiet] = ends[quiet] = np.inf
        pulse = np.where(since_start, 0, -2)
        i = rows[held & (was_on | since_start)]
        starts[i, pulse[i]], lit[i, pulse[i]] = last[i, 0], was_on[i]
        ends[i, pulse[i]] = np.where(ending, t, later[:, 0])[i]
        i = rows[held & on]
        amplitudes[i, pulse[i]] = u[i]
        starts[renewing, -1], ends[renewing, -1] = t[renewing], later[renewing, 1]
        amplitudes[~held, -1] = u[~held]

        weight = np.where(renewing, self.rate.at(now)[:, 0], 1.0)
        if self.release is not None and self.on_fraction is not None:
            share = np.where(since_start, self.initial, self.on_fraction.at(last)[:, 0])
            weight *= np.where(held, np.where(was_on, share, 1 - share), 1.0)
            weight *= np.where(ending, self.release.at(now)[:, 0], 1.0)
        order = np.argsort(starts, axis=1, kind="stable")
        arrays = (gather(array, order) for array in (starts, ends, lit, amplitudes))
        return Pulses(*arrays), weight


def stream_of(pulses: Pulses, intermittent: bool, end: float) -> Stream:
    """State 2 p is pulse p, and state 2 p + 1 is off after it."""

    def read(current: Array) -> tuple[list[Array], list[Array]]:
        columns = list(np.moveaxis(gather(pulses.amplitudes, current >> 1), 2, 0))
        on = [(current & 1 == 0) & ((current > 0) | pulses.lit[:, :1])] if intermittent else []
        return columns, on

    count = pulses.starts.shape[1]
    if not intermittent:
        return Stream(pulses.starts[:, 1:], 2 * np.arange(1, count), read)
    following = np.hstack([pulses.starts[:, 1:], np.full((len(pulses.starts), 1), np.inf)])
    released = pulses.lit & (pulses.ends < np.minimum(following, end))
    times = np.stack([pulses.starts, np.where(released, pulses.ends, np.inf)], axis=2)
    return Stream(times.reshape(len(times), -1)[:, 1:], np.arange(1, 2 * count), read)
