"""What a PLC adds to the emulated rig: an emergency stop of its own, write-only commands, and status codes."""

import math

from controller_service.field.cycle import UNDELIVERED
from plant_emulator.rig import Rig
from surgeline.scenarios.simulation import RigLink
from surgeline_core.tags import Quality

# A limit bit appears on a transmitter whose range ends this share of its span short of the present value.
LIMIT_SHORTFALL = 0.02


class StoppableRig(Rig):
    """Its emergency stop acts behind the process image, so writes are still accepted and read back."""

    emergency_stop = False

    def _actuator_inputs(self):
        if not self.emergency_stop:
            return super()._actuator_inputs()
        places = [self.index[f"Commands.{name}"] for name in self.config.actuators]
        held = [self.image[place] for place in places]
        for place, actuator in zip(places, self.config.actuators.values(), strict=True):
            self.image[place] = actuator.safe
        inputs = super()._actuator_inputs()
        for place, value in zip(places, held, strict=True):
            self.image[place] = value
        return inputs


class PlcLink:
    """After a scan, `reading` is what the controller got, and `written` what it sent, if anything."""

    def __init__(self, rig):
        self._rig, self._link = rig, RigLink(rig)
        self._sensors, self._inputs = list(rig.config.sensors), list(rig.config.inputs)
        self._unreadable = set()
        self._marks = {}  # by sensor or input: a Quality, and the forced value or the limit
        self._bad_every = {}
        self._reads = 0
        self.reading = self.written = None
        self.delivered = False

    def set(self, name, value):
        """Take `Plc.emergency_stop` or `Plc.<signal>.<kind>`; 0 ends each."""
        signal, _, kind = name.removeprefix("Plc.").partition(".")
        if signal == "emergency_stop":
            self._rig.emergency_stop = bool(value)
        elif kind == "unreadable":
            place = list(self._rig.config.actuators).index(signal)
            self._unreadable = self._unreadable | {place} if value else self._unreadable - {place}
        elif kind == "bad_every":
            self._bad_every[signal] = int(value)
        elif value:
            self._marks[signal] = self._mark(signal, Quality[kind.upper()])
        else:
            self._marks.pop(signal, None)

    def _mark(self, signal, quality):
        if signal in self._inputs:
            return quality, self._rig[f"Inputs.{signal}"]
        sensor = self._rig.config.sensors[signal]
        direction = {Quality.HIGH_LIMIT: -1, Quality.LOW_LIMIT: 1}.get(quality, 0)
        level = self._rig[f"Truth.{signal}"] + direction * LIMIT_SHORTFALL * sensor.span
        return quality, min(max(level, sensor.min), sensor.max)

    def read(self):
        self.reading = reading = self._link.read()
        self.written, self.delivered = None, False
        self._reads += 1
        if reading.link_ok:
            for place in self._unreadable:
                reading.present_commands[place] = math.nan
            if self._marks or self._bad_every:
                reading.qualities = list(reading.qualities)
                self._apply_status(self._sensors, reading.values, reading.qualities)
                self._apply_status(self._inputs, reading.inputs, reading.input_qualities)
        return reading

    def _apply_status(self, names, values, qualities):
        for i, name in enumerate(names):
            if name in self._marks and not qualities[i]:
                quality, level = self._marks[name]
                within = {Quality.HIGH_LIMIT: values[i] < level, Quality.LOW_LIMIT: values[i] > level}
                if not within.get(quality):
                    values[i], qualities[i] = level, int(quality)
            if (every := self._bad_every.get(name)) and not self._reads % every:
                qualities[i] = int(Quality.BAD)

    def write(self, commands, heartbeat):
        outcome = self._link.write(commands, heartbeat)
        if commands is not None:
            self.written, self.delivered = list(commands), outcome != UNDELIVERED
        return outcome
