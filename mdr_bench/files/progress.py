"""Show, on standard error, how far the long passes of an evaluation are."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from mdr_bench.kernels.threads import watched

#: Seconds that a pass must last to get a bar, and between the lines of a log file or a notebook.
BAR_AFTER, LINE_EVERY = 1.0, 15.0


class _Display:
    """One bar at a time in a terminal, and a line now and then elsewhere."""

    def __init__(self, files: str = "") -> None:
        #: What is done to the files, if it is they that are counted.
        self.files = files
        self.lock, self.live = threading.Lock(), sys.stderr is not None and sys.stderr.isatty()
        self.passes, self.last_line = 0, 0.0
        #: The start of the pass that is shown, which tells it from any that run beside it.
        self.shown: float | None = None
        self.bar: Any = None

    def update(self, start: float, done: float, total: int) -> None:
        now = time.monotonic()
        with self.lock:
            if self.shown is None and done < total and now - start >= BAR_AFTER:
                self.shown, self.passes = start, self.passes + 1
                self.last_line = self.last_line or start
            if self.shown != start:
                return
            name = f"Pass {self.passes}"
            if self.files:
                name = f"{self.files} file {min(int(done) + 1, total):,} of {total:,}"
            if self.live:
                self._draw(name, done, total)
            elif now - self.last_line >= LINE_EVERY:
                left = (now - start) * (total - done) / done
                print(f"{name}: {done / total:.0%}, about {left:,.0f} s left", file=sys.stderr)
                self.last_line = now
            if done == total:
                self.close()

    def _draw(self, name: str, done: float, total: int) -> None:
        from rich.console import Console
        from rich.progress import Progress

        if self.bar is None:
            self.bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
            self.bar.add_task(name, total=total, completed=done)
            self.bar.start()
        self.bar.update(self.bar.task_ids[0], completed=done, description=name)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.stop()
        self.bar = self.shown = None


@contextmanager
def showing_progress() -> Iterator[None]:
    """Show any pass that turns out to be long. Short ones print nothing."""
    display = _Display()
    try:
        with watched(display.update):
            yield
    finally:
        display.close()


@contextmanager
def showing_files(doing: str, n_files: int) -> Iterator[Callable[[float], None]]:
    """Yield a function that hears how many files are done. It silences the passes inside."""
    display = _Display(doing)
    try:
        with watched(None):
            yield partial(display.update, time.monotonic(), total=n_files)
    finally:
        display.close()
