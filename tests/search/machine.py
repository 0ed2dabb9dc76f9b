"""The moves that Hypothesis chooses from: requests, disturbances, faults, inputs, and what a PLC does."""

import math

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule

from tests.search.bench import Step
from tests.search.plants import OIL_DELAY_SCANS
from tests.search.states import closing_valves

# A sequence ends once it has run this many periods beyond its longest wait.
SPARE_PERIODS = 200
# A period under an optimising law costs about as much as this many others.
MPC_COST = 4

# Hypothesis draws an index, and each plant maps it to its own choices.
PICK = st.integers(0, 119)
SHARE = st.sampled_from([1.0, 0.0, 0.5, 0.25, 0.75, 0.1, 0.9])
FLICKER = st.sampled_from([0, 2, 3, 10])


def pick(choices, index):
    choices = list(choices)
    return choices[index % len(choices)]


def waits(config):
    """In periods: moments, and times that are just long enough for each thing that the config times."""
    times = [config.supervision.link_timeout, config.estimator.coast_time, config.protection.trip_hold / 2]
    for actuator in config.actuators.values():
        times += [actuator.safe_delay, 1.5 * actuator.follow_time]
    timed = sorted({config.control.scans(time) + 5 for time in times} | {OIL_DELAY_SCANS + 5})
    return [1, 1, 1, 2, 2, 3, 5, 10, *timed]


class Moves(RuleBasedStateMachine):
    """Every rule ends with a wait, `then`. `on_end` gets the first state and the steps that were taken."""

    def __init__(self, states, state, on_end):
        super().__init__()
        self._state, self._on_end, self._config = state, on_end, states.config
        self._bench, self._steps = states.restore(state), []
        self._requests = {tag.name: tag for tag in self._bench.controller.layout.requests}
        self._waits = waits(self._config)
        self._left = max(self._waits) + SPARE_PERIODS

    def teardown(self):
        if self._steps:
            self._on_end(self._state, self._steps)

    def _do(self, name, value=1.0, then=0):
        if self._left <= 0 or self._bench.ended:
            return
        step, scan = Step(name, float(value), pick(self._waits, then)), self._bench.scan
        self._steps.append(step)
        self._bench.take(step)
        optimises = scan.mode == "auto" and scan.sequence == "running" and self._law().endswith("mpc")
        self._left -= step.periods * (MPC_COST if optimises else 1)

    def _law(self):
        return self._requests["Control.law"].choices[int(self._bench.scan.shown("Control.law"))]

    def _set(self, group, index, share, then):
        tag = pick((tag for name, tag in self._requests.items() if name.startswith(group)), index)
        self._do(tag.name, tag.low + share * (tag.high - tag.low), then)

    @rule(then=PICK)
    def wait(self, then):
        self._do("wait", then=then)

    @rule(mode=st.integers(0, 3), then=PICK)
    def select_mode(self, mode, then):
        self._do("Control.mode", mode, then)

    @rule(then=PICK)
    def start(self, then):
        self._do("Control.start", then=then)

    @rule(then=PICK)
    def stop(self, then):
        self._do("Control.stop", then=then)

    @rule(and_start=st.booleans(), then=PICK)
    def reset(self, and_start, then):
        self._do("Control.reset", then=0 if and_start else then)
        if and_start:
            self._do("Control.start", then=then)

    @rule(which=PICK, share=SHARE, then=PICK)
    def change_set_point(self, which, share, then):
        self._set("Setpoints.", which, share, then)

    @rule(which=PICK, share=SHARE, then=PICK)
    def command_by_hand(self, which, share, then):
        self._set("Manual.", which, share, then)

    @rule(which=PICK, then=PICK)
    def change_law(self, which, then):
        self._do("Control.law", which % len(self._requests["Control.law"].choices), then)

    @rule(which=PICK, factor=st.sampled_from([1.0, 0.5, 2.0, 10.0, 0.0, math.nan]), then=PICK)
    def retune(self, which, factor, then):
        if tunables := [name for name in self._requests if name.startswith(f"Tuning.{self._law()}.")]:
            name = pick(tunables, which)
            self._do(name, factor * self._bench.scan.shown(name), then)

    @rule(which=PICK, share=SHARE, then=PICK)
    def disturb(self, which, share, then):
        name, ranged = pick(self._config.disturbances.items(), which)
        low = ranged.nominal if name.startswith("load_torque") else ranged.min  # a negative load is a second drive
        self._do(f"Disturbances.{name}", low + share * (ranged.max - low), then)

    @rule(which=PICK, share=st.sampled_from([0.0, 0.2, 0.5]), then=PICK)
    def close_the_line(self, which, share, then):
        name = pick(closing_valves(self._config), which)
        valve = self._config.disturbances[name]
        self._do(f"Disturbances.{name}", valve.min + share * (valve.nominal - valve.min), then)

    @rule(which=PICK, kind=st.sampled_from(["bad_status", "dropout", "freeze"]), then=PICK)
    def lose_sensor(self, which, kind, then):
        self._do(f"Faults.{pick(self._config.sensors, which)}.{kind}", then=then)

    @rule(
        which=PICK,
        kind=st.sampled_from(["bias", "drift", "noise", "spikes"]),
        share=st.sampled_from([0.02, 0.3, 1.0, -0.02, -0.3]),
        then=PICK,
    )
    def falsify_sensor(self, which, kind, share, then):
        name, sensor = pick(self._config.sensors.items(), which)
        self._do(f"Faults.{name}.{kind}", (abs(share) if kind == "noise" else share) * sensor.span, then)

    @rule(which=PICK, every=st.sampled_from([2, 3, 10]), then=PICK)
    def flicker(self, which, every, then):
        self._do(f"Plc.{pick([*self._config.sensors, *self._config.inputs], which)}.bad_every", every, then)

    @rule(which=PICK, kind=st.sampled_from(["high_limit", "low_limit", "forced", "stale"]), then=PICK)
    def mark_reading(self, which, kind, then):
        controlled = [name for name in self._config.setpoints if name in self._config.sensors]
        self._do(f"Plc.{pick([*controlled, *controlled, *self._config.sensors], which)}.{kind}", then=then)

    @rule(which=PICK, every=FLICKER, asked_for=st.none() | SHARE, then=PICK)
    def stick_actuator(self, which, every, asked_for, then):
        name, actuator = pick(self._config.actuators.items(), which)
        if every and name in self._config.sensors:
            self._do(f"Plc.{name}.bad_every", every)
        if asked_for is not None:
            self._do(f"Manual.{name}", actuator.min + asked_for * actuator.span)
        self._do(f"Faults.{name}.stuck", then=-1 if then % 2 else then // 2)

    @rule(which=PICK, late=st.booleans(), share=st.sampled_from([0.05, 0.3, 1.0]), then=PICK)
    def hinder_actuator(self, which, late, share, then):
        name, actuator = pick(self._config.actuators.items(), which)
        kind, size = ("dead_time", actuator.follow_time) if late else ("stiction", actuator.span)
        self._do(f"Faults.{name}.{kind}", share * size, then)

    @rule(which=PICK, how=st.sampled_from(["value", "value", "bad_status", "stale", "forced", "nan"]), then=PICK)
    def upset_input(self, which, how, then):
        name = pick(self._config.inputs, which)
        if how in ("value", "nan"):
            self._do(f"Inputs.{name}", 0.0 if how == "value" else math.nan, then)
        else:
            self._do(f"{'Faults' if how == 'bad_status' else 'Plc'}.{name}.{how}", then=then)

    @rule(loss=st.sampled_from([1.0, 0.2, 0.6]), mended=st.none() | PICK, then=PICK)
    def lose_messages(self, loss, mended, then):
        self._for_a_while("Faults.link.loss", loss, mended, then)

    @rule(timeouts=st.sampled_from([0.6, 0.1, 0.4, 0.8, 2.0]), mended=st.none() | PICK, then=PICK)
    def delay_commands(self, timeouts, mended, then):
        self._for_a_while("Faults.link.delay", timeouts * self._config.supervision.link_timeout, mended, then)

    @rule(timeouts=st.sampled_from([0.0, 0.3, 0.8, 1.1, 4.0]), then=PICK)
    def miss_scans(self, timeouts, then):
        self._do("Scan.missed", self._config.control.scans(timeouts * self._config.supervision.link_timeout), then)

    @rule(every=st.sampled_from([2, 3, 5, 1]), then=PICK)
    def keep_missing_scans(self, every, then):
        self._do("Scan.every", every, then)

    @rule(released=st.none() | PICK, then=PICK)
    def press_the_plcs_stop(self, released, then):
        self._for_a_while("Plc.emergency_stop", 1.0, released, -1 if then % 2 else then // 2)

    @rule(then=PICK)
    def release_the_plcs_stop(self, then):
        self._do(*(("Plc.emergency_stop", 0.0) if self._bench.rig.emergency_stop else ("wait", 1.0)), then)

    @rule(which=st.none() | PICK, no_position=st.booleans(), mode=st.none() | st.integers(1, 3), then=PICK)
    def hide_commands(self, which, no_position, mode, then):
        for name in self._config.actuators if which is None else [pick(self._config.actuators, which)]:
            if no_position and name in self._config.sensors:
                self._do(f"Faults.{name}.bad_status")
            self._do(f"Plc.{name}.unreadable")
        self._do(*(("wait", 1.0) if mode is None else ("Control.mode", mode)), then)

    @rule(and_reset=st.booleans(), then=PICK)
    def mend_everything(self, and_reset, then):
        for name in list(self._bench.faults.active):
            self._do(name, 0.0)
        for name, healthy in self._config.nominal_inputs.items():
            if self._bench.rig[f"Inputs.{name}"] != healthy:
                self._do(f"Inputs.{name}", healthy)
        self._do("wait", then=then)
        if and_reset:
            self._do("Control.reset")

    def _for_a_while(self, name, value, after, then):
        self._do(name, value, then)
        if after is not None:
            self._left = max(self._left, 1)  # what follows the end of a fault matters most
            self._do(name, 0.0, after)
