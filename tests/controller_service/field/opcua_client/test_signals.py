"""Inputs, outputs, partial writes and status codes, between the client and the stand-in PLC."""

import math
from contextlib import closing
from datetime import UTC, datetime

import pytest
from asyncua import ua

from controller_service.field.cycle import UNDELIVERED
from controller_service.field.opcua_client.statuses import quality_of, status_name
from controller_service.field.transports import open_link
from plant_emulator.paced_rig import PacedRig
from plant_emulator.start import starting_point
from surgeline_core.config.load import load_config
from surgeline_core.opcua.server import TagServer
from surgeline_core.tags import OUTPUTS, PLANT_NAMESPACE, Quality
from tests.controller_service.field.plc import (
    BEAT,
    CONSTANT,
    ENABLE,
    ESTOP,
    HIGH,
    LAMP,
    LOW,
    OIL,
    PRESSURE,
    READY,
    SPEED,
    THROTTLE,
    VALVE,
    Codes,
    Types,
    node,
)
from tests.controller_service.field.station import COMMANDS, DISCRETE, exchange
from tests.support.background import Background
from tests.support.patience import PATIENT_IO, wait

NAN, EXCEEDED = math.nan, Codes.UncertainEngineeringUnitsExceeded


@pytest.mark.parametrize(
    ("status", "of_a_sensor", "of_an_input"),
    [
        (Codes.GoodClamped | 0x0480, "GOOD", "GOOD"),
        (HIGH, "HIGH_LIMIT", "HIGH_LIMIT"),
        (0x0100, "LOW_LIMIT", "LOW_LIMIT"),  # without the InfoType bit
        (0x0A00, "GOOD", "GOOD"),  # a reserved InfoType, whose bits mean something else
        (CONSTANT, "FORCED", "FORCED"),
        (Codes.GoodLocalOverride | HIGH, "FORCED", "FORCED"),
        (EXCEEDED | LOW, "LOW_LIMIT", "BAD"),
        (EXCEEDED, "BAD", "BAD"),
        (EXCEEDED | CONSTANT, "BAD", "BAD"),
        (Codes.UncertainSensorNotAccurate | HIGH, "BAD", "BAD"),
        (Codes.BadSensorFailure | CONSTANT, "BAD", "BAD"),
    ],
)
def test_what_a_status_means(status, of_a_sensor, of_an_input):
    assert [quality_of(status, sensor=sensor).name for sensor in (True, False)] == [of_a_sensor, of_an_input]


def test_info_bits_do_not_hide_a_name():
    assert status_name(Codes.BadSensorFailure | HIGH | 0x4000) == "BadSensorFailure"


def test_limits_and_forces_reach_the_scan_and_only_a_force_is_a_problem(station, plc):
    controller = station(DISCRETE).connected()
    plc.quirks.read_statuses = {PRESSURE: EXCEEDED | HIGH, ESTOP: Codes.GoodLocalOverride, OIL: LOW}
    reading = controller.read()
    assert (reading.qualities, reading.input_qualities) == (
        [Quality.HIGH_LIMIT],
        [Quality.FORCED, 0, Quality.LOW_LIMIT],
    )
    assert reading.values == pytest.approx([plc.rig["Sensors.discharge_pressure"]])
    assert controller.link.problem == "Inputs.estop_ok is forced in the PLC (GoodLocalOverride)"


def test_inputs_are_scaled_and_a_fault_code_is_neither_true_nor_a_pressure(station, plc):
    controller = station(DISCRETE).connected()
    assert controller.read().inputs == pytest.approx([1, 1, 3e5], rel=1e-4)
    for number, ready, qualities in ((0, 0, [0, 0, 0]), (-1, 1, [0, 0, 0]), (32767, 1, [0, Quality.BAD, Quality.BAD])):
        plc.quirks.values = dict.fromkeys((READY, OIL), ua.Variant(number, Types.Int16))
        reading = controller.read()
        assert (reading.inputs[1], reading.input_qualities) == (ready, qualities)


def test_an_analog_value_is_no_closed_contact(station, plc):
    controller = station(DISCRETE | {"Inputs.estop_ok": {"node": node(THROTTLE)}}).connected()
    assert controller.read().input_qualities == [Quality.BAD, 0, 0]


def test_inputs_go_stale_with_the_sensors_even_if_one_of_those_is_nan(station, plc):
    plc.quirks.values, plc.quirks.stopped_at = {PRESSURE: ua.Variant(NAN, Types.Float)}, datetime.now(UTC)
    controller = station(DISCRETE, stale_after="20 ms").connected()
    wait(lambda: controller.read().input_qualities == [Quality.STALE] * 3)
    plc.quirks.stopped_at = None
    assert controller.read().input_qualities == [0] * 3


def test_what_is_nan_or_left_off_is_not_written(station, plc):
    controller = station(DISCRETE).connected()
    for commands, written in (
        ([*COMMANDS, 0.0, 1.0], [(SPEED, 19354), (VALVE, 25.0), (ENABLE, False), (LAMP, 1)]),
        ([NAN, 1.0, NAN, 0.0], [(VALVE, 100.0), (LAMP, 0)]),
        ([0.0, NAN], [(SPEED, 0)]),
        ([NAN] * 4, []),
    ):
        plc.writes.clear()
        assert exchange(controller, commands) == 0
        assert plc.writes == [(BEAT, 7), *written]


def test_a_refusal_keeps_its_bit_in_a_partial_write(station, plc):
    controller = station(DISCRETE).connected()
    plc.quirks.write_statuses = {LAMP: Codes.BadNotWritable}
    assert exchange(controller, [NAN, 1.0, NAN, 1.0]) == 0b1000
    assert controller.says("refused") == "Outputs.fault is refused with BadNotWritable"
    plc.quirks.write_statuses[BEAT] = Codes.GoodLocalOverride
    assert exchange(controller, [NAN, 1.0, NAN, 1.0]) == UNDELIVERED


@pytest.mark.parametrize("shown_in", [["read_statuses"], ["write_statuses"], ["read_statuses", "write_statuses"]])
def test_a_forced_command_or_output_is_refused(station, plc, shown_in):
    controller = station(DISCRETE).connected()
    for quirk in shown_in:
        setattr(plc.quirks, quirk, dict.fromkeys((VALVE, ENABLE), Codes.GoodLocalOverride))
    assert [exchange(controller, [*COMMANDS, 1.0, 0.0]) for _ in range(2)] == [0b0110] * 2
    assert controller.says("forced").split("; ") == [
        f"{name} is forced in the PLC (GoodLocalOverride)" for name in ("Commands.recycle_opening", "Outputs.run")
    ]
    plc.quirks.read_statuses = plc.quirks.write_statuses = {}
    assert exchange(controller, [*COMMANDS, 1.0, 0.0]) == 0
    assert controller.connected().link.problem is None


def test_a_write_only_output_is_no_problem(station, plc):
    plc.quirks.write_only = {ENABLE}
    controller = station(DISCRETE).connected()
    assert (exchange(controller, [*COMMANDS, 0.0, 0.0]), controller.link.problem, plc.rig["Outputs.run"]) == (
        0,
        None,
        0,
    )


def test_a_mapped_output_that_is_missing_is_an_error(station, plc):
    controller = station({"Outputs.run": {"node": node("nothing")}})
    assert controller.says("BadNodeIdUnknown").startswith("Outputs.run cannot be written at")
    assert (controller.link.write(COMMANDS, 7), plc.writes) == (UNDELIVERED, [])


def test_a_server_with_our_names_needs_no_outputs(client_state):
    with closing(Background()) as background:
        io = PATIENT_IO | {"endpoint": background.endpoint}
        config = load_config().with_settings({f"io.{key}": value for key, value in io.items()})
        plant = PacedRig(config, starting_point(config, ())[0], {})
        tags = plant.tags[: plant.rig.index[OUTPUTS[0]]]
        server = TagServer("Plant", PLANT_NAMESPACE, tags, plant, config, background.endpoint, client_state)
        background.run(server.__aenter__())
        try:
            with closing(open_link(config, client_state)) as link:
                link.start()
                wait(lambda: link.read().link_ok)
                assert (link.write([*COMMANDS, 0.0, 1.0], 7), link.problem) == (0, None)
                assert plant.rig["Commands.recycle_opening"] == 0.25
        finally:
            background.run(server.__aexit__(None, None, None))
