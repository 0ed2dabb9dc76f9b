"""The UDP socket that carries UADP messages."""

import socket
from typing import Any

from surgeline_core.config.validated import Config
from surgeline_core.errors import BadInputError
from surgeline_core.opcua.uadp import Reader
from surgeline_core.schema.addresses import host_and_port

_LARGEST_DATAGRAM = 2048  # bytes


class Port:
    """A non-blocking UDP socket at one end of the link. It accepts datagrams only from the other end's host.

    Args:
        own: The key under `io.pubsub` of this end's address: "plant" or "controller".
        peer: The key of the other end's address.
        reader: Decodes what is received.
    """

    def __init__(self, config: Config, own: str, peer: str, reader: Reader) -> None:
        self.reader = reader
        try:
            key = own  # the config key that an error will name
            family, _, _, _, address = socket.getaddrinfo(*host_and_port(getattr(config.io.pubsub, own)))[0]
            self.socket = socket.socket(family, socket.SOCK_DGRAM)
            self.socket.bind(address)
            key = peer
            self._peer = socket.getaddrinfo(*host_and_port(getattr(config.io.pubsub, peer)), family)[0][4]
        except OSError as error:
            place = config.document.place(("io", "pubsub", key))
            raise BadInputError(f"{place}: cannot use {getattr(config.io.pubsub, key)}: {error.strerror}") from None
        self.socket.setblocking(False)

    def send(self, datagram: bytes) -> bool:
        """Send a datagram to the peer, and return whether the operating system took it."""
        try:
            self.socket.sendto(datagram, self._peer)
        except OSError:
            return False
        return True

    def receive(self, now: float) -> tuple[Any, ...] | None:
        """Return the fields of one waiting datagram, or None if it was dropped. Raises OSError if none is waiting.

        `now` is monotonic time, in s.
        """
        datagram, sender = self.socket.recvfrom(_LARGEST_DATAGRAM)
        if sender[0] == self._peer[0]:
            return self.reader.decode(datagram, now)
        self.reader.counts.foreign += 1
        return None
