"""Few nodes that integrate a family of positive functions of time, checked on examples of it."""

from collections.abc import Callable

import numpy as np

from tvreliab.numeric.arrays import Array, ratio

_DENSE = 16411  # a prime, so that no whole number of cycles hides between its points
_COUNTS = (2, 5, 11, 23, 47, 101, 211, 431, 887, 1777, 3571)
_TOLERANCE = 0.004


def _dense(spans: Array) -> tuple[Array, Array]:
    """The start and the width of each cell. They are finest where a span begins or ends."""
    lengths = np.diff(spans)[:, 0]
    whole = np.linspace(0, lengths.sum(), _DENSE + 1)
    near = np.geomspace(1e-7, 0.01, 2 + 200 // len(spans))
    starts, widths = [], []
    for start, length, before in zip(spans[:, 0], lengths, lengths.cumsum() - lengths, strict=True):
        own = np.concatenate([(whole - before).clip(0, length), near * length, (1 - near) * length])
        starts.append(start + np.unique(own)[:-1])
        widths.append(np.diff(np.unique(own)))
    return np.concatenate(starts), np.concatenate(widths)


def nodes_for(
    examples: Callable[[Array], Array], spans: Array, least: int, most: int
) -> tuple[Array, Array, bool]:
    """Times within `spans` (k, 2), their weights, and whether at most `most` were enough.

    `examples(times)` is (examples, times). Half of the nodes go where those are large.
    """
    starts, widths = _dense(spans)
    table = np.nan_to_num(examples(starts + widths / 2), nan=0.0, posinf=0.0)
    exact = table @ widths
    used = exact > 1e-30
    density = 1 / widths.sum() + ratio(table, exact[:, None])[used].sum(axis=0) / max(used.sum(), 1)
    mass = np.append(0.0, np.cumsum(density * widths))
    rules = []
    for count in [n for n in _COUNTS if least <= n <= max(most, _COUNTS[0])]:
        levels = mass[-1] * (np.arange(count) + 0.5) / count
        cell = np.searchsorted(mass, levels) - 1
        times = starts[cell] + (levels - mass[cell]) / density[cell]
        weights = mass[-1] / count / density[cell]
        # The cell's own value stands in for the node's, which spares a second evaluation.
        error = np.abs(ratio(table[:, cell] @ weights, exact) - 1)[used].max(initial=0.0)
        # Times that no example needs still get their share, for other members of the family.
        rules.append((max(error, 0.05 * abs(weights.sum() / widths.sum() - 1)), times, weights))
        if len(rules) > 1 and max(rules[-1][0], rules[-2][0]) < _TOLERANCE:
            return *rules[-2][1:], True
    error, times, weights = rules[-1]
    return times, weights, bool(error < 3 * _TOLERANCE)
