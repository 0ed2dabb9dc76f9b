"""surgeline users, certs, provision and tags."""

import asyncio
import csv
import io
import json
import shutil
import sys
from xml.etree import ElementTree

import pytest
from asyncua import ua

from controller_service.field.opcua_client.connector import OpcUaConnector
from surgeline.cli.main import main
from surgeline_core.access.accounts import Accounts
from surgeline_core.access.certificates import TrustList, own_identity, read_certificate, thumbprint
from surgeline_core.tags import Role
from tests.support.credentials import PASSWORD
from tests.support.opcua_clients import connected, read
from tests.support.opcua_servers import SECURE, config_with, plant_server, scada_server


@pytest.fixture
def run_main(monkeypatch, capsys):
    """Runs `main`, which turns errors into messages. Checks its exit status, and returns what it printed."""
    monkeypatch.setattr("surgeline_core.logs.configure_logging", lambda: None)

    def run(*arguments, typed="", status=0):
        monkeypatch.setattr(sys, "argv", ["surgeline", *map(str, arguments)])
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(typed.encode())))
        capsys.readouterr()
        with pytest.raises(SystemExit) as ending:
            main()
        printed = capsys.readouterr()
        assert ending.value.code == status, printed.err
        return printed.err if status else printed.out

    return run


def test_a_users_life(run_main, tmp_path):
    here, accounts = ("--state-dir", tmp_path / "new"), Accounts(tmp_path / "new")
    run_main("users", "add", "anna", "--role", "Operator", *here, typed=" spaces count \r\n")
    assert accounts.verify("anna", " spaces count ").role is Role.OPERATOR
    run_main("users", "role", "anna", "engineer", *here)
    run_main("users", "password", "anna", *here, typed=PASSWORD)
    assert accounts.verify("anna", PASSWORD).role is Role.ENGINEER
    assert json.loads(run_main("users", "list", "--json", *here)) == {"users": {"anna": "engineer"}}
    run_main("users", "remove", "anna", *here)
    assert "no users" in run_main("users", "list", *here)


@pytest.mark.parametrize(
    "arguments, problem",
    [
        ("users add operator", "exists already"),
        ("users add Anonymous", "cannot be a user's name"),
        ("users add =cmd", "cannot be a user's name"),
        ("users add anna", "a password needs 8"),
        ("users add anna --role enginer", "the nearest is 'engineer'"),
        ("users remove operater", "the nearest is 'operator'"),
        ("certs trust abcdef12", "no certificates"),
        ("certs trust missing.der", "cannot be read"),
        ("certs create plant", "--replace"),
        ("certs create webb", "the nearest is 'web'"),
        ("certs create web --host a..b", "not a host name"),
    ],
)
def test_bad_input_is_one_message_and_changes_nothing(run_main, state, arguments, problem):
    def files():
        return {path: path.read_bytes() for path in state.rglob("*") if path.is_file()}

    before = files()
    assert problem in run_main(*arguments.split(), "--state-dir", state, typed="short", status=2)
    assert files() == before


def test_a_rejected_certificate_is_listed_trusted_and_removed(run_main, state):
    trust, here, path = TrustList(state), ("--state-dir", state), state / "stranger" / "certificate.pem"
    trust.reject(stranger := read_certificate(path))
    (listed,) = json.loads(run_main("certs", "list", "--json", *here))["rejected"]
    assert listed["thumbprint"] == thumbprint(stranger)
    run_main("certs", "trust", listed["thumbprint"][:8].upper(), *here)
    assert trust.is_trusted(stranger)
    assert run_main("certs", "list", *here).endswith("rejected:\n  none\n")
    run_main("certs", "remove", path, *here)
    assert not trust.is_trusted(stranger)
    old = own_identity(state, "plant").load()[0]
    run_main("certs", "create", "plant", "--replace", "--host", "rig.lab", *here)
    assert own_identity(state, "plant").load()[0] != old


async def test_provisioning_lets_the_controller_log_in_and_heals_a_lost_directory(run_main, tmp_path):
    plant_dir, state = tmp_path / "plant", tmp_path / "controller"
    provision = ("provision", "--plant-state-dir", plant_dir, "--state-dir", state, "--host", "plant")
    output = run_main(*provision)
    passwords = dict(map(str.split, (state / "first-passwords.txt").read_text().splitlines()))
    assert not any(password in output for password in passwords.values())
    shutil.rmtree(plant_dir)
    assert "added the users" not in run_main(*provision)
    assert [Accounts(state).verify(*login).role for login in passwords.items()] == list(Role)
    async with plant_server(plant_dir, SECURE) as plant:
        login = {"mode": "SignAndEncrypt", "user": "controller", "password_file": str(state / "plant-password")}
        config = config_with({"io.endpoint": plant.url} | {f"io.security.{key}": login[key] for key in login})
        link = await asyncio.to_thread(OpcUaConnector(config.io, state).open, [])
        assert [session.role for session in plant.server.sessions._by_token.values()] == [Role.OPERATOR]
        link.channel.close()


async def test_the_tag_list_says_what_the_server_does(run_main, state):
    run_main("tags", "--out", state / "tags.csv")
    rows = list(csv.DictReader((state / "tags.csv").read_text(encoding="utf-8").splitlines()))
    names = [ua.NodeId.from_string(row["node_id"]).Identifier for row in rows]
    async with scada_server(state) as scada, connected(scada) as client:
        assert names == [tag.name for tag in scada.hub.public_tags]
        kinds = await read(client, *names, attribute=ua.AttributeIds.DataType)
        levels = await read(client, *names, attribute=ua.AttributeIds.AccessLevel)
        ranges = await read(client, *(f"{name}.EURange" for name in names))
    for row, kind, level, span in zip(rows, kinds, levels, ranges, strict=True):
        assert row["data_type"] == ua.VariantType(kind.Value.Value.Identifier).name
        assert (row["access"] != "read", row["history"] == "true") == (level.Value.Value & 2 > 0, level.Value.Value > 3)
        if row["data_type"] == "Double":
            assert ua.Range(float(row["low"]), float(row["high"])) == span.Value.Value


def test_the_emulators_node_set_has_each_of_its_tags(run_main, tmp_path):
    command = ("tags", "--plant", "--json", "--set", "inputs.oil.unit=bar")
    listed = json.loads(run_main(*command, "--nodeset", tmp_path / "plant.xml"))
    root = ElementTree.parse(tmp_path / "plant.xml").getroot()
    assert root.find("{*}Models/{*}Model").get("ModelUri") == listed["namespace"] == "urn:surgeline:plant"
    exported = {variable.get("NodeId") for variable in root.findall("{*}UAVariable")}
    assert exported > {f"ns=1;s={tag['name']}" for tag in listed["tags"]}
    assert {node.partition("Inputs.oil.")[2] for node in exported} == {"", "EngineeringUnits"}  # it has no EURange
