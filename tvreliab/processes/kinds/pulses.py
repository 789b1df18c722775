"""Histories of pulses that overlap and add: free, or passing through a given state.

The pulses that cover a time are a Poisson sample of their own, independent of all others. So to
condition on the state then, replace just those. Each one's start is found by looking back along
the release rate, with its true intensity as a weight. This is exact for rates that vary.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import exprel, gammaln

from tvreliab.graph.layout import Process
from tvreliab.numeric.arrays import Array, ratio
from tvreliab.paths.timing import Intensity, Timing, gather
from tvreliab.paths.waves import Role, Stream, Wave


@dataclass(frozen=True)
class Traffic:
    wave: Wave
    pulse_slots: int

    @classmethod
    def of(cls, timing: Timing, index: int, process: Process) -> "Traffic":
        assert process.switch is not None
        wave = Wave(timing.rate(index), timing.release(process.switch), None, 0.0, 1)
        return cls(wave, process.pulse_slots)

    @property
    def _release(self) -> Intensity:
        assert self.wave.release is not None
        return self.wave.release

    def _mean_count(self, t: Array, initial: Array) -> Array:
        """(paths, 1): how many pulses cover `t` (paths, 1) on average."""
        rate, release = self.wave.rate, self._release
        ends = np.minimum(rate.edges[1:], t)
        widths = np.maximum(ends - rate.edges[:-1], 0.0)
        kept = np.exp(release.integral(ends) - release.integral(t))
        added = rate.table * widths * exprel(-release.table * widths) * kept
        return np.asarray(initial * np.exp(-release.integral(t)) + added.sum(axis=1, keepdims=True))

    def _free(self, count: int, initial: Array, rng: np.random.Generator) -> list[Array]:
        """Starts, ends and amplitudes (paths, pulses). Those already there start at -inf."""
        starts, ends, _, amplitudes = self.wave.free(count, rng)
        there = np.arange(self.pulse_slots) < rng.poisson(np.broadcast_to(initial, (count, 1)))
        first_ends = self.wave.next_release(np.full(there.shape, self.wave.rate.edges[0]), rng)
        return [
            np.hstack([np.where(there, -np.inf, np.inf), starts[:, 1:]]),
            np.hstack(
                [
                    np.where(there, first_ends, np.inf),
                    np.where(starts < np.inf, ends, np.inf)[:, 1:],
                ]
            ),
            np.hstack([rng.standard_normal(there.shape), amplitudes[:, 1:, 0]]),
        ]

    def free(self, count: int, initial: Array, rng: np.random.Generator) -> Stream:
        return self._stream(*self._free(count, initial, rng))

    def through(
        self, t: Array, on: Array, u: Array, role: Array, initial: Array, rng: np.random.Generator
    ) -> tuple[Stream, Array]:
        """Histories in the state (`on`, `u`) at `t`, and that state's probability or intensity."""
        starts, ends, amplitudes = self._free(len(t), initial, rng)
        now, count, pulse_slot = (
            t[:, None],
            on.sum(axis=1, keepdims=True),
            np.arange(self.pulse_slots + 1),
        )
        covering = (starts <= now) & (ends > now)
        starts[covering] = ends[covering] = np.inf

        # The pulse that jumps at `t` is the last of the state's own, or one more.
        role = role[:, None]
        own = (role == Role.RENEWED) | (role == Role.ABOUT_TO_RELEASE)
        jumping = (pulse_slot == count - own) & (role != Role.NONE)
        arriving = jumping & ((role == Role.RENEWED) | (role == Role.ABOUT_TO_RENEW))
        leaving, present = jumping & ~arriving, (pulse_slot < count) | jumping
        release = self._release
        level = release.integral(now) - rng.standard_exponential(present.shape)
        began = np.minimum(release.reaching(np.maximum(level, 0.0)), now)
        weights = np.where(level > 0, ratio(self.wave.rate.at(began), release.at(began)), initial)
        weights = np.where(arriving, self.wave.rate.at(now), weights)
        weights = np.where(present, weights * np.where(leaving, release.at(now), 1.0), 1.0)
        log_rest = -self._mean_count(now, initial) - gammaln(np.maximum(count - own, 0) + 1)
        valid = (on == (pulse_slot[:-1] < count)).all(axis=1) & (count >= own)[:, 0]

        began = np.where(arriving, now, np.where(level > 0, began, -np.inf))
        ending = np.where(leaving, now, self.wave.next_release(now + 0.0 * pulse_slot, rng))
        fresh = rng.standard_normal(present.shape)
        stream = self._stream(
            np.hstack([starts, np.where(present, began, np.inf)]),
            np.hstack([ends, np.where(present, ending, np.inf)]),
            np.hstack(
                [amplitudes, np.where(pulse_slot < count, np.hstack([u, fresh[:, :1]]), fresh)]
            ),
        )
        return stream, valid * weights.prod(axis=1) * np.exp(log_rest[:, 0])

    def _stream(self, starts: Array, ends: Array, amplitudes: Array) -> Stream:
        """State k follows the k-th jump. It has the pulses that are present, in any order."""
        paths, pulses = starts.shape
        times = np.hstack([np.where(starts > -np.inf, starts, np.inf), ends])
        order = np.argsort(times, axis=1, kind="stable")
        jumps = int(np.isfinite(times).sum(axis=1).max())
        state = np.empty(order.shape, dtype=int)
        np.put_along_axis(state, order, np.arange(1, 2 * pulses + 1)[None], axis=1)
        first = np.where(starts > -np.inf, state[:, :pulses], 0)
        last = np.where(np.isfinite(ends), state[:, pulses:], jumps + 1)
        lengths = np.where(starts < np.inf, last - first, 0).ravel()
        pulse = np.repeat(np.arange(len(lengths)), lengths)
        offsets = (
            (first + (jumps + 1) * np.arange(paths)[:, None]).ravel() - lengths.cumsum() + lengths
        )
        cell = np.arange(len(pulse)) + offsets[pulse]
        by_cell = np.argsort(cell, kind="stable")
        cell, pulse, counts = (
            cell[by_cell],
            pulse[by_cell],
            np.bincount(cell, minlength=paths * (jumps + 1)),
        )
        pulse_slot = np.arange(len(cell)) - (counts.cumsum() - counts)[cell]
        table, fits = np.zeros((self.pulse_slots, len(counts))), pulse_slot < self.pulse_slots
        table[pulse_slot[fits], cell[fits]] = amplitudes.ravel()[pulse[fits]]

        def read(current: Array) -> tuple[list[Array], list[Array]]:
            present = gather(counts.reshape(paths, -1), current)
            columns = [gather(own.reshape(paths, -1), current) for own in table]
            return columns, [present > k for k in range(self.pulse_slots)]

        return Stream(gather(times, order[:, :jumps]), np.arange(1, jumps + 1), read)
