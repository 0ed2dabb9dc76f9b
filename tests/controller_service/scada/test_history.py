import asyncio
import math
from datetime import UTC, datetime, timedelta
from itertools import pairwise, product
from statistics import fmean

import pytest
from asyncua import ua

from controller_service.exchange.events import CLOCK_SET, Event
from controller_service.recording.reader import open_recording
from controller_service.scada.history import history_read
from controller_service.scada.history.raw import RawQuery
from tests.support.opcua_clients import ask, call, connected, node, refused, value_of, write
from tests.support.opcua_servers import scada_server
from tests.support.patience import wait, wait_async

SCANS = "Timing.scans"  # counts from 1, so each value names its scan
NO_TIME = datetime(1601, 1, 1, tzinfo=UTC)
FUNCTIONS = ("Average", "Minimum", "Maximum", "Interpolative")
UNCERTAIN = "UncertainDataSubNormal"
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
        assert await _values(client, SCANS, before, after, size) == list(range(1, 31))
        assert await _values(client, SCANS, after, before, size) == list(range(30, 0, -1))


@pytest.mark.parametrize("count", [0, 5, 7, 16, 99])
async def test_with_one_time_the_number_of_values_ends_the_read(state, count, monkeypatch):
    monkeypatch.setattr(history_read, "MAX_PAGE_VALUES", 7)
    async with scada_server(state, recording=True) as scada, connected(scada) as client:
        scans = list(range(1, scada.scans + 1))
        assert await _values(client, SCANS, _at(scada, -5), NO_TIME, count) == scans[: count or None]
        for end in (_at(scada, 99), NO_TIME):
            assert await _values(client, SCANS, NO_TIME, end, count) == scans[::-1][: count or None]


@pytest.mark.parametrize("step", [3600.0, -3600.0, -2.2])
async def test_each_scan_is_paged_once_and_keeps_its_events_after_the_clock_was_set(state, step):
    async with scada_server(state, recording=True, warm_up=0.5) as scada, connected(scada) as client:
        scada.put("Control.law", 1, 2.5)
        scada.simulation.started += step
        scada.run(0.1)
        scada.writer.add_events([Event(scada.time_of(scada.scans) + step, "service", CLOCK_SET, "")])
        scada.put("Control.law", 0, 0.5)
        first, last = _at(scada, -1e6), _at(scada, 1e6)
        assert await _values(client, SCANS, first, last, 70) == list(range(1, 721))
        assert await _values(client, SCANS, last, first, 70) == list(range(720, 0, -1))
        with open_recording(state) as recording:
            times = [at for at, event in recording.timed_events() if event.name == "Control.law"]
        assert times == pytest.approx([0, 0.5, 3.1], abs=1e-3)


async def test_a_write_and_a_stop_pass_a_history_read_that_is_under_way_and_a_lost_client_ends_it(state, monkeypatch):
    histories = []

    def read_for_ever(self, history, tags, limit):
        histories.append(history)
        wait(history.is_cancelled)

    monkeypatch.setattr(RawQuery, "run", read_for_ever)
    async with scada_server(state, recording=True) as scada:
        async with connected(scada) as client:
            reading = asyncio.create_task(_page(client, SCANS))
            await wait_async(lambda: histories)
            assert await write(client, ("Setpoints.discharge_pressure", 2.1)) == ["Good"]
            assert await call(client, "Control", "Control.stop") == "Good"
            assert not reading.done()
            reading.cancel()
        await wait_async(histories[0].is_cancelled)


async def test_pages_fit_the_clients_largest_message(state):
    async with scada_server(state, recording=True) as scada, connected(scada, max_messagesize=16_000) as client:
        scada.run(4.0)
        pages = await _pages(client, SCANS, _at(scada, -1), _at(scada, 1e4))
        assert len(pages) > 1
        assert sum(map(len, pages)) == scada.scans


async def test_a_short_read_of_several_tags_comes_whole_and_a_longer_one_in_small_pages(state, monkeypatch):
    monkeypatch.setattr(history_read, "MAX_SHARED_VALUES", 10)
    async with scada_server(state, recording=True) as scada, connected(scada) as client:
        details = ua.ReadRawModifiedDetails(False, _at(scada, -1), _at(scada, 1e4), 0, False)
        nodes = [ua.HistoryReadValueId(node(name)) for name in (SCANS, "Sensors.speed")]
        for most, expected in ((10_000, (scada.scans, False)), (20, (5, True))):
            monkeypatch.setattr(history_read, "MAX_PAGE_VALUES", most)
            results = await ask(
                client, "HistoryRead", HistoryReadDetails=details, ReleaseContinuationPoints=False, NodesToRead=nodes
            )
            assert [(len(r.HistoryData.DataValues), bool(r.ContinuationPoint)) for r in results] == [expected] * 2


async def _aggregate(client, name, function, start, end, interval_ms):
    """The values of all pages."""
    kind = ua.NodeId(getattr(ua.ObjectIds, f"AggregateFunction_{function}"))
    details = ua.ReadProcessedDetails(start, end, interval_ms, [kind], ua.AggregateConfiguration(True))
    values, point = [], None
    while point or not values:
        nodes = [ua.HistoryReadValueId(node(name), ContinuationPoint=point)]
        (result,) = await ask(
            client, "HistoryRead", HistoryReadDetails=details, ReleaseContinuationPoints=False, NodesToRead=nodes
        )
        result.StatusCode.check()
        values, point = values + result.HistoryData.DataValues, result.ContinuationPoint
    return values


def _expected(function, raw, moment, end):
    """The value and the status of the interval from `moment` to `end`, straight from the raw values."""
    good = [value for value in raw if value.StatusCode.is_good()]
    if function == "Interpolative":
        before = [value for value in good if value.SourceTimestamp <= moment]
        after = [value for value in good if value.SourceTimestamp >= moment]
        if not before or not after:
            return None, "BadNoData"
        (t0, y0), (t1, y1) = ((value.SourceTimestamp, value.Value.Value) for value in (before[-1], after[0]))
        skipped = any(t0 < value.SourceTimestamp < t1 for value in raw)
        return y0 + (y1 - y0) * ((moment - t0) / (t1 - t0) if t1 > t0 else 0), UNCERTAIN if skipped else "Good"
    inside = [v for v in raw if moment <= v.SourceTimestamp < end or end < v.SourceTimestamp <= moment]
    numbers = [value.Value.Value for value in inside if value.StatusCode.is_good()]
    if not numbers:
        return None, "BadNoData"
    reduce = {"Average": fmean, "Minimum": min, "Maximum": max}[function]
    return reduce(numbers), "Good" if len(numbers) == len(inside) else UNCERTAIN


async def test_aggregates_are_those_of_the_good_raw_values(state, monkeypatch):
    name = "Sensors.suction_pressure"
    async with scada_server(state, recording=True) as scada, connected(scada) as client:
        for bad in (1, 0):
            scada.fault("Faults.suction_pressure.bad_status", bad)
        (raw,) = await _pages(client, name, _at(scada, -1))
        monkeypatch.setattr(history_read, "MAX_PAGE_VALUES", 4)
        early, late = raw[0].SourceTimestamp - timedelta(seconds=0.1), raw[-1].SourceTimestamp + timedelta(seconds=0.1)
        windows = [(early, late, 50), (early, late, 37.3), (late, early, 61), (early, raw[20].SourceTimestamp, 0)]
        seen = set()
        for function, (start, end, interval) in product(FUNCTIONS, windows):
            step = timedelta(milliseconds=interval) * (1 if start < end else -1) or end - start
            edges = [*(start + k * step for k in range(math.ceil((end - start) / step))), end]
            found = await _aggregate(client, name, function, start, end, interval)
            assert [value.SourceTimestamp for value in found] == edges[:-1]
            for value, edge in zip(found, pairwise(edges), strict=True):
                number, status = _expected(function, raw, *edge)
                assert ua.StatusCode(value.StatusCode.value & 0xFFFF0000).name == status, (function, edge)
                assert value.Value.Value == pytest.approx(number, abs=1e-8)
                seen.add((function, status))
        assert len(seen) == 3 * len(FUNCTIONS)


async def test_aggregates_are_listed_and_what_has_none_says_why(state):
    async with scada_server(state, recording=True) as scada, connected(scada) as client:
        listed = await client.get_node(ua.ObjectIds.HistoryServerCapabilities_AggregateFunctions).get_children()
        assert {(await one.read_browse_name()).Name for one in listed} == set(FUNCTIONS)
        start, end = _at(scada, -1), _at(scada, 3.5)
        (average,) = await _aggregate(client, SCANS, "Average", start, end, 0)
        assert (average.Value.Value, average.StatusCode.value) == (2.5, 0x401)
        for status, arguments in {
            "BadAggregateNotSupported": (SCANS, "Total", start, end, 0),
            "BadAggregateInvalidInputs": ("Control.law", "Average", start, end, 0),
            "BadInvalidArgument": (SCANS, "Average", start, start, 0),
        }.items():
            with refused(status):
                await _aggregate(client, *arguments)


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
        point = (await _page(client, SCANS, _at(scada, 0), _at(scada, 9), size=1)).ContinuationPoint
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
