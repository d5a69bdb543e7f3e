"""One progress bar for a long run, fed by the log records of pyMOR and of this package.

While a run lasts, a filter on pyMOR's console handlers hands their records to a `_Display`. Handlers that the user has
added get every record as before, and a log level above INFO turns the display off.
"""

import logging
import math
import os
import re
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from pymor.core.logger import ColoredFormatter

#: A run that ends within so many seconds shows nothing.
QUIET_SECONDS = 2.0
#: The bar is drawn this often, so that its clock runs on during a long factorization.
_REFRESH_SECONDS = 0.25

#: A log message that matches this tells how far a step has come, and how far it has to go.
_COUNT_PATTERN = re.compile(r'([\d.]+) of (?:at most )?(\d+) (?:digits|frequencies)')
#: This matches the escape codes with which pyMOR colours its messages.
_COLOUR_PATTERN = re.compile(r'\x1b\[[\d;]*m')
#: The run that has the display holds this lock. Runs inside or beside it add their records to it.
_display_lock = threading.Lock()


@contextmanager
def progress(title: str, *, log_all: bool = False) -> Iterator[None]:
    """Show the progress of a block or, as a decorator, of a function.

    A file or pipe gets plain lines instead of a bar. With `log_all`, it gets them from the start.
    """
    if not _display_lock.acquire(blocking=False):
        yield
        return
    with ExitStack() as stack:
        stack.callback(_display_lock.release)
        display = _Display(title, log_all)
        for handler in _console_handlers():
            handler.addFilter(display)
            stack.callback(handler.removeFilter, display)
        if display.screen is not None and logging.getLogger('pymor.spa').isEnabledFor(logging.INFO):
            stack.enter_context(display.drawing())
        yield


def describe_digits(error: float, goal: float) -> str:
    """Say how far a relative error has come on its way from 1 to the goal. A request may be content sooner."""
    needed = max(1, math.ceil(round(-math.log10(goal), 6)))
    reached = min(needed, -math.log10(max(error, goal))) if error < 1 else 0
    return f'{reached:.1f} of at most {needed} digits'


def _console_handlers() -> list[logging.Handler]:
    """Return the handlers that pyMOR itself has added to its loggers."""
    loggers = [logger for name, logger in list(logging.root.manager.loggerDict.items()) if name.startswith('pymor')]
    return [
        handler
        for logger in loggers
        for handler in getattr(logger, 'handlers', ())
        if type(handler) is logging.StreamHandler and isinstance(handler.formatter, ColoredFormatter)
    ]


def _screen() -> Any:
    """Return the stream on which a line can be drawn again, if there is one."""
    if type(sys.stdout).__module__.startswith('ipykernel'):
        return sys.stdout  # a notebook paints stderr red
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    return sys.stderr if is_terminal and os.environ.get('TERM') != 'dumb' else None


class _Display(logging.Filter):
    """A filter that takes all records from a handler, and shows them in a progress bar or as plain lines."""

    def __init__(self, title: str, log_all: bool) -> None:
        super().__init__()
        self.screen = _screen()
        self._title = title
        self._log_all = log_all
        self._start = time.perf_counter()
        self._message = ''
        self._bar: Any = None
        self._formatter = ColoredFormatter()

    def filter(self, record: logging.LogRecord) -> bool:
        is_progress = logging.DEBUG < record.levelno < logging.WARNING
        if is_progress and self.screen is not None:
            self._message = ' '.join(record.getMessage().split())
            return False
        is_long_run = time.perf_counter() - self._start >= QUIET_SECONDS
        if not is_progress or self._log_all or is_long_run:
            self._clear()
            print(_COLOUR_PATTERN.sub('', self._formatter.format(record)), file=sys.stderr)
        return False

    @contextmanager
    def drawing(self) -> Iterator[None]:
        """Draw the bar from a thread of its own while the block runs, and clear it before each warning."""
        from tqdm import tqdm

        class Bar(tqdm):
            """A bar without tqdm's monitor thread, which would be left behind."""

            monitor_interval = 0

        done = threading.Event()
        show_as_before = warnings.showwarning

        def show_warning(*details: Any, **more: Any) -> None:
            self._clear()
            show_as_before(*details, **more)

        def draw() -> None:
            pause = QUIET_SECONDS
            while not done.wait(pause):
                pause = _REFRESH_SECONDS
                if self._bar is None:
                    self._bar = Bar(file=self.screen, leave=False, dynamic_ncols=True, bar_format=' ')
                self._draw()

        thread = threading.Thread(target=draw)
        Bar.set_lock(threading.RLock())  # tqdm's own is a semaphore between processes
        warnings.showwarning = show_warning
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
            warnings.showwarning = show_as_before
            if self._bar is not None:
                self._bar.close()

    def _draw(self) -> None:
        """Show the clock and the last message, with a bar if the message tells how far there is to go."""
        bar = self._bar
        message = self._message
        count = _COUNT_PATTERN.search(message)
        bar.n = float(count[1]) if count else 0
        bar.total = int(count[2]) if count else None
        clock = bar.format_interval(time.perf_counter() - self._start)
        meter = '|{bar:20}| ' if bar.total else ''
        bar.bar_format = f'{self._title} [{clock}] {meter}{{desc}}'
        bar.set_description_str(message)

    def _clear(self) -> None:
        if self._bar is not None:
            self._bar.clear()
