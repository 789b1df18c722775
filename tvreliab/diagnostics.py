"""Diagnostics: what a method has noticed about its own result, each with a stable code.

Every warning of the package is made as a `Diagnostic`, merged by `merged` or `one_of_each`, and
raised by `announce`. Code decides by `Diagnostic.code`, and never by the wording of the message.
"""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from difflib import get_close_matches
from enum import StrEnum

from tvreliab.errors import OptionError, ReliabilityWarning


class Code(StrEnum):
    """The kinds of warning. Each member equals its text, so either can be used in a comparison.

    A released code keeps its meaning; the wording of a message may change. The page on diagnostics
    in the docs says what each code means, and what to do about it.

    Examples
    --------
    >>> tv.Code.RTOL_MISSED == "rtol-missed"
    True
    """

    # Sampling
    RTOL_MISSED = "rtol-missed"
    FEW_SAMPLES = "few-samples"
    NO_FAILURE_SEEN = "no-failure-seen"
    SAMPLERS_DISAGREE = "samplers-disagree"
    GRID_TOO_COARSE = "grid-too-coarse"
    HISTORIES_TOO_LONG = "histories-too-long"
    ALL_FAILED = "all-failed"

    # Design points
    SEVERAL_DESIGN_POINTS = "several-design-points"
    DESIGN_POINT_NOT_ISOLATED = "design-point-not-isolated"
    FAILURE_REGION_MISSED = "failure-region-missed"
    KINK = "kink"

    # Approximations and bounds
    APPROXIMATION_CONTRADICTED = "approximation-contradicted"
    APPROXIMATION_UNCHECKED = "approximation-unchecked"
    APPROXIMATION_INAPPLICABLE = "approximation-inapplicable"
    FORMULA_FALLBACK = "formula-fallback"
    CLUMPED_CROSSINGS = "clumped-crossings"
    RANDOM_RATE_LAGS = "random-rate-lags"
    INNER_NOT_CONVERGED = "inner-not-converged"
    TIME_INTEGRAL_UNSETTLED = "time-integral-unsettled"
    BOUND_INVALID = "bound-invalid"
    BOUND_ABOVE_ONE = "bound-above-one"

    # The model
    G_UNDEFINED = "g-undefined"
    G_JUMPS = "g-jumps"
    TOO_FEW_PULSE_SLOTS = "too-few-pulse-slots"
    FROZEN_INCREMENTS = "frozen-increments"
    CALENDAR_START = "calendar-start"
    INTEGER_OVERFLOW = "integer-overflow"

    # Data
    RECORD_IRREGULAR = "record-irregular"
    RECORD_TIMES_ASSUMED = "record-times-assumed"
    MAXIMA_REPEAT = "maxima-repeat"
    PRIOR_CONTRADICTED = "prior-contradicted"
    POSTERIOR_IRREGULAR = "posterior-irregular"
    POSTERIOR_TAIL = "posterior-tail"
    GIVEN_POSTERIOR_POOR = "given-posterior-poor"
    SURVIVAL_UNLIKELY = "survival-unlikely"

    # Surrogates
    SURROGATE_INACCURATE = "surrogate-inaccurate"
    SURROGATE_UNTESTED = "surrogate-untested"

    # Lifetimes
    MEAN_LIFE_INFINITE = "mean-life-infinite"
    HEAVY_TAIL = "heavy-tail"
    LIFE_EXTRAPOLATED = "life-extrapolated"
    MODEL_INVALID_LATER = "model-invalid-later"
    LIFE_BEYOND_PERIOD = "life-beyond-period"
    EARLY_FAILURES_MISSED = "early-failures-missed"
    REDRAWS_AVERAGED = "redraws-averaged"
    TRANSFORM_NOT_STORED = "transform-not-stored"

    # Decisions
    NOT_WORTH_BUILDING = "not-worth-building"
    FAILURE_AT_START = "failure-at-start"
    HISTORY_ASSUMED = "history-assumed"
    DAMAGE_OVERSTATED = "damage-overstated"
    DESIGN_PARAMETER_UNUSED = "design-parameter-unused"
    DESIGN_NOT_SMOOTH = "design-not-smooth"
    GRADIENT_ROUNDED = "gradient-rounded"
    OPTIMUM_UNSETTLED = "optimum-unsettled"
    SEVERAL_SOLUTIONS = "several-solutions"
    LIMIT_WEAKENS_DESIGN = "limit-weakens-design"
    TARGET_JUMPED = "target-jumped"
    FACTOR_UNDEFINED = "factor-undefined"

    # Sweeps and plots
    POINTS_FAILED = "points-failed"
    POINTS_HAVE_WARNINGS = "points-have-warnings"

    # A sentence from a file that was saved before warnings had codes
    UNCLASSIFIED = "unclassified"


@dataclass(frozen=True)
class Diagnostic:
    """One warning about a result. A result's `diagnostics` are in the order of its `warnings`.

    Parameters
    ----------
    code
        The kind of warning, a `tv.Code`. It is stable between releases.
    message
        The sentence for the reader, with the figures of this case and the cure.
    subject
        The variable, or the part of the analysis, that it is about; empty for the whole result.

    Examples
    --------
    >>> diagnostic = tv.Diagnostic(tv.Code.KINK, "A design point lies on a kink.")
    >>> diagnostic.code == "kink"
    True
    >>> print(diagnostic)
    A design point lies on a kink.
    """

    code: Code
    message: str
    subject: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "code", _code_of(self.code))  # a file holds the code as text

    def __str__(self) -> str:
        return self.message


def _code_of(text: str) -> Code:
    try:
        return Code(text)
    except ValueError:
        close = get_close_matches(str(text).lower(), [code.value for code in Code], 1)
        hint = f"Did you mean {close[0]!r}?" if close else "The codes are those of tv.Code."
        raise OptionError(f"{text!r} is not the code of a warning. {hint}") from None


def about(part: str, diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    """The diagnostics of a part of an analysis, such as "the service history", saying so."""
    return [
        replace(
            found,
            message=f"For {part}: {found.message}",
            subject=f"{found.subject}, in {part}" if found.subject else part,
        )
        for found in diagnostics
    ]


def codes_of(diagnostics: Iterable[Diagnostic]) -> set[Code]:
    return {found.code for found in diagnostics}


def merged(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    """In their order, without exact repeats."""
    return list(dict.fromkeys(diagnostics))


def one_of_each(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    """The first of each code and subject, where stages of one job repeat it with other figures."""
    kept: dict[tuple[Code, str], Diagnostic] = {}
    for found in diagnostics:
        kept.setdefault((found.code, found.subject), found)
    return list(kept.values())


def table_cells(diagnostics: Iterable[Diagnostic]) -> dict[str, str]:
    """The cells "warnings" and "codes" of a table's row. Spaces separate the entries of each."""
    distinct = merged(diagnostics)
    return {
        "warnings": " ".join(found.message for found in distinct),
        "codes": " ".join(dict.fromkeys(found.code.value for found in distinct)),
    }


_COLLECTED: ContextVar[list[Diagnostic] | None] = ContextVar("collected", default=None)
_IGNORED: ContextVar[frozenset[Code]] = ContextVar("ignored", default=frozenset())


@contextmanager
def collecting() -> Iterator[list[Diagnostic]]:
    """Collect what is announced, in place of raising it. Unlike a filter, it is safe in threads."""
    collected: list[Diagnostic] = []
    token = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)


@contextmanager
def ignore_warnings(*codes: Code | str) -> Iterator[None]:
    """Within this `with` block, do not raise the warnings that have one of these codes.

    They stay in each result's `warnings` and `diagnostics`, and so in its report and its file.

    Parameters
    ----------
    *codes
        One or more members of `tv.Code`, or their texts.

    Returns
    -------
    A context manager. It acts on the thread that enters it.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     g = tv.limit_state("g", 3 - abs(tv.Normal("sway", mean=0, std=1)))
    >>> with tv.ignore_warnings("several-design-points"):
    ...     result = tv.form(model)
    >>> [diagnostic.code.value for diagnostic in result.diagnostics]
    ['several-design-points']
    """
    if not codes:
        raise OptionError("Name the codes to ignore, as in tv.ignore_warnings('rtol-missed').")
    token = _IGNORED.set(_IGNORED.get() | {_code_of(code) for code in codes})
    try:
        yield
    finally:
        _IGNORED.reset(token)


def announce(diagnostics: Iterable[Diagnostic]) -> None:
    """Raise each as a `ReliabilityWarning` at the user's own line.

    No registry is passed to `warn_explicit`, so that Python does not skip a repeated warning.
    """
    if (collected := _COLLECTED.get()) is not None:
        collected += diagnostics
        return
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("tvreliab."):
        frame = frame.f_back
    for found in merged(diagnostics):
        if found.code not in _IGNORED.get():
            warning = ReliabilityWarning(found.message)
            warning.code = found.code
            warnings.warn_explicit(
                warning,
                ReliabilityWarning,
                frame.f_code.co_filename,
                frame.f_lineno,
                frame.f_globals.get("__name__", "<unknown>"),
            )
