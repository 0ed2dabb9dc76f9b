"""Errors that reach the user as one message and an exit status."""

import difflib
from collections.abc import Iterable


class SurgelineError(Exception):
    """The base of all errors that the user sees as one message, with no traceback.

    The error takes one argument, the message. It must name the cause, and the file or the flag if there is one.

    Attributes:
        exit_status: The status with which the command line exits after this error.
    """

    exit_status = 3


class BadInputError(SurgelineError):
    """A file, flag or value that the user gave is wrong. The exit status is 2."""

    exit_status = 2


class RunError(SurgelineError):
    """The input was valid, but the run could not go on, for example because a disk is full. The exit status is 3."""


class RefusedError(SurgelineError):
    """The controller refused a valid request because of its present state. The exit status is 3."""


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """Return the error message for a name that does not exist. The message suggests the most similar valid name.

    Args:
        kind: What the name stands for, such as "tag" or "valve".
        name: The name that the user wrote.
        known: The valid names. The message lists them all if there are 2 to 12.
    """
    choices = {choice.lower(): choice for choice in known}
    if not choices:
        return f"unknown {kind} {name!r}; there are none here"
    nearest = choices[difflib.get_close_matches(name.lower()[:100], choices, n=1, cutoff=0)[0]]
    listing = f" (one of: {', '.join(choices.values())})" if 1 < len(choices) <= 12 else ""
    return f"unknown {kind} {name[:100]!r}; the nearest is {nearest!r}{listing}"
