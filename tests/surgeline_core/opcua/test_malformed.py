"""Requests whose bytes are wrong end in a status, never in an internal error or a changed value."""

import asyncio
import math
import struct

import pytest
from asyncua import ua
from asyncua.common.utils import Buffer, NotEnoughData
from asyncua.ua.ua_binary import nodeid_to_binary, struct_to_binary, variant_from_binary
from hypothesis import given
from hypothesis import strategies as st

from surgeline_core.opcua.decoder_limits import limit_decoder
from tests.support.examples import seeded
from tests.support.opcua_clients import VALUE, Watch, connected, node
from tests.support.opcua_servers import plant_server

OPENING = "Commands.recycle_opening"


@pytest.mark.parametrize(
    "variant",
    [
        b"\x80" + struct.pack("<i", 1000),
        b"\xc1" + struct.pack("<i?3i", 1, True, 2, 30, 30),
        b"\x8c" + struct.pack("<2i", 1000, -4),
    ],
    ids=["array of nulls", "matrix without its data", "strings that read themselves again"],
)
def test_a_variant_cannot_claim_more_than_it_brings(variant):
    limit_decoder()
    with pytest.raises((ua.UaError, NotEnoughData)):
        variant_from_binary(Buffer(variant))
    matrix = b"\xc1" + struct.pack("<i4?3i", 4, True, False, False, True, 2, 2, 2)
    assert variant_from_binary(Buffer(matrix)).Value == [[True, False], [False, True]]


def _requests(subscription):
    target, step = ua.ReadValueId(node(OPENING), VALUE), ua.RelativePathElement(TargetName=ua.QualifiedName("Server"))
    deadband = ua.MonitoringParameters(Filter=ua.DataChangeFilter(ua.DataChangeTrigger.StatusValue, 1, 1.0))
    item = ua.MonitoredItemCreateRequest(target, ua.MonitoringMode.Reporting, deadband)
    parameters = {
        "Read": ua.ReadParameters(NodesToRead=[target]),
        "Write": ua.WriteParameters([ua.WriteValue(node(OPENING), VALUE, Value=ua.DataValue(50.0))]),
        "Browse": ua.BrowseParameters(NodesToBrowse=[ua.BrowseDescription(node("Sensors"))]),
        "TranslateBrowsePathsToNodeIds": ua.TranslateBrowsePathsToNodeIdsParameters(
            [ua.BrowsePath(node(85), ua.RelativePath([step]))]
        ),
        "Call": ua.CallParameters([ua.CallMethodRequest(node(85), node(9111), [ua.Variant(1)])]),
        "ModifySubscription": ua.ModifySubscriptionParameters(subscription, 100.0),
        "CreateMonitoredItems": ua.CreateMonitoredItemsParameters(subscription, ItemsToCreate=[item]),
    }
    kinds = {name: node(getattr(ua.ObjectIds, f"{name}Request_Encoding_DefaultBinary")) for name in parameters}
    return [(nodeid_to_binary(kinds[name]), struct_to_binary(body)) for name, body in parameters.items()]


async def test_damaged_requests_get_a_status(state):
    statuses, loop = set(), asyncio.get_running_loop()
    async with plant_server(state) as plant, connected(plant) as client:
        requests, protocol = _requests((await Watch.create(plant, client)).id), client.uaclient.protocol
        header = struct_to_binary(ua.RequestHeader(protocol.authentication_token))

        async def send(message):
            protocol._request_id += 1
            answer = protocol._callbackmap[protocol._request_id] = loop.create_future()
            protocol.transport.write(protocol._connection.message_to_binary(message, request_id=protocol._request_id))
            result = (await asyncio.wait_for(answer, 60)).read(20)[16:]
            await plant.tick()
            return ua.StatusCode(int.from_bytes(result, "little")).name

        @seeded(400)
        @given(st.sampled_from(requests), st.dictionaries(st.integers(0, 99), st.integers(0, 255), max_size=3))
        def damage(request, changes):
            body = bytearray(request[1])
            for place, byte in changes.items():
                body[place % len(body)] = byte
            status = asyncio.run_coroutine_threadsafe(send(request[0] + header + body), loop).result()
            assert status != "BadInternalError"
            statuses.add(status)

        await asyncio.to_thread(damage)
    assert {"Good", "BadDecodingError"} <= statuses
    assert all(math.isfinite(value) and 0 <= value <= 100 for _, value, _ in plant.written)
