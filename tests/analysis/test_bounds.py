"""The table of load combinations of `bounds`."""

import pytest
from scipy.stats import poisson

import tvreliab as tv
from tests.support import model_of


def test_each_number_of_overlapping_pulses_has_one_row():
    def margin():
        strength = tv.LogNormal("r", mean=170, cov=0.1)
        wave = tv.RectangularWave("a", tv.Gumbel.dist(mean=70, std=10), rate=0.5, duration=0.5)
        pulses = tv.PoissonPulses("b", tv.Gumbel.dist(mean=30, std=8), rate=1, duration=0.1)
        return strength - wave - pulses

    table = tv.bounds(model_of(margin), 10, rtol=0.1).combinations
    assert table.index.is_unique
    wave_is_on = 0.25 / (1 + 0.25)
    assert table.loc["a + b", "chance"] == pytest.approx(wave_is_on * poisson.pmf(1, 0.1))
