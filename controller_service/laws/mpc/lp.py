"""A linear program whose row bounds change in each scan, solved by HiGHS from the previous basis."""

import highspy
import numpy as np
import scipy  # its parts load at first use, so the server process never pays for them

from controller_service.laws.base import SolveError
from surgeline_core.trace import Array

# The dual simplex method restarts well after a change of bounds. One thread and no time limit keep it repeatable.
_OPTIONS = {"output_flag": False, "solver": "simplex", "simplex_strategy": 1, "presolve": "off", "parallel": "off"}


class Lp:
    """Minimises costs @ x, subject to 0 ≤ x ≤ most and low ≤ rows @ x ≤ high. `solve` takes `low` and `high`.

    Attributes:
        iterations: The simplex iterations of the last solve. A solve fails if it needs more than `max_iterations`.
    """

    def __init__(self, costs: Array, most: Array, rows: Array, max_iterations: int) -> None:
        self._solver = solver = highspy.Highs()
        for option, value in (_OPTIONS | {"threads": 1, "simplex_iteration_limit": max_iterations}).items():
            solver.setOptionValue(option, value)
        count = len(rows)
        sparse = scipy.sparse.csr_array(rows)
        solver.addVars(len(costs), np.zeros(len(costs)), most)
        solver.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)
        # The bounds of ±1 are placeholders, which `solve` replaces.
        solver.addRows(count, -np.ones(count), np.ones(count), sparse.nnz, sparse.indptr, sparse.indices, sparse.data)
        self.iterations = 0

    def reset(self) -> None:
        """Discard the basis, so that the next solve is a cold start."""
        self._solver.clearSolver()

    def start_from(self, other: "Lp") -> None:
        """Take over the basis of a program of the same shape, if it has one."""
        if (basis := other._solver.getBasis()).valid:
            self._solver.setBasis(basis)

    def solve(self, low: Array, high: Array) -> Array:
        """Return the optimal x for these bounds of the rows. A side may be infinite. Raises SolveError."""
        if not ((low < np.inf) & (high > -np.inf)).all():
            raise SolveError("the prediction is not finite")
        solver = self._solver
        for row, bounds in enumerate(zip(low.tolist(), high.tolist(), strict=True)):
            solver.changeRowBounds(row, *bounds)
        solver.run()
        self.iterations = solver.getInfo().simplex_iteration_count
        if (status := solver.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
            raise SolveError(f"the LP ended with: {solver.modelStatusToString(status)}")
        return np.array(solver.getSolution().col_value)
