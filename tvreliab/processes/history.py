"""What a process is given to draw a batch of histories, and what it hands back.

Histories are drawn in two steps, because the check points are known only once every process has
placed its jumps. `Process.history` draws the jumps. `History.read` then gives the process's state
at all the check points: its own jumps, those of the others, and the grid.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

from tvreliab.numeric.arrays import Array
from tvreliab.processes.rates import Intensity


class Role(IntEnum):
    """What a jumping process does at the time of an anchor.

    A check point at a jump has the state after it. Where g also moves between jumps, there is a
    check point with the state just before the jump too.
    """

    NONE = 0
    RENEWED = 1  # a pulse has just begun
    RELEASED = 2  # a pulse has just ended
    ABOUT_TO_RENEW = 3
    ABOUT_TO_RELEASE = 4


class Anchor(NamedTuple):
    """For each history: the state that this process must have at the time `t`."""

    t: Array  # (paths,)
    u: Array  # (paths, width)
    on: Array  # (paths, slots)
    role: Array  # (paths,), of `Role`


class Redraws(NamedTuple):
    """The values of a regular process, which are drawn before any history."""

    values: Array  # (paths, values, width)
    number_at: Callable[[Array], Array]  # which of them holds at each of some times


class Timeline(NamedTuple):
    """One process's parameters along each of a batch of histories."""

    paths: int
    rate: Intensity
    release: Intensity | None  # None if it is always on
    on_fraction: Intensity | None  # the stationary chance that its first switch is on
    on_at_start: Array  # (paths or 1, slots): the chance that each switch is on at the start
    redraws: Redraws | None  # of a regular process

    @property
    def end(self) -> float:
        return float(self.rate.edges[-1])


class CheckPoints(NamedTuple):
    """Where the histories are looked at."""

    times: Array  # (paths or 1, points), rising
    states: Array | None  # (paths, points): for a process with `Jumps`, its state's number


class Values(NamedTuple):
    """A process at the check points: each of its columns of u and its switches, (paths, points).

    `weight` (paths,) is the probability of the anchor's on/off state, times the rate of the
    anchor's jump if it has one. The density of the anchor's u is not part of it.
    """

    columns: list[Array]
    switches: list[Array]
    weight: Array | float = 1.0


class Jumps(NamedTuple):
    """The `times` (paths, k) of a process's jumps, with infinity for one that does not happen.

    The process numbers its states: zero at the start, and rising with time. `after` (k,) is the
    number of the state after each jump.
    """

    times: Array
    after: Array


class History(NamedTuple):
    """A batch of histories of one process. `jumps` is None unless they come at random times."""

    read: Callable[[CheckPoints], Values]
    jumps: Jumps | None = None
