"""A small dense QP, solved by DAQP from the active set of the previous scan."""

import math

import casadi as ca
import daqp
import numpy as np

from controller_service.laws.base import SolveError
from surgeline_core.physics.model import Expression, Signal
from surgeline_core.trace import Array
from surgeline_core.units import FRACTION, NUMBER

# The terms that a law which solves a QP shows.
QP_TERMS = (
    Signal("iterations", NUMBER, "Iterations of the QP solver in this scan"),
    Signal("least_margin", FRACTION, "The least surge margin that the plan predicts"),
)

UNBOUNDED = 1e30  # DAQP's value for an open side of a constraint
_SOFT = 8  # DAQP's flag for a soft constraint
_ITERATION_LIMIT = -4  # one of DAQP's exit statuses
_FAILURES = {-1: "is infeasible", -2: "cycles", _ITERATION_LIMIT: "needs too many iterations", -5: "is not convex"}


def within_unbounded(bounds: Expression) -> Expression:
    """Return the expression for bounds in which ±UNBOUNDED stands for an infinite side. NaN stays NaN."""
    return ca.if_else(ca.fabs(bounds) > UNBOUNDED, ca.sign(bounds) * UNBOUNDED, bounds)


class Qp:
    """A quadratic program of fixed shape. Fill its arrays in place, and call `solve`.

        minimise    ½·xᵀ·hessian·x + gradientᵀ·x + ½·Σ s²
        subject to  low[on_unknowns] ≤ x            ≤ high[on_unknowns]
                    low[on_hard]     ≤ hard @ x     ≤ high[on_hard]
                    low[on_soft]     ≤ soft @ x − s ≤ high[on_soft]

    s is the violation of each soft row. To weight a violation, multiply its row and its bounds by the weight.

    Args:
        size: The number of unknowns x.
        hard_rows: The number of rows of `hard`.
        soft_rows: The number of rows of `soft`.
        max_iterations: A solve fails if it needs more iterations than this.

    Attributes:
        iterations: The iterations of the last solve.
    """

    def __init__(self, size: int, hard_rows: int, soft_rows: int, max_iterations: int) -> None:
        total = size + hard_rows + soft_rows
        self.on_unknowns = slice(size)
        self.on_hard = slice(size, size + hard_rows)
        self.on_soft = slice(size + hard_rows, total)

        # All the arrays are views of one buffer, so that one product in each scan shows whether they are finite.
        # Its layout is: low, high, hessian, hard, soft, gradient.
        self._numbers = np.ones(2 * total + (total + 1) * size)
        self.low, self.high = self._numbers[: 2 * total].reshape(2, total)
        matrices = self._numbers[2 * total :].reshape(-1, size)
        self.hessian = matrices[:size]
        self._rows = matrices[size:total]
        self.hard = self._rows[:hard_rows]
        self.soft = self._rows[hard_rows:]
        self.gradient = matrices[total]

        # DAQP needs a valid problem for its set-up.
        self.hessian[:] = np.eye(size)
        self.gradient[:] = 0.0
        self.low[:] = -UNBOUNDED
        self.high[:] = UNBOUNDED
        self._flags = np.zeros(total, dtype=np.intc)
        self._flags[self.on_soft] = _SOFT
        self._solver = daqp.Model()
        self._solver.setup(self.hessian, self.gradient, self._rows, self.high, self.low, self._flags.copy())
        self._solver.settings = {"iter_limit": max_iterations, "primal_tol": 1e-8}
        self._solver.soft_weights(rho_l=np.ones(total), rho_u=np.ones(total))
        self.iterations = 0
        self.reset()

    def reset(self) -> None:
        """Discard the active set, so that the next solve is a cold start."""
        self._cold_start = True

    def set_hard_rows(self, rows: Array, low: Array, high: Array) -> None:
        """Set the hard constraints low ≤ rows @ x ≤ high."""
        self.hard[:] = rows
        self.low[self.on_hard] = low
        self.high[self.on_hard] = high

    def soften(self, low: Array, high: Array, weights: Array) -> None:
        """Set the bounds of the soft rows. A bound may be infinite.

        `weights` are the factors that the rows of `soft` already include. The bounds are multiplied by them here.
        """
        self.low[self.on_soft] = np.maximum(low * weights, -UNBOUNDED).ravel()
        self.high[self.on_soft] = np.minimum(high * weights, UNBOUNDED).ravel()

    def solve(self) -> Array:
        """Return the optimal x. Raises SolveError.

        After too many iterations, the next call continues from where this one stopped. After any other failure of the
        solver, it makes a cold start.
        """
        if not math.isfinite(self._numbers.dot(self._numbers)):
            raise SolveError("the prediction is not finite")
        flags = self._flags.copy() if self._cold_start else None  # new flags clear DAQP's active set
        status = self._solver.update(self.hessian, self.gradient, self._rows, self.high, self.low, flags)
        if status >= 0:
            solution, _, status, info = self._solver.solve()
            self.iterations = info["iterations"]
        self._cold_start = status < 0 and status != _ITERATION_LIMIT
        if status < 0:
            raise SolveError(f"the QP {_FAILURES.get(status, f'ended with status {status}')}")
        return solution
