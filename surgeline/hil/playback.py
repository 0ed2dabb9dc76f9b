"""Playing a scenario's events on the wall clock, and sampling the plant meanwhile."""

import math
import threading
import time
from collections.abc import Callable

import numpy as np

from surgeline.hil.stand import Stand
from surgeline.scenarios.expectations import Verdict
from surgeline.scenarios.player import Player
from surgeline.scenarios.result import request_verdict
from surgeline.scenarios.scenario import Event, Scenario
from surgeline_core.errors import RunError
from surgeline_core.realtime.clock import Pacer
from surgeline_core.realtime.setup import raised_priority
from surgeline_core.tags import Kind

SHORTEST_POLL, LONGEST_POLL = 0.002, 0.01
_BELOW_THE_SERVICES = 5


class _Requests:
    """The controller answers a write only after its next scan, so a thread of their own waits for that."""

    def __init__(self, write: Callable[[Event, float], None]) -> None:
        self._write, self._news = write, threading.Condition()
        self._waiting: dict[Event, float] = {}
        self._ended = False
        self.error: RunError | None = None
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def put(self, event: Event, value: float) -> None:
        """A ramp's or sine's new value replaces the one that still waits."""
        with self._news:
            self._waiting[event] = value
            self._news.notify()

    def _work(self) -> None:
        while True:
            with self._news:
                self._news.wait_for(lambda: self._waiting or self._ended)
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
        with self._news:
            self._ended = True
            if not finish:
                self._waiting.clear()
            self._news.notify()
        self._thread.join()


class Playback:
    """After `run`, even one that raised, `samples` has a row for each of `times`, and a column for each of `names`."""

    def __init__(self, stand: Stand, scenario: Scenario) -> None:
        self._stand, self._scenario = stand, scenario
        self.period = min(max(stand.config.control.period, SHORTEST_POLL), LONGEST_POLL)
        self._plant_tags = stand.plant.tags if stand.plant else {}
        self.names = tuple(name for name in self._plant_tags if scenario.shows(name))
        self._surprises: dict[Event, Verdict] = {}
        self.times, self.samples = np.empty(0), np.empty((0, len(self.names)))
        # Nobody else writes these, so they are followed here rather than read in the middle of the run.
        self._values = {event.tag.name: self._first_value(event) for event in scenario.events}
        for event in {event.tag.name: event for event in reversed(scenario.events)}.values():
            if event.until > event.at and math.isnan(self._values[event.tag.name]):
                raise RunError(f"{event.tag.name} cannot be read, so its event at {event.at:g} s has no starting value")

    def _first_value(self, event: Event) -> float:
        name = event.tag.name
        server = self._stand.plant if name in self._plant_tags else self._stand.controller
        assert server
        return self._scenario.initial.get(name, server.value(name) if event.tag.kind is Kind.ANALOG else 0.0)

    @property
    def surprises(self) -> list[Verdict]:
        return list(self._surprises.values())

    def _write(self, event: Event, value: float) -> None:
        server = self._stand.plant if event.tag.name in self._plant_tags else self._stand.controller
        assert server
        if verdict := request_verdict(event, value, server.write(event.tag.name, value)):
            self._surprises.setdefault(event, verdict)

    def run(self, on_progress: Callable[[float], None]) -> None:
        stand, duration = self._stand, self._scenario.duration
        rows = np.empty((round(duration / self.period) + 3, 1 + len(self.names)))
        player, requests = Player(self._scenario.events, self._values.__getitem__), _Requests(self._write)
        count, now, realtime, finished = 0, 0.0, stand.config.realtime, False

        def play(until: float) -> None:
            for event, value in player.due(until):
                self._values[event.tag.name] = value
                (self._write if event.tag.name in self._plant_tags else requests.put)(event, value)

        try:
            with raised_priority(max(realtime.priority - _BELOW_THE_SERVICES, 1) if realtime.enabled else None):
                pacer, began, self.wall_time = Pacer(self.period), time.monotonic(), time.time()
                while count < len(rows) and (not count or rows[count - 1, 0] < duration):
                    play(min(now, duration))
                    rows[count, 1:] = stand.plant.read(self.names) if stand.plant and self.names else ()
                    rows[count, 0] = time.monotonic() - began
                    count += 1
                    stand.check()
                    if requests.error:
                        raise requests.error
                    if not count % 50:
                        on_progress(now / duration)
                    now = pacer.wait()[0] - began + 1e-4
                play(duration)  # a late sample can end the loop before the last events
                finished = True
        finally:
            requests.end(finish=finished)
            self.times, self.samples = rows[:count, 0], rows[:count, 1:]
        if requests.error:
            raise requests.error
