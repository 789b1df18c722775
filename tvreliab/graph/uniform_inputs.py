"""Margins for plain sampling, which take a uniform number wherever that spares a normal one.

A Gumbel variable is -log(-log Phi(u)). To draw a normal u only to compute Phi(u) wastes two costly
steps, since Phi(u) is uniform and can be drawn directly.
"""

from collections import defaultdict

from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scalar import Neg

from tvreliab.graph.compat import Tensor, computes
from tvreliab.graph.expressions import replaced
from tvreliab.graph.special import Elementwise


def with_uniforms(
    margins: list[Tensor], normals: list[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    """The margins and their inputs, with Phi(u) in place of each u that enters only through it.

    An input that stays normal is returned as the same object.
    """
    uniforms: dict[Variable, Tensor] = {u: u.type() for u in normals}
    rewrites = _rewrites(margins, uniforms)
    rewritable = {step for steps in rewrites.values() for step in steps}
    used_otherwise = set(ancestors(margins, blockers=rewritable))
    chosen = {u: steps for u, steps in rewrites.items() if u not in used_otherwise}
    if not chosen or not rewritable.isdisjoint(margins):
        return margins, normals
    replacements = {old: new for steps in chosen.values() for old, new in steps.items()}
    return replaced(margins, replacements), [uniforms[u] if u in chosen else u for u in normals]


def _rewrites(
    margins: list[Tensor], uniforms: dict[Variable, Tensor]
) -> dict[Variable, dict[Variable, Tensor]]:
    """For each normal u: the steps f(u) and f(-u) that have a form in Phi(u), and those forms."""
    rewrites: dict[Variable, dict[Variable, Tensor]] = defaultdict(dict)
    for node in toposort(margins):
        if not isinstance(node.op, Elementwise) or node.op.of_uniform is None:
            continue
        (argument,) = node.inputs
        negated = computes(argument, Neg)
        u = argument.owner.inputs[0] if negated else argument
        if u in uniforms:
            cdf, survival = uniforms[u], 1 - uniforms[u]
            if negated:
                cdf, survival = survival, cdf
            rewrites[u][node.outputs[0]] = node.op.of_uniform(cdf, survival)
    return rewrites
