"""`nmpc` against do-mpc: collocation, and IPOPT to convergence from a warm start. Its time is `make_step` alone."""

import time
import warnings

import casadi as ca
import numpy as np

from benchmarks.nmpc_comparison import DURATION, Peer, compare
from benchmarks.table import Row
from controller_service.laws.base import Situation, SolveError
from controller_service.laws.nmpc import NmpcTuning
from surgeline_core.config.validated import Config
from surgeline_core.trace import Array


class DoMpc(Peer):
    def __init__(self, config: Config, tuning: NmpcTuning) -> None:
        super().__init__(config, tuning)
        with warnings.catch_warnings(action="ignore"):  # about its optional parts
            import do_mpc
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

    def engage(self, situation: Situation) -> None:
        super().engage(situation)
        self._mpc.x0, self._mpc.u0 = self.scaled_state(situation), situation.applied / self.moves.scale
        self._mpc.set_initial_guess()

    def peer_plan(self, situation: Situation) -> tuple[Array, float]:
        mpc, state = self._mpc, self.scaled_state(situation)
        aims, low, high = self.history[-1]
        rows = [
            [step, *self.disturbances(situation), *references, *aims, *np.clip([*low, *high], -1e9, 1e9)]
            for step, references in zip(self.horizon.steps, self.goals.references.array, strict=True)
        ]
        self._given.master, mpc.u0 = ca.DM(np.ravel([*rows, rows[-1]])), situation.applied / self.moves.scale
        began = time.perf_counter()
        mpc.make_step(state)
        seconds = time.perf_counter() - began
        if not mpc.solver_stats["success"]:
            raise SolveError(mpc.solver_stats["return_status"])
        return ca.horzcat(*mpc.opt_x_num["_u", :, 0]).full().T, seconds


def measure(duration: float = DURATION) -> list[Row]:
    return compare(DoMpc, "do-mpc", 20, duration)
