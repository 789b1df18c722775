import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from tvreliab.numeric.mixture import Component, Mixture
from tvreliab.numeric.normal import both_exceed
from tvreliab.numeric.polyhedra import union_shares
from tvreliab.numeric.roots import bracketed_roots, increasing_roots

norm = stats.norm


@given(st.floats(-3, 8), st.floats(-3, 8), st.floats(-0.99, 0.99))
def test_the_bivariate_tail_matches_quadrature(h, k, rho):
    def integrand(x):
        return norm.pdf(x) * norm.sf((k - rho * x) / np.sqrt(1 - rho**2))

    expected = integrate.quad(integrand, h, h + 14, epsabs=0, limit=200)[0]
    value = both_exceed(np.array(h), np.array(k), np.array(rho))
    assert value == pytest.approx(expected, rel=1e-6, abs=1e-11 * norm.sf(min(h, k)))


def test_roots_are_found_across_jumps_and_nan():
    def f(x, rows):
        return np.choose(rows, [2 - x**3, np.where(x < 1.5, 1.0, -1.0), np.sqrt(0.5 - x) + 1])

    rows, a, b = np.arange(3), np.zeros(3), np.full(3, 4.0)
    with np.errstate(all="ignore"):
        roots = bracketed_roots(f, a, b, f(a, rows), f(b, rows), atol=1e-11)
    assert roots == pytest.approx([2 ** (1 / 3), 1.5, 0.5], abs=1e-9)


def test_roots_are_found_at_any_scale():
    targets = np.array([-1e200, -3.0, 1e-250, 7.0, 1e6 + 0.5])
    with np.errstate(all="ignore"):
        roots = increasing_roots(
            lambda x, rows: np.arctan(x / abs(targets[rows]) - np.sign(targets[rows])), 5
        )
    np.testing.assert_allclose(roots, targets, rtol=1e-12)


@pytest.mark.parametrize("beta", [0.5, 3.0, 9.0])
def test_unions_and_intersections_of_independent_half_spaces(beta):
    axes, p = np.eye(4), norm.sf(beta)
    each, fraction = union_shares([(axes[k : k + 1], np.array([beta])) for k in range(4)])
    assert each @ fraction == pytest.approx(-np.expm1(4 * np.log1p(-p)), rel=2e-3)
    pairs = [(axes[:2], np.full(2, beta)), (axes[1:3], np.full(2, beta))]
    each, fraction = union_shares(pairs)
    assert each @ fraction == pytest.approx(2 * p**2 - p**3, rel=2e-3)


def test_a_mixtures_weights_undo_its_bias():
    stretched = Component(
        0.7,
        np.array([2.0, 0, 1]),
        np.eye(3)[:1],
        np.array([1.5]),
        0.9,
        np.array([0.9]),
        np.array([0.2, 0.8]),
    )
    mixture = Mixture(
        [stretched, Component.plain(0.3, np.zeros(3), np.array([0.5]), np.full(2, 0.5))]
    )
    states = mixture.draw(200_000, np.random.default_rng(0))
    event = (states.u[:, 0] > 2) & ~states.on[:, 0] & (states.bin == 0)
    assert np.mean(event * mixture.weights(states)) == pytest.approx(norm.sf(2), rel=0.05)
