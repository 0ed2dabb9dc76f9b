"""Whether each node id still means what it meant at first. A download to a PLC can renumber its nodes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from asyncua import ua

from surgeline_core.errors import RunError

ANY_TYPE = -1  # the node declares an abstract type, so its value may change type
_MOST_NAMED = 6  # changes in one message

Path = tuple[str, ...]


@dataclass(frozen=True)
class NodeIdentity:
    """What the server calls a node. A part that it did not tell is empty."""

    name: str
    display_name: str
    kind: int  # the type's number in a Variant, or ANY_TYPE
    paths: frozenset[Path]  # the BrowseNames above it, nearest first, for each way up
    ancestors: tuple[tuple[Any, str], ...] = ()  # the id and BrowseName of each node in those paths

    def continues(self, old: "NodeIdentity") -> bool:
        """A name that was told before must be told again. A type may not be known until there is a value."""
        return (
            old.name in ("", self.name)
            and old.display_name in ("", self.display_name)
            and (old.kind == self.kind or not (old.kind and self.kind))
            and any(path[: len(known)] == known for known in old.paths for path in self.paths)
        )

    def __str__(self) -> str:
        text = ".".join([*reversed(min(self.paths)), self.name or "?"])[-100:]
        if self.display_name not in ("", self.name):
            text += f' "{self.display_name:.40}"'
        if self.kind:
            text += f" ({'any type' if self.kind == ANY_TYPE else ua.VariantType(self.kind).name})"
        return "".join(c if c.isprintable() else "?" for c in text)


class KnownNodes:
    """Each tag's node as it was when first used. A node that is missing is no change, as a PLC may be booting."""

    def __init__(self, addresses: Mapping[str, str]) -> None:
        self._addresses = addresses
        self._known: dict[str, NodeIdentity] = {}
        self._other_kinds: set[tuple[str, int]] = set()  # seen in values, of nodes that then proved to be the same

    def compare(self, identities: Mapping[str, NodeIdentity]) -> None:
        """Raises RunError, which names each change."""
        changes = [
            f"{tag} at {self._addresses[tag]} was {old} and is now {new}"
            for tag, new in identities.items()
            if (old := self._known.get(tag)) and not new.continues(old)
        ]
        if changes:
            self._other_kinds.clear()
            if len(changes) > _MOST_NAMED:
                changes[_MOST_NAMED:] = [f"and {len(changes) - _MOST_NAMED} more"]
            raise RunError(
                f"nothing is written, because the plant's nodes have changed: {'; '.join(changes)}; "
                "restore them, or correct [io.tags] and restart the controller"
            )

    def remember(self, identities: Mapping[str, NodeIdentity]) -> None:
        """Call once they have been compared, and the connection is going to be used."""
        for tag, new in identities.items():
            self._known[tag] = replace(new, kind=new.kind or self._known.get(tag, new).kind)
            if not new.kind:  # nothing has been proved about its type
                self._other_kinds -= {seen for seen in self._other_kinds if seen[0] == tag}

    def expects(self, tag: str, kind: int) -> bool:
        """Whether a value of this type gives no reason to compare the nodes again."""
        known = self._known.get(tag)
        if known is None or not kind or known.kind in (kind, ANY_TYPE) or (tag, kind) in self._other_kinds:
            return True
        if not known.kind:
            self._known[tag] = replace(known, kind=kind)
            return True
        self._other_kinds.add((tag, kind))
        return False
