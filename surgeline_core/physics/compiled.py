"""CasADi functions called through fixed buffers, which is some 30 times faster than an ordinary call."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from surgeline_core.physics.model import Expression
from surgeline_core.trace import Array


class BufferedFunction:
    """Write into `inputs`, call `run()`, read `outputs`. Matrices are flat and in column order.

    Pass `input_buffers` or `output_buffers` to share arrays with another function. No array may be both.
    Merging repeated terms takes seconds for a long integration, which has none: pass `merge=False` there.
    """

    def __init__(
        self,
        inputs: Sequence[Expression],
        outputs: Sequence[Expression],
        input_buffers: Sequence[Array] = (),
        output_buffers: Sequence[Array] = (),
        *,
        merge: bool = True,
    ) -> None:
        dense = [ca.densify(output) for output in outputs]
        self.function = ca.Function("buffered", list(inputs), dense, {"cse": merge})
        self.inputs = [*input_buffers, *(np.zeros(symbol.numel()) for symbol in inputs[len(input_buffers) :])]
        self.outputs = [*output_buffers, *(np.zeros(symbol.numel()) for symbol in dense[len(output_buffers) :])]
        self._buffer, self.run = self.function.buffer()
        for index, array in enumerate(self.inputs):
            self._buffer.set_arg(index, array.data)
        for index, array in enumerate(self.outputs):
            self._buffer.set_res(index, array.data)
