"""No request weakens a protective action that has begun."""

import math

from tests.search.invariants.base import ROUNDING, Invariant


class SurgeResponseIsCompleted(Invariant):
    """A surge response is never cut short.

    One begins when a running machine in manual or auto counts a surge cycle, which asks for the full opening, or passes
    the trip line, which asks for `Protection.demand`. It lasts for `trip_hold` and the valve's dead time, less a scan.

    - opening: each write opens the valve at its full rate, or keeps it at what was asked for or beyond.
    - kept: shadow is not entered before that opening is sent, and no reset is accepted while the machine runs.

    A lost link ends the response.
    """

    clauses = ("opening", "kept")

    def __init__(self, config, verdicts):
        super().__init__(config, verdicts)
        self._machines = config.model.machines if config.protection.enabled else ()
        self._seen, self._responses = {}, {}

    def check(self, scan):
        for machine in self._machines:
            name, valve = machine.recycle, self.config.actuators[machine.recycle]
            under_way = scan.time <= self._responses.get(name, (0.0, -math.inf))[1]
            self._note_beginning(scan, machine, valve)
            asked, end = self._responses.get(name, (0.0, -math.inf))
            if scan.time > end:
                continue
            if scan.shown("Alarms.link_lost") or (scan.mode == "shadow" and scan.faults.has("link")):
                del self._responses[name]
                continue
            place = list(self.config.actuators).index(name)
            if scan.mode == "shadow" != scan.mode_before:
                opened = scan.sent[place] >= asked - ROUNDING
                self.expect(scan, "kept", opened, "{} is let go at {:.4g} of {:.4g}", name, scan.sent[place], asked)
            elif under_way and scan.mode_before in ("manual", "auto") and scan.sequence_before == "running":
                self.expect(scan, "kept", not scan.accepted("Control.reset"), "a reset is accepted")
            if scan.written:
                before, command = min(scan.origins(place)), scan.command(place)
                rate = min(valve.rate, valve.safe_rate) if scan.stops else valve.rate
                least = min(asked, before + rate * self.period) - ROUNDING
                breach = "{} goes from {:.4g} to {:.4g}, with {:.4g} asked for"
                self.expect(scan, "opening", command >= least, breach, name, before, command, asked)

    def _note_beginning(self, scan, machine, valve):
        now = (
            scan.shown(machine.signal("Protection.surge_cycles")),
            scan.shown(machine.signal("Alarms.surge_margin_low")),
        )
        before, self._seen[machine.recycle] = self._seen.get(machine.recycle, now), now
        if scan.in_control and scan.sequence == "running" and (now[0] > before[0] or now[1] > before[1]):
            asked = valve.max if now[0] > before[0] else scan.shown(machine.signal("Protection.demand"))
            hold = self.config.protection.trip_hold + valve.dead_time - 1.5 * self.period
            self._responses[machine.recycle] = asked, scan.time + hold
