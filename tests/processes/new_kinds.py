"""Three kinds of process that the package does not have, and their declarations."""

from dataclasses import dataclass, replace

import numpy as np
import pymc as pm

from tvreliab.declare.processes import declare
from tvreliab.processes.base import Jumping, Regular, Smooth
from tvreliab.processes.history import History, Jumps, Role, Values
from tvreliab.processes.poisson import PulseTrain
from tvreliab.processes.rates import gather

CORRELATION = 0.8


class Harmonic(Smooth):
    """A cosine with a Rayleigh amplitude and a uniform phase, which makes it Gaussian."""

    title = "harmonic vibration"

    def history(self, timeline, anchor, rng):
        def read(points):
            phase = timeline.rate.integral(points.times)
            cosine, sine = rng.standard_normal((2, timeline.paths, 1))
            if anchor is not None:
                phase = phase - timeline.rate.integral(anchor.t[:, None])
                cosine = anchor.u
            return Values([cosine * np.cos(phase) + sine * np.sin(phase)], [])

        return History(read)


class MarkovWave(Jumping):
    """A wave whose successive values are correlated. It has no clocks, and so no rate."""

    title = "Markov wave"

    def arrival_rate(self, rates, on):
        return rates.rate

    def check_point_rates(self, rates, on, span):
        return np.outer(rates.rate, [1, 0, 1, 0])

    def history(self, timeline, anchor, rng):
        train = PulseTrain(timeline.rate, None, 1.0, 1).draw(timeline.paths, rng, spare=1)
        starts, noise = train.starts, train.amplitudes[:, :, 0]
        known, weight = np.zeros(timeline.paths, dtype=int), 1.0
        if anchor is not None:
            jumps_now = anchor.role != Role.NONE
            known = (starts <= anchor.t[:, None]).sum(axis=1) - (anchor.role != Role.RENEWED)
            starts[jumps_now, -1] = anchor.t[jumps_now]
            starts.sort(axis=1)
            weight = np.where(jumps_now, timeline.rate.at(anchor.t[:, None])[:, 0], 1.0)
        values, numbers = noise.copy(), np.arange(noise.shape[1])
        for k in numbers[1:]:
            values[:, k] = (
                CORRELATION * values[:, k - 1] + np.sqrt(1 - CORRELATION**2) * noise[:, k]
            )
        if anchor is not None:  # kriging
            shortfall = anchor.u - gather(values, known[:, None])
            values += shortfall * CORRELATION ** np.abs(numbers - known[:, None])

        def read(points):
            return Values([gather(values, points.states)], [], weight)

        return History(read, Jumps(starts[:, 1:], numbers[1:]))


def harmonic(name, omega0):
    return declare(name, Harmonic, pm.Normal(f"{name}_amplitude"), rate=omega0)


def markov_wave(name, rate):
    return declare(name, MarkovWave, pm.Normal(f"{name}_amplitude"), rate=rate)


@dataclass(frozen=True)
class Autoregressive(Regular):
    """A sequence in which each value has the `correlation` with the one before it."""

    correlation: float = 0.0

    title = "autoregressive sequence"

    def prepared(self, parameters, sampling):
        (correlation,) = parameters.further(np.zeros((1, parameters.size)), np.zeros(1))
        return replace(self, correlation=float(correlation[0]))

    def draw_values(self, shape, anchor, rng):
        rho = self.correlation
        values = rng.standard_normal(shape)
        for k in range(1, shape[1]):
            values[:, k] = rho * values[:, k - 1] + np.sqrt(1 - rho**2) * values[:, k]
        if anchor is not None:  # a Gaussian history is conditioned by adding the regression
            number, u = anchor
            lags = np.abs(np.arange(shape[1]) - number[:, None])
            values += (u - gather(values, number[:, None])) * rho**lags
        return values[:, :, None]


def autoregressive(name, rate):
    amplitude = pm.Normal(f"{name}_amplitude")
    return declare(name, Autoregressive, amplitude, rate=rate, correlation=CORRELATION)
