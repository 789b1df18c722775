"""Put what is known of the surrogates' error into an estimate, and into its warnings."""

import numpy as np

from tvreliab.calls.session import Session
from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.instant.estimate import Estimate, interval_of
from tvreliab.surrogates.training import Training

CURE = "Raise max_evaluations, or let the function return each smooth response on its own."
_LARGEST_ERROR = 3.0  # a relative error that says no more than any larger one


def function_names(session: Session) -> str:
    return " and ".join(dict.fromkeys(site.function.name for site in session.surrogates))


def training_diagnostics(
    training: Training, session: Session, ending: str = ""
) -> list[Diagnostic]:
    """A warning, with a further sentence as its `ending`, unless the surrogates are trusted.

    The tests show how large an error may be, and not on which side it lies.
    """
    if training.trusted:
        return []
    if training.leads:
        reason = "it does not explain all the failures that the function showed"
    elif training.error < 1:
        reason = f"the last ones showed an error of about {training.error:.0%} in pf"
    else:
        reason = "the last ones put no bound on its error"
    message = (
        f"The surrogate of {function_names(session)} did not pass its tests in {session.calls:,} "
        f"calls: {reason}. What rests on it may be wrong in either direction. {ending}"
    )
    return [Diagnostic(Code.SURROGATE_INACCURATE, message.rstrip())]


def add_surrogate_error(estimate: Estimate, error: float) -> None:
    """Combine the relative `error` with the estimate's sampling error, as independent errors."""
    error = min(error, _LARGEST_ERROR)
    if estimate.std_error is not None and estimate.value:
        estimate.std_error = float(np.hypot(estimate.std_error, error * estimate.value))
        estimate.interval = interval_of(estimate.value, estimate.std_error)
        if estimate.account is not None:
            estimate.account = estimate.account.scaled(1.0, error)
    estimate.details["surrogate error"] = error
