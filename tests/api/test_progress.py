"""The progress display."""

import io
import logging
import sys
import threading
import warnings

import numpy as np
import pytest
from pymor.core.logger import ColoredFormatter, getLogger, log_levels

from pymor_spa import fit
from pymor_spa import progress as module
from pymor_spa.progress import describe_digits, progress


class Stream(io.StringIO):
    def __init__(self, is_terminal):
        super().__init__()
        self.isatty, self.has_bar = lambda: is_terminal, threading.Event()

    def write(self, text):
        if '| Evaluated' in text:
            self.has_bar.set()
        return super().write(text)


@pytest.fixture
def logger(monkeypatch):
    monkeypatch.setenv('TERM', 'xterm')
    monkeypatch.setattr(ColoredFormatter, 'format', lambda _, record: f'\x1b[1m{record.getMessage()}\x1b[0m')
    with log_levels({'pymor': 'INFO'}):
        yield getLogger('pymor.spa.test')


def stderr(monkeypatch, is_terminal, quiet_seconds):
    monkeypatch.setattr(sys, 'stderr', Stream(is_terminal))
    monkeypatch.setattr(module, 'QUIET_SECONDS', quiet_seconds)
    return sys.stderr


@pytest.mark.parametrize('is_terminal', [False, True])
def test_a_short_run_shows_only_warnings(logger, monkeypatch, is_terminal):
    stream, own = stderr(monkeypatch, is_terminal, 1000), io.StringIO()
    logger.addHandler(logging.StreamHandler(own))
    with progress('Working'):
        logger.info('step')
        logger.warning('doubt')
    assert (stream.getvalue(), own.getvalue()) == ('doubt\n', 'step\ndoubt\n')


def test_a_long_run_draws_one_line_and_leaves_nothing_behind(logger, monkeypatch):
    stream, before = stderr(monkeypatch, True, 0), (threading.active_count(), warnings.showwarning)
    with pytest.raises(KeyboardInterrupt), progress('Outer'), progress('Inner'):
        logger.info('Evaluated 5 of 10 frequencies {x}')
        stream.has_bar.wait(60)
        raise KeyboardInterrupt
    text = stream.getvalue()
    assert 'Outer' in text and '5 of 10 frequencies {x}' in text and not any(x in text for x in ('Inner', '\n', '\x1b'))
    assert (threading.active_count(), warnings.showwarning) == before and not logger.handlers[0].filters


def test_the_log_level_turns_the_bar_off(logger, monkeypatch):
    stderr(monkeypatch, True, 0)
    before = threading.active_count()
    with log_levels({'pymor': 'WARNING'}), progress('Working'):
        assert threading.active_count() == before


def test_fit_reports_to_a_pipe_without_colours(logger, monkeypatch):
    stream, s = stderr(monkeypatch, False, 0), 1j * np.linspace(0.5, 4, 30)
    fit(s, 1 / (s + 1), r=1)
    assert 'RMS error' in stream.getvalue() and '\x1b' not in stream.getvalue()


@pytest.mark.parametrize(('error', 'reached'), [(1.9, 0), (np.inf, 0), (np.nan, 0), (1e-3, 3), (0, 10)])
def test_progress_counts_digits(error, reached):
    assert describe_digits(error, 1e-10) == f'{reached:.1f} of at most 10 digits'
