"""The `tvreliab` command.

Standard output holds the result alone, so that a program can read it. Whatever else is printed,
by the user's script too, goes to standard error.

`tvreliab --help` and `tvreliab init` must not wait for PyMC, so whatever is slow to import is
imported where it is used. The names under `tv.` are imported on first use.
"""

import argparse
import dataclasses
import json
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from enum import IntEnum
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TextIO, TypeAlias

import tvreliab as tv
from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.errors import ModelError, OptionError, ReliabilityError, ReliabilityWarning
from tvreliab.flags import analysis_options, command_to_repeat, make_parser, refuse_unused_flags
from tvreliab.scripts import bundled_titles, copy_bundled, run_script, set_data, source_of
from tvreliab.views.files import checked

if TYPE_CHECKING:
    from tvreliab.hints import Model, Workers

_RunResult: TypeAlias = "tv.ProbabilityResult | tv.AnnualResult"
_Result: TypeAlias = "_RunResult | tv.CostResult"


class _Status(IntEnum):
    """The exit status. The last two are 128 plus the number of the signal, as a shell gives."""

    SUCCESS = 0
    TARGET_MISSED = 1
    USER_ERROR = 2
    INTERRUPTED = 130
    BROKEN_PIPE = 141


class _Script(NamedTuple):
    """The `names` that the user's script defines, and the `warnings` that it has raised itself."""

    names: dict[str, Any]
    warnings: list[Diagnostic | str]


class _Outcome(NamedTuple):
    """What an analysis gives to print, to save and to report."""

    result: _Result
    text: str
    status: _Status
    script: _Script
    prior: "_RunResult | str | None" = None  # a text says why there is none


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status is 0, 1 for a missed target, or 2 for an error that the user can mend."""
    arguments = make_parser().parse_args(argv)
    try:
        status = _init(arguments.name) if arguments.command == "init" else _analyse(arguments)
    except ReliabilityError as error:
        _tell(f"error: {error}")
        status = _Status.USER_ERROR
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python's last flush must not fail on that again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = _Status.BROKEN_PIPE
    except KeyboardInterrupt:
        status = _Status.INTERRUPTED
    return int(status)


def _tell(message: str) -> None:
    print(f"tvreliab: {message}", file=sys.stderr)


def _init(name: str | None) -> _Status:
    """`tvreliab init`: list the bundled models, or copy one."""
    if name is None:
        rows = [f"  {model:<16}{title}" for model, title in bundled_titles().items()]
        text = "\n".join(["Bundled models; `tvreliab init NAME` copies one here:", *rows])
    else:
        paths = copy_bundled(name)
        text = f"Wrote {' and '.join(map(str, paths))}. Run it with: tvreliab run {paths[0]}"
    print(text, flush=True)
    return _Status.SUCCESS


def _analyse(arguments: argparse.Namespace) -> _Status:
    """The result is printed first, and each file is written whatever became of the others."""
    paths = _checked_output_paths(arguments)
    source = source_of(arguments.script)  # as it is run: the user may edit it in the meantime
    outcome = _run(arguments) if arguments.command == "run" else _optimize(arguments)
    status = outcome.status
    try:
        print(outcome.text, flush=True)
    finally:
        for flag, path in paths.items():
            try:
                with redirect_stdout(sys.stderr):
                    if flag == "--save":
                        outcome.result.save(path)
                    else:
                        _write_report(arguments, outcome, path, source)
            except ReliabilityError as error:
                _tell(f"error: {flag}: {error}")
                status = _Status.USER_ERROR
    return status


def _run(arguments: argparse.Namespace) -> _Outcome:
    """`tvreliab run`: the failure probability, its prior if it is updated, and the verdict."""
    from tvreliab.results.verdict import verdict

    refuse_unused_flags(arguments)
    with _loaded_script(arguments) as script, _executor(arguments) as executor:
        model = script.names["model"]
        period = _period_to_run(arguments, script)
        options = analysis_options(arguments) | {"executor": executor}
        if arguments.posterior is None:
            options.setdefault("survived", script.names.get("service_history"))
        analysis: Callable[..., _RunResult] = tv.failure_probability
        if arguments.annual:
            analysis = tv.annual_reliability
        result = analysis(model, period, **options)
        text = _result_for_output(result, arguments.json)

        prior = None
        prior_is_shown = arguments.report or not arguments.json
        if (result.data or result.survived) and prior_is_shown:
            prior = _prior_result(analysis, model, result, options)
            if not arguments.json:
                prior_text = prior if isinstance(prior, str) else _text_with_codes(prior)
                text = f"Prior\n{prior_text}\n\nUpdated\n{text}"

    status = _Status.SUCCESS
    if arguments.target_beta is not None:
        sentence, is_met = verdict(result, arguments.target_beta)
        if arguments.json:
            _tell(sentence)
        else:
            text = f"{text}\n{sentence}"
        if not is_met:
            status = _Status.TARGET_MISSED
    return _Outcome(result, text, status, script, prior)


def _period_to_run(arguments: argparse.Namespace, script: _Script) -> object:
    """The script's period, unless `--period` or `--at` replaces it."""
    if arguments.period is not None or arguments.at is not None:
        return arguments.period
    period = script.names.get("period")
    if arguments.annual and period is None:
        raise OptionError("--annual needs a period: define one in the script, or give --period.")
    return period


def _prior_result(
    analysis: Callable[..., _RunResult],
    model: "Model",
    updated: _RunResult,
    options: dict[str, Any],
) -> "_RunResult | str":
    """The same question without the data and the service history, or why that has no answer.

    Vague priors may leave it with none, which must not cost the user the updated result.
    """
    options = options | {"posterior": "prior", "survived": None}
    options.pop("over", None)
    options.setdefault("seed", updated.seed)  # so that one seed repeats both
    try:
        return analysis(model, updated.period, **options)
    except ReliabilityError as error:
        return f"No result: {error}"


def _optimize(arguments: argparse.Namespace) -> _Outcome:
    """`tvreliab optimize`: the cost-optimal design."""
    with _loaded_script(arguments) as script:
        names = script.names
        if "costs" not in names or "design" not in names:
            raise ModelError(f"{arguments.script} must define `costs` and `design`.")
        limits = {
            name: names[name] for name in ("max_failure_rate", "constraints") if name in names
        }
        result = tv.optimize(
            names["model"],
            names["costs"],
            names["design"],
            period=arguments.period,
            **limits,
            **analysis_options(arguments),
        )
    return _Outcome(result, _result_for_output(result, arguments.json), _Status.SUCCESS, script)


@contextmanager
def _loaded_script(arguments: argparse.Namespace) -> Iterator[_Script]:
    """Run the script and apply `--set`. Until the block ends, `print` goes to standard error.

    The script's own warnings, as on reading a record, are shown and kept for the report. Those of
    the analysis are not raised, since the result shows them.
    """
    script_warnings: list[Diagnostic | str] = []
    show = warnings.showwarning

    def keep_and_show(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        if isinstance(message, ReliabilityWarning):
            text, code = str(message), message.code
            script_warnings.append(Diagnostic(code, text) if isinstance(code, Code) else text)
            message = _with_code(text, code)
        show(message, category, filename, lineno, file, line)

    with redirect_stdout(sys.stderr), warnings.catch_warnings():
        # ArviZ 0 announces its next version whenever PyMC imports it.
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
        warnings.showwarning = keep_and_show
        names = run_script(arguments.script)
        for assignment in arguments.set:
            set_data(names["model"], assignment)
        warnings.simplefilter("ignore", ReliabilityWarning)
        yield _Script(names, script_warnings)


@contextmanager
def _executor(arguments: argparse.Namespace) -> Iterator["Workers | None"]:
    """The processes of `--workers`, the cluster of `--scheduler`, or None for this process."""
    if arguments.workers is None and arguments.scheduler is None:
        yield None
        return
    from tvreliab.workers import launch

    launch.send_along(arguments.script)
    if arguments.scheduler is None:
        with launch.processes(arguments.workers) as pool:
            yield pool
    else:
        with launch.cluster(arguments.scheduler) as client:
            yield client


def _result_for_output(result: _Result, as_json: bool) -> str:
    """The text for standard output. With JSON, the warnings also go to standard error."""
    if not as_json:
        return _text_with_codes(result)
    for diagnostic in result.diagnostics:
        _tell(f"warning: {_with_code(diagnostic.message, diagnostic.code)}")
    return json.dumps(result.to_dict(), allow_nan=False)


def _text_with_codes(result: _Result) -> str:
    """The result as it prints, with each warning's code after it."""
    coded = tuple(_with_code(entry.message, entry.code) for entry in result.diagnostics)
    return str(dataclasses.replace(result, warnings=coded))


def _with_code(message: str, code: str) -> str:
    """The code comes last, so that a script which matches the start of a line is not disturbed."""
    return f"{message} [{code}]"


def _checked_output_paths(arguments: argparse.Namespace) -> dict[str, Path]:
    """The files to write, by flag. They are checked first, so that a typing error costs no run."""
    keep: dict[str, str | Path] = {"the model script": arguments.script}
    paths = {}
    for flag, name in (("--save", arguments.save), ("--report", arguments.report)):
        if name is not None:
            paths[flag] = checked(name, flag, keep)
            keep[f"also the file of {flag}"] = paths[flag]
    return paths


def _write_report(
    arguments: argparse.Namespace, outcome: _Outcome, path: Path, source: bytes
) -> None:
    """The report, with the script's `source` and the command that repeats the run."""
    from tvreliab.views.report import Origin, write_report

    names = outcome.script.names
    is_optimum = arguments.command == "optimize"
    origin = Origin(
        name=Path(arguments.script).name,
        source=source,
        command=command_to_repeat(arguments, outcome.result.seed),
        warnings=tuple(outcome.script.warnings),
    )
    write_report(
        outcome.result,
        path,
        names["model"],
        target_beta=None if is_optimum else arguments.target_beta,
        prior=outcome.prior,
        costs=names["costs"] if is_optimum else None,
        design=names["design"] if is_optimum else None,
        options=analysis_options(arguments),
        origin=origin,
    )
