"""Rays from the origin of normal space, and where they meet the failure surface."""

from collections.abc import Callable

import numpy as np

from tvreliab.numeric.arrays import Array, chunks, unit
from tvreliab.numeric.roots import bracketed_roots


def ray_directions(size: int, lead: Array, rng: np.random.Generator, count: int = 128) -> Array:
    """Both ways along the axes (the 100 that `lead` favours), along `lead`, and at random."""
    axes = np.zeros((min(size, 100), size))
    axes[np.arange(len(axes)), np.argsort(-np.abs(lead))[: len(axes)]] = 1.0
    if size > 1:
        axes = np.vstack([axes, unit(np.vstack([lead, rng.standard_normal((count, size))]))[0]])
    return np.vstack([axes, -axes])


def first_changes(
    margin: Callable[[Array], Array], directions: Array, radii: Array, atol: float = 1e-3
) -> Array:
    """The points at which `margin`, positive at the origin, first ceases to be so on each ray."""
    radii = np.concatenate([[0.0], radii])
    values = np.full((len(directions), len(radii)), margin(0 * directions[:1])[0])
    for part in chunks(len(radii) - 1, 2**18 // directions.size):
        u = (radii[1:][part, None, None] * directions).reshape(-1, directions.shape[1])
        values[:, 1:][:, part] = margin(u).reshape(-1, len(directions)).T
    changed = ~(values > 0)
    rays = np.flatnonzero(changed[:, 1:].any(axis=1))
    k = changed[rays, 1:].argmax(axis=1) + 1
    distance = bracketed_roots(
        lambda r, rows: margin(r[:, None] * directions[rays[rows]]),
        *(radii[k - 1], radii[k], values[rays, k - 1], values[rays, k]),
        atol=atol,
    )
    return distance[:, None] * directions[rays]
