"""The emulator's end of OPC UA PubSub: a sample goes out in each of the controller's periods, and commands come in."""

import math
import time
from operator import truediv

from plant_emulator.paced_rig import PacedRig
from surgeline_core.opcua.uadp import Port, Reader, Writer, command_fields, sample_fields
from surgeline_core.tags import HEARTBEAT
from surgeline_core.units import SHORT_TIME


class Publisher:
    def __init__(self, plant: PacedRig) -> None:
        self._plant, rig, config = plant, plant.rig, plant.rig.config
        pubsub = config.io.pubsub
        reader = Reader(pubsub.controller_id, command_fields(config), config.supervision.link_timeout)
        self.port = Port(config, "plant", "controller", reader)
        self._encode = Writer(pubsub.plant_id, sample_fields(config)).encode
        self._beat = rig.index[HEARTBEAT]
        commands = range(self._beat - len(config.actuators), self._beat)
        self._commands = [rig.tags[place] for place in commands]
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
        image, bad = plant.image, rig.bad_status
        mask = sum(1 << i for i, is_bad in enumerate(bad) if is_bad) if True in bad else 0
        # The period's own time, so that a sample sent after a stall shows as late.
        self._sent = period * plant.steps_per_period * rig.step_size
        values = map(truediv, map(image.__getitem__, self._places), self._scales)
        datagram = self._encode((*values, int(image[self._beat]), mask, self._sent, self._latency))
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
        *shown, heartbeat, answers = fields
        now = time.monotonic()
        age = now - (self._sent_at if answers == self._sent else plant.origin + answers)
        if answers > 0 and not 0 <= age <= self._oldest_command:
            self.late += 1
            return
        try:
            only_heartbeat = shown[0] != shown[0] and all(map(math.isnan, shown))
            pairs = zip(self._commands, () if only_heartbeat else shown, strict=False)
            commands = [tag.checked(number * tag.dimension.scale) for tag, number in pairs]
        except ValueError:
            self.port.reader.counts.malformed += 1
            return
        self._latency = age / SHORT_TIME.scale if answers > 0 else math.nan
        rig.write_commands(commands, heartbeat)
