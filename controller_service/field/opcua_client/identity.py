"""Checks that each node id still refers to the same variable. A download to a PLC can renumber its nodes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from asyncua import ua

from controller_service.field.polling.connection import OtherNodesError

ANY_TYPE = -1  # the node declares an abstract type, so its value may change type
_MOST_NAMED = 6  # the most changes that one error message lists

Path = tuple[str, ...]


@dataclass(frozen=True)
class NodeIdentity:
    """How the server describes a node. A part that the server did not give is empty, or 0.

    Attributes:
        name: The BrowseName, without its namespace index.
        display_name: The DisplayName.
        kind: The number of the node's built-in type, as in `ua.VariantType`, or ANY_TYPE.
        paths: For each chain of parents, their BrowseNames, with the nearest first.
        ancestors: The node id and the BrowseName of each node in those chains.
        address: The node id as written in the config, for messages.
    """

    name: str
    display_name: str
    kind: int
    paths: frozenset[Path]
    ancestors: tuple[tuple[Any, str], ...] = ()
    address: str = ""

    def matches(self, old: "NodeIdentity") -> bool:
        """Whether this is the same node as `old`.

        Each name that the server gave before must be given again. The types are compared only if both are known,
        because a node's type may be unknown until it has a value.
        """
        return (
            old.name in ("", self.name)
            and old.display_name in ("", self.display_name)
            and (old.kind == self.kind or not old.kind or not self.kind)
            and any(path[: len(old_path)] == old_path for old_path in old.paths for path in self.paths)
        )

    def __str__(self) -> str:
        """Describe the node for a message. The names come from the server, so they are shortened and made printable."""
        text = ".".join([*reversed(min(self.paths)), self.name or "?"])[-100:]
        if self.display_name not in ("", self.name):
            text += f' "{self.display_name:.40}"'
        if self.kind:
            text += f" ({'any type' if self.kind == ANY_TYPE else ua.VariantType(self.kind).name})"
        return "".join(c if c.isprintable() else "?" for c in text)


class KnownNodes:
    """Remembers the identity of each tag's node, and finds changes from one connection to the next.

    A missing node is not a change, because the PLC may be booting.
    """

    def __init__(self) -> None:
        self._known: dict[str, NodeIdentity] = {}
        # Each (tag, type) where a value had an unexpected type, but the node then proved to be the same.
        self._other_kinds: set[tuple[str, int]] = set()

    def compare(self, identities: Mapping[str, NodeIdentity]) -> None:
        """Raise OtherNodesError, with a list of the changes, if a tag's node differs from the remembered one."""
        changes = [
            f"{tag} at {new.address} was {old} and is now {new}"
            for tag, new in identities.items()
            if (old := self._known.get(tag)) and not new.matches(old)
        ]
        if changes:
            self._other_kinds.clear()
            if len(changes) > _MOST_NAMED:
                changes[_MOST_NAMED:] = [f"and {len(changes) - _MOST_NAMED} more"]
            raise OtherNodesError(
                f"nothing is written, because the plant's nodes have changed: {'; '.join(changes)}; "
                "restore them, or correct [io.tags] and restart the controller"
            )

    def remember(self, identities: Mapping[str, NodeIdentity]) -> None:
        """Store the identities, by tag. Call it after `compare`, and only if the connection will be used."""
        for tag, new in identities.items():
            self._known[tag] = replace(new, kind=new.kind or self._known.get(tag, new).kind)
            if not new.kind:  # its type is unknown now, so the comparison did not check it
                self._other_kinds -= {seen for seen in tuple(self._other_kinds) if seen[0] == tag}

    def accept_type(self, tag: str, kind: int) -> bool:
        """Record that a value of this tag had the built-in type `kind` (0 for no value).

        Returns False the first time that an unexpected type appears. The nodes then have to be compared again.
        """
        known = self._known.get(tag)
        if known is None or not kind or known.kind in (kind, ANY_TYPE) or (tag, kind) in self._other_kinds:
            return True
        if not known.kind:
            self._known[tag] = replace(known, kind=kind)
            return True
        self._other_kinds.add((tag, kind))
        return False
