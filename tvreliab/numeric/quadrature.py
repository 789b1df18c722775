"""Few nodes that integrate a family of positive functions of time, checked on examples of it.

The examples are first integrated on a fine grid. A rule is then the midpoint rule after a change of
variable: its nodes are equally spaced quantiles of a density that is half uniform and half the
examples' mean shape. The number of nodes grows until the rule agrees with the fine grid.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tvreliab.numeric.arrays import Array, ratio, running_sum

# The fine grid's cells and the rules' nodes come in prime numbers, so that no whole number of
# cycles hides between them. Each rule has about twice the nodes of the last.
_FINE_CELLS = 16411
_NODE_COUNTS = (2, 5, 11, 23, 47, 101, 211, 431, 887, 1777, 3571)
# A function may change fast where a span begins or ends. So further edges lie between these
# fractions of the span from each end, in geometric steps, and the spans share this many.
_END_ZONE = (1e-7, 0.01)
_END_EDGES = 200
_TOLERANCE = 0.004  # relative, on each example's integral: a fifth of the default rtol
_LAST_RESORT = 3 * _TOLERANCE  # what the largest rule allowed may miss by, and still pass
_NO_INTEGRAL = 1e-30  # an example with less is as good as zero, and has no shape to follow
# A constant is checked too, more leniently. Times that no example needs then still get their
# share, for other members of the family.
_WEIGHT_OF_A_CONSTANT = 0.05


class _Rule(NamedTuple):
    times: Array
    weights: Array
    error: float


def _fine_cells(spans: Array) -> tuple[Array, Array]:
    """The start and the width of each cell. They are finest where a span begins or ends."""
    lengths = np.diff(spans)[:, 0]
    even_edges = np.linspace(0, lengths.sum(), _FINE_CELLS + 1)  # over the spans laid end to end
    near_end = np.geomspace(*_END_ZONE, 2 + _END_EDGES // len(spans))
    starts, widths = [], []
    for start, length, before in zip(spans[:, 0], lengths, lengths.cumsum() - lengths, strict=True):
        within = (even_edges - before).clip(0, length)
        edges = np.unique(np.concatenate([within, near_end * length, (1 - near_end) * length]))
        starts.append(start + edges[:-1])
        widths.append(np.diff(edges))
    return np.concatenate(starts), np.concatenate(widths)


def nodes_for(
    examples: Callable[[Array], Array], spans: Array, least: int, most: int
) -> tuple[Array, Array, bool]:
    """Times within `spans` (k, 2), their weights, and whether at most `most` were enough.

    `examples(times)` is (examples, times). There are at least `least` nodes.
    """
    starts, widths = _fine_cells(spans)
    values = np.nan_to_num(examples(starts + widths / 2), nan=0.0, posinf=0.0)
    integrals = values @ widths
    used = integrals > _NO_INTEGRAL
    mean_shape = ratio(values, integrals[:, None])[used].sum(axis=0) / max(used.sum(), 1)
    density = 1 / widths.sum() + mean_shape
    mass = running_sum(density * widths)

    def rule_of(count: int) -> _Rule:
        levels = mass[-1] * (np.arange(count) + 0.5) / count
        cell = np.searchsorted(mass, levels) - 1
        times = starts[cell] + (levels - mass[cell]) / density[cell]
        weights = mass[-1] / count / density[cell]
        # The cell's own value stands in for the node's, which spares a second evaluation.
        on_examples = np.abs(ratio(values[:, cell] @ weights, integrals) - 1)[used].max(initial=0.0)
        on_a_constant = abs(weights.sum() / widths.sum() - 1)
        return _Rule(times, weights, max(on_examples, _WEIGHT_OF_A_CONSTANT * on_a_constant))

    counts = [count for count in _NODE_COUNTS if least <= count <= max(most, _NODE_COUNTS[0])]
    rule = rule_of(counts[0])
    for count in counts[1:]:
        finer = rule_of(count)
        if max(finer.error, rule.error) < _TOLERANCE:  # one rule alone may agree by luck
            return rule.times, rule.weights, True
        rule = finer
    return rule.times, rule.weights, bool(rule.error < _LAST_RESORT)
