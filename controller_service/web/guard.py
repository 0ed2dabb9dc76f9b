"""What keeps another site in the operator's browser away from the plant."""

import ipaddress
from collections.abc import Iterable
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MAX_BODY = 8192
PROBES = ("/healthz", "/readyz")
# Plotly writes its own style sheet into the page; no script can enter that way.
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


class Guard:
    """Refuses foreign Host names, changes from other origins and large bodies, and adds the protective headers."""

    def __init__(self, app: ASGIApp, names: Iterable[str]) -> None:
        self._app = app
        self._names = {name.lower().removesuffix(".") for name in ("localhost", *names)}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                is_file = any(name == b"etag" for name, _ in message["headers"])
                caching = (b"cache-control", b"no-cache" if is_file else b"no-store")
                message["headers"] = [*message["headers"], *_HEADERS, caching]
            await send(message)

        if objection := self._objection(scope):
            await JSONResponse({"error": objection[1]}, objection[0])(scope, receive, send_guarded)
        else:
            await self._app(scope, receive, send_guarded)

    def _knows(self, host: str) -> bool:
        """DNS rebinding needs a name of the attacker's, so any IP address is safe."""
        try:
            name = (urlsplit(f"//{host}").hostname or "").removesuffix(".")
            return name in self._names or bool(ipaddress.ip_address(name))
        except ValueError:
            return False

    def _objection(self, scope: Scope) -> tuple[int, str] | None:
        headers = Headers(scope=scope)
        host = headers.get("host", "")
        if scope["path"] not in PROBES and not self._knows(host):
            return 421, f"this server is not known as {host[:100]!r}; use its IP address or add to servers.http_names"
        if scope["method"] in ("GET", "HEAD"):
            return None
        # Scripts send neither of these two headers, and a page can neither leave them out nor forge them.
        origin = headers.get("origin")
        own_origin = origin is None or origin.partition("://")[2].lower() == host.lower()
        if not own_origin or headers.get("sec-fetch-site", "same-origin") != "same-origin":
            return 403, "changes from other sites are refused"
        if "transfer-encoding" in headers:
            return 411, "send the body with a Content-Length"
        length = int(headers.get("content-length", "0"))  # the HTTP parser has checked it
        if length > MAX_BODY:
            return 413, f"the body is larger than {MAX_BODY} bytes"
        # A form cannot send this type, and a script on another site needs a permission that we never give.
        is_json = headers.get("content-type", "").partition(";")[0].strip().lower() == "application/json"
        if not is_json and (length or "content-type" in headers):
            return 415, "send the body as JSON, with the header 'Content-Type: application/json'"
        return None
