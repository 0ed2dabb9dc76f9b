"""The routes that only read."""

from dataclasses import asdict
from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query

from controller_service.exchange.alarm_list import AlarmState
from controller_service.exchange.hub import Hub
from controller_service.web import schemas
from controller_service.web.context import SiteDependency, tag_or_404
from controller_service.web.emulator import EmulatorError
from controller_service.web.inputs import input_health, start_blocks
from controller_service.web.schemas import json_value, rounded
from controller_service.web.trend_buffer import EVENTS_KEPT, TREND_SECONDS
from surgeline_core.tags import Tag

router = APIRouter()
ScanTime = Annotated[float, Query(ge=-1, le=1e10, description="Seconds since the first scan")]


def _latest(hub: Hub, name: str) -> float | None:
    return None if hub.latest is None else float(hub.latest[hub.index[name]])


def is_linked(hub: Hub) -> bool:
    """Return whether there is a link to the plant.

    One failed exchange does not count as a lost link. Before the first contact, there is no link.
    """
    if _latest(hub, "Scan.link_ok"):
        return True
    return bool(_latest(hub, "Scan.timed")) and not _latest(hub, "Alarms.link_lost")


def tag_value(hub: Hub, tag: Tag) -> schemas.TagValue:
    """Return a tag's latest value, in its display unit, with its quality and time."""
    value = _latest(hub, tag.name)
    return schemas.TagValue(
        name=tag.name,
        value=None if value is None else json_value(tag, value),
        unit=tag.dimension.display,
        quality=hub.quality(tag.name).name.lower(),
        time=_latest(hub, "Scan.wall_time"),
    )


def alarm_info(state: AlarmState) -> schemas.AlarmInfo:
    """Return an alarm's state as the API gives it."""
    alarm = state.alarm
    return schemas.AlarmInfo(
        name=alarm.name,
        message=alarm.message,
        severity=alarm.severity,
        priority=alarm.severity.name.lower(),
        active=state.active,
        acknowledged=state.acknowledged,
        raised_at=state.raised_at or None,
        acknowledged_by=state.acknowledged_by,
        comment=state.comment,
    )


def _alarm_list(hub: Hub, *, everything: bool = False) -> list[schemas.AlarmInfo]:
    """Return the most urgent alarms first: unacknowledged, then active, then by severity, then the newest."""
    states = [state for state in hub.alarms.values() if everything or state.retained]
    states.sort(key=lambda state: (state.acknowledged, not state.active, -state.alarm.severity, -state.raised_at))
    return [alarm_info(state) for state in states]


@router.get("/plant")
async def plant(site: SiteDependency) -> schemas.Plant:
    """What does not change during a run: every tag's description, and what the page shows."""
    return site.displays.plant


@router.get("/state")
async def state(
    site: SiteDependency, trail_after: Annotated[float | None, Query(ge=-1, le=1e10)] = None
) -> schemas.State:
    """Every tag's value from one scan, and the alarm list. With `trail_after`, the operating points since then."""
    hub = site.hub
    values, quality = {}, {}
    if hub.latest is not None:
        latest = hub.latest.tolist()
        values = {tag.name: json_value(tag, latest[hub.index[tag.name]]) for tag in hub.public_tags}
        quality = {name: problem.name.lower() for name in values if (problem := hub.quality(name))}
    return schemas.State(
        run=hub.run.started,
        time=_latest(hub, "Scan.wall_time"),
        scan_time=_latest(hub, "Scan.time"),
        stale=hub.stale,
        linked=is_linked(hub),
        link=str(hub.status.get("link", "")),
        values=values,
        quality=quality,
        alarms=_alarm_list(hub),
        last_event=site.history.last_event,
        trails=[] if trail_after is None else site.history.trails(trail_after),
        first_trip=schemas.TripCause(**asdict(hub.first_trip)) if hub.first_trip else None,
        start_blocks=start_blocks(hub),
        inputs=input_health(hub),
    )


@router.get("/tags/{name}")
async def read_tag(site: SiteDependency, name: str) -> schemas.TagValue:
    """One tag's value and quality."""
    return tag_value(site.hub, tag_or_404(site.hub.public_tags, name))


@router.get("/alarms")
async def alarms(site: SiteDependency, everything: Annotated[bool, Query(alias="all")] = False) -> schemas.Alarms:
    """The alarms that are active or not acknowledged, or all that this config can raise."""
    return schemas.Alarms(alarms=_alarm_list(site.hub, everything=everything))


@router.get("/events")
async def events(
    site: SiteDependency, after: int = 0, limit: Annotated[int, Query(ge=1, le=EVENTS_KEPT)] = EVENTS_KEPT
) -> schemas.Events:
    """The latest alarms, changes and news, oldest first."""
    return schemas.Events(events=site.history.events(after, limit), last_event=site.history.last_event)


@router.get("/trends")
async def trends(
    site: SiteDependency, seconds: Annotated[float, Query(gt=0, le=TREND_SECONDS)] = 60, after: ScanTime = -1
) -> schemas.Trends:
    """The least and greatest value of each trended tag, in up to 300 intervals."""
    return site.history.trends(seconds, after)


@router.get("/maps")
async def maps(site: SiteDependency) -> schemas.Maps:
    """Each compressor's speed lines, surge line and present control line."""
    return schemas.Maps(maps=site.displays.maps())


@router.get("/timing")
async def timing(site: SiteDependency) -> dict[str, Any]:
    """Percentiles and histograms of the scan's timing since the first contact with the plant, in microseconds."""
    return _json_safe(site.hub.timing.report())


def _json_safe(item: Any) -> Any:
    """Round every float in nested data, and replace those that are not finite by None."""
    if isinstance(item, dict):
        return {key: _json_safe(value) for key, value in item.items()}
    if isinstance(item, list):
        return [_json_safe(value) for value in item]
    return rounded(item) if isinstance(item, float) else item


@router.get("/emulator")
async def emulator_values(site: SiteDependency) -> schemas.EmulatorValues:
    """Under `demo`, the emulator's disturbances, inputs and faults."""
    emulator = site.emulator_or_404()
    try:
        values = await emulator.read(emulator.tags)
    except EmulatorError as error:
        raise HTTPException(502, str(error)) from None
    pairs = zip(emulator.tags, values, strict=True)
    return schemas.EmulatorValues(values={tag.name: json_value(tag, value) for tag, value in pairs})
