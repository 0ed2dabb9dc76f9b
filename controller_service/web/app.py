"""The ASGI application: the page's files, the API, and the handlers that send every error as `{"error": text}`."""

import mimetypes
from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path

from fastapi import Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.staticfiles import StaticFiles
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp

from controller_service.web import changes, monitoring, readings, sessions
from controller_service.web.context import Site, identify_caller
from controller_service.web.guard import Guard
from controller_service.web.schemas import Problem

API = "/api/v1"
_PAGE = StaticFiles(directory=Path(__file__).with_name("static"))

# Windows takes these types from its registry, where they are often wrong, and browsers then refuse the modules.
mimetypes.add_type("text/javascript", ".js")
mimetypes.add_type("text/css", ".css")


async def _page(request: Request) -> Response:
    return await _PAGE.get_response("index.html", request.scope)


async def _plotly(request: Request) -> Response:
    """Serve plotly.min.js from the installed Plotly package. The package is not imported, because that is slow."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise HTTPException(404, "Plotly is not installed, so the page has no charts")
    folder = Path(spec.origin).with_name("package_data")
    return await StaticFiles(directory=folder).get_response("plotly.min.js", request.scope)


async def _on_http_error(request: Request, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    return JSONResponse({"error": error.detail}, error.status_code, error.headers)


async def _on_invalid_request(request: Request, error: Exception) -> Response:
    """Say which part of the request is wrong. The input is never repeated, because it may be a password."""
    assert isinstance(error, RequestValidationError)
    first = error.errors()[0]
    if first["type"] == "json_invalid":
        problem = f"the body is not JSON, at character {first['loc'][-1]}"
    elif first["loc"][:2] == ("body", "value") and first["type"] != "missing":
        problem = "body.value: should be a number, true or false, or a name"
    else:
        problem = f"{'.'.join(map(str, first['loc'])):.100}: {first['msg'][:1].lower()}{first['msg'][1:]}"
    return JSONResponse({"error": problem.encode(errors="replace").decode()}, 422)


async def _on_internal_error(request: Request, error: Exception) -> Response:
    return JSONResponse({"error": "an internal error; see the controller's log"}, 500)


def make_app(site: Site, names: Iterable[str]) -> ASGIApp:
    """Build the application. `names` are the host names that it answers to, besides localhost and IP addresses."""
    app = FastAPI(
        title="Surgeline",
        version=site.displays.plant.version,
        openapi_url=f"{API}/openapi.json",
        docs_url=None,  # both viewers load their scripts from the internet
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
        exception_handlers={
            HTTPException: _on_http_error,
            RequestValidationError: _on_invalid_request,
            Exception: _on_internal_error,
        },
    )
    app.state.site = site
    # The routes that change something, and those for sessions, identify the caller themselves where they need to.
    for router, guards in ((readings.router, [Depends(identify_caller)]), (changes.router, []), (sessions.router, [])):
        app.include_router(router, prefix=API, dependencies=guards, responses={"4XX": {"model": Problem}})
    app.include_router(monitoring.router)
    app.add_route("/", _page)
    app.add_route("/plotly.min.js", _plotly)
    app.mount("/static", _PAGE)
    return Guard(app, names)
