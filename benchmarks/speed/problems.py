"""The static problems of tests/problems, as formulas that the peers can read.

A variable is (family, mean, std). The variables are x1, x2 and so on.
"""

N, LN = "normal", "lognormal"
STANDARD = [(N, 0.0, 1.0)] * 2
BOWL, ALONG = "3 + 0.1*(x1 - x2)^2", "(x1 + x2)/sqrt(2)"

SMOOTH = {
    "rp8": (
        [(LN, 120, 12)] * 4 + [(LN, 50, 10), (LN, 40, 8)],
        "x1 + 2*x2 + 2*x3 + x4 - 5*x5 - 5*x6",
    ),
    "rp14": (
        [
            ("uniform", 75, 10 / 12**0.5),
            (N, 39, 0.1),
            ("gumbel", 1500, 350),
            (N, 400, 0.1),
            (N, 250000, 35000),
        ],
        "x1 - 32/(3.141592653589793*x2^3)*sqrt(x3^2*x4^2/16 + x5^2)",
    ),
    "rp22": (STANDARD, f"2.5 - {ALONG} + 0.1*(x1 - x2)^2"),
    "rp24": ([(N, 10, 3)] * 2, "2.5 - 0.2357*(x1 - x2) + 0.00463*(x1 + x2 - 20)^4"),
    "rp31": (STANDARD, "2 - x2 + 256*x1^4"),
    "rp107": (STANDARD * 5, "5*sqrt(10) - " + " - ".join(f"x{k}" for k in range(1, 11))),
    "r_minus_s": ([(N, 4, 1), (N, 2, 1)], "x1 - x2"),
    "axial_beam": ([(LN, 300, 30), (N, 75000, 5000)], "x1 - x2/314.1592653589793"),
}
ALL = SMOOTH | {
    "rp25": (STANDARD, "max(x1^2 - 8*x2 + 16, -16*x1 + x2 + 32)"),
    "rp35": (STANDARD, "min(2 - x2 + exp(-0.1*x1^2) + (0.2*x1)^4, 4.5 - x1*x2)"),
    "rp89": (STANDARD, "min(8 - x1^2 - x2, 6 - x1/5 - x2)"),
    "rp111": (STANDARD, "12.5 - abs(x1*x2)"),
    "four_branches": (
        STANDARD,
        f"min({BOWL} - {ALONG}, {BOWL} + {ALONG}, x1 - x2 + 7/sqrt(2), x2 - x1 + 7/sqrt(2))",
    ),
}
# The sweep: RP8 over the mean of x5.
MEANS = [30 + 30 * k / 999 for k in range(1000)]


def swept(mean: float) -> list[tuple[str, float, float]]:
    variables = SMOOTH["rp8"][0]
    return [*variables[:4], (LN, mean, 10), variables[5]]


def names(variables: list) -> list[str]:
    return [f"x{k + 1}" for k in range(len(variables))]
