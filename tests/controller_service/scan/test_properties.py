"""Whatever comes in, what goes out is finite, in range and within its rate."""

import math
from functools import cache

import pytest
from hypothesis import HealthCheck, given
from hypothesis import strategies as st

from controller_service.field.cycle import UNDELIVERED, Cycle
from controller_service.protection.limiter import Limiter
from controller_service.protection.modes import Mode
from controller_service.scan.controller import Controller
from controller_service.scan.layout import SHUT_DOWN
from controller_service.signals.reading import Claim, Reading
from surgeline.scenarios.recorded_link import RecordedHeartbeat
from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.document import shipped
from surgeline_core.config.extends import read_document
from surgeline_core.config.load import load_config
from tests.support.examples import seeded

PRESETS = [name for name in shipped("presets") if name != "gt2252_garrett"]  # which has gt2252's laws
PAIRS = [(name, law) for name in PRESETS for law in read_document(name).table["laws"]]
CONFIG = load_config()
WILD = st.one_of(st.floats(), st.sampled_from([math.nan, math.inf, 0.0, -1e300]))


class ScriptedPlant:
    """A link that answers as the test says."""

    def __init__(self, controller):
        self.controller, self._cycle = controller, Cycle(controller, self, RecordedHeartbeat(controller.config))

    def scan(self, reading, outcome=0, late=False):
        """The commands that the controller writes, if any."""
        self._reading, self._outcome, self._sent = reading, outcome, None
        self._cycle.run(reading.elapsed, lambda: late)
        return self._sent

    def read(self):
        return self._reading

    def write(self, commands, heartbeat):
        self._sent = commands
        # As they were when the commands were decided.
        self.alarms, self.mode, self.law = (
            self.controller.alarms.active,
            self.controller.modes.mode,
            self.controller.laws.name,
        )
        return self._outcome


@cache
def built(preset):
    config = load_config(preset).with_settings({"control.mode": "auto"})
    point = operating_point(config, config.dynamics)
    return Controller(config), [point.signals[name] for name in config.sensors], point.commands.tolist()


def check(config, commands, before, periods=1):
    for command, previous, actuator in zip(commands, before, config.actuators.values(), strict=True):
        assert actuator.lowest <= command <= actuator.max
        assert abs(command - previous) <= actuator.rate * periods * config.control.period * (1 + 1e-9) + 1e-9


def back_in_auto(controller, law, values, commands):
    """Building a controller is slow, so one serves every example: a lost link makes it start afresh."""
    config, plant = controller.config, ScriptedPlant(controller)
    for name, setpoint in config.setpoints.items():
        controller.request(f"Setpoints.{name}", setpoint.initial)
    controller.request("Control.mode", Mode.SHADOW)
    for scan in range(10_000):
        fresh = [value * (1 + 1e-9 * (scan % 2)) + 1e-12 * (scan % 2) for value in values]
        reading = Reading(fresh, [0] * len(values), commands, 0.0, claim=Claim.FREE if scan else Claim.TAKEN)
        reading.elapsed = 1 if scan else config.control.scans(config.supervision.link_timeout) + 1
        plant.scan(reading)
        controller.request("Control.law", list(config.laws).index(law))
        if scan and not controller.request("Control.mode", Mode.AUTO):
            return
    raise AssertionError(controller.alarms.active)


@pytest.mark.parametrize(("preset", "law"), PAIRS)
def test_every_command_is_finite_and_within_its_range_and_rate(preset, law):
    controller, values, commands = built(preset)
    config, sensors = controller.config, list(controller.config.sensors.values())
    requests = [tag for tag in controller.layout.requests if tag is not SHUT_DOWN]
    tuned, acted = [tag for tag in requests if tag.name.startswith("Tuning.")], []
    originals = [controller.row[controller.layout.index[tag.name]] for tag in tuned]

    def readings(sensor, value):
        return st.one_of(st.just(value), st.floats(sensor.min, sensor.max), WILD)

    scan = st.tuples(
        st.tuples(*map(readings, sensors, values)),
        st.tuples(*[st.sampled_from([0, 0, 0, 0, 1, 2])] * len(values)),
        st.sampled_from([1, 1, 1, 2, 7]),
        st.none() | st.tuples(st.sampled_from(requests), WILD | st.floats(0, 1), st.booleans()),
        st.tuples(st.sampled_from([True, True, False]), st.sampled_from([0, 0, 1, 3]), st.booleans()),
        st.integers(1, 4),
    )

    @seeded(12, suppress_health_check=list(HealthCheck))
    @given(st.lists(scan, min_size=4, max_size=10))
    def holds(scans):
        for tag, original in zip(tuned, originals, strict=True):
            if controller.row[controller.layout.index[tag.name]] != original:
                controller.request(tag.name, original)
        back_in_auto(controller, law, values, commands)
        plant = ScriptedPlant(controller)
        periods = 1  # since the last commands that arrived
        for measured, qualities, elapsed, request, (delivered, refused, late), repeats in scans:
            if request:
                tag, value, inside = request
                scaled = tag.low + value * (tag.high - tag.low) if inside and tag.high < math.inf else value
                controller.request(tag.name, float(int(value * 3.9)) if tag.choices and 0 <= value <= 1 else scaled)
            for _ in range(repeats):
                reading = Reading(list(measured), list(qualities), controller.applied.copy(), 0.0, elapsed=elapsed)
                sent = plant.scan(reading, refused if delivered else UNDELIVERED, late)
                periods += elapsed
                if sent is not None:
                    dead_drive = any(name.endswith("_not_following") for name in plant.alarms)
                    check(config, sent[:-2], reading.present_commands, math.inf if dead_drive else periods)
                    periods *= not delivered
                    acted.append(plant.mode is Mode.AUTO and plant.law == law)
                assert controller.error is None

    holds()
    assert sum(acted) > 20


@seeded(200, suppress_health_check=list(HealthCheck))
@given(st.tuples(WILD, WILD), st.tuples(WILD, WILD), st.booleans())
def test_the_limiter_alone_keeps_any_wish_in_bounds(wanted, present, running):
    config = CONFIG
    limiter = Limiter(config)
    before = limiter.adopt(list(present), [10_000.0, 0.5])
    check(config, limiter.limit(list(wanted), before, running=running), before)
