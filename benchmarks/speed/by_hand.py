"""Crude simulation as one would write it: in NumPy for the static problems, in Numba for W7."""

import numpy as np

GUMBEL = np.sqrt(6) / np.pi
BLOCK = 2**14  # it stays in the processor's cache


def _lognormal(rng, mean, std):
    variance = np.log1p((std / mean) ** 2)
    return np.exp(rng.normal(np.log(mean) - variance / 2, np.sqrt(variance), BLOCK))


def _rp8(rng):
    x = [_lognormal(rng, *moments) for moments in [(120, 12)] * 4 + [(50, 10), (40, 8)]]
    return x[0] + 2 * x[1] + 2 * x[2] + x[3] - 5 * x[4] - 5 * x[5]


def _rp14(rng):
    x1, x2 = rng.uniform(70, 80, BLOCK), rng.normal(39, 0.1, BLOCK)
    x3 = rng.gumbel(1500 - np.euler_gamma * GUMBEL * 350, GUMBEL * 350, BLOCK)
    x4, x5 = rng.normal(400, 0.1, BLOCK), rng.normal(250000, 35000, BLOCK)
    return x1 - 32 / (np.pi * x2**3) * np.sqrt(x3**2 * x4**2 / 16 + x5**2)


def monte_carlo(name, count):
    margin, rng, blocks = (
        {"rp8": _rp8, "rp14": _rp14}[name],
        np.random.default_rng(1),
        count // BLOCK,
    )
    return lambda: sum(np.count_nonzero(margin(rng) <= 0) for _ in range(blocks)) / (blocks * BLOCK)


def _w7(count, mean, rng):
    """Pulse by pulse. Of two waves that are on, only the one that begins can cause failure."""
    sigma, failures = np.sqrt(np.log1p(0.08**2)), 0
    rate, length = np.array([1.0, 4.0]), np.array([0.5, 0.005])
    scale = GUMBEL * np.array([20.0, 18.0])
    mode = np.array([50.0, 40.0]) - np.euler_gamma * scale
    begins, ends, load = np.empty(2), np.empty(2), np.empty(2)
    for _ in range(count):
        strength = mean * np.exp(sigma * rng.standard_normal() - sigma**2 / 2)
        for k in range(2):
            on = rng.random() < rate[k] / (rate[k] + 1 / length[k])
            begins[k], ends[k] = (
                rng.standard_exponential() / rate[k],
                on * length[k] * rng.standard_exponential(),
            )
            load[k] = mode[k] - scale[k] * np.log(rng.standard_exponential())
        t = 0.0
        while t < 50:
            if load[0] * (ends[0] > t) + load[1] * (ends[1] > t) >= strength:
                failures += 1
                break
            k = int(begins[1] < begins[0])
            t = begins[k]
            begins[k] += rng.standard_exponential() / rate[k]
            ends[k] = t + length[k] * rng.standard_exponential()
            load[k] = mode[k] - scale[k] * np.log(rng.standard_exponential())
    return failures / count


def histories(count, mean=420.0):
    import numba

    compiled, rng = numba.njit(_w7), np.random.default_rng(1)
    return lambda: compiled(count, mean, rng)
