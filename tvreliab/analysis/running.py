"""What surrounds every analysis: quiet arithmetic, a progress bar, and raising the warnings."""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from time import monotonic
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from tvreliab.errors import ReliabilityWarning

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
            visible = console.is_terminal or console.is_jupyter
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


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def running(progressbar: bool = False) -> Iterator[Callable[[float], None]]:
    """Overflow and NaN are expected far out in normal space, and handled where they arise.

    The matrices here are small: a second BLAS thread gains nothing, and on a busy machine makes
    a run several times slower.
    """
    bar = _Bar()
    try:
        with np.errstate(all="ignore"), _thread_pools().limit(limits=1, user_api="blas"):
            yield bar if progressbar else lambda fraction: None
    finally:
        bar.close()


def announce(sentences: Iterable[str]) -> None:
    """Raise each warning at the user's own line, every time: Python would skip a repeat."""
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("tvreliab."):
        frame = frame.f_back
    for sentence in dict.fromkeys(sentences):
        warnings.warn_explicit(
            sentence,
            ReliabilityWarning,
            frame.f_code.co_filename,
            frame.f_lineno,
            frame.f_globals.get("__name__", "<unknown>"),
        )
