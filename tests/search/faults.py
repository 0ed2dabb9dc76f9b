"""Which faults are in, so that an invariant asks of the controller only what it can see and do."""

import math

# These leave the status Good, so the controller may believe them.
MISLEADING = ("bias", "drift", "noise", "spikes", "freeze")
OF_ACTUATORS = ("stuck", "stiction", "dead_time")


def _effect(name):
    _, subject, kind = (*name.split("."), "")[:3]
    if subject in ("link", "emergency_stop"):
        return subject, ""
    if kind == "unreadable":
        return kind, subject
    return "misleading" if kind in MISLEADING else "actuator" if kind in OF_ACTUATORS else "missing", subject


class Faults:
    """A fault counts until the controller has had the time to see that it is gone."""

    def __init__(self, config, rig):
        self._rig, self._until = rig, {}
        self._recovery = config.plant.watchdog + config.supervision.link_timeout + config.estimator.coast_time
        self.active = {}

    def note(self, name, value):
        if value:
            self.active[name] = value
            self._until[_effect(name)] = math.inf
        elif (was := self.active.pop(name, None)) and _effect(name) not in map(_effect, self.active):
            self._until[_effect(name)] = self._rig.time + self._recovery + was * name.endswith(".delay")

    def note_stall(self):
        """No scan ran for the link timeout, which is a lost link."""
        self._until["link", ""] = max(self._until.get(("link", ""), 0.0), self._rig.time + self._recovery)

    def has_any_but(self, effect):
        return any(until > self._rig.time for (other, _), until in self._until.items() if other != effect)

    def has(self, effect, subject=""):
        """`effect` is link, emergency_stop, or for a signal: misleading, missing, actuator or unreadable."""
        return self._until.get((effect, subject), -1.0) > self._rig.time
