"""A design point on a kink, where several smooth pieces of the surface meet."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tvreliab.numeric.arrays import Array, dot, norm, unit


class Corner(NamedTuple):
    """u = sum of multipliers * alphas. Each piece's normal was taken at its row of `supports`."""

    u: Array
    alphas: Array
    multipliers: Array
    supports: Array


def _nearest_beyond(normals: Array, distances: Array) -> Array | None:
    """Multipliers of the shortest u with normals @ u >= distances (Lawson and Hanson 1974)."""
    from scipy.optimize import nnls

    target = np.zeros(normals.shape[1] + 1)
    target[-1] = 1.0
    try:
        weights, _ = nnls(np.vstack([normals.T, distances]), target)
    except RuntimeError:
        return None
    rest = 1 - weights @ distances
    return weights / rest if rest > 1e-5 else None


def corner_point(
    surface: Callable[[Array], tuple[Array, Array]],
    start: Array,
    rng: np.random.Generator,
    pointless: Callable[[Array], bool],
) -> Corner | None:
    """Gradient sampling: linearise g all around the iterate, and go to the planes' nearest point.

    g must be positive at the origin. Returns None unless the iteration converges on g = 0; it
    gives up at an iterate that is `pointless` to pursue.
    """
    u, radius = start, 0.3
    offsets = np.zeros((0, len(u)))
    damping, previous = 1.0, np.zeros(len(u))
    for _ in range(100):
        around = unit(rng.standard_normal((min(4 * len(u), 24), len(u))))[0]
        points = u + radius * np.vstack([np.zeros(len(u)), offsets, around, -around])
        g, gradient = surface(points)
        alphas, lengths = unit(-gradient)
        usable = np.isfinite(g / lengths)
        if not usable[0] or pointless(u):
            return None
        # On the kink itself the gradient may be a blend of the pieces', and would hide them.
        gap, usable[0] = g[0] / lengths[0], not usable[1:].any()
        points, alphas, gaps = points[usable], alphas[usable], (g / lengths)[usable]
        multipliers = _nearest_beyond(alphas, dot(alphas, points) + gaps)
        if multipliers is None:  # the samples straddle a thin failure region, or there is none
            radius *= 0.3
            if radius < 1e-9:
                return None
            continue
        active = multipliers > 1e-9
        step = multipliers @ alphas - u
        length = float(norm(step))
        if length < 1e-4 and radius < 2e-5 and abs(gap) < 1e-6:
            return _merged(u, alphas[active], multipliers[active], points[active])
        offsets = (points[active] - u) / radius
        damping = 0.5 * damping if step @ previous < 0 else min(1.0, 1.5 * damping)
        u, previous = u + damping * min(1.0, 2 / (length + 1e-300)) * step, step
        radius = float(np.clip(0.5 * length, max(0.25 * radius, 1e-6), min(0.3, 2 * radius)))
        if length < radius:
            radius = max(0.5 * radius, 1e-6)
    return None


def _merged(u: Array, alphas: Array, multipliers: Array, supports: Array) -> Corner:
    """Count the samples of one smooth piece once."""
    piece = (alphas @ alphas.T > 1 - 1e-6).argmax(axis=1)
    first = np.unique(piece)
    return Corner(u, alphas[first], np.bincount(piece, multipliers)[first], supports[first])
