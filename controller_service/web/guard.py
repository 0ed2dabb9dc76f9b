"""ASGI middleware that keeps other web sites, open in the operator's browser, from reaching the plant."""

import ipaddress
from collections.abc import Iterable
from typing import NamedTuple
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MAX_BODY = 8192  # bytes
PROBES = ("/healthz", "/readyz")  # the health checks answer to any Host name
# Inline styles are allowed because Plotly writes its own style sheet into the page. They cannot run a script.
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
_HEADERS = [
    (b"content-security-policy", _POLICY.encode()),
    (b"x-frame-options", b"DENY"),
    (b"x-content-type-options", b"nosniff"),
    (b"referrer-policy", b"same-origin"),
    (b"cross-origin-opener-policy", b"same-origin"),
    (b"cross-origin-resource-policy", b"same-origin"),
]


class _Rejection(NamedTuple):
    status: int
    message: str


class Guard:
    """Refuses unknown Host names, changes from other origins and large bodies, and adds the security headers.

    `names` are the accepted host names, besides localhost and IP addresses.
    """

    def __init__(self, app: ASGIApp, names: Iterable[str]) -> None:
        self._app = app
        self._names = {name.lower().removesuffix(".") for name in ("localhost", *names)}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                is_file = any(name == b"etag" for name, _ in message["headers"])
                caching = (b"cache-control", b"no-cache" if is_file else b"no-store")
                message["headers"] = [*message["headers"], *_HEADERS, caching]
            await send(message)

        if rejection := self._check(scope):
            await JSONResponse({"error": rejection.message}, rejection.status)(scope, receive, send_with_headers)
        else:
            await self._app(scope, receive, send_with_headers)

    def _is_known_host(self, host: str) -> bool:
        """Protects against DNS rebinding. That attack needs the attacker's own name, so any IP address is safe."""
        try:
            name = (urlsplit(f"//{host}").hostname or "").removesuffix(".")
            return name in self._names or bool(ipaddress.ip_address(name))
        except ValueError:
            return False

    def _check(self, scope: Scope) -> _Rejection | None:
        """Return why a request is refused, or None if it may pass."""
        headers = Headers(scope=scope)
        host = headers.get("host", "")
        if scope["path"] not in PROBES and not self._is_known_host(host):
            message = f"this server is not known as {host[:100]!r}; use its IP address or add to servers.http_names"
            return _Rejection(421, message)
        if scope["method"] in ("GET", "HEAD"):
            return None

        # Clients that are not browsers send neither Origin nor Sec-Fetch-Site. A web page cannot omit or forge them.
        origin = headers.get("origin")
        own_origin = origin is None or origin.partition("://")[2].lower() == host.lower()
        if not own_origin or headers.get("sec-fetch-site", "same-origin") != "same-origin":
            return _Rejection(403, "changes from other sites are refused")

        if "transfer-encoding" in headers:
            return _Rejection(411, "send the body with a Content-Length")
        length = int(headers.get("content-length", "0"))  # the HTTP parser has checked that it is a number
        if length > MAX_BODY:
            return _Rejection(413, f"the body is larger than {MAX_BODY} bytes")

        # An HTML form cannot send JSON. A script on another site would need a CORS permission, which is never given.
        is_json = headers.get("content-type", "").partition(";")[0].strip().lower() == "application/json"
        if not is_json and (length or "content-type" in headers):
            return _Rejection(415, "send the body as JSON, with the header 'Content-Type: application/json'")
        return None
