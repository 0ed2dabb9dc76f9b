"""Secure channels, logins and the trust list, against the stock server."""

import re
import time
from ipaddress import ip_address

import pytest
from asyncua import ua
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from controller_service.field.cycle import UNDELIVERED
from controller_service.field.opcua_client.connector import OpcUaConnector
from surgeline_core.access.certificates import TrustList, read_certificate, thumbprint
from surgeline_core.errors import BadInputError
from surgeline_core.schema.field_io import FieldIo
from tests.controller_service.field.plc import PASSWORD, PRESSURE, USER, Codes
from tests.controller_service.field.station import COMMANDS, exchange
from tests.support.credentials import issue
from tests.support.patience import wait

ENCRYPTED = {"mode": "SignAndEncrypt"}
LOGIN = {"user": USER, "password_env": "PLC_PASSWORD"}


@pytest.fixture
def trusted(client_state, keys, monkeypatch):
    monkeypatch.setenv("PLC_PASSWORD", PASSWORD)
    TrustList(client_state).trust(read_certificate(keys[1].certificate))


@pytest.mark.parametrize("policy", ["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"])
@pytest.mark.parametrize("mode", ["Sign", "SignAndEncrypt"])
def test_every_mode_and_policy_with_a_user(station, plc, proxy, trusted, mode, policy):
    plc.quirks.needs_login = True
    assert exchange(station(security={"mode": mode, "policy": policy, **LOGIN}).connected()) == 0
    assert (PRESSURE.encode() in proxy.seen["requests"]) == (mode == "Sign")
    assert PASSWORD.encode() not in proxy.seen["requests"]


def renew(controller):
    """The result of each exchange until the renewal is over."""
    controller.link.requests.connection.channel.renew_at -= 3000
    results = [exchange(controller)]
    while controller.link.is_renewing:
        results.append(exchange(controller))
    return results


@pytest.mark.parametrize("mode", ["None", "Sign", "SignAndEncrypt"])
def test_a_renewal_loses_no_scan_and_leaves_one_session(station, plc, proxy, trusted, mode):
    controller = station(security={"mode": mode}).connected()
    for _ in range(2):
        old = controller.link.requests
        assert set(renew(controller)) == {0}
        assert controller.link.requests is not old
        wait(lambda: exchange(controller) == 0 and len(plc.sessions) == 1)


def test_scans_go_on_through_a_renewal_of_400_ms(station, proxy, trusted):
    controller, scans_meanwhile = station(security=ENCRYPTED).in_control(), 0
    proxy.delay = lambda request: 0.4 * (request.startswith(b"OPN") and b"#None" not in request)
    controller.link.begin_renewal()
    while controller.link.is_renewing:
        was_held = proxy.holds_a_request
        controller.scan(0.005)
        scans_meanwhile += was_held and proxy.holds_a_request
    assert (scans_meanwhile > 0, controller.mode, controller.alarms) == (True, "auto", set())


def test_a_server_without_room_for_a_second_session_renews_its_channel(station, plc, trusted):
    plc.quirks.most_sessions = 1
    controller = station(security=ENCRYPTED).connected()
    (server_side,) = [client.processor._connection for client in plc.server.bserver.clients if client.processor.session]
    first = server_side.security_token.TokenId
    assert {*renew(controller), *renew(controller), exchange(controller)} == {0}
    assert server_side.security_token.TokenId - first == 2


def test_a_successor_does_not_take_over_while_a_write_may_still_arrive(station, proxy, trusted):
    controller = station(timeout="0.3 s", settings={"supervision.link_timeout": "5 s", "plant.watchdog": "6 s"})
    link, old = controller.connected().link, controller.link.requests
    link.begin_renewal()
    wait(lambda: link._keeper.ready and link.read().link_ok)
    proxy.holding = {"requests"}
    assert link.write(COMMANDS, 7) == UNDELIVERED
    link.keep_alive()
    assert link.requests is old
    proxy.holding = set()
    wait(lambda: controller.read().link_ok and link.requests is not old)


def test_nodes_that_a_successor_finds_changed_end_the_link(station, plc, monkeypatch):
    controller = station().connected()
    attribute = plc.server.iserver.aspace[ua.NodeId(PRESSURE, 2)].attributes[ua.AttributeIds.DisplayName]
    monkeypatch.setattr(attribute, "value", ua.DataValue(ua.Variant(ua.LocalizedText("another"))))
    controller.link.begin_renewal()
    assert controller.says("the plant's nodes have changed")
    assert controller.link.write(COMMANDS, 7) == UNDELIVERED


def test_a_link_that_is_lost_during_a_renewal_comes_back_with_one_session(station, plc, proxy, trusted):
    controller = station(security=ENCRYPTED).connected()
    controller.link.begin_renewal()
    proxy.drop()
    assert not controller.read().link_ok
    assert set(renew(controller.connected())) == {0}
    wait(lambda: exchange(controller) == 0 and len(plc.sessions) == 1, 30)  # the stand-in keeps a session for 60 s


def test_a_link_that_is_closed_during_a_renewal_leaves_no_session(station, plc, proxy, trusted):
    controller = station(security=ENCRYPTED).connected()
    proxy.delay = lambda request: 0.01
    controller.link.begin_renewal()
    wait(lambda: len(plc.sessions) == 2)
    controller.link.close()
    assert not plc.sessions


def test_an_encrypted_session_is_taken_up_again_after_a_drop(station, plc, proxy, trusted):
    plc.quirks.needs_login, plc.quirks.most_sessions = True, 1
    controller = station(security=ENCRYPTED | LOGIN).connected()
    for _ in range(2):
        proxy.drop()
        assert not controller.read().link_ok
        assert exchange(controller.connected()) == 0


def test_a_user_certificate(station, plc, keys, trusted):
    plc.quirks.needs_login = True
    plc.quirks.user_certificate = read_certificate(keys[2].certificate).public_bytes(Encoding.DER)
    files = {"user_certificate": keys[2].certificate.as_posix(), "user_private_key": keys[2].private_key.as_posix()}
    assert exchange(station(security=ENCRYPTED | files).connected()) == 0


def test_a_password_file_beside_the_config(station, plc, tmp_path):
    plc.quirks.needs_login = True
    (tmp_path / "secret").write_text(PASSWORD + "\r\n", encoding="utf-8")
    assert exchange(station(security={"user": USER, "password_file": "secret"}).connected()) == 0


def test_an_unknown_server_gets_no_login_until_it_is_trusted(station, plc, client_state, keys, monkeypatch):
    monkeypatch.setenv("PLC_PASSWORD", PASSWORD)
    controller, certificate = station(security=ENCRYPTED | LOGIN), read_certificate(keys[1].certificate)
    assert f"surgeline certs trust {thumbprint(certificate)[:12]}" in controller.says("is not in the trust list")
    assert plc.logins == []
    TrustList(client_state).trust(
        read_certificate(client_state / "pki" / "rejected" / f"{thumbprint(certificate)}.pem")
    )
    controller.connected()


@pytest.fixture
def show_certificate(plc, keys, client_state, monkeypatch):
    """Gives the PLC a certificate from an authority that the client trusts."""
    monkeypatch.setenv("PLC_PASSWORD", PASSWORD)
    key = keys[1].load()[1]
    TrustList(client_state).trust(issue("Works CA", "Works CA", key, authority=True))

    def show(host=x509.IPAddress(ip_address("127.0.0.1")), uri=None, pinned=False, **options):  # noqa: B008
        uri = x509.UniformResourceIdentifier(uri or plc.server.get_application_uri())
        certificate = issue("PLC", "Works CA", key, names=[uri, host], **options)
        monkeypatch.setattr(plc.server.iserver, "certificate", certificate)
        for holder in (*plc.server.iserver.endpoints, *plc.server._policies):
            name, value = ("ServerCertificate", certificate.public_bytes(Encoding.DER))
            monkeypatch.setattr(holder, *((name, value) if hasattr(holder, name) else ("certificate", certificate)))
        if pinned:
            TrustList(client_state).trust(certificate)
        return certificate

    return show


@pytest.mark.parametrize(
    ("certificate", "security"),
    [
        ({}, {}),
        ({"host": x509.DNSName("127.0.0.1")}, {}),
        ({"host": x509.DNSName("PLC.lab")}, {"server_name": "plc.lab."}),
        ({"host": x509.DNSName("other.lab"), "uri": "urn:other", "pinned": True}, {}),
    ],
)
def test_a_certificate_for_this_host_or_a_pinned_one_is_accepted(station, show_certificate, certificate, security):
    show_certificate(**certificate)
    assert exchange(station(security=ENCRYPTED | LOGIN | security).connected()) == 0


@pytest.mark.parametrize(
    ("certificate", "security", "words"),
    [
        (
            {"host": x509.DNSName("other.lab")},
            {},
            "issued to 'other.lab', and not to 127.0.0.1.*io.security.server_name",
        ),
        ({}, {"server_name": "plc.lab"}, "issued to '127.0.0.1', and not to plc.lab"),
        ({"uri": "urn:other"}, {}, "issued to the application 'urn:other', but the server calls itself 'urn:freeopcua"),
        ({"days": (400, 500)}, {}, "not valid before .* UTC; this computer's clock says .* and the server's says 20"),
        ({"days": (-9, -1), "pinned": True}, {"accept_expired": "ab" * 20}, "expired at .*io.security.accept_expired"),
    ],
)
def test_any_other_certificate_gets_no_password(station, plc, show_certificate, certificate, security, words):
    show_certificate(**certificate)
    assert re.search(words, station(security=ENCRYPTED | LOGIN | security).says("the certificate of"))
    assert plc.logins == []


def test_one_expired_certificate_is_accepted_with_a_warning_once_it_is_pinned(station, show_certificate, client_state):
    certificate = show_certificate(days=(-9, -1))
    controller = station(security=ENCRYPTED | {"accept_expired": thumbprint(certificate).upper()})
    controller.says("surgeline certs trust")
    TrustList(client_state).trust(certificate)
    assert exchange(controller.connected()) == 0
    assert re.search("expired at .* accepted by io.security.accept_expired", controller.link.problem)


def test_a_trust_list_of_one_file(station, keys):
    station(security=ENCRYPTED | {"trust_list": keys[1].certificate.as_posix()}).connected()


def test_a_refused_certificate_says_which_file_to_install(station, plc, client_state, trusted):
    plc.quirks.certificate_fault = Codes.BadCertificateUntrusted
    problem = station(security=ENCRYPTED).says("BadCertificateUntrusted")
    assert f"{client_state / 'pki' / 'client' / 'certificate.pem'}, in the server's trust list" in problem


@pytest.mark.parametrize("final_report", [b"", b"ERRF\x10\0\0\0\0\0\x13\x80\xff\xff\xff\xff"])
def test_a_server_that_hangs_up_on_our_certificate(station, proxy, trusted, final_report):
    def refuse(direction, data):
        is_secure_open = data.startswith(b"OPNF") and b"#Basic256Sha256" in data
        return final_report if direction == "replies" and is_secure_open else data

    proxy.alter = refuse
    station(security=ENCRYPTED).says("in the server's trust list")


def test_a_wrong_password_is_tried_once_and_never_shown(station, plc, trusted, monkeypatch):
    monkeypatch.setenv("PLC_PASSWORD", "not-the-password")
    plc.quirks.needs_login = True
    refused = station(security=ENCRYPTED | LOGIN)
    problem = refused.says("BadUserAccessDenied; check the user and password")
    assert "not-the-password" not in problem
    assert not plc.sessions
    time.sleep(0.5)  # any other refusal would have been tried again twice
    assert (plc.logins, refused.link.problem) == ([USER], problem)


def test_a_reply_that_was_changed_on_the_way_is_not_used(station, proxy, trusted):
    controller = station(security={"mode": "Sign"}).connected()
    proxy.alter = lambda direction, data: (
        data[:60] + bytes([data[60] ^ 1]) + data[61:] if direction == "replies" else data
    )
    assert not controller.read().link_ok


def test_what_the_server_offers_is_named(station, plc, trusted, monkeypatch):
    endpoints = plc.server.iserver.endpoints
    only = [e for e in endpoints if e.SecurityMode == ua.MessageSecurityMode.Sign and "Basic256" in e.SecurityPolicyUri]
    monkeypatch.setattr(plc.server.iserver, "endpoints", only)
    station().says("offers only Sign/Basic256Sha256; set mode and policy")


def test_a_password_never_crosses_a_network_unprotected(station, plc, trusted, monkeypatch):
    monkeypatch.setattr("controller_service.field.opcua_client.connector.is_loopback", lambda host: False)
    station(security=LOGIN).says("our password would not be safe")
    assert plc.logins == []


def test_a_missing_secret_is_bad_input(client_state, monkeypatch):
    monkeypatch.delenv("PLC_PASSWORD", raising=False)
    with pytest.raises(BadInputError, match="password_env"):
        OpcUaConnector(FieldIo(security=LOGIN), client_state)
    with pytest.raises(BadInputError, match="absent"):
        OpcUaConnector(FieldIo(security={"user": USER, "password_file": client_state / "absent"}), client_state)
