"""A client that shares no code with our server, over an encrypted session."""

import asyncio
import json
import os
import shutil
from pathlib import Path

import pytest

from surgeline.cli.tags import list_tags
from surgeline_core.access.certificates import TrustList, certificates_in, read_certificate
from tests.support.credentials import PASSWORD
from tests.support.opcua_servers import SECURE, scada_server
from tests.support.tools import require

FOLDER = Path(__file__).parent / "node"


@pytest.fixture
def node():
    require(
        (FOLDER / "node_modules" / "node-opcua").is_dir(),
        "'npm install --no-package-lock' in tests/controller_service/scada/node",
    )
    return require(shutil.which("node"), "Node.js")


@pytest.fixture
def nodeset(node, tmp_path):
    list_tags(nodeset=tmp_path / "nodeset.xml")
    return tmp_path / "nodeset.xml"


async def _run(*command, home):
    pipe, environment = asyncio.subprocess.PIPE, os.environ | {"XDG_CONFIG_HOME": str(home)}
    process = await asyncio.create_subprocess_exec(*map(str, command), stdout=pipe, stderr=pipe, env=environment)
    try:
        output, errors = await asyncio.wait_for(process.communicate(), 180)
    finally:
        if process.returncode is None:
            process.kill()
    assert process.returncode == 0, (output + errors).decode()
    return json.loads(output.decode().rpartition("\nREPORT ")[2].splitlines()[0])


@pytest.mark.live
async def test_node_opcua_operates_the_controller_and_intruders_are_refused(node, state, nodeset):
    async with scada_server(state, SECURE, ticking=True, recording=True) as scada:
        scada.fault("Faults.suction_pressure.bad_status", 1)
        report = await _run(node, FOLDER / "client.js", scada.url, state, PASSWORD, nodeset, home=state)
    setpoint, limits = report["setpoint"], scada.config.setpoints["discharge_pressure"]
    low, high = pytest.approx(limits.min / 1e5), pytest.approx(limits.max / 1e5)

    assert report["security"] == "SignAndEncrypt"
    assert set(report["variables"]) == {tag.name for tag in scada.hub.public_tags} | {"Control.last_refusal"}
    assert report["item"]["engineeringUnits"]["unitId"] == 4342098
    assert report["item"]["engineeringUnitsRange"] == {"low": low, "high": high}
    assert (setpoint["status"], setpoint["after"]) == ("Good", 2.1)
    assert report["alarm"] == {"severity": 400, "active": True, "status": "Good", "acknowledged": True}
    assert report["history"] == [setpoint["before"]] * (scada.scans - 1) + [2.1]
    assert report["nodeset"] == {"low": low, "high": high, "unit": "bar"}

    assert report["viewer"] == report["anonymous"] == "BadUserAccessDenied"
    assert "BadUserAccessDenied" in report["wrongPassword"]
    assert "BadUserAccessDenied" in report["admin"]
    assert "rejected by server" in report["stranger"]
    rejected = [certificate for _, certificate in certificates_in(TrustList(state).rejected)]
    assert rejected == [read_certificate(state / "stranger" / "certificate.pem")]
    changes = [(actor.split()[0], new) for actor, _, _, new, outcome in scada.audit() if "refused" not in outcome]
    assert changes == [("operator", "2.1 bar"), ("operator", "acknowledged")]
