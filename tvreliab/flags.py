"""The flags of the `tvreliab` command: reading them, and writing them again for a report."""

import argparse
import math
import shlex
from contextlib import suppress
from pathlib import Path
from typing import Any

from tvreliab import __version__
from tvreliab.errors import OptionError

# The flags that go to the analysis as options of the same name.
_ANALYSIS_OPTIONS = (
    *("at", "method", "inner", "rtol", "seed", "limit_state", "max_evaluations"),
    *("posterior", "survived", "over", "step"),
)
# The flags with a value that bear on the result. Those for output and for workers do not.
_REPEATED_OPTIONS = ("period", *_ANALYSIS_OPTIONS, "set", "target_beta")


def make_parser() -> argparse.ArgumentParser:
    """Abbreviations are off, so that a new flag cannot change what a user's script means."""
    parser = argparse.ArgumentParser(
        prog="tvreliab", description="Time-variant structural reliability.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"tvreliab {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    run = commands.add_parser(
        "run",
        help="compute the failure probability of a model script",
        description="Run a Python script that defines `model` and, optionally, `period`.",
        allow_abbrev=False,
    )
    _add_run_flags(run)
    _add_shared_flags(run)

    optimize = commands.add_parser(
        "optimize",
        help="find the cost-optimal design of a model script",
        description="Run a Python script that defines `model`, `costs` and `design`.",
        allow_abbrev=False,
    )
    _add_optimize_flags(optimize)
    _add_shared_flags(optimize)

    init = commands.add_parser("init", help="list the bundled models, or copy one to this folder")
    init.add_argument("name", nargs="?", metavar="NAME")
    return parser


def analysis_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options that were given, so that the analysis has its own defaults for the rest."""
    options = {name: getattr(arguments, name, None) for name in _ANALYSIS_OPTIONS}
    return {name: value for name, value in options.items() if value is not None}


def refuse_unused_flags(arguments: argparse.Namespace) -> None:
    """Some flags of `run` are for yearly figures alone, and some for the total alone."""
    if arguments.annual:
        for name in ("at", "inner", "over"):
            if getattr(arguments, name) is not None:
                raise OptionError(f"--{name} cannot be used with --annual.")
    elif arguments.step is not None:
        raise OptionError("--step cannot be used without --annual.")


def command_to_repeat(arguments: argparse.Namespace, seed: int | None) -> str:
    """The command that repeats the run from the script's folder, with the `seed` that it drew."""
    script = Path(arguments.script).name
    if script.startswith("-"):
        script = f"./{script}"
    words = ["tvreliab", arguments.command, script]
    given = dict(vars(arguments))
    if seed is not None:
        given["seed"] = seed
    if given.get("annual"):
        words.append("--annual")
    for name in _REPEATED_OPTIONS:
        value = given.get(name)
        if isinstance(value, list):  # a flag that may be repeated
            for item in value:
                words += _words_of_flag(name, item)
        elif value is not None:
            words += _words_of_flag(name, value)
    return shlex.join(words)


def _words_of_flag(name: str, value: object) -> list[str]:
    if name == "posterior":
        return ["--prior"]
    flag = "--" + name.replace("_", "-")
    text = _as_typed(value)
    # argparse would take a separate word such as -1:4 for another flag.
    return [f"{flag}={text}"] if text.startswith("-") else [flag, text]


def _as_typed(value: object) -> str:
    if isinstance(value, tuple):
        return ":".join(map(_as_typed, value))
    return repr(value).removesuffix(".0") if type(value) is float else str(value)


def _period(text: str) -> float | tuple[float, ...]:
    """T or T1:T2. The analysis checks the times themselves."""
    try:
        times = tuple(float(part) for part in text.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected T or T1:T2, not {text!r}") from None
    return times[0] if len(times) == 1 else times


def _finite_number(text: str) -> float:
    with suppress(ValueError):
        if math.isfinite(float(text)):
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a number, not {text!r}")


def _add_run_flags(run: argparse.ArgumentParser) -> None:
    run.add_argument("script", metavar="MODEL.py")
    when = run.add_mutually_exclusive_group()
    when.add_argument(
        "--period", type=_period, metavar="T", help="T or T1:T2; replaces the script's"
    )
    when.add_argument("--at", type=float, metavar="T", help="one instant, in place of a period")
    run.add_argument("--annual", action="store_true", help="give each year's figure, and the worst")
    run.add_argument(
        "--step", type=_finite_number, metavar="T", help="with --annual: in place of a year"
    )
    run.add_argument("--method", metavar="M", help="auto (the default), outcrossing, form, ...")
    run.add_argument("--inner", help="auto, form or sorm, for the outcrossing methods")
    run.add_argument(
        "--rtol", type=float, metavar="X", help="target relative error (0.02; each year 0.05)"
    )
    run.add_argument("--seed", type=int, metavar="N", help="makes the run repeatable")
    run.add_argument("--limit-state", metavar="NAME", help="analyse this one alone")
    run.add_argument("--max-evaluations", type=float, metavar="N", help="the sampling budget")
    run.add_argument(
        "--prior", action="store_const", const="prior", dest="posterior", help="ignore the data"
    )
    run.add_argument(
        "--survived", type=_period, metavar="T", help="nothing failed up to T, or in T1:T2"
    )
    run.add_argument(
        "--over", action="append", metavar="NAME", help="give quantiles of pf over this variable"
    )
    run.add_argument(
        "--target-beta",
        type=_finite_number,
        metavar="B",
        help="give a verdict, for each year with --annual; exit 1 if it is missed",
    )
    where = run.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="share the work among N processes")
    where.add_argument("--scheduler", metavar="ADDRESS", help="send the work to this Dask cluster")


def _add_optimize_flags(optimize: argparse.ArgumentParser) -> None:
    optimize.add_argument("script", metavar="MODEL.py")
    optimize.add_argument("--method", metavar="M", help="auto (the default) or form")
    optimize.add_argument("--rtol", type=float, metavar="X", help="target relative error (0.01)")
    optimize.add_argument("--seed", type=int, metavar="N", help="for other random numbers")
    optimize.add_argument(
        "--period", type=_period, metavar="T", help="max_failure_rate holds up to T, or in T1:T2"
    )
    optimize.add_argument(
        "--survived", type=_period, metavar="T", help="it stands, and nothing failed up to T"
    )


def _add_shared_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="change a pm.Data"
    )
    command.add_argument("--json", action="store_true", help="print the result as JSON")
    command.add_argument("--save", metavar="F.nc", help="write the result, for tv.load_result")
    command.add_argument("--report", metavar="F.html", help="write a self-contained report")
