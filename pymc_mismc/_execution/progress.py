"""Progress with the time left: a bar in a terminal or notebook, plain lines in a log."""

import html
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from datetime import timedelta
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, TextColumn
from rich.progress import Progress as RichProgress

Show = Callable[[str, float | None], None]

_REDRAW_SECONDS = 0.2
# A log gets no lines closer together than this.
_FIRST_LINE_SECONDS = 10.0
# Nor further apart than this.
_LONGEST_SILENCE = 300.0
# More indices than this would not fit on a line.
_SHOWN_INDICES = 5


class Progress:
    """Any thread may report to it."""

    def __init__(self, visible: bool) -> None:
        self._visible, self._exits, self._lock = visible, ExitStack(), threading.Lock()
        self._show: Show | None = None
        self._plain = False
        self._began = self._phase_began = self._shown = time.perf_counter()
        self._text, self._total, self._done, self._note = "", 0.0, 0.0, ""
        self._solves: Counter[Any] = Counter()

    def __enter__(self) -> "Progress":
        if self._visible:
            console = Console(stderr=True)
            self._plain = not (console.is_jupyter or console.is_terminal)
            if self._plain:
                self._show = _log_line
            else:
                self._show = _notebook_bar() if console.is_jupyter else _bar(console, self._exits)
        return self

    def __exit__(self, kind: Any, error: Any, trace: Any) -> None:
        if kind is None:
            self._text, self._total, self._done = "Done", 1.0, 1.0
            self.tick(force=True)
        self._exits.close()

    def phase(self, text: str, work: float = 0.0) -> None:
        """Begin a phase, with its amount of work if that is known."""
        first = not self._text
        self._text, self._total, self._done = text, work, 0.0
        self._phase_began = time.perf_counter()
        self.tick(force=first or work > 0)

    def pilot_phase(self, text: str) -> None:
        self.phase(f"Pilot: {text}")

    def advance(self, work: float) -> None:
        self._done += work
        self.tick()

    def note(self, text: str) -> None:
        """Set the remark that ends every later line; an empty one removes it."""
        self._note = text
        self.tick()

    def solved(self, index: Any, count: int) -> None:
        """Count real solves at an index, which is None for an op that has none of its own."""
        with self._lock:
            self._solves[index] += count
        self.tick()

    def tick(self, force: bool = False) -> None:
        if self._show is None:
            return
        with self._lock:
            now = time.perf_counter()
            silence = min(max((now - self._began) / 5, _FIRST_LINE_SECONDS), _LONGEST_SILENCE)
            if not force and now - self._shown < (silence if self._plain else _REDRAW_SECONDS):
                return
            self._shown, share = now, self._done / self._total if self._total else None
            parts = [self._text, f"{_clock(now - self._began)} elapsed"]
            if share and share < 1:
                parts.append(f"{_clock((now - self._phase_began) * (1 / share - 1))} left")
            percent = f" ({share:.0%})" if self._plain and share is not None else ""
            remarks = [", ".join(parts) + percent, _solves_by_index(self._solves), self._note]
            self._show("; ".join(filter(None, remarks)), share)


def _solves_by_index(solves: Counter[Any]) -> str:
    """Such as "1,200 solves: 1,100 at 3, 100 at 4". Of many indices, the busiest are shown."""
    if not solves:
        return ""
    indices = [index for index, _ in solves.most_common() if index is not None]
    shown = sorted(indices[:_SHOWN_INDICES], key=lambda i: i if isinstance(i, tuple) else (i,))
    parts = [f"{solves[index]:,} at {index}" for index in shown]
    parts += ["..."] * (len(indices) > len(shown))
    return f"{solves.total():,} solves" + f": {', '.join(parts)}" * bool(parts)


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(min(seconds, 1e9))))


def _log_line(text: str, share: float | None) -> None:
    print(text, file=sys.stderr, flush=True)


def _bar(console: Console, exits: ExitStack) -> Show:
    columns = BarColumn(24), TextColumn("{task.description}", markup=False)
    bar = RichProgress(
        *columns, console=console, auto_refresh=False, redirect_stdout=False, redirect_stderr=False
    )
    exits.enter_context(bar)
    task = bar.add_task("", total=None)

    def show(text: str, share: float | None) -> None:
        total = None if share is None else 1.0
        bar.update(task, description=text, total=total, completed=share or 0.0, refresh=True)

    return show


def _notebook_bar() -> Show:
    """Plain HTML, since Rich's live display needs ipywidgets in a notebook."""
    from IPython.display import HTML, display

    handle = display(HTML(""), display_id=True)

    def show(text: str, share: float | None) -> None:
        value = "" if share is None else f" value='{share:.3f}'"
        handle.update(HTML(f"<progress{value}></progress> {html.escape(text)}"))

    return show
