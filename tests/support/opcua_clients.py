"""asyncua's client, and plain requests through it for what its own methods would hide."""

import asyncio
from contextlib import asynccontextmanager, contextmanager, suppress

import pytest
from asyncua import Client, ua
from asyncua.crypto import security_policies
from asyncua.ua.ua_binary import struct_from_binary

from surgeline_core.access.certificates import Identity, read_certificate
from tests.support.credentials import CLIENT_URI, PASSWORD
from tests.support.patience import PATIENCE

VALUE = ua.AttributeIds.Value


def node(name):
    return ua.NodeId(name, 2 if isinstance(name, str) else 0)


def new_client(served, user=None, password=PASSWORD, *, identity=None, policy="Basic256Sha256", mode="SignAndEncrypt"):
    client = Client(served.url, timeout=PATIENCE, watchdog_intervall=3600)
    client.application_uri = CLIENT_URI
    if user:
        client.set_user(user)
        client.set_password(password)
    if identity:
        own = Identity(served.state / identity / "certificate.pem", served.state / identity / "key.pem").load()
        chosen = getattr(security_policies, f"SecurityPolicy{policy}")
        client.security_policy = chosen(read_certificate(served.certificate), *own, ua.MessageSecurityMode[mode])
        client.uaclient.set_security(client.security_policy)
    return client


@asynccontextmanager
async def connected(served, *login, max_messagesize=0, **security):
    """A session with no background tasks: the client sends only what the test does."""
    client = new_client(served, *login, **security)
    client.max_messagesize = max_messagesize
    try:
        await client.connect_sessionless()
        await client.create_session()
        await client.activate_session(client._username, client._password)
        yield client
    finally:
        await drop(client)


async def drop(client):
    """As if the cable was pulled."""
    if client._renew_channel_task:
        client._renew_channel_task.cancel()
    with suppress(Exception):
        client.disconnect_socket()
    await asyncio.sleep(0)


async def ask(client, service, **parameters):
    """Send a request, and return the response's one field."""
    request = getattr(ua, f"{service}Request")()
    for name, value in parameters.items():
        assert hasattr(request.Parameters, name)
        setattr(request.Parameters, name, value)
    response = struct_from_binary(
        getattr(ua, f"{service}Response"), await client.uaclient.protocol.send_request(request)
    )
    fields = ("Parameters", "Results", "NotificationMessage", "Endpoints", "Servers")
    return next((getattr(response, field) for field in fields if hasattr(response, field)), None)


@contextmanager
def refused(status):
    with pytest.raises(ua.UaStatusCodeError) as caught:
        yield
    assert ua.StatusCode(caught.value.code).name == status


async def read(client, *names, attribute=VALUE, timestamps=ua.TimestampsToReturn.Both):
    items = [ua.ReadValueId(node(name), attribute) for name in names]
    return await ask(client, "Read", TimestampsToReturn=timestamps, NodesToRead=items)


async def value_of(client, name, attribute=VALUE):
    (result,) = await read(client, name, attribute=attribute)
    result.StatusCode.check()
    return result.Value.Value


async def write(client, *pairs):
    """Returns the names of the statuses."""
    items = [
        ua.WriteValue(node(name), VALUE, Value=value if isinstance(value, ua.DataValue) else ua.DataValue(value))
        for name, value in pairs
    ]
    return [status.name for status in await ask(client, "Write", NodesToWrite=items)]


async def call(client, owner, method, *arguments):
    variants = [one if isinstance(one, ua.Variant) else ua.Variant(one) for one in arguments]
    (result,) = await ask(client, "Call", MethodsToCall=[ua.CallMethodRequest(node(owner), node(method), variants)])
    return result.StatusCode.name


class Watch:
    """A subscription on a server whose ticks the test makes itself."""

    def __init__(self, served, client, created):
        self._served, self.client, self.created, self.id = served, client, created, created.SubscriptionId

    @classmethod
    async def create(cls, served, client, **parameters):
        usual = {"RequestedPublishingInterval": 50, "RequestedMaxKeepAliveCount": 1, "RequestedLifetimeCount": 10_000}
        return cls(
            served, client, await ask(client, "CreateSubscription", **usual | parameters, PublishingEnabled=True)
        )

    async def add(self, *names, attribute=VALUE, **parameters):
        """Each item's handle is its place among the names."""
        items = [
            ua.MonitoredItemCreateRequest(
                ua.ReadValueId(node(name), attribute),
                ua.MonitoringMode.Reporting,
                ua.MonitoringParameters(ClientHandle=handle, **{"DiscardOldest": True} | parameters),
            )
            for handle, name in enumerate(names)
        ]
        both = ua.TimestampsToReturn.Both
        return await ask(
            self.client, "CreateMonitoredItems", SubscriptionId=self.id, TimestampsToReturn=both, ItemsToCreate=items
        )

    async def publish(self, *seen):
        await self._served.tick()
        acknowledgements = [ua.SubscriptionAcknowledgement(self.id, number) for number in seen]
        return await ask(self.client, "Publish", SubscriptionAcknowledgements=acknowledgements)

    async def notifications(self):
        """All that one more tick brings."""
        found, more = [], True
        while more:
            result = await self.publish()
            for data in result.NotificationMessage.NotificationData:
                found += data.Events if isinstance(data, ua.EventNotificationList) else data.MonitoredItems
            more = result.MoreNotifications
        return found

    async def values(self):
        return [item.Value.Value.Value for item in await self.notifications()]
