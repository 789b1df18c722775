"""The scalar smooth process whose correlation is a covariance function of `pm.gp.cov`."""

from functools import partial

import numpy as np

from tvreliab.numeric.arrays import Array
from tvreliab.processes.base import RATE, Declaration, Evaluated, Parameters
from tvreliab.processes.filters import Filtered, Shapes, probe_states, random_shape_refusal
from tvreliab.processes.rice import RiceMaxima

# A Matern kernel has only one or two derivatives, so it needs a much finer lattice in phase than
# a Gaussian one.
_WIDEST_SPACING = 0.15
# The shape counts as random if other values of the variables move the correlation by more than
# this, at any of these lags in phase.
_SAME_SHAPE = 0.01
_SHAPE_LAGS = np.geomspace(0.1, 100, 40)
# Crossings clump if the correlation is still this high at lags of one to five mean periods.
_LINGERING = 0.45
_LATE_LAGS = np.linspace(6, 30, 100)


class KernelCorrelation(Filtered, RiceMaxima):
    """Its one further parameter is the correlation, as a function of the lag."""

    title = "smooth process with a kernel"
    described_by_lag = True
    grid_refinement = 1.5  # a rough kernel has short excursions, which a grid misses more often

    @classmethod
    def describe(cls, declared: Declaration) -> tuple[str, Parameters]:
        return cls.title, {"omega0": declared.parameters[RATE]}

    def lingers(self, parameters: Evaluated, u: Array, t: float) -> bool:
        lags = _LATE_LAGS / parameters.rate(u[None], np.full(1, t))[0]
        (correlation,) = parameters.further(np.tile(u, (len(lags), 1)), lags)
        return bool(correlation.max() > _LINGERING)

    def shapes(self, parameters: Evaluated, times: Array) -> Shapes:
        """A kernel cannot change in time, so there is one shape. Its time scale may be random."""
        at_medians = partial(_correlation, parameters, np.zeros(parameters.size))
        probed = [_correlation(parameters, u, _SHAPE_LAGS) for u in probe_states(parameters.size)]
        if np.abs(probed - at_medians(_SHAPE_LAGS)).max() > _SAME_SHAPE:
            raise random_shape_refusal(self.name)
        return Shapes([at_medians], times[:1], _WIDEST_SPACING)


def _correlation(parameters: Evaluated, u: Array, lags: Array) -> Array:
    """(k, 1, 1) at `lags` (k,) in phase, with the variables at `u` (size,)."""
    omega0 = parameters.declared_rate(u[None], np.zeros(1))[0]
    (correlation,) = parameters.further(np.tile(u, (len(lags), 1)), lags / omega0)
    return correlation[:, None, None]
