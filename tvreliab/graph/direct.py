"""Margins for plain sampling, which take a uniform number wherever that spares a normal one."""

import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort

from tvreliab.graph import special
from tvreliab.graph.compat import Tensor


def with_uniforms(
    margins: list[Tensor], normals: list[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    """The margins and their inputs. A normal that enters only through Phi gives way to that."""
    swaps: dict[Tensor, dict[Tensor, Tensor]] = {u: {} for u in normals}
    uniforms = {u: u.type() for u in normals}
    for node in toposort(margins):
        if isinstance(node.op, special.Elementwise) and node.op.of_uniform:
            (x,) = node.inputs
            negated = x.owner is not None and x.owner.op == pt.neg
            if (u := x.owner.inputs[0] if negated else x) in swaps:
                sides = uniforms[u], 1 - uniforms[u]
                swaps[u][node.outputs[0]] = node.op.of_uniform(*sides[:: -1 if negated else 1])
    swapped = {old for own in swaps.values() for old in own}
    still_used = set(ancestors(margins, blockers=swapped))
    chosen = {u: own for u, own in swaps.items() if own and u not in still_used}
    pairs = {old: new for own in chosen.values() for old, new in own.items()}
    if pairs and swapped.isdisjoint(margins):
        return list(graph_replace(margins, pairs)), [
            uniforms[u] if u in chosen else u for u in normals
        ]
    return margins, normals
