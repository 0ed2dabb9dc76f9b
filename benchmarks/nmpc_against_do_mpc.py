"""`nmpc` against do-mpc (collocation, IPOPT to convergence, warm-started) on the same problem for `series_train`.

Both get the same model, grid, weights, limits, estimates, noise and steady target. Each closes its own loop, and the
cost is taken from the true plant. In do-mpc's loop `nmpc` also solves every scan, so the two are timed in turn on the
same inputs. Our time is the whole law; do-mpc's is `make_step` alone.
"""

import time
import warnings
from dataclasses import replace

import casadi as ca
import numpy as np

from benchmarks.table import Row
from controller_service.laws.base import Situation, SolveError
from controller_service.laws.mpc.goals import Goal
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
    """Keeps each scan's goal, from which the closed-loop cost is computed."""

    def __init__(self, config: Config, tuning: NmpcTuning) -> None:
        super().__init__(config, tuning)
        self.history: list[tuple[Array, Array, Array]] = []

    def optimise(self, situation: Situation, applied: Array, goal: Goal) -> Array:
        aims = applied / self.moves.scale
        aims[self.moves.valves] += goal.openings
        self.history.append((aims, goal.low.copy(), goal.high))
        return self.solve(situation, applied, goal)

    def solve(self, situation: Situation, applied: Array, goal: Goal) -> Array:
        return super().optimise(situation, applied, goal)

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


class DoMpc(Recorded):
    """The same law, with do-mpc in place of the real-time iteration."""

    def __init__(self, config: Config, tuning: NmpcTuning) -> None:
        super().__init__(config, tuning)
        with warnings.catch_warnings(action="ignore"):  # about its optional parts
            import do_mpc
        self.ours, self.our_seconds, self.peer_seconds = Nmpc(config, tuning), [], []
        self.disagreement = 0.0  # the most that the two differ in a command, as a share of its range
        dynamics, tracked = config.dynamics, len(config.setpoints)
        sizes = {"step": 1, "d": dynamics.d.numel(), "references": tracked, "aims": dynamics.u.numel()}
        sizes |= dict.fromkeys(("low", "high"), len(self.goals.outputs) - tracked)
        model = do_mpc.model.Model("continuous")
        x, u = model.set_variable("_x", "x", dynamics.x.shape), model.set_variable("_u", "u", dynamics.u.shape)
        given = {name: model.set_variable("_tvp", name, (size, 1)) for name, size in sizes.items()}
        # do-mpc's intervals are all alike, so time is counted in intervals.
        rates = dynamics.derivative(x * dynamics.typical, u * self.moves.scale, given["d"])
        model.set_rhs("x", given["step"] * rates / dynamics.typical)
        model.setup()

        self._mpc = mpc = do_mpc.controller.MPC(model)
        mpc.set_param(n_horizon=self.horizon.count, t_step=1.0, store_lagr_multiplier=False, store_solver_stats=[])
        mpc.settings.supress_ipopt_output()
        mpc.settings.nlpsol_opts |= {"ipopt.warm_start_init_point": "yes", "ipopt.mu_init": 1e-4, "ipopt.tol": 1e-6}
        mpc.set_objective(mterm=ca.DM(0), lterm=ca.DM(0))
        mpc.set_rterm(u=0.0)
        self._given = mpc.get_tvp_template()
        mpc.set_tvp_fun(lambda now: self._given)
        with warnings.catch_warnings(action="ignore", category=FutureWarning):  # about its own use of CasADi
            mpc.prepare_nlp()
        self._add_cost_and_rate_limits()
        mpc.create_nlp()

    def _add_cost_and_rate_limits(self) -> None:
        mpc, moves, dynamics, tracked = self._mpc, self.moves, self.config.dynamics, len(self.config.setpoints)
        places, before = [dynamics.index[name] for name in self.goals.outputs], mpc.opt_p["_u_prev"]
        for k in range(self.horizon.count):
            x, u = mpc.opt_x["_x", k + 1, 0, -1], mpc.opt_x["_u", k, 0]
            d, references, aims, low, high = (
                mpc.opt_p["_tvp", k, name] for name in ("d", "references", "aims", "low", "high")
            )
            outputs = dynamics.signals(x * dynamics.typical, u * moves.scale, d)[places]
            limited = outputs[tracked:]
            mpc.nlp_obj += ca.sumsqr(
                ca.vertcat(
                    (outputs[:tracked] - references) * self.error_weights[k],
                    (limited - ca.fmin(ca.fmax(limited, low), high)) * self.limit_weights[k],
                    (u - aims) * self.recycle_weights[k],
                    (u - before) * self.move_weights[k],
                )
            )
            mpc.nlp_cons.append(u - before)
            mpc.nlp_cons_lb.append(-moves.fall[k])
            mpc.nlp_cons_ub.append(moves.rise[k])
            mpc.lb_opt_x["_u", k, 0], mpc.ub_opt_x["_u", k, 0] = moves.low / moves.scale, moves.high / moves.scale
            before = u

    def _state(self, situation: Situation) -> Array:
        typical = self.config.dynamics.typical
        return situation.signals[: len(typical)] / typical

    def engage(self, situation: Situation) -> None:
        super().engage(situation)
        self.ours.engage(situation)
        self._mpc.x0, self._mpc.u0 = self._state(situation), situation.applied / self.moves.scale
        self._mpc.set_initial_guess()

    def solve(self, situation: Situation, applied: Array, goal: Goal) -> Array:
        mpc, state, shares = self._mpc, self._state(situation), applied / self.moves.scale
        d = situation.signals[len(state) : len(state) + len(self.config.disturbances)]
        limits = np.clip([*goal.low, *goal.high], -1e9, 1e9)
        rows = [
            [step, *d, *references, *self.history[-1][0], *limits]
            for step, references in zip(self.horizon.steps, goal.references, strict=True)
        ]
        self._given.master, mpc.u0 = ca.DM(np.ravel([*rows, rows[-1]])), shares
        began = time.perf_counter()
        mpc.make_step(state)
        between = time.perf_counter()
        our_commands = self.ours.command(situation)
        self.our_seconds.append(time.perf_counter() - between)
        self.peer_seconds.append(between - began)
        if not mpc.solver_stats["success"]:
            raise SolveError(mpc.solver_stats["return_status"])
        plan = ca.horzcat(*mpc.opt_x_num["_u", :, 0]).full().T
        self.disagreement = max(self.disagreement, np.abs(our_commands / self.moves.scale - plan[0]).max())
        return (plan - shares).ravel()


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


def measure(duration: float = DURATION) -> list[Row]:
    our_cost = close_loop(Recorded, duration)[1]
    peer, peer_cost = close_loop(DoMpc, duration)
    ours, theirs = np.median(peer.our_seconds), np.median(peer.peer_seconds)
    speed_up, excess = float(theirs / ours), our_cost / peer_cost - 1
    return [
        Row(
            "nmpc step on series_train, median",
            f"{ours * 1e3:.2f} ms",
            f"do-mpc {theirs * 1e3:.1f} ms",
            f"{speed_up:.0f} times faster",
            "at least 20 times",
            speed_up >= 20,
        ),
        Row(
            "nmpc closed-loop cost on series_train",
            f"{our_cost:.4g}",
            f"do-mpc {peer_cost:.4g}",
            f"{excess:+.2%}",
            "within 2 %",
            abs(excess) <= 0.02,
        ),
        Row(
            "nmpc commands on do-mpc's inputs", "", "", f"differ by {peer.disagreement:.2%} of range at most", "", None
        ),
    ]
