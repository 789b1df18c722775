import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from scipy import stats

from tests.problems.lifetime import LIFETIME
from tvreliab.cli import main

ROOT = Path(__file__).parent.parent
SCRIPT = """
import pymc as pm
import tvreliab as tv

print("declaring")
period = 10
with pm.Model() as model:
    load = tv.RectangularWave("load", tv.Normal.dist(0, 1), rate=1)
    tv.limit_state("g", pm.Data("capacity", 4.0) - load)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.py").write_text(SCRIPT)


def run_json(capsys, *arguments):
    assert main(["run", *arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("snow_and_wind", LIFETIME["W4"].true),
        ("steel_column", LIFETIME["W9"].true),
        ("corroding_beam", LIFETIME["G1"].true),
        ("sea_states", LIFETIME["G2"].formula),
        ("brick_wall", 6.242e-3),
    ],
)
def test_each_bundled_model_is_listed_copied_and_right(capsys, name, expected):
    assert main(["init"]) == main(["init", name]) == 0
    assert name in capsys.readouterr().out
    result = run_json(capsys, f"{name}.py", "--seed", "1")
    assert result["pf"] == pytest.approx(expected, abs=3 * result["std_error"] + 0.01 * expected)


def test_init_never_replaces_a_file(capsys):
    Path("brick_wall.py").write_text("mine")
    assert main(["init", "brick_wall"]) == 2
    assert Path("brick_wall.py").read_text() == "mine"
    assert "already here" in capsys.readouterr().err


def test_options_reach_the_analysis(capsys):
    p = stats.norm.sf(3)
    common = ["model.py", "--set", "capacity=3", "--method"]
    bound = run_json(capsys, *common, "upper-bound", "--inner", "form", "--period", "5:7")
    assert (bound["pf"], *bound["period"]) == pytest.approx((p + 2 * p * (1 - p), 5, 7))
    assert run_json(capsys, *common, "form", "--at", "0")["pf"] == pytest.approx(p)


@pytest.mark.parametrize(
    ("script", "arguments", "message"),
    [
        (None, ["run", "missing.py"], "There is no file missing.py"),
        (None, ["run", "sea_states"], "`tvreliab init sea_states` copies it here"),
        (None, ["init", "../model"], "no bundled model"),
        (None, ["run", "model.py", "--period", "-3"], "reversed"),
        (None, ["run", "model.py", "--method", "guess"], "method='guess' is unknown"),
        (None, ["run", "model.py", "--set", "size=3"], "no pm.Data named 'size'. It has: capacity"),
        (None, ["run", "model.py", "--set", "capacity"], "NAME=VALUE"),
        (None, ["run", "model.py", "--set", "capacity=big"], "not a finite number"),
        (None, ["run", "model.py", "--set", "capacity=[1,2]"], "must have the shape ()"),
        ("x = 1", ["run", "model.py"], "must define `model`"),
        ("x = (", ["run", "model.py"], "model.py, line 1: SyntaxError"),
        ("\n1 / 0", ["run", "model.py"], "model.py, line 2: ZeroDivisionError"),
        (
            SCRIPT.replace("rate=1", "rate=-1"),
            ["run", "model.py"],
            "line 8: RectangularWave 'load'",
        ),
        (SCRIPT.replace("period = 10", ""), ["run", "model.py"], "varies in time"),
    ],
)
def test_a_users_error_is_one_message_and_status_two(capsys, script, arguments, message):
    if script is not None:
        Path("model.py").write_text(script)
    assert main(arguments) == 2
    out, err = capsys.readouterr()
    assert message in err.splitlines()[-1]
    assert not out
    assert "Traceback" not in err


def test_help_and_init_do_not_import_pymc():
    code = (
        "import sys; from tvreliab.cli import main; main(['init']); sys.exit('pymc' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0


def test_a_closed_pipe_gives_no_traceback():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "tvreliab", "init"]
    done = subprocess.run(command, cwd=ROOT, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_the_wheel_ships_the_models_and_runs_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path)
    assert (tmp_path / "tvreliab" / "_models" / "brick_wall.py").is_file()
    for arguments in (["init", "brick_wall"], ["run", "brick_wall.py"]):
        command = [sys.executable, "-m", "tvreliab", *arguments]
        done = subprocess.run(command, check=True, capture_output=True, text=True)
    assert done.stdout.startswith("Failure probability from 0 to 1")
