"""Write the papers' examples beside tvreliab's values, as a page: validation.py PAGE."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

import tvreliab as tv
from tests.problems import papers
from tests.problems.lifetime import LIFETIME

HEAD = """# Validation against the papers

`make validation` writes this page. "Printed" is what our scanned copy of [the paper](methods.md#sources)
shows, so some misprints may be faults of the scan. "Reference" was recomputed by quadrature or
simulation that shares no code with tvreliab. Sampled values have the default errors: 2% for a
probability, 0.7% for a bound and 0.5% for a rate.
"""

MISPRINTS = """## Misprints

tvreliab uses the corrected forms.

| source | as printed | correct |
|---|---|---|
| Breitung and Rackwitz, 10 and C.8 | sums from j = 1 | from j = 0 |
| Breitung and Rackwitz, 11 | second integral over the safe set, giving 1.43 | over the failure set |
| Breitung and Rackwitz, column | Weibull shape 12 has a cov of 0.2 | 0.101; the table above keeps the shape |
| Breitung and Rackwitz, brick wall | HL up to 13% below ML | they differ by under 1% |
| Plantec and Rackwitz, G | no factor β; opposite signs in 14 and 20 | eigenvalues 1 + β κ |
| Plantec and Rackwitz, 14 and 16 | time curvature without β, or missing | β β″ |
| Plantec and Rackwitz, 15 and 17 | no β in the denominator | β \\|β′\\| |
| Plantec and Rackwitz, Appendix 2 | P(0) - P(T) | P(T) - P(0), as in 18 |
| Plantec and Rackwitz, example | σ₀ = 50, which gives β = 0.16 | not reproducible; variant A takes 1600 |
| Rackwitz 1993, 12c | β at t1 | β at the critical time |
| Rackwitz 2000, partial factor | β = 3.09 | 3.719, which the paper then uses |
| Rackwitz 2000, fatigue | exact value 2.84e-4; u* = (-0.833, 1) | 2.80e-4; (1, -0.833) |
| Rackwitz 2000, 26 and 45 | said to hold if R is drawn again | hold if R stays |
| Rackwitz 2000, 61 and 67 | no φ; no term for j = 0 | with them |
| Rackwitz 2000, Table A.1 | beta on [0, 1] only; Cauchy without its centre; Rayleigh of mass ½ | as in the table above |
| Rackwitz 2000, A.3 | powers misplaced, giving 9.9e-7 | 0.3038 |
| Rackwitz 2000, B.1 | the ratio of variances inverted, and a root lost | as in the bridge member's model |
| Rackwitz 2000, Appendix B | a lower damage lowers the optimal rate | raises it |
| Rackwitz 2000, Appendix D | all for a rate of 200 | transforms for 200; moments and modes for 100 |
| Sýkora, second example | P(t) = 1.6e-5 | 1.1e-4, from its own table |
| Sýkora, 4.24 | an upper bound | not a bound |
"""


def table(title: str, note: str, header: str, rows: Iterable[Iterable[object]]) -> str:
    def cell(value: object) -> str:
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    lines = [f"| {header} |", "|---" * (header.count(" | ") + 1) + "|"]
    lines += ["| " + " | ".join(map(cell, row)) + " |" for row in rows]
    return "\n".join([f"## {title}", "", note, "", *lines, ""])


def pf(model: object, period: float | None = None, **options: object) -> float:
    return tv.failure_probability(model, period, seed=1, **options).pf


def closed_forms() -> Iterator[tuple]:
    yield "box (6)", papers.BOX, tv.box_rate([-2, -2.5, -np.inf], [2, 3, 1.5], papers.RATES)
    yield "plane (7)", papers.PLANE, tv.plane_rate(2, [2, 1, 2], papers.RATES)
    yield "sphere (9)", papers.SPHERE, tv.sphere_rate(3, papers.RATES)
    yield "filtered Poisson (11)", papers.FILTERED, tv.outcrossing_rate(papers.filtered_poisson())
    yield "smooth plane (13)", papers.SMOOTH_PLANE, tv.plane_rate(2, [2, 1, 2], omega0=[1, 2, 3])


def column() -> Iterator[tuple]:
    for mean, reference in papers.COLUMN.items():
        model = papers.building_column(mean)
        yield mean, "reference", *reference
        linearised, rate = (tv.outcrossing_rate(model, method=m) for m in ("hasofer-lind", "auto"))
        ours = (
            tv.form(model, 0).beta,
            linearised,
            pf(model, at=0),
            rate,
            pf(model, 10),
            pf(model, 50),
        )
        yield "", "tvreliab", *ours


def brick_wall() -> Iterator[tuple]:
    for case, (hl_printed, hl, ml_printed, ml, true) in papers.BRICK_WALL.items():
        model = papers.brick_wall(*case)
        ours = [1e3 * pf(model, 1, method=m) for m in ("hasofer-lind", "max-local-rate", "auto")]
        yield case[0], case[2], hl_printed, hl, ours[0], ml_printed, ml, ours[1], true, ours[2]


def von_mises() -> Iterator[tuple]:
    for variant, periods in papers.VON_MISES_CROSSINGS.items():
        model = papers.von_mises(variant)
        for period, (exact, asymptotic) in periods.items():
            ours = [tv.expected_crossings(model, period, method=m) for m in ("auto", "asymptotic")]
            yield variant, period, exact, ours[0], asymptotic, ours[1]


def bounds() -> Iterator[tuple]:
    for name, reference in papers.BOUNDS.items():
        found = tv.bounds(LIFETIME[name].model(), 50)
        yield name, "reference", *reference, LIFETIME[name].true
        ours = found.instantaneous, found.spikes, found.crossings, found.sykora
        yield "", "tvreliab", *ours, pf(LIFETIME[name].model(), 50)


def bridge() -> Iterator[tuple]:
    for case, reference in papers.BRIDGE.items():
        best = tv.optimize(*papers.bridge(*case))
        yield f"{case[0]}, {case[1]}", "reference", *reference
        rates = best.failure_rate, best.failure_rates["cracking"]
        yield "", "tvreliab", best.design["safety_factor"], best.objective, *rates


def decaying() -> Iterator[tuple]:
    for case, reference in papers.DECAYING.items():
        life = tv.lifetime(papers.decaying(*case))
        yield f"{case[0]}, {case[1]}", "reference", *reference[:4]
        yield "", "tvreliab", life.laplace(0.05), life.mean, life.std, life.pdf(reference[4])


def renewals() -> Iterator[tuple]:
    for name, (dist, reference) in papers.TRANSFORMS.items():
        yield f"{name} transform at 0.3", reference, tv.lifetime(dist()).laplace(0.3)
    for name, family, reference in (("gamma", tv.Gamma, 1.988254), ("normal", tv.Normal, 1.997434)):
        density = tv.lifetime(family.dist(1, 0.2)).renewal_density(1)
        yield f"{name} renewal density at the mean, cov 0.2", reference, density
    yield (
        "discount factor (A.3)",
        0.303779,
        tv.lifetime(tv.Gamma.dist(50, 10)).discount_factor(0.03),
    )
    found = tv.partial_factors(papers.occupancy(), 1e-5, {"load": 0.95})
    yield "equivalent β", 3.71902, found.beta
    yield "partial factor", 1.33988, found.factors["load"]


def sections() -> Iterator[str]:
    yield table(
        "Breitung and Rackwitz: closed forms",
        "Outcrossing rates of the test cases in [papers.py](../tests/problems/papers.py).",
        "equation | reference | tvreliab",
        closed_forms(),
    )
    yield table(
        "Breitung and Rackwitz: the building column",
        "Four Weibull floor loads with the rate 1. The paper only plots its results.",
        "mean resistance | source | β | linearised rate | Pf(0) | rate | Pf(10) | Pf(50)",
        column(),
    )
    yield table(
        "Breitung and Rackwitz: the brick wall",
        "Pf(1) in units of 1e-3. HL and ML linearise at the Hasofer-Lind point and at the maximum\n"
        "local rate.",
        "mean force | moment's rate | HL printed | reference | tvreliab | ML printed | reference | "
        "tvreliab | true: reference | tvreliab",
        brick_wall(),
    )
    yield table(
        "Plantec and Rackwitz: the von Mises criterion",
        "E[N+]. Variant A has the printed covariance, and B one that tests curvature and cross\n"
        "covariance. At T = 45 the asymptotic formula does not apply, and tvreliab warns.",
        "variant | T | exact: reference | tvreliab | asymptotic: reference | tvreliab",
        von_mises(),
    )
    yield table(
        "Sýkora: bounds for two waves",
        "Over 50 years. W1 to W5 are the examples of the thesis, which prints 8.5e-12, 4.2e-4 and\n"
        "4.3e-4 for W1.",
        "case | source | lower 4.39 | lower 4.49 | upper 4.12 | upper 4.34 | true",
        bounds(),
    )
    yield table(
        "Rackwitz 2000: the bridge member",
        "Appendix B, in the mean-rate form. The paper's coefficients of variation are not legible.",
        "cov of R, S | source | optimal safety factor | objective | rate of collapse | rate of cracking",
        bridge(),
    )
    yield table(
        "Rackwitz 2000: a decaying resistance",
        "Appendix D. The paper prints 1.17e-3, 504 and 77.5 for the wave, and 2.42e-3, 472 and 86.5\n"
        "for the Gaussian load.",
        "load, rate | source | transform at 0.05 | mean | std | largest density",
        decaying(),
    )
    yield table(
        "Rackwitz 2000: renewals and partial factors",
        "Table A.1, equations 66 and 68, and the example of section 6.",
        "quantity | reference | tvreliab",
        renewals(),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", tv.ReliabilityWarning)
    Path(sys.argv[1]).write_text("\n".join([HEAD, *sections(), MISPRINTS]), encoding="utf-8")
