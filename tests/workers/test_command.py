import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import tvreliab as tv
from tvreliab.cli import main

SOLVER = """
import os, pathlib, time

def margin(r, s):
    print("solving")
    if "SLOW" in os.environ:
        pathlib.Path(os.environ["SLOW"]).write_text(str(os.getpid()))
        time.sleep(600)
    return r - s
"""
SCRIPT = """
import pymc as pm, tvreliab as tv
from own_solver import margin

with pm.Model() as model:
    tv.limit_state("g", tv.external(margin, tv.Normal("r", 5, 0.8), tv.Normal("s", 2, 0.6)))
"""


def started(folder, *flags, **variables):
    (folder / "own_solver.py").write_text(SOLVER)
    (folder / "model.py").write_text(SCRIPT)
    return subprocess.Popen(
        [sys.executable, "-m", "tvreliab", "run", folder / "model.py", "--seed", "1", *flags],
        env=os.environ | variables,
        cwd=Path(tv.__file__).parent.parent,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def test_workers_get_the_script_s_neighbours_and_keep_out_of_the_json(tmp_path):
    process = started(tmp_path, "--json", "--workers", "2", "--save", tmp_path / "result.nc")
    out, err = process.communicate()
    assert process.returncode == 0, err
    result = json.loads(out)
    assert result["pf"] == pytest.approx(1.3499e-3, abs=3 * result["std_error"])
    assert tv.load_result(tmp_path / "result.nc").to_dict() == result


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_ends_the_command_and_a_worker_that_is_busy(tmp_path):
    mark = tmp_path / "busy"
    process = started(tmp_path, "--workers", "1", SLOW=str(mark))
    while process.poll() is None and not (mark.exists() and mark.read_text()):
        time.sleep(0.1)
    process.send_signal(signal.SIGINT)
    _, err = process.communicate(timeout=120)
    assert (process.returncode, "Traceback" in err) == (130, False)
    with pytest.raises(ProcessLookupError):
        os.kill(int(mark.read_text()), 0)


@pytest.mark.parametrize(
    ("flags", "words"), [(["--workers", "0"], "from 1 to"), (["--scheduler", ""], "an address")]
)
def test_bad_flags_are_refused(flags, words, capsys):
    script = Path(__file__).parents[2] / "models" / "brick_wall.py"
    assert main(["run", str(script), *flags]) == 2
    assert words in capsys.readouterr().err
