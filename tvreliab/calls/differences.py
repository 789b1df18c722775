"""The derivatives of an external function: its own, or finite differences.

A step is a share of the input's standard deviation, so neither the units nor a mean of zero matter.
It is no larger than that share of an input that keeps its sign, and a one-sided step points to the
input's median: neither leaves the input's range.
"""

import numpy as np

from tvreliab.calls.session import Session, Site
from tvreliab.errors import ExternalError
from tvreliab.numeric.arrays import Array

_CENTRAL, _ONE_SIDED, _SURROGATE = 1e-4, 1e-3, 1e-3


def _scales(session: Session, site: Site, rows: Array) -> tuple[Array, Array]:
    """(N, columns): a signed unit for each step; and (columns,): which inputs are random."""
    sample = session.typical.get(site, rows[:1])
    low, centre, high = np.quantile(sample, [0.16, 0.5, 0.84], axis=0)
    spread = np.where(high > low, (high - low) / 2, np.ptp(sample, axis=0) / 4)
    random, size = spread > 0, np.abs(rows)
    one_signed = (sample > 0).all(axis=0) | (sample < 0).all(axis=0)
    # A margin keeps its sign in the sample too, yet is zero but for rounding at a design point.
    near = np.maximum(size, 1e-4 * np.abs(sample).min(axis=0))
    scale = np.where(one_signed & (size > 0), np.minimum(spread, near), spread)
    scale = np.where(random, np.maximum(scale, 1e-7 * size), 0.1 * np.where(size > 0, size, 1.0))
    return np.where(random & (rows > centre), -scale, scale), random


def _differences(session: Session, site: Site, rows: Array, wanted: slice) -> Array:
    scales, random = _scales(session, site, rows)
    sides = (1.0, 0.0) if session.one_sided and site not in session.surrogates else (1.0, -1.0)
    share = (site.function.step or (_CENTRAL if sides[1] else _ONE_SIDED)) * session.coarseness
    share = _SURROGATE if site in session.surrogates else min(share, 0.5)
    asked = np.arange(rows.shape[1])[wanted]
    # Each input has a node of its own. The first asks for all, so that workers get them at once.
    ahead = session.pool.parallel and site not in session.surrogates
    columns = np.union1d(asked, np.flatnonzero(random & ahead))
    shifts = np.eye(rows.shape[1])[columns, None] * (share * scales)
    ends = rows + np.multiply.outer(sides, shifts)  # (sides, columns, N, inputs)
    ends[1] = np.where(ends[1] * rows < 0, rows, ends[1])
    values = session.values(site, ends.reshape(-1, rows.shape[1]))
    up, down = values.reshape(*ends.shape[:3], -1)
    slopes = (up - down) / (ends[0] - ends[1]).sum(axis=2)[..., None]
    return np.asarray(slopes[np.isin(columns, asked)].transpose(1, 2, 0))


def _verify(session: Session, site: Site, row: Array, slopes: Array) -> None:
    """Refuse a gradient that the function's own change along one direction contradicts."""
    scales, random = _scales(session, site, row[None])
    way = (
        scales[0] * np.random.default_rng(0).uniform(0.5, 1.0, len(row)) * (random | ~random.any())
    )
    way *= np.where(slopes[np.abs(slopes * way).sum(axis=1).argmax()] * way < 0, -1.0, 1.0)
    for share in (1e-3, -1e-3, 3e-2, 1e-6):  # a kink, noise or strong curvature may spoil some
        here, there = session.values(site, np.array([row, row + share * way]))
        seen, said = (there - here) / share, slopes @ way
        size = np.maximum(np.abs(slopes) @ np.abs(way), np.abs(seen))
        if not (np.abs(seen - said) > 0.02 * size + 1e-9 * np.abs(here)).any():
            return
    if np.abs(said).max() or np.abs(seen).max() > 1e-4 * np.abs(here).max():
        raise ExternalError(
            f"The gradient of {site.function.name} does not match the function at "
            f"{site.function.at(site.shapes, row)}. It must return the derivatives in the order of "
            "the inputs. Leave gradient out to have finite differences."
        )


def jacobian(session: Session, site: Site, rows: Array, wanted: slice) -> Array:
    """(N, size, the `wanted` columns)."""
    if site.function.gradient is None or site in session.surrogates:
        return _differences(session, site, rows, wanted)
    slopes = session.slopes(site, rows)
    if session.remembers and site not in session.verified and np.isfinite(slopes[:1]).all():
        session.verified.add(site)
        _verify(session, site, rows[0], slopes[0])
    return slopes[:, :, wanted]
