"""A small dense QP, solved by DAQP from the active set of the previous scan."""

import math

import daqp
import numpy as np

from controller_service.laws.base import SolveError
from surgeline_core.trace import Array

UNBOUNDED = 1e30
_SOFT = 8
_CAUSES = {-1: "is infeasible", -2: "cycles", -4: "needs too many iterations", -5: "is not convex"}


class Qp:
    """Minimise ½·xᵀ·hessian·x + gradientᵀ·x + ½·Σ (violation of each soft row)².

    Fill the arrays in place and call `solve`. `low` and `high` bound x itself, then `hard @ x`, then `soft @ x`;
    the slices `on_unknowns`, `on_hard` and `on_soft` pick those parts. Scale a soft row to weigh it.
    """

    def __init__(self, size: int, hard_rows: int, soft_rows: int, max_iterations: int) -> None:
        total = size + hard_rows + soft_rows
        self.on_unknowns, self.on_hard = slice(size), slice(size, size + hard_rows)
        self.on_soft = slice(size + hard_rows, total)
        # All the numbers lie in one array, so that one sum tells whether they are finite.
        self._numbers = np.ones((total + 1) * size + 2 * total)
        matrices, (self.low, self.high) = self._numbers[2 * total :], self._numbers[: 2 * total].reshape(2, total)
        self.hessian, self._rows, (self.gradient,) = np.split(matrices.reshape(-1, size), [size, total])
        self.hessian[:], self.gradient[:], self.low[:], self.high[:] = np.eye(size), 0.0, -UNBOUNDED, UNBOUNDED
        self.hard, self.soft = self._rows[:hard_rows], self._rows[hard_rows:]
        self._kinds = np.zeros(total, dtype=np.intc)
        self._kinds[self.on_soft] = _SOFT
        self._solver = daqp.Model()
        self._solver.setup(self.hessian, self.gradient, self._rows, self.high, self.low, self._kinds.copy())
        self._solver.settings = {"iter_limit": max_iterations, "primal_tol": 1e-8}
        self._solver.soft_weights(rho_l=np.ones(total), rho_u=np.ones(total))
        self.iterations = 0
        self.reset()

    def reset(self) -> None:
        """Forget the active set."""
        self._cold = True

    def soften(self, low: Array, high: Array, weights: Array) -> None:
        """Set the bounds of the soft rows, which have been scaled by `weights`. A bound may be infinite."""
        self.low[self.on_soft] = np.maximum(low * weights, -UNBOUNDED).ravel()
        self.high[self.on_soft] = np.minimum(high * weights, UNBOUNDED).ravel()

    def solve(self) -> Array:
        """Raises SolveError. After too many iterations, the next call goes on from where this one stopped."""
        problem = (self.hessian, self.gradient, self._rows, self.high, self.low)
        if not math.isfinite(self._numbers.sum()):
            raise SolveError("the prediction is not finite")
        status = self._solver.update(*problem, self._kinds.copy() if self._cold else None)
        if status >= 0:
            solution, _, status, info = self._solver.solve()
            self.iterations = info["iterations"]
        self._cold = status < 0 and status != -4
        if status < 0:
            raise SolveError(f"the QP {_CAUSES.get(status, f'ended with status {status}')}")
        return solution
