"""A mixture of normals as an importance sampling density.

A *state* is what one sample decides: a point u of standard normal space; `on`, which says for each
intermittent load whether it acts; and `bin`, the number of an interval of time. At an instant
there is one bin, and many models have no intermittent load, so that `on` has no columns.

The mixture's density is

    q(u, on, bin) = sum over components k of  weight_k N_k(u) B_k(on) C_k(bin),

where N_k is a normal density, B_k is a product of Bernoulli chances, and C_k is a table of chances.
A sampler draws states with `Mixture.draw`, and multiplies its integrand by `Mixture.weights`, which
is phi(u) / q. The mean of that product estimates the integral over u, against the standard normal
density phi, of the integrand's *sum* over `on` and `bin`. So the true chance of `on`, and the true
measure of a bin, belong in the integrand. `mixture_fitting.py` fits a mixture to samples.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvreliab.numeric.arrays import TINY, Array, chunks, distinct_rows, dot
from tvreliab.numeric.fast import normals

# A defensive copy of a fitted component is this much wider. More would guard better against a fit
# that is too narrow, and waste more samples where the fit is right.
_WIDENING = 1.15
_ROUNDING_OF_WEIGHTS = 1e-13  # weights that sum to one within this are left as they are
_CERTAIN = 1e-12  # a load whose p (1 - p) is below this is always on, or always off
_MANY_COMPONENTS = 200  # from here it pays to look components up by their combination of loads
# Densities are taken for blocks of states. A block's (components, states) array should stay in the
# processor's cache, and still have enough states to hide Python's overhead.
_BLOCK_VALUES = 2**16
_LEAST_BLOCK = 256
_LEAST_EXPONENT = -600.0  # exp is slow where it underflows, and exp(-600) adds nothing to one
_LARGEST_EXPONENT = 700.0  # exp overflows at 709.8

_NO_LOADS = np.zeros(0)
_NO_SCALES = np.zeros(0)
_ONE_BIN = np.ones(1)


class States(NamedTuple):
    """N states: `u` (N, size), the flags `on` (N, switches) and the indices `bin` (N,).

    `size` is the number of random variables, and `switches` that of the intermittent loads.
    """

    u: Array
    on: Array
    bin: Array

    def take(self, rows: Array | slice) -> "States":
        """The states at `rows`: indices, flags or a slice."""
        if isinstance(rows, np.ndarray) and rows.dtype != bool:  # `take` is the quicker
            return States(*(field.take(rows, axis=0) for field in self))
        return States(self.u[rows], self.on[rows], self.bin[rows])


def joined(parts: list[States]) -> States:
    """All the states of `parts`, in order."""
    return States(*(np.concatenate(field) for field in zip(*parts, strict=True)))


@dataclass(frozen=True)
class Component:
    """One term of a mixture. It draws u, `on` and the bin independently.

    Its normal is round except along a few axes, so that it stays cheap in many dimensions:

        covariance = rest^2 I + sum over j of (scales_j^2 - rest^2) axes_j axes_j^T.

    Attributes
    ----------
    weight
        Its share of the mixture, in any scale.
    mean
        (size,): the centre of the normal.
    axes, scales
        (axes, size) orthonormal directions, and (axes,) the standard deviation along each.
    rest
        The standard deviation in every direction across the axes.
    on
        (switches,): the chance with which it draws each load as acting.
    bin_chances
        (bins,): the chance with which it draws each bin.
    """

    weight: float
    mean: Array
    axes: Array
    scales: Array
    rest: float
    on: Array
    bin_chances: Array

    @classmethod
    def plain(
        cls,
        weight: float,
        mean: Array,
        on: Array = _NO_LOADS,
        bin_chances: Array = _ONE_BIN,
        scale: float = 1.0,
    ) -> "Component":
        """A round normal, with the standard deviation `scale` in every direction."""
        no_axes = np.zeros((0, len(mean)))
        return cls(weight, mean, no_axes, _NO_SCALES, scale, on.astype(float), bin_chances)

    def with_weight(self, weight: float) -> "Component":
        # This runs for thousands of components, and `dataclasses.replace` is slower.
        return Component(
            weight, self.mean, self.axes, self.scales, self.rest, self.on, self.bin_chances
        )

    def widened(self) -> "Component":
        """Nowhere narrower than phi, which keeps the variance of importance weights finite."""
        scales = np.maximum(_WIDENING * self.scales, 1.0)
        rest = max(self.rest, 1.0)
        return Component(self.weight, self.mean, self.axes, scales, rest, self.on, self.bin_chances)


def scaled(components: list[Component], total: float, power: float = 1.0) -> list[Component]:
    """The components with weights that sum to `total`; a `power` below 1 evens them out.

    Those of weight zero are dropped. If all are zero, all get the same weight.
    """
    if not components:
        return []
    weights = np.array([component.weight for component in components]) ** power
    if not weights.sum() > 0:
        weights = np.ones(len(components))
    shares = total * weights / weights.sum()
    return [
        component.with_weight(share)
        for component, share in zip(components, shares.tolist(), strict=True)
        if share > 0
    ]


def broad(
    size: int, reach: float, on: Array = _NO_LOADS, bin_chances: Array = _ONE_BIN
) -> list[Component]:
    """Two components at the origin: phi itself, and phi stretched to look `reach` further out.

    The stretched one has E|u|^2 = size + reach^2, as has a unit normal centred that far away.
    """
    stretch = float(np.sqrt(1 + reach**2 / max(size, 1)))
    return [
        Component.plain(0.5, np.zeros(size), on, bin_chances, scale) for scale in (1.0, stretch)
    ]


class _Stacked(NamedTuple):
    """The fields of all the components, with a row for each."""

    weight: Array
    mean: Array
    rest: Array
    on: Array
    bin_chances: Array


class _AxisTerms(NamedTuple):
    """What their axes take from the log densities of the components that have any.

    That is `factors @ (axes @ u - centres)^2`, with the axes of all those components in one array.
    """

    components: Array  # (shaped,): their numbers in the mixture
    axes: Array  # (all axes, size)
    centres: Array  # (all axes, 1): each axis times the mean of its component
    factors: Array  # (shaped, all axes): (scale^-2 - rest^-2) / 2, and zero for another's axis


class _Split(NamedTuple):
    """A mixture's round components that each draw one combination of loads, and the others."""

    single: Array  # the numbers of the former
    others: "Mixture"
    weight_of_others: float


class Mixture:
    """The density q of the module's docstring. Its components' weights are scaled to sum to one."""

    def __init__(self, components: list[Component]) -> None:
        weights = [component.weight for component in components]
        normalised = min(weights) > 0 and abs(sum(weights) - 1) < _ROUNDING_OF_WEIGHTS
        self.components = components if normalised else scaled(components, 1.0)
        self.size = len(components[0].mean)
        self._with_axes = {
            k: component for k, component in enumerate(self.components) if len(component.axes)
        }

    @cached_property
    def _stacked(self) -> _Stacked:
        return _Stacked(
            weight=np.array([component.weight for component in self.components]),
            mean=np.array([component.mean for component in self.components]),
            rest=np.array([component.rest for component in self.components]),
            on=np.array([component.on for component in self.components]),
            bin_chances=np.array([component.bin_chances for component in self.components]),
        )

    def draw(self, count: int, rng: np.random.Generator) -> States:
        """`count` independent states. They come sorted by component, and not in random order."""
        stacked = self._stacked
        counts = rng.multinomial(count, stacked.weight)
        source = np.repeat(np.arange(len(self.components)), counts)  # each state's component
        z = normals(rng, (count, self.size))
        u = z * stacked.rest[source, None]
        u += stacked.mean.take(source, axis=0)
        first_rows = np.searchsorted(source, np.arange(len(self.components) + 1))
        for k, component in self._with_axes.items():
            rows = slice(first_rows[k], first_rows[k + 1])
            along_axes = z[rows] @ component.axes.T
            u[rows] += (along_axes * (component.scales - component.rest)) @ component.axes
        bins = self._draw_bins(source, rng)
        on = rng.random((count, stacked.on.shape[1])) < stacked.on[source]
        return States(u, on, bins)

    def _draw_bins(self, source: Array, rng: np.random.Generator) -> Array:
        bin_count = self._stacked.bin_chances.shape[1]
        if bin_count <= 1:
            return np.zeros(len(source), dtype=int)
        position = self._bin_levels.searchsorted(source + rng.random(len(source)), "right")
        return np.minimum(position - source * bin_count, bin_count - 1)

    @cached_property
    def _bin_levels(self) -> Array:
        """(components * bins,): component k's cumulative chances of the bins, plus k.

        These rise throughout, so one search for k + a uniform number serves all the components.
        """
        cumulative = np.cumsum(self._stacked.bin_chances, axis=1)
        return np.ravel(cumulative / cumulative[:, -1:] + np.arange(len(cumulative))[:, None])

    def weights(self, states: States) -> Array:
        """(N,): the importance weights phi(u) / q(u, on, bin)."""
        split = self._split_by_combination
        if split is not None:
            of_others = split.weight_of_others / split.others.weights(states)
            return np.asarray(1 / (of_others + self._matching_terms(split.single, states)))
        weights = np.empty(len(states.u))
        block = max(_BLOCK_VALUES // len(self.components), _LEAST_BLOCK)
        for rows in chunks(len(weights), block):
            terms, log_largest = self.relative_terms(states.take(rows))
            weights[rows] = np.exp(-log_largest) / terms.sum(axis=0)
        return weights

    def relative_terms(self, states: States) -> tuple[Array, Array]:
        """Each component's term of q / phi over the largest term, and the log of that largest.

        The shapes are (components, N) and (N,). The terms themselves could overflow.
        """
        logs = self._log_terms(states)
        log_largest = logs.max(axis=0)
        logs -= log_largest
        np.maximum(logs, _LEAST_EXPONENT, out=logs)
        return np.exp(logs, out=logs), log_largest

    def _log_terms(self, states: States) -> Array:
        """(components, N): ln(weight_k N_k(u) B_k(on) C_k(bin) / phi(u)).

        For a round component this is linear in the features (u, on, |u|^2, 1), so one product of
        matrices gives it for all. The terms of the axes and of the bins are then added.
        """
        features = np.empty((self._coefficients.shape[1], len(states.u)))
        features[: self.size] = states.u.T
        features[self.size : -2] = states.on.T
        features[-2] = dot(states.u, states.u)
        features[-1] = 1.0
        logs = self._coefficients @ features
        if self._with_axes:
            terms = self._axis_terms
            along_axes = terms.axes @ features[: self.size]
            along_axes -= terms.centres
            logs[terms.components] -= terms.factors @ np.square(along_axes, out=along_axes)
        if self._log_bin_chances.shape[1] > 1:
            logs += self._log_bin_chances.take(states.bin, axis=1)
        return np.asarray(logs)

    @cached_property
    def _coefficients(self) -> Array:
        """(components, size + switches + 2): the factor of each feature in `_log_terms`.

        With the mean m, the standard deviation s = `rest` and the chances p = `on`,

            ln(N / phi) = u . m / s^2 + |u|^2 (1 - 1 / s^2) / 2 - |m|^2 / (2 s^2) - size ln s,
            ln B = on . (ln p - ln(1 - p)) + sum of ln(1 - p).
        """
        stacked = self._stacked
        precision = stacked.rest**-2.0
        log_on = np.log(np.maximum(stacked.on, TINY))
        log_off = np.log(np.maximum(1 - stacked.on, TINY))
        constant = np.log(stacked.weight) - self.size * np.log(stacked.rest) + log_off.sum(axis=1)
        constant -= 0.5 * precision * dot(stacked.mean, stacked.mean)
        for k, component in self._with_axes.items():  # the axes change the normal's determinant
            constant[k] -= np.log(component.scales / component.rest).sum()
        return np.column_stack(
            [stacked.mean * precision[:, None], log_on - log_off, 0.5 - 0.5 * precision, constant]
        )

    @cached_property
    def _axis_terms(self) -> _AxisTerms:
        shaped = list(self._with_axes.values())
        owns_axis = np.repeat(np.eye(len(shaped)), [len(c.axes) for c in shaped], axis=1)
        factors = np.concatenate([0.5 * (c.scales**-2.0 - c.rest**-2.0) for c in shaped])
        return _AxisTerms(
            components=np.array(list(self._with_axes)),
            axes=np.vstack([c.axes for c in shaped]),
            centres=np.concatenate([c.axes @ c.mean for c in shaped])[:, None],
            factors=owns_axis * factors,
        )

    @cached_property
    def _log_bin_chances(self) -> Array:
        return np.log(np.maximum(self._stacked.bin_chances, TINY))

    @cached_property
    def _split_by_combination(self) -> _Split | None:
        """A shortcut for very many combinations of loads, or None where it would not pay.

        Most components are then round, and draw a single combination. Their density is zero at a
        state with any other, so each state needs only the few that match it.
        """
        on = self._stacked.on
        is_round = [not len(component.axes) for component in self.components]
        single = (on * (1 - on) < _CERTAIN).all(axis=1) & is_round
        if not on.shape[1] or single.sum() < _MANY_COMPONENTS or single.all():
            return None
        others = [self.components[k] for k in np.flatnonzero(~single)]
        weight_of_others = sum(component.weight for component in others)
        return _Split(np.flatnonzero(single), Mixture(others), weight_of_others)

    def _matching_terms(self, single: Array, states: States) -> Array:
        """(N,): what the components numbered `single` add to q / phi, each where it matches."""
        stacked = self._stacked
        # Number the combinations, and sort the components by that number. Those that match state i
        # are then by_combination[first[i] : last[i]].
        _, combination = distinct_rows(np.vstack([stacked.on[single] > 0.5, states.on]))
        of_components, of_states = combination[: len(single)], combination[len(single) :]
        order = np.argsort(of_components, kind="stable")
        by_combination = single[order]
        first = of_components[order].searchsorted(of_states, "left")
        last = of_components[order].searchsorted(of_states, "right")

        total = np.zeros(len(states.u))
        for rank in range(int((last - first).max(initial=0))):  # every state's first match, ...
            rows = np.flatnonzero(first + rank < last)
            k = by_combination[first[rows] + rank]
            u = states.u[rows]
            z = (u - stacked.mean[k]) / stacked.rest[k, None]
            logs = 0.5 * (dot(u, u) - dot(z, z)) - self.size * np.log(stacked.rest[k])
            # An overflow, times a bin's chance of zero, would be NaN.
            logs = np.minimum(logs, _LARGEST_EXPONENT)
            bin_chances = stacked.bin_chances[k, states.bin[rows]]
            total[rows] += stacked.weight[k] * bin_chances * np.exp(logs)
        return total
