import ipaddress
import json
import os
import socket
import subprocess
import sys
from datetime import UTC, datetime

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from surgeline_core.access.accounts import Accounts, User
from surgeline_core.access.certificates import (
    MAX_REJECTED,
    Identity,
    TrustList,
    application_uri,
    make_certificate,
    make_own_certificate,
    own_identity,
    read_certificate,
    server_certificate,
)
from surgeline_core.access.exposure import anonymous_role, check_port_free, needs_encryption
from surgeline_core.errors import BadInputError
from surgeline_core.tags import Role
from tests.support.credentials import PASSWORD, common_name, issue
from tests.support.opcua_servers import config_with

OPEN, SECURE = {"servers.open": True}, {"servers.secure": True}


def test_passwords_are_salted_hashes_in_a_private_file(state):
    accounts = Accounts(state)
    stored = json.loads(accounts.path.read_text())
    assert stored["version"] == 1
    assert PASSWORD not in accounts.path.read_text()
    assert len({user["hash"] for user in stored["users"].values() if user["hash"].startswith("$argon2id$")}) == 3
    assert os.name != "posix" or accounts.path.stat().st_mode & 0o077 == 0
    assert accounts.verify("operator", PASSWORD) == User("operator", Role.OPERATOR)
    assert [accounts.verify(*login) for login in [("operator", ""), ("operator", "\ud800"), ("x", PASSWORD)]] == [
        None
    ] * 3


def test_accents_count_the_same_however_they_are_composed(tmp_path):
    Accounts(tmp_path).add("zoe\u0308", Role.VIEWER, "cre\u0300me fraiche")
    assert Accounts(tmp_path).verify("zo\u00eb", "cr\u00e8me fraiche")


@pytest.mark.parametrize(
    "content", ["", "[]", '{"version": 2, "users": {}}', '{"version": 1, "users": {"a": {"role": "root", "hash": ""}}}']
)
def test_a_damaged_file_lets_nobody_in_and_is_not_overwritten(state, content):
    accounts = Accounts(state)
    user = accounts.get("engineer")
    accounts.path.write_text(content)
    assert accounts.current(user) is None
    for attempt in (lambda: accounts.add("new", Role.VIEWER, PASSWORD), accounts.names):
        with pytest.raises(BadInputError, match=r"accounts\.json"):
            attempt()
    assert accounts.path.read_text() == content


@pytest.mark.parametrize(
    "address, settings, without_accounts, with_accounts, encrypted",
    [
        ("127.0.0.1:8080", None, Role.ENGINEER, Role.ENGINEER, False),
        ("opc.tcp://localhost:4841", None, Role.ENGINEER, Role.ENGINEER, False),
        ("[::1]:8080", None, Role.ENGINEER, Role.ENGINEER, False),
        ("127.0.0.1:8080", SECURE, None, Role.VIEWER, True),
        ("opc.tcp://0.0.0.0:4841", None, None, Role.VIEWER, True),
        ("[::]:8080", None, None, Role.VIEWER, True),
        ("localhost.example:8080", None, None, Role.VIEWER, True),
        ("0.0.0.0:8080", OPEN, Role.ENGINEER, Role.VIEWER, False),
        ("0.0.0.0:8080", OPEN | SECURE, None, Role.VIEWER, True),
    ],
)
def test_the_rules_of_exposure(state, address, settings, without_accounts, with_accounts, encrypted):
    config = config_with(settings)
    assert anonymous_role(config, address, state) is with_accounts
    assert needs_encryption(config, address) == encrypted
    if without_accounts is None:
        with pytest.raises(BadInputError, match="surgeline users add"):
            anonymous_role(config, address, state / "empty")
    else:
        assert anonymous_role(config, address, state / "empty") is without_accounts


def test_a_taken_port_is_named_with_its_flag():
    with socket.create_server(("127.0.0.1", 0)) as holder:
        port = holder.getsockname()[1]
        for address, flag in [(f"127.0.0.1:{port}", "--http"), (f"opc.tcp://127.0.0.1:{port}", "--endpoint")]:
            with pytest.raises(BadInputError, match=f"port {port} .* in use.*{flag}"):
                check_port_free(address)


def test_the_scan_process_can_check_exposure_without_loading_the_servers():
    code = "import sys, surgeline_core.access.exposure; sys.exit(bool({'asyncua', 'cryptography'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_certificate_is_made_once_for_the_hosts_given(tmp_path):
    identity = server_certificate(tmp_path, "client", ["rig.lab", "10.1.2.3", "0.0.0.0"])
    certificate, _ = identity.load()
    names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    assert application_uri(certificate).startswith("urn:surgeline:controller:client:")
    assert "rig.lab" in names.get_values_for_type(x509.DNSName)
    assert ipaddress.ip_address("10.1.2.3") in names.get_values_for_type(x509.IPAddress)
    assert os.name != "posix" or identity.private_key.stat().st_mode & 0o077 == 0
    assert server_certificate(tmp_path, "client").load()[0] == certificate


def test_files_that_do_not_belong_together_are_named(state):
    plant, controller = own_identity(state, "plant"), own_identity(state, "controller")
    for files, problem in [
        ((plant.certificate, controller.private_key), "not the RSA key of"),
        ((plant.private_key, plant.private_key), "not an X.509 certificate"),
        ((plant.certificate, plant.certificate), "not a private key"),
    ]:
        with pytest.raises(BadInputError, match=problem):
            Identity(*files).load()


def test_each_installation_has_its_own_uri_and_keeps_it_when_its_certificate_is_replaced(state, tmp_path):
    def uri(identity):
        return application_uri(read_certificate(identity.certificate))

    first = uri(own_identity(state, "plant"))
    make_certificate(own_identity(tmp_path, "plant"), "urn:surgeline:plant:server")  # as release 0.1.0 made it
    assert uri(server_certificate(tmp_path, "plant")) == "urn:surgeline:plant:server"
    assert uri(make_own_certificate(tmp_path, "plant")) not in (first, "urn:surgeline:plant:server")
    assert uri(make_own_certificate(state, "plant")) == first


def test_an_authority_vouches_for_what_it_issued_until_that_expires_or_is_revoked(state):
    key, other_key = (own_identity(state, name).load()[1] for name in ("plant", "controller"))
    trust, issued = TrustList(state), issue("HMI", "Works CA", key)
    trust.trust(issue("Works CA", "Works CA", key, authority=True))
    trust.trust(issue("Panel", "Panel", key))
    (trust.trusted / "notes.txt").write_text("not a certificate")
    assert trust.is_trusted(issued.public_bytes(serialization.Encoding.DER))
    assert "not in the trust list" in trust.refusal_reason(issue("HMI", "Works CA", other_key))
    assert "not in the trust list" in trust.refusal_reason(issue("HMI", "Panel", key))
    assert "expired" in trust.refusal_reason(issue("HMI", "Works CA", key, days=(-9, -1)))
    now = datetime.now(UTC)
    entry = x509.RevokedCertificateBuilder(issued.serial_number, now).build()
    builder = (
        x509.CertificateRevocationListBuilder().issuer_name(common_name("Works CA")).last_update(now).next_update(now)
    )
    revoked = builder.add_revoked_certificate(entry).sign(key, hashes.SHA256())
    (trust.trusted / "works.crl").write_bytes(revoked.public_bytes(serialization.Encoding.DER))
    assert trust.refusal_reason(issued) == "is revoked"
    assert trust.is_trusted(issue("Historian", "Works CA", key))


def test_rejected_certificates_do_not_fill_the_disk(state):
    trust, key = TrustList(state), own_identity(state, "plant").load()[1]
    for _ in range(MAX_REJECTED + 3):
        trust.reject(issue("Stranger", "Stranger", key))
    assert len(list(trust.rejected.iterdir())) == MAX_REJECTED
