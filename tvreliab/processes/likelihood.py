"""What a kind of process must provide to be updated by a record of it.

A kind derives from `HasMaxima` to serve `tv.observe_maxima`, and from `HasPulses` to serve
`tv.observe_pulses`. Those functions refuse any other kind. Everything here is a PyTensor
expression, in the process's uncertain parameters.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from tvreliab.numeric.arrays import Array
from tvreliab.processes.base import Declaration

TINY = 1e-300  # keeps a logarithm finite, and so its gradient defined


class Marginal(Protocol):
    """The amplitude F of a process at some values x, and its parameters, at some times.

    Every expression has the shape to which the values and the times broadcast.
    """

    @property
    def declared(self) -> Declaration: ...

    @property
    def log_cdf(self) -> TensorVariable: ...

    @property
    def log_pdf(self) -> TensorVariable: ...

    @property
    def exceedance(self) -> TensorVariable:
        """1 - F(x)."""

    def parameter(self, name: str) -> TensorVariable: ...


class BlockMaximum(NamedTuple):
    """(blocks,): the log CDF and the log density of each block's largest value."""

    log_cdf: TensorVariable
    log_pdf: TensorVariable


class HasMaxima(ABC):
    """A kind whose largest value in a block of time has a known distribution."""

    @classmethod
    @abstractmethod
    def block_maximum(cls, marginal: Marginal, widths: TensorVariable) -> BlockMaximum:
        """`marginal` is at (blocks, nodes) times, which stand for the lengths `widths` (nodes,)."""

    @classmethod
    def can_repeat_a_maximum(cls, declared: Declaration) -> bool:
        """Whether a maximum that equals the one before means that one pulse spans both blocks."""
        return False


class PulseRecord(NamedTuple):
    """A record of the pulses above a threshold, from a watch of known length.

    Both marginals have the threshold as their value, or zero if there is none.
    """

    owner: str  # how an error names the record
    pulse_count: TensorVariable
    present_count: int  # that number as it is now, if the record is a pm.Data
    has_threshold: bool
    at_pulses: Marginal  # at the time of each recorded pulse
    over_watch: Marginal  # at nodes in the time watched
    widths: Array  # the length of time that each of those nodes stands for
    present_rate: float  # the process's rate now; zero if it is random or changes in time


class HasPulses(ABC):
    """A kind whose renewals can be counted and measured one by one."""

    @classmethod
    @abstractmethod
    def log_likelihood_of_times(cls, record: PulseRecord) -> TensorVariable:
        """That pulses came at the recorded times, and no others above the threshold."""


def log_sum_exp(terms: TensorVariable) -> TensorVariable:
    """log(sum(exp(terms))) over the last axis, without underflow."""
    largest = terms.max(axis=-1, keepdims=True)
    largest = pt.switch(pt.isinf(largest), 0.0, largest)
    return pt.log(pt.exp(terms - largest).sum(axis=-1)) + largest[..., 0]
