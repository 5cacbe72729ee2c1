"""Show how far a run is, on standard error."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from mdr_bench.report.text import printable

_SECONDS_BETWEEN_LINES = 30


class Display:
    """A progress bar in a terminal, and a line now and then in a log file or a notebook."""

    def __init__(self, shown: bool) -> None:
        self._console = Console(
            stderr=True,
            quiet=not shown,
            force_jupyter=False,
            markup=False,
            emoji=False,
            highlight=False,
        )

    def say(self, text: str) -> None:
        """Print a notice."""
        self._console.print(printable(text), soft_wrap=True)

    @contextmanager
    def bar(
        self, name: str, done: int, total: int, unit: str = "replications"
    ) -> Iterator[Callable[[str], None]]:
        """Yield a function to call with the study's name after each replication."""
        live = self._console.is_terminal and not self._console.quiet
        progress = Progress(
            TextColumn("{task.description}"),
            BarColumn(),
            MofNCompleteColumn(),
            TimeRemainingColumn(elapsed_when_finished=True),
            console=self._console,
            refresh_per_second=4,
            redirect_stdout=False,
            disable=not live,
        )
        task = progress.add_task(name, completed=done, total=total)
        last_line = time.monotonic()

        def advance(study: str) -> None:
            nonlocal done, last_line
            done += 1
            progress.update(task, completed=done, description=study)
            if not live and (
                done == total or time.monotonic() > last_line + _SECONDS_BETWEEN_LINES
            ):
                self.say(f"{study}: {done:,}/{total:,} {unit}")
                last_line = time.monotonic()

        if not live:
            yield advance
            return
        with progress:
            yield advance
