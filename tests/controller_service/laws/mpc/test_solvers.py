"""The QP and LP wrappers, against SciPy."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

from controller_service.laws.base import SolveError
from controller_service.laws.mpc.lp import Lp
from controller_service.laws.mpc.qp import Qp


def fill(qp, seed):
    random = np.random.default_rng(seed)
    root = random.normal(size=(8, 6))
    qp.hessian[:], qp.gradient[:] = root.T @ root, 10 * random.normal(size=6)
    qp.hard[:], qp.soft[:] = random.normal(size=(2, 6)), 3 * random.normal(size=(3, 6))
    qp.low[:8], qp.high[:8] = -0.5, 0.5
    qp.soften(np.array([0.2, -np.inf, -0.1]), np.array([np.inf, -0.3, 0.1]), np.ones(3))


def reference(qp):
    def cost(x):
        violation = qp.soft @ x - np.clip(qp.soft @ x, qp.low[qp.on_soft], qp.high[qp.on_soft])
        return x @ qp.hessian @ x / 2 + qp.gradient @ x + violation @ violation / 2

    rows = LinearConstraint(qp.hard, -0.5, 0.5)
    return minimize(cost, np.zeros(6), method="SLSQP", bounds=[(-0.5, 0.5)] * 6, constraints=rows, tol=1e-12).x


def test_warm_started_qps_have_the_right_solutions():
    qp = Qp(6, 2, 3, 100)
    for seed in range(8):
        fill(qp, seed)
        assert qp.solve() == pytest.approx(reference(qp), abs=1e-4)
    qp.solve()
    assert qp.iterations == 1


def test_the_iteration_cap_fails_the_solve_and_later_calls_finish_it():
    qp, failures = Qp(6, 2, 3, 4), 0
    fill(qp, 0)
    for _ in range(10):
        try:
            solution = qp.solve()
            break
        except SolveError as error:
            assert "too many iterations" in str(error)
            failures += 1
    assert failures
    assert solution == pytest.approx(reference(qp), abs=1e-4)


def test_a_qp_recovers_from_bad_problems():
    qp = Qp(6, 2, 3, 100)
    fill(qp, 1)
    qp.gradient[0] = np.nan
    with pytest.raises(SolveError, match="not finite"):
        qp.solve()
    fill(qp, 1)
    qp.low[qp.on_hard], qp.high[qp.on_hard] = 100, 101
    with pytest.raises(SolveError, match="infeasible"):
        qp.solve()
    fill(qp, 1)
    assert qp.solve() == pytest.approx(reference(qp), abs=1e-4)


def test_an_lp_takes_the_cheap_way_first_and_reports_what_it_cannot_do():
    lp = Lp(np.array([1.0, 3.0]), np.array([1.0, 2.0]), np.array([[1.0, 1.0]]), 50)
    assert lp.solve(np.array([1.5]), np.array([np.inf])) == pytest.approx([1.0, 0.5])
    with pytest.raises(SolveError, match="Infeasible"):
        lp.solve(np.array([4.0]), np.array([5.0]))
    with pytest.raises(SolveError, match="not finite"):
        lp.solve(np.array([np.nan]), np.array([5.0]))
    assert lp.solve(np.array([0.5]), np.array([5.0])) == pytest.approx([0.5, 0.0])
