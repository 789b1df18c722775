"""The limit of g at an instant where its formula is 0 / 0 or 0 * inf, as at the start of a life.

Such a g takes its value from a *moment* beside that instant. The moment must be near enough for g
to have settled, but not so near that rounding takes over, as it does in (1 - exp(-t)) / t. To find
it, g is evaluated at offsets that shrink tenfold each time, and the changes between them compared.
"""

from collections.abc import Callable

import numpy as np

from tvreliab.numeric.arrays import Array

Margins = Callable[[Array, Array, Array], Array]  # (u, t, on) -> (N, modes), with any NaN left in
Known = dict[tuple[float, float], float]  # (instant, side) -> the moment that stands in for it

_AFTER, _BEFORE = 1.0, -1.0  # the sides of an instant
_FIRST_LOOK = 1e-9  # a g that is still NaN this much earlier and later is undefined, not singular
_OFFSETS = 10.0 ** -np.arange(2, 41)  # down to where even t**0.1 has all but vanished
_LEAST_SPACINGS = 16  # of floats at the instant: rounding would distort any smaller offset
_SETTLED = 1e-4  # the change of g, relative to its size, from one offset to a tenth of it
_PROBE_COUNT = 8  # points of normal space at which g must settle, as the medians may be special


class Limits:
    """Finds the stand-in moments for `margins` of `size` variables, and keeps them in `known`.

    `on` (switches,) is the state of the switches in which g is probed.
    """

    def __init__(self, margins: Margins, size: int, on: Array, known: Known) -> None:
        self._margins = margins
        self._size = size
        self._on = on
        self._known = known

    def moments(self, u: Array, t: Array, on: Array, missing: Array) -> Array:
        """(N,): when to evaluate each point whose `missing` (N, modes) margins are NaN at `t`.

        The limit from later times is preferred. A point that has no limit keeps its `t`.
        """
        moments = t.copy()
        waiting = np.arange(len(t))
        for side in (_AFTER, _BEFORE):
            if not len(waiting):
                break
            nearby = self._margins(u[waiting], beside(t[waiting], side), on[waiting])
            is_defined_nearby = (missing[waiting] & ~np.isnan(nearby)).any(axis=1)
            rows = waiting[is_defined_nearby]
            for instant in np.unique(t[rows]):
                moments[rows[t[rows] == instant]] = self._moment(float(instant), side)
            waiting = waiting[~is_defined_nearby]
        return moments

    def _moment(self, instant: float, side: float) -> float:
        """The moment that stands in for `instant`, or `instant` itself if g has no limit there.

        It is found at fixed probes, so that every batch and every worker finds the same one.
        """
        if (instant, side) not in self._known:
            offsets = _OFFSETS[_least_offset(np.asarray(instant)) <= _OFFSETS]
            approach = instant + side * offsets
            index = _nearest_to_limit(self._at_probes(np.append(instant, approach)))
            self._known[instant, side] = instant if index is None else float(approach[index])
        return self._known[instant, side]

    def _at_probes(self, times: Array) -> Array:
        """(times, probes, modes): the margins at the medians, and at fixed points around them."""
        scattered = np.random.default_rng(0).standard_normal((_PROBE_COUNT, self._size))
        probes = np.vstack([np.zeros(self._size), scattered])
        u = np.tile(probes, (len(times), 1))
        t = np.repeat(times, len(probes))
        on = np.broadcast_to(self._on, (len(u), len(self._on)))
        return self._margins(u, t, on).reshape(len(times), len(probes), -1)


def beside(t: Array, side: float = _AFTER) -> Array:
    """A moment just after each of `t`, or just before it for the `side` -1."""
    return np.asarray(t + side * np.maximum(_FIRST_LOOK, _least_offset(t)))


def _least_offset(t: Array) -> Array:
    return np.asarray(_LEAST_SPACINGS * np.spacing(np.abs(t)))


@np.errstate(all="ignore")
def _nearest_to_limit(margins: Array) -> int | None:
    """The index of the offset at which g is nearest to its limit, or None if it has no limit.

    `margins` is (1 + offsets, probes, modes): g at the instant, and then ever closer to it. The
    changes from one offset to the next fall while g converges, and rise again once rounding sets
    in. The answer is where they are least, after they have first fallen below `_SETTLED`.
    """
    at_instant, approach = margins[0], margins[1:]
    singular_modes = np.isnan(at_instant).any(axis=0)
    if singular_modes.any():
        approach = approach[:, :, singular_modes]
    if len(approach) < 2:
        return None
    size = np.where(np.isfinite(approach[0]), np.abs(approach[0]), 0.0).max(axis=0)
    changes = np.where(approach[1:] == approach[:-1], 0.0, np.diff(approach, axis=0) / size)
    changes = changes[:, ~np.isnan(approach[0])]  # a probe may lie where g is truly undefined
    if not changes.size:
        return None
    largest_change = np.abs(changes).max(axis=1)
    is_settled = largest_change <= _SETTLED
    if not is_settled.any():
        # g creeps to its limit, or runs off to an infinite one, if it never turns back.
        is_monotonic = (changes >= 0).all(axis=0) | (changes <= 0).all(axis=0)
        return len(approach) - 1 if is_monotonic.all() else None
    index = int(np.argmax(is_settled))
    while index + 1 < len(largest_change) and largest_change[index + 1] <= largest_change[index]:
        index += 1
    return index
