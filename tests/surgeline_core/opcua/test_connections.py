"""Clients that go silent or state limits, and what the server says about itself."""

import asyncio

import pytest
from asyncua import ua
from asyncua.client.ua_client import UaClient

from surgeline_core.opcua import server
from tests.support.opcua_clients import Watch, ask, connected, drop, new_client, read, refused, value_of
from tests.support.opcua_servers import plant_server
from tests.support.patience import wait_async

PRESSURE = "Sensors.discharge_pressure"
Ids = ua.ObjectIds


async def test_a_subscription_that_expires_says_so_with_the_next_publish(state):
    async with plant_server(state) as plant, connected(plant) as client:
        watch = await Watch.create(plant, client, RequestedLifetimeCount=3)
        await plant.tick(3)
        result = await watch.publish()
        (change,) = result.NotificationMessage.NotificationData
        assert (result.SubscriptionId, change.Status.name) == (watch.id, "BadTimeout")
        with refused("BadNoSubscription"):
            await watch.publish()


async def test_a_channel_ends_unless_it_is_renewed(state):
    async with plant_server(state) as plant, connected(plant) as client:
        client.secure_channel_timeout = 2**32 - 1
        await client.open_secure_channel(renew=True)
        assert client.secure_channel_timeout == 3_600_000
        (connection,) = plant.server._connections
        for _ in range(2):
            await client.open_secure_channel(renew=True)
            await read(client, PRESSURE)
            connection.processor.expires_at -= 4400
            plant.server.sweep()
        await read(client, PRESSURE)
        connection.processor.expires_at -= 200
        plant.server.sweep()
        await wait_async(lambda: not plant.server._connections)


async def test_the_oldest_connection_without_a_session_gives_way(state, monkeypatch):
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 4)
    async with plant_server(state) as plant, connected(plant) as steady:
        abandoned = [new_client(plant) for _ in range(3)]
        for client in abandoned:
            await client.connect_sessionless()
        first, *later = plant.server._connections[1:]
        async with connected(plant) as newcomer:
            await read(newcomer, PRESSURE)
            assert [one in plant.server._connections for one in (first, *later)] == [False, True, True]
            burst = [await asyncio.open_connection(*first.processor.sockname) for _ in range(20)]
            await wait_async(lambda: len(plant.server._connections) == 4 and later[1].transport.is_closing())
            for client in (steady, newcomer):
                await read(client, PRESSURE)
        for _, writer in burst:
            writer.close()
        await asyncio.gather(*map(drop, abandoned))


@pytest.mark.parametrize("stated_in", ["Hello", "CreateSession"])
async def test_a_response_beyond_the_clients_limit_is_refused_and_notifications_come_in_parts(
    state, stated_in, monkeypatch
):
    if stated_in == "CreateSession":
        create = UaClient.create_session

        def with_limit(self, parameters):
            parameters.MaxResponseMessageSize = 16_000
            return create(self, parameters)

        monkeypatch.setattr(UaClient, "create_session", with_limit)
    limit = 16_000 * (stated_in == "Hello")
    async with plant_server(state) as plant, connected(plant, max_messagesize=limit) as client:
        with refused("BadResponseTooLarge"):
            await read(client, *[PRESSURE] * 600)
        assert len(await read(client, *[PRESSURE] * 500)) == 500
        watch = await Watch.create(plant, client)
        for _ in range(2):
            await watch.add(*[PRESSURE] * 400)
        assert len(await watch.values()) == 800


async def test_the_server_object_holds_true_values_and_no_good_null(state):
    async def below(node):
        children = await node.get_children()
        return [*children, *[lower for child in children for lower in await below(child)]]

    async with plant_server(state) as plant, connected(plant) as client:
        assert "MicroEmbeddedDevice" in (await value_of(client, Ids.Server_ServerCapabilities_ServerProfileArray))[0]
        assert await value_of(client, Ids.Server_Auditing) is False
        assert await value_of(client, Ids.Server_ServerRedundancy_RedundancySupport) == 0
        nodes = await below(client.get_node(Ids.Server_ServerCapabilities_OperationLimits))
        for owner in (Ids.Server_ServerStatus, Ids.Server_ServerDiagnostics, Ids.HistoryServerCapabilities):
            nodes += await below(client.get_node(owner))
        results = await read(client, *(node.nodeid.Identifier for node in nodes))
        assert [
            n for n, r in zip(nodes, results, strict=True) if r.StatusCode.is_good() and r.Value.Value is None
        ] == []


async def test_a_client_can_list_the_items_of_its_own_subscription(state):
    async with plant_server(state) as plant, connected(plant) as client, connected(plant) as other:
        watch = await Watch.create(plant, client)
        ids = [result.MonitoredItemId for result in await watch.add(PRESSURE, PRESSURE)]
        call = ua.CallMethodRequest(
            ua.NodeId(Ids.Server), ua.NodeId(Ids.Server_GetMonitoredItems), [ua.Variant(watch.id)]
        )
        (own,), (foreign,) = [await ask(one, "Call", MethodsToCall=[call]) for one in (client, other)]
        assert [output.Value for output in own.OutputArguments] == [ids, [0, 1]]
        assert foreign.StatusCode.name == "BadUserAccessDenied"
