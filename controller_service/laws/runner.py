"""Runs the selected law. If the law fails, its last plan is used, and then its fallback."""

import math
from bisect import bisect_right
from collections.abc import Callable

from controller_service.laws.base import Law, Plan, Situation
from controller_service.laws.catalog import law_catalog
from controller_service.signals.alarms import AlarmBoard
from surgeline_core.config.validated import Config
from surgeline_core.schema.section import validate


class LawRunner:
    """Holds every law of the config, and runs the selected one. All are built at start-up, so switching takes no time.

    Attributes:
        catalog: The class and the configured tuning of each law, by name.
        laws: The built laws, by name.
        name: The name of the selected law.
        law: The selected law.
        late: Whether the last result was discarded because it came after the scan's deadline.
        error: The last exception that a law's `command` raised, for the log.
    """

    def __init__(self, config: Config, alarms: AlarmBoard) -> None:
        self._config = config
        self._alarms = alarms
        self.catalog = law_catalog(config)
        self.laws: dict[str, Law] = {name: entry.build(config) for name, entry in self.catalog.items()}
        self._tables = {name: dict(table) for name, table in config.laws.items()}  # with the changes from `retune`
        self.late = False
        self.error: Exception | None = None
        self._plan: Plan | None = None  # from the last good solve
        self._plan_age = 0  # in scan periods
        self._failure_count = 0  # failed or late solves in a row
        self._result_used = False  # whether this scan's commands are the law's own result
        self.select(config.control.law)

    def select(self, name: str) -> None:
        """Select a law, and clear the alarm `law_fallback`. Call `engage` before the next `command`."""
        self.name = name
        self.law = self.laws[name]
        self._alarms.set_cause("law_fallback", False)

    def fall_back(self) -> bool:
        """Select the law's fallback, which then has to be engaged. Returns False if there is none."""
        fallback = self.law.tuning.fallback
        if not fallback:
            return False
        self.select(fallback)
        self._alarms.set_cause("law_fallback", True)
        return True

    def retune(self, name: str, field: str, value: float) -> None:
        """Set one tuning `field` of the law `name` to a `value` in SI. Raises ValueError if the value is refused."""
        entry = self.catalog[name]
        dimension = entry.tunables()[field]
        # The value is written as in a config, so that it passes the same validation.
        table = self._tables[name] | {field: f"{value / dimension.scale!r} {dimension.display}"}
        self.laws[name].retune(validate(entry.law.Tuning, table))
        self._tables[name] = table

    def engage(self, situation: Situation) -> None:
        """Let the selected law take control without a bump. Earlier failures and plans are discarded."""
        self._plan = None
        self._failure_count = self._plan_age = 0
        self._result_used = False
        self.law.engage(situation)

    def command(self, situation: Situation, is_late: Callable[[], bool]) -> list[float] | None:
        """Run the selected law for one scan.

        Args:
            situation: The law's inputs.
            is_late: Returns whether the scan's deadline has passed.

        Returns:
            The commands in SI: the law's own, or those of its last plan if it failed or was late. None if the fallback
            has just been selected, which has to be engaged first.
        """
        law = self.law
        try:
            commands = law.command(situation)
            solved = len(commands) == len(situation.applied) and math.isfinite(sum(commands))
        except Exception as error:  # whatever a law raises, the machine still needs a command
            solved = False
            self.error = error
        self.late = law.optimises and is_late()
        self._result_used = solved and not self.late
        if self._result_used:
            self._failure_count = self._plan_age = 0
            return commands

        self._alarms.pulse("solver_late" if solved else "solver_failed")
        self._failure_count += 1
        self._plan_age += situation.elapsed
        if self._failure_count > self._config.supervision.max_failed_solves:
            if self.fall_back():
                return None
            self._alarms.set_cause("law_failed", True)
        return self._planned_commands(situation)

    def _planned_commands(self, situation: Situation) -> list[float]:
        """The commands that the last plan has for this scan. Without a plan, the commands stay as they are."""
        if self._plan is None:
            return situation.applied.copy()
        # With the added 1e-9 s, a scan at the very end of an interval counts to the next one, despite rounding.
        row = bisect_right(self._plan.times, self._plan_age * self._config.control.period + 1e-9)
        return list(self._plan.commands[min(row, len(self._plan.commands) - 1)])

    def track(self, applied: list[float]) -> None:
        """If the law's result was used in this scan, tell it the `applied` commands (SI), and store its plan."""
        if self._result_used:
            self.law.track(applied)
            self._plan = self.law.plan()
