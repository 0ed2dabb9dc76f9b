"""The status of the measured margin, live and in its history."""

from datetime import UTC, datetime

import pytest

from tests.support.hardware import FLOW_ELEMENT
from tests.support.opcua_clients import connected, node, read
from tests.support.opcua_servers import scada_server

MARGIN = "Protection.measured_margin"


@pytest.mark.parametrize(
    ("fault", "status"), [("Faults.flow_dp.bad_status", "BadSensorFailure"), ("Faults.link.loss", "BadDeviceFailure")]
)
async def test_an_unknown_margin_is_bad_and_has_no_value(state, fault, status):
    async with scada_server(state, FLOW_ELEMENT, recording=True) as scada, connected(scada) as client:
        (before,) = await read(client, MARGIN)
        assert before.StatusCode.is_good()
        assert before.Value.Value == pytest.approx(100 * scada.rig["Truth.surge_margin"], abs=3)
        scada.put(fault, 1, then=1)
        (after,) = await read(client, MARGIN)
        assert (after.StatusCode.name, after.Value.Value) == (status, None)

        window = (datetime.fromtimestamp(scada.time_of(scan), UTC) for scan in (50, scada.scans))
        first, *_, last = await client.get_node(node(MARGIN)).read_raw_history(*window, return_bounds=False)
        assert first.StatusCode.is_good()
        assert (last.StatusCode.name, last.Value.Value) == (status, None)
