"""Each of asyncua's open defaults is closed."""

import pytest
from asyncua import ua

from surgeline_core.access.accounts import Accounts
from surgeline_core.access.certificates import TrustList, certificates_in, read_certificate
from surgeline_core.errors import BadInputError
from surgeline_core.opcua import sessions
from surgeline_core.opcua.server import TagServer
from surgeline_core.tags import PLANT_NAMESPACE, Role
from tests.support.credentials import PASSWORD
from tests.support.opcua_clients import ask, connected, drop, new_client, read, refused, value_of, write
from tests.support.opcua_servers import SECURE, config_with, plant_server

SPEED = "Commands.speed"


@pytest.fixture(autouse=True)
def _no_delay(monkeypatch):
    monkeypatch.setattr(sessions, "FAILED_LOGIN_DELAY", 0)


async def _connect(plant, *login, **security):
    async with connected(plant, *login, **security):
        pass


async def test_loopback_needs_no_login_and_is_all_that_is_bound(state):
    async with plant_server(state) as plant, connected(plant) as client:
        assert await write(client, (SPEED, 1e5)) == ["Good"]
        assert plant.written[0][2] == "anonymous (OPC UA, 127.0.0.1)"
        assert [socket.getsockname()[0] for socket in plant.server._listener.sockets] == ["127.0.0.1"]


def test_a_server_for_the_network_is_not_made_without_accounts(tmp_path):
    with pytest.raises(BadInputError, match="needs encryption and accounts"):
        TagServer("Plant", PLANT_NAMESPACE, [], None, config_with(), "opc.tcp://0.0.0.0:4840", tmp_path)


@pytest.mark.parametrize("policy", ["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"])
@pytest.mark.parametrize("mode", ["Sign", "SignAndEncrypt"])
async def test_every_policy_on_offer_works_through_a_renewal(state, policy, mode):
    async with plant_server(state) as plant:
        async with connected(plant, "operator", identity="friend", policy=policy, mode=mode) as client:
            await client.open_secure_channel(renew=True)
            assert await write(client, (SPEED, 1e5)) == ["Good"]
        assert plant.written[0][2] == "operator (OPC UA, 127.0.0.1)"


@pytest.mark.parametrize("user, level", [(None, 1), ("viewer", 1), ("operator", 3)])
async def test_a_secure_server_takes_writes_from_operators_only(state, user, level):
    async with plant_server(state, SECURE) as plant, connected(plant, user, identity="friend") as client:
        assert await value_of(client, SPEED, ua.AttributeIds.UserAccessLevel) == level
        assert await write(client, (SPEED, 1e5)) == ["Good" if level == 3 else "BadUserAccessDenied"]
        assert bool(plant.written) == (level == 3)


@pytest.mark.parametrize("settings, identity", [(None, None), (SECURE, "friend")])
async def test_wrong_logins_are_refused(state, settings, identity):
    async with plant_server(state, settings) as plant:
        for login in [("operator", "wrong"), ("operator", ""), ("admin", "admin"), ("Admin", PASSWORD)]:
            with refused("BadUserAccessDenied"):
                await _connect(plant, *login, identity=identity)


async def test_a_secure_server_gives_no_session_without_encryption(state):
    async with plant_server(state, SECURE) as plant:
        endpoints = await new_client(plant).connect_and_get_server_endpoints()
        assert {endpoint.SecurityMode for endpoint in endpoints} == {ua.MessageSecurityMode.SignAndEncrypt}
        with refused("BadSecurityModeRejected"):
            await _connect(plant, "operator")
        with refused("BadSecurityChecksFailed"):
            await _connect(plant, "operator", identity="friend", mode="Sign")


@pytest.mark.parametrize("settings", [None, SECURE])
async def test_a_certificate_counts_only_while_it_is_trusted(state, settings):
    trust = TrustList(state)
    async with plant_server(state, settings) as plant:
        with refused("BadCertificateUntrusted"):
            await _connect(plant, "engineer", identity="stranger")
        ((_, kept),) = certificates_in(trust.rejected)
        assert kept == read_certificate(state / "stranger" / "certificate.pem")
        trust.trust(kept)
        async with connected(plant, identity="stranger") as client, connected(plant, identity="friend") as friend:
            await read(client, SPEED)
            trust.distrust(kept)
            plant.server.sweep()
            await read(friend, SPEED)
            with pytest.raises((ConnectionError, ua.UaError)):
                await read(client, SPEED)


async def test_open_sessions_follow_the_accounts(state):
    async with plant_server(state) as plant, connected(plant, "operator") as one, connected(plant, "engineer") as two:
        Accounts(state).set_role("operator", Role.VIEWER)
        Accounts(state).set_password("engineer", "something else")
        plant.server.sweep()
        assert await write(one, (SPEED, 1e5)) == ["BadUserAccessDenied"]
        with refused("BadSessionIdInvalid"):
            await read(two, SPEED)


async def test_nothing_is_served_before_the_login(state):
    async with plant_server(state) as plant:
        client = new_client(plant)
        await client.connect_sessionless()
        with refused("BadSessionIdInvalid"):
            await read(client, SPEED)
        await client.create_session()
        with refused("BadSessionNotActivated"):
            await write(client, (SPEED, 1e5))
        await drop(client)


async def test_a_session_moves_to_a_new_channel_only_with_its_own_login(state):
    async with plant_server(state) as plant, connected(plant, "operator") as first:
        second = new_client(plant)
        await second.connect_sessionless()
        second.uaclient.protocol.authentication_token = first.uaclient.protocol.authentication_token
        with refused("BadSecureChannelIdInvalid"):
            await write(second, (SPEED, 1e5))
        with refused("BadIdentityChangeNotSupported"):
            await ask(second, "ActivateSession", UserIdentityToken=ua.AnonymousIdentityToken())
        login = ua.UserNameIdentityToken("username", "operator", PASSWORD.encode())
        await ask(second, "ActivateSession", UserIdentityToken=login)
        assert await write(second, (SPEED, 1e5)) == ["Good"]
        with refused("BadSecureChannelIdInvalid"):
            await read(first, SPEED)
        await drop(second)


async def test_an_encrypted_password_is_good_for_one_login(state):
    async with plant_server(state) as plant, connected(plant) as client:
        parameters = ua.ActivateSessionParameters()
        client._add_user_auth(parameters, "operator", PASSWORD)
        assert parameters.UserIdentityToken.EncryptionAlgorithm
        await ask(client, "ActivateSession", UserIdentityToken=parameters.UserIdentityToken)
        with refused("BadIdentityTokenInvalid"):
            await ask(client, "ActivateSession", UserIdentityToken=parameters.UserIdentityToken)


@pytest.mark.parametrize("service", ["AddNodes", "DeleteNodes", "AddReferences", "RegisterServer2", "HistoryUpdate"])
async def test_nobody_can_change_the_server_itself(state, service):
    async with plant_server(state) as plant, connected(plant, "engineer") as client:
        with refused("BadServiceUnsupported"):
            await ask(client, service)
