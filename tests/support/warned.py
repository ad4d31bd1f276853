"""The warnings that the toolkit logs."""

import logging
from contextlib import contextmanager


@contextmanager
def warned():
    """Gives a list, which fills with their texts. Unlike `caplog` it may be used many times in one test."""
    messages, handler = [], logging.Handler(logging.WARNING)
    handler.emit = lambda entry: messages.append(entry.getMessage())
    logging.getLogger("flowsheet").addHandler(handler)
    try:
        yield messages
    finally:
        logging.getLogger("flowsheet").removeHandler(handler)
