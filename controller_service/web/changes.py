"""The routes that change something. Each change reaches the audit trail, with its actor."""

import math
import time

from fastapi import APIRouter, HTTPException

from controller_service.exchange.events import Event
from controller_service.exchange.hub import Hub, ScanBusyError
from controller_service.protection.modes import Refusal
from controller_service.scan.layout import ACTIONS
from controller_service.web import schemas
from controller_service.web.context import CallerDependency, SiteDependency, tag_or_404
from controller_service.web.displays import role_name
from controller_service.web.emulator import EmulatorError
from controller_service.web.logins import Caller, unauthorised
from controller_service.web.readings import alarm_info, tag_value
from surgeline_core.errors import unknown
from surgeline_core.tags import Kind, Role, Tag

router = APIRouter()


def _audit(hub: Hub, caller: Caller, name: str, outcome: str, old: str, new: str) -> None:
    hub.emit(Event(time.time(), "change", name, outcome, old, new, caller.actor))


def _require_role(hub: Hub, caller: Caller, role: Role, name: str, requested: object) -> None:
    """Raise HTTPException unless the caller has at least `role`. `requested` is the new value for the tag `name`.

    Anonymous attempts are not audited, because anybody on the network could then fill the disk.
    """
    if caller.role >= role:
        return
    if caller.user is None:
        raise unauthorised(f"sign in as an {role_name(role)} to change {name}")
    reason = f"{name} needs an {role_name(role)}, and the role of {caller.user} is {role_name(caller.role)}"
    _audit(hub, caller, name, f"refused: {reason}", "", f"{requested!r:.60}")
    raise HTTPException(403, reason)


def _checked_si_value(hub: Hub, caller: Caller, tag: Tag, value: schemas.Value) -> float:
    """Convert a value from the tag's display unit to SI. Raises HTTPException if the caller may not write it."""
    if tag.writer is None:
        raise HTTPException(405, f"{tag.name} can only be read", {"Allow": "GET"})
    _require_role(hub, caller, tag.writer, tag.name, value)
    try:
        return tag.from_shown(value)
    except (TypeError, ValueError) as error:
        _audit(hub, caller, tag.name, f"refused: {error}", "", f"{value!r:.60}")
        raise HTTPException(422, str(error)) from None


async def _request(hub: Hub, caller: Caller, tag: Tag, value: schemas.Value) -> None:
    """Check a value and send it to the scan. Raises HTTPException unless the scan accepts it."""
    try:
        refusal = await hub.request(tag, _checked_si_value(hub, caller, tag, value), caller.actor)
    except ScanBusyError as error:
        raise HTTPException(503, str(error)) from None
    if refusal:
        raise HTTPException(422 if refusal is Refusal.INVALID else 409, hub.reason(refusal))


@router.put("/tags/{name}")
async def write_tag(
    site: SiteDependency, caller: CallerDependency, name: str, body: schemas.NewValue
) -> schemas.TagValue:
    """Write a set point, the mode, a manual command, the law or a tuning value. It answers once the scan has it."""
    tag = tag_or_404(site.hub.public_tags, name)
    await _request(site.hub, caller, tag, body.value)
    return tag_value(site.hub, tag)


@router.post("/actions/{name}")
async def act(site: SiteDependency, caller: CallerDependency, name: str) -> schemas.Accepted:
    """`reset`, `start` or `stop`."""
    actions = {tag.name.partition(".")[2]: tag for tag in ACTIONS}
    if name not in actions:
        raise HTTPException(404, unknown("action", name, actions))
    await _request(site.hub, caller, actions[name], True)
    return schemas.Accepted()


@router.post("/alarms/{name}/acknowledge")
async def acknowledge(
    site: SiteDependency, caller: CallerDependency, name: str, body: schemas.Acknowledgement | None = None
) -> schemas.AlarmInfo:
    """Acknowledge an alarm, by its name or its tag's."""
    hub, body = site.hub, body or schemas.Acknowledgement()
    by_name = {state.alarm.name: state for state in hub.alarms.values()}
    if (state := by_name.get(name) or hub.alarms.get(name)) is None:
        raise HTTPException(404, unknown("alarm", name, by_name))
    _require_role(hub, caller, Role.OPERATOR, state.alarm.tag, "acknowledged")
    if body.raised_at not in (None, state.raised_at):
        raise HTTPException(409, "the alarm has been raised again since; look at it anew")
    if not hub.acknowledge(state.alarm.tag, caller.actor, body.comment):
        raise HTTPException(409, "the alarm is not waiting for an acknowledgement")
    return alarm_info(state)


@router.put("/emulator/{name}")
async def write_emulator(
    site: SiteDependency, caller: CallerDependency, name: str, body: schemas.Disturbance
) -> schemas.Accepted:
    """Under `demo`, step or ramp one of the emulator's `Disturbances.*`, `Inputs.*` or `Faults.*`."""
    hub, emulator = site.hub, site.emulator_or_404()
    tag = tag_or_404(emulator.tags, name)
    value = _checked_si_value(hub, caller, tag, body.value)
    if body.over and tag.kind is not Kind.ANALOG:
        raise HTTPException(422, f"{tag.name} can only be stepped")
    new = tag.text(value) + (f" over {body.over:g} s" if body.over else "")
    try:
        old = await emulator.set_value(tag, value, body.over)
    except EmulatorError as error:
        _audit(hub, caller, tag.name, str(error), "", new)
        raise HTTPException(502, str(error)) from None
    _audit(hub, caller, tag.name, Refusal.NONE.reason, "" if math.isnan(old) else tag.text(old), new)
    return schemas.Accepted()
