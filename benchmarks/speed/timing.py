"""Time a job warm, in this process, or cold, in a new one. Peak memory needs Linux."""

import os
import statistics
import subprocess
import sys
import time

REPEATS = 3


def warm(*jobs, seconds=1.5, least=3):
    """The median time and the last value of each job. They take turns, so that noise hits all."""
    values, times = [job() for job in jobs], [[] for _ in jobs]
    while len(times[0]) < least or sum(map(sum, times)) < seconds:
        for k, job in enumerate(jobs):
            begun = time.perf_counter()
            values[k] = job()
            times[k].append(time.perf_counter() - begun)
    return [statistics.median(repeats) for repeats in times], values


def command(*arguments):
    """The median seconds of a Python command, with bytecode compiled."""
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    seconds = []
    for _ in range(REPEATS):
        begun = time.perf_counter()
        subprocess.run(
            [sys.executable, *arguments], env=environment, capture_output=True, check=True
        )
        seconds.append(time.perf_counter() - begun)
    return statistics.median(seconds)


def cold(module, call):
    """Seconds to start Python, import, set the job up and run it once."""
    return command("-c", f"from benchmarks.speed.{module} import *; {call}()")


def peak_memory(call):
    """Megabytes. A new program would inherit this one's peak, so it reports its own."""
    source = f"from benchmarks.speed.with_tvreliab import *; {call}()\n"
    source += "print(next(x for x in open('/proc/self/status') if 'VmHWM' in x).split()[1])"
    return int(subprocess.check_output([sys.executable, "-c", source])) / 1024
