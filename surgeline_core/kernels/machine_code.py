"""Compiling a function's LLVM IR for this processor, loading the code, and binding it to arrays."""

import ctypes
import hashlib
import mmap
import sys
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from surgeline_core.kernels.disk_cache import stored_or_built
from surgeline_core.kernels.operations import LIBRARY_FUNCTIONS, NotCompiledError
from surgeline_core.kernels.translation import ENTRY, Translation, translate
from surgeline_core.trace import Array

# In CasADi instructions. Optimising saves a third of the run time, but its own time grows faster than the function.
LONGEST_OPTIMISED = 6000
_RECENT_FUNCTIONS = 256
# A PYFUNCTYPE call does not release the GIL, so no other thread can take the GIL here and delay a scan.
_SIGNATURE = ctypes.PYFUNCTYPE(None, ctypes.c_void_p)

# The functions that were built most recently, the oldest first.
_recent: dict[object, tuple[Callable[..., None], Array]] = {}
# The code that a kernel or `_recent` still holds, by its key in the disk cache.
_loaded: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()


class Argument(NamedTuple):
    """Where one input or output lies. `translation.py` explains the positions and the spacing.

    Attributes:
        array: It begins with the first element at position 0.
        stride: The distance from one position to the next, in numbers.
        spacing: The distance from one element to the next, in numbers.
    """

    array: Array
    stride: int = 0
    spacing: int = 1


@cache
def _llvm() -> Any:
    """Import and initialise llvmlite. Raises NotCompiledError if it is missing, or if the host forbids a JIT."""
    try:
        from llvmlite import binding

        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        binding.check_jit_execution()
        # The first engine makes this process's own symbols known to LLVM, which aborts if a kernel needs another.
        target = binding.Target.from_default_triple()
        binding.create_mcjit_compiler(binding.parse_assembly(""), target.create_target_machine()).close()
    except (ImportError, OSError, RuntimeError) as error:
        raise NotCompiledError(f"llvmlite cannot be used: {error}") from None
    if missing := sorted(name for name in LIBRARY_FUNCTIONS if not binding.address_of_symbol(name)):
        raise NotCompiledError(f"llvmlite cannot be used: it does not find the C function {missing[0]}")
    return binding


@cache
def _host() -> dict[str, str]:
    """Return all that the machine code depends on, besides the IR."""
    import llvmlite

    llvm = _llvm()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot read them on every system
        features = ""
    versions = f"llvmlite {llvmlite.__version__}, LLVM {llvm.llvm_version_info}, CasADi {ca.__version__}"
    return {
        "versions": versions,
        "triple": llvm.get_process_triple(),
        "cpu": llvm.get_host_cpu_name(),
        "features": features,
    }


def _target_machine(level: int) -> Any:
    host = _host()
    target = _llvm().Target.from_triple(host["triple"])
    return target.create_target_machine(cpu=host["cpu"], features=host["features"], opt=level, jit=True)


def _object_code(text: str, level: int) -> bytes:
    """Compile IR at an optimisation `level`. No level reorders or fuses arithmetic, so all give the same bits."""
    llvm = _llvm()
    # LLVM's global context would never free what is put into it.
    with (
        llvm.create_context() as context,
        llvm.parse_assembly(text, context) as module,
        _target_machine(level) as machine,
    ):
        return machine.emit_object(module)


def _load(code: bytes) -> Callable[..., None]:
    """Load object code, and return its entry point. The code is freed with the entry point."""
    llvm = _llvm()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine(0))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    entry = _SIGNATURE(engine.get_function_address(ENTRY))
    weakref.finalize(entry, engine.close).atexit = False
    return entry


def _entry_point(translation: Translation) -> Callable[..., None]:
    """Return the loaded code of this IR: from this process, or else from the disk, or else newly compiled."""
    level = 2 if translation.longest_body <= LONGEST_OPTIMISED else 0
    key = hashlib.sha256(f"{_host()} {level} {translation.text}".encode()).hexdigest()
    if (entry := _loaded.get(key)) is None:
        entry = _loaded[key] = _load(stored_or_built(key, partial(_object_code, translation.text, level)))
    return entry


def _compiled(function: ca.Function, lanes: int, spacings: tuple[int, ...]) -> tuple[Callable[..., None], Array]:
    """Return a function's entry point and constants. A function that was built recently is not translated again."""
    key = hashlib.sha256(function.serialize().encode()).digest(), lanes, spacings
    if (found := _recent.pop(key, None)) is None:
        translation = translate(function, lanes, spacings)
        found = _entry_point(translation), np.array(translation.constants)
    _recent[key] = found
    if len(_recent) > _RECENT_FUNCTIONS:
        del _recent[next(iter(_recent))]
    return found


def compile_call(
    function: ca.Function, arguments: Sequence[Argument], last: int = 0, lanes: int = 1
) -> Callable[[], None]:
    """Return a call that runs an SX function on fixed arrays, and that keeps them alive. Raises NotCompiledError.

    Args:
        function: The function.
        arguments: Where each input lies, and then each output.
        last: The position at which the last pass begins.
        lanes: The number of positions in one pass.
    """
    _llvm()
    entry, constants = _compiled(function, lanes, tuple(argument.spacing for argument in arguments))
    table = [last, constants.ctypes.data]
    for argument in arguments:
        table += [argument.array.ctypes.data, argument.stride * argument.array.itemsize]
    numbers = np.array(table, dtype=np.uint64)
    address: Any = ctypes.c_void_p(numbers.ctypes.data)
    address.keeps_alive = numbers, constants, arguments
    return partial(entry, address)


def release_compiler_memory() -> None:
    """Give back the 30 to 50 MB that LLVM has used. A service calls this once all is built, before it locks its memory.

    LLVM's own code is only unmapped, and the system maps it again if it is needed after all.
    """
    if sys.platform != "linux":
        return
    libc = ctypes.CDLL(None)
    with suppress(AttributeError):  # another C library than glibc
        libc.malloc_trim(0)
    with suppress(OSError):
        for line in Path("/proc/self/maps").read_bytes().splitlines():
            addresses, permissions, *_ = line.split()
            if permissions == b"r-xp" and line.endswith(b"/libllvmlite.so"):
                start, end = (int(address, 16) for address in addresses.split(b"-"))
                libc.madvise(ctypes.c_void_p(start), ctypes.c_size_t(end - start), mmap.MADV_DONTNEED)
