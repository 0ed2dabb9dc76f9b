"""Discretises a linearised model over the horizon, and eliminates its states."""

import math
from collections.abc import Sequence

import casadi as ca
import numpy as np

from controller_service.laws.base import SolveError
from surgeline_core.kernels.buffered import Buffer, BufferedMap, writer
from surgeline_core.physics.model import Expression
from surgeline_core.trace import Array

# The matrix exponential squares its result at least MIN_SQUARINGS times. It fails if it needs more than MAX_SQUARINGS.
MIN_SQUARINGS = 6
MAX_SQUARINGS = 40


def _times(left: Expression, right: Expression) -> Expression:
    """Return left·[right; 0 I]. Only the states change in an interval, so only their rows of a matrix are kept."""
    states = left.size1()
    return left[:, :states] @ right + ca.horzcat(ca.SX(states, states), left[:, states:])


def _taylor_exponential(matrix: Expression) -> Expression:
    """Return the states' rows of exp(S) ≈ I + S·(I + S/2·(I + S/3·(I + S/4))), given those of S."""
    identity = result = ca.SX.eye(matrix.size2())[: matrix.size1(), :]
    for order in (4, 3, 2, 1):
        result = identity + _times(matrix * (1 / order), result)
    return result


def _pattern_of_powers(pattern: ca.Sparsity) -> ca.Sparsity:
    """Return the entries that can be other than zero in any power of a matrix with this pattern."""
    matrix = ca.SX.sym("matrix", pattern)
    wider = pattern + _times(matrix, matrix).sparsity()
    return pattern if wider == pattern else _pattern_of_powers(wider)


class _SparseMatrices:
    """One sparse matrix for each interval. The array has a row for each nonzero, and a column for each interval.

    Attributes:
        one, matrix: For a `BufferedMap` over the intervals: the input for one interval, and the same as a matrix.
        every: For any other kernel: the input for all intervals. `at` gives its matrices.
    """

    def __init__(self, pattern: ca.Sparsity, count: int) -> None:
        self._pattern = pattern
        self.every = Buffer.zeros(pattern.nnz(), count)
        self.one = self.every.set_to(ca.SX.sym("nonzeros", pattern.nnz()))
        self.matrix = ca.SX(pattern, self.one.expression)

    def at(self, interval: int) -> Expression:
        return ca.SX(self._pattern, self.every.expression[:, interval])

    def set_to(self, matrix: Expression) -> Buffer:
        """Return the output of a `BufferedMap` over the intervals that stores this matrix."""
        return self.one.set_to(ca.vec(ca.project(matrix, self._pattern).nz[:]))


class Propagation:
    """Solves a linear model over consecutive intervals. With z = (states x, offsets of interval k, known values):

        dx/dt = rates[k]·z        outputs = outputs[k]·z

    The known values are what the caller supplies besides the offsets. Build kernels from `response`, and call
    `discretise` before they run.

    Args:
        steps: The duration of each interval, in s.
        rates, outputs: The two matrices, as expressions in the symbols of the next two arguments.
        by_interval: The inputs that differ between the intervals, as in `BufferedMap`.
        shared: The inputs that do not.

    Attributes:
        results: What `discretise` computes. They are inputs of each kernel that is built from `response`.
    """

    def __init__(
        self, steps: Array, rates: Expression, outputs: Expression, by_interval: list[Buffer], shared: Sequence[Buffer]
    ) -> None:
        self._count = count = len(steps)
        step = Buffer(ca.SX.sym("step"), steps.copy())
        exponents = _SparseMatrices(rates.sparsity(), count)  # M = rates[k]·steps[k]
        self._outputs = _SparseMatrices(outputs.sparsity(), count)
        row_sums = ca.sum2(ca.fabs(rates[:, : rates.size1()])) * step.expression
        results = [row_sums, exponents.set_to(rates * step.expression), self._outputs.set_to(outputs)]
        self._linearise = BufferedMap(count, [step, *by_interval], results, shared)

        # Scaling and squaring: exp(M) = exp(S)^(2ˢ), with S = M/2ˢ. The squarings write to two stacks in turn.
        factor = Buffer.zeros(1)
        self._set_factor = writer(factor.array)
        first_power = _taylor_exponential(exponents.matrix * factor.expression)
        pattern = _pattern_of_powers(first_power.sparsity())
        self._transitions, spare = _SparseMatrices(pattern, count), _SparseMatrices(pattern, count)
        self._exponential = BufferedMap(count, [exponents.one], [self._transitions.set_to(first_power)], [factor])
        self._two_squarings = [
            BufferedMap(count, [source.one], [target.set_to(_times(source.matrix, source.matrix))]).run
            for source, target in ((self._transitions, spare), (spare, self._transitions))
        ]
        self.results = [self._transitions.every, self._outputs.every]

    def discretise(self) -> None:
        """Evaluate both matrices, and the transition exp(rates[k]·steps[k]) of each interval.

        It suits any stiffness. Raises SolveError if the rates are not finite, or are too large.
        """
        self._linearise.run()
        norm = self._linearise.outputs[0].max()  # the largest ∞-norm of A·step
        if not norm < 2.0**MAX_SQUARINGS:  # also true for NaN
            raise SolveError("the model has no finite slope along the predicted path")
        # It is enough to scale the norm to 1: a mode that is so fast dies out in the squarings, and its error with it.
        pairs = (max(math.frexp(norm)[1], MIN_SQUARINGS) + 1) // 2
        self._set_factor(0.25**pairs)
        self._exponential.run()
        for square in self._two_squarings * pairs:
            square()

    def response(self, start: Expression, offsets: Expression, known: Expression) -> tuple[Expression, Expression]:
        """Return the expressions for (x, offsets) and for the outputs, each with a column for the end of each interval.

        Args:
            start: x at the start of the horizon.
            offsets: All the offsets, interval by interval.
            known: The known values.
        """
        x, points, outputs = start, [], []
        for k, held in enumerate(ca.vertsplit(offsets, offsets.numel() // self._count)):
            x = self._transitions.at(k) @ ca.vertcat(x, held, known)
            points.append(ca.vertcat(x, held))
            outputs.append(self._outputs.at(k) @ ca.vertcat(x, held, known))
        return ca.horzcat(*points), ca.horzcat(*outputs)


def unit_inputs(size: int) -> Buffer:
    """Return the input of a `BufferedMap` whose point j is unit vector j. Mapping a response over it gives its gain."""
    return Buffer(ca.SX.sym("unit", size), np.eye(size))
