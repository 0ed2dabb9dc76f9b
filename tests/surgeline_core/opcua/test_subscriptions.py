import gc
import math
import tracemalloc

import pytest
from asyncua import ua

from surgeline_core.opcua import connection, sessions, subscriptions
from tests.support.opcua_clients import Watch, ask, connected, drop, new_client, node, read, refused
from tests.support.opcua_servers import plant_server
from tests.support.patience import wait_async

PRESSURE = "Sensors.discharge_pressure"  # from 0.5 to 4.5 bar


def _deadband(kind, size):
    return ua.DataChangeFilter(ua.DataChangeTrigger.StatusValue, ua.DeadbandType[kind], size)


async def test_a_stock_client_gets_changes_from_the_servers_own_ticks(state):
    async with plant_server(state, ticking=True) as plant, new_client(plant) as client:
        seen = []

        class Handler:
            def datachange_notification(self, _node, value, _data):
                seen.append(value)
                plant.put(PRESSURE, min(value + 1, 2))

        subscription = await client.create_subscription(50, Handler())
        await subscription.subscribe_data_change(client.get_node(node(PRESSURE)))
        await wait_async(lambda: len(seen) == 3)
        assert seen == [0, 1, 2]


@pytest.mark.parametrize("deadband", [_deadband("Absolute", 0.095), _deadband("Percent", 2.375)])
async def test_a_slow_ramp_gets_through_a_deadband(state, deadband):
    async with plant_server(state) as plant, connected(plant) as client:
        plant.put(PRESSURE, 2.0)
        watch, seen = await Watch.create(plant, client), []
        await watch.add(PRESSURE, Filter=deadband)
        for step in range(35):
            plant.put(PRESSURE, 2.0 + step / 100)
            seen += await watch.values()
        assert seen == pytest.approx([2.0, 2.1, 2.2, 2.3])


async def test_a_deadband_hides_neither_a_status_nor_a_nan(state):
    async with plant_server(state) as plant, connected(plant) as client:
        watch = await Watch.create(plant, client)
        await watch.add(PRESSURE, Filter=_deadband("Absolute", 1.0))
        await watch.values()
        plant.put(PRESSURE, math.nan)
        assert math.isnan(*await watch.values())
        assert await watch.values() == []
        plant.put(PRESSURE, 0)
        assert await watch.values() == [0]
        plant.statuses[plant.index[PRESSURE]] = ua.StatusCodes.BadSensorFailure
        assert [item.Value.StatusCode.name for item in await watch.notifications()] == ["BadSensorFailure"]


async def test_an_item_that_cannot_be_monitored_fails_alone(state):
    async with plant_server(state) as plant, connected(plant) as client:
        watch = await Watch.create(plant, client, RequestedPublishingInterval=0)
        assert watch.created.RevisedPublishingInterval == 50
        results = await watch.add(PRESSURE, "Nothing", "Faults.speed.freeze", Filter=_deadband("Absolute", 1))
        results += await watch.add(PRESSURE, Filter=_deadband("Percent", 101))
        results += await watch.add("Sensors", attribute=ua.AttributeIds.EventNotifier)
        names = ["Good", "BadNodeIdUnknown", "BadFilterNotAllowed", "BadDeadbandFilterInvalid", "BadNotReadable"]
        assert [result.StatusCode.name for result in results] == names


@pytest.mark.parametrize("discard_oldest, kept, marked", [(True, [3, 4, 5], 0), (False, [0, 1, 5], 2)])
async def test_a_full_queue_drops_from_the_end_asked_for_and_says_so(state, discard_oldest, kept, marked):
    async with plant_server(state) as plant, connected(plant) as client:
        watch = await Watch.create(plant, client)
        await watch.add(PRESSURE, QueueSize=3, DiscardOldest=discard_oldest)
        for value in range(1, 6):
            plant.put(PRESSURE, value)
            await plant.tick()
        values = [item.Value for item in await watch.notifications()]
        assert [value.Value.Value for value in values] == kept
        assert [place for place, value in enumerate(values) if value.StatusCode.value == 0x480] == [marked]


async def test_sampling_intervals_and_modes_can_change(state):
    async with plant_server(state) as plant, connected(plant) as client:
        watch = await Watch.create(plant, client)
        (item,) = await watch.add(PRESSURE)
        slower = ua.MonitoredItemModifyRequest(item.MonitoredItemId, ua.MonitoringParameters(0, 210))
        (result,) = await ask(client, "ModifyMonitoredItems", SubscriptionId=watch.id, ItemsToModify=[slower])
        assert result.RevisedSamplingInterval == 200
        await watch.values()
        seen = []
        for value in range(1, 13):
            plant.put(PRESSURE, value)
            seen += await watch.values()
        assert [seen[1] - seen[0], seen[2] - seen[1], len(seen)] == [4, 4, 3]
        this = {"SubscriptionId": watch.id, "MonitoredItemIds": [item.MonitoredItemId]}
        for mode, count in (("Disabled", 0), ("Sampling", 0), ("Reporting", 1)):
            await ask(client, "SetMonitoringMode", MonitoringMode=ua.MonitoringMode[mode], **this)
            await plant.tick(4)
            assert len(await watch.values()) == count
        plant.put(PRESSURE, 99)
        await ask(client, "SetPublishingMode", PublishingEnabled=False, SubscriptionIds=[watch.id])
        await plant.tick(4)
        assert await watch.values() == []
        assert [status.name for status in await ask(client, "DeleteMonitoredItems", **this)] == ["Good"]
        await ask(client, "DeleteSubscriptions", SubscriptionIds=[watch.id])
        with refused("BadNoSubscription"):
            await watch.publish()


async def test_a_long_message_comes_in_parts(state):
    async with plant_server(state) as plant, connected(plant) as client:
        watch = await Watch.create(plant, client, MaxNotificationsPerPublish=7)
        await watch.add(*plant.index)
        first = await watch.publish()
        assert first.MoreNotifications
        assert len(first.NotificationMessage.NotificationData[0].MonitoredItems) == 7
        assert [item.ClientHandle for item in await watch.notifications()] == list(range(7, len(plant.index)))


async def test_republish_gives_a_message_until_it_is_acknowledged_then_says_that_it_is_gone(state):
    async with plant_server(state) as plant, connected(plant) as client:
        watch = await Watch.create(plant, client)
        await watch.add(PRESSURE)
        sent = (await watch.publish()).NotificationMessage
        assert await ask(client, "Republish", SubscriptionId=watch.id, RetransmitSequenceNumber=1) == sent
        keep_alive = await watch.publish(1, 9)
        assert [status.name for status in keep_alive.Results] == ["Good", "BadSequenceNumberUnknown"]
        assert keep_alive.NotificationMessage.SequenceNumber == 2
        with refused("BadMessageNotAvailable"):
            await ask(client, "Republish", SubscriptionId=watch.id, RetransmitSequenceNumber=1)


@pytest.mark.parametrize("publishing", [True, False], ids=["never acknowledges", "never publishes"])
async def test_a_neglectful_client_costs_bounded_memory(state, publishing):
    async with plant_server(state) as plant, connected(plant) as client:
        watch = await Watch.create(plant, client)
        await watch.add(PRESSURE, "Sensors.speed", QueueSize=2**31)

        async def held_after(ticks):
            for _ in range(ticks):
                plant.values[:] = [value + 1 for value in plant.values]
                await (watch.publish() if publishing else plant.tick())
            gc.collect()
            ours = tracemalloc.take_snapshot().filter_traces([tracemalloc.Filter(True, "*/surgeline_core/opcua/*")])
            return sum(trace.size for trace in ours.traces)

        tracemalloc.start()
        try:
            full = await held_after(110)
            assert await held_after(200) < full + 10_000  # keeping them all takes over 30 kB
        finally:
            tracemalloc.stop()


async def test_a_client_that_stops_reading_is_dropped(state, monkeypatch):
    monkeypatch.setattr(connection, "MAX_UNSENT_BYTES", 2**16)
    async with plant_server(state) as plant, connected(plant) as client:
        processor = plant.server._connections[0].processor
        client.uaclient.protocol.transport.pause_reading()
        for _ in range(1000):
            processor.reply(sessions.Request(0, 0, 0, math.inf), bytes(60_000))
        await wait_async(lambda: not plant.server._connections)


async def test_abandoned_subscriptions_and_sessions_end(state):
    async with plant_server(state) as plant:
        async with connected(plant) as client:
            await (await Watch.create(plant, client, RequestedLifetimeCount=5)).add(PRESSURE)
            (session,) = plant.server.sessions._by_token.values()
        await plant.tick(4)
        plant.server.sweep()
        assert (len(plant.server.subscriptions.by_id), len(plant.server.sessions)) == (1, 1)
        await plant.tick()
        session.last_used -= session.timeout
        plant.server.sweep()
        assert (len(plant.server.subscriptions.by_id), len(plant.server.sessions)) == (0, 0)


async def test_what_was_abandoned_makes_room_and_what_is_in_use_does_not(state, monkeypatch):
    monkeypatch.setattr(sessions, "MAX_SESSIONS", 2)
    monkeypatch.setattr(subscriptions, "MAX_ITEMS", 2)
    async with plant_server(state) as plant, connected(plant) as steady:
        for _ in range(4):
            async with connected(plant) as client:
                results = await (await Watch.create(plant, client)).add(PRESSURE, PRESSURE, PRESSURE)
                assert [result.StatusCode.name for result in results] == ["Good", "Good", "BadTooManyMonitoredItems"]
                with refused("BadTooManySessions"):
                    async with connected(plant):
                        pass
            await wait_async(lambda: len(plant.server._connections) == 1)
        await read(steady, PRESSURE)


async def test_a_subscription_goes_on_in_its_owners_next_session_only(state):
    async with plant_server(state) as plant:
        async with connected(plant, "operator") as client:
            watch = await Watch.create(plant, client)
            await watch.add(PRESSURE)
            await watch.values()
        transfer = {"SubscriptionIds": [watch.id], "SendInitialValues": True}
        async with connected(plant, "viewer") as other:
            answer = await ask(other, "TransferSubscriptions", **transfer)
            assert answer.Results[0].StatusCode.name == "BadUserAccessDenied"
            (status,) = await ask(other, "DeleteSubscriptions", SubscriptionIds=[watch.id])
            assert status.name == "BadSubscriptionIdInvalid"
        async with connected(plant, "operator") as watch.client:
            answer = await ask(watch.client, "TransferSubscriptions", **transfer)
            assert answer.Results[0].AvailableSequenceNumbers == [1]
            assert await watch.values() == [0]


async def test_a_stock_client_carries_on_after_a_dropped_link(state):
    async with plant_server(state, ticking=True) as plant:
        client, seen = new_client(plant), []

        class Handler:
            def datachange_notification(self, _node, value, _data):
                seen.append(value)

        await client.connect(auto_reconnect=True)
        subscription = await client.create_subscription(50, Handler())
        await subscription.subscribe_data_change(client.get_node(node(PRESSURE)))
        await wait_async(lambda: seen)
        plant.server._connections[0].transport.abort()
        plant.put(PRESSURE, 3)
        await wait_async(lambda: seen[-1] == 3)
        assert len(plant.server.sessions) == 1
        await client.disconnect()
        await drop(client)
