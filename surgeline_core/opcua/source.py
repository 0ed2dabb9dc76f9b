"""What a server needs from the thing whose tags it serves."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from surgeline_core.tags import Tag
from surgeline_core.trace import Array


class Sample(NamedTuple):
    """Every tag at one instant, in tag order."""

    values: Sequence[float] | Array  # SI
    statuses: Sequence[int]  # OPC UA status codes
    time: float  # seconds since 1970, UTC


class TagSource(Protocol):
    def sample(self) -> Sample: ...

    async def write(self, items: list[tuple[Tag, float]], actor: str) -> Sequence[int]:
        """Take valid SI values from somebody who may write them; return a status code for each."""
