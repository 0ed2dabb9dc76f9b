"""Inputs, outputs and the newer qualities in OPC UA: live, in the history, and in the tag list."""

import json
from datetime import UTC, datetime
from unittest.mock import patch

from asyncua import ua

from controller_service.exchange import hub
from surgeline_core.tags import Quality
from tests.support.inputs import (
    DESCRIBED_INPUTS,
    ESTOP,
    OIL,
    READY,
    alter_readings,
    hide_recycle_valve,
    mark,
)
from tests.support.opcua_clients import connected, node, read, value_of
from tests.support.opcua_servers import scada_server
from tests.support.running import invoke

Codes = ua.StatusCodes
HIGH_LIMIT, LOW_LIMIT = 0x0600, 0x0500  # Good, with the info type DataValue and a limit bit


async def live_and_recorded(scada, client, name):
    """The latest status and value, which the history must give too."""
    (live,) = await read(client, name)
    window = (datetime.fromtimestamp(scada.time_of(scan), UTC) for scan in (scada.scans - 1.5, scada.scans))
    (recorded,) = await client.get_node(node(name)).read_raw_history(*window, return_bounds=False)
    assert (recorded.StatusCode, recorded.Value) == (live.StatusCode, live.Value), name
    return live.StatusCode.value, live.Value.Value


async def test_an_input_has_its_unit_and_no_range_and_its_trip_is_named(state):
    async with scada_server(state, DESCRIBED_INPUTS, recording=True) as scada, connected(scada) as client:
        bearing = client.get_node(node("Inputs.bearing"))
        assert await bearing.read_type_definition() == ua.NodeId(ua.ObjectIds.AnalogUnitType)
        assert [member.nodeid.Identifier for member in await bearing.get_properties()] == [
            "Inputs.bearing.EngineeringUnits"
        ]
        unit = await value_of(client, "Inputs.bearing.EngineeringUnits")
        assert (await bearing.read_value(), unit.DisplayName.Text, unit.UnitId) == (60, "degC", 4408652)

        scada.put(ESTOP, 0, then=0.02)
        causes = {"Control.first_trip": "estop", "Control.start_blocked_by": "estop"}
        for name, value in {ESTOP: False, OIL: 3, "Outputs.fault": True, **causes}.items():
            assert await live_and_recorded(scada, client, name) == (0, value)
        with patch.object(hub, "STALE_AFTER", -1):
            assert (await read(client, READY))[0].StatusCode.value == Codes.BadNoCommunication
        scada.put("Faults.link.loss", 1, then=0.5)
        assert await live_and_recorded(scada, client, READY) == (Codes.BadDeviceFailure, None)


async def test_each_quality_has_its_status(state):
    verdicts = {
        ESTOP: (Quality.FORCED, Codes.GoodLocalOverride),
        READY: (Quality.STALE, Codes.BadNoCommunication),
        OIL: (Quality.HIGH_LIMIT, HIGH_LIMIT),
        "Inputs.bearing": (Quality.BAD, Codes.BadDeviceFailure),
        "Sensors.suction_pressure": (Quality.FORCED, Codes.GoodLocalOverride),
        "Sensors.back_pressure": (Quality.LOW_LIMIT, LOW_LIMIT),
    }

    def clamp_at_the_top(reading, config):
        reading.values[list(config.sensors).index("discharge_pressure")] = config.sensors["discharge_pressure"].max

    async with scada_server(state, DESCRIBED_INPUTS, recording=True) as scada, connected(scada) as client:
        scada.put("Control.mode", 0)
        for name, (quality, _) in verdicts.items():
            alter_readings(scada, mark, name, quality)
        alter_readings(scada, hide_recycle_valve)
        scada.run(0.3)
        alter_readings(scada, clamp_at_the_top)
        scada.run(0.02)
        statuses = {name: status for name, (_, status) in verdicts.items()}
        statuses |= {
            "Sensors.discharge_pressure": HIGH_LIMIT,
            "Commands.recycle_opening": Codes.BadWaitingForInitialData,
        }
        for name, wanted in (statuses | {"Commands.speed": 0}).items():
            status, value = await live_and_recorded(scada, client, name)
            assert (name, status, value is None) == (name, wanted, wanted >= 0x8000_0000)


def test_the_tag_list_gives_an_input_its_label_and_no_range():
    command = ["tags", "--set", 'inputs.oil={unit="bar", label="PT201"}']
    exported = invoke(*command, "--json")
    rows = {row["name"]: row for row in json.loads(exported.stdout)["tags"]}
    assert [rows["Inputs.oil"][key] for key in ("unit", "low", "high", "label")] == ["bar", None, None, "PT201"]
    assert (rows["Outputs.run"]["data_type"], rows["Control.first_trip"]["data_type"]) == ("Boolean", "String")
    lines = invoke(*command).stdout.splitlines()
    assert ["Inputs.oil", "Double", "read", "bar", "(PT201)"] in [line.split() for line in lines]
