"""One scan as it shows from outside the controller. This is all that the invariants see."""

import math
from typing import NamedTuple

from surgeline_core.schema.signals import Actuator, Sensor
from surgeline_core.tags import Quality

STANDSTILL_SHARE = 0.02


class Drive(NamedTuple):
    name: str
    place: int  # among the commands
    actuator: Actuator
    speed: str  # the signal of its shaft
    sensor: Sensor | None  # of that speed
    standstill: float  # the shaft is stopped below this speed


def drives(config):
    standstill = config.supervision.standstill_speed or STANDSTILL_SHARE * config.model.speed_range[1]
    found = []
    for machine in config.model.machines:
        name, speed = machine.drive, machine.signal("speed")
        actuator, place = config.actuators[name], list(config.actuators).index(name)
        idle = actuator.safe if name == speed else 0.0
        found.append(Drive(name, place, actuator, speed, config.sensors.get(speed), idle + standstill))
    return found


class Scan:
    def __init__(self, config, rig, controller, faults):
        self._rig, self._row, self._index = rig, controller.row, controller.layout.index
        self._modes, self._sequences = (
            controller.layout.tags[self._index[name]].choices for name in ("Control.mode", "Control.sequence")
        )
        self._held = [rig.index[f"Commands.{name}"] for name in config.actuators]
        self._held += [rig.index["Outputs.run"], rig.index["Outputs.fault"]]
        self._sensors = {name: (i, *sensor.valid_range) for i, (name, sensor) in enumerate(config.sensors.items())}
        self._actuators = list(config.actuators.items())
        self._period, self._timeout = config.control.period, config.supervision.link_timeout
        self.faults = faults
        self.mode, self.sequence = "shadow", "running"
        self.sent = [math.nan] * len(self._held)  # the last value that the link took, for each output
        self.sent_at = [-math.inf] * len(self._held)
        self.watched_at = -math.inf  # the last scan that read the plant and wrote nothing
        self.reading = self.written = self.held = None
        self.delivered = False
        self._positions = {}  # the last Good one of each actuator, and its time

    def begin(self, periods, request):
        """`request` is the one that was accepted since the last scan, as a name and a value."""
        if self.delivered:
            for i, value in enumerate(self.written):
                if value == value:
                    self.sent[i], self.sent_at[i] = value, self.time
        elif self.reading and self.reading.link_ok and not self.written:
            self.watched_at = self.time
        self.time, self.elapsed, self.request = self._rig.time, periods * self._period, request
        self._before = self.held, self.reading
        self.held = [self._rig.image[place] for place in self._held]  # what the PLC has before this scan writes
        self.mode_before, self.sequence_before = self.mode, self.sequence

    def end(self, link, error):
        self.reading, self.written, self.delivered, self.error = link.reading, link.written, link.delivered, error
        self.mode = self._modes[int(self.shown("Control.mode"))]
        self.sequence = self._sequences[int(self.shown("Control.sequence"))]
        for name, _ in self._actuators:
            if (position := self.good_reading(name)) is not None:
                self._positions[name] = position, self.time
        self.in_control = self.mode in ("manual", "auto")
        self.stops = self.mode == "safe" or (self.in_control and self.sequence in ("stopping", "stopped"))

    def shown(self, tag):
        return self._row.item(self._index[tag])

    def truth(self, signal):
        return self._rig[f"Truth.{signal}"]

    def accepted(self, name):
        return self.request is not None and self.request[0] == name

    def good_reading(self, signal, reading=None):
        """None if there is no sensor, or its sample is missing, marked or out of range."""
        if signal not in self._sensors:
            return None
        (i, low, high), reading = self._sensors[signal], reading or self.reading
        value = reading.values[i]
        return value if reading.qualities[i] == Quality.GOOD and low <= value <= high else None

    def command(self, place):
        """NaN if it was not written."""
        return self.written[place] if self.written and place < len(self.written) else math.nan

    def carries_on(self, place):
        """Whether this command was last sent within the link timeout, so that the controller knows it."""
        return self.time - self.sent_at[place] <= self._timeout + self._period

    def takes_anew(self, place):
        """Whether the controller may have had to take this command from the plant."""
        return not self.carries_on(place) or self.mode_before == "shadow" or self.faults.has("link")

    def origins(self, place):
        """The values that a command may move on from.

        That is the last one sent. Where it is taken anew, it may also be the PLC's in this scan or the last, or without
        a read-back the last position that was measured within the link timeout.
        """
        origins = [self.sent[place]] if self.carries_on(place) else []
        if self.takes_anew(place):
            name, actuator = self._actuators[place]
            for held, reading in ((self.held, self.reading), self._before):
                origins.append(held[place])
                position = self.good_reading(name, reading)
                if math.isnan(reading.present_commands[place]) and position is not None:
                    origins.append(min(max(position, min(actuator.lowest, 0.0)), actuator.max))
            position, at = self._positions.get(name, (None, -math.inf))
            if self.faults.has("unreadable", name) and self.time - at <= self._timeout:
                origins.append(min(max(position, min(actuator.lowest, 0.0)), actuator.max))
        return origins
