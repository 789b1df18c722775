"""Rays from the origin of normal space, and where they meet the failure surface."""

from collections.abc import Callable

import numpy as np

from tvreliab.numeric.arrays import Array, chunks, unit
from tvreliab.numeric.roots import bracketed_roots

# Rays that look for further design points end at hypot(beta, RAY_REACH). The normal density there
# is exp(-4.5^2 / 2) = 4e-5 of that at the known point.
RAY_REACH = 4.5
# A crossing this little short of a tangent plane still counts as beyond it. That covers the errors
# of the crossing and of a rough design point.
PLANE_MARGIN = 0.02

_MOST_AXES = 100  # each costs two rays; with more variables, the least important get none
_VALUES_AT_ONCE = 2**18  # 2 MB of points in a call of g, unless one radius alone has more


def ray_directions(size: int, lead: Array, rng: np.random.Generator, count: int = 128) -> Array:
    """(rays, size): both ways along the axes, along `lead`, and in `count` random directions.

    The axes come in the order of their share in `lead`, which is usually a design point's alpha.
    A ray costs a few evaluations. The default count sees any region that is tens of degrees wide in
    a few dimensions; in many, no affordable count would, and `exploration.py` takes over.
    """
    directions = np.zeros((min(size, _MOST_AXES), size))
    axes = np.argsort(-np.abs(lead))[: len(directions)]
    directions[np.arange(len(directions)), axes] = 1.0
    if size > 1:
        oblique = unit(np.vstack([lead, rng.standard_normal((count, size))]))[0]
        directions = np.vstack([directions, oblique])
    return np.vstack([directions, -directions])


def first_changes(
    margin: Callable[[Array], Array], directions: Array, radii: Array, atol: float = 1e-3
) -> Array:
    """The points at which `margin`, positive at the origin, first ceases to be so on each ray.

    Each of the `directions` (rays, size) is tested at the rising `radii`, and the first change is
    then located to `atol`. The result has a row for each ray that has a change.
    """
    ray_count, size = directions.shape
    at_origin = margin(0 * directions[:1])[0]
    values = np.full((ray_count, 1 + len(radii)), at_origin)
    along_rays = values[:, 1:]
    for part in chunks(len(radii), _VALUES_AT_ONCE // directions.size):
        u = (radii[part, None, None] * directions).reshape(-1, size)
        along_rays[:, part] = margin(u).reshape(-1, ray_count).T
    changed = ~(along_rays > 0)
    rays = np.flatnonzero(changed.any(axis=1))

    radii = np.concatenate([[0.0], radii])  # to match the columns of `values`
    inner = changed[rays].argmax(axis=1)
    outer = inner + 1
    distance = bracketed_roots(
        lambda radius, rows: margin(radius[:, None] * directions[rays[rows]]),
        radii[inner],
        radii[outer],
        values[rays, inner],
        values[rays, outer],
        atol=atol,
    )
    return distance[:, None] * directions[rays]
