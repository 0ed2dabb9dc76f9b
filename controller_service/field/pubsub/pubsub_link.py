"""The link over OPC UA PubSub: the plant publishes samples, and the controller publishes commands."""

import math
import select
import time
from dataclasses import asdict
from operator import mul, truediv
from typing import Any

from controller_service.field.cycle import UNDELIVERED
from controller_service.field.link import LiveLink
from controller_service.signals.reading import Reading
from surgeline_core.config.validated import Config
from surgeline_core.opcua.uadp import Reader, Writer, command_fields, sample_fields, sends_outputs
from surgeline_core.opcua.uadp_port import Port
from surgeline_core.points.point import as_boolean
from surgeline_core.realtime.clock import limited_spin
from surgeline_core.tags import OUTPUTS, Kind
from surgeline_core.units import SHORT_TIME

MOST_AT_ONCE = 512  # the most datagrams that are taken in one go, so that a flood cannot block the scan
# The plant's clock may run slower than ours by this share of 1, which is more than two crystals differ by.
CLOCK_DRIFT = 2e-4
# A sample is skipped if its plant time is less than this many scan periods after that of the last one that was read.
LEAST_SAMPLE_SPACING = 0.75
_ALL_BAD = -1  # a bit for every sensor or input
# What to tell the user if no samples arrive while one of these counts of dropped datagrams rises.
_DROP_HINTS = {
    "malformed": "datagrams come in another layout, or with a Bad status",
    "foreign": "datagrams come from another host, publisher or writer",
    "reordered": "datagrams come that are older than the last",
}


def _qualities(bad_bits: float, count: int) -> list[int]:
    """Return 1 for each bad value and 0 for each good one. `bad_bits` is NaN if that field is itself not Good."""
    bits = _ALL_BAD if math.isnan(bad_bits) else int(bad_bits)
    return [(bits >> i) & 1 for i in range(count)]


class PubSubLink(LiveLink):
    """The link over UADP datagrams. Each scan reads the newest sample, and answers it with one datagram of commands.

    With `io.pubsub.lock_to_samples`, the arrival of the samples also sets the pace of the scan.
    Times are in s on the monotonic clock, except for the plant time, which is the plant's own clock in each sample.
    """

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        pubsub, signals = config.io.pubsub, config.model.signals
        self._period = config.control.period
        self._link_timeout = config.supervision.link_timeout
        self._longest_wait = min(max(config.io.timeout, 2 * self._period), self._link_timeout)  # for a sample
        self._spin = limited_spin(config.realtime.spin, self._period)

        reader = Reader(pubsub.plant_id, sample_fields(config), self._link_timeout)
        self.counts = reader.counts
        self._port = Port(config, "controller", "plant", reader)
        self._sockets = [self._port.socket]
        self._encode = Writer(pubsub.controller_id, command_fields(config)).encode

        # The datagrams carry display units. A sample's fields are: the sensors, the commands read back, the heartbeat,
        # a bit for each bad sensor, the plant time, the latency, and then any inputs with a bit for each bad one.
        self._sensor_scales = [signals[name].dimension.scale for name in config.sensors]
        self._command_scales = [signals[name].dimension.scale for name in config.actuators]
        self._inputs = list(config.inputs.values())
        self._commands_at = len(config.sensors)
        self._heartbeat_at = self._commands_at + len(config.actuators)
        self._plant_time_at = self._heartbeat_at + 2
        self._inputs_at = self._heartbeat_at + 4
        self._all_good = [0] * len(config.sensors)
        self._no_commands = [math.nan] * (len(config.actuators) + len(OUTPUTS))
        self._sent_outputs = slice(len(config.actuators), None) if sends_outputs(config) else slice(0)

        self._subscribed_text = f"subscribed on {pubsub.controller}"
        self._no_samples_text = f"no samples from {pubsub.plant} on {pubsub.controller}"
        self.state = self.problem = self._no_samples_text
        self._counts_at_silence: dict[str, int] | None = asdict(self.counts)  # None while samples arrive

        self._sample: tuple[Any, ...] | None = None  # the newest one, until it is read
        self._plant_time = math.nan  # of the last sample that was read
        self._clock_offset = math.nan  # our time less the plant time, for a sample with the shortest transit time
        self._lost_count = 0  # `counts.lost` when a lost sample was last handled
        self._next_reading_is_empty = False
        self.pace = self._wait_for_sample if pubsub.lock_to_samples else None

    def start(self) -> None:
        # Discard the samples that have waited in the socket, which are old. Those that did not fit into its buffer
        # show as lost when the next one arrives. So wait for that one, and then reset the count.
        self._receive(time.perf_counter())
        if self._sample is not None:
            select.select(self._sockets, (), (), self._longest_wait)
            self._receive(time.perf_counter())
        self._sample = None
        self.counts.lost = 0
        self._deadline = self._received_at = time.perf_counter()

    def _receive(self, now: float) -> None:
        """Take the datagrams that wait in the socket, and keep the newest valid sample."""
        port, sockets = self._port, self._sockets
        for _ in range(MOST_AT_ONCE):
            try:
                sample = port.receive(now)
            except OSError:
                return
            if sample and math.isfinite(plant_time := sample[self._plant_time_at]):
                # A publisher whose program has stopped repeats its time, and one may be faster than our scan.
                too_soon = 0.0 <= plant_time - self._plant_time < LEAST_SAMPLE_SPACING * self._period
                if not too_soon:
                    self._sample = self._without_doubtful(sample) if port.reader.is_uncertain else sample
                    self._received_at = now
            if not select.select(sockets, (), (), 0)[0]:
                return

    def _without_doubtful(self, sample: tuple[Any, ...]) -> tuple[Any, ...]:
        """Mark what cannot be trusted in a sample whose header is Uncertain.

        The header does not say which field is the cause. If the bits for bad sensors and inputs do, the other sensors
        and inputs are used. If not, all count as bad. The commands have no such bits, so they become unknown.
        """
        fields = list(sample)
        fields[self._commands_at : self._heartbeat_at] = [math.nan] * len(self._command_scales)
        bits_at = [self._heartbeat_at + 1, -1] if self._inputs else [self._heartbeat_at + 1]
        if not any(fields[at] for at in bits_at):
            for at in bits_at:
                fields[at] = _ALL_BAD
        return tuple(fields)

    def _wait_for_sample(self) -> tuple[float, int]:
        """Wait for the next sample. Returns the time at which this scan was due, and the periods since the last one.

        The scan is due when its sample would have arrived with the shortest recent transit time. This spins on the
        socket within `realtime.spin` of that time, and sleeps otherwise.
        The stages are in one function because they lie between the arrival of a sample and the commands that answer it.
        """
        period = self._period
        now = time.perf_counter()
        due = self._deadline + period
        give_up_at = max(self._received_at + self._longest_wait, due)
        spin_from, spin_until = due - self._spin, due + self._spin
        while self._sample is None:
            if not spin_from <= now < spin_until:
                until = spin_from if self._spin and now < spin_from else give_up_at
                select.select(self._sockets, (), (), until - now if now < until else 0)
            looked_at = time.perf_counter()
            self._receive(looked_at)
            # Read the clock again. After a stall in between, the sample would seem to have come before it was sent.
            now = time.perf_counter()
            if looked_at >= give_up_at:
                break

        if self._sample is None:
            # The samples have stopped, so the scan goes on by our own clock.
            deadline = self._deadline + period * max(1, int((now - self._deadline) / period + 1e-6))
        else:
            plant_time = self._sample[self._plant_time_at]
            offset = now - plant_time
            if plant_time < self._plant_time or not 0.0 <= offset - self._clock_offset < self._link_timeout:
                # This is the first sample, or the quickest one so far, or the plant's clock has jumped.
                self._clock_offset = offset
            deadline = plant_time + self._clock_offset
            self._clock_offset += min(offset - self._clock_offset, CLOCK_DRIFT * period)  # follow a slower clock

        elapsed = 1 if deadline < due + 0.5 * period else round((deadline - self._deadline) / period)
        if elapsed > 1 and self._sample is not None and self.counts.lost != self._lost_count:
            # A lost sample has to count as a failure of the link, and not as a missed scan. So run one scan with an
            # empty reading in its place. The present sample is kept for the scan after that.
            self._lost_count = self.counts.lost
            self._next_reading_is_empty = True
            deadline -= period
            elapsed -= 1
        self._deadline = deadline
        return deadline, elapsed

    def read(self) -> Reading:
        self.wrote_from = self.wrote_until = self.latency = self.read_at = math.nan
        if not self.pace:
            self._receive(time.perf_counter())
        sample = self._sample
        if sample is None or self._next_reading_is_empty:
            self._next_reading_is_empty = False
            if time.perf_counter() - self._received_at > self._link_timeout:
                self._report_silence()
            return self.no_reading()
        self._sample = None
        self.asked_at = self._received_at

        heartbeat, bad_bits, self._plant_time, latency = sample[self._heartbeat_at : self._inputs_at]
        self.latency = latency * SHORT_TIME.scale  # of the previous scan, as the plant measured it
        qualities = _qualities(bad_bits, len(self._all_good)) if bad_bits else self._all_good
        # This runs in every scan, so it converts to SI with `map`, which stops at the end of the scales.
        sensors = [*map(mul, sample, self._sensor_scales)]
        read_back = [*map(mul, sample[self._commands_at : self._heartbeat_at], self._command_scales)]
        reading = Reading(sensors, qualities, read_back, heartbeat)
        if self._inputs:
            reading.inputs, reading.input_qualities = self._read_inputs(sample[self._inputs_at :])

        if self.problem:
            self.state = self._subscribed_text
            self.problem = None
            self._counts_at_silence = None
        self.read_at = time.perf_counter()
        return reading

    def _read_inputs(self, fields: tuple[Any, ...]) -> tuple[list[float], list[int]]:
        """Return the inputs in SI, and their qualities: 0 for good and 1 for bad."""
        values = [
            as_boolean(number) if tag.kind is Kind.FLAG else number * tag.dimension.scale
            for tag, number in zip(self._inputs, fields, strict=False)
        ]
        flags = _qualities(fields[-1], len(values))
        return values, [1 if math.isnan(value) else flag for value, flag in zip(values, flags, strict=True)]

    def _report_silence(self) -> None:
        """Set `state` and `problem`, with a hint for each kind of datagram that was dropped during the silence."""
        counts = asdict(self.counts)
        if self._counts_at_silence is None:
            self._counts_at_silence = counts
        hints = [hint for kind, hint in _DROP_HINTS.items() if counts[kind] > self._counts_at_silence[kind]]
        self.state = self.problem = "; ".join([self._no_samples_text, *hints])

    def write(self, commands: list[float] | None, heartbeat: int) -> int:
        now = time.perf_counter()
        if not now - self.asked_at <= self._max_command_age:  # also true for NaN, before the first sample
            return UNDELIVERED
        self.wrote_from = now
        # The commands and then the outputs, with NaN for each one that is not given.
        values = commands + self._no_commands[len(commands) :] if commands else self._no_commands
        outputs = values[self._sent_outputs]
        fields = [*map(truediv, values, self._command_scales), heartbeat, self._plant_time, *outputs]
        if not self._port.send(self._encode(fields)):
            return UNDELIVERED
        self.wrote_until = time.perf_counter()
        return 0

    def close(self) -> None:
        self._port.socket.close()
