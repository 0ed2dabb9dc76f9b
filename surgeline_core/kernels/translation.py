"""Translating a CasADi SX function to LLVM IR, one instruction at a time and in the same order.

The constants are not part of the IR. They are in a table that the code reads, so models that differ only in their
parameters share one piece of machine code.

The IR's entry point runs the function at the positions 0 to `last`. Its one argument is a table of 64-bit integers:

    last, the address of the constants, and then an address and a stride in bytes for each input and each output

At each position, an argument lies at address + position·stride. With several lanes, one pass covers as many positions.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import casadi as ca

from surgeline_core.kernels.operations import NotCompiledError, declarations, real_type, template

ENTRY = "entry"


class Translation(NamedTuple):
    """A function as LLVM IR.

    Attributes:
        text: The IR.
        constants: The table of constants.
        longest_body: The number of CasADi instructions in the longest of the functions that the IR defines.
    """

    text: str
    constants: list[float]
    longest_body: int


class _Place(NamedTuple):
    """An array in the IR. Its elements are `spacing` numbers apart. With a spacing of 1, all lanes share an element."""

    pointer: str
    spacing: int


class _Translator:
    """Collects the IR of a function, and of all functions that it calls.

    Each IR function takes the constants, then one pointer for each input, and then one for each output. In its body,
    %aN is argument N, and %vK is the result of instruction K.
    """

    def __init__(self, lanes: int) -> None:
        self._lanes = lanes
        self._real = real_type(lanes)
        self._names: dict[int, str] = {}
        self.parts = declarations(lanes)
        self.constants: list[float] = []
        self.longest_body = 0

    def define(self, function: ca.Function, spacings: Sequence[int]) -> str:
        """Add the function unless it is there already, and return its name. `spacings` are those of its arguments."""
        if not function.is_a("SXFunction"):  # such as a lookup table, or a callback into Python
            raise NotCompiledError(f"a call of a function of the class {function.class_name()} is not supported")
        if (key := hash(function)) not in self._names:
            self._names[key] = name = f"@f{len(self._names)}"
            self.longest_body = max(self.longest_body, function.n_instructions())
            arguments = [_Place(f"%a{i}", spacing) for i, spacing in enumerate(spacings)]
            signature = "".join(f", ptr {argument.pointer}" for argument in arguments)
            body = self._body(function, arguments[: function.n_in()], arguments[function.n_in() :])
            self.parts += [
                f"define internal void {name}(ptr %constants{signature}) nounwind {{",
                *body,
                "ret void",
                "}",
            ]
        return self._names[key]

    def _body(self, function: ca.Function, inputs: list[_Place], outputs: list[_Place]) -> list[str]:
        lines: list[str] = []
        values: dict[int, str] = {}  # the IR value that each place in CasADi's work vector holds at present
        nodes = None  # only a call needs them
        for k in range(function.n_instructions()):
            operation = function.instruction_id(k)
            reads = function.instruction_input(k)
            writes = function.instruction_output(k)
            result = f"%v{k}"
            if operation == ca.OP_OUTPUT:
                lines.append(self._store(outputs[writes[0]], writes[1], values[reads[0]], result))
                continue
            if operation == ca.OP_CALL:
                if nodes is None:
                    nodes = function.instructions_sx()
                results = self._call(nodes[k].which_function(), [values[i] for i in reads], result, lines)
                values |= dict(zip(writes, results, strict=True))
                continue
            if operation == ca.OP_INPUT:
                lines.append(self._load(inputs[reads[0]], reads[1], result))
            elif operation == ca.OP_CONST:
                lines.append(self._load(_Place("%constants", 1), len(self.constants), result))
                self.constants.append(function.instruction_constant(k))
            else:
                lines.append(template(operation, self._lanes).format(result, values[reads[0]], values[reads[-1]]))
            values[writes[0]] = result
        return lines

    def _call(self, callee: ca.Function, operands: list[str], label: str, lines: list[str]) -> list[str]:
        """Add the IR of a call to `lines`, and return the IR values of its results.

        The operands and the results pass through one array on the stack, which is named `label`.
        """
        sizes = [*map(callee.nnz_in, range(callee.n_in())), *map(callee.nnz_out, range(callee.n_out()))]
        *starts, total = accumulate(sizes, initial=0)
        stack = _Place(label, self._lanes)
        lines.insert(0, f"{label} = alloca double, i32 {total * self._lanes}")
        lines += [self._store(stack, i, operand, f"{label}.{i}") for i, operand in enumerate(operands)]
        lines += [_address(stack, start, f"{label}.a{i}") for i, start in enumerate(starts)]
        pointers = "".join(f", ptr {label}.a{i}.at" for i in range(len(starts)))
        lines.append(f"call void {self.define(callee, [self._lanes] * len(sizes))}(ptr %constants{pointers})")
        lines += [self._load(stack, i, f"{label}.{i}") for i in range(len(operands), total)]
        return [f"{label}.{i}" for i in range(len(operands), total)]

    def _load(self, array: _Place, element: int, result: str) -> str:
        """Return the IR for `result = array[element]`."""
        address, real = _address(array, element, result), self._real
        if array.spacing >= self._lanes:
            return f"{address}\n{result} = load {real}, ptr {result}.at, align 8"
        return (
            f"{address}\n{result}.one = load <1 x double>, ptr {result}.at\n{result} = shufflevector "
            f"<1 x double> {result}.one, <1 x double> poison, <{self._lanes} x i32> zeroinitializer"
        )

    def _store(self, array: _Place, element: int, value: str, label: str) -> str:
        """Return the IR for `array[element] = value`. `label` is a unique name."""
        return f"{_address(array, element, label)}\nstore {self._real} {value}, ptr {label}.at, align 8"


def _address(array: _Place, element: int, label: str) -> str:
    """Return the IR that names an element's address `<label>.at`."""
    return f"{label}.at = getelementptr double, ptr {array.pointer}, i32 {element * array.spacing}"


def _entry_point(function: str, arguments: int, lanes: int) -> list[str]:
    """Return the IR of the loop over the positions. Its last pass overlaps the one before, if the lanes do not fit."""

    def from_table(name: str, kind: str, index: int) -> str:
        return f"{name}.at = getelementptr i64, ptr %table, i32 {index}\n{name} = load {kind}, ptr {name}.at"

    lines = [f"define void @{ENTRY}(ptr %table) nounwind {{", "start:"]
    lines += [from_table("%last", "i64", 0), from_table("%constants", "ptr", 1), "br label %pass", "pass:"]
    lines.append("%position = phi i64 [0, %start], [%next, %pass]")
    for i in range(arguments):
        lines += [from_table(f"%address{i}", "ptr", 2 + 2 * i), from_table(f"%stride{i}", "i64", 3 + 2 * i)]
        lines.append(f"%offset{i} = mul i64 %position, %stride{i}")
        lines.append(f"%a{i} = getelementptr i8, ptr %address{i}, i64 %offset{i}")
    return [
        *lines,
        f"call void {function}(ptr %constants{''.join(f', ptr %a{i}' for i in range(arguments))})",
        f"%ahead = add i64 %position, {lanes}",
        "%beyond = icmp sgt i64 %ahead, %last",
        "%next = select i1 %beyond, i64 %last, i64 %ahead",
        "%done = icmp eq i64 %position, %last",
        "br i1 %done, label %end, label %pass",
        "end:",
        "ret void",
        "}",
    ]


def translate(function: ca.Function, lanes: int, spacings: Sequence[int]) -> Translation:
    """Translate an SX function. Raises NotCompiledError if it has an operation that is not supported.

    Args:
        function: The function.
        lanes: The number of positions that one pass computes, side by side in the processor's vector registers.
        spacings: For each input and output, the distance between its elements, in numbers. The lanes of an element
            lie next to each other. An input with a spacing of 1 is the same in all lanes.
    """
    translator = _Translator(lanes)
    name = translator.define(function, spacings)
    text = "\n".join([*translator.parts, *_entry_point(name, len(spacings), lanes)])
    return Translation(text, translator.constants, translator.longest_body)
