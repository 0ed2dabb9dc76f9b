"""What a server demands of its clients, given the address that it listens on."""

import errno
import os
import socket
from pathlib import Path

from surgeline_core.config.validated import Config
from surgeline_core.errors import BadInputError
from surgeline_core.schema.addresses import host_and_port, is_loopback
from surgeline_core.tags import Role


def needs_encryption(config: Config, address: str) -> bool:
    """Return whether clients of a server that listens at `address` must use SignAndEncrypt, or HTTPS."""
    return config.servers.secure or not (config.servers.open or is_loopback(host_and_port(address)[0]))


def page_address(config: Config) -> str:
    """Return the URL of the controller's web page."""
    scheme = "https" if needs_encryption(config, config.servers.http) else "http"
    return f"{scheme}://{config.servers.http}/"


def anonymous_role(config: Config, address: str, state_dir: Path) -> Role:
    """Return the role of a client without a login, on a server that listens at `address`.

    Raises BadInputError if the server needs accounts and has none. It must not start then.
    """
    from surgeline_core.access.accounts import Accounts

    if is_loopback(host_and_port(address)[0]) and not config.servers.secure:
        return Role.ENGINEER
    if Accounts(state_dir).names():
        return Role.VIEWER
    if config.servers.open and not config.servers.secure:
        return Role.ENGINEER
    remedy = f"add one with 'surgeline users add NAME --role operator --state-dir {state_dir}'"
    if config.servers.secure:
        raise BadInputError(f"servers.secure needs accounts, and there are none: {remedy}")
    raise BadInputError(
        f"{address} can be reached from other machines, so it needs encryption and accounts, and there are no "
        f"accounts: {remedy}, or let anybody on the network command the plant with --set servers.open=true"
    )


def listen_error(address: str, error: OSError, flag: str | None = None) -> BadInputError:
    """Turn a failure to listen at `address` into an error that tells the user what to do, with this `flag`."""
    host, port = host_and_port(address)
    flag = flag or ("--endpoint" if address.startswith("opc.tcp://") else "--http")
    if error.errno == errno.EADDRINUSE:
        return BadInputError(f"port {port} on {host} is in use; stop what holds it, or choose another with {flag}")
    return BadInputError(f"cannot listen on port {port} of {host}: {error.strerror}; choose another with {flag}")


def check_port_free(address: str) -> None:
    """Raise BadInputError unless a server could listen at `address`: HOST:PORT or opc.tcp://HOST:PORT."""
    try:
        family, kind, _, _, socket_address = socket.getaddrinfo(*host_and_port(address), type=socket.SOCK_STREAM)[0]
        with socket.socket(family, kind) as probe:
            if os.name == "posix":  # as the servers do; on Windows this would share a port that is in use
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind(socket_address)
    except UnicodeError:
        raise listen_error(address, OSError(errno.EINVAL, "not a host name")) from None
    except OSError as error:
        raise listen_error(address, error) from None
