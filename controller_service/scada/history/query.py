"""What a raw read and a processed read have in common."""

from collections.abc import Hashable, Sequence
from datetime import datetime
from typing import NamedTuple, Protocol

from controller_service.recording.past_values import History
from surgeline_core.tags import Tag


class Page(NamedTuple):
    """One tag's part of a response."""

    tag: Tag  # how the values are encoded
    times: list[float]  # seconds since 1970, UTC
    values: list[float]  # SI
    statuses: list[int]  # OPC UA status codes
    rest: "Query | None"  # what is left for a continuation point


class Query(Hashable, Protocol):
    """What a client asks of a tag's history. Tags with equal queries are read together."""

    def run(self, history: History, tags: Sequence[Tag], limit: int) -> list[Page]:
        """Return the first page for each tag, with at most `limit` values. This reads files."""


def microseconds(moment: datetime) -> int | None:
    """Return µs since 1970. None if the client gave no time, which OPC UA encodes as the year 1601."""
    return round(moment.timestamp() * 1e6) if moment.year > 1601 else None
