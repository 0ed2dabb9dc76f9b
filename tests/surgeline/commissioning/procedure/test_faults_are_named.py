"""Faults of a rig that is not our model: each is named, nothing surges, and the machine is left stopped."""

import pytest

from surgeline.commissioning.procedure.station import RigFaultError
from tests.support.lab_commissioning import LabPlant, LabRun
from tests.support.lab_rig import needs_lab_rig

pytestmark = needs_lab_rig


def reads(tag, wrong):
    def install(plant):
        plant.after_cycle = lambda tags: tags.update({tag: wrong(tags[tag])})
        plant.advance(0.01)

    return install


def acts(command, wrong, position=None, shown=None):
    """The valve gets `wrong(command)`. With `shown`, its transmitter reads `shown(position, command)`."""

    def install(plant):
        sent = []

        def before(tags):
            sent[:] = [tags[command], wrong(tags[command])]
            tags[command] = sent[1]

        def after(tags):
            tags[command] = sent[0]
            if shown:
                tags[position] = shown(tags[position], sent[0])

        plant.before_cycle, plant.after_cycle = before, after
        plant.advance(5)

    return install


def reverse(value, *_):
    return 100 - value


FAULTS = {
    "reversed recycle valve": (acts("FV101", reverse), "Stroke", "recycle_opening moves from 100 % to 0 % .* reversed"),
    "reversed throttle": (acts("HV102", reverse), "Stroke", "throttle_opening .* reversed"),
    "reversed with its transmitter": (
        acts("FV101", reverse, "ZT101", reverse),
        "Stroke",
        "recycle_opening .* reversed",
    ),
    "recycle valve stuck shut": (acts("FV101", lambda _: 0), "Stroke", "recycle_opening .* stuck"),
    "recycle valve stuck open": (acts("FV101", lambda _: 100), "Stroke", "recycle_opening .* stuck"),
    "stuck throttle": (acts("HV102", lambda _: 60), "Stroke", "throttle_opening .* 60 % .* stuck"),
    "broken stem": (
        acts("FV101", lambda _: 50, "ZT101", lambda position, command: command + position - 50),
        "Stroke",
        "recycle_opening .* no effect .* stuck",
    ),
    "gauge discharge": (reads("PT102", lambda p: p - 1.005), "Look", "discharge_pressure .* gauge pressure that is"),
    "gauge suction": (reads("PT101", lambda p: p - 1.005), "Look", "suction_pressure .* gauge pressure that is"),
    "psi": (reads("PT102", lambda p: p * 14.504), "Look", "discharge_pressure .* psi and bar"),
    "kelvins": (reads("TT101", lambda t: t + 273.15), "Look", "suction_temperature .* kelvins that are"),
    "flow dead at zero": (reads("PDT101", lambda _: 0.0), "Stroke", "flow_dp.* (dead|frozen|not changed)"),
    "flow dead at mid scale": (reads("PDT101", lambda _: 20.0), "Look", "flow_dp .* dead"),
    "flow too high": (reads("PDT101", lambda dp: 3 * dp), "Stroke", "flow_dp .* scale"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_from_rest(data_sheet, tmp_path, fault):
    install, stage, message = FAULTS[fault]
    install(plant := LabPlant(surge_shift=1.15))
    findings = LabRun(plant).run(data_sheet, tmp_path)
    with pytest.raises(RigFaultError, match=message):
        raise findings.error
    assert findings.stage.startswith(stage)
    assert plant.tags["Truth.surge_cycles"] == 0
    assert plant.tags["SC101"] == 0
    assert plant.tags["HV102"] == 100
    if stage == "Look":
        assert (plant.tags["FV101"], plant.tags["Heartbeat"]) == (0, 0)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("reversed recycle valve", "reversed"),
        ("gauge discharge", "gauge pressure that is"),
        ("flow dead at zero", "dead"),
    ],
)
def test_a_running_rig_with_a_fault_is_not_touched(data_sheet, tmp_path, fault, message):
    FAULTS[fault][0](plant := LabPlant(135e3))
    findings = LabRun(plant).run(data_sheet, tmp_path)
    assert findings.stage == "Look"
    assert message in str(findings.error)
    assert (plant.tags["SC101"], plant.tags["FV101"], plant.tags["Heartbeat"]) == (135e3, 0, 0)
