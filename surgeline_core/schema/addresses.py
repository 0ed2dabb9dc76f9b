"""Network addresses as users write them."""

import ipaddress
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator

_DEFAULT_PORTS = {"opc.tcp": 4840, "modbus": 502}


def host_and_port(address: str) -> tuple[str, int]:
    """Split HOST:PORT or SCHEME://HOST:PORT into its host and its port. Raises ValueError.

    Only an opc.tcp or a modbus address may leave the port out.
    """
    if "@" in address:
        raise ValueError("an address must not hold a user or a password; use [io.security]")
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        host, port = parts.hostname, parts.port
    except ValueError:
        host = port = None
    if port is None and host and "://" in address:
        port = _DEFAULT_PORTS.get(address.partition("://")[0])
    if not host or not port:
        raise ValueError(f"{address!r} needs a host and a port from 1 to 65535, such as 127.0.0.1:4840")
    return host, port


def is_loopback(host: str) -> bool:
    """Whether the host is a loopback address or "localhost". No name is looked up."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _checked_address(text: str) -> str:
    host_and_port(text.strip())
    return text.strip()


def checked_endpoint(text: str) -> str:
    """Return an OPC UA endpoint without the spaces around it. Raises ValueError if it is none."""
    if not _checked_address(text).startswith("opc.tcp://"):
        raise ValueError(f"{text!r} is not an OPC UA endpoint such as opc.tcp://127.0.0.1:4840")
    return text.strip()


Address = Annotated[str, AfterValidator(_checked_address)]
Endpoint = Annotated[str, AfterValidator(checked_endpoint)]


def dialled(address: str) -> str:
    """Return HOST:PORT for connecting to our own server. One that listens on every interface is reached on loopback."""
    host, port = host_and_port(address)
    if host in ("0.0.0.0", "::"):
        return f"127.0.0.1:{port}"
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
