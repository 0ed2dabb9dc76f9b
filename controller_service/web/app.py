"""The ASGI application: the page's files, the API, and one form for every error."""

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
from controller_service.web.context import Site, identify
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
    """From the Plotly wheel, found without the cost of importing it."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise HTTPException(404, "Plotly is not installed, so the page has no charts")
    folder = Path(spec.origin).with_name("package_data")
    return await StaticFiles(directory=folder).get_response("plotly.min.js", request.scope)


async def _refusal(request: Request, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    return JSONResponse({"error": error.detail}, error.status_code, error.headers)


async def _bad_request(request: Request, error: Exception) -> Response:
    """It names the place, and never repeats the input, which may be a password."""
    assert isinstance(error, RequestValidationError)
    first = error.errors()[0]
    if first["type"] == "json_invalid":
        problem = f"the body is not JSON, at character {first['loc'][-1]}"
    elif first["loc"][:2] == ("body", "value") and first["type"] != "missing":
        problem = "body.value: should be a number, true or false, or a name"
    else:
        problem = f"{'.'.join(map(str, first['loc'])):.100}: {first['msg'][:1].lower()}{first['msg'][1:]}"
    return JSONResponse({"error": problem.encode(errors="replace").decode()}, 422)


async def _failure(request: Request, error: Exception) -> Response:
    return JSONResponse({"error": "an internal error; see the controller's log"}, 500)


def make_app(site: Site, names: Iterable[str]) -> ASGIApp:
    """`names` are the host names that the server answers to, beside localhost and IP addresses."""
    app = FastAPI(
        title="Surgeline",
        version=site.displays.plant.version,
        openapi_url=f"{API}/openapi.json",
        docs_url=None,  # both viewers load their scripts from the internet
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
        exception_handlers={HTTPException: _refusal, RequestValidationError: _bad_request, Exception: _failure},
    )
    app.state.site = site
    for router, guards in ((readings.router, [Depends(identify)]), (changes.router, []), (sessions.router, [])):
        app.include_router(router, prefix=API, dependencies=guards, responses={"4XX": {"model": Problem}})
    app.include_router(monitoring.router)
    app.add_route("/", _page)
    app.add_route("/plotly.min.js", _plotly)
    app.mount("/static", _PAGE)
    return Guard(app, names)
