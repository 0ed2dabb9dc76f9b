"""The objects that all routes share, and the FastAPI dependencies that give a route these objects and its caller."""

from typing import Annotated

from fastapi import Depends, HTTPException, Request

from controller_service.exchange.hub import Hub
from controller_service.web.displays import Displays
from controller_service.web.emulator import Emulator
from controller_service.web.logins import Caller, Logins
from controller_service.web.trend_buffer import TrendBuffer
from surgeline_core.tags import Tag, find_tag


class Site:
    """The web server's state: the hub, the logins, the page's layout, the recent history and the demo's emulator."""

    def __init__(self, hub: Hub) -> None:
        self.hub = hub
        self.logins = Logins(hub)
        self.emulator = Emulator(hub.config) if hub.run.demo else None
        self.displays = Displays(hub, self.emulator.tags if self.emulator else [])
        plant = self.displays.plant
        trended = [pen.tag for pane in plant.trends for pen in pane.pens]
        self.history = TrendBuffer(hub, trended, [(machine.flow, machine.ratio) for machine in plant.machines])

    def emulator_or_404(self) -> Emulator:
        """Return the emulator. Raises HTTPException 404 if this run is not a demo."""
        if self.emulator is None:
            raise HTTPException(404, "disturbances and faults can only be set under 'surgeline demo'")
        return self.emulator


def tag_or_404(tags: list[Tag], name: str) -> Tag:
    """Return the tag called `name`. Raises HTTPException 404 if there is none."""
    try:
        return find_tag(tags, name)
    except ValueError as error:
        raise HTTPException(404, str(error)) from None


def client_address(request: Request) -> str:
    """Return the IP address that a request came from."""
    return request.client.host if request.client else "unknown"


# The dependencies are coroutines because FastAPI runs plain functions in threads, and the hub is not thread-safe.
async def _site(request: Request) -> Site:
    return request.app.state.site


async def identify_caller(request: Request) -> Caller:
    """Return who sent a request. Raises HTTPException if its credentials are not valid."""
    return await request.app.state.site.logins.caller(request.headers.get("authorization"), client_address(request))


SiteDependency = Annotated[Site, Depends(_site)]
CallerDependency = Annotated[Caller, Depends(identify_caller)]
