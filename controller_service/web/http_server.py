"""The HTTP server, on the server process's event loop."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

import structlog
import uvicorn
from cryptography import x509

from controller_service.exchange.hub import Hub
from controller_service.web.app import make_app
from controller_service.web.context import Site
from surgeline_core.access.certificates import Identity, read_certificate, server_certificate
from surgeline_core.access.exposure import listen_error, needs_encryption
from surgeline_core.errors import BadInputError
from surgeline_core.schema.addresses import host_and_port

MAX_CONNECTIONS = 200

log = structlog.get_logger()


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Install no signal handlers. The scan process handles signals, and the page must stay up in the shut-down."""
        yield


class _ErrorLog(logging.Handler):
    """Passes uvicorn's errors on to the controller's log."""

    def emit(self, record: logging.LogRecord) -> None:
        log.error("an HTTP request failed", reason=record.getMessage().strip(), exc_info=record.exc_info)


def _listen(address: str) -> socket.socket:
    try:
        family, _, _, _, socket_address = socket.getaddrinfo(*host_and_port(address), type=socket.SOCK_STREAM)[0]
        return socket.create_server(socket_address, family=family)
    except OSError as error:
        raise listen_error(address, error) from None


def _dns_names_in_certificate(identity: Identity) -> list[str]:
    try:
        names = read_certificate(identity.certificate).extensions.get_extension_for_class(x509.SubjectAlternativeName)
    except x509.ExtensionNotFound:
        return []
    return names.value.get_values_for_type(x509.DNSName)


def _uvicorn_config(site: Site) -> uvicorn.Config:
    config = site.hub.config
    address = config.servers.http
    names = [host_and_port(address)[0], *config.servers.http_names]
    tls = server_certificate(site.hub.run.state_dir, "web", names) if needs_encryption(config, address) else None
    accepted_names = [*names, socket.gethostname(), *(_dns_names_in_certificate(tls) if tls else [])]
    settings = uvicorn.Config(
        make_app(site, accepted_names),
        ssl_certfile=tls and tls.certificate,
        ssl_keyfile=tls and tls.private_key,
        ssl_keyfile_password="\0",  # without one, OpenSSL asks on the terminal for an encrypted key's password
        http="h11",
        ws="none",
        lifespan="off",
        log_config=None,
        access_log=False,
        server_header=False,
        proxy_headers=False,  # a client must not choose the address that the audit trail shows
        limit_concurrency=MAX_CONNECTIONS,
        timeout_graceful_shutdown=1,
    )
    try:
        settings.load()
    except OSError as error:
        raise BadInputError(f"{tls and tls.private_key}: not the plain PEM key of its certificate: {error}") from None
    return settings


@asynccontextmanager
async def serve_web(hub: Hub) -> AsyncIterator[None]:
    """Serve the page and the API. Raises BadInputError if the address is in use, or would expose the plant."""
    site = Site(hub)
    # Log only uvicorn's errors. Its warnings are about clients that do not speak HTTP.
    uvicorn_log = logging.getLogger("uvicorn.error")
    uvicorn_log.handlers = [_ErrorLog(logging.ERROR)]
    uvicorn_log.propagate = False
    server = _Server(_uvicorn_config(site))
    with _listen(hub.config.servers.http) as listener:
        serving = asyncio.create_task(server.serve([listener]))
        while not (server.started or serving.done()):
            await asyncio.sleep(0)
        try:
            yield
        finally:
            server.should_exit = True
            await serving
            if site.emulator:
                await site.emulator.close()
