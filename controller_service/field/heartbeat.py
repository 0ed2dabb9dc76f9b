"""The heartbeat: a counter that the controller writes with its commands, and reads back in the next scans.

Writing it feeds the plant's watchdog. Reading it back shows whether the commands arrive, how late they are, and whether
another controller writes to the same plant.
"""

import math
from collections import deque

from controller_service.signals.reading import Claim, Reading
from surgeline_core.config.validated import Config
from surgeline_core.tags import COUNTER_MAX

# In s. A beat that we sent longer ago than this counts as another controller's.
OLDEST_OWN_BEAT = 6.0
# In s. If two controllers write at once, one that has owned the plant for this long keeps it.
INCUMBENT_AFTER = 1.0
# In s. Claim.SECOND_WRITER and Claim.LAGGING are reported for this long after their cause.
WARNING_TIME = 1.0


class Heartbeat:
    """Produces the beats, and decides from the value that is read back who controls the plant.

    Beats count up from `first`, and wrap from `top` to 1. Two controllers start from different numbers, so each can
    tell the other's beats from its own. A 0 releases the plant, and clears a tripped watchdog.

    In each scan call `update_claim`. Then call `beat` if commands are sent, or `release` if the controller has stopped
    writing. A plant without a heartbeat counts as FREE. The controller is either a listener, as at the start, or the
    plant's owner:

        State     Event                                                            Claim          Next state
        listener  it has not yet listened for `plant.watchdog`                     LISTENING      listener
        listener  it saw a foreign beat in the last `plant.watchdog`               TAKEN          listener
        listener  it saw no foreign beat for `plant.watchdog`                      FREE           listener
        listener  `beat` is called                                                                owner
        owner     our own beats come back in time                                  FREE           owner
        owner     our own beats come back late                                     LAGGING        owner
        owner     a foreign beat, after INCUMBENT_AFTER as the owner               SECOND_WRITER  owner
        owner     a foreign beat, before that                                      TAKEN          listener
        owner     the value stands still for `supervision.link_timeout`            NOT_RECEIVED   listener
        owner     `release` finds that its 0 has arrived                                          listener
        either    no reading for `supervision.link_timeout`; `start_over`                         listener

    Args:
        config: The config.
        first: The first beat, from 1 to `top`.
        listen: If False, the plant counts as free at once, without listening for another controller first.

    Attributes:
        top: The largest beat. Lower it if the plant's variable cannot hold it.
        value: The last value that was given out for sending.
        delay: The delay of commands, in s: the age of the oldest beat that the plant does not show yet.
    """

    def __init__(self, config: Config, first: int, *, listen: bool = True) -> None:
        self.top = COUNTER_MAX
        self.value = 0
        self.delay = 0.0

        # From here on, every time but `_period` counts in scan periods.
        scans = config.control.scans
        self._period = config.control.period
        self._listen_time = scans(config.plant.watchdog) if listen else 0
        self._link_timeout = scans(config.supervision.link_timeout)
        self._oldest_own_beat = scans(OLDEST_OWN_BEAT)
        self._incumbent_after = scans(INCUMBENT_AFTER)
        self._warning_time = scans(WARNING_TIME)
        self._most_beats_behind = max(3, scans(config.io.max_command_age))

        self._now = 0
        self._is_owner = False

        # What has been read.
        self._read_back = math.nan  # the last heartbeat that the plant showed; NaN if none since `start_over`
        self._time_since_reading = 0

        # What has been sent.
        self._next_beat = first
        self._beats_sent = 0
        self._time_since_beat = 0
        self._send_times: deque[int] = deque(maxlen=self._oldest_own_beat)  # of each beat since becoming the owner

        # As a listener.
        self._other_is_writing = False
        self._time_without_foreign_beat = 0

        # As the owner.
        self._scans_as_owner = 0
        self._left_by_previous_owner = math.nan  # what the plant showed when we became the owner
        self._zeros_to_send = 0  # before the first beat
        self._time_unchanged = 0  # for how long the plant has shown the same value
        self._second_writer_scans_left = 0
        self._lagging_scans_left = 0

    def update_claim(self, reading: Reading) -> int:
        """Update the state and `delay` from this scan's reading, and return the `Claim`. Call it once in each scan."""
        elapsed = reading.elapsed
        self._now += elapsed
        self._time_since_beat += elapsed
        since_reading = self._time_since_reading = self._time_since_reading + elapsed
        self.delay = 0.0
        if since_reading > self._link_timeout:
            self.start_over()
        if not reading.link_ok:
            if self._other_is_writing:
                return Claim.TAKEN
            return Claim.FREE if self._is_owner else Claim.LISTENING
        self._time_since_reading = 0

        shown = reading.heartbeat
        if self._is_owner and self.value:
            if math.isnan(reading.echo):
                self.delay = self._command_delay(shown, may_be_foreign=True)
            else:
                self.delay = self._command_delay(reading.echo, may_be_foreign=False)
        if math.isnan(shown):  # this plant has no heartbeat, or it cannot be read
            return Claim.TAKEN if self._other_is_writing else Claim.FREE

        is_first_reading = math.isnan(self._read_back)
        changed = not is_first_reading and shown != self._read_back
        self._read_back = shown
        beats_behind = (self._next_beat - 1 - shown) % self.top
        # A 16-bit counter wraps within minutes, so only the numbers that we have sent recently count as ours.
        ours = shown == 0 or (
            beats_behind < self._beats_sent and beats_behind + self._time_since_beat < self._oldest_own_beat
        )
        if self._is_owner:
            self._time_unchanged = since_reading if changed else self._time_unchanged + since_reading
            return self._claim_as_owner(beats_behind, ours)
        # The time before the first reading does not count as listening: this controller may have been stalled.
        return self._claim_as_listener(changed and not ours, 0 if is_first_reading else elapsed)

    def _claim_as_listener(self, new_foreign_beat: bool, time_listened: int) -> int:
        if new_foreign_beat:
            self._other_is_writing = True
            self._time_without_foreign_beat = 0
        else:
            self._time_without_foreign_beat += time_listened
        if self._time_without_foreign_beat >= self._listen_time:
            self._other_is_writing = False
            return Claim.FREE
        return Claim.TAKEN if self._other_is_writing else Claim.LISTENING

    def _claim_as_owner(self, beats_behind: float, ours: bool) -> int:
        if self._time_unchanged > self._link_timeout:
            self.start_over()
            return Claim.NOT_RECEIVED

        if not ours and self._read_back != self._left_by_previous_owner:
            if self._scans_as_owner < self._incumbent_after:  # give way to the other controller
                self._is_owner = False
                self._other_is_writing = True
                self._time_without_foreign_beat = 0
                return Claim.TAKEN
            self._second_writer_scans_left = self._warning_time
        elif beats_behind > self._most_beats_behind and ours and self._read_back != 0 and not self._zeros_to_send:
            self._lagging_scans_left = self._warning_time

        if self._second_writer_scans_left:
            self._second_writer_scans_left -= 1
            return Claim.SECOND_WRITER
        if self._lagging_scans_left:
            self._lagging_scans_left -= 1
            return Claim.LAGGING
        return Claim.FREE

    def _command_delay(self, acted: float, may_be_foreign: bool) -> float:
        """Return the age in s of the oldest beat that has not acted yet, given the last beat that has `acted`."""
        if acted == self.value or not math.isfinite(acted):
            return 0.0
        sent = len(self._send_times)
        pending = (self._next_beat - 1 - int(acted)) % self.top
        if acted == 0:  # none of our beats has acted yet
            pending = sent
        elif pending > sent:  # not one of our beats
            if may_be_foreign:
                return 0.0  # another controller's beat says nothing about our delay
            pending = sent
        if not pending:
            return 0.0
        return (self._now - self._send_times[-pending]) * self._period

    def start_over(self) -> None:
        """Become a listener that has seen nothing yet, because the plant may have restarted or its watchdog tripped."""
        self._is_owner = False
        self._other_is_writing = False
        self._read_back = math.nan
        self._time_without_foreign_beat = 0

    def beat(self) -> int:
        """Return the value to send with this scan's commands. This makes the controller the owner.

        A new owner first sends zeros, which clear a tripped watchdog, unless the plant already shows 0.
        """
        if not self._is_owner:
            self._become_owner()
        self._scans_as_owner += 1
        if self._zeros_to_send:
            if self._zero_has_arrived():
                self._zeros_to_send -= 1
                self._time_unchanged = 0
            self.value = 0
        else:
            self.value = (self._next_beat - 1) % self.top + 1
            self._next_beat = self.value + 1
            self._beats_sent += 1
            self._time_since_beat = 0
            self._send_times.append(self._now)
        return self.value

    def _become_owner(self) -> None:
        self._is_owner = True
        self._scans_as_owner = 0
        self._time_unchanged = 0
        self._left_by_previous_owner = self._read_back
        self._send_times.clear()
        # A PLC's server shows a write at once, but its program reads it only once in each of its cycles. So the 0 is
        # held for half the link timeout after it has arrived.
        self._zeros_to_send = 0 if self._read_back == 0 else max(1, self._link_timeout // 2)

    def _zero_has_arrived(self) -> bool:
        """Whether the plant shows 0. If the heartbeat cannot be read back, this is assumed."""
        return self._read_back == 0 or math.isnan(self._read_back)

    def release(self) -> bool:
        """Give up the plant. Call it in each scan after the controller has chosen to stop writing.

        Returns:
            Whether a heartbeat of 0 has to be sent in this scan. That is so until the plant shows the 0.
        """
        if self._is_owner and self.value == 0 and self._zero_has_arrived():
            self._is_owner = False
            self._time_without_foreign_beat = self._listen_time  # the plant was ours, so it is free at once
        self.value = 0
        return self._is_owner
