"""An importance sampling density that learns from weighted samples.

A state is a point u of normal space, an on/off combination and a time slot. Each component of the
mixture draws the three independently.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvreliab.numeric.arrays import Array, chunks, distinct_rows, dot, ratio, unit
from tvreliab.numeric.fast import normals

_FULL = 120  # up to this many dimensions, a component looks for its principal axes
_AXES = 8  # the most principal axes that it keeps
_MANY = 200  # components, from which it pays to sort them by their combination
_ONE = np.ones(1)
_NONE = np.zeros(0)


class States(NamedTuple):
    """u (N, size), on (N, switches) and slot (N,)."""

    u: Array
    on: Array
    slot: Array

    def take(self, rows: Array | slice) -> "States":
        if isinstance(rows, np.ndarray) and rows.dtype != bool:  # `take` is the quicker
            return States(*(x.take(rows, axis=0) for x in self))
        return States(self.u[rows], self.on[rows], self.slot[rows])


def joined(parts: list[States]) -> States:
    return States(*(np.concatenate(field) for field in zip(*parts, strict=True)))


@dataclass(frozen=True)
class Component:
    """A normal with the standard deviations `scales` along `axes`, and `rest` across them."""

    weight: float
    mean: Array
    axes: Array
    scales: Array
    rest: float
    on: Array
    slots: Array

    @classmethod
    def plain(
        cls, weight: float, mean: Array, on: Array = _NONE, slots: Array = _ONE, scale: float = 1.0
    ) -> "Component":
        return cls(weight, mean, np.zeros((0, len(mean))), _NONE, scale, on.astype(float), slots)

    def weighing(self, weight: float) -> "Component":
        return Component(weight, self.mean, self.axes, self.scales, self.rest, self.on, self.slots)

    def widened(self) -> "Component":
        """Nowhere narrower than the prior, which keeps importance weights' variance finite."""
        scales = np.maximum(1.15 * self.scales, 1.0)
        rest = max(self.rest, 1.0)
        return Component(self.weight, self.mean, self.axes, scales, rest, self.on, self.slots)


def scaled(components: list[Component], total: float, power: float = 1.0) -> list[Component]:
    """The components with weights that sum to `total`; a `power` below 1 evens them out."""
    weights = np.array([c.weight for c in components]) ** power
    if components and not weights.sum() > 0:
        weights = np.ones(len(components))
    shares = total * weights / weights.sum() if components else weights
    return [c.weighing(w) for c, w in zip(components, shares.tolist(), strict=True) if w > 0]


def broad(size: int, reach: float, on: Array = _NONE, slots: Array = _ONE) -> list[Component]:
    """The prior, and the prior stretched to see `reach` from the origin in any direction."""
    stretch = float(np.sqrt(1 + reach**2 / max(size, 1)))
    return [Component.plain(0.5, np.zeros(size), on, slots, scale) for scale in (1.0, stretch)]


class Mixture:
    def __init__(self, components: list[Component]) -> None:
        weights = [c.weight for c in components]
        ready = min(weights) > 0 and abs(sum(weights) - 1) < 1e-13
        self.components = components if ready else scaled(components, 1.0)
        self.size = len(components[0].mean)
        self._shaped = [(k, c) for k, c in enumerate(self.components) if len(c.axes)]

    @cached_property
    def _stacked(self) -> dict[str, Array]:
        names = ("weight", "mean", "rest", "on", "slots")
        return {name: np.array([getattr(c, name) for c in self.components]) for name in names}

    @cached_property
    def _linear(self) -> Array:
        """(components, features): the factors of u, on, |u|^2 and 1 in the log of each density."""
        table = self._stacked
        mean, precision = table["mean"], table["rest"] ** -2.0
        on, off = (np.log(np.maximum(p, 1e-300)) for p in (table["on"], 1 - table["on"]))
        constant = np.log(table["weight"]) - self.size * np.log(table["rest"]) + off.sum(axis=1)
        constant -= 0.5 * precision * dot(mean, mean)
        for k, c in self._shaped:
            constant[k] -= np.log(c.scales / c.rest).sum()
        return np.column_stack(
            [mean * precision[:, None], on - off, 0.5 - 0.5 * precision, constant]
        )

    @cached_property
    def _log_slots(self) -> Array:
        return np.log(np.maximum(self._stacked["slots"], 1e-300))

    @cached_property
    def _slot_levels(self) -> Array:
        """Component k's cumulative chances of the slots, plus k."""
        total = np.cumsum(self._stacked["slots"], axis=1)
        return np.ravel(total / total[:, -1:] + np.arange(len(total))[:, None])

    @cached_property
    def _shapes(self) -> tuple[Array, ...]:
        """The components that have axes; all their axes and centres; and each one's factors."""
        which, own = zip(*self._shaped, strict=True)
        return (
            np.array(which),
            np.vstack([c.axes for c in own]),
            np.concatenate([c.axes @ c.mean for c in own])[:, None],
            np.repeat(np.eye(len(own)), [len(c.axes) for c in own], axis=1)
            * np.concatenate([0.5 * (c.scales**-2.0 - c.rest**-2.0) for c in own]),
        )

    def draw(self, count: int, rng: np.random.Generator) -> States:
        table = self._stacked
        which = np.repeat(np.arange(len(self.components)), rng.multinomial(count, table["weight"]))
        z = normals(rng, (count, self.size))
        u = z * table["rest"][which, None]
        u += table["mean"].take(which, axis=0)
        ends = np.searchsorted(which, np.arange(len(self.components) + 1))
        slot = np.zeros(count, dtype=int)
        for k, c in self._shaped:
            own = slice(ends[k], ends[k + 1])
            u[own] += (z[own] @ c.axes.T * (c.scales - c.rest)) @ c.axes
        if (slots := table["slots"].shape[1]) > 1:
            found = self._slot_levels.searchsorted(which + rng.random(count), "right")
            slot = np.minimum(found - which * slots, slots - 1)
        on = rng.random((count, table["on"].shape[1])) < table["on"][which]
        return States(u, on, slot)

    def _log_parts(self, states: States) -> Array:
        """(components, N): the log of each one's weighted density over the standard normal's."""
        u, features = states.u, np.empty((self._linear.shape[1], len(states.u)))
        features[: self.size], features[self.size : -2] = u.T, states.on.T
        features[-2], features[-1] = dot(u, u), 1.0
        parts = self._linear @ features
        if self._shaped:
            which, axes, centres, factors = self._shapes
            along = axes @ features[: self.size]
            along -= centres
            parts[which] -= factors @ np.square(along, out=along)
        if self._log_slots.shape[1] > 1:
            parts += self._log_slots.take(states.slot, axis=1)
        return np.asarray(parts)

    def _densities(self, states: States) -> tuple[Array, Array]:
        """The same out of the logarithm, over the largest for each state; and the log of that."""
        parts = self._log_parts(states)
        top = parts.max(axis=0)
        parts -= top
        # The exponential is slow where it underflows.
        return np.exp(np.maximum(parts, -600.0, out=parts), out=parts), top

    @cached_property
    def _by_combination(self) -> "tuple[Mixture, float, Array] | None":
        """Of very many components, most are plain and draw one combination of loads only.

        Gives the mixture of the others with its weight, and the indices of those.
        """
        on = self._stacked["on"]
        single = (on * (1 - on) < 1e-12).all(axis=1) & [not len(c.axes) for c in self.components]
        if not on.shape[1] or single.sum() < _MANY or single.all():
            return None
        others = [c for c, own in zip(self.components, single, strict=True) if not own]
        return Mixture(others), sum(c.weight for c in others), np.flatnonzero(single)

    def _matching(self, own: Array, states: States) -> Array:
        """The density of the components `own` over phi, each taken only at its own combination."""
        table = self._stacked
        group = distinct_rows(np.vstack([table["on"][own] > 0.5, states.on]))[1]
        order = np.argsort(group[: len(own)], kind="stable")
        first, last = (group[order].searchsorted(group[len(own) :], s) for s in ("left", "right"))
        density = np.zeros(len(states.u))
        for rank in range(int((last - first).max(initial=0))):
            i = np.flatnonzero(first + rank < last)
            k, u = own[order[first[i] + rank]], states.u[i]
            z = (u - table["mean"][k]) / table["rest"][k, None]
            logs = 0.5 * (dot(u, u) - dot(z, z)) - self.size * np.log(table["rest"][k])
            logs = np.minimum(logs, 700.0)  # an overflow, times a slot of zero, would be NaN
            density[i] += table["weight"][k] * table["slots"][k, states.slot[i]] * np.exp(logs)
        return density

    def weights(self, states: States) -> Array:
        """phi(u) over this mixture's density of (u, on, slot)."""
        if self._by_combination is not None:
            others, share, own = self._by_combination
            density = share / others.weights(states) + self._matching(own, states)
            return np.asarray(1 / density)
        weights = np.empty(len(states.u))
        for rows in chunks(len(weights), max(2**16 // len(self.components), 256)):
            densities, top = self._densities(states.take(rows))
            weights[rows] = np.exp(-top) / densities.sum(axis=0)
        return weights

    def fitted(self, states: States, weights: Array, inflation: float = 1.0) -> list[Component]:
        """One step of expectation-maximisation towards the weighted states.

        `inflation` is how many states count as one independent one.
        """
        states, weights = states.take(weights > 0), weights[weights > 0] / weights.max()
        # A few huge weights would otherwise decide everything (Ionides 2008).
        weights = np.minimum(weights, weights.mean() * np.sqrt(len(weights)))
        shares = self._densities(states)[0]
        shares *= weights / weights.sum() / shares.sum(axis=0)
        totals = shares.sum(axis=1)
        counts = ratio(totals**2, dot(shares, shares)) * (totals > 1e-100) / inflation
        return [
            _refitted(c, states, shares[k], counts[k]) if counts[k] >= 8 else c.weighing(total)
            for k, (c, total) in enumerate(zip(self.components, totals.tolist(), strict=True))
        ]


def _refitted(old: Component, states: States, weights: Array, count: float) -> Component:
    """Move only as far as the samples can tell from noise, so that many dimensions do no harm."""
    total = float(weights.sum())
    rows = np.flatnonzero(weights > 1e-6 * total)
    w = weights[rows] / total
    u, size = states.u.take(rows, axis=0), len(old.mean)
    centre = w @ u
    lead = unit(old.mean if old.mean.any() else centre)[0]
    shift = centre - old.mean
    across = shift - (shift @ lead) * lead
    doubt = min(1.0, (size - 1) / count / max(float(across @ across), 1e-300))
    mean = centre - doubt * across
    axes, scales, rest = _shape(u - centre, w, count, unit(mean)[0])
    trust = count / (count + 20)
    slots = np.bincount(states.slot[rows], w, len(old.slots))
    slot_trust = count / (count + 5 * len(old.slots))
    on = trust * (w @ states.on[rows]) + (1 - trust) * old.on
    slots = slot_trust * slots + (1 - slot_trust) * old.slots
    return Component(total, mean, axes, scales, rest, on.clip(0, 1), slots)


def _shape(offsets: Array, w: Array, count: float, lead: Array) -> tuple[Array, Array, float]:
    """The principal axes whose variance stands out from the Marchenko-Pastur band of noise."""
    size = offsets.shape[1]
    if size <= min(_FULL, count / 6):
        variances, vectors = np.linalg.eigh((offsets.T * w) @ offsets)
        bulk = float(variances[size // 2] + variances[(size - 1) // 2]) / 2 if size > 8 else 1.0
        band = 1.2 * np.sqrt(size / count)
        deviation = np.sqrt(np.maximum(variances, 0.0) / max(bulk, 1e-12))
        clear = np.abs(deviation - 1) > band
        clear[np.argsort(-np.abs(np.log(deviation + 1e-9)))[_AXES:]] = False
        axes, own = vectors.T[clear], variances[clear]
        remainder = float(variances[~clear].sum())
    else:
        axes = lead[None] if lead.any() else np.zeros((0, size))
        own = w @ np.square(offsets @ axes.T)
        remainder = float(w @ dot(offsets, offsets) - own.sum())
    others = size - len(axes)
    rest = remainder / others * count / (count - 1) if others else 1.0
    if others and abs(rest - 1) < 3 * np.sqrt(2 / (others * count)):
        rest = 1.0
    scales = np.maximum(1.2 * np.sqrt(np.maximum(own, 0.0)), 0.02)
    return axes, scales, max(float(np.sqrt(max(rest, 0.0))), 0.02)
