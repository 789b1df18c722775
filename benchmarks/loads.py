"""The cost of twelve intermittent loads over that of three."""

import warnings
from time import perf_counter

import tvreliab as tv
from tests.support import model_of


def cost(count: int, method: str) -> tuple[float, int]:
    """Seconds, with compiling, and evaluations; summed over three seeds."""

    def margin() -> object:
        amplitude = tv.Gumbel.dist(mean=50, std=15)
        loads = (tv.RectangularWave(f"s{i}", amplitude, 1, duration=0.02) for i in range(count))
        return tv.LogNormal("r", mean=300, std=30) - sum(loads)

    begun = perf_counter()
    results = [
        tv.failure_probability(model_of(margin), 50, method=method, seed=s) for s in range(3)
    ]
    return perf_counter() - begun, sum(result.n_evaluations for result in results)


if __name__ == "__main__":
    warnings.simplefilter("ignore", tv.ReliabilityWarning)
    cost(1, "auto")  # the imports
    print("| method | time | evaluations |\n|---|---|---|")
    for method in ("auto", "outcrossing"):
        few, many = cost(3, method), cost(12, method)
        print(f"| {method} | {many[0] / few[0]:.1f} times | {many[1] / few[1]:.1f} times |")
