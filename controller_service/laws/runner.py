"""Running the selected law, with the plan and the fallback that stand in when it fails."""

import math
from bisect import bisect_right
from collections.abc import Callable

from controller_service.laws.base import Law, Plan, Situation
from controller_service.laws.catalog import law_catalog
from controller_service.signals.alarms import AlarmBoard
from surgeline_core.config.load import Config
from surgeline_core.schema.section import validate


class LawRunner:
    """Every law of the config is built at the start, so that switching takes no time."""

    def __init__(self, config: Config, alarms: AlarmBoard) -> None:
        self._config, self._alarms = config, alarms
        self.catalog = law_catalog(config)
        self.laws: dict[str, Law] = {name: entry.build(config) for name, entry in self.catalog.items()}
        self._tables = {name: dict(table) for name, table in config.laws.items()}
        self.late = False
        self.error: Exception | None = None
        self.select(config.control.law)

    def select(self, name: str) -> None:
        self.name, self.law = name, self.laws[name]
        self._alarms.put("law_fallback", False)

    def fall_back(self) -> bool:
        """Select the law's fallback, which then has to be engaged. Returns False if there is none."""
        if fallback := self.law.tuning.fallback:
            self.select(fallback)
            self._alarms.put("law_fallback", True)
        return bool(fallback)

    def retune(self, name: str, field: str, value: float) -> None:
        """Raises ValueError if the law does not accept the value."""
        entry = self.catalog[name]
        dimension = entry.tunables()[field]
        table = self._tables[name] | {field: f"{value / dimension.scale!r} {dimension.display}"}
        self.laws[name].retune(validate(entry.law.Tuning, table))
        self._tables[name] = table

    def engage(self, situation: Situation) -> None:
        self._plan: Plan | None = None
        self._failures = self._plan_age = 0
        self._solved = False
        self.law.engage(situation)

    def command(self, situation: Situation, is_late: Callable[[], bool]) -> list[float] | None:
        """The law's command, or a stand-in. None means that another law has to be engaged first."""
        law = self.law
        try:
            commands = law.command(situation)
            self._solved = len(commands) == len(situation.applied) and math.isfinite(sum(commands))
        except Exception as error:  # whatever a law raises, the machine still needs a command
            self._solved, self.error = False, error
        self.late = law.optimises and is_late()
        if self._solved and not self.late:
            self._failures = self._plan_age = 0
            return commands
        self._alarms.pulse("solver_late" if self._solved else "solver_failed")
        self._solved = False
        self._failures += 1
        self._plan_age += situation.elapsed
        if self._failures > self._config.supervision.max_failed_solves:
            if self.fall_back():
                return None
            self._alarms.put("law_failed", True)
        if self._plan is None:
            return situation.applied.copy()
        row = bisect_right(self._plan.times, self._plan_age * self._config.control.period + 1e-9)
        return list(self._plan.commands[min(row, len(self._plan.commands) - 1)])

    def track(self, applied: list[float]) -> None:
        if self._solved:
            self.law.track(applied)
            self._plan = self.law.plan()
