"""`tvreliab run` on each bundled model, as a multiple of the time to import PyMC. Linux only."""

import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

REPEATS = 3


def measure(*arguments: str) -> tuple[float, float]:
    """The median seconds and the peak megabytes of a Python command, with bytecode compiled."""
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    seconds, peak = [], 0.0
    for _ in range(REPEATS + 1):
        begun = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, *arguments], env=environment, stdout=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(f"{' '.join(arguments)} failed")
        seconds.append(time.perf_counter() - begun)
        peak = max(peak, usage.ru_maxrss / 1024)
    return statistics.median(seconds[1:]), peak


if __name__ == "__main__":
    baseline, _ = measure("-c", "import pymc")
    print(f"import pymc     {baseline:.2f} s")
    for script in sorted(Path(__file__).parent.parent.glob("models/*.py")):
        seconds, peak = measure("-m", "tvreliab", "run", str(script), "--seed", "1")
        print(f"{script.stem:16}{seconds / baseline:.1f} times, {peak:.0f} MB")
