"""One integral for each of many draws of some columns of u, all in the same batches."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tvreliab.instant.estimate import Run
from tvreliab.numeric.arrays import Array, chunks, dot, log_sum_exp, pick, ratio, unit
from tvreliab.numeric.mixture import States

_AT_ONCE = 50  # samples of each draw in one round
_LEARNING, _ROUNDS = 2, 60


@dataclass
class Proposals:
    """A mixture of normals for each draw: `means` (draws, k, size) with `shares` (draws, k).

    Only the `free` columns vary. `on` (k, switches) and `slots` (k, slots) serve every draw.
    """

    means: Array
    shares: Array
    free: Array
    on: Array
    slots: Array

    def draw(self, draws: Array, rng: np.random.Generator) -> tuple[States, Array, Array]:
        """A state for each of `draws`, phi over its density, and (N, k) the parts of that."""
        size, count = int(self.free.sum()), self.means.shape[1]
        shares = 0.9 * self.shares[draws] + 0.1 / count
        doubt = 0.1 / max(self.on.shape[1], 3)
        chances = (1 - 2 * doubt) * self.on + doubt
        slots = 0.9 * self.slots + 0.1 / self.slots.shape[1]
        k, wide = pick(shares, rng), np.sqrt(1 + 3 / max(size, 2))
        u = self.means[draws, k]
        way, distance = unit(self.means[draws] * self.free)
        # Beyond a distant plane, the density falls off within 1 / distance.
        narrow = 1.2 / np.maximum(distance, 1.2)
        kind, z, rows = rng.random((len(u), 1)), np.zeros(u.shape), np.arange(len(u))
        z[:, self.free] = rng.standard_normal((len(u), size))
        z += (kind > 0.5) * ((narrow[rows, k] - 1) * dot(z, way[rows, k]))[:, None] * way[rows, k]
        u += np.where(kind < 0.2, wide, 1.0) * z
        on, slot = rng.random((len(u), self.on.shape[1])) < chances[k], pick(slots[k], rng)
        offsets = u[:, None] - self.means[draws]
        square, along = dot(offsets, offsets), dot(offsets, way) ** 2 * (narrow**-2 - 1)
        kinds = [
            np.log(0.2) - 0.5 * square / wide**2 - size * np.log(wide),
            np.log(0.3) - 0.5 * square,
            np.log(0.5 / narrow) - 0.5 * (square + along),
        ]
        parts = log_sum_exp(np.array(kinds), axis=0)
        parts += (
            np.log(shares * slots.T[slot]) + on @ np.log(chances.T) + ~on @ np.log(1 - chances.T)
        )
        total = log_sum_exp(parts)
        weights = np.exp(-0.5 * dot(u[:, self.free], u[:, self.free]) - total)
        return States(u, on, slot), weights, np.exp(parts - total[:, None])

    def learn(self, draws: Array, states: States, values: Array, parts: Array) -> Array:
        """Move towards the weighted states; gives (k, slots), how they fall on the slots."""
        values = ratio(values, values.sum(axis=1, keepdims=True))
        own = values[:, :, None] * parts.reshape(*values.shape, -1)
        total = own.sum(axis=1)
        count = ratio(total**2, np.square(own).sum(axis=1))
        centres = np.einsum("dnk,dni->dki", own, states.u.reshape(*values.shape, -1))
        trust = count / (count + 2 * self.free.sum() + 4)
        shift = (ratio(centres, total[:, :, None]) - self.means[draws]) * self.free
        self.means[draws] += trust[:, :, None] * shift
        shares = self.shares[draws] + total
        self.shares[draws] = shares / shares.sum(axis=1, keepdims=True)
        return own.reshape(len(parts), -1).T @ np.eye(self.slots.shape[1])[states.slot]


def each_draw(
    integrand: Callable[[States], Array],
    proposals: Proposals,
    run: Run,
    spent: Callable[[], bool],
) -> tuple[Array, Array]:
    """Each draw's integral, and its relative standard error: infinite if nothing was seen."""
    count, components, size = proposals.means.shape
    scale, total, squares, samples = np.zeros((4, count))
    error, active = np.full(count, np.inf), np.arange(count)
    for round_ in range(_ROUNDS):
        slots = proposals.slots.copy()
        for rows in chunks(len(active), min(8000, 2**21 // (components * size + 1)) // _AT_ONCE):
            draws = active[rows]
            states, weights, parts = proposals.draw(np.repeat(draws, _AT_ONCE), run.rng)
            values = (integrand(states) * weights).reshape(len(draws), _AT_ONCE)
            if round_ < _LEARNING:
                slots += proposals.learn(draws, states, values, parts)
                continue
            top = np.maximum(values.max(axis=1), scale[draws])
            shrink, values = ratio(scale[draws], top), ratio(values, top[:, None])
            total[draws] = total[draws] * shrink + values.sum(axis=1)
            squares[draws] = squares[draws] * shrink**2 + dot(values, values)
            scale[draws], samples[draws] = top, samples[draws] + _AT_ONCE
        proposals.slots = slots / slots.sum(axis=1, keepdims=True)
        if round_ > _LEARNING:
            error = np.sqrt(np.maximum(ratio(squares, total**2, np.inf) - 1 / samples, 0.0))
            active = np.flatnonzero((error > run.rtol) & ((total > 0) | (round_ < 8)))
            run.progress(1 - len(active) / count)
            if not len(active) or spent():
                break
    return scale * total / samples, error
