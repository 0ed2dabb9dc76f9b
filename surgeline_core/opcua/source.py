"""What a server needs from the owner of the tags that it serves."""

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
    """The owner of the tags' values: the emulated rig, or the controller."""

    def sample(self) -> Sample:
        """Return the present values and statuses."""

    async def write(self, items: list[tuple[Tag, float]], actor: str) -> Sequence[int]:
        """Take writes, and return an OPC UA status code for each.

        Args:
            items: Each tag with its new SI value. The server has checked the values and the writer's role.
            actor: Who writes, in words for the audit trail.
        """
