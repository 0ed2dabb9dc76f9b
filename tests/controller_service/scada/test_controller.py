"""The controller's tags, writes and methods, through to the real scan."""

import math
import time

import pytest
from asyncua import ua

from controller_service.exchange import hub
from surgeline_core.config.document import shipped
from surgeline_core.tags import Kind
from tests.support.opcua_clients import call, connected, read, value_of, write
from tests.support.opcua_servers import SECURE, scada_server

Attribute = ua.AttributeIds
SETPOINT, MODE, LAW = "Setpoints.discharge_pressure", "Control.mode", "Control.law"
UNECE = {"bar": 4342098, "kg/s": 4933459, "rpm": 5394509, "N·m": 20053, "K": 4932940, "%": 20529, "µs": 4340024}


@pytest.mark.parametrize("preset", shipped("presets"))
async def test_every_preset_serves_whole_analog_items_and_takes_a_set_point(state, preset):
    async with scada_server(state, preset=preset, warm_up=0) as scada, connected(scada) as client:
        scada.run(3 * scada.config.control.period)
        tags = [tag for tag in scada.hub.public_tags if tag.kind is Kind.ANALOG]
        names = [tag.name for tag in tags]
        for attribute, wanted in [(Attribute.DataType, ua.NodeId(11)), (Attribute.ValueRank, -1)]:
            assert {result.Value.Value for result in await read(client, *names, attribute=attribute)} == {wanted}
        assert all(text.Value.Value.Text for text in await read(client, *names, attribute=Attribute.Description))
        ranges = await read(client, *(f"{name}.EURange" for name in names))
        units = await read(client, *(f"{name}.EngineeringUnits" for name in names))
        for tag, span, unit, value in zip(tags, ranges, units, await read(client, *names), strict=True):
            span, unit = span.Value.Value, unit.Value.Value
            assert -math.inf < span.Low < span.High < math.inf, tag.name
            assert unit.DisplayName.Text == (tag.dimension.display or "1")
            assert unit.UnitId == UNECE.get(unit.DisplayName.Text, unit.UnitId)
            assert value.SourceTimestamp.timestamp() == pytest.approx(scada.time_of(2), abs=2e-6)
            assert value.ServerTimestamp.timestamp() == pytest.approx(time.time(), abs=60)
            if tag.name.startswith(("Sensors.", "Commands.", "Setpoints.")):
                assert span.Low <= value.Value.Value <= span.High, tag.name
            if tag.name.startswith("Setpoints."):
                assert await write(client, (tag.name, span.High), (tag.name, span.High * 1.01)) == [
                    "Good",
                    "BadOutOfRange",
                ]
                assert await value_of(client, tag.name) == pytest.approx(span.High)


async def test_a_set_point_is_followed_and_audited(state):
    async with scada_server(state) as scada, connected(scada, "operator") as client:
        before = await value_of(client, SETPOINT)
        assert await write(client, (SETPOINT, 2.1)) == ["Good"]
        scada.run(4)
        assert await value_of(client, "Sensors.discharge_pressure") == pytest.approx(2.1, abs=0.02)
        assert scada.audit() == [("operator (OPC UA, 127.0.0.1)", SETPOINT, f"{before:g} bar", "2.1 bar", "accepted")]


async def test_changes_of_law_tuning_and_mode_make_no_bump(state):
    async with scada_server(state) as scada, connected(scada, "engineer") as client:
        gain = next(tag.name for tag in scada.hub.public_tags if tag.name.startswith("Tuning.pi."))
        for name, value in [(LAW, "pi"), (gain, 2 * await value_of(client, gain)), (MODE, 1), (MODE, 2)]:
            before = await value_of(client, "Commands.speed")
            assert await write(client, (name, value)) == ["Good"]
            assert await value_of(client, name) == pytest.approx(value)
            assert await value_of(client, "Commands.speed") == pytest.approx(before, rel=1e-3)
        assert [text.Text for text in await value_of(client, f"{MODE}.EnumStrings")] == [
            "shadow",
            "manual",
            "auto",
            "safe",
        ]
        results = await write(client, (LAW, "fuzzy"), (LAW, 1), (MODE, 4), (gain, -1.0))
        assert results == ["BadOutOfRange", "BadTypeMismatch", "BadOutOfRange", "BadOutOfRange"]


async def test_what_the_scan_refuses_is_explained(state):
    async with scada_server(state) as scada, connected(scada) as client:
        assert await write(client, ("Manual.recycle_opening", 60.0)) == ["BadInvalidState"]
        assert "need manual mode" in await value_of(client, "Control.last_refusal")
        assert await write(client, (MODE, 1), ("Manual.recycle_opening", 60.0)) == ["Good", "Good"]
        scada.run(1)
        assert await value_of(client, "Commands.recycle_opening") == pytest.approx(60)
        assert await write(client, ("Commands.speed", 1e5), ("Alarms.surge", True)) == ["BadNotWritable"] * 2


@pytest.mark.parametrize("user, allowed", [(None, 0), ("viewer", 0), ("operator", 2), ("engineer", 3)])
async def test_each_role_may_do_its_own_and_no_more(state, user, allowed):
    async with scada_server(state, SECURE) as scada, connected(scada, user, identity="friend") as client:
        results = [await call(client, "Control", "Control.reset"), *await write(client, (SETPOINT, 2.1), (LAW, "pi"))]
        assert results == ["Good"] * allowed + ["BadUserAccessDenied"] * (3 - allowed)
        assert await value_of(client, "Control.stop", Attribute.UserExecutable) == bool(allowed)
        outcomes = [entry[-1] for entry in scada.audit()]
        assert outcomes.count("accepted") == allowed
        assert any("too low" in outcome for outcome in outcomes) == (allowed < 3)


async def test_stop_start_and_reset(state):
    async with scada_server(state) as scada, connected(scada) as client:
        states = [text.Text for text in await value_of(client, "Control.sequence.EnumStrings")]
        for method, sequence in [("stop", "stopping"), ("start", "starting")]:
            assert await call(client, "Control", f"Control.{method}") == "Good"
            assert states[await value_of(client, "Control.sequence")] == sequence
        assert await write(client, (MODE, 3), (MODE, 2)) == ["Good", "BadInvalidState"]
        assert await call(client, "Control", "Control.start") == "BadInvalidState"
        assert await call(client, "Control", "Control.reset", True) == "BadTooManyArguments"
        assert await call(client, "Sensors", "Control.reset") == "BadMethodInvalid"
        assert await call(client, "Control", "Control.reset") == "Good"
        assert await value_of(client, MODE) == 1


async def test_statuses_tell_what_cannot_be_trusted(state, monkeypatch):
    async def statuses():
        return [one.StatusCode.name for one in await read(client, "Sensors.suction_pressure", "Sensors.speed", MODE)]

    async with scada_server(state, warm_up=0) as scada, connected(scada) as client:
        assert await statuses() == ["BadWaitingForInitialData"] * 3
        scada.run(0.1)
        assert await statuses() == ["Good"] * 3
        scada.fault("Faults.suction_pressure.bad_status", 1)
        assert await statuses() == ["BadDeviceFailure", "Good", "Good"]
        with monkeypatch.context() as patch:
            patch.setattr(hub, "STALE_AFTER", -1)
            assert await statuses() == ["BadNoCommunication"] * 3
            assert await write(client, (SETPOINT, 2.1)) == ["BadTimeout"]
