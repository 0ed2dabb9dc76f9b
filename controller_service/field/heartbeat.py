"""The heartbeat that feeds the plant's watchdog, and what reading it back reveals."""

import math
from collections import deque

from controller_service.signals.reading import Claim, Reading
from surgeline_core.config.load import Config
from surgeline_core.tags import COUNTER_MAX

# Our own beat may come back this many seconds old before it counts as somebody else's.
OLDEST_OWN_BEAT = 6.0
# Of two controllers that collide, one that has held the plant for this long keeps it.
INCUMBENT_AFTER = 1.0


class Heartbeat:
    """Beats count up from `first` and wrap past `top` to 1. A 0 releases the plant, and clears a tripped watchdog.

    Two controllers start from different numbers, so each can tell the other's beats from its own.
    """

    def __init__(self, config: Config, first: int, *, listen: bool = True) -> None:
        scans = config.control.scans
        self.top = COUNTER_MAX
        self.value = 0
        self._next = first
        self._listen_scans = scans(config.plant.watchdog) if listen else 0
        self._oldest, self._incumbent = scans(OLDEST_OWN_BEAT), scans(INCUMBENT_AFTER)
        self._slow = max(3, scans(config.io.max_command_age))
        self._link_scans = scans(config.supervision.link_timeout)
        self._seen = self._found = math.nan
        self._quiet_for = self._silent_for = self._writing_for = self._intruded_for = self._lagging_for = 0
        self._unheard_for = self._idle_for = self._sent = self._zeros_left = 0
        self._foreign = self._claimed = False
        self._period, self._now = config.control.period, 0  # the time counts in periods
        self._sent_at: deque[int] = deque(maxlen=self._oldest)  # of each beat since the plant was claimed
        self.delay = 0.0  # in s: how long ago the oldest beat was sent that the plant does not show yet

    def judge(self, reading: Reading) -> int:
        """The Claim for this reading."""
        seen, elapsed = reading.heartbeat, reading.elapsed
        gap = self._silent_for = self._silent_for + elapsed
        self._idle_for += elapsed
        self._now, self.delay = self._now + elapsed, 0.0
        if gap > self._link_scans:
            self.start_over()
        if not reading.link_ok:
            return Claim.TAKEN if self._foreign else Claim.FREE if self._claimed else Claim.LISTENING
        self._silent_for = 0
        if self._claimed and self.value:
            self.delay = self._delay_of(seen if math.isnan(reading.echo) else reading.echo, math.isnan(reading.echo))
        if seen != seen:  # this plant has no heartbeat, or it cannot be read
            return Claim.TAKEN if self._foreign else Claim.FREE
        watched = self._seen == self._seen  # a stall of our own before the first look is no listening
        changed, self._seen = watched and seen != self._seen, seen
        age = (self._next - 1 - seen) % self.top
        # A 16-bit counter comes round in minutes, so only numbers that we have lately sent are ours.
        ours = seen == 0 or (age < self._sent and age + self._idle_for < self._oldest)
        if self._claimed:
            self._unheard_for = gap if changed else self._unheard_for + gap
            return self._judge_as_owner(age, ours)
        self._foreign |= changed and not ours
        self._quiet_for = 0 if changed and not ours else self._quiet_for + elapsed * watched
        if self._quiet_for >= self._listen_scans:
            self._foreign = False
            return Claim.FREE
        return Claim.TAKEN if self._foreign else Claim.LISTENING

    def _delay_of(self, shown: float, may_be_foreign: bool) -> float:
        """The delay, if `shown` is the last beat that has acted. Another controller's beat tells nothing about it."""
        if not math.isfinite(shown):
            return 0.0
        under_way, sent = (self._next - 1 - int(shown)) % self.top, len(self._sent_at)
        if not shown or under_way > sent:  # none of ours has acted yet
            under_way = 0 if shown and may_be_foreign else sent
        return (self._now - self._sent_at[-under_way]) * self._period if under_way else 0.0

    def start_over(self) -> None:
        """The plant may have restarted, or its watchdog tripped."""
        self._claimed = self._foreign = False
        self._seen, self._quiet_for = math.nan, 0

    def _judge_as_owner(self, age: float, ours: bool) -> int:
        if self._unheard_for > self._link_scans:
            self.start_over()
            return Claim.UNHEARD
        if not ours and self._seen != self._found:
            if self._writing_for < self._incumbent:
                self._claimed, self._foreign, self._quiet_for = False, True, 0
                return Claim.TAKEN
            self._intruded_for = self._incumbent
        elif age > self._slow and ours and self._seen and not self._zeros_left:
            self._lagging_for = self._incumbent
        if self._intruded_for:
            self._intruded_for -= 1
            return Claim.INTRUDED
        if self._lagging_for:
            self._lagging_for -= 1
            return Claim.LAGGING
        return Claim.FREE

    def beat(self) -> int:
        """The value to send with this scan's commands."""
        if not self._claimed:
            self._claimed, self._writing_for, self._unheard_for, self._found = True, 0, 0, self._seen
            self._sent_at.clear()
            # A PLC's server shows a write at once, but its program looks only once in a cycle: the 0 has to last.
            self._zeros_left = 0 if self._seen == 0 else max(1, self._link_scans // 2)
        self._writing_for += 1
        if self._zeros_left:
            if not abs(self._seen) > 0:  # it has arrived, or we cannot tell
                self._zeros_left, self._unheard_for = self._zeros_left - 1, 0
            self.value = 0
        else:
            self.value = (self._next - 1) % self.top + 1
            self._next, self._sent, self._idle_for = self.value + 1, self._sent + 1, 0
            self._sent_at.append(self._now)
        return self.value

    def release(self) -> bool:
        """Whether a 0 has to be sent, because this controller has stopped writing of its own accord."""
        if self._claimed and (self._seen == 0 or self._seen != self._seen) and self.value == 0:
            self._claimed, self._quiet_for = False, self._listen_scans
        self.value = 0
        return self._claimed
