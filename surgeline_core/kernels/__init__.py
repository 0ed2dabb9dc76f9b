"""Kernels: CasADi functions that are compiled to machine code with llvmlite, so that the host needs no C compiler.

    buffered.py        the three kinds of kernel that the rest of the code builds, and the interpreter as their fallback
    machine_code.py    compiles LLVM IR, loads it, and binds it to arrays
    translation.py     turns a function's instructions into LLVM IR, with the table in operations.py
    disk_cache.py      keeps machine code between runs

A kernel does the same operations in the same order as CasADi's interpreter, so both give the same bits. It is compiled
when it is built, and never when it runs.
"""
