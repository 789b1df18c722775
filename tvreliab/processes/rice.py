"""The largest value of a scalar smooth process in a block of time, by Rice's formula."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from tvreliab.processes.base import RATE
from tvreliab.processes.likelihood import TINY, BlockMaximum, HasMaxima, Marginal, log_sum_exp


class RiceMaxima(HasMaxima):
    """For a kind that is an increasing function of one Gaussian process."""

    @classmethod
    def block_maximum(cls, marginal: Marginal, widths: TensorVariable) -> BlockMaximum:
        """The process starts below x, and then its upcrossings are taken to be independent.

        With z = Phi^-1(F(x)) and h = phi(z) / Phi(z), the rate of upcrossings from below is
        omega0 h / sqrt(2 pi), and the CDF is F(x) exp(-integral of that rate). The density follows
        from dh/dx = -(z + h) f / F.
        """
        # z is taken from the smaller tail of F, so that it keeps its digits on both sides.
        side = pt.switch(marginal.exceedance < 0.5, 1.0, -1.0)
        tail = pt.switch(side > 0, marginal.exceedance, pt.exp(marginal.log_cdf))
        z = side * np.sqrt(2) * pt.erfcinv(2 * pt.maximum(tail, TINY))
        h = np.sqrt(2 / np.pi) / pt.erfcx(-z / np.sqrt(2))

        counts = marginal.parameter(RATE) * widths / np.sqrt(2 * np.pi)
        log_cdf = marginal.log_cdf[:, 0] - (counts * h).sum(axis=1)
        log_f_over_cdf = marginal.log_pdf - marginal.log_cdf
        by_start = log_f_over_cdf[:, :1]
        by_crossing = log_f_over_cdf + pt.log(counts * pt.maximum(z + h, TINY))
        log_pdf = log_cdf + log_sum_exp(pt.concatenate([by_start, by_crossing], axis=1))
        return BlockMaximum(log_cdf, log_pdf)
