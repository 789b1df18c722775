"""The steps of a yearly analysis, their figures, and what is doubtful about those."""

import numpy as np

from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.errors import OptionError
from tvreliab.instant.estimate import Estimate
from tvreliab.methods.stepwise import NONE_LEFT
from tvreliab.numeric.account import Account
from tvreliab.numeric.arrays import Array, ratio
from tvreliab.results.annual import steps_in_words

MAX_STEPS = 2000  # more than any service life in years: the unit of time is then likely wrong
_HUGE_COUNT = 1e18  # stands in for an infinite number of steps, which is no integer
_NEARLY_WHOLE = 0.02  # a remainder under this share of a step is part of the last one

# An error up to this many times rtol passes without a warning. Each step's error is itself an
# estimate, so among many steps some end a little above their target.
_TOLERATED_EXCESS = 1.3

# A surrogate is tested where the period's failures lie, and so hardly at all for a step whose pf is
# below this share of the worst step's.
_RARE_SHARE = 1e-3


def steps_of(start: float, end: float, step: float) -> Array:
    """The times at which the steps begin and end. The last step may be shorter."""
    steps_that_fit = min((end - start) / step, _HUGE_COUNT)
    count = max(int(np.ceil(steps_that_fit - _NEARLY_WHOLE)), 1)
    if count > MAX_STEPS:
        raise OptionError(
            f"The period has {count:,} steps of {step:g}, and the limit is {MAX_STEPS:,}. Give a "
            "longer step. If the model's time is not in years, declare that with tv.time(unit=...)."
        )
    return np.append(start + step * np.arange(count), end)


def step_figures(account: Account) -> tuple[Array, Array]:
    """(steps,): each one's pf given survival to its start, and the standard error of that.

    Both are NaN for a step that all but no structure lives to see.
    """
    account = account.from_the_start()
    pf, errors = account.conditional()
    alive_before = 1 - (account.failed - account.steps)
    none_left = alive_before < NONE_LEFT
    return np.where(none_left, np.nan, pf), np.where(none_left, np.nan, errors)


def step_diagnostics(
    times: Array, estimate: Estimate, rtol: float, budget_spent: bool
) -> list[Diagnostic]:
    """Warn of the steps between `times` that have no figure, or one that is in doubt."""
    assert estimate.account is not None
    pf, errors = step_figures(estimate.account)
    ends = times[1:]
    diagnostics = []

    none_left = np.isnan(pf)
    if none_left.any():
        message = (
            f"The structure is all but certain to have failed by time "
            f"{times[none_left.argmax()]:g}, so the later steps have no figure."
        )
        diagnostics.append(Diagnostic(Code.ALL_FAILED, message))

    unseen = pf == 0
    if estimate.method == "path-sampling" and np.any(pf > 0):
        # It gives a zero no error where no state that it tried was failed at all. That zero is
        # true, as in a year in which no load is redrawn.
        unseen &= errors > 0
    if unseen.any():
        message = (
            f"No first failure was seen in {steps_in_words(ends, unseen)}. pf is given as 0 there, "
            "which may be too low."
        )
        diagnostics.append(Diagnostic(Code.NO_FAILURE_SEEN, message))

    relative_errors = ratio(errors, pf)
    rough = relative_errors > _TOLERATED_EXCESS * rtol
    if rough.any():
        cure = " Raise max_evaluations to go on." if budget_spent else ""
        message = (
            f"In {steps_in_words(ends, rough)}, the relative error is up to "
            f"{relative_errors[rough].max():.2g}, above rtol={rtol:g}.{cure}"
        )
        diagnostics.append(Diagnostic(Code.RTOL_MISSED, message))

    if "surrogate error" in estimate.details:
        rare = pf < _RARE_SHARE * np.nanmax(pf)
        if rare.any():
            message = (
                "The surrogates were tested where the period's failures lie, so their error in "
                f"{steps_in_words(ends, rare)} is not known. Analyse those on their own."
            )
            diagnostics.append(Diagnostic(Code.SURROGATE_UNTESTED, message))
    return diagnostics
