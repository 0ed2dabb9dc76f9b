"""The emulator's end of OPC UA PubSub: a sample goes out in each of the controller's periods, and commands come in."""

import math
import time
from operator import truediv

from plant_emulator.paced_rig import PacedRig
from surgeline_core.opcua.uadp import Reader, Writer, command_fields, sample_fields
from surgeline_core.opcua.uadp_port import Port
from surgeline_core.tags import HEARTBEAT, OUTPUTS
from surgeline_core.units import SHORT_TIME


def _bit_mask(flags: list[bool]) -> int:
    """Return a number in which bit i is set if flag i is."""
    return sum(flag << i for i, flag in enumerate(flags)) if True in flags else 0


class Publisher:
    """Sends the rig's samples and receives the controller's commands, as docs/reference/pubsub.md lays them out.

    Attributes:
        port: The UDP socket, with the counts of dropped datagrams.
        late: The number of datagrams that were dropped because they answered too old a sample.
    """

    def __init__(self, plant: PacedRig) -> None:
        self._plant = plant
        rig = plant.rig
        config = rig.config
        pubsub = config.io.pubsub
        reader = Reader(pubsub.controller_id, command_fields(config), config.supervision.link_timeout)
        self.port = Port(config, "plant", "controller", reader)
        self._encode = Writer(pubsub.plant_id, sample_fields(config)).encode
        self._heartbeat_index = rig.index[HEARTBEAT]
        commands = range(self._heartbeat_index - len(config.actuators), self._heartbeat_index)
        self._actuator_count = len(commands)
        self._written_tags = [rig.tags[index] for index in (*commands, *(rig.index[name] for name in OUTPUTS))]
        self._inputs = [(rig.index[tag.name], tag.dimension.scale) for tag in config.true_inputs.values()]
        self._sent_indices = [*range(rig.sensor_count), *commands]
        self._scales = [rig.tags[index].dimension.scale for index in self._sent_indices]
        # If the scan runs on its own clock, a sample waits up to one period before the scan takes it.
        waiting = 0.0 if pubsub.lock_to_samples else config.control.period
        self._max_command_age = max(config.io.max_command_age, config.control.period) + waiting
        self._last_period = 0
        self._sample_time = math.nan  # the plant time in the last sample, in s
        self._sent_at = math.nan  # when that sample was sent, in s on the monotonic clock
        self._latency = math.nan  # from sending a sample to receiving its commands, in µs; sent with the next sample
        self.late = 0

    def publish(self) -> None:
        """Send a sample if a new control period has begun. Call it after each step."""
        plant, rig = self._plant, self._plant.rig
        period = rig.steps // plant.steps_per_period
        if period == self._last_period:
            return
        self._last_period = period
        image = plant.image
        # A sample carries the time at which its period began, so that one sent after a stall shows as late.
        self._sample_time = period * plant.steps_per_period * rig.step_size
        # image[index] / scale for each tag, written with `map` because this runs in every period.
        values = map(truediv, map(image.__getitem__, self._sent_indices), self._scales)
        fields = [
            *values,
            int(image[self._heartbeat_index]),
            _bit_mask(rig.bad_status),
            self._sample_time,
            self._latency,
        ]
        if self._inputs:
            fields += [*(image[index] / scale for index, scale in self._inputs), _bit_mask(rig.bad_inputs)]
        datagram = self._encode(fields)
        self._latency = math.nan
        self._sent_at = time.perf_counter()
        # A lost sample is encoded too, so that it leaves a gap in the sequence numbers as a real loss does.
        if not rig.loses_message():
            self.port.send(datagram)

    def take(self) -> None:
        """Receive one datagram, and write its commands to the rig if they are valid and in time.

        Call it when the socket is readable.
        """
        plant, rig = self._plant, self._plant.rig
        try:
            fields = self.port.receive(time.perf_counter())
        except OSError:
            return
        if fields is None or rig.loses_message():
            return
        count = self._actuator_count
        heartbeat, answered_time = fields[count : count + 2]
        if self.port.reader.is_uncertain or math.isnan(heartbeat):  # a 0 in place of a Bad command could close a valve
            self.port.reader.counts.malformed += 1
            return

        # The commands name the plant time of the sample that they answer, or 0 if the controller does not know it.
        sent_at = self._sent_at if answered_time == self._sample_time else plant.origin + answered_time
        age = time.perf_counter() - sent_at
        if answered_time > 0 and not 0 <= age <= self._max_command_age:
            self.late += 1
            return

        pairs = zip(self._written_tags, fields[:count] + fields[count + 2 :], strict=False)  # the outputs are optional
        try:
            commands = [
                shown if math.isnan(shown) else tag.checked(shown * tag.dimension.scale) for tag, shown in pairs
            ]
        except ValueError:
            self.port.reader.counts.malformed += 1
            return
        self._latency = age / SHORT_TIME.scale if answered_time > 0 else math.nan
        rig.write_commands(commands, heartbeat)
