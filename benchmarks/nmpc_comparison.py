"""The problem on `series_train` that `nmpc` and its peers solve, and how their results are compared.

All get the same model, grid, weights, limits, estimates, noise and steady target. Each closes its own loop, and the
cost is taken from the true plant. In a peer's loop `nmpc` also solves every scan, so the two are timed in turn on the
same inputs. Our time is the whole law, with the search for the steady target.
"""

import time
from abc import abstractmethod
from dataclasses import replace

import numpy as np

from benchmarks.table import Row
from controller_service.laws.base import Situation
from controller_service.laws.nmpc import Nmpc, NmpcTuning
from surgeline.scenarios.result import Result
from surgeline.scenarios.scenario import Event, load_scenario
from surgeline.scenarios.simulation import Simulation
from surgeline_core.config.document import Layer
from surgeline_core.config.validated import Config
from surgeline_core.trace import Array

DURATION = 20.0
# The report's two closures, closer together, and a third that needs both recycle valves: (valve, from, until, to).
CLOSURES = (("1", 0.5, 0.5, 0.29), ("2", 5.0, 5.0, 0.35), ("2", 10.0, 13.0, 0.22))


class Recorded(Nmpc):
    """Keeps each scan's goals, from which the closed-loop cost is computed."""

    def __init__(self, config: Config, tuning: NmpcTuning) -> None:
        super().__init__(config, tuning)
        self.history: list[tuple[Array, Array, Array]] = []

    def optimise(self, situation: Situation) -> Array:
        aims = situation.applied / self.moves.scale
        aims[self.moves.valves] += self.goals.openings.array
        self.history.append((aims, self.goals.low.array.copy(), self.goals.high))
        return self.solve(situation)

    def solve(self, situation: Situation) -> Array:
        return super().optimise(situation)

    def closed_loop_cost(self, result: Result) -> float:
        """The first interval's terms of the law's own cost, summed over the run."""
        trace, tracked = result.trace, len(self.config.setpoints)
        aims, low, high = (np.array(part) for part in zip(*self.history, strict=True))
        outputs, setpoints, commands = (
            np.column_stack([trace[f"{group}.{name}"] for name in names])[-len(aims) :]
            for group, names in (
                ("Truth", self.goals.outputs),
                ("Setpoints", self.config.setpoints),
                ("Commands", self.config.actuators),
            )
        )
        limited, shares = outputs[:, tracked:], commands / self.moves.scale
        residuals = (
            (outputs[:, :tracked] - setpoints) * self.error_weights[0],
            (limited - np.clip(limited, low, high)) * self.limit_weights[0],
            np.diff(shares, axis=0) * self.move_weights[0],
        )
        # Aiming below shut gives a shut valve a constant cost, which would hide any difference.
        recycling = ((shares - aims) ** 2 - np.minimum(aims, 0) ** 2) * self.recycle_weights[0] ** 2
        return float(sum(np.sum(residual**2) for residual in residuals) + recycling.sum())


class Peer(Recorded):
    """The same law, with another solver in place of the real-time iteration.

    Attributes:
        disagreement: The most that the two differ in a command, as a share of its range.
    """

    def __init__(self, config: Config, tuning: NmpcTuning) -> None:
        super().__init__(config, tuning)
        self.ours = Nmpc(config, tuning)
        self.our_seconds: list[float] = []
        self.peer_seconds: list[float] = []
        self.disagreement = 0.0

    def scaled_state(self, situation: Situation) -> Array:
        typical = self.config.dynamics.typical
        return situation.signals[: len(typical)] / typical

    def disturbances(self, situation: Situation) -> list[float]:
        first = len(self.config.dynamics.typical)
        return situation.signals[first : first + len(self.config.disturbances)]

    def engage(self, situation: Situation) -> None:
        super().engage(situation)
        self.ours.engage(situation)

    @abstractmethod
    def peer_plan(self, situation: Situation) -> tuple[Array, float]:
        """Return the peer's commands by interval, as shares of their ranges, and the seconds that count for it."""

    def solve(self, situation: Situation) -> Array:
        plan, seconds = self.peer_plan(situation)
        self.peer_seconds.append(seconds)
        began = time.perf_counter()
        our_commands = self.ours.command(situation)
        self.our_seconds.append(time.perf_counter() - began)
        self.disagreement = max(self.disagreement, np.abs(our_commands / self.moves.scale - plan[0]).max())
        return (plan - situation.applied / self.moves.scale).ravel()


def close_loop(kind: type[Recorded], duration: float) -> tuple[Recorded, float]:
    scenario = load_scenario("series_train/valve_closures", [Layer.setting("control.law", "nmpc")], duration=duration)
    events = [Event(scenario.tags[f"Disturbances.outlet_opening_{n}"], *closure) for n, *closure in CLOSURES]
    simulation = Simulation(replace(scenario, events=events, expectations=[]))
    laws = simulation.controller.laws
    laws.laws["nmpc"] = law = kind(scenario.config, laws.catalog["nmpc"].tuning)
    laws.select("nmpc")
    result = simulation.run()
    if alarms := [name for name in result.alarms if name.startswith(("solver", "surge", "safe_mode"))]:
        raise RuntimeError(f"{kind.__name__} raised {alarms}, so the runs cannot be compared: {laws.error!r}")
    return law, law.closed_loop_cost(result)


def compare(kind: type[Peer], name: str, least_speed_up: float, duration: float) -> list[Row]:
    our_cost = close_loop(Recorded, duration)[1]
    peer, peer_cost = close_loop(kind, duration)
    ours, theirs = np.median(peer.our_seconds) * 1e6, np.median(peer.peer_seconds) * 1e6
    speed_up, excess = float(theirs / ours), our_cost / peer_cost - 1
    times = f"{ours:.0f} µs", f"{theirs:.0f} µs ({name})", f"{speed_up:.2f} × as fast", f"at least {least_speed_up:g} ×"
    costs = f"{our_cost:.4g}", f"{peer_cost:.4g} ({name})", f"{excess:+.2%}", "within 2 %"
    return [
        Row("nmpc step on series_train, median", *times, speed_up >= least_speed_up),
        Row("Its closed-loop cost", *costs, abs(excess) <= 0.02),
        Row(
            f"Its commands on {name}'s inputs", "", "", f"differ by {peer.disagreement:.2%} of range at most", "", None
        ),
    ]
