"""`nmpc` against acados: one real-time iteration in C. Its time is its own `time_tot`, with no Python around it."""

import sys
from contextlib import chdir, redirect_stdout
from tempfile import TemporaryDirectory
from typing import Any

import casadi as ca
import numpy as np

from benchmarks.nmpc_comparison import DURATION, Peer, compare
from benchmarks.peers.acados_library import acados_template
from benchmarks.table import Row
from controller_service.laws.base import Situation, SolveError
from controller_service.laws.nmpc import NmpcTuning
from surgeline_core.config.validated import Config
from surgeline_core.trace import Array

OPTIONS = {
    "nlp_solver_type": "SQP_RTI",
    "hessian_approx": "GAUSS_NEWTON",
    "integrator_type": "LIFTED_IRK",
    "sim_method_num_stages": 1,  # the default of 4 takes 1.7 times as long, for 0.2 % less cost
    "qp_solver": "FULL_CONDENSING_HPIPM",
    "qp_solver_warm_start": 2,
    **{f"qp_solver_tol_{residual}": 1e-4 for residual in ("stat", "eq", "ineq", "comp")},
}


class Acados(Peer):
    """Its states are the scaled states and the commands, and its controls are the moves.

    So a command ramps through an interval, where ours steps. To model a step would cost acados one more state.
    """

    def __init__(self, config: Config, tuning: NmpcTuning) -> None:
        super().__init__(config, tuning)
        acados = acados_template()
        problem = acados.AcadosOcp()
        self._add_model_and_cost(problem)
        self._add_bounds(problem)
        problem.dims.N = self.horizon.count
        problem.solver_options.tf = self.horizon.ends[-1]
        problem.solver_options.time_steps = self.horizon.steps
        for name, value in OPTIONS.items():
            setattr(problem.solver_options, name, value)
        with TemporaryDirectory() as folder, chdir(folder), redirect_stdout(sys.stderr):
            problem.code_export_directory = f"{folder}/code"
            self._solver = acados.AcadosOcpSolver(problem, verbose=False)
        self._set_stages()

    def _add_model_and_cost(self, problem: Any) -> None:
        dynamics, tracked, model = self.config.dynamics, len(self.config.setpoints), problem.model
        x, shares, moves = ca.SX.sym("x", dynamics.x.numel()), *(ca.SX.sym(n, dynamics.u.numel()) for n in "uv")
        step, d = ca.SX.sym("step"), ca.SX.sym("d", dynamics.d.numel())
        low, high = (ca.SX.sym(name, len(self.goals.high)) for name in ("low", "high"))
        arguments = x * dynamics.typical, shares * self.moves.scale, d
        model.name, model.x, model.u, model.p = "train", ca.vertcat(x, shares), moves, ca.vertcat(step, d, low, high)
        model.xdot = ca.SX.sym("xdot", model.x.numel())
        model.f_expl_expr = ca.vertcat(dynamics.derivative(*arguments) / dynamics.typical, moves / step)
        model.f_impl_expr = model.xdot - model.f_expl_expr
        problem.parameter_values = np.ones(model.p.numel())

        # A soft limit is a residual, which is quicker for acados than a constraint with a slack variable.
        outputs = dynamics.signals(*arguments)[[dynamics.index[name] for name in self.goals.outputs]]
        limited = outputs[tracked:]
        violations = limited - ca.fmin(ca.fmax(limited, low), high)
        model.cost_y_expr_e = ca.vertcat(outputs[:tracked], violations, shares)
        model.cost_y_expr = ca.vertcat(model.cost_y_expr_e, moves)
        cost = problem.cost
        cost.cost_type = cost.cost_type_e = "NONLINEAR_LS"
        cost.W, cost.W_e = np.eye(model.cost_y_expr.numel()), np.eye(model.cost_y_expr_e.numel())
        cost.yref, cost.yref_e = np.zeros(len(cost.W)), np.zeros(len(cost.W_e))

    def _add_bounds(self, problem: Any) -> None:
        bounds, states, commands = problem.constraints, len(self.config.dynamics.typical), len(self.moves.scale)
        bounds.x0 = np.zeros(states + commands)
        bounds.idxbx = bounds.idxbx_e = states + np.arange(commands)
        bounds.lbx, bounds.ubx = bounds.lbx_e, bounds.ubx_e = self.moves.range
        bounds.idxbu, bounds.lbu, bounds.ubu = np.arange(commands), -np.ones(commands), np.ones(commands)

    def _set_stages(self) -> None:
        """Stage k has the move into interval k, and the outputs and commands at the end of interval k − 1."""
        solver, count = self._solver, self.horizon.count
        at_ends = np.hstack([self.error_weights, self.limit_weights, self.recycle_weights]) ** 2
        for k, step in enumerate(self.horizon.steps):
            weights = np.append(at_ends[k - 1] if k else 0 * at_ends[0], self.move_weights[k] ** 2)
            solver.cost_set(k, "W", np.diag(weights / step), api="new")  # acados multiplies a stage's cost by its step
            solver.constraints_set(k, "lbu", -self.moves.fall[k])
            solver.constraints_set(k, "ubu", self.moves.rise[k])
        solver.cost_set(count, "W", np.diag(at_ends[-1]), api="new")

    def _present(self, situation: Situation) -> Array:
        return np.append(self.scaled_state(situation), situation.applied / self.moves.scale)

    def engage(self, situation: Situation) -> None:
        super().engage(situation)
        for k in range(self.horizon.count + 1):
            self._solver.set(k, "x", self._present(situation))

    def peer_plan(self, situation: Situation) -> tuple[Array, float]:
        solver, count = self._solver, self.horizon.count
        aims, low, high = self.history[-1]
        parameters = [*self.disturbances(situation), *np.clip([*low, *high], -1e9, 1e9)]
        for k in range(count + 1):
            solver.set(k, "p", np.array([self.horizon.steps[min(k, count - 1)], *parameters]))
            wanted = [*self.goals.references.array[max(k - 1, 0)], *np.zeros_like(low), *aims]
            solver.set(k, "yref", np.append(wanted, np.zeros(len(aims) if k < count else 0)))
        for side in ("lbx", "ubx"):
            solver.set(0, side, self._present(situation))
        if status := solver.solve():
            raise SolveError(f"acados ended with status {status}")
        plan = np.array([solver.get(k + 1, "x")[-len(aims) :] for k in range(count)])
        return plan, float(np.sum(solver.get_stats("time_tot")))


def measure(duration: float = DURATION) -> list[Row]:
    return compare(Acados, "acados", 1, duration)
