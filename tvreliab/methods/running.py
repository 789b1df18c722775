"""What surrounds every analysis: quiet arithmetic, one BLAS thread, a session, a progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from time import monotonic
from typing import TYPE_CHECKING

import numpy as np

from tvreliab.calls.session import Session, current, opened
from tvreliab.numeric.fast import keep_memory
from tvreliab.workers.threads import one_blas_thread

if TYPE_CHECKING:
    from rich.progress import Progress

PATIENCE = 2.0  # seconds before a progress bar appears, so that quick analyses do not flicker


def _started_display() -> "Progress":
    """A bar on stderr. It stays unseen in a log file, or in a notebook that cannot redraw it."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(file=None, stderr=True)
    visible = bool(find_spec("ipywidgets")) if console.is_jupyter else console.is_terminal
    display = Progress(console=console, transient=True, disable=not visible, redirect_stdout=False)
    display.add_task("Sampling", total=1.0)
    display.start()
    return display


class _ProgressBar:
    """It is called with the fraction done, and appears once the analysis has taken a while."""

    def __init__(self) -> None:
        self.begun = monotonic()
        self.display: Progress | None = None

    def __call__(self, fraction: float) -> None:
        if self.display is None and monotonic() - self.begun >= PATIENCE:
            self.display = _started_display()
        if self.display is not None:
            self.display.update(self.display.task_ids[0], completed=min(fraction, 1.0))

    def close(self) -> None:
        if self.display is not None and not self.display.disable:
            self.display.stop()


@contextmanager
def running(
    progressbar: bool = False, session: Session | None = None
) -> Iterator[Callable[[float], None]]:
    """The context of an analysis. It yields a function that takes the fraction done.

    NumPy does not warn within it: overflow and NaN are expected far out in normal space, and are
    handled where they arise. With no `session` of its own, an analysis keeps the surrogates that
    stand in around it.
    """
    keep_memory()
    bar = _ProgressBar()
    session = session or Session(surrogates=current().surrogates)
    try:
        with np.errstate(all="ignore"), one_blas_thread(), opened(session):
            yield bar if progressbar else lambda fraction: None
    finally:
        bar.close()
