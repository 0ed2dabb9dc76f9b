"""The progress bar of long commands."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress
from rich.text import Text

_SHOWN_AFTER = 1.0  # s


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share done, from 0 to 1. The bar shows only on a terminal, after a second."""
    console = Console(stderr=True)
    began = time.perf_counter()
    progress = Progress(console=console, transient=True, disable=not console.is_terminal)
    task = progress.add_task(Text(label).markup, total=1.0)

    def show(share: float) -> None:
        if time.perf_counter() - began > _SHOWN_AFTER:
            progress.start()
        progress.update(task, completed=share)

    try:
        yield show
    finally:
        if progress.live.is_started:
            progress.stop()
