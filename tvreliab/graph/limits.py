"""The limit of g at an instant where its formula is 0 / 0 or 0 * inf, as at the start of a life.

Such a g takes its value from a moment beside that instant. The moment must be near enough for g to
have settled, but not so near that rounding takes over, as it does in (1 - exp(-t)) / t.
"""

from collections.abc import Callable

import numpy as np

from tvreliab.numeric.arrays import Array

Margins = Callable[[Array, Array, Array], Array]  # (u, t, on) -> (N, modes), with any NaN left in
Known = dict[tuple[float, float], float]  # (instant, side) -> the moment that stands in for it

_GLANCE = 1e-9  # a g that is still NaN this much earlier and later is undefined, not singular
_STEPS = 10.0 ** -np.arange(2, 41)  # down to where even t**0.1 has all but vanished
_ULPS = 16  # the least step, in units of the spacing of floats at the instant
_SETTLED = 1e-4  # the change of g, relative to its size, from one step to a tenth of it
_PROBES = 8  # points of normal space, beside the medians, at which g must settle


class Limits:
    """For `margins` of `size` variables. `on` is the state of the switches to probe in."""

    def __init__(self, margins: Margins, size: int, on: Array, known: Known) -> None:
        self._margins, self._size, self._on = margins, size, on
        self._known = known

    def moments(self, u: Array, t: Array, on: Array, missing: Array) -> Array:
        """(N,): where to evaluate each point whose `missing` (N, modes) are NaN at `t`.

        That is `t` itself for a point that has no limit.
        """
        moments, waiting = t.copy(), np.arange(len(t))
        for side in (1.0, -1.0):
            if not len(waiting):
                break
            glance = beside(t[waiting], side)
            still_missing = np.isnan(self._margins(u[waiting], glance, on[waiting]))
            defined = (missing[waiting] & ~still_missing).any(axis=1)
            found, waiting = waiting[defined], waiting[~defined]
            for instant in np.unique(t[found]):
                moments[found[t[found] == instant]] = self._moment(float(instant), side)
        return moments

    def _moment(self, instant: float, side: float) -> float:
        """It rests on fixed probes, so that every batch and every worker finds the same one."""
        if (instant, side) not in self._known:
            steps = _STEPS[_least_step(np.asarray(instant)) <= _STEPS]
            times = np.append(instant, instant + side * steps)
            level = _settling_level(self._at_probes(times))
            self._known[instant, side] = instant if level is None else float(times[1 + level])
        return self._known[instant, side]

    def _at_probes(self, times: Array) -> Array:
        """(times, probes, modes)."""
        scattered = np.random.default_rng(0).standard_normal((_PROBES, self._size))
        probes = np.vstack([np.zeros(self._size), scattered])
        u, t = np.tile(probes, (len(times), 1)), np.repeat(times, len(probes))
        on = np.broadcast_to(self._on, (len(u), len(self._on)))
        return self._margins(u, t, on).reshape(len(times), len(probes), -1)


def beside(t: Array, side: float = 1.0) -> Array:
    """A moment after each of `t`, or before it for the `side` -1."""
    return np.asarray(t + side * np.maximum(_GLANCE, _least_step(t)))


def _least_step(t: Array) -> Array:
    return np.asarray(_ULPS * np.spacing(np.abs(t)))


@np.errstate(all="ignore")
def _settling_level(table: Array) -> int | None:
    """Which step is nearest to the limit, or None if there is no limit.

    `table` is (1 + steps, probes, modes): g at the instant, and then ever closer to it.
    """
    singular = np.isnan(table[0]).any(axis=0)
    values = table[1:, :, singular] if singular.any() else table[1:]
    if len(values) < 2:
        return None
    size = np.where(np.isfinite(values[0]), np.abs(values[0]), 0.0).max(axis=0)
    changes = np.where(values[1:] == values[:-1], 0.0, np.diff(values, axis=0) / size)
    changes = changes[:, ~np.isnan(values[0])]  # a probe may lie where g is truly undefined
    if not changes.size:
        return None
    largest = np.abs(changes).max(axis=1)
    if not (largest <= _SETTLED).any():
        # g creeps to its limit, or runs off to an infinite one, if it never turns back.
        one_way = (changes >= 0).all(axis=0) | (changes <= 0).all(axis=0)
        return len(values) - 1 if one_way.all() else None
    level = int(np.argmax(largest <= _SETTLED))
    while level + 1 < len(largest) and largest[level + 1] <= largest[level]:
        level += 1  # a change that grows again is rounding
    return level
