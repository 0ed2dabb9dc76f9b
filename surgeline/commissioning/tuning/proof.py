"""Proving a derived tuning in simulation, and making it gentler where it fails."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

from surgeline.commissioning.tuning.derivation import Derivation, NoSafeTuningError
from surgeline.commissioning.tuning.hardware_limits import slowest_parts
from surgeline.commissioning.tuning.model_errors import HARD_TO_CONTROL, HARD_TO_PROTECT, ModelError
from surgeline.commissioning.tuning.rules import stroke_time
from surgeline.commissioning.tuning.trials import Trial, Trials
from surgeline_core.config.validated import Config

# The times in which the throttle is closed, in s. Hardware that does not survive the last one has no safe tuning.
CLOSURES = (0.1, 0.2, 0.3, 0.5, 0.7, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40, 60)
# The surge margins, as shares of 1, that are added to the control line in turn until a tuning is safe.
EXTRA_MARGINS = (0.0, 0.08, 0.2)
MAX_SLOWDOWNS = 2  # how often a law that fails its trial is made slower
Progress = Callable[[str], None]


class _TooNearSurgeError(NoSafeTuningError):
    """A trial failed in a way that a control line further right may prevent."""


@dataclass(frozen=True)
class Tuning:
    """A tuning that has passed every trial.

    Attributes:
        fastest_closure: The time of the fastest full closure that every law survived on every plant, in s.
        closures: The trials with that closure.
        too_fast: A trial that failed with the next faster closure, if there is one.
        operations: The trials with set-point steps and load changes.
        sequences: The trials with a stop and a start.
    """

    derivation: Derivation
    fastest_closure: float
    closures: list[Trial]
    too_fast: Trial | None
    operations: list[Trial]
    sequences: list[Trial]

    @property
    def least_margin(self) -> float:
        """The least true surge margin in any trial that passed, as a share of 1."""
        return min(trial.least_margin for trial in (*self.closures, *self.operations, *self.sequences))


def gentle_closure(derivation: Derivation, fastest: float) -> float:
    """Return the time of a closure that leaves a reserve, given the `fastest` that is survived. Both are in s."""
    return min(max(2 * fastest, 5 * stroke_time(derivation.envelope.valve)), CLOSURES[-1])


class _ClosureCase(NamedTuple):
    law: str
    plant: ModelError
    pressure: float  # the set point, in Pa


class _Proof:
    """Runs all trials on one derivation. An `index` in this class is a position in CLOSURES."""

    def __init__(self, derivation: Derivation, progress: Progress, required_margin: float) -> None:
        self._derivation = derivation
        self._trials = Trials(derivation, required_margin)
        self._progress = progress
        active_law = derivation.config.control.law
        self._laws = sorted(derivation.laws, key=lambda law: law != active_law)  # the active law first
        self._too_fast: Trial | None = None

    def run(self) -> Tuning:
        envelope = self._derivation.envelope
        pressures = sorted({envelope.pressure, envelope.pressure_nearest_control_line}, reverse=True)
        cases = [_ClosureCase(*case) for case in product(self._laws, HARD_TO_PROTECT, pressures)]
        self._progress("Searching for the fastest closure that the hardware survives")
        index = self._fastest_survived(cases[0])

        # These trials may make a law slower, so they come before the closures that count.
        closure = gentle_closure(self._derivation, CLOSURES[index])
        operations = [trial for law in self._laws for trial in self._prove_operation(law, closure)]

        self._progress("Closing the throttle with each law")
        index, closures = self._fastest_survived_by_all(cases, index)

        self._progress("Stopping and starting")
        sequences = [self._prove_stop_and_start(plant) for plant in HARD_TO_PROTECT]
        return Tuning(self._derivation, CLOSURES[index], closures, self._too_fast, operations, sequences)

    def _try_closure(self, case: _ClosureCase, index: int) -> Trial:
        """Run one closure, and remember it if it fails. Raises _TooNearSurgeError if even the slowest one fails."""
        trial = self._trials.closure(case.law, case.plant, case.pressure, CLOSURES[index])
        if trial.safety_problem:
            self._too_fast = trial
            if index == len(CLOSURES) - 1:
                problem = f"when the throttle closes in {CLOSURES[-1]} s, {trial.explain(trial.safety_problem)}"
                raise _TooNearSurgeError(f"{problem}. What limits it: {slowest_parts(trial.config)[0]}")
        return trial

    def _fastest_survived(self, case: _ClosureCase) -> int:
        """Find the index of the fastest closure that this case survives, by bisection."""

        def survives(index: int) -> bool:
            return not self._try_closure(case, index).safety_problem

        return bisect_left(range(len(CLOSURES)), True, key=survives)

    def _fastest_survived_by_all(self, cases: list[_ClosureCase], index: int) -> tuple[int, list[Trial]]:
        """Find the fastest closure, from `index` on, that every case survives. Returns its index and its trials."""
        passed: list[Trial] = []
        while len(passed) < len(cases):
            trial = self._try_closure(cases[len(passed)], index)
            if trial.safety_problem:
                # Repeat all cases with the next slower closure. The failed case goes first, as it may fail again.
                cases.insert(0, cases.pop(len(passed)))
                index += 1
                passed = []
            else:
                passed.append(trial)
        return index, passed

    def _prove_operation(self, law: str, closure: float, slowdowns: int = 0) -> list[Trial]:
        """Run steps and load changes on each plant. After a failure, make the law slower and begin again.

        Args:
            closure: The time in which the throttle closes, in s.
            slowdowns: How often this law has been made slower already.
        """
        self._progress(f"Proving {law} on plants that differ from the data sheet")
        trials = []
        for plant in HARD_TO_CONTROL:
            trial = self._trials.operation(law, plant, closure)
            problem = trial.safety_problem or trial.settling_problem
            if not problem:
                trials.append(trial)
                continue
            if slowdowns == MAX_SLOWDOWNS:
                error = _TooNearSurgeError if trial.safety_problem else NoSafeTuningError
                raise error(trial.explain(problem))
            self._progress(f"Trying again, more gently: {trial.explain(problem)}")
            self._derivation.slow_down(law)
            if trial.safety_problem:
                closure = min(2 * closure, CLOSURES[-1])
            return self._prove_operation(law, closure, slowdowns + 1)
        return trials

    def _prove_stop_and_start(self, plant: ModelError) -> Trial:
        trial, unfinished = self._trials.stop_and_start(self._laws[0], plant)
        if problem := trial.safety_problem or unfinished or trial.settling_problem:
            raise NoSafeTuningError(f"in a stop and a start, {trial.explain(problem)}")
        return trial


def tune(config: Config, progress: Progress = lambda stage: None, required_margin: float = 0.0) -> Tuning:
    """Derive a tuning and prove it in simulation. If the plant comes too near to surge, move the control line right.

    Args:
        progress: Is called with a description of each stage as it begins.
        required_margin: As in `Trials`.

    Raises:
        NoSafeTuningError: No tuning passes the trials.
        BadInputError: The plant is of a kind that cannot be tuned.
    """
    for extra_margin in EXTRA_MARGINS:
        progress("Deriving the tuning from the linearised model")
        derivation = Derivation(config, extra_margin)
        try:
            return _Proof(derivation, progress, required_margin).run()
        except NoSafeTuningError as error:
            if extra_margin == EXTRA_MARGINS[-1] or not isinstance(error, _TooNearSurgeError):
                raise NoSafeTuningError(f"{error}{derivation.limits.hint()}") from None
            progress(f"Moving the control line right: {error}")
    raise AssertionError  # the last attempt returns or raises
