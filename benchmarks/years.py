"""What yearly figures, lifetimes and a limited optimum cost, as ratios within one run."""

import warnings
from functools import partial

import tvreliab as tv
from benchmarks.speed import timing
from tests.problems import ageing
from tests.problems.ageing import AGEING


def main() -> None:
    for name in ("office", "redrawn", "corroding", "floor"):
        jobs = (
            partial(analysis, AGEING[name].model(), 50, seed=1)
            for analysis in (tv.failure_probability, tv.annual_reliability)
        )
        (total, years), _ = timing.warm(*jobs, least=1 if name == "floor" else 3)
        print(f"{name}: 50 years at 5% cost {years / total:.1f} times the total at 2%", flush=True)
    baseline = timing.command("-c", "import pymc")
    print(f"import pymc: {baseline:.1f} s")
    jobs = {
        "lifetime of the floor": partial(tv.lifetime, AGEING["floor"].model()),
        "lifetime under load and wear": partial(tv.lifetime, ageing.loaded_and_wearing()),
        "optimize under a limit": partial(
            tv.optimize, *ageing.settling(0.02), {"size": (120, 400)}, 1e-5
        ),
    }
    for name, job in jobs.items():
        (seconds,), _ = timing.warm(job, least=1)
        print(f"{name}: {seconds / baseline:.1f} times import pymc", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", tv.ReliabilityWarning)
    main()
