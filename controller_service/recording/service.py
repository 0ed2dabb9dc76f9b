from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from controller_service.supervisory.hub import Hub


@asynccontextmanager
async def serve_recorder(hub: Hub) -> AsyncIterator[None]:
    yield
