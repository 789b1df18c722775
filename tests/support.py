"""Helpers that the tests share."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import tvreliab as tv


def model_of(margin):
    with pm.Model() as model:
        tv.limit_state("g", margin())
    return model


def quietly(analysis, *args, **options):
    """Run an analysis that may warn; the warnings are still on its result."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.ReliabilityWarning)
        return analysis(*args, **options)


def assert_agrees(result, expected, margin=0.01, reference_error=0.0):
    """Within three combined standard errors, plus a relative margin."""
    error = np.hypot(result.std_error, reference_error * expected)
    assert abs(result.pf - expected) <= 3 * error + margin * expected, (result.pf, expected, error)


def assert_curve_agrees(result, pf):
    """At six tenths of the period, against the function `pf` of the period's end."""
    time, value, error = (float(result.curve[name][30]) for name in ("time", "pf", "std_error"))
    assert value == pytest.approx(pf(time), abs=3 * error + 0.02 * value)
    assert error < 0.15 * value or value < 1e-3 * result.pf


def warned(result, words):
    return any(words in sentence for sentence in result.warnings)


def gumbel(mean, std):
    scale = std * np.sqrt(6) / np.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def lognormal(mean, std):
    variance = np.log1p((std / mean) ** 2)
    return stats.lognorm(np.sqrt(variance), scale=mean * np.exp(-variance / 2))


def normal_grid(count=2001, reach=10.0):
    """Nodes and weights for an expectation over a standard normal."""
    z = np.linspace(-reach, reach, count)
    return z, stats.norm.pdf(z) * (z[1] - z[0])
