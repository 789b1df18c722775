"""What surrounds every analysis: quiet arithmetic and a progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from time import monotonic
from typing import Any

import numpy as np

from tvreliab.calls.session import Session, current, opened
from tvreliab.numeric.fast import keep_memory
from tvreliab.workers.threads import one_blas_thread

PATIENCE = 2.0  # seconds before a progress bar appears


class _Bar:
    def __init__(self) -> None:
        self.begun = monotonic()
        self.shown: Any = None

    def __call__(self, fraction: float) -> None:
        if self.shown is None and monotonic() - self.begun >= PATIENCE:
            from rich.console import Console
            from rich.progress import Progress

            console = Console(file=None, stderr=True)
            visible = bool(find_spec("ipywidgets")) if console.is_jupyter else console.is_terminal
            self.shown = Progress(
                console=console, transient=True, disable=not visible, redirect_stdout=False
            )
            self.shown.add_task("Sampling", total=1.0)
            self.shown.start()
        if self.shown is not None:
            self.shown.update(self.shown.task_ids[0], completed=min(fraction, 1.0))

    def close(self) -> None:
        if self.shown is not None and not self.shown.disable:
            self.shown.stop()


@contextmanager
def running(
    progressbar: bool = False, session: Session | None = None
) -> Iterator[Callable[[float], None]]:
    """Overflow and NaN are expected far out in normal space, and handled where they arise.

    With no `session` of its own, an analysis keeps the surrogates that stand in around it.
    """
    keep_memory()
    bar, session = _Bar(), session or Session(surrogates=current().surrogates)
    try:
        with np.errstate(all="ignore"), one_blas_thread(), opened(session):
            yield bar if progressbar else lambda fraction: None
    finally:
        bar.close()
