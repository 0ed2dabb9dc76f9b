"""What the routes share: the hub's companions, and the caller's identity."""

from typing import Annotated

from fastapi import Depends, HTTPException, Request

from controller_service.exchange.hub import Hub
from controller_service.web.displays import Displays
from controller_service.web.emulator import Emulator
from controller_service.web.logins import Caller, Logins
from controller_service.web.trend_buffer import History
from surgeline_core.tags import Tag, find_tag


class Site:
    def __init__(self, hub: Hub) -> None:
        self.hub = hub
        self.logins = Logins(hub)
        self.emulator = Emulator(hub.config) if hub.run.demo else None
        self.displays = Displays(hub, self.emulator.tags if self.emulator else [])
        plant = self.displays.plant
        trended = [pen.tag for pane in plant.trends for pen in pane.pens]
        self.history = History(hub, trended, [(machine.flow, machine.ratio) for machine in plant.machines])

    def demo_emulator(self) -> Emulator:
        if self.emulator is None:
            raise HTTPException(404, "disturbances and faults can only be set under 'surgeline demo'")
        return self.emulator


def named_tag(tags: list[Tag], name: str) -> Tag:
    try:
        return find_tag(tags, name)
    except ValueError as error:
        raise HTTPException(404, str(error)) from None


def address_of(request: Request) -> str:
    return request.client.host if request.client else "unknown"


# These are coroutines, or FastAPI would run them in threads, and the hub belongs to the event loop.
async def _site(request: Request) -> Site:
    return request.app.state.site


async def identify(request: Request) -> Caller:
    return await request.app.state.site.logins.caller(request.headers.get("authorization"), address_of(request))


TheSite = Annotated[Site, Depends(_site)]
TheCaller = Annotated[Caller, Depends(identify)]
