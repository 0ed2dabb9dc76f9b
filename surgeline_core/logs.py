"""Logs on standard error: readable on a terminal, JSON otherwise."""

import logging
import sys

import structlog


def configure_logging() -> None:
    renderer: structlog.typing.Processor
    if sys.stderr.isatty():
        clock = structlog.processors.TimeStamper("%H:%M:%S", utc=False)
        renderer = structlog.dev.ConsoleRenderer(repr_native_str=True)  # quoted, so users' text cannot forge a line
    else:
        clock, renderer = structlog.processors.TimeStamper("iso"), structlog.processors.JSONRenderer()
    structlog.configure(
        processors=[structlog.processors.add_log_level, clock, structlog.processors.format_exc_info, renderer],
        wrapper_class=structlog.make_filtering_bound_logger(logging.INFO),
        logger_factory=lambda *_: structlog.WriteLogger(sys.stderr),
    )
    # asyncua prints a traceback for every refused client; we report each failure ourselves, once.
    logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)
