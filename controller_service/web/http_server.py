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

MOST_CONNECTIONS = 200

log = structlog.get_logger()


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Signals are for the scan, and the page must show the shut-down that follows."""
        yield


class _ErrorLog(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        log.error("an HTTP request failed", reason=record.getMessage().strip(), exc_info=record.exc_info)


def _listen(address: str) -> socket.socket:
    try:
        family, _, _, _, place = socket.getaddrinfo(*host_and_port(address), type=socket.SOCK_STREAM)[0]
        return socket.create_server(place, family=family)
    except OSError as error:
        raise listen_error(address, error) from None


def _certified_names(identity: Identity) -> list[str]:
    try:
        names = read_certificate(identity.certificate).extensions.get_extension_for_class(x509.SubjectAlternativeName)
    except x509.ExtensionNotFound:
        return []
    return names.value.get_values_for_type(x509.DNSName)


def _settings(site: Site) -> uvicorn.Config:
    config, state_dir = site.hub.config, site.hub.run.state_dir
    address, machine = config.servers.http, socket.gethostname()
    names = [host_and_port(address)[0], *config.servers.http_names]
    tls = server_certificate(state_dir, "web", names) if needs_encryption(config, address) else None
    settings = uvicorn.Config(
        make_app(site, [*names, machine, *(_certified_names(tls) if tls else [])]),
        ssl_certfile=tls and tls.certificate,
        ssl_keyfile=tls and tls.private_key,
        ssl_keyfile_password="\0",  # or OpenSSL would ask the terminal for that of an encrypted key
        http="h11",
        ws="none",
        lifespan="off",
        log_config=None,
        access_log=False,
        server_header=False,
        proxy_headers=False,  # a client must not choose the address that the audit trail shows
        limit_concurrency=MOST_CONNECTIONS,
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
    errors = logging.getLogger("uvicorn.error")  # its warnings are about clients that do not speak HTTP
    errors.handlers, errors.propagate = [_ErrorLog(logging.ERROR)], False
    server = _Server(_settings(site))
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
