"""One integral for each of many draws of some columns of u, all in the same batches.

This gives the distribution of pf over uncertain parameters: each draw holds those fixed, and
integrates over the other, *free* columns by importance sampling. There are up to thousands of
draws, each with a proposal, sums and a stopping point of its own. `Mixture`, `Tally` and
`stages.sample_until` hold one of each, and would need a Python loop over the draws. So their
simpler counterparts here have an axis for the draws.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tvreliab.instant.estimate import Run
from tvreliab.numeric.arrays import BATCH_VALUES, Array, chunks, dot, log_sum_exp, pick, ratio, unit
from tvreliab.numeric.mixture import States

_SAMPLES_IN_A_ROUND = 50  # of each draw: few, so that an easy draw stops early
_FITTING_ROUNDS = 2  # these only move the proposals, so that the estimate stays unbiased
_MOST_ROUNDS = 60  # so a draw gets at most 2,900 samples that count
_PATIENT_ROUNDS = 8  # a draw that has seen nothing by then is given up
_LARGEST_BATCH = 8000  # samples; more would gain no speed

# Components and bins are drawn by their own chances, and with the rest of the probability evenly.
# Loads are switched against their component's combination about as often. That bounds the weights.
_AIMED = 0.9
_EVEN = 0.1
_FEW_LOADS = 3  # with fewer, each is still switched no more often than one of three

# Each component is itself a mixture of three normals: a wide one for defence, a unit one, and one
# that is narrow along the direction of the design point.
_WIDE_SHARE = 0.2
_UNIT_SHARE = 0.3
_NARROW_SHARE = 0.5
_WIDE_REACH_SQUARED = 3  # added to the mean square of the wide one, whatever the dimension
_NARROW_WIDTH = 1.2  # over the distance: beyond a plane, the density falls off within 1 / distance

# A mean moves halfway to its samples' centre when they count as this many for each free variable,
# plus a base. The noise of that centre grows with the number of variables.
_STATES_FOR_A_VARIABLE = 2
_BASE_STATES = 4


@dataclass
class Proposals:
    """A mixture of normals for each draw: `means` (draws, k, size) with `shares` (draws, k).

    Only the columns that are flagged in `free` (size,) vary. The combination `on` (k, switches) and
    the chances `bin_chances` (k, bins) of each of the k components serve every draw.
    """

    means: Array
    shares: Array
    free: Array
    on: Array
    bin_chances: Array

    def draw(self, draws: Array, rng: np.random.Generator) -> tuple[States, Array, Array]:
        """A state for each of the indices `draws` (N,), and its importance weight.

        The third array (N, k) is each component's share of the density at that state.
        """
        free_count = int(self.free.sum())
        shares = _AIMED * self.shares[draws] + _EVEN / self.means.shape[1]
        switched = _EVEN / max(self.on.shape[1], _FEW_LOADS)
        on_chances = (1 - 2 * switched) * self.on + switched
        drawn_chances = _AIMED * self.bin_chances + _EVEN / self.bin_chances.shape[1]
        wide = np.sqrt(1 + _WIDE_REACH_SQUARED / max(free_count, 2))
        radial, distance = unit(self.means[draws] * self.free)
        narrow = _NARROW_WIDTH / np.maximum(distance, _NARROW_WIDTH)

        k = pick(shares, rng)
        rows = np.arange(len(draws))
        u = self.means[draws, k]
        u += self._offsets(radial[rows, k], narrow[rows, k], wide, rng)
        on = rng.random((len(u), self.on.shape[1])) < on_chances[k]
        bins = pick(drawn_chances[k], rng)

        offsets = u[:, None] - self.means[draws]
        log_terms = _log_normals(offsets, radial, narrow, wide, free_count)
        log_terms += (
            np.log(shares * drawn_chances.T[bins])
            + on @ np.log(on_chances.T)
            + ~on @ np.log(1 - on_chances.T)
        )
        log_density = log_sum_exp(log_terms)
        weights = np.exp(-0.5 * dot(u[:, self.free], u[:, self.free]) - log_density)
        return States(u, on, bins), weights, np.exp(log_terms - log_density[:, None])

    def _offsets(
        self, radial: Array, narrow: Array, wide: float, rng: np.random.Generator
    ) -> Array:
        """(N, size): each state's offset from its mean, by one of the three normals."""
        level = rng.random((len(radial), 1))
        z = np.zeros(radial.shape)
        z[:, self.free] = rng.standard_normal((len(radial), int(self.free.sum())))
        squeeze = ((narrow - 1) * dot(z, radial))[:, None]
        z += np.where(level > 1 - _NARROW_SHARE, squeeze, 0.0) * radial
        return np.where(level < _WIDE_SHARE, wide, 1.0) * z

    def learn(self, draws: Array, states: States, values: Array, responsibilities: Array) -> Array:
        """Move the means and shares of `draws` towards their weighted states.

        `values` is (draws, samples), and `responsibilities` is the third result of `draw`. The
        result (k, bins) is how the weight of all the draws falls on the bins.
        """
        values = ratio(values, values.sum(axis=1, keepdims=True))
        weights = values[:, :, None] * responsibilities.reshape(*values.shape, -1)
        totals = weights.sum(axis=1)  # (draws, k)
        effective = ratio(totals**2, np.square(weights).sum(axis=1))
        moments = np.einsum("dnk,dni->dki", weights, states.u.reshape(*values.shape, -1))
        trust = effective / (effective + _STATES_FOR_A_VARIABLE * self.free.sum() + _BASE_STATES)
        shift = (ratio(moments, totals[:, :, None]) - self.means[draws]) * self.free
        self.means[draws] += trust[:, :, None] * shift
        shares = self.shares[draws] + totals
        self.shares[draws] = shares / shares.sum(axis=1, keepdims=True)
        in_bin = np.eye(self.bin_chances.shape[1])[states.bin]
        return weights.reshape(len(responsibilities), -1).T @ in_bin


def _log_normals(offsets: Array, radial: Array, narrow: Array, wide: float, size: int) -> Array:
    """(N, k): the log density of each component's three normals, without the factor in 2 pi."""
    square = dot(offsets, offsets)
    squeezed = dot(offsets, radial) ** 2 * (narrow**-2 - 1)
    logs = [
        np.log(_WIDE_SHARE) - 0.5 * square / wide**2 - size * np.log(wide),
        np.log(_UNIT_SHARE) - 0.5 * square,
        np.log(_NARROW_SHARE / narrow) - 0.5 * (square + squeezed),
    ]
    return log_sum_exp(np.array(logs), axis=0)


class _Tallies:
    """The running sums of each draw, in units of its largest sample, as in `Tally`."""

    def __init__(self, draw_count: int) -> None:
        self.count = np.zeros(draw_count)
        self.scale = np.zeros(draw_count)
        self.total = np.zeros(draw_count)
        self.squares = np.zeros(draw_count)

    def add(self, draws: Array, values: Array) -> None:
        scale = np.maximum(values.max(axis=1), self.scale[draws])
        shrink = ratio(self.scale[draws], scale)
        values = ratio(values, scale[:, None])
        self.total[draws] = self.total[draws] * shrink + values.sum(axis=1)
        self.squares[draws] = self.squares[draws] * shrink**2 + dot(values, values)
        self.scale[draws] = scale
        self.count[draws] += values.shape[1]

    def relative_errors(self) -> Array:
        return np.sqrt(np.maximum(ratio(self.squares, self.total**2, np.inf) - 1 / self.count, 0.0))


def each_draw(
    integrand: Callable[[States], Array],
    proposals: Proposals,
    run: Run,
    spent: Callable[[], bool],
) -> tuple[Array, Array]:
    """Each draw's integral, and its relative standard error: infinite if nothing was seen.

    Each round samples the draws that have not met `run.rtol`, until `spent()` ends the budget.
    """
    draw_count, components, size = proposals.means.shape
    batch = min(_LARGEST_BATCH, BATCH_VALUES // (components * size + 1))
    tallies = _Tallies(draw_count)
    errors = np.full(draw_count, np.inf)
    active: Array = np.arange(draw_count)
    for round_number in range(_MOST_ROUNDS):
        bin_chances = proposals.bin_chances.copy()
        for rows in chunks(len(active), batch // _SAMPLES_IN_A_ROUND):
            draws = active[rows]
            repeated = np.repeat(draws, _SAMPLES_IN_A_ROUND)
            states, weights, responsibilities = proposals.draw(repeated, run.rng)
            values = (integrand(states) * weights).reshape(len(draws), _SAMPLES_IN_A_ROUND)
            if round_number < _FITTING_ROUNDS:
                bin_chances += proposals.learn(draws, states, values, responsibilities)
            else:
                tallies.add(draws, values)
        proposals.bin_chances = bin_chances / bin_chances.sum(axis=1, keepdims=True)
        if round_number > _FITTING_ROUNDS:  # an error is believed only after two rounds that count
            errors = tallies.relative_errors()
            hopeful = (tallies.total > 0) | (round_number < _PATIENT_ROUNDS)
            active = np.flatnonzero((errors > run.rtol) & hopeful)
            run.progress(1 - len(active) / draw_count)
            if not len(active) or spent():
                break
    return tallies.scale * tallies.total / tallies.count, errors
