"""The distribution that is made of a sampled cumulative hazard."""

import numpy as np

from tvreliab.lifecycle.hazards import Hazards, SlopeTimes, distribution_of


def test_a_step_that_noise_has_flattened_is_not_taken_for_an_exact_zero():
    times = np.arange(6.0)
    steps = np.array([0.0, 0.01, 0.01, -0.001, 0.02, 0.01])
    hazards = Hazards(times, steps, variances=np.full(6, 1e-7), biases=np.zeros(6))
    known = SlopeTimes.none()._replace(edges=times, corners=times[1:])
    errors = distribution_of(hazards, known).slopes.step_errors
    assert errors[2] > 0.3 > errors[0]
