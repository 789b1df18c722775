"""The `tvreliab` command."""

import argparse
import json
import math
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any

import tvreliab as tv
from tvreliab.errors import ModelError, ReliabilityError, ReliabilityWarning
from tvreliab.scripts import assign, bundled_titles, copy_bundled, load

_PASSED = ["at", "method", "inner", "rtol", "seed", "limit_state", "max_evaluations"]
_PASSED += ["posterior", "survived", "over"]


def _period(text: str) -> float | tuple[float, ...]:
    try:
        times = tuple(float(part) for part in text.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected T or T1:T2, not {text!r}") from None
    return times[0] if len(times) == 1 else times


def _finite(text: str) -> float:
    with suppress(ValueError):
        if math.isfinite(float(text)):
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a number, not {text!r}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="tvreliab", description="Time-variant structural reliability.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"tvreliab {tv.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    run = commands.add_parser(
        "run",
        help="compute the failure probability of a model script",
        description="Run a Python script that defines `model` and, optionally, `period`.",
        allow_abbrev=False,
    )
    run.add_argument("script", metavar="MODEL.py")
    when = run.add_mutually_exclusive_group()
    when.add_argument(
        "--period", type=_period, metavar="T", help="T or T1:T2; replaces the script's"
    )
    when.add_argument("--at", type=float, metavar="T", help="one instant, in place of a period")
    run.add_argument("--method", metavar="M", help="auto (the default), outcrossing, form, ...")
    run.add_argument("--inner", help="auto, form or sorm, for the outcrossing methods")
    run.add_argument("--rtol", type=float, metavar="X", help="target relative error (0.02)")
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
        "--target-beta", type=_finite, metavar="B", help="give a verdict; exit 1 if it is missed"
    )
    optimize = commands.add_parser(
        "optimize",
        help="find the cost-optimal design of a model script",
        description="Run a Python script that defines `model`, `costs` and `design`.",
        allow_abbrev=False,
    )
    optimize.add_argument("script", metavar="MODEL.py")
    optimize.add_argument("--method", metavar="M", help="auto (the default) or form")
    optimize.add_argument("--rtol", type=float, metavar="X", help="target relative error (0.01)")
    optimize.add_argument("--seed", type=int, metavar="N", help="for other random numbers")
    for command in (run, optimize):
        command.add_argument(
            "--set", action="append", default=[], metavar="NAME=VALUE", help="change a pm.Data"
        )
        command.add_argument("--json", action="store_true", help="print the result as JSON")
    init = commands.add_parser("init", help="list the bundled models, or copy one to this folder")
    init.add_argument("name", nargs="?", metavar="NAME")
    return parser


def _prior(model: Any, result: Any, options: dict[str, Any]) -> str:
    """The same question without what is given. Vague priors may leave it with no answer."""
    options = options | {"posterior": "prior", "survived": None, "over": None}
    try:
        return str(tv.failure_probability(model, result.period, **options))
    except ReliabilityError as error:
        return f"No result: {error}"


@contextmanager
def _script(arguments: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """Whatever the script prints must not get into the result, which shows its own warnings."""
    with redirect_stdout(sys.stderr), warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
        names = load(arguments.script)
        for assignment in arguments.set:
            assign(names["model"], assignment)
        warnings.simplefilter("ignore", ReliabilityWarning)
        yield names


def _options(arguments: argparse.Namespace) -> dict[str, Any]:
    return {n: v for n in _PASSED if (v := getattr(arguments, n, None)) is not None}


def _shown(result: Any, arguments: argparse.Namespace) -> str:
    if not arguments.json:
        return str(result)
    for warning in result.warnings:
        print(f"tvreliab: warning: {warning}", file=sys.stderr)
    return json.dumps(result.to_dict(), allow_nan=False)


def _verdict(result: Any, target: float) -> tuple[str, bool]:
    """Where no failure was seen, only an upper bound can meet the target."""
    allowed = math.erfc(target / math.sqrt(2)) / 2
    low, high = result.interval or (result.pf, result.pf or 1.0)
    met = (result.pf or high) <= allowed
    close = ", within the sampling error" * (low <= allowed < high)
    doubt = " Read the warnings before you rely on that." * bool(result.warnings)
    return f"Target beta {target:g} is {'met' if met else 'missed'}{close}.{doubt}", met


def _run(arguments: argparse.Namespace) -> tuple[str, int]:
    options = _options(arguments)
    with _script(arguments) as names:
        model, period = names["model"], names.get("period")
        if arguments.period is not None or arguments.at is not None:
            period = arguments.period
        if arguments.posterior is None:
            options.setdefault("survived", names.get("service_history"))
        result = tv.failure_probability(model, period, **options)
        text = _shown(result, arguments)
        if (result.data or result.survived) and not arguments.json:
            text = f"Prior\n{_prior(model, result, options)}\n\nUpdated\n{text}"
    if arguments.target_beta is None:
        return text, 0
    verdict, met = _verdict(result, arguments.target_beta)
    if arguments.json:
        print(f"tvreliab: {verdict}", file=sys.stderr)
    return text if arguments.json else f"{text}\n{verdict}", int(not met)


def _optimize(arguments: argparse.Namespace) -> tuple[str, int]:
    with _script(arguments) as names:
        if "costs" not in names or "design" not in names:
            raise ModelError(f"{arguments.script} must define `costs` and `design`.")
        own = {name: names[name] for name in ("max_failure_rate", "constraints") if name in names}
        result = tv.optimize(
            names["model"], names["costs"], names["design"], **own, **_options(arguments)
        )
    return _shown(result, arguments), 0


def _init(name: str | None) -> str:
    if name is None:
        rows = [f"  {name:<16}{title}" for name, title in bundled_titles().items()]
        return "\n".join(["Bundled models; `tvreliab init NAME` copies one here:", *rows])
    paths = copy_bundled(name)
    return f"Wrote {' and '.join(map(str, paths))}. Run it with: tvreliab run {paths[0]}"


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status is 0, 1 for a missed target, or 2 for an error that the user can mend."""
    arguments = _parser().parse_args(argv)
    try:
        command = {"run": _run, "optimize": _optimize}.get(arguments.command)
        text, status = command(arguments) if command else (_init(arguments.name), 0)
        print(text, flush=True)
    except ReliabilityError as error:
        print(f"tvreliab: error: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:  # the reader has gone, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    return status
