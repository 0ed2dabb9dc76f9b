"""The commands while the machine starts or stops, and when each of the two is complete. A trip is a stop too."""

import math

from controller_service.protection.modes import Mode, Sequence
from controller_service.protection.state_machine import Event
from controller_service.scan.blocks import Blocks
from surgeline_core.config.validated import Config

# A stopped shaft counts as turning again from this many times its standstill speed, so noise cannot restart a stop.
TURNING_AGAIN = 2.0


class StartStop:
    """Runs the ramps of `Sequences`, and tells the state machine when they have ended.

    Attributes:
        commands_are_safe: In the latest scan, the safe action had no command left to move.
    """

    def __init__(self, config: Config, blocks: Blocks) -> None:
        self._blocks = blocks
        self._start_timeout = config.control.scans(config.supervision.start_timeout)
        self.commands_are_safe = False

    def commands(self) -> list[float]:
        """The commands in SI, before the limiter. Anti-surge control may hold a valve further open than its ramp."""
        commands = self._start() if self._blocks.modes.sequence is Sequence.STARTING else self._stop()
        for anti_surge in self._blocks.anti_surge:
            anti_surge.keep_open(commands)
        return commands

    def commands_after_error(self) -> list[float]:
        """The safe action's ramps alone. They use no measurement and no estimate, so they work after any error."""
        blocks = self._blocks
        return blocks.sequences.stop_ramps(blocks.outputs.applied, blocks.modes.periods_in_sequence, blocks.outputs.age)

    def shafts_at_standstill(self) -> bool | None:
        """Whether every shaft is below its standstill speed. None if a speed is not known."""
        shafts = self._blocks.shafts
        if any(math.isnan(shaft.speed) for shaft in shafts):
            return None
        factor = TURNING_AGAIN if self._blocks.modes.sequence is Sequence.STOPPED else 1.0
        return all(abs(shaft.speed) < factor * shaft.standstill_speed and not shaft.may_be_faster for shaft in shafts)

    def _start(self) -> list[float]:
        blocks, modes = self._blocks, self._blocks.modes
        commands, done = blocks.sequences.start(
            blocks.outputs.applied, modes.periods_in_sequence, blocks.estimator.signals
        )
        blocks.alarms.set_cause("start_failed", modes.periods_in_sequence > self._start_timeout)
        law_must_wait = modes.mode is Mode.AUTO and modes.permissives.auto_refusal
        if done and modes.permissives.in_range and not law_must_wait:
            modes.handle(Event.START_COMPLETE)
        return commands

    def _stop(self) -> list[float]:
        modes, outputs, sequences = self._blocks.modes, self._blocks.outputs, self._blocks.sequences
        unknown, at_standstill = outputs.unknown, modes.permissives.at_standstill
        commands = sequences.stop(outputs.applied, modes.periods_in_sequence, outputs.age)
        # An unknown command has yet to be sent its safe value, unless it is one that is never written while unknown.
        none_left_to_send = unknown.indices <= unknown.never_written
        self.commands_are_safe = none_left_to_send and sequences.commands_are_safe(outputs.applied, unknown.indices)
        if modes.sequence is Sequence.STOPPING and self.commands_are_safe and at_standstill and not unknown.indices:
            modes.handle(Event.STOP_COMPLETE)
        elif modes.sequence is Sequence.STOPPED and at_standstill is False:
            modes.handle(Event.TURNING_AGAIN)
        return commands
