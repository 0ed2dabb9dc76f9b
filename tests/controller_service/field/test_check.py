"""`surgeline check --connect`."""

import json
import math

import pytest
from asyncua import ua

from surgeline.timing import link_survey
from surgeline_core.errors import BadInputError, RunError
from tests.controller_service.field.plc import (
    ALIVE,
    ARRAY,
    BYTE,
    CONSTANT,
    ENABLE,
    ESTOP,
    HIGH,
    LOW,
    OIL,
    PASSWORD,
    PRESSURE,
    RAW_PRESSURE,
    SPEED,
    TEXT,
    THROTTLE,
    VALVE,
    Codes,
    Types,
    node,
)
from tests.controller_service.field.station import DISCRETE, write_config
from tests.support.running import free_endpoint, invoke

DISCHARGE = "Sensors.discharge_pressure"


@pytest.fixture
def check(plc, tmp_path, client_state, monkeypatch):
    """test_link_check.py times the link."""
    monkeypatch.setattr(link_survey, "survey_link", lambda *_: link_survey.LinkSurvey(1e-3, 1e-3, 2e-3, 1, 1))

    def check(tags=None, *flags, endpoint=plc.endpoint, **io):
        return invoke(
            "check", write_config(tmp_path, endpoint, tags, **io), "--connect", "--state-dir", client_state, *flags
        )

    return check


def test_each_tag_is_shown_and_nothing_is_written(check, plc):
    plc.quirks.values = {PRESSURE: ua.Variant(1.5, Types.Float)}
    result = check({"Plant.heartbeat": {"node": node(ALIVE)}})
    rows = {line.split()[0]: line.split()[1:] for line in result.stdout.splitlines()}
    assert rows[DISCHARGE] == [node(PRESSURE), "Float", "read", "1.5", "2.51325", "bar", "Good"]
    assert rows["Commands.speed"][:3] == [node(SPEED), "Int16", "read/write"]
    assert rows["Plant.heartbeat"][1] == "Int32"
    assert (result.exit_code, plc.writes, plc.sessions) == (0, [], {})


@pytest.mark.parametrize(
    ("tag", "mapping", "problem"),
    [
        (DISCHARGE, {"node": node("PT999")}, "reads BadNodeIdUnknown"),
        (DISCHARGE, {"node": "nsu=urn:elsewhere;s=PT102"}, "has no namespace urn:elsewhere"),
        (DISCHARGE, {"node": "nsu=urn:surgeline:plant;s=Sensors.speed"}, "that is the emulator's, so enter the PLC's"),
        (DISCHARGE, {"node": node(TEXT)}, "is String, not a number"),
        (DISCHARGE, {"node": node(ARRAY)}, "is Float[], not a number"),
        (DISCHARGE, {"node": node(PRESSURE), "unit": "kPa"}, "check its unit or scaling"),
        ("Commands.speed", {"node": node(SPEED), "unit": "rpm"}, "190000 rpm would be clamped"),
        ("Commands.speed", {"node": node(SPEED), "raw": [0, 9], "range": ["9 rpm", "2e5 rpm"]}, "0 rpm would be"),
        ("Commands.recycle_opening", {"node": node(PRESSURE)}, "cannot be written by this user"),
        ("Commands.heartbeat", {"node": node(BYTE)}, "needs 16 bits"),
    ],
)
def test_a_wrong_mapping_fails_by_name(check, tag, mapping, problem):
    result = check({tag: mapping}, "--json")
    problems = {row["tag"]: row["problem"] for row in json.loads(result.stdout)["tags"] if row["problem"]}
    assert (result.exit_code, list(problems)) == (1, [tag])
    assert problem in problems[tag]


def test_bad_values_fail(check, plc):
    plc.quirks.values = {PRESSURE: ua.Variant(math.nan, Types.Float), RAW_PRESSURE: ua.Variant(32767, Types.Int16)}
    plc.quirks.read_statuses = {SPEED: Codes.UncertainLastUsableValue}
    raw = {"node": node(RAW_PRESSURE), "raw": [0, 27648], "range": ["0 bar", "1.2 bar"]}
    output = check({"Sensors.suction_pressure": raw}).stdout
    for words in ("must be finite", "broken wire", "reads UncertainLastUsableValue"):
        assert words in output


def verdicts(result):
    return result.exit_code, [line for line in result.stdout.splitlines() if line.startswith(("FAIL", "note"))]


def test_inputs_outputs_and_labels_are_shown_and_an_unhealthy_input_is_no_wrong_wiring(check, plc):
    plc.quirks.values = {ESTOP: ua.Variant(False), OIL: ua.Variant(0, Types.Int16)}
    result = check(DISCRETE, "--set", "sensors.discharge_pressure.label=PT102")
    rows = {line.split()[0]: line.split()[1:] for line in result.stdout.splitlines()}
    assert rows["Inputs.estop_ok"] == ["XS100", node(ESTOP), "Boolean", "read", "False", "0", "Good"]
    assert rows["Outputs.run"] == [node(ENABLE), "Boolean", "read/write", "True", "1", "Good"]
    assert (rows["tag"][0], rows[DISCHARGE][0]) == ("label", "PT102")
    assert verdicts(result) == (
        0,
        [
            "note  Inputs.estop_ok: is false now, so interlocks.estop would trip",
            "note  Inputs.oil_pressure: is 0 bar now, so interlocks.low_oil would trip",
        ],
    )


@pytest.mark.parametrize(
    ("name", "status", "exit_code", "line"),
    [
        (THROTTLE, Codes.GoodLocalOverride, 1, "FAIL  Sensors.throttle_opening: is forced in the PLC (GoodLocalOv"),
        (ESTOP, CONSTANT, 1, "FAIL  Inputs.estop_ok: is forced in the PLC (Good, Constant)"),
        (VALVE, Codes.GoodLocalOverride, 1, "FAIL  Commands.recycle_opening: is forced in the PLC"),
        (PRESSURE, HIGH, 1, f"FAIL  {DISCHARGE}: is at its High limit"),
        (PRESSURE, LOW, 0, f"note  {DISCHARGE}: is at its Low limit"),
        (THROTTLE, HIGH, 0, "note  Sensors.throttle_opening: is at its High limit"),
        (OIL, Codes.BadSensorFailure | LOW, 1, "FAIL  Inputs.oil_pressure: reads BadSensorFailure, Low limit"),
    ],
)
def test_forces_and_limits_are_named(check, plc, name, status, exit_code, line):
    plc.quirks.read_statuses = {name: status}
    code, (said,) = verdicts(check(DISCRETE | {"Sensors.throttle_opening": {"node": node(THROTTLE)}}))
    assert (code, said[: len(line)]) == (exit_code, line)


@pytest.mark.parametrize(("barg", "exit_code"), [(-0.55, 0), (-0.6, 1)])
def test_a_sensor_may_read_just_beyond_its_range(check, plc, barg, exit_code):
    plc.quirks.values = {PRESSURE: ua.Variant(barg, Types.Float)}
    assert check().exit_code == exit_code


def test_a_command_that_cannot_be_read_back_prevents_a_takeover_unless_it_has_a_sensor(check, plc):
    plc.quirks.write_only = {SPEED, VALVE}
    code, (said,) = verdicts(check({"Sensors.recycle_opening": {"node": node(THROTTLE)}}))
    assert code == 0
    assert said.startswith("note  Commands.speed: cannot be read back, and there is no Sensors.speed")
    assert said.endswith("select safe, then reset and start")


def test_a_server_without_our_namespace_lists_its_own_and_keeps_no_session(check, plc):
    tags = {name: {"node": "nsu=urn:elsewhere;s=x"} for name in (DISCHARGE, "Commands.speed")}
    with pytest.raises(RunError, match=r"no namespace urn:elsewhere, only .*urn:lab:plc"):
        check(tags | {"Commands.recycle_opening": None, "Commands.heartbeat": None})
    assert not plc.sessions


def test_nothing_listens(check):
    with pytest.raises(RunError, match="cannot be reached"):
        check(endpoint=free_endpoint())


@pytest.mark.parametrize(
    ("tags", "words"),
    [
        ({DISCHARGE: {"node": "PT102"}}, "is not a node id"),
        ({DISCHARGE: {"node": "i=1", "unit": "rpm"}}, "wrong kind of unit"),
        ({DISCHARGE: {"node": "i=1", "raw": [0, 1]}}, "raw and range go together"),
        ({"Commands.heartbeat": {"node": "i=1", "raw": [0, 1], "range": [0, 2]}}, "is not scaled"),
    ],
)
def test_a_bad_mapping_names_its_place(check, tags, words):
    with pytest.raises(BadInputError, match=rf"rig\.toml.*{words}"):
        check(tags)


@pytest.mark.parametrize(
    "io",
    [
        {"security": {"user": "anna", "password": PASSWORD}},
        {"security": {"user": "anna", "password_env": PASSWORD}},
        {"endpoint": f"opc.tcp://anna:{PASSWORD}@127.0.0.1:1"},
    ],
)
def test_a_password_in_the_config_is_refused_and_not_repeated(check, io):
    with pytest.raises(BadInputError) as refusal:
        check(**io)
    assert "s3cret" not in str(refusal.value)
