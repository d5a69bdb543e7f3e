"""What the package logs and draws."""

import logging
from contextlib import contextmanager

from pymor.core.logger import log_levels


@contextmanager
def logged(name):
    """Yield the list of messages that a pyMOR logger emits."""
    messages, handler, logger = [], logging.Handler(), logging.getLogger(name)
    handler.emit = lambda record: messages.append(record.getMessage())
    with log_levels({'pymor': 'INFO'}):
        logger.addHandler(handler)
        yield messages
        logger.removeHandler(handler)


def legend(ax):
    ax.figure.canvas.draw()
    return [text.get_text() for text in ax.get_legend().get_texts()]
