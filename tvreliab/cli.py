"""The `tvreliab` command."""

import argparse
import json
import math
import os
import shlex
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any, NamedTuple

import tvreliab as tv
from tvreliab.errors import ModelError, OptionError, ReliabilityError, ReliabilityWarning
from tvreliab.results.verdict import verdict
from tvreliab.scripts import assign, bundled_titles, copy_bundled, load, source_of
from tvreliab.views.files import checked

_PASSED = ["at", "method", "inner", "rtol", "seed", "limit_state", "max_evaluations"]
_PASSED += ["posterior", "survived", "over", "step"]


class _Outcome(NamedTuple):
    """What to print, the exit status, and the `details` that a report of the `result` takes."""

    text: str
    status: int
    result: Any
    details: dict[str, Any]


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
    run.add_argument("--annual", action="store_true", help="give each year's figure, and the worst")
    run.add_argument("--step", type=_finite, metavar="T", help="with --annual: in place of a year")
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
        type=_finite,
        metavar="B",
        help="give a verdict, for each year with --annual; exit 1 if it is missed",
    )
    where = run.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="share the work among N processes")
    where.add_argument("--scheduler", metavar="ADDRESS", help="send the work to this Dask cluster")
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
    optimize.add_argument(
        "--period", type=_period, metavar="T", help="max_failure_rate holds up to T, or in T1:T2"
    )
    optimize.add_argument(
        "--survived", type=_period, metavar="T", help="it stands, and nothing failed up to T"
    )
    for command in (run, optimize):
        command.add_argument(
            "--set", action="append", default=[], metavar="NAME=VALUE", help="change a pm.Data"
        )
        command.add_argument("--json", action="store_true", help="print the result as JSON")
        command.add_argument("--save", metavar="F.nc", help="write the result, for tv.load_result")
        command.add_argument("--report", metavar="F.html", help="write a self-contained report")
    init = commands.add_parser("init", help="list the bundled models, or copy one to this folder")
    init.add_argument("name", nargs="?", metavar="NAME")
    return parser


def _prior(analysis: Any, model: Any, result: Any, options: dict[str, Any]) -> Any:
    """The same question without what is given. Vague priors may leave it with no answer."""
    options = {name: x for name, x in options.items() if name != "over"}
    options |= {"posterior": "prior", "survived": None}
    options.setdefault("seed", result.seed)  # so that one seed repeats both
    try:
        return analysis(model, result.period, **options)
    except ReliabilityError as error:
        return f"No result: {error}"


@contextmanager
def _script(arguments: argparse.Namespace, doubts: list[str]) -> Iterator[dict[str, Any]]:
    """Whatever the script prints must not get into the result, which shows its own warnings.

    Those that the script raises are also added to `doubts`.
    """
    show = warnings.showwarning

    def note(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, ReliabilityWarning):
            doubts.append(str(message))
        show(message, category, *place, **more)

    with redirect_stdout(sys.stderr), warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
        warnings.showwarning = note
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


@contextmanager
def _executor(arguments: argparse.Namespace) -> Iterator[Any]:
    if arguments.workers is None and arguments.scheduler is None:
        yield None
        return
    from tvreliab.workers import launch

    launch.send_along(arguments.script)
    local = arguments.scheduler is None
    with (
        launch.processes(arguments.workers) if local else launch.cluster(arguments.scheduler) as own
    ):
        yield own


def _refuse_unused(arguments: argparse.Namespace) -> None:
    for name in ("at", "inner", "over") if arguments.annual else ("step",):
        if getattr(arguments, name) is not None:
            raise OptionError(
                f"--{name} cannot be used {'with' if arguments.annual else 'without'} --annual."
            )


def _run(arguments: argparse.Namespace, doubts: list[str]) -> _Outcome:
    _refuse_unused(arguments)
    options, prior = _options(arguments), None
    with _script(arguments, doubts) as names, _executor(arguments) as executor:
        options["executor"] = executor
        model, period = names["model"], names.get("period")
        if arguments.period is not None or arguments.at is not None:
            period = arguments.period
        if arguments.posterior is None:
            options.setdefault("survived", names.get("service_history"))
        analysis: Any = tv.annual_reliability if arguments.annual else tv.failure_probability
        if arguments.annual and period is None:
            raise OptionError(
                "--annual needs a period: define one in the script, or give --period."
            )
        result = analysis(model, period, **options)
        text = _shown(result, arguments)
        if (result.data or result.survived) and (arguments.report or not arguments.json):
            prior = _prior(analysis, model, result, options)
            text = text if arguments.json else f"Prior\n{prior}\n\nUpdated\n{text}"
    details = {"model": model, "prior": prior, "target_beta": arguments.target_beta}
    if arguments.target_beta is None:
        return _Outcome(text, 0, result, details)
    sentence, met = verdict(result, arguments.target_beta)
    if arguments.json:
        print(f"tvreliab: {sentence}", file=sys.stderr)
    text = text if arguments.json else f"{text}\n{sentence}"
    return _Outcome(text, int(not met), result, details)


def _optimize(arguments: argparse.Namespace, doubts: list[str]) -> _Outcome:
    with _script(arguments, doubts) as names:
        if "costs" not in names or "design" not in names:
            raise ModelError(f"{arguments.script} must define `costs` and `design`.")
        own = {name: names[name] for name in ("max_failure_rate", "constraints") if name in names}
        details = {name: names[name] for name in ("model", "costs", "design")}
        result = tv.optimize(**details, **own, period=arguments.period, **_options(arguments))
    return _Outcome(_shown(result, arguments), 0, result, details)


def _command(arguments: argparse.Namespace, seed: int | None) -> str:
    """What repeats the run, with the seed that it drew, and no folders."""
    name = Path(arguments.script).name
    words = ["tvreliab", arguments.command, f"./{name}" if name.startswith("-") else name]
    given = vars(arguments) | ({} if seed is None else {"seed": seed})
    words += ["--annual"] * bool(given.get("annual"))
    for option in ("period", *_PASSED, "set", "target_beta"):
        own = given.get(option)
        for value in own if isinstance(own, list) else [] if own is None else [own]:
            parts = value if isinstance(value, tuple) else [value]
            text = ":".join(
                repr(x).removesuffix(".0") if type(x) is float else str(x) for x in parts
            )
            flag = "--" + option.replace("_", "-")
            pair = [f"{flag}={text}"] if text.startswith("-") else [flag, text]
            words += ["--prior"] if option == "posterior" else pair
    return shlex.join(words)


def _outputs(arguments: argparse.Namespace) -> dict[str, Path]:
    keep, paths = {"the model script": arguments.script}, {}
    for name in ("save", "report"):
        if getattr(arguments, name) is not None:
            paths[name] = checked(getattr(arguments, name), f"--{name}", keep)
            keep[f"also the file of --{name}"] = paths[name]
    return paths


def _report(
    arguments: argparse.Namespace, outcome: _Outcome, path: Path, source: bytes, doubts: list[str]
) -> None:
    from tvreliab.views.report import Origin, write_report

    command = _command(arguments, outcome.result.seed)
    origin = Origin(Path(arguments.script).name, source, command, tuple(doubts))
    write_report(
        outcome.result, path, **outcome.details, options=_options(arguments), origin=origin
    )


def _analyse(arguments: argparse.Namespace) -> int:
    """The result is printed first, and each file is written whatever became of the others."""
    paths, source = _outputs(arguments), source_of(arguments.script)
    doubts: list[str] = []
    outcome = (_run if arguments.command == "run" else _optimize)(arguments, doubts)
    status = outcome.status
    try:
        print(outcome.text, flush=True)
    finally:
        for name, path in paths.items():
            try:
                with redirect_stdout(sys.stderr):
                    if name == "save":
                        outcome.result.save(path)
                    else:
                        _report(arguments, outcome, path, source, doubts)
            except ReliabilityError as error:
                print(f"tvreliab: error: --{name}: {error}", file=sys.stderr)
                status = 2
    return status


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
        if arguments.command != "init":
            return _analyse(arguments)
        print(_init(arguments.name), flush=True)
    except ReliabilityError as error:
        print(f"tvreliab: error: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:  # the reader has gone, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    return 0
