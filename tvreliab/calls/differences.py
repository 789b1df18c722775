"""The derivatives of an external function: by the user's gradient, or by finite differences.

A step is a share of the input's standard deviation, so neither the units nor a mean of zero matter.
For an input that keeps its sign, such as a thickness, it is no larger than that share of the input
itself. A one-sided step points towards the input's median. So no step leaves the input's range.
"""

from typing import NamedTuple

import numpy as np

from tvreliab.calls.session import Session, Site
from tvreliab.errors import ExternalError
from tvreliab.numeric.arrays import Array

# Steps, as shares of an input's scale. They are far longer than rounding would ask for, because a
# solver's results have fewer digits than a float. One-sided steps serve FORM, which needs the
# direction of the gradient only roughly, but is stopped by noise.
_CENTRAL_STEP = 1e-4
_ONE_SIDED_STEP = 1e-3
_SURROGATE_STEP = 1e-3  # its sum over many centres cancels, which is noise too
_LONGEST_STEP = 0.5  # a step of half an input's own size cannot change its sign

# The scale of an input
_SIGMA_LEVELS = (0.16, 0.5, 0.84)  # a normal's median, and one standard deviation to either side
_RANGE_IN_SIGMAS = 4  # for an input that is mostly constant, such as a load that is rarely on
# Of the smallest value in the sample. A margin may keep its sign in the sample and yet be zero, but
# for rounding, at a design point; a step in proportion to that would be lost.
_LEAST_SHARE_OF_SAMPLE = 1e-4
_LEAST_RELATIVE_SCALE = 1e-7  # of the input itself, so that a step survives the addition to it
_FIXED_INPUT_SCALE = 0.1  # an input that does not scatter is stepped as if its c.o.v. were this

# The check of the user's gradient. It passes if any of these steps agrees with it: a kink may spoil
# one side, noise the short steps, and strong curvature the long ones.
_CHECK_STEPS = (1e-3, -1e-3, 3e-2, 1e-6)
_CHECK_RTOL = 0.02  # a wrong sign, order or factor is far larger than this
_CHECK_ROUNDING = 1e-9  # of the function's value: a smaller discrepancy is taken for rounding
_STATIONARY = 1e-4  # of the value: a change that curvature alone explains, at a zero gradient


class _Scales(NamedTuple):
    """`signed` (N, columns) is the unit of each step. `random` (columns,) marks what scatters."""

    signed: Array
    random: Array


def _scales(session: Session, site: Site, rows: Array) -> _Scales:
    """From the sample of the dry run. Without one, every input counts as fixed."""
    sample = session.input_samples.get(site, rows[:1])
    low, median, high = np.quantile(sample, _SIGMA_LEVELS, axis=0)
    spread = np.where(high > low, (high - low) / 2, np.ptp(sample, axis=0) / _RANGE_IN_SIGMAS)
    random = spread > 0

    magnitude = np.abs(rows)
    keeps_sign = (sample > 0).all(axis=0) | (sample < 0).all(axis=0)
    room = np.maximum(magnitude, _LEAST_SHARE_OF_SAMPLE * np.abs(sample).min(axis=0))
    if_random = np.where(keeps_sign & (magnitude > 0), np.minimum(spread, room), spread)
    if_random = np.maximum(if_random, _LEAST_RELATIVE_SCALE * magnitude)
    if_fixed = _FIXED_INPUT_SCALE * np.where(magnitude > 0, magnitude, 1.0)
    scale = np.where(random, if_random, if_fixed)
    return _Scales(np.where(random & (rows > median), -scale, scale), random)


def _step_share(session: Session, site: Site) -> float:
    if site in session.surrogates:
        return _SURROGATE_STEP
    default = _ONE_SIDED_STEP if session.one_sided else _CENTRAL_STEP
    return min((site.function.step or default) * session.coarseness, _LONGEST_STEP)


def _finite_differences(session: Session, site: Site, rows: Array, wanted: slice) -> Array:
    """(N, size, wanted columns): (f(ahead) - f(behind)) / (ahead - behind), for each column."""
    scales = _scales(session, site, rows)
    calls_function = site not in session.surrogates
    wanted_columns = np.arange(rows.shape[1])[wanted]
    columns = wanted_columns
    if calls_function and session.pool.parallel:
        # Each input's derivative is a node of its own in the graph. The first node asks for all the
        # random inputs, so that the workers get them at once, and the others find them cached.
        columns = np.union1d(wanted_columns, np.flatnonzero(scales.random))

    # These three are (columns, N, all columns).
    steps = np.eye(rows.shape[1])[columns, None] * (_step_share(session, site) * scales.signed)
    ahead = rows + steps
    if calls_function and session.one_sided:
        behind = np.broadcast_to(rows, steps.shape)
    else:
        behind = rows - steps
        behind = np.where(behind * rows < 0, rows, behind)  # it must not cross zero

    values = session.values(site, np.stack([ahead, behind]).reshape(-1, rows.shape[1]))
    at_ahead, at_behind = values.reshape(2, len(columns), len(rows), -1)
    lengths = (ahead - behind).sum(axis=2)  # as they are after rounding
    derivatives = (at_ahead - at_behind) / lengths[..., None]
    return np.asarray(derivatives[np.isin(columns, wanted_columns)].transpose(1, 2, 0))


def _check_direction(session: Session, site: Site, row: Array, claimed: Array) -> Array:
    """(columns,): a direction in which an error in any entry of the Jacobian `claimed` shows.

    The inputs move by unequal amounts, so that two swapped derivatives do not give the same sum.
    Each moves the way that raises the most sensitive result, so that the terms do not cancel.
    """
    scales = _scales(session, site, row[None])
    direction = scales.signed[0] * np.random.default_rng(0).uniform(0.5, 1.0, len(row))
    if scales.random.any():
        direction = np.where(scales.random, direction, 0.0)
    most_sensitive = np.abs(claimed * direction).sum(axis=1).argmax()
    return np.where(claimed[most_sensitive] * direction < 0, -direction, direction)


def _check_gradient(session: Session, site: Site, row: Array, claimed: Array) -> None:
    """Refuse a Jacobian `claimed` (size, columns) that the function's own change contradicts."""
    direction = _check_direction(session, site, row, claimed)
    predicted = claimed @ direction
    for step in _CHECK_STEPS:
        here, there = session.values(site, np.array([row, row + step * direction]))
        observed = (there - here) / step
        magnitude = np.maximum(np.abs(claimed) @ np.abs(direction), np.abs(observed))
        allowed = _CHECK_RTOL * magnitude + _CHECK_ROUNDING * np.abs(here)
        if not (np.abs(observed - predicted) > allowed).any():
            return
    if predicted.any() or np.abs(observed).max() > _STATIONARY * np.abs(here).max():
        raise ExternalError(
            f"The gradient of {site.function.name} does not match the function at "
            f"{site.function.describe_point(site.shapes, row)}. It must return the derivatives in "
            "the order of the inputs. Leave gradient out to have finite differences."
        )


def jacobian(session: Session, site: Site, rows: Array, wanted: slice) -> Array:
    """(N, size, the `wanted` columns) at `rows` (N, columns).

    The user's gradient is checked once in each analysis, at the first point where it is finite.
    """
    if site.function.gradient is None or site in session.surrogates:
        return _finite_differences(session, site, rows, wanted)
    jacobians = session.jacobians(site, rows)
    needs_check = session.remembers and site not in session.checked_gradients
    if needs_check and np.isfinite(jacobians[:1]).all():
        session.checked_gradients.add(site)
        _check_gradient(session, site, rows[0], jacobians[0])
    return jacobians[:, :, wanted]
