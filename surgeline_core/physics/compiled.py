"""CasADi functions called through fixed buffers, and compiled to machine code where that pays."""

from collections.abc import Callable, Sequence
from functools import cache

import casadi as ca
import numpy as np
import structlog

from surgeline_core.physics.machine_code import CompiledCall, NotCompiledError
from surgeline_core.physics.model import Expression
from surgeline_core.trace import Array

# A function that is shorter than this, and calls no other, takes about as long in the interpreter.
WORTH_COMPILING = 1000


@cache
def _say_once(why: str) -> None:
    structlog.get_logger().warning("the model runs in the interpreter, which is slower", why=why)


class BufferedFunction:
    """Write into `inputs`, call `run()`, read `outputs`. Matrices are flat and in column order.

    Pass `input_buffers` or `output_buffers` to share arrays with another function. No array may be both.
    Pass `compiled=False` for a function that is seldom run.
    """

    def __init__(
        self,
        inputs: Sequence[Expression],
        outputs: Sequence[Expression],
        input_buffers: Sequence[Array] = (),
        output_buffers: Sequence[Array] = (),
        *,
        compiled: bool = True,
    ) -> None:
        dense = [ca.densify(output) for output in outputs]
        self.function = ca.Function("buffered", list(inputs), dense, {"cse": True})
        self.inputs = [*input_buffers, *(np.zeros(symbol.numel()) for symbol in inputs[len(input_buffers) :])]
        self.outputs = [*output_buffers, *(np.zeros(symbol.numel()) for symbol in dense[len(output_buffers) :])]
        self.run = (compiled and self._compile()) or self._interpret()

    def _compile(self) -> Callable[[], None] | None:
        function = self.function
        if not function.is_a("SXFunction") or (
            function.n_instructions() < WORTH_COMPILING and not function.get_function()
        ):
            return None
        try:
            self._call = CompiledCall(function, [*self.inputs, *self.outputs])
        except NotCompiledError as error:
            _say_once(str(error))
            return None
        return self._call.run

    def _interpret(self) -> Callable[[], None]:
        self._buffer, run = self.function.buffer()
        for index, array in enumerate(self.inputs):
            self._buffer.set_arg(index, array.data)
        for index, array in enumerate(self.outputs):
            self._buffer.set_res(index, array.data)
        return run
