"""The heartbeat, the watchdog, reconnection and a second controller, in virtual time."""

import pytest

from controller_service.field.cycle import UNDELIVERED, Cycle
from controller_service.field.heartbeat import Heartbeat
from controller_service.protection.modes import Mode, Refusal
from controller_service.scan.controller import Controller
from plant_emulator.rig import Rig
from plant_emulator.start import starting_point
from surgeline.scenarios.simulation import RigLink
from surgeline_core.config.load import load_config

CONFIG = load_config()


class Node(RigLink):
    """A controller and its own link, on which reads or writes can go missing."""

    def __init__(self, rig, first, mode="auto", policy="safe", top=None):
        super().__init__(rig)
        config = CONFIG.with_settings({"control.mode": mode, "supervision.on_reconnect": policy})
        self.controller, heartbeat = Controller(config), Heartbeat(config, first)
        self.cycle, heartbeat.top = Cycle(self.controller, self, heartbeat), top or heartbeat.top
        self.reads, self.writes, self.confirms, self.sent = True, True, True, []

    def read(self):
        reading = super().read()
        return reading if self.reads else reading.nothing(len(reading.values), len(reading.present_commands))

    def write(self, commands, heartbeat):
        self.sent.append(heartbeat)
        return super().write(commands, heartbeat) if self.writes else UNDELIVERED * self.confirms

    @property
    def state(self):
        return self.controller.modes.mode.name.lower(), self.controller.alarms.active


@pytest.fixture
def rig():
    return Rig(CONFIG, starting_point(CONFIG, ())[0], CONFIG.control.period, seed=1)


def run(rig, seconds, *nodes):
    """Returns the speed commands that the rig had."""
    speeds = []
    for _ in range(CONFIG.control.scans(seconds)):
        for node in nodes:
            node.cycle.run()
        rig.step()
        speeds.append(rig["Commands.speed"])
    return speeds


def in_control(rig, **options):
    node = Node(rig, 1000, **options)
    run(rig, 1.5, node)
    assert node.state == ("auto", set())
    return node


def test_the_watchdog_arms_on_the_first_beat_and_trips_within_250_ms(rig):
    run(rig, 1.0, Node(rig, 1, "shadow"))
    assert not rig["Emulator.watchdog_tripped"]
    in_control(rig)
    stopped_at = rig.time
    run(rig, 2.5)
    assert 0.19 < rig.watchdog.tripped_at - stopped_at < 0.25
    assert (rig["Commands.speed"], rig["Commands.recycle_opening"], rig["Truth.surge_cycles"]) == (0, 1, 0)


def test_a_machine_at_its_lowest_speed_is_taken_over_though_its_command_was_rounded(rig):
    rig.write(rig.index["Commands.recycle_opening"], 1.0)
    rig.write(rig.index["Commands.speed"], CONFIG.actuators["speed"].min - 0.4)
    run(rig, 1.0)
    assert run(rig, 1.0, Node(rig, 1000, "manual"))[-1] == CONFIG.actuators["speed"].min


def test_going_to_shadow_releases_the_plant(rig):
    node = in_control(rig)
    node.controller.request("Control.mode", Mode.SHADOW)
    run(rig, 1.0, node)
    assert (rig["Commands.heartbeat"], rig["Emulator.watchdog_tripped"], node.sent[-2] > 0) == (0, 0, True)


def test_the_zero_lasts_until_a_plc_has_had_a_cycle_to_see_it(rig):
    in_control(rig)
    run(rig, 0.3)
    successor = Node(rig, 50_000)
    run(rig, 0.5, successor)
    assert successor.sent.count(0) * CONFIG.control.period >= CONFIG.supervision.link_timeout / 2
    assert not rig["Emulator.watchdog_tripped"]


def test_a_short_gap_is_ridden_through(rig):
    node = in_control(rig)
    node.reads = False
    run(rig, 0.13, node)
    node.reads = True
    run(rig, 0.5, node)
    assert node.state[0] == "auto"
    assert node.state[1] <= {"link_unreliable"}
    assert not rig["Emulator.watchdog_tripped"]


def _after_a_gap(rig, policy, seconds):
    node = in_control(rig, policy=policy)
    node.reads = False
    run(rig, 0.6, node)
    assert rig["Emulator.watchdog_tripped"]
    node.reads, node.sent = True, []
    return node, run(rig, seconds, node)


def test_after_a_lost_link_safe_finishes_the_stop_without_ever_speeding_up(rig):
    node, speeds = _after_a_gap(rig, "safe", 2.0)
    assert node.state == ("safe", {"link_lost", "safe_mode"})
    assert speeds == sorted(speeds, reverse=True)
    assert speeds[-1] == 0
    assert node.controller.request("Control.reset") is Refusal.NONE


def test_after_a_lost_link_shadow_writes_nothing(rig):
    node, _ = _after_a_gap(rig, "shadow", 1.0)
    assert (node.state[0], node.sent, rig["Emulator.watchdog_tripped"]) == ("shadow", [], 1)


def test_shadow_does_not_disarm_the_watchdog_when_only_the_answers_to_writes_were_lost(rig):
    node = in_control(rig, policy="shadow")
    deliver = node.write
    node.write = lambda *message: deliver(*message) or UNDELIVERED
    run(rig, 0.5, node)
    assert (node.state[0], rig["Emulator.watchdog_tripped"]) == ("shadow", 1)


def test_after_a_lost_link_resume_returns_to_the_set_point(rig):
    node, _ = _after_a_gap(rig, "resume", 5.0)
    assert (node.state, rig["Emulator.watchdog_tripped"], rig["Truth.surge_cycles"]) == (("auto", set()), 0, 0)
    assert rig["Truth.discharge_pressure"] == pytest.approx(2e5, abs=0.02e5)


@pytest.mark.parametrize("fault", ["unconfirmed writes vanish", "reads, then writes fail", "a long delay sets in"])
def test_the_controller_knows_before_the_watchdog_trips(rig, fault):
    node = in_control(rig)
    if fault == "unconfirmed writes vanish":
        node.writes = node.confirms = False
    elif fault == "a long delay sets in":
        rig.write(rig.index["Faults.link.delay"], 0.3)
    else:
        node.reads = False
        run(rig, 0.12, node)
        node.reads, node.writes = True, False
    while not rig["Emulator.watchdog_tripped"]:
        run(rig, 0.005, node)
        assert rig.time < 2.0
    assert node.state[0] == "safe"
    assert "link_lost" in node.state[1]
    run(rig, 0.5, node)
    assert "second_controller" not in node.state[1]


# With 16 bits, the first one's beats run through the numbers just below the second one's own.
@pytest.mark.parametrize(("first", "top"), [(3_000_000, None), (1500, 32767)])
def test_a_second_controller_does_not_write(rig, first, top):
    owner = in_control(rig, top=top)
    second = Node(rig, first, top=top)
    run(rig, 0.05, owner, second)
    for _ in range(20):
        run(rig, 0.1, owner, second)
        assert second.state == ("shadow", {"second_controller"})
        assert second.controller.request("Control.mode", Mode.AUTO) is Refusal.TAKEN
    assert (owner.state, second.sent) == (("auto", set()), [])


def test_a_second_controller_takes_over_only_when_told_to(rig):
    owner, second = in_control(rig), Node(rig, 3_000_000)
    run(rig, 0.5, owner, second)
    owner.controller.request("Control.mode", Mode.SHADOW)
    run(rig, 0.5, owner, second)
    assert (second.state, second.sent) == (("shadow", set()), [])
    assert second.controller.request("Control.mode", Mode.AUTO) is Refusal.NONE
    run(rig, 0.5, owner, second)
    assert (owner.state, second.state) == (("shadow", {"second_controller"}), ("auto", set()))
    assert not rig["Emulator.watchdog_tripped"]


def test_a_controller_that_wakes_from_a_stall_listens_before_it_writes(rig):
    sleeper, successor = in_control(rig), Node(rig, 3_000_000)
    run(rig, 1.0, successor)
    sleeper.sent = []
    sleeper.cycle.run(elapsed=CONFIG.control.scans(1.0))
    run(rig, 0.3, successor, sleeper)
    assert (sleeper.state[0], sleeper.sent, successor.state[0]) == ("shadow", [], "auto")


def test_of_two_that_start_together_at_most_one_goes_on_writing(rig):
    nodes = Node(rig, 1000), Node(rig, 3_000_000)
    run(rig, 1.0, *nodes)
    assert "shadow" in [node.state[0] for node in nodes]
    assert "auto" in [node.state[0] for node in nodes] or rig["Emulator.watchdog_tripped"]


def test_a_stray_write_warns_the_owner_and_does_not_unseat_it(rig):
    owner = in_control(rig)
    rig.write(rig.index["Commands.heartbeat"], 9_000_000)
    run(rig, 0.1, owner)
    assert owner.state == ("auto", {"second_controller"})
