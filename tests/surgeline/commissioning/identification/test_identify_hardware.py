"""identify, on rigs whose config describes real valves, actuators and transmitters."""

import numpy as np
import pytest
import tomli_w

from surgeline.commissioning.config_text import nested
from surgeline.commissioning.identification.acting_inputs import undo_lag
from surgeline.commissioning.identification.prediction import Predictor
from surgeline.commissioning.identification.run_log import RunLog, load_run
from surgeline.commissioning.identification.trim_family import nearest_shape, trim_for
from surgeline.commissioning.identification.unknowns import choose_unknowns
from surgeline.scenarios.simulation import simulate
from surgeline.scenarios.virtual_recording import record
from surgeline_core.config.document import Layer
from surgeline_core.config.load import load_config
from surgeline_core.errors import BadInputError
from surgeline_core.files.trace_csv import write_csv
from surgeline_core.schema.hardware import Valve
from tests.support.hardware import FLOW_ELEMENT
from tests.support.running import scenario

DATA_SHEET = FLOW_ELEMENT | {
    "extends": "gt2252",
    "control.period": "10 ms",
    "valves.throttle_opening": {"kvs": 16, "trim": "equal_percentage", "rangeability": 10},
    "valves.recycle_opening": {"cv": 29},
    "actuators.speed.lag": "0.2 s",
    "actuators.recycle_opening": {"rate": "100 %/s", "fall_rate": "33 %/s", "dead_time": "0.1 s", "deadband": "2 %"},
    "sensors.discharge_pressure": {"noise": "0.002 bar", "lag": "0.05 s"},
    "sensors.throttle_opening.lag": "0.02 s",
    "sensors.recycle_opening.lag": "0.05 s",
}
TRUTH = {
    "plant.parameters.plenum_volume": "13 l",
    "plant.valves.throttle_opening.kvs": 19,
    "plant.valves.recycle_opening.cv": 24,
    "plant.actuators.recycle_opening": {"dead_time": "0.15 s", "fall_rate": "15 %/s", "rate": "70 %/s"},
}


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    (path := tmp_path_factory.mktemp("rig") / "rig.toml").write_text(tomli_w.dumps(nested(DATA_SHEET)))
    return path


def steps_on(rig, settings):
    return scenario("gt2252/identification", settings, config=str(rig))


def test_capacities_volume_and_stroke_are_recovered(command, rig, tmp_path):
    trace, log, out = simulate(steps_on(rig, TRUTH)).trace, tmp_path / "log.csv", tmp_path / "fitted.toml"
    write_csv(log, trace.tags.values(), [(trace, {})])
    result = command("identify", log, "--config", rig, "--out", out)
    assert result["notes"] == []
    assert not {"throttle_constant", "recycle_constant"} & set(result["parameters"])
    assert result["sensors"]["flow_dp"]["rms"] < 0.06  # mbar; its noise is 0.05
    fitted = load_config(str(out))
    valves, recycle = fitted.model.hardware.valves, fitted.actuators["recycle_opening"]
    assert (valves["throttle_opening"].kvs, valves["recycle_opening"].cv) == pytest.approx((19, 24), rel=0.01)
    assert valves["throttle_opening"].trim == "equal_percentage"
    assert fitted.model.parameters.plenum_volume == pytest.approx(0.013, rel=0.05)
    assert (recycle.dead_time, recycle.lag) == pytest.approx((0.15, 0.1), rel=0.05)
    assert (recycle.rate, recycle.fall_rate) == pytest.approx((0.7, 0.15), rel=0.02)


def test_a_recording_with_a_slow_plc_and_a_saturated_flow_element(command, rig, tmp_path):
    settings = {"io.cycle": "40 ms", "sensors.flow_dp.max": "25 mbar", "plant.valves.throttle_opening.kvs": 19}
    fit = "--fit=throttle_opening.kvs,recycle_opening.dead_time,recycle_opening.fall_rate"
    result = command("identify", record(steps_on(rig, settings), tmp_path), fit)
    assert "flow_dp is at an end of its range" in result["notes"][0]
    assert result["parameters"]["throttle_opening.kvs"]["value"] == pytest.approx(19, rel=0.01)
    assert result["parameters"]["recycle_opening.dead_time"]["value"] == pytest.approx(0.1, abs=0.02)
    assert result["parameters"]["recycle_opening.fall_rate"]["status"] == "undetermined"  # never reached


def test_a_loggers_headings_and_units_for_the_new_sensors(rig, tmp_path):
    rows = "".join(f"{i / 100},2,130000,1.2,25\n" for i in range(60))
    heading = "time (s),Discharge pressure (bar),Speed (rpm),Flow dp (kPa),Suction temperature (degC)\n"
    (path := tmp_path / "log.csv").write_text(heading + rows)
    columns = load_run(path, str(rig)).log.columns
    assert (columns["Sensors.flow_dp"][0], columns["Sensors.suction_temperature"][0]) == pytest.approx((1200, 298.15))


def test_a_constant_that_a_kvs_replaces_cannot_be_fitted(rig):
    with pytest.raises(BadInputError, match=r"throttle_constant has no effect.*fit throttle_opening\.kvs"):
        choose_unknowns(load_config(str(rig)), ["throttle_constant"])


def test_a_shared_constant_is_fitted_while_one_valve_still_uses_it():
    config = load_config("series_train", [Layer.setting("valves.recycle_opening_1.kvs", 150)])
    assert {"recycle_constant", "recycle_opening_1.kvs"} <= {unknown.name for unknown in choose_unknowns(config, [])}


def test_an_inputs_transmitter_lag_is_undone():
    time = np.arange(0, 10, 0.01)
    ramp_as_read = time - 0.5 * (1 - np.exp(-time / 0.5))
    np.testing.assert_allclose(undo_lag(time, ramp_as_read, 0.5)[100:900], time[100:900], atol=0.01)


@pytest.mark.parametrize("preset", ["recycle_loop", "series_train", "co2_injection", "wet_gas", "gt2252_garrett"])
def test_the_usual_unknowns_leave_each_plant_at_its_readings(preset):
    config = load_config(preset)
    trace = simulate(scenario(config.demo, duration=50 * config.control.period, events=[])).trace
    columns = {name: trace[name] for name in trace.tags if name.startswith(("Sensors.", "Commands."))}
    predictor = Predictor(config, RunLog("run", trace.time, columns), choose_unknowns(config, []))
    pressure = config.model.machines[0].signal("discharge_pressure")
    predicted = predictor.predict(np.zeros(predictor.size))[:, predictor.sensors.index(pressure)]
    np.testing.assert_allclose(predicted, trace[f"Truth.{pressure}"][1:], rtol=0.02)


@pytest.mark.parametrize("trim", ["linear", "quick_opening", "butterfly", "equal_percentage"])
def test_each_named_trim_is_recognised_from_its_curve(trim):
    wrong = "linear" if trim != "linear" else "equal_percentage"
    assert trim_for(*nearest_shape(Valve(trim=trim, rangeability=25)), wrong, 0.1, 1.0) == trim


def test_a_curve_that_has_no_name_is_given_as_points():
    points = trim_for(0.3, 0.0, "linear", 0.1, 1.0)
    assert Valve(trim=[list(point) for point in points]).trim == points
    assert dict(points)[0.5] == pytest.approx(0.5**0.3, abs=0.001)


def test_what_the_data_sheet_leaves_out_is_found(command, rig, tmp_path):
    truth = {
        "plant.actuators.recycle_opening": {"dead_time": "0.12 s", "deadband": "1.5 %"},
        "plant.sensors.discharge_pressure.lag": "0.08 s",
    }
    trace, log = simulate(steps_on(rig, truth)).trace, tmp_path / "log.csv"
    write_csv(log, trace.tags.values(), [(trace, {})])
    left_out = ["--set", "actuators.recycle_opening.dead_time=0 s", "--set", "actuators.recycle_opening.deadband=0 %"]
    names = ["recycle_opening.dead_time", "recycle_opening.deadband", "discharge_pressure.lag"]
    found = command("identify", log, "--config", rig, *left_out, "--fit", ",".join(names))["parameters"]
    assert [found[name]["value"] for name in names] == pytest.approx([0.12, 1.5, 0.08], rel=0.05)
