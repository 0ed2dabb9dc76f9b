"""Logs on standard error: readable on a terminal, JSON otherwise."""

import logging
import sys

import structlog


def configure_logging() -> None:
    """Send this process's log to standard error, from the level INFO up."""
    renderer: structlog.typing.Processor
    if sys.stderr.isatty():
        time_stamper = structlog.processors.TimeStamper("%H:%M:%S", utc=False)
        # Strings are quoted, so that text from a user cannot pass for a log line of its own.
        renderer = structlog.dev.ConsoleRenderer(repr_native_str=True)
    else:
        time_stamper = structlog.processors.TimeStamper("iso")
        renderer = structlog.processors.JSONRenderer()
    structlog.configure(
        processors=[structlog.processors.add_log_level, time_stamper, structlog.processors.format_exc_info, renderer],
        wrapper_class=structlog.make_filtering_bound_logger(logging.INFO),
        logger_factory=lambda *_: structlog.WriteLogger(sys.stderr),
    )
    # asyncua prints a traceback for every refused client; we report each failure ourselves, once.
    for library in ("asyncua", "pymodbus"):
        logging.getLogger(library).setLevel(logging.CRITICAL + 1)
