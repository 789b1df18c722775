import hashlib
import html
import json
import os
import re
import shlex
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import tvreliab as tv
from tests.problems.lifetime import LIFETIME
from tests.problems.updating import B3
from tests.support import gumbel, lognormal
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
        ("sea_wall", B3),
    ],
)
def test_each_bundled_model_is_listed_copied_and_right(capsys, name, expected):
    assert main(["init"]) == main(["init", name]) == 0
    assert name in capsys.readouterr().out
    result = run_json(capsys, f"{name}.py", "--seed", "1")
    assert result["pf"] == pytest.approx(expected, abs=3 * result["std_error"] + 0.01 * expected)


def test_the_sea_wall_prints_prior_and_updated_pf_from_any_folder(capsys):
    assert main(["run", str(ROOT / "models" / "sea_wall.py"), "--seed", "1"]) == 0
    prior, updated = map(float, re.findall(r"\n  pf +(\S+)", capsys.readouterr().out))
    u = np.random.default_rng(0).standard_normal((2, 400_000))
    survival = stats.gumbel_r.cdf(6, 4 + u[0], 0.2 * np.exp(0.5 * u[1])) ** 50
    assert (prior, updated) == pytest.approx((1 - survival.mean(), B3), rel=0.06)


def test_the_inspected_tie_uses_its_inspections_proof_load_and_service_history(capsys):
    rng, count = np.random.default_rng(0), 400_000
    built, dead = rng.normal(20, 0.4, count), rng.normal(200, 10, count)
    rate, stress = (lognormal(m, c * m).rvs(count, rng) for m, c in ((0.06, 0.6), (0.28, 0.08)))
    weights = (stress * 150 * (built - 30 * rate) > 650).astype(float)
    for t, gauged in ((15, 19.3), (30, 18.4), (30, 18.7)):
        weights *= stats.norm.pdf(gauged, built - t * rate, 0.3)

    def exceedance(t):
        return gumbel(170, 35).sf(stress * 150 * (built - t * rate) - dead)

    alive = [
        weights
        @ ((1 - exceedance(end)) * np.exp(-3 * sum(map(exceedance, np.arange(1.5, end, 3)))))
        for end in (30, 60)
    ]
    result = run_json(capsys, str(ROOT / "models" / "inspected_tie.py"), "--seed", "1")
    assert result["pf"] == pytest.approx(1 - alive[1] / alive[0], rel=0.07)
    assert (result["data"], result["survived"]) == (["gauged", "proof_test"], [0, 30])


def test_the_flags_for_updating_reach_the_analysis(capsys):
    assert main(["init", "sea_wall"]) == 0
    assert "sea_wall.py and port_pirie.csv" in capsys.readouterr().out
    assert run_json(capsys, "sea_wall.py", "--prior")["data"] == []
    result = run_json(
        capsys, "sea_wall.py", "--survived", "40", "--over", "scale", "--over", "location"
    )
    assert result["period"] == [40, 50]
    assert result["distribution"]["5%"] < result["pf"] < result["distribution"]["95%"]


def test_init_keeps_a_record_of_the_same_name_and_then_writes_nothing(capsys):
    Path("port_pirie.csv").write_text("mine")
    assert main(["init", "sea_wall"]) == 2
    assert Path("port_pirie.csv").read_text() == "mine"
    assert not Path("sea_wall.py").exists()


@pytest.mark.parametrize(
    ("target", "status", "words"), [(3.2, 0, "is met."), (3.6, 1, "is missed.")]
)
def test_a_target_beta_gives_a_verdict_and_an_exit_status(capsys, target, status, words):
    arguments = ["run", "model.py", "--seed", "1", "--target-beta", str(target)]  # beta is 3.39
    assert main(arguments) == status
    assert capsys.readouterr().out.splitlines()[-1] == f"Target beta {target} {words}"
    assert main([*arguments, "--json"]) == status
    out, err = capsys.readouterr()
    assert json.loads(out)["beta"] == pytest.approx(3.39, abs=0.02)
    assert words in err


def test_seeing_no_failure_does_not_meet_a_target_beyond_the_bound():
    common = ["run", "model.py", "--method", "monte-carlo", "--max-evaluations", "1e5"]
    assert main([*common, "--set", "capacity=7", "--target-beta", "5"]) == 1
    assert main([*common, "--set", "capacity=7", "--target-beta", "2"]) == 0


def test_each_warning_is_followed_by_its_code(capsys):
    Path("model.py").write_text(SCRIPT.replace("- load)", "- abs(load))"))  # two design points
    words = ["run", "model.py", "--at", "0", "--method", "form"]
    assert main([*words, "--json", "--save", "result.nc"]) == 0
    out, err = capsys.readouterr()
    result = json.loads(out)
    (message,) = result["warnings"]
    assert [entry["code"] for entry in result["diagnostics"]] == ["several-design-points"]
    assert err.splitlines()[-1] == f"tvreliab: warning: {message} [several-design-points]"

    assert main(words) == 0
    saved = tv.load_result("result.nc")
    assert saved.warnings == (message,)
    assert capsys.readouterr().out.split() == [*str(saved).split(), "[several-design-points]"]


def test_a_warning_of_the_script_itself_has_its_code_too():
    Path("levels.csv").write_text("year,level\n1923,NA\n1924,3.83\n")
    Path("model.py").write_text(SCRIPT + 'tv.read_record("levels.csv")\n')
    with pytest.warns(tv.ReliabilityWarning, match=r"is missing.* \[record-irregular\]$"):
        assert main(["run", "model.py", "--at", "0", "--method", "form"]) == 0


def test_optimize_runs_a_script_with_costs(capsys):
    assert main(["init", "bridge_member"]) == 0
    capsys.readouterr()
    assert main(["optimize", "bridge_member.py", "--set", "load_cov=0.2", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["design"]["safety_factor"] == pytest.approx(3.3312, rel=2e-3)
    assert main(["optimize", "model.py"]) == 2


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


def test_a_report_holds_what_repeats_the_run_and_no_folder(capsys, tmp_path):
    source = (
        SCRIPT
        + """    pm.Normal("seen", pm.Normal("m"), 1, observed=0.5)
from tvreliab.diagnostics import announce
announce([tv.Diagnostic("record-irregular", "A <doubtful> record.")])  # </pre><script>
"""
    )
    Path("my model.py").write_text(source)
    flags = ["--set", "capacity=3.5", "--period=-1:4", "--rtol", "0.1", "--target-beta", "4"]
    with pytest.warns(tv.ReliabilityWarning, match="doubtful"):
        assert main(["run", str(tmp_path / "my model.py"), *flags, "--report", "r.html"]) == 1
        printed, page = capsys.readouterr().out, Path("r.html").read_text(encoding="utf-8")
        command, script = map(html.unescape, re.findall(r"<pre>\n(.*?)</pre>", page, re.DOTALL))
        assert main(shlex.split(command)[1:]) == 1
    assert capsys.readouterr().out == printed
    assert script == source
    assert hashlib.sha256(Path("my model.py").read_bytes()).hexdigest() in page
    prior, updated = re.findall(r"\n  pf +(\S+)", printed)
    assert re.findall("<th>pf</th><td>(.*?)<", page) == [updated, prior]
    for words in ("capacity</th><td>3.5<", "Target beta 4 is missed", "<li>A &lt;doubtful&gt;"):
        assert words in page
    for words in (str(tmp_path), "<script", "could not be"):
        assert words not in page


def test_optimize_writes_a_report_with_its_costs():
    assert main(["optimize", str(ROOT / "models" / "bridge_member.py"), "--report", "r.html"]) == 0
    page = Path("r.html").read_text(encoding="utf-8")
    assert page.count("<img") == 2
    assert "tvreliab optimize bridge_member.py --seed 0" in page


@pytest.mark.parametrize("flag", ["--report", "--save"])
@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("./model.py", "is the model script"),
        ("link", "is the model script"),
        ("missing/out", "does not exist"),
        (".", "is a folder"),
        ("", "must be the name of a file"),
        ("x" * 300, "cannot write"),
    ],
    ids=range(6),
)
def test_a_bad_output_path_is_refused_before_the_script_runs(capsys, flag, path, message):
    Path("link").symlink_to("model.py")
    assert main(["run", "model.py", flag, path]) == 2
    err = capsys.readouterr().err
    assert message in err
    assert "declaring" not in err
    assert Path("model.py").read_text() == SCRIPT


def test_a_failure_to_save_loses_neither_the_result_nor_the_report(capsys, monkeypatch):
    def save(result, path):
        raise tv.OptionError(f"No room for {path.name}.")

    monkeypatch.setattr(tv.ProbabilityResult, "save", save, raising=False)
    assert main(["run", "model.py", "--save", "a", "--report", "./a"]) == 2
    assert "also the file of --save" in capsys.readouterr().err
    flags = ["--at", "0", "--method", "form", "--json", "--save", "a.nc", "--report", "a.html"]
    assert main(["run", "model.py", *flags]) == 2
    out, err = capsys.readouterr()
    assert json.loads(out)["beta"] == pytest.approx(4)
    assert "No room for a.nc" in err
    assert Path("a.html").exists()


def test_help_and_init_do_not_import_pymc():
    code = """
import contextlib, sys
from tvreliab.cli import main

main(["init"])
with contextlib.suppress(SystemExit):
    main(["--help"])
assert not {"pymc", "numpy"} & sys.modules.keys()
"""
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
    assert (tmp_path / "tvreliab" / "_models" / "port_pirie.csv").is_file()
    for arguments in (["init", "brick_wall"], ["run", "brick_wall.py"]):
        command = [sys.executable, "-m", "tvreliab", *arguments]
        done = subprocess.run(command, check=True, capture_output=True, text=True)
    assert done.stdout.startswith("Failure probability from 0 to 1")


def test_yearly_figures_with_a_verdict_that_names_the_worst_year(capsys):
    Path("model.py").write_text(SCRIPT.replace("4.0) - load", "4.0) - 0.1 * tv.time() - load"))
    words = ["run", "model.py", "--annual", "--seed", "1", "--target-beta", "3.45"]
    assert main([*words, "--save", "years.nc", "--report", "years.html"]) == 1
    text = capsys.readouterr().out
    assert "Target beta 3.45 a year is missed. The worst year ends at 10, with beta 2.9" in text
    assert tv.load_result("years.nc").worst.time == 10
    assert "--annual" in Path("years.html").read_text("utf-8")
    found = run_json(capsys, "model.py", "--annual", "--step", "5", "--seed", "1")
    assert found["curve"]["time"] == [5, 10]
    assert main(["run", "model.py", "--annual", "--target-beta", "2.5"]) == 0


@pytest.mark.parametrize(
    ("words", "message"),
    [(["--step", "2"], "without --annual"), (["--annual", "--at", "2"], "--at cannot be used")],
)
def test_flags_that_do_not_go_with_yearly_figures_are_refused(capsys, words, message):
    assert main(["run", "model.py", *words]) == 2
    assert message in capsys.readouterr().err
