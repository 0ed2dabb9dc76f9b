"""The link over OPC UA PubSub: the plant publishes samples, and the controller publishes commands."""

import math
import select
import time
from dataclasses import asdict
from operator import mul, truediv
from typing import Any

from controller_service.field.cycle import UNDELIVERED
from controller_service.field.link import LiveLink, as_boolean
from controller_service.signals.reading import Reading
from surgeline_core.config.load import Config
from surgeline_core.opcua.uadp import Port, Reader, Writer, command_fields, sample_fields, sends_outputs
from surgeline_core.tags import OUTPUTS, Kind
from surgeline_core.units import SHORT_TIME

MOST_AT_ONCE = 512  # a flood of datagrams must not hold the scan for ever
# Plant time may fall behind ours by this share, which is more than two crystals differ by.
CLOCK_DRIFT = 2e-4
_DROPPED = {
    "malformed": "datagrams come in another layout",
    "foreign": "datagrams come from another host, publisher or writer",
    "reordered": "datagrams come that are older than the last; if the plant's clock went back, restart the controller",
}


class PubSubLink(LiveLink):
    """Reads the newest sample. The samples may also set the pace of the scan."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        pubsub, signals, self._period = config.io.pubsub, config.model.signals, config.control.period
        self._link_timeout = config.supervision.link_timeout
        self._patience = min(max(config.io.timeout, 2 * self._period), self._link_timeout)
        reader = Reader(pubsub.plant_id, sample_fields(config), self._link_timeout)
        self._port = Port(config, "controller", "plant", reader)
        self._encode = Writer(pubsub.controller_id, command_fields(config)).encode
        self._sockets = [self._port.socket]
        self._sensor_scales = [signals[name].dimension.scale for name in config.sensors]
        self._command_scales = [signals[name].dimension.scale for name in config.actuators]
        self._inputs = list(config.inputs.values())
        self._commands_at = len(config.sensors)
        self._beat_at = self._commands_at + len(config.actuators)
        self._time_at = self._beat_at + 2
        self._good, self._unwritten = [0] * len(config.sensors), [math.nan] * (len(config.actuators) + len(OUTPUTS))
        self._outputs = slice(len(config.actuators), len(self._unwritten) if sends_outputs(config) else 0)
        self._subscribed = f"subscribed on {pubsub.controller}"
        self.state = self.problem = self._silent = f"no samples from {pubsub.plant} on {pubsub.controller}"
        self.counts = reader.counts
        self._counts_at_silence: dict[str, int] | None = asdict(self.counts)
        self._lost, self._gap = 0, False
        self._sample: tuple[Any, ...] | None = None
        self._plant_time = self._offset = math.nan
        self.pace = self._wait if pubsub.lock_to_samples else None

    def start(self) -> None:
        # What has waited in the socket is old, and what found no room there was not lost on the way.
        self._drain(time.monotonic())
        if self._sample is not None:
            select.select(self._sockets, (), (), self._patience)
            self._drain(time.monotonic())
        self._sample, self.counts.lost = None, 0
        self._deadline = self._heard_at = time.monotonic()

    def _drain(self, now: float) -> None:
        port, sockets = self._port, self._sockets
        for _ in range(MOST_AT_ONCE):
            try:
                sample = port.receive(now)
            except OSError:
                return
            # A publisher whose program has stopped repeats its time; a faster one than our scan is thinned out.
            plant_time = sample[self._time_at] if sample else math.nan
            if math.isfinite(plant_time) and not 0 <= plant_time - self._plant_time < 0.75 * self._period:
                self._sample, self._heard_at = sample, now
            if not select.select(sockets, (), (), 0)[0]:
                return

    def _wait(self) -> tuple[float, int]:
        """Wait for the next sample. Returns the scan's deadline, and the periods since the previous one.

        The deadline is when the sample would have arrived over the quickest trip lately seen.
        """
        now, period = time.monotonic(), self._period
        # Once the samples have stopped, the scan goes on by our own clock.
        give_up = max(self._heard_at + self._patience, self._deadline + period)
        # No spinning here: at the shortest periods it would leave the CPU no rest, and the kernel then takes one.
        while self._sample is None:
            select.select(self._sockets, (), (), give_up - now if now < give_up else 0)
            self._drain(now := time.monotonic())
            if now >= give_up:
                break
        if self._sample is None:
            deadline = self._deadline + period * max(1, int((now - self._deadline) / period + 1e-6))
        else:
            arrival = now - self._sample[self._time_at]
            if not 0 <= arrival - self._offset < self._link_timeout:
                self._offset = arrival
            deadline = self._sample[self._time_at] + self._offset
            self._offset += min(arrival - self._offset, CLOCK_DRIFT * period)
        elapsed = max(1, round((deadline - self._deadline) / period))
        if elapsed > 1 and self._sample is not None and self.counts.lost != self._lost:
            # A lost sample is a failed exchange, not a missed scan: an empty scan stands for it.
            self._lost, self._gap = self.counts.lost, True
            deadline, elapsed = deadline - period, elapsed - 1
        self._deadline = deadline
        return deadline, elapsed

    def read(self) -> Reading:
        self.wrote_from = self.wrote_until = self.latency = self.read_at = math.nan
        if not self.pace:
            self._drain(time.monotonic())
        sample = self._sample
        if sample is None or self._gap:
            self._gap = False
            if time.monotonic() - self._heard_at > self._link_timeout:
                self._explain_silence()
            return self.no_reading()
        self.asked_at, self._sample = self._heard_at, None
        heartbeat, bad, self._plant_time, latency = sample[self._beat_at : self._beat_at + 4]
        self.latency = latency * SHORT_TIME.scale  # of the previous scan, as the plant measured it
        qualities = [bad >> i & 1 for i in range(len(self._good))] if bad else self._good
        read_back = [*map(mul, sample[self._commands_at : self._beat_at], self._command_scales)]
        reading = Reading([*map(mul, sample, self._sensor_scales)], qualities, read_back, heartbeat)
        if self._inputs:
            reading.inputs, reading.input_qualities = self._read_inputs(sample[self._beat_at + 4 :])
        if self.problem:
            self.state, self.problem, self._counts_at_silence = self._subscribed, None, None
        self.read_at = time.monotonic()
        return reading

    def _read_inputs(self, fields: tuple[Any, ...]) -> tuple[list[float], list[int]]:
        values = [
            as_boolean(number) if tag.kind is Kind.FLAG else number * tag.dimension.scale
            for tag, number in zip(self._inputs, fields, strict=False)
        ]
        return values, [fields[-1] >> i & 1 | math.isnan(value) for i, value in enumerate(values)]

    def _explain_silence(self) -> None:
        counts = asdict(self.counts)
        before = self._counts_at_silence = self._counts_at_silence or counts
        hints = [hint for kind, hint in _DROPPED.items() if counts[kind] > before[kind]]
        self.state = self.problem = "; ".join([self._silent, *hints])

    def write(self, commands: list[float] | None, heartbeat: int) -> int:
        now = time.monotonic()
        if not now - self.asked_at <= self._oldest_command:
            return UNDELIVERED
        self.wrote_from = now
        values = commands + self._unwritten[len(commands) :] if commands else self._unwritten
        fields = [*map(truediv, values, self._command_scales), heartbeat, self._plant_time, *values[self._outputs]]
        if not self._port.send(self._encode(fields)):
            return UNDELIVERED
        self.wrote_until = time.monotonic()
        return 0

    def close(self) -> None:
        self._port.socket.close()
