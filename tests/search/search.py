"""Running random sequences on one plant, and shortening those that break an invariant."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from random import Random

import hypothesis
from hypothesis.stateful import run_state_machine_as_test

from tests.search.bench import Step
from tests.search.machine import Moves
from tests.search.states import prepared

MOST_RULES = 16
SHORTENING_PASSES = 5
# Most can happen to a running machine, so these come up more often than the other states.
FAVOURED_STATES = ["auto", "manual", "auto", "shadow", "auto"]


def _simpler(steps, i):
    head, step, tail = steps[:i], steps[i], steps[i + 1 :]
    yield head + tail
    if head:  # only its wait is kept
        yield [*head[:-1], head[-1]._replace(periods=head[-1].periods + step.periods), *tail]
    elif step.name != "wait":
        yield [Step("wait", periods=step.periods), *tail]
    for periods in sorted({1, step.periods // 2, step.periods * 7 // 8} - {0, step.periods}):
        yield [*head, step._replace(periods=periods), *tail]


@dataclass
class Finding:
    plant: str
    clause: str
    state: str
    steps: list[Step]
    sequence: int  # the number of the first one that showed it
    count: int = 1

    def shows_with(self, steps):
        states = prepared(self.plant)
        states.replay(self.state, steps)
        return self.clause in states.bench.verdicts.violations

    def shorten(self):
        """Simplify each step in turn, for as long as the same clause breaks."""
        before = None
        for _ in range(SHORTENING_PASSES):
            if before == self.steps:
                break
            before = self.steps
            for i in reversed(range(len(before))):
                self.steps = next(filter(self.shows_with, _simpler(self.steps, i)), self.steps)

    def describe(self):
        states = prepared(self.plant)
        refusals, period = states.replay(self.state, self.steps), states.config.control.period
        lines = [f'{self.plant}: {self.clause} (in {self.count} sequences), from "{self.state}"']
        for step, refusal in zip(self.steps, refusals, strict=True):
            action = "wait" if step.name == "wait" else f"{step.name} = {step.value:.6g}"
            wait = f"{step.periods} periods, {step.periods * period:.3g} s"
            lines.append(f"    {action}{f' (refused: {refusal})' if refusal else ''}; {wait}")
        return "\n".join([*lines, f"    -> {states.bench.verdicts.violations.get(self.clause, 'did not replay')}"])


@dataclass
class Tally:
    """`visited` and `exercised` count sequences."""

    sequences: int = 0
    scans: int = 0
    ran_away: int = 0
    visited: Counter = field(default_factory=Counter)
    exercised: Counter = field(default_factory=Counter)
    findings: dict[str, Finding] = field(default_factory=dict)


class _Enough(BaseException):
    """Ends the run at once: Hypothesis would replay an Exception."""


def search(plant, sequences, seed, until=()):
    """Run every sequence and keep the shortest for each broken clause, or end once a clause in `until` breaks."""
    states, tally = prepared(plant), Tally()

    def on_end(state, steps):
        bench = states.bench
        tally.sequences += 1
        tally.scans += bench.scans
        tally.ran_away += bench.ended and not bench.scan.error
        tally.visited.update(bench.visited)
        tally.exercised.update(bench.verdicts.exercised)
        for clause in bench.verdicts.violations:
            known = tally.findings.setdefault(clause, Finding(plant, clause, state, steps, tally.sequences, 0))
            known.count += 1
            if len(steps) < len(known.steps):
                known.state, known.steps = state, steps
        if tally.findings.keys() & until or tally.sequences >= sequences:
            raise _Enough

    # Hypothesis tends to repeat its first draws, so the states are taken in turn.
    firsts = [*states.names, *FAVOURED_STATES]
    Random(f"{plant} {seed}").shuffle(firsts)

    def new_machine():
        return Moves(states, firsts[tally.sequences % len(firsts)], on_end)

    settings = hypothesis.settings(
        max_examples=2 * sequences,
        stateful_step_count=MOST_RULES,
        phases=[hypothesis.Phase.generate],
        database=None,
        deadline=None,
        derandomize=False,
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    with suppress(_Enough):
        run_state_machine_as_test(hypothesis.seed(f"{plant} {seed}")(new_machine), settings=settings)
    return tally
