"""The states that sequences start from. Each is reached once, by real scans, and then restored."""

from functools import cache

from tests.search.bench import Bench, Step
from tests.search.plants import plant_config
from tests.search.scan import drives
from tests.search.snapshot import Snapshot

SHADOW, MANUAL, AUTO, SAFE = range(4)
SETTLING_SCANS = 40
LONGEST_COAST = 600.0
BRAKING_SCANS = 400


def closing_valves(config):
    """The disturbances whose closure drives the machine into surge."""
    return [name for name in config.disturbances if name.startswith(("throttle_opening", "outlet_opening"))]


class States:
    def __init__(self, plant):
        self.plant, self.config = plant, plant_config(plant)
        self.bench = Bench(self.config)
        self._snapshots = {}
        self._prepare_running()
        self._prepare_standing()
        self._prepare_stall()
        self._prepare_plc_stop()
        if self.config.protection.enabled:
            self._prepare_surge()
        self.names = list(self._snapshots)

    def restore(self, name):
        self._snapshots[name].restore()
        return self.bench

    def replay(self, name, steps):
        """Returns the refusal of each step; the verdicts are on the bench."""
        bench = self.restore(name)
        return [bench.take(step) for step in steps]

    def _keep(self, name, *steps):
        bench = self.bench
        self._take(*steps)
        assert not bench.ended, f"{self.plant} does not reach the state {name}: {bench.verdicts.violations}"
        bench.scans, bench.visited, bench.verdicts.exercised = 0, set(), set()
        self._snapshots[name] = Snapshot(bench)

    def _take(self, *steps):
        for step in steps:
            refusal = self.bench.take(step)
            assert not refusal, f"{self.plant} refuses {step}: {refusal}"

    def _wait_for(self, is_there, longest):
        for _ in range(self.config.control.scans(longest)):
            if is_there():
                return True
            self._take(Step("wait"))
        return False

    def _prepare_running(self):
        listening = self.config.control.scans(self.config.plant.watchdog)
        self._keep("shadow", Step("wait", periods=listening + SETTLING_SCANS))
        self._keep("manual", Step("Control.mode", MANUAL, SETTLING_SCANS))
        full = [Step(f"Manual.{drive.name}", drive.actuator.max, 3) for drive in drives(self.config)]
        self._keep("accelerating", *full)
        self.restore("manual")
        self._keep("auto", Step("Control.mode", AUTO, SETTLING_SCANS))
        drive = drives(self.config)[0].name
        controlled = next(name for name, setpoint in self.config.setpoints.items() if setpoint.actuator == drive)
        self._keep("at a transmitter's limit", Step(f"Plc.{controlled}.high_limit"))
        self.restore("auto")
        self._keep("safe", Step("Control.mode", SAFE))
        self.restore("auto")
        delay = max(actuator.safe_delay for actuator in self.config.actuators.values())
        self._keep("stopping", Step("Control.stop", 1, self.config.control.scans(delay) + 5))

    def _prepare_standing(self):
        bench, config = self.restore("stopping"), self.config
        safe = [actuator.safe for actuator in config.actuators.values()]
        assert self._wait_for(lambda: bench.scan.held[: len(safe)] == safe, LONGEST_COAST)
        # A shaft without a brake coasts for minutes, which costs less without the controller.
        self._take(Step("Control.mode", SHADOW, SETTLING_SCANS))
        while any(bench.scan.truth(drive.speed) > 0.98 * drive.standstill for drive in drives(config)):
            assert bench.rig.time < LONGEST_COAST
            bench.coast(100)
        self._keep("standing in shadow", Step("wait", periods=2 * config.control.scans(config.plant.watchdog) + 5))
        lost = [Step(f"Faults.{name}.bad_status") for name in config.actuators if name in config.sensors]
        hidden = [Step(f"Plc.{name}.unreadable") for name in config.actuators]
        self._keep("standing with unknown commands", *lost, *hidden)
        self.restore("standing in shadow")
        self._take(Step("Control.mode", MANUAL), Step("Control.stop"))
        assert self._wait_for(lambda: bench.scan.sequence == "stopped", LONGEST_COAST)
        self._keep("stopped", Step("wait", periods=config.control.scans(config.supervision.link_timeout)))
        self._keep("standing in safe", Step("Control.mode", SAFE))
        self.restore("stopped")
        delay = config.control.scans(max(actuator.safe_delay for actuator in config.actuators.values()))
        self._keep("starting", Step("Control.mode", AUTO), Step("Control.start", 1, delay + 10))

    def _prepare_stall(self):
        """Only where an operator may take all the torque away."""
        scan, drive = self.restore("manual").scan, drives(self.config)[0]
        if drive.actuator.min == 0:
            self._take(*(Step(f"Manual.{drive.name}", 0.0) for drive in drives(self.config)))
            if self._wait_for(lambda: scan.truth(drive.speed) < 1.5 * drive.standstill, LONGEST_COAST):
                self._keep("about to stall")

    def _prepare_plc_stop(self):
        """Only where the shaft comes to rest soon. The PLC still holds the commands that ran it."""
        drive, patience = drives(self.config)[0], BRAKING_SCANS * self.config.control.period
        for mode in ("auto", "shadow"):
            scan = self.restore(mode).scan
            self._take(Step("Plc.emergency_stop"))
            if not self._wait_for(lambda scan=scan: scan.truth(drive.speed) < drive.standstill, patience):
                return
            self._keep(f"halted by the PLC in {mode}")

    def _prepare_surge(self):
        config, machine = self.config, self.config.model.machines[-1]
        closure = [Step(f"Disturbances.{name}", config.disturbances[name].min) for name in closing_valves(config)]
        scan, patience = self.restore("auto").scan, config.actuators[machine.recycle].follow_time
        self._take(*closure)
        if self._wait_for(lambda: scan.shown(machine.signal("Alarms.surge_margin_low")), patience):
            self._keep("past the trip line")
        self.restore("auto")
        self._take(Step(f"Faults.{machine.recycle}.stuck"), *closure)
        if self._wait_for(lambda: scan.shown(machine.signal("Protection.surge_cycles")), patience):
            self._keep("surging", Step(f"Faults.{machine.recycle}.stuck", 0))


prepared = cache(States)
