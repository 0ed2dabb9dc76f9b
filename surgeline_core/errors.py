"""Errors that reach the user as one message and an exit status."""

import difflib
from collections.abc import Iterable


class SurgelineError(Exception):
    """An error whose text is all that the user needs."""

    exit_status = 3


class BadInputError(SurgelineError):
    """A file, flag or value is wrong."""

    exit_status = 2


class RunError(SurgelineError):
    """The input was fine, but the run could not go on."""


class RefusedError(SurgelineError):
    """A valid request was turned down, because of the state that the controller is in."""


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """Word the error for a name that does not exist, with the nearest one that does."""
    choices = {choice.lower(): choice for choice in known}
    if not choices:
        return f"unknown {kind} {name!r}; there are none here"
    nearest = choices[difflib.get_close_matches(name.lower()[:100], choices, n=1, cutoff=0)[0]]
    listing = f" (one of: {', '.join(choices.values())})" if 1 < len(choices) <= 12 else ""
    return f"unknown {kind} {name[:100]!r}; the nearest is {nearest!r}{listing}"
