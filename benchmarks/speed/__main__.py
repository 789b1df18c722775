"""Print the tables of docs/performance.md. Name some parts to run only those."""

import re
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from unittest.mock import patch

from benchmarks.speed import by_hand, timing
from benchmarks.speed import with_openturns as openturns
from benchmarks.speed import with_pystra as pystra
from benchmarks.speed import with_tvreliab as ours
from benchmarks.speed.problems import ALL, SMOOTH
from benchmarks.speed.timing import warm
from examples import bracket
from tests.problems.lifetime import LIFETIME
from tests.problems.static import STATIC
from tvreliab.graph.problem import Problem

ROOT = Path(__file__).parents[2]
SAMPLES = 2**22


def ms(seconds):
    return f"{1e3 * seconds:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def curve():
    jobs = {
        "PHI2": openturns.curve(),
        "auto": ours.curve(),
        "outcrossing": ours.curve("outcrossing"),
    }
    times, values = warm(*jobs.values(), least=7)
    for name, seconds, pf in zip(jobs, times, values, strict=True):
        error = pf / LIFETIME["G1"].true - 1
        print(f"G1 by {name}: {ms(seconds)}, {times[0] / seconds:.1f}x, error {error:+.1%}")


def rare():
    count, job = 200_000, ours.lifetime("W7")
    (own, crude), _ = warm(job, by_hand.histories(count), least=7)
    needed = crude / count / (0.02**2 * LIFETIME["W7"].true)
    print(f"W7: {ms(own)}; Numba {needed / 3600:.2g} h; {needed / own:,.0f}x")
    inside = [0.0]

    def timed(method):
        def call(*arguments):
            begun = time.perf_counter()
            result = method(*arguments)
            inside[0] += time.perf_counter() - begun
            return result

        return call

    with patch.multiple(
        Problem,
        **{name: timed(getattr(Problem, name)) for name in ("margins", "histories", "gradient")},
    ):
        begun = time.perf_counter()
        evaluations = median(job().n_evaluations for _ in range(7))
        total = time.perf_counter() - begun
    print(f"W7: {total / inside[0]:.1f} times its {evaluations:,} evaluations of g")


def static():
    ratios = []
    for name in ALL:
        (own, peer), values = warm(ours.auto(name), openturns.subset(name), seconds=0.5, least=2)
        errors = ", ".join(f"{pf / STATIC[name].pf - 1:+.1%}" for pf in values)
        print(f"  {name}: {ms(own)}, OpenTURNS {ms(peer)}; errors {errors}")
        ratios.append(peer / own)
    print(f"static auto: median {median(ratios):.1f}x, least {min(ratios):.1f}x")


def form():
    table = []
    for name in SMOOTH:
        jobs = ours.form(name), openturns.form(name), pystra.form(name), ours.form(name, "global")
        times, betas = warm(*jobs[:3], seconds=0.3)
        table.append([*times, *warm(jobs[3], seconds=0.1)[0], min(times[1:]) / times[0]])
        print(
            f"  {name}: {', '.join(map(ms, table[-1][:4]))}; betas differ by {max(betas) - min(betas):.0e}"
        )
    own, first, second, full, ratio = map(median, zip(*table, strict=True))
    print(f"FORM: {ms(own)}, OpenTURNS {ms(first)}, Pystra {ms(second)}; median {ratio:.2f}x")
    print(f"FORM with the global search and its checks: {ms(full)}")


def sweep():
    jobs = ours.sweep(), ours.sweep("global"), openturns.sweep(), pystra.sweep()
    (own, full, *peers), betas = warm(*jobs)
    print(
        f"sweep: {ms(own)}, {min(peers) / own:.0f}x; checked {ms(full)}, {min(peers) / full:.1f}x"
    )
    print(
        f"  OpenTURNS {ms(peers[0])}, Pystra {ms(peers[1])}; betas differ by {max(betas) - min(betas):.0e}"
    )


def crude():
    for name in ("rp8", "rp14"):
        jobs = (library.monte_carlo(name, SAMPLES) for library in (ours, openturns, by_hand))
        (own, peer, plain), _ = warm(*jobs)
        print(
            f"{name}: {SAMPLES / own:.2g} a second; {peer / own:.1f}x OpenTURNS, {plain / own:.2f}x NumPy"
        )


def calls():
    result = ours.tv.form(bracket.model, at=bracket.period, search="local")
    beta, count = pystra.bracket(bracket.peak_stress, bracket.period)
    print(
        f"bracket: beta {result.beta:.4f} in {result.n_evaluations} calls; Pystra {beta:.4f} in {count}"
    )


def scaling():
    for label, call, sizes in (
        ("variables", "many_variables({})", (499, 4990)),
        ("period", "long_period({})", (50, 500)),
        ("samples", "monte_carlo('rp8', {})", (SAMPLES, 10 * SAMPLES)),
        ("intermittent loads", "many_loads({})", (3, 12)),
    ):
        sources = [call.format(size) for size in sizes]
        (few, many), _ = warm(*(eval(source, vars(ours)) for source in sources), least=7)
        memory = " and ".join(f"{timing.peak_memory(source):.0f} MB" for source in sources)
        print(f"{label} {sizes}: {many / few:.1f} times; {memory}")


def cold():
    baseline = timing.command("-c", "import pymc")
    print(f"import pymc: {ms(baseline)}")
    example = re.search(r"```python\n(.*?)\nresult", (ROOT / "README.md").read_text(), re.DOTALL)
    with tempfile.TemporaryDirectory() as folder:
        readme = Path(folder) / "readme.py"
        readme.write_text(f"{example[1]}\nperiod = 50\n")
        for script in (readme, *sorted(ROOT.glob("models/*.py"))):
            seconds = timing.command("-m", "tvreliab", "run", str(script), "--seed", "1")
            print(f"  tvreliab run {script.stem}: {seconds / baseline:.1f} times")
    print(f"  tvreliab --help: {timing.command('-m', 'tvreliab', '--help') / baseline:.2f} times")
    for call, peers in (
        ("curve()", ["openturns"]),
        ("form('rp8')", ["openturns", "pystra"]),
        ("sweep()", ["openturns", "pystra"]),
        (f"monte_carlo('rp8', {SAMPLES})", ["openturns"]),
    ):
        times = [
            f"{library} {ms(timing.cold(f'with_{library}', call))}"
            for library in ("tvreliab", *peers)
        ]
        print(f"  {call}: {', '.join(times)}")


PARTS = {
    part.__name__: part for part in (curve, rare, static, form, sweep, crude, calls, scaling, cold)
}
if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        raise SystemExit(f"Unknown part {unknown.pop()!r}. Choose from: {', '.join(PARTS)}.")
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
