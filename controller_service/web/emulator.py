"""Under `demo`: reads and sets the emulator's disturbances, inputs and faults, as an ordinary OPC UA client."""

import asyncio
import math
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

import structlog
from asyncua import Client, ua

from surgeline_core.config.validated import Config
from surgeline_core.plant_tags import plant_tags
from surgeline_core.tags import PLANT_NAMESPACE, Kind, Tag

TIMEOUT = 2.0  # s for one read or write, including any wait for the connection
RAMP_STEP = 0.02  # s between two writes of a ramp
_GROUPS = ("Disturbances.", "Inputs.", "Faults.")

log = structlog.get_logger()


class EmulatorError(Exception):
    """The emulator did not answer, or refused a request."""


def _si_value(tag: Tag, result: Any) -> float:
    if result.StatusCode.value == ua.StatusCodes.BadSensorFailure:
        return math.nan
    result.StatusCode.check()
    return float(result.Value.Value) * tag.dimension.scale


class Emulator:
    """The client of the emulator. It connects on first use, and again after any failure.

    A request that fails is never queued to be sent later. `tags` are the tags that the page may set.
    """

    def __init__(self, config: Config) -> None:
        self.tags = [tag for tag in plant_tags(config) if tag.name.startswith(_GROUPS)]
        self._endpoint = config.servers.plant if config.io.transport == "modbus" else config.io.endpoint
        self._client: Any = None
        self._namespace = 0
        self._lock = asyncio.Lock()
        self._ramp_tokens: dict[str, object] = {}  # by tag; a ramp runs only while its token is here
        self._tasks: set[asyncio.Task[None]] = set()

    @asynccontextmanager
    async def _session(self) -> AsyncIterator[Any]:
        """Give exclusive use of a connected client. Any error inside closes the connection."""
        try:
            async with asyncio.timeout(TIMEOUT), self._lock:
                try:
                    if self._client is None:
                        self._client = Client(self._endpoint, timeout=TIMEOUT, watchdog_intervall=10.0)
                        self._client.session_timeout = 30_000
                        await self._client.connect()
                        self._namespace = await self._client.get_namespace_index(PLANT_NAMESPACE)
                    yield self._client
                except BaseException:
                    await self._disconnect()
                    raise
        except (OSError, ValueError, ua.UaError) as error:
            cause = str(error) or "no answer in time"
            raise EmulatorError(f"the emulator at {self._endpoint} cannot be reached: {cause}") from None

    def _node(self, tag: Tag) -> Any:
        return self._client.get_node(ua.NodeId(tag.name, self._namespace))

    async def read(self, tags: list[Tag]) -> list[float]:
        """Return the tags' SI values; NaN for an input that a fault gives a Bad status. Raises EmulatorError."""
        async with self._session() as client:
            results = await client.read_attributes([self._node(tag) for tag in tags])
            return [_si_value(tag, result) for tag, result in zip(tags, results, strict=True)]

    async def set_value(self, tag: Tag, value: float, over: float) -> float:
        """Step a tag to a new value or start a ramp to it, and return the old SI value. Raises EmulatorError.

        Args:
            tag: One of `tags`.
            value: The new value, in SI. The caller has checked it.
            over: The duration of the ramp, in s. With 0, or if the old value is not finite, it is a step.
        """
        self._ramp_tokens[tag.name] = token = object()  # this ends any earlier ramp of the tag
        (old,) = await self.read([tag])
        if over and math.isfinite(old):
            task = asyncio.create_task(self._ramp(tag, old, value, over, token))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
        else:
            await self._write(tag, value)
        return old

    async def _ramp(self, tag: Tag, start: float, end: float, over: float, token: object) -> None:
        """Ramp linearly. The value follows the step count, not the clock, so a stall cannot make it jump."""
        steps = math.ceil(over / RAMP_STEP)
        due = time.perf_counter()
        try:
            for step in range(1, steps + 1):
                if self._ramp_tokens.get(tag.name) is not token:
                    return
                await self._write(tag, tag.checked(end + (start - end) * (1 - step / steps)))
                due = max(due + RAMP_STEP, time.perf_counter())
                await asyncio.sleep(due - time.perf_counter())
        except EmulatorError as error:
            log.warning("a ramp ended early", tag=tag.name, reason=str(error))

    async def _write(self, tag: Tag, value: float) -> None:
        kind = ua.VariantType.Boolean if tag.kind is Kind.FLAG else ua.VariantType.Double
        async with self._session() as client:
            written = ua.DataValue(ua.Variant(tag.shown(value), kind))
            (status,) = await client.uaclient.write_attributes([self._node(tag).nodeid], [written])
        if not status.is_good():
            raise EmulatorError(f"the emulator turned the write down: {status.name}")

    async def close(self) -> None:
        """End all ramps, and disconnect."""
        self._ramp_tokens.clear()
        await asyncio.gather(*self._tasks)
        await self._disconnect()

    async def _disconnect(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            with suppress(Exception):  # the connection may be broken already
                await asyncio.wait_for(client.disconnect(), 0.3)
            with suppress(Exception):
                client.disconnect_socket()
