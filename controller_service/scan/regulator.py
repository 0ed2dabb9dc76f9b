"""The commands while the machine runs: from the law or the operator, and then through anti-surge control."""

from collections.abc import Callable

from controller_service.laws.base import Situation
from controller_service.protection.anti_surge import ValveRole
from controller_service.scan.blocks import Blocks
from surgeline_core.config.validated import Config


class Regulator:
    """The law, the operator's commands and anti-surge control, with bumpless transfer between them.

    Attributes:
        manual: The `Manual.*` commands in SI, in the order of `config.actuators`. They track the applied commands
            unless the machine runs in manual.
        law_ran: Whether the law gave the latest scan's commands.
    """

    def __init__(self, config: Config, blocks: Blocks) -> None:
        self._blocks = blocks
        references, applied = blocks.references, blocks.outputs.applied
        control_lines = [config.protection.control_line] * len(config.model.machines)
        self._situation = Situation([], references.targets, references.values, applied, control_lines)
        self._numbered_anti_surge = list(enumerate(blocks.anti_surge))
        self._engaged_at = -1  # the state machine's count of transitions
        self._must_engage = False
        self._valve_role = ValveRole.OVERRIDES_OPERATOR
        self.manual = applied.copy()
        self.law_ran = False

    def engage_again(self) -> None:
        """Have the next scan begin from the applied commands, after a change of law, tuning or reference."""
        self._must_engage = True

    def commands(self, elapsed: int, is_late: Callable[[], bool]) -> list[float]:
        """The commands in SI, before the limiter. `elapsed` is the number of periods since the previous scan."""
        blocks, situation = self._blocks, self._situation
        auto, applied = blocks.modes.in_auto, blocks.outputs.applied
        situation.signals, situation.applied, situation.elapsed = blocks.estimator.signals, applied, elapsed
        if self._must_engage or self._engaged_at != blocks.modes.transitions:
            self._engage(auto)
        commands = blocks.laws.command(situation, is_late) if auto else self.manual.copy()
        if commands is None:  # the law has failed, and its fallback takes over from the next scan
            self.engage_again()
            return applied
        self.law_ran = auto
        for anti_surge in blocks.anti_surge:
            anti_surge.protect(commands, situation, self._valve_role)
        # A law that sees a saturated reading would raise the drive without end.
        if auto and blocks.validator.saturation.holds_drives:
            for shaft in blocks.shafts:
                commands[shaft.drive] = min(commands[shaft.drive], shaft.hold_speed(applied[shaft.drive]))
        return commands

    def _engage(self, auto: bool) -> None:
        """Bumpless transfer: the law and anti-surge control begin from the commands that act now."""
        blocks, situation = self._blocks, self._situation
        if auto and self._engaged_at != blocks.modes.transitions:  # the loop has just been closed
            blocks.references.start_from(situation.signals)
        self._engaged_at, self._must_engage = blocks.modes.transitions, False
        if auto:
            blocks.laws.engage(situation)
            self._valve_role = ValveRole.BACKS_UP_LAW if blocks.laws.law.handles_surge else ValveRole.SETS_VALVE
        else:
            self._valve_role = ValveRole.OVERRIDES_OPERATOR
        for anti_surge in blocks.anti_surge:
            anti_surge.engage(situation.signals, situation.applied, owns_valve=self._valve_role is ValveRole.SETS_VALVE)

    def track(self) -> None:
        """After the write: anti-windup for the law, and tracking for all that is not in use."""
        blocks = self._blocks
        modes, applied = blocks.modes, blocks.outputs.applied
        if self.law_ran:
            from_law = applied.copy()
            for anti_surge in blocks.anti_surge:
                anti_surge.remove_feed_forward(from_law)
            blocks.laws.track(from_law)
        closed_loop = modes.is_running and modes.in_auto
        if not closed_loop:
            for anti_surge in blocks.anti_surge:
                anti_surge.drive_limits.release()
        if not (closed_loop and blocks.validator.saturation.holds_drives):
            for shaft in blocks.shafts:
                shaft.end_hold()
        if not (modes.is_running and modes.in_manual):
            self.manual = applied.copy()

    def update_control_lines(self) -> None:
        """Move each machine's control line for the next scan, and tell the law the margin that it has to keep."""
        for i, anti_surge in self._numbered_anti_surge:
            anti_surge.update_mismatch_shift(self._blocks.estimator.signals)
            self._situation.control_lines[i] = anti_surge.control_line + anti_surge.shortfall
