"""The three kinds of kernel. Each reads and writes fixed arrays, so `run()` takes no arguments and allocates nothing.

Write into the arrays in place, because a kernel keeps their addresses. A matrix is stored row by row, as in NumPy. No
array may be both an input and an output of one kernel.
"""

import math
import struct
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import structlog

from surgeline_core.kernels.machine_code import Argument, compile_call
from surgeline_core.kernels.operations import NotCompiledError
from surgeline_core.trace import Array

LANES = 4  # the numbers in one AVX register; on another processor, LLVM splits them


class Buffer(NamedTuple):
    """A CasADi symbol or expression, and the array that holds its value. Kernels pass values on through buffers."""

    expression: Any
    array: Array

    @classmethod
    def of(cls, array: Array) -> "Buffer":
        """Return new symbols for a vector or a matrix."""
        return cls(ca.SX.sym("buffer", *array.shape), array)

    @classmethod
    def zeros(cls, *shape: int) -> "Buffer":
        """Return new symbols, with a new array."""
        return cls.of(np.zeros(shape))

    def set_to(self, expression: Any) -> "Buffer":
        """Return the output of a kernel that writes `expression` into this buffer's array."""
        return Buffer(expression, self.array)


def writer(array: Array) -> Callable[..., None]:
    """Return a function that stores its arguments in the array. That is three times as fast as `array[:] = list`."""
    return partial(struct.Struct(f"{array.size}d").pack_into, array.data, 0)


def _with_arrays(items: Sequence[Any], *points: int) -> tuple[list[Any], list[Array]]:
    """Return each item's expression as a flat vector, and its array, which is new unless the item is a `Buffer`."""
    expressions, arrays, count = [], [], math.prod(points)
    for item in items:
        expression = ca.vec(ca.densify(ca.SX(item.expression if isinstance(item, Buffer) else item)).T)
        size = expression.numel()
        array = item.array if isinstance(item, Buffer) else np.zeros((size, *points))
        # Machine code checks no bounds.
        if array.size != size * count or array.dtype != np.float64 or not array.flags.c_contiguous:
            raise ValueError(f"{size * count} floats in one block are needed, not an array of shape {array.shape}")
        expressions.append(expression)
        arrays.append(array)
    return expressions, arrays


@cache
def _warn_once(why: str) -> None:
    """Warn that the interpreter is used. The cache limits this to one warning for each reason."""
    structlog.get_logger().warning("the model runs in the interpreter, which is slower", why=why)


def _compiled(
    function: ca.Function, arguments: Sequence[Argument], last: int = 0, lanes: int = 1
) -> Callable[[], None] | None:
    """As `compile_call`, but return None and log the reason if the function cannot be compiled."""
    try:
        return compile_call(function, arguments, last, lanes)
    except NotCompiledError as error:
        _warn_once(str(error))
        return None


def _interpreted(function: ca.Function, inputs: Sequence[Array], outputs: Sequence[Array]) -> Callable[[], None]:
    """Return a call of CasADi's interpreter on these arrays, which keeps them alive."""
    memory, evaluate = function.buffer()
    for index, array in enumerate(inputs):
        memory.set_arg(index, array.reshape(-1).data)
    for index, array in enumerate(outputs):
        memory.set_res(index, array.reshape(-1).data)
    run: Any = partial(evaluate)
    run.keeps_alive = memory, function, inputs, outputs
    return run


class BufferedFunction:
    """A kernel that evaluates expressions once. Write into `inputs`, call `run()`, and read `outputs`.

    Args:
        inputs: The symbols that it takes. Each gets a new flat array, unless it is given as a `Buffer`.
        outputs: The expressions that it computes, likewise.
        compiled: False for a function that seldom runs, which saves the time to compile it.

    Attributes:
        write_first_input: The `writer` of `inputs[0]`.
    """

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any], *, compiled: bool = True) -> None:
        symbols, self.inputs = _with_arrays(inputs)
        expressions, self.outputs = _with_arrays(outputs)
        function = ca.Function("kernel", symbols, expressions, {"cse": True})
        arguments = [Argument(array) for array in (*self.inputs, *self.outputs)]
        self.run = (compiled and _compiled(function, arguments)) or _interpreted(function, self.inputs, self.outputs)
        self.write_first_input = writer(self.inputs[0])

    def __call__(self, *values: float) -> list[Any]:
        """Run with these values as the first input, and return the first output."""
        self.write_first_input(*values)
        self.run()
        return self.outputs[0].tolist()


class BufferedMap:
    """A kernel that evaluates the same expressions at `count` independent points, several of them at a time.

    The array of an input or an output has a row for each element, and a column for each point.

    Args:
        count: The number of points.
        inputs: The symbols that differ between the points. Each gets a new array, unless it is given as a `Buffer`.
        outputs: The expressions for one point, likewise.
        shared: The inputs that are the same at every point. Their arrays are as in `BufferedFunction`.
    """

    def __init__(self, count: int, inputs: Sequence[Any], outputs: Sequence[Any], shared: Sequence[Any] = ()) -> None:
        symbols, self.inputs = _with_arrays(inputs, count)
        shared_symbols, self.shared = _with_arrays(shared)
        expressions, self.outputs = _with_arrays(outputs, count)
        function = ca.Function("kernel", [*shared_symbols, *symbols], expressions, {"cse": True})
        arguments = [Argument(array) for array in self.shared]
        arguments += [Argument(array, stride=1, spacing=count) for array in (*self.inputs, *self.outputs)]
        lanes = LANES if count >= LANES else 1
        self.run = _compiled(function, arguments, count - lanes, lanes) or self._interpreted(function, count)

    def _interpreted(self, function: ca.Function, count: int) -> Callable[[], None]:
        # CasADi stores a matrix column by column, so it sees each array transposed.
        shared = [ca.MX.sym("shared", array.size) for array in self.shared]
        inputs = [ca.MX.sym("input", count, array.size // count) for array in self.inputs]
        at_each_point = [*(ca.repmat(symbol, 1, count) for symbol in shared), *(symbol.T for symbol in inputs)]
        outputs = [output.T for output in function.map(count).call(at_each_point)]
        return _interpreted(ca.Function("map", [*shared, *inputs], outputs), [*self.shared, *self.inputs], self.outputs)


class BufferedRecurrence:
    """A kernel that takes `count` steps: states[k + 1], results[k] = step(states[k], parameters, rows[k]).

    Write `states[0]`, `parameters` and `rows`, and call `run()`. The arguments and results of `step` are dense vectors.
    """

    def __init__(self, step: ca.Function, count: int) -> None:
        self.states = np.zeros((count + 1, step.numel_in(0)))
        self.parameters = np.zeros(step.numel_in(1))
        self.rows = np.zeros((count, step.numel_in(2)))
        self.results = np.zeros((count, step.numel_out(1)))
        inputs, outputs = [self.states, self.parameters, self.rows], [self.states[1:], self.results]
        arguments = [Argument(array, stride=array.shape[1] if array.ndim > 1 else 0) for array in (*inputs, *outputs)]
        self.run = _compiled(step, arguments, count - 1) or self._interpreted(step, count)

    def _interpreted(self, step: ca.Function, count: int) -> Callable[[], None]:
        state, parameters = ca.MX.sym("state", step.numel_in(0)), ca.MX.sym("parameters", step.numel_in(1))
        rows = ca.MX.sym("rows", step.numel_in(2), count)
        steps = step.mapaccum("steps", count, {"base": max(count, 2)})
        function = ca.Function("recurrence", [state, parameters, rows], steps.call([state, parameters, rows]))
        return _interpreted(function, [self.states[0], self.parameters, self.rows], [self.states[1:], self.results])
