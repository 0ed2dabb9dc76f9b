"""The emulator's end of OPC UA PubSub: a sample goes out in each of the controller's periods, and commands come in."""

import math
import time
from operator import truediv

from plant_emulator.paced_rig import PacedRig
from surgeline_core.opcua.uadp import Port, Reader, Writer, command_fields, sample_fields
from surgeline_core.tags import HEARTBEAT, OUTPUTS
from surgeline_core.units import SHORT_TIME


def _bits(flags: list[bool]) -> int:
    return sum(flag << i for i, flag in enumerate(flags)) if True in flags else 0


class Publisher:
    def __init__(self, plant: PacedRig) -> None:
        self._plant, rig, config = plant, plant.rig, plant.rig.config
        pubsub = config.io.pubsub
        reader = Reader(pubsub.controller_id, command_fields(config), config.supervision.link_timeout)
        self.port = Port(config, "plant", "controller", reader)
        self._encode = Writer(pubsub.plant_id, sample_fields(config)).encode
        self._beat = rig.index[HEARTBEAT]
        commands = range(self._beat - len(config.actuators), self._beat)
        self._actuators = len(commands)
        self._written = [rig.tags[place] for place in (*commands, *(rig.index[name] for name in OUTPUTS))]
        self._inputs = [(rig.index[tag.name], tag.dimension.scale) for tag in config.true_inputs.values()]
        self._places = [*range(rig.sensor_count), *commands]
        self._scales = [rig.tags[place].dimension.scale for place in self._places]
        # A scan on a clock of its own finds each sample up to a period old.
        waiting = 0.0 if pubsub.lock_to_samples else config.control.period
        self._oldest_command = max(config.io.max_command_age, config.control.period) + waiting
        self._period_sent = 0
        self._sent = self._sent_at = self._latency = math.nan
        self.late = 0

    def publish(self) -> None:
        """Call after each step."""
        plant, rig = self._plant, self._plant.rig
        period = rig.steps // plant.steps_per_period
        if period == self._period_sent:
            return
        self._period_sent = period
        image = plant.image
        # The period's own time, so that a sample sent after a stall shows as late.
        self._sent = period * plant.steps_per_period * rig.step_size
        values = map(truediv, map(image.__getitem__, self._places), self._scales)
        fields = [*values, int(image[self._beat]), _bits(rig.bad_status), self._sent, self._latency]
        if self._inputs:
            fields += [*(image[place] / scale for place, scale in self._inputs), _bits(rig.bad_inputs)]
        datagram = self._encode(fields)
        self._latency, self._sent_at = math.nan, time.monotonic()
        if not rig.loses_message():  # it has had its sequence number, as one lost on a wire has
            self.port.send(datagram)

    def take(self) -> None:
        """Call when a datagram is waiting."""
        plant, rig = self._plant, self._plant.rig
        try:
            fields = self.port.receive(time.monotonic())
        except OSError:
            return
        if fields is None or rig.loses_message():
            return
        heartbeat, answers = fields[self._actuators : self._actuators + 2]
        now = time.monotonic()
        age = now - (self._sent_at if answers == self._sent else plant.origin + answers)
        if answers > 0 and not 0 <= age <= self._oldest_command:
            self.late += 1
            return
        pairs = zip(self._written, fields[: self._actuators] + fields[self._actuators + 2 :], strict=False)
        try:
            commands = [n if math.isnan(n) else tag.checked(n * tag.dimension.scale) for tag, n in pairs]
        except ValueError:
            self.port.reader.counts.malformed += 1
            return
        self._latency = age / SHORT_TIME.scale if answers > 0 else math.nan
        rig.write_commands(commands, heartbeat)
