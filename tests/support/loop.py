"""The real scan on an emulated rig in virtual time, behind a link that can behave as a PLC does."""

import math

from surgeline.scenarios.simulation import RigLink, Simulation
from tests.support.running import scenario, with_used_laws


class AlterableLink(RigLink):
    """A link whose attributes a test sets, to get what a PLC may do.

    Attributes:
        stop_pressed: Cuts the drives and opens the valves, while writes are still accepted and read back.
        unreadable: The names of the commands that are not read back.
        readings: By sensor, a function from its value to the value and the quality that the scan gets.
        sent: The commands of each write so far.
    """

    def __init__(self, rig):
        super().__init__(rig)
        self.rig, self.stop_pressed, self.unreadable, self.readings = rig, False, set(), {}
        self.sent, self._shown = [], super().read().present_commands

    def read(self):
        reading, config = super().read(), self.rig.config
        if reading.link_ok:
            shown = self._shown if self.stop_pressed else reading.present_commands
            pairs = zip(config.actuators, shown, strict=True)
            reading.present_commands = [math.nan if name in self.unreadable else value for name, value in pairs]
            reading.qualities = list(reading.qualities)
            for name, change in self.readings.items():
                i = list(config.sensors).index(name)
                reading.values[i], reading.qualities[i] = change(reading.values[i])
        return reading

    def write(self, commands, heartbeat):
        if commands:
            self.sent.append(commands.copy())
            self._shown = [old if math.isnan(new) else new for old, new in zip(self._shown, commands, strict=False)]
        if commands and self.stop_pressed:
            commands = [*(actuator.safe for actuator in self.rig.config.actuators.values()), *commands[-2:]]
        return super().write(commands, heartbeat)


class Loop:
    """A preset at its set points, in auto unless `initial` says otherwise. Values are in SI."""

    def __init__(self, preset="gt2252", settings=None, initial=None, *, every_law=False):
        base = "gt2252" if preset.startswith("gt2252") else preset
        name = "gt2252_paper/scenario_1" if preset == "gt2252_paper" else f"{base}/stop_and_start"
        loaded = scenario(name, settings, events=[], initial=initial, config=preset)
        self.simulation = Simulation(loaded if every_law else with_used_laws(loaded))
        self.rig, self.controller = self.simulation.rig, self.simulation.controller
        self.config, self.write = self.controller.config, self.simulation.write
        self.link = self.simulation.cycle.link = AlterableLink(self.rig)
        self.speeds = [machine.signal("Truth.speed") for machine in self.config.model.machines]

    def __getitem__(self, tag):
        return self.simulation.value(tag)

    def text(self, tag):
        return self.controller.layout.tags[self.controller.layout.index[tag]].text(self[tag])

    def put(self, tag, written=True):
        """Returns the reason for a refusal."""
        return self.write(tag, self.simulation.scenario.tags[tag].parse(written))

    def trend(self, tag, seconds, every=1):
        """The tag after each scan. With `every`, the scans between are missed."""
        values = []
        for _ in range(self.config.control.scans(seconds / every)):
            self.simulation.advance(every)
            values.append(self[tag])
        assert self.controller.error is None
        return values

    def run(self, seconds):
        self.trend("Control.mode", seconds)
        return self

    def until(self, tag, text, longest):
        """The time that it takes."""
        began = self.rig.time
        while self.run(0).text(tag) != text:
            assert self.rig.time - began < longest, (self.text(tag), self.alarms)
        return self.rig.time - began

    @property
    def alarms(self):
        return self.controller.alarms.active
