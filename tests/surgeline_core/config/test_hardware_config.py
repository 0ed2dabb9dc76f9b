"""A wrong value for the hardware gets one message with its file, line and key."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from surgeline_core.config.document import Layer, flattened
from surgeline_core.config.load import load_config
from surgeline_core.errors import BadInputError
from tests.support.examples import seeded
from tests.support.hardware import FLOW_ELEMENT, configured
from tests.support.running import surgeline

VALVE, ACTUATOR, SENSOR = "valves.recycle_opening", "actuators.recycle_opening", "sensors.discharge_pressure"
ELEMENT = {"flow": '"0.3 kg/s"', "differential_pressure": '"50 mbar"', "pressure": '"1 bar"', "temperature": '"293 K"'}
MISTAKES = [
    (VALVE, "kvs = 0", "greater than 0"),
    (VALVE, "kvs = nan", "not a finite"),
    (VALVE, 'kvs = "25 m^3/h"', "plain number"),
    (VALVE, "cv = -3", "greater than 0"),
    (VALVE, "cv = 29\nkvs = 25", "either kvs or cv"),
    (VALVE, "kv = 25", "'kvs'"),
    (VALVE, 'trim = "equal_percent"', "'equal_percentage'"),
    (VALVE, "trim = 3", "pairs of travel"),
    (VALVE, "trim = []", "pairs of travel"),
    (VALVE, "trim = [[0.5]]", "pairs of travel"),
    (VALVE, "trim = [[50, 18]]", "not a share"),
    (VALVE, "trim = [[0.5, nan]]", "not a share"),
    (VALVE, "trim = [[0.5, true]]", "expected a quantity"),
    (VALVE, "trim = [[0.5, 0.4], [0.6, 0.3]]", "must not fall"),
    (VALVE, "trim = [[0.5, 0.4], [0.5, 0.6]]", "travel must rise"),
    (VALVE, "trim = [[1, 0.8]]", "100 % at full travel"),
    (VALVE, "rangeability = 1", "greater than 1"),
    (VALVE, "xt = 1.2", "less than or equal to 1"),
    (VALVE, "xt = 0", "greater than or equal to 0.05"),
    (ACTUATOR, 'fall_rate = "0 %/s"', "greater than 0"),
    (ACTUATOR, 'fall_rate = "3 s"', "wrong kind of unit"),
    (ACTUATOR, 'dead_time = "-1 s"', "greater than or equal to 0"),
    (ACTUATOR, 'dead_time = "1 h"', "less than or equal to 60"),
    (ACTUATOR, "dead_time = 0.1", "unit is missing"),
    (ACTUATOR, 'deadband = "-1 %"', "greater than or equal to 0"),
    (ACTUATOR, 'deadband = "30 %"', "quarter of the range"),
    (SENSOR, 'lag = "-1 s"', "greater than or equal to 0"),
    (SENSOR, 'lag = "1 bar"', "wrong kind of unit"),
    (SENSOR, 'resolution = "-1 mbar"', "greater than or equal to 0"),
    (SENSOR, 'resolution = "1 rpm"', "wrong kind of unit"),
    (SENSOR, 'resolution = "10 bar"', "quarter of the range"),
]


def assert_blamed(tmp_path, table, lines, message):
    """The first of the lines is the wrong one."""
    (path := tmp_path / "rig.toml").write_text(f'extends = "gt2252"\n[{table}]\n{lines}\n')
    with pytest.raises(BadInputError, match=rf"rig.toml:3: {table}.{lines.split()[0]}: .*{re.escape(message)}"):
        load_config(str(path))


@pytest.mark.parametrize("owner", ["", "plant."])
@pytest.mark.parametrize(("table", "lines", "message"), MISTAKES)
def test_in_a_table_of_the_controller_or_of_the_emulator(tmp_path, owner, table, lines, message):
    assert_blamed(tmp_path, owner + table, lines, message)


@pytest.mark.parametrize(
    ("table", "line", "message"),
    [
        ("io", 'cycle = "-1 ms"', "greater than or equal to 0"),
        ("io", 'cycle = "1 min"', "less than or equal to 10"),
        ("io", "cycle = 20", "unit is missing"),
        ("valves", "throtle_opening = { kvs = 3 }", "'throttle_opening'"),
        ("valves", "throttle_opening = 16", "table"),
        ("plant.valves", "speed = { kvs = 3 }", "unknown valve"),
        ("plant.sensors", 'flow_dp = { lag = "1 s" }', "unknown sensor"),
        ("plant.sensors.speed", "required = true", "setting of the controller"),
        ("sensors", 'flow_dp = { min = "0 mbar", max = "50 mbar" }', "needs [flow_element]"),
        ("sensors.suction_temperature", 'max = "3 bar"\nmin = "250 K"', "wrong kind of unit"),
        ("sensors.mass_flow", 'max = "3 m^3/h"\nmin = "0 kg/s"', "wrong kind of unit"),
    ],
)
def test_elsewhere(tmp_path, table, line, message):
    assert_blamed(tmp_path, table, line, message)


@pytest.mark.parametrize("key", ELEMENT)
def test_in_the_flow_element(tmp_path, key):
    others = "\n".join(f"{name} = {value}" for name, value in ELEMENT.items() if name != key)
    assert_blamed(tmp_path, "flow_element", f'{key} = "2 s"\n{others}', "wrong kind of unit")
    assert_blamed(tmp_path, "flow_element", f"{key} = {re.sub('[0-9.]+', '0', ELEMENT[key])}\n{others}", "than 0")
    for size in ("1e-300", "1e300"):
        assert_blamed(tmp_path, "flow_element", f"{key} = {re.sub('[0-9.]+', size, ELEMENT[key])}\n{others}", "far out")
    (path := tmp_path / "rig.toml").write_text(f'extends = "gt2252"\n[flow_element]\n{others}\n')
    with pytest.raises(BadInputError, match=rf"rig.toml:2: flow_element.{key}: this key is required"):
        load_config(str(path))


def test_the_command_prints_one_line_and_no_traceback():
    done = surgeline("simulate", "gt2252/demo", "--set", f"{VALVE}.kvs=-1")
    assert done.returncode == 2
    assert done.stderr.count("\n") == 1
    assert f"{VALVE}.kvs: should be greater than 0" in done.stderr


EQUIPPED = FLOW_ELEMENT | {
    VALVE: {"kvs": 25, "trim": "equal_percentage", "rangeability": 30, "xt": 0.7},
    ACTUATOR: {"fall_rate": "33 %/s", "dead_time": "0.1 s", "deadband": "1 %"},
    SENSOR: {"lag": "0.05 s", "resolution": "1 mbar"},
    "io.cycle": "10 ms",
}
VALUES = [0, 1e-300, 1e308, True, "", "0 s", "1e-300 s", "1e300 Pa", "1e-300 kg/s", [], [[1, 1]], [[0, 0]], {"a": 1}]


@seeded(150)
@given(st.sampled_from(sorted(flattened(EQUIPPED))), st.integers(0, 1), st.sampled_from(VALUES))
def test_any_value_at_a_hardware_key_is_taken_or_blamed(key, shortened, value):
    try:
        configured("gt2252", EQUIPPED).with_layers(Layer.setting(key.rsplit(".", shortened)[0], value, "--set"))
    except BadInputError as error:
        assert str(error).startswith("--set")
        assert "\n" not in str(error)
