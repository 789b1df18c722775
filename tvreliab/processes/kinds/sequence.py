"""Sequences of independent values that are redrawn at a fixed interval."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from tvreliab.errors import ModelError
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.fast import normals
from tvreliab.processes.base import ON_FRACTION, RATE, Declaration, Parameters, Regular
from tvreliab.processes.clock import Clock, Redraw
from tvreliab.processes.history import Anchor, CheckPoints, History, Timeline, Values
from tvreliab.processes.likelihood import (
    BlockMaximum,
    HasMaxima,
    HasPulses,
    Marginal,
    PulseRecord,
    log_sum_exp,
)
from tvreliab.processes.rates import gather


class FerryBorges(Regular, HasMaxima, HasPulses):
    """A load with a new value in each interval, in which it may also be absent."""

    title = "Ferry Borges process"
    rate_label = "duration or interval"
    presence_label = "probability"
    renews_independently = True

    @classmethod
    def describe(cls, declared: Declaration) -> tuple[str, Parameters]:
        shown = {"redrawn every": 1 / declared.parameters[RATE]}
        if declared.intermittent:
            shown["probability"] = declared.parameters[ON_FRACTION]
        return cls.title, shown

    @classmethod
    def check_dependence(cls, name: str, parameter: str, sources: frozenset[str]) -> None:
        if parameter != RATE and sources - {"R"}:
            raise ModelError(f"The probability of {name!r} must not change in time.")
        super().check_dependence(name, parameter, sources)

    def clocks(self) -> list[Clock]:
        return [Redraw(self.index, np.r_[self.columns], np.r_[self.switches])]

    def draw_values(
        self, shape: tuple[int, int], anchor: tuple[Array, Array] | None, rng: np.random.Generator
    ) -> Array:
        values = normals(rng, (*shape, self.width))
        if anchor is not None:
            number, u = anchor
            values[np.arange(len(values)), number] = u
        return values

    def history(
        self, timeline: Timeline, anchor: Anchor | None, rng: np.random.Generator
    ) -> History:
        """The values are drawn already. What is left is whether the load is present in each."""
        if not self.pulse_slots:
            return super().history(timeline, anchor, rng)
        assert timeline.redraws is not None
        values, number_at = timeline.redraws

        def read(points: CheckPoints) -> Values:
            numbers = number_at(points.times)
            columns = self.columns_at(timeline, points)
            chance = timeline.on_at_start
            present = rng.random(values.shape[:2]) < chance
            if anchor is None:
                return Values(columns, [gather(present, numbers)])
            on = anchor.on[:, 0]
            present[np.arange(timeline.paths), number_at(anchor.t)] = on
            weight = np.where(on, chance[:, 0], 1 - chance[:, 0])
            return Values(columns, [gather(present, numbers)], weight)

        return History(read)

    @classmethod
    def block_maximum(cls, marginal: Marginal, widths: TensorVariable) -> BlockMaximum:
        """The largest of n independent values has the CDF F^n, and so the density n F^(n-1) f."""
        counts = marginal.parameter(RATE) * widths
        each_log_cdf, each_log_pdf = _of_one_value(marginal)
        log_cdf = (counts * each_log_cdf).sum(axis=1)
        log_pdf = log_cdf + log_sum_exp(pt.log(counts) + each_log_pdf - each_log_cdf)
        return BlockMaximum(log_cdf, log_pdf)

    @classmethod
    def log_likelihood_of_times(cls, record: PulseRecord) -> TensorVariable:
        """The recorded values were present. The others were absent, or below the threshold."""
        intervals = record.widths.sum() * record.present_rate
        if record.present_count > intervals + 1:
            raise ModelError(
                f"{record.owner}: the exposure holds {intervals:.4g} of its values, but the "
                f"record has {record.present_count}."
            )
        declared = record.over_watch.declared
        counts = record.over_watch.parameter(RATE) * record.widths
        chance = declared.parameters.get(ON_FRACTION, pt.constant(1.0, dtype="float64"))
        present = record.pulse_count * pt.log(chance)
        if record.has_threshold:
            all_below = (counts * _of_one_value(record.over_watch)[0]).sum()
            recorded_below = _of_one_value(record.at_pulses)[0].sum()
            return present + all_below - recorded_below
        if not declared.intermittent:  # every value is recorded, so their number says nothing
            return pt.constant(0.0, dtype="float64")
        return present + (counts.sum() - record.pulse_count) * pt.log1p(-chance)


class ErgodicSequence(FerryBorges):
    """A slow condition, such as a sea state. It is always present, and may set others' rates."""

    title = "ergodic sequence"
    variable_class = "Q"
    interval_label = "duration"


def _of_one_value(marginal: Marginal) -> tuple[TensorVariable, TensorVariable]:
    """The log CDF and log density of one value above zero: 1 - p (1 - F), and p f.

    p is the chance that the value is present.
    """
    if not marginal.declared.intermittent:
        return marginal.log_cdf, marginal.log_pdf
    chance = marginal.parameter(ON_FRACTION)
    return pt.log1p(-chance * marginal.exceedance), pt.log(chance) + marginal.log_pdf
