"""Where a value is on an OPC UA server."""

import re
from base64 import b64decode
from contextlib import suppress
from dataclasses import dataclass
from uuid import UUID

from surgeline_core.schema.tag_mapping import Path

Identifier = int | str | UUID | bytes
_NODE_ID = re.compile(r"(?:nsu=(?P<uri>.+?);\s*|ns=(?P<index>\d{1,5});\s*)?(?P<kind>[isgb])=(?P<identifier>.+)", re.S)


def path_text(path: Path) -> str:
    """Format a path into a value, such as ".Channels[2].Value"."""
    return "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in path)


def _identifier(kind: str, text: str) -> Identifier:
    if kind == "i":
        if not 0 <= int(text) < 2**32:
            raise ValueError
        return int(text)
    if kind == "g":
        return UUID(text)
    if kind == "s":
        return text
    if text.startswith("0x"):  # besides the standard Base64, asyncua's tools write a byte string in hex or as it is
        return bytes.fromhex(text[2:])
    with suppress(ValueError):
        return b64decode(text)
    return text.encode("ascii")


@dataclass(frozen=True)
class NodeAddress:
    """A node id whose namespace may still have to be looked up, and the part of its value that is meant.

    Attributes:
        node: The node id as written.
        namespace: Its namespace, as a URI or as an index.
        index: An element of the node's array. If the node holds no array, an element of the array at `field`.
        field: A field of the node's structure, or of that element.
        exclusive: Whether the user says that nothing else writes to the node.
    """

    node: str
    namespace: str | int
    identifier: Identifier
    index: int | None = None
    field: Path = ()
    exclusive: bool = False

    @classmethod
    def parse(cls, text: str) -> "NodeAddress":
        """Parse a node id, or raise ValueError. A string id is taken whole, with any quotes, bars or semicolons."""
        try:
            match = _NODE_ID.fullmatch(text)
            if match is None or int(match["index"] or 0) >= 2**16:
                raise ValueError
            return cls(text, match["uri"] or int(match["index"] or 0), _identifier(match["kind"], match["identifier"]))
        except ValueError:
            raise ValueError(f"{text[:100]!r} is not a node id such as nsu=urn:lab:plc;s=PT102 or ns=3;i=12") from None

    @property
    def text(self) -> str:
        """The address for a message."""
        part = path_text(self.field) + ("" if self.index is None else f"[{self.index}]")
        return f"{self.node} {part}" if part else self.node
