"""Loading acados from the folder that `make bench` installs it in, outside the project's own packages."""

import ctypes
import importlib
import os
import sys
from pathlib import Path
from types import ModuleType

from benchmarks.table import MissingToolError, tool

FOLDER = Path(sys.prefix) / "acados"


def acados_template() -> ModuleType:
    """Return acados's Python interface. It generates C code, so it needs gcc and make."""
    tool("gcc", "gcc")
    tool("make", "make")
    if not (FOLDER / "acados").is_dir():
        raise MissingToolError("needs acados, which `make bench` installs where PyPI has a wheel for the host")
    sys.path.append(str(FOLDER))
    package = importlib.import_module("acados")
    os.environ["ACADOS_SOURCE_DIR"] = package.DIR
    os.environ["ACADOS_PYTHON_INTERFACE_PATH"] = package.TEMPLATE_DIR
    os.environ["TERA_PATH"] = package.TERA_PATH
    for library in ("blasfeo", "hpipm", "qpOASES_e", "acados"):
        ctypes.CDLL(f"{package.LIB_DIR}/lib{library}.so", ctypes.RTLD_GLOBAL)
    return importlib.import_module("acados.acados_template")
