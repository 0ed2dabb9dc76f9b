"""Playing a scenario's events on the wall clock, and sampling the plant meanwhile."""

import math
import threading
import time
from collections.abc import Callable

import numpy as np

from surgeline.hil.remote_tags import RemoteTags
from surgeline.hil.stand import Stand
from surgeline.scenarios.expectations import Verdict
from surgeline.scenarios.player import Player
from surgeline.scenarios.result import request_verdict
from surgeline.scenarios.scenario import Event, Scenario
from surgeline_core.errors import RunError
from surgeline_core.realtime.clock import Pacer
from surgeline_core.realtime.setup import raised_priority
from surgeline_core.tags import Kind

SHORTEST_POLL, LONGEST_POLL = 0.002, 0.01  # s; the limits of the sampling period
_PRIORITY_BELOW_SERVICES = 5  # real-time priority levels, so that sampling cannot delay a scan


class _RequestWriter:
    """Writes to the controller from a separate thread.

    The controller answers a write only after its next scan, and sampling must not wait for that.
    If a write raises RunError, the thread ends and keeps the error in `error`.
    """

    def __init__(self, write: Callable[[Event, float], None]) -> None:
        self._write = write
        self._changed = threading.Condition()
        self._waiting: dict[Event, float] = {}
        self._ended = False
        self.error: RunError | None = None
        self._thread = threading.Thread(target=self._write_until_ended, daemon=True)
        self._thread.start()

    def put(self, event: Event, value: float) -> None:
        """Queue a write. A new value of a ramp or sine replaces the one that is still queued."""
        with self._changed:
            self._waiting[event] = value
            self._changed.notify()

    def _write_until_ended(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._ended)
                if not self._waiting:
                    return
                event = next(iter(self._waiting))
                value = self._waiting.pop(event)
            try:
                self._write(event, value)
            except RunError as error:
                self.error = error
                return

    def end(self, *, finish: bool) -> None:
        """End the thread. With `finish`, the queued writes are sent first; otherwise they are dropped."""
        with self._changed:
            self._ended = True
            if not finish:
                self._waiting.clear()
            self._changed.notify()
        self._thread.join()


class Playback:
    """Plays a scenario's events on a connected stand, and samples the plant's tags.

    Attributes:
        period: The sampling period, in s.
        names: The sampled tags.
        times: The time of each sample since the start, in s. It is set after `run`, even if that raised.
        samples: SI values, with a row for each of `times` and a column for each of `names`.
        began: The start of `run`, in s on the monotonic clock.
    """

    def __init__(self, stand: Stand, scenario: Scenario) -> None:
        self._stand = stand
        self._scenario = scenario
        self.period = min(max(stand.config.control.period, SHORTEST_POLL), LONGEST_POLL)
        self._plant_tags = stand.plant.tags if stand.plant else {}
        self.names = tuple(name for name in self._plant_tags if scenario.shows(name))
        self._unexpected_answers: dict[Event, Verdict] = {}
        self.times = np.empty(0)
        self.samples = np.empty((0, len(self.names)))
        # Nobody else writes these tags, so their values are tracked here and need no read during the run.
        self._values = {event.tag.name: self._first_value(event) for event in scenario.events}
        first_event_by_tag = {event.tag.name: event for event in reversed(scenario.events)}
        for event in first_event_by_tag.values():
            if event.until > event.at and math.isnan(self._values[event.tag.name]):
                raise RunError(f"{event.tag.name} cannot be read, so its event at {event.at:g} s has no starting value")

    def _server_of(self, name: str) -> RemoteTags:
        server = self._stand.plant if name in self._plant_tags else self._stand.controller
        assert server
        return server

    def _first_value(self, event: Event) -> float:
        name = event.tag.name
        server = self._server_of(name)
        return self._scenario.initial.get(name, server.value(name) if event.tag.kind is Kind.ANALOG else 0.0)

    @property
    def unexpected_answers(self) -> list[Verdict]:
        """A failed verdict for each event that was not accepted or refused as the scenario says."""
        return list(self._unexpected_answers.values())

    def _write(self, event: Event, value: float) -> None:
        name = event.tag.name
        refusal = self._server_of(name).write(name, value)
        if verdict := request_verdict(event, value, refusal):
            self._unexpected_answers.setdefault(event, verdict)

    def run(self, on_progress: Callable[[float], None]) -> None:
        """Play and sample until the scenario ends. `on_progress` gets the share done, from 0 to 1.

        Raises RunError if a link is lost, a service ends, or the user interrupts.
        """
        stand, duration, realtime = self._stand, self._scenario.duration, self._stand.config.realtime
        rows = np.empty((round(duration / self.period) + 3, 1 + len(self.names)))  # the time, then the samples
        player = Player(self._scenario.events, self._values.__getitem__)
        requests = _RequestWriter(self._write)
        priority = max(realtime.priority - _PRIORITY_BELOW_SERVICES, 1) if realtime.enabled else None
        count = 0
        now = 0.0
        finished = False

        def play(until: float) -> None:
            for event, value in player.due(until):
                self._values[event.tag.name] = value
                if event.tag.name in self._plant_tags:
                    self._write(event, value)
                else:
                    requests.put(event, value)

        try:
            with raised_priority(priority):
                pacer = Pacer(self.period)
                began = self.began = time.perf_counter()
                while count < len(rows) and (not count or rows[count - 1, 0] < duration):
                    play(min(now, duration))
                    rows[count, 1:] = stand.plant.read(self.names) if stand.plant and self.names else ()
                    rows[count, 0] = time.perf_counter() - began
                    count += 1
                    stand.check()
                    if requests.error:
                        raise requests.error
                    if not count % 50:
                        on_progress(now / duration)
                    deadline, _ = pacer.wait()
                    # The pacer started just before `began`. Without the 0.1 ms, an event could be one period late.
                    now = deadline - began + 1e-4
                play(duration)  # a late sample can end the loop before the last events
                finished = True
        finally:
            requests.end(finish=finished)
            self.times, self.samples = rows[:count, 0], rows[:count, 1:]
        if requests.error:
            raise requests.error
