"""Proving a derived tuning in simulation, and making it gentler where it fails."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

from surgeline.commissioning.tuning.derivation import Derivation, NoSafeTuningError
from surgeline.commissioning.tuning.hardware_limits import slowest_parts
from surgeline.commissioning.tuning.model_errors import HARD_TO_CONTROL, HARD_TO_PROTECT, ModelError
from surgeline.commissioning.tuning.rules import stroke_time
from surgeline.commissioning.tuning.trials import Trial, Trials
from surgeline_core.config.load import Config

# The closures that are tried, in s. Hardware that does not survive the last has no safe tuning.
CLOSURES = (0.1, 0.2, 0.3, 0.5, 0.7, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40, 60)
# How far the control line is moved right of its usual place, until a tuning is safe.
WIDENINGS = (0.0, 0.08, 0.2)
MOST_SLOWDOWNS = 2
Progress = Callable[[str], None]


class _TooNearSurgeError(NoSafeTuningError):
    """A control line further right may help."""


@dataclass(frozen=True)
class Tuning:
    """`closure` is the fastest full closure that every law survived on every plant, in s."""

    derivation: Derivation
    closure: float
    closures: list[Trial]  # at that speed
    too_fast: Trial | None  # at the next faster one
    operations: list[Trial]
    sequences: list[Trial]

    @property
    def least_margin(self) -> float:
        return min(trial.least_margin for trial in (*self.closures, *self.operations, *self.sequences))


class _Proof:
    def __init__(self, derivation: Derivation, progress: Progress) -> None:
        self._derivation, self._trials, self._progress = derivation, Trials(derivation), progress
        chosen = derivation.config.control.law
        self._laws = sorted(derivation.laws, key=lambda law: law != chosen)
        self._too_fast: Trial | None = None

    def run(self) -> Tuning:
        envelope = self._derivation.envelope
        pressures = sorted({envelope.pressure, envelope.tightest_pressure}, reverse=True)
        cases = list(product(self._laws, HARD_TO_PROTECT, pressures))
        self._progress("Searching for the fastest closure that the hardware survives")
        place = self._bisect(*cases[0])
        gentle = min(max(2 * CLOSURES[place], 5 * stroke_time(envelope.valve)), CLOSURES[-1])
        operations = [trial for law in self._laws for trial in self._operate(law, gentle)]
        self._progress("Closing the throttle with each law")
        place, closures = self._survived_by_all(cases, place)
        self._progress("Stopping and starting")
        sequences = [self._stop_and_start(plant) for plant in HARD_TO_PROTECT]
        return Tuning(self._derivation, CLOSURES[place], closures, self._too_fast, operations, sequences)

    def _close(self, law: str, plant: ModelError, pressure: float, place: int) -> Trial:
        trial = self._trials.closure(law, plant, pressure, CLOSURES[place])
        if trial.danger:
            self._too_fast = trial
            if place == len(CLOSURES) - 1:
                problem = f"when the throttle closes in {CLOSURES[-1]} s, {trial.explain(trial.danger)}"
                raise _TooNearSurgeError(f"{problem}. What limits it: {slowest_parts(trial.config)[0]}")
        return trial

    def _bisect(self, law: str, plant: ModelError, pressure: float) -> int:
        """The place in CLOSURES of the fastest that this case survives."""
        return bisect_left(range(len(CLOSURES)), True, key=lambda i: not self._close(law, plant, pressure, i).danger)

    def _survived_by_all(self, cases: list[tuple[str, ModelError, float]], place: int) -> tuple[int, list[Trial]]:
        """A case that fails takes a slower closure. The others must then pass that one too."""
        passed: list[Trial] = []
        while len(passed) < len(cases):
            trial = self._close(*cases[len(passed)], place)
            if trial.danger:
                cases.insert(0, cases.pop(len(passed)))
                place, passed = place + 1, []
            else:
                passed.append(trial)
        return place, passed

    def _operate(self, law: str, closure: float, slowdowns: int = 0) -> list[Trial]:
        self._progress(f"Proving {law} on plants that differ from the data sheet")
        trials = []
        for plant in HARD_TO_CONTROL:
            trials.append(trial := self._trials.operation(law, plant, closure))
            if problem := trial.danger or trial.unrest:
                if slowdowns == MOST_SLOWDOWNS:
                    raise (_TooNearSurgeError if trial.danger else NoSafeTuningError)(trial.explain(problem))
                self._progress(f"Trying again, more gently: {trial.explain(problem)}")
                self._derivation.slow_down(law)
                return self._operate(law, min(2 * closure, CLOSURES[-1]) if trial.danger else closure, slowdowns + 1)
        return trials

    def _stop_and_start(self, plant: ModelError) -> Trial:
        trial, unfinished = self._trials.stop_and_start(self._laws[0], plant)
        if problem := trial.danger or unfinished or trial.unrest:
            raise NoSafeTuningError(f"in a stop and a start, {trial.explain(problem)}")
        return trial


def tune(config: Config, progress: Progress = lambda stage: None) -> Tuning:
    """Raises NoSafeTuningError, or BadInputError for a plant of another kind."""
    for widening in WIDENINGS:
        progress("Deriving the tuning from the linearised model")
        derivation = Derivation(config, widening)
        try:
            return _Proof(derivation, progress).run()
        except NoSafeTuningError as error:
            if widening == WIDENINGS[-1] or not isinstance(error, _TooNearSurgeError):
                raise NoSafeTuningError(f"{error}{derivation.limits.hint()}") from None
            progress(f"Moving the control line right: {error}")
    raise AssertionError
