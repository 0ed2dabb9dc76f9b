"""Reading, writing and browsing, on the base that both servers share."""

import asyncio
import math
import time
from datetime import UTC, datetime
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest
from asyncua import Server, ua
from asyncua.server.binary_server_asyncio import OPCUAProtocol

from surgeline_core.errors import BadInputError
from surgeline_core.opcua.nodes import Nodes
from surgeline_core.opcua.server import TagServer
from surgeline_core.tags import PLANT_NAMESPACE
from tests.support.opcua_clients import (
    Watch,
    ask,
    connected,
    new_client,
    node,
    read,
    refused,
    value_of,
    write,
)
from tests.support.opcua_servers import config_with, plant_server

Types, Ids, Attribute = ua.VariantType, ua.ObjectIds, ua.AttributeIds
SPEED, OPENING = "Commands.speed", "Commands.recycle_opening"


async def test_node_ids_are_the_names_of_the_tags_in_a_fixed_namespace(state):
    async with plant_server(state) as plant, new_client(plant) as client:
        plant.put("Sensors.discharge_pressure", 2.25)
        assert (await client.get_namespace_array())[2] == "urn:surgeline:plant"
        assert await client.get_node("ns=2;s=Sensors.discharge_pressure").read_value() == 2.25
        found = await client.nodes.objects.get_child(["2:Faults", "2:speed", "2:bias"])
        assert found.nodeid.to_string() == "ns=2;s=Faults.speed.bias"
        assert await client.nodes.server_state.read_value() == ua.ServerState.Running
        clock = await value_of(client, Ids.Server_ServerStatus_CurrentTime)
        assert abs(clock.timestamp() - time.time()) < 60


async def test_one_read_is_one_sample(state):
    async with plant_server(state) as plant, connected(plant) as client:
        results = await read(client, *[tag.name for tag in plant.tags] * 20)
        assert plant.samples == 1
        assert len({result.SourceTimestamp for result in results}) == 1


@pytest.mark.parametrize(
    "asked, given", [("Source", (1, 0)), ("Server", (0, 1)), ("Both", (1, 1)), ("Neither", (0, 0))]
)
async def test_a_read_has_the_timestamps_asked_for(state, asked, given):
    async with plant_server(state) as plant, connected(plant) as client:
        (result,) = await read(client, SPEED, timestamps=ua.TimestampsToReturn[asked])
        assert (bool(result.SourceTimestamp), bool(result.ServerTimestamp)) == given


async def test_each_item_of_a_read_has_its_own_status(state):
    async with plant_server(state) as plant, connected(plant) as client:
        plant.statuses[plant.index["Sensors.speed"]] = ua.StatusCodes.BadSensorFailure
        results = await read(client, "Sensors.speed", "Sensors.sped", "Sensors", SPEED)
        names = ["BadSensorFailure", "BadNodeIdUnknown", "BadAttributeIdInvalid", "Good"]
        assert [result.StatusCode.name for result in results] == names
        assert results[0].Value.Value is None
        items = [ua.ReadValueId(node(Ids.Server_NamespaceArray), Attribute.Value, part) for part in ("2", "7", "2:1")]
        one, beyond, backwards = await ask(client, "Read", NodesToRead=items)
        assert one.Value.Value == [PLANT_NAMESPACE]
        assert (beyond.StatusCode.name, backwards.StatusCode.name) == ("BadIndexRangeNoData", "BadIndexRangeInvalid")
        with refused("BadNothingToDo"):
            await read(client)
        with refused("BadTooManyOperations"):
            await read(client, *[SPEED] * 5001)


async def test_any_number_is_taken_for_a_double(state):
    kinds = [Types.SByte, Types.Byte, Types.Int16, Types.UInt16, Types.Int32, Types.UInt32, Types.Int64, Types.UInt64]
    stamped = ua.DataValue(ua.Variant(7.5), ua.StatusCode(), datetime.now(UTC), datetime.now(UTC))
    values = [*(ua.Variant(40, kind) for kind in kinds), ua.Variant(2.1, Types.Float), stamped]
    async with plant_server(state) as plant, connected(plant) as client:
        assert await write(client, *((OPENING, value) for value in values)) == ["Good"] * 10
        assert [value for _, value, _ in plant.written] == pytest.approx([40] * 8 + [2.1, 7.5], rel=1e-14)


BAD_WRITES = [
    *((OPENING, value, "BadOutOfRange") for value in (math.nan, math.inf, -0.1, 100.1, 1e308, 2**62)),
    *((OPENING, value, "BadTypeMismatch") for value in ([1.0], [1.0, 2.0], "50", True, b"5", None, datetime.now(UTC))),
    (OPENING, ua.Variant([5.0], Types.Float), "BadTypeMismatch"),
    (OPENING, ua.Variant(math.nan, Types.Float), "BadOutOfRange"),
    (OPENING, ua.DataValue(ua.Variant(5.0), ua.StatusCode(ua.StatusCodes.BadSensorFailure)), "BadWriteNotSupported"),
    (OPENING, ua.DataValue(ua.Variant(5.0), ua.StatusCode(ua.StatusCodes.Uncertain)), "BadWriteNotSupported"),
    *(("Commands.heartbeat", value, "BadOutOfRange") for value in (-1, 2**32, 1.5)),
    ("Faults.speed.freeze", 2, "BadOutOfRange"),
    ("Sensors.speed", 1.0, "BadNotWritable"),
    (f"{OPENING}.EURange", ua.Range(0, 1), "BadNotWritable"),
    (Ids.Server_NamespaceArray, ["urn:other"], "BadNotWritable"),
    ("Commands.nothing", 1.0, "BadNodeIdUnknown"),
]


async def test_a_bad_item_fails_alone_and_no_subscriber_sees_it(state):
    async with plant_server(state) as plant, connected(plant) as client:
        watch = await Watch.create(plant, client)
        await watch.add(OPENING, QueueSize=100)
        assert await watch.values() == [0.0]
        for name, value, status in BAD_WRITES:
            assert await write(client, (SPEED, 1e5), (name, value), (SPEED, 1e5)) == ["Good", status, "Good"], value
            assert await watch.values() == []
        assert {name for name, _, _ in plant.written} == {SPEED}
        rename = ua.WriteValue(node(OPENING), Attribute.DisplayName, Value=ua.DataValue(ua.LocalizedText("x")))
        part = ua.WriteValue(node(OPENING), Attribute.Value, "0", ua.DataValue(1.0))
        results = await ask(client, "Write", NodesToWrite=[rename, part])
        assert [result.name for result in results] == ["BadNotWritable", "BadWriteNotSupported"]


async def _browse(client, name, page_size=0):
    asked = ua.BrowseDescription(node(name), ua.BrowseDirection.Forward, node(Ids.HierarchicalReferences), True)
    return (await ask(client, "Browse", RequestedMaxReferencesPerNode=page_size, NodesToBrowse=[asked]))[0]


async def _browse_next(client, point, release=False):
    answer = await ask(client, "BrowseNext", ReleaseContinuationPoints=release, ContinuationPoints=[point])
    return answer.Results[0]


@pytest.mark.parametrize("page_size", [1, 2, 6])
async def test_browsing_in_small_pages_gives_everything(state, page_size):
    async with plant_server(state) as plant, connected(plant) as client:
        pages = [await _browse(client, "Sensors", page_size)]
        while pages[-1].ContinuationPoint:
            pages.append(await _browse_next(client, pages[-1].ContinuationPoint))
        assert {len(page.References) for page in pages} == {page_size}
        found = [reference.NodeId.Identifier for page in pages for reference in page.References]
        assert found == [tag.name for tag in plant.tags if tag.name.startswith("Sensors.")]


async def test_a_continuation_point_serves_one_session_once(state):
    async with plant_server(state) as plant, connected(plant) as client, connected(plant) as other:
        point = (await _browse(client, "Sensors", 1)).ContinuationPoint
        assert (await _browse_next(other, point)).StatusCode.name == "BadContinuationPointInvalid"
        assert (await _browse_next(client, point, release=True)).References == []
        assert (await _browse_next(client, point)).StatusCode.name == "BadContinuationPointInvalid"
        assert (await _browse(client, "Nothing")).StatusCode.name == "BadNodeIdUnknown"


async def _pipe(reader, writer):
    while data := await reader.read(65536):
        writer.write(data)
    writer.close()


async def test_a_client_behind_a_forwarded_port_is_given_that_port(state):
    async with plant_server(state) as plant:

        async def forward(reader, writer):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", urlsplit(plant.url).port)
            await asyncio.gather(_pipe(reader, far_writer), _pipe(far_reader, writer), return_exceptions=True)

        forwarder = await asyncio.start_server(forward, "127.0.0.1", 0)
        url = f"opc.tcp://127.0.0.1:{forwarder.sockets[0].getsockname()[1]}"
        async with connected(SimpleNamespace(url=url)) as client:
            for named in (url, None):  # without one, the address of the client's Hello counts
                assert {one.EndpointUrl for one in await ask(client, "GetEndpoints", EndpointUrl=named)} == {url}
                assert (await ask(client, "FindServers", EndpointUrl=named))[0].DiscoveryUrls == [url]
        forwarder.close()


@pytest.mark.parametrize(
    "message", [b"GET / HTTP/1.1\r\n\r\n", b"MSGF\xff\xff\xff\x7f" + bytes(9), b"HELF\x09\0\0\0\0"]
)
async def test_what_is_not_opc_ua_is_told_so_and_dropped(state, message):
    async with plant_server(state) as plant:
        reader, writer = await asyncio.open_connection("127.0.0.1", urlsplit(plant.url).port)
        writer.write(message)
        assert (await asyncio.wait_for(reader.read(), 60)).startswith(b"ERRF")
        writer.close()
        async with connected(plant) as client:
            assert await value_of(client, SPEED) == 0


async def test_a_long_request_lets_the_event_loop_turn(state):
    """The emulator steps on the same loop."""
    async with plant_server(state) as plant, connected(plant) as client:
        reading, turns = asyncio.create_task(read(client, *[SPEED] * 5000)), 0
        while not reading.done():
            await asyncio.sleep(0)
            turns += plant.server._connections[0].processor.busy
        assert turns > 10


async def test_connections_use_the_protocol_class_that_is_given(state):
    seen = []

    class Counting(OPCUAProtocol):
        def data_received(self, data):
            seen.append(self.processor.session and self.tag_server.role_of(self.processor.session).name)
            super().data_received(data)

    async with plant_server(state, protocol=Counting) as plant, connected(plant) as client:
        await read(client, SPEED)
    assert (seen[0], seen[-1]) == (None, "ENGINEER")


async def test_a_port_in_use_is_bad_input(state):
    async with plant_server(state) as plant:
        with pytest.raises(BadInputError, match=rf"port {urlsplit(plant.url).port} .* in use.*--endpoint"):
            await TagServer("Second", PLANT_NAMESPACE, plant.tags, plant, config_with(), plant.url, state).__aenter__()


async def test_lazy_nodes_are_the_ones_that_asyncua_builds():
    eager, lazy = Server().iserver, Nodes().space
    await eager.load_standard_address_space()

    def content(found):
        links = {(r.ReferenceTypeId, r.IsForward, r.NodeId, r.BrowseName.Name, r.NodeClass) for r in found.references}
        return links, {name: attribute.value.Value for name, attribute in found.attributes.items()}

    node_ids = list(eager.aspace.keys())
    assert len(node_ids) > 5000
    for node_id in node_ids[::7]:
        assert content(lazy[node_id]) == content(eager.aspace[node_id])
    assert ua.NodeId(Ids.Server, 1) not in lazy
