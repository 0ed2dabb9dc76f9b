"""With constant set points and disturbances, the commands of every shipped preset and law come to rest."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import tomli_w

from surgeline.scenarios.measures import MEASURES
from surgeline.scenarios.scenario import load_scenario
from surgeline.scenarios.simulation import simulate
from surgeline_core.config.document import shipped
from surgeline_core.config.load import load_config
from surgeline_core.config.validated import Config
from surgeline_core.trace import Trace

# Shares of an actuator's range. Sensor noise moves the commands a little; a loop that hunts moves them far more.
MAX_PEAK_TO_PEAK = 0.10
# Each scan brings new noise, so the travel allowed in a second grows with the scan rate: 20 %/s for a scan of 50 ms.
MAX_TRAVEL_PER_SCAN = 0.01


@dataclass(frozen=True)
class Case:
    """Each stage ramps some disturbances, waits for `settle` seconds, and is then watched for `watch` seconds."""

    stages: tuple[dict[str, str], ...]  # the last one needs every recycle valve
    ramp: float
    settle: float
    watch: float
    setpoint_step: float = 0.05  # share of each set point's range


# By plant model, or by model and law. So a new preset of a known model needs no entry.
CASES = {
    "co2_injection": Case(({"throttle_opening": "75 %"}, {"throttle_opening": "50 %"}), ramp=2, settle=20, watch=6),
    # This law lets the pressure rise instead of recycling, so only a deeper closure opens its valve.
    "co2_injection/linear_mpc": Case(({"throttle_opening": "40 %"},), ramp=4, settle=25, watch=6),
    "gt2252": Case(({"throttle_opening": "95 %"}, {"throttle_opening": "45 %"}), ramp=0.6, settle=1, watch=0.6),
    "gt2252_paper": Case(({"throttle_opening": "90 %"},), ramp=0.5, settle=1, watch=0.6),
    "recycle_loop": Case(({"feed_opening": "20 %"},), ramp=0.5, settle=1, watch=0.3, setpoint_step=0.3),
    "series_train": Case(({"outlet_opening_1": "29 %"}, {"outlet_opening_2": "22 %"}), ramp=4, settle=8, watch=6),
    "wet_gas": Case(({"gas_mass_fraction": "80 %"},), ramp=1, settle=2, watch=1),
}

# Operating points at which sensor noise is known to move a recycle valve beyond the bounds.
KNOWN_RESTLESS = [
    pytest.param(
        "co2_injection",
        "nmpc",
        Case(({"throttle_opening": "40 %"},), ramp=4, settle=18, watch=6),
        id="nmpc deep in recycle",
    ),
    pytest.param(
        "recycle_loop",
        "feedback_linearization",
        Case(({"feed_opening": "20 %"},), ramp=0.5, settle=0.7, watch=0.3),
        id="active surge control left of the peak",
    ),
]


def case_for(config: Config, law: str) -> Case:
    model = config.model_name
    assert model in CASES, f"add the disturbances for the model {model} to CASES"
    case = CASES.get(f"{model}/{law}", CASES[model])
    # A preset with slower actuators gets longer for everything.
    lag = max(actuator.lag for actuator in config.actuators.values())
    return replace(
        case, ramp=max(case.ramp, 6 * lag), settle=max(case.settle, 10 * lag), watch=max(case.watch, 4 * lag)
    )


def windows_at_rest(folder, preset: str, law: str, settings=None, case=None) -> tuple[Config, list[Trace]]:
    """Step every set point, go through the stages, and return the end of each."""
    config = load_config(preset)
    case = case or case_for(config, law)
    length = case.ramp + case.settle + case.watch
    events = []
    for name, setpoint in config.setpoints.items():
        unit = config.model.signals[name].dimension
        value = min(setpoint.initial + case.setpoint_step * setpoint.span, setpoint.max)
        events.append({"at": "0.1 s", "tag": f"Setpoints.{name}", "to": f"{value / unit.scale} {unit.display}"})
    for i, stage in enumerate(case.stages):
        for name, value in stage.items():
            ramp = {"at": f"{i * length} s", "over": f"{case.ramp} s"}
            events.append({"tag": f"Disturbances.{name}", "to": value, **ramp})
    scenario = {
        "config": preset,
        "duration": f"{len(case.stages) * length} s",
        "seed": 1,
        "set": {"control.law": law, **(settings or {})},
        "event": events,
    }
    path = folder / "at_rest.toml"
    path.write_text(tomli_w.dumps(scenario), encoding="utf-8")
    result = simulate(load_scenario(str(path)))

    # Commands also rest after a trip, and another law's rest proves nothing about this one.
    assert result.outcome == "passed"
    assert {result.trace.tags["Control.mode"].text(mode) for mode in set(result.trace["Control.mode"])} == {"auto"}
    assert "law_fallback" not in result.alarms
    ends = [(i + 1) * length for i in range(len(case.stages))]
    return config, [result.trace.between(end - case.watch, end) for end in ends]


def restless_commands(config: Config, windows: list[Trace]) -> list[str]:
    found = []
    for window in windows:
        for name, actuator in config.actuators.items():
            shares = window[f"Commands.{name}"] / actuator.span
            swing = np.ptp(shares)
            travel = MEASURES["travel"].compute(window.time, shares, shares, None) / np.ptp(window.time)
            if not (swing <= MAX_PEAK_TO_PEAK and travel <= MAX_TRAVEL_PER_SCAN / config.control.period):
                found.append(f"{name} from {window.time[0]:g} s: {swing:.1%} peak to peak, {travel:.1%} a second")
    return found


@pytest.mark.parametrize(
    ("preset", "law"), [(preset, law) for preset in shipped("presets") for law in load_config(preset).laws]
)
def test_commands_come_to_rest(tmp_path, preset, law):
    config, windows = windows_at_rest(tmp_path, preset, law)
    assert restless_commands(config, windows) == []
    for machine in config.model.machines:
        if machine.recycle in config.actuators:
            assert windows[-1][f"Commands.{machine.recycle}"].mean() > 0.005, "the last stage must need recycle"


@pytest.mark.parametrize(("preset", "law", "case"), KNOWN_RESTLESS)
@pytest.mark.xfail(strict=True, raises=pytest.fail.Exception, reason="sensor noise moves the recycle valve too far")
def test_commands_come_to_rest_at_difficult_points(tmp_path, preset, law, case):
    if found := restless_commands(*windows_at_rest(tmp_path, preset, law, case=case)):
        pytest.fail("; ".join(found))


def test_the_printed_l1_mpc_does_not_come_to_rest(tmp_path):
    """This shows that the bounds can fail."""
    printed = {"laws.l1_mpc.drift_correction": "0 1/s", "laws.l1_mpc.relinearise_every": "0 s"}
    found = restless_commands(*windows_at_rest(tmp_path, "series_train", "l1_mpc", printed))
    assert any(line.startswith("torque_2") for line in found)
