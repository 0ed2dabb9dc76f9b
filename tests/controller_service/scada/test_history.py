from datetime import UTC, datetime, timedelta

import pytest
from asyncua import ua

from tests.support.opcua_clients import ask, connected, node, value_of, write
from tests.support.opcua_servers import scada_server

SCANS = "Timing.scans"  # counts from 1, so each value names its scan
NO_TIME = datetime(1601, 1, 1, tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)


async def _page(client, name, start=NO_TIME, end=NO_TIME, size=0, point=None, *, bounds=False, release=False):
    (result,) = await ask(
        client,
        "HistoryRead",
        HistoryReadDetails=ua.ReadRawModifiedDetails(False, start, end, size, bounds),
        ReleaseContinuationPoints=release,
        NodesToRead=[ua.HistoryReadValueId(node(name), ContinuationPoint=point)],
    )
    return result


async def _pages(client, name, start=NO_TIME, end=NO_TIME, size=0, **options):
    pages = [await _page(client, name, start, end, size, **options)]
    while pages[-1].ContinuationPoint:
        pages.append(await _page(client, name, start, end, size, pages[-1].ContinuationPoint, **options))
    return [page.HistoryData.DataValues for page in pages]


async def _values(client, *arguments, **options):
    return [value.Value.Value for page in await _pages(client, *arguments, **options) for value in page]


def _at(scada, scan):
    return datetime.fromtimestamp(scada.time_of(scan), UTC)


@pytest.mark.parametrize("size", [0, 1, 7, 30])
async def test_pages_hold_every_scan_once_in_both_directions(state, size):
    async with scada_server(state, recording=True, warm_up=0) as scada, connected(scada) as client:
        for _ in range(3):
            scada.run(10 * scada.config.control.period)
        before, after = _at(scada, -5), _at(scada, 99)
        assert max(map(len, await _pages(client, SCANS, before, after, size))) == (size or 30)
        for start, end in [(before, after), (before, NO_TIME)]:
            assert await _values(client, SCANS, start, end, size) == list(range(1, 31))
        for start, end in [(after, before), (NO_TIME, after), (NO_TIME, NO_TIME)]:
            assert await _values(client, SCANS, start, end, size) == list(range(30, 0, -1))


async def test_windows_begin_at_a_served_timestamp_and_end_before_one(state):
    async with scada_server(state, recording=True) as scada, connected(scada) as client:
        times = [value.SourceTimestamp for value in (await _pages(client, SCANS, _at(scada, -1)))[0]]
        for first in range(1, 12):
            start, end = times[first - 1], times[first + 1]
            assert await _values(client, SCANS, start, end) == [first, first + 1]
            assert await _values(client, SCANS, end, start) == [first + 2, first + 1]
            assert await _values(client, SCANS, start, start) == [first]
        start, end = times[2] + MICROSECOND, times[5] - MICROSECOND
        assert await _values(client, SCANS, start, end) == [4, 5]
        assert await _values(client, SCANS, start, end, bounds=True) == [3, 4, 5, 6]
        assert await _values(client, SCANS, end, start, 3, bounds=True) == [6, 5, 4, 3]


async def test_history_has_the_units_types_and_statuses_of_live_values(state):
    async with scada_server(state, recording=True) as scada, connected(scada) as client:
        await write(client, ("Setpoints.discharge_pressure", 2.1), ("Control.law", "pi"))
        scada.fault("Faults.suction_pressure.bad_status", 1)
        for name in ("Setpoints.discharge_pressure", "Control.law", "Control.mode", "Alarms.degraded", "Sensors.speed"):
            assert await value_of(client, name, ua.AttributeIds.Historizing)
            newest = (await _page(client, name, size=1)).HistoryData.DataValues[0].Value.Value
            assert repr(newest) == repr(await value_of(client, name))
        values = await client.get_node(node("Sensors.suction_pressure")).read_raw_history(
            _at(scada, 0), _at(scada, 1e4)
        )
        assert len(values) == scada.scans
        assert [values[0].StatusCode.name, values[-1].StatusCode.name] == ["Good", "BadDeviceFailure"]


async def test_what_cannot_be_read_says_why(state):
    async with scada_server(state, recording=True) as scada, connected(scada) as client:
        point = (await _page(client, SCANS, size=1)).ContinuationPoint
        results = [
            await _page(client, SCANS, point=point, release=True),
            await _page(client, SCANS, point=point),
            await _page(client, SCANS, datetime(1700, 1, 1, tzinfo=UTC), datetime(1970, 1, 1, tzinfo=UTC)),
            await _page(client, "Timing.lateness_p99"),
            await _page(client, "Nothing"),
        ]
        names = [
            "Good",
            "BadContinuationPointInvalid",
            "GoodNoData",
            "BadHistoryOperationUnsupported",
            "BadNodeIdUnknown",
        ]
        assert [result.StatusCode.name for result in results] == names
    async with scada_server(state, {"recorder.enabled": False}) as scada, connected(scada) as client:
        assert not await value_of(client, SCANS, ua.AttributeIds.Historizing)
        assert (await _page(client, SCANS)).StatusCode.name == "BadHistoryOperationUnsupported"
