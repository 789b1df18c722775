"""How often the 95% interval of method="auto" covers the known answer."""

import argparse
import warnings

import tvreliab as tv
from tests.problems import ageing
from tests.problems.lifetime import LIFETIME
from tests.problems.static import STATIC

# The years of one run share their samples and often miss together, so it is the number of runs
# that settles their coverage. Thirty of each problem take a few minutes.
_MOST_YEARLY_SEEDS = 30


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=50, help="runs of each problem")
    seeds = parser.parse_args().seeds
    cases = {name: (case.model(), None, case.pf) for name, case in STATIC.items()}
    cases |= {
        n: (case.model(), case.period, case.true) for n, case in LIFETIME.items() if case.true
    }
    total = 0
    for k, (name, (model, period, truth)) in enumerate(cases.items()):
        runs = [tv.failure_probability(model, period, seed=k * seeds + i) for i in range(seeds)]
        covered = sum(run.interval[0] <= truth <= run.interval[1] for run in runs)
        bias = f"{sum(run.pf for run in runs) / seeds / truth - 1:+.1%}" if truth else "-"
        print(f"{name:24}{covered:4} of {seeds}   mean error {bias}", flush=True)
        total += covered
    print(f"covered in {total} of {seeds * len(cases)} runs: {total / seeds / len(cases):.1%}")
    for name, (covered, count) in ageing.coverage(min(seeds, _MOST_YEARLY_SEEDS)).items():
        print(f"{name}, year by year: covered {covered} of {count} values: {covered / count:.1%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", tv.ReliabilityWarning)
    main()
