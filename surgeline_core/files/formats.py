"""Opening a user's table, in whichever format its content shows. The file's name does not matter."""

from pathlib import Path

from surgeline_core.errors import BadInputError
from surgeline_core.files import lvm
from surgeline_core.files.array_files import open_mat, open_parquet, open_tdms
from surgeline_core.files.rows import Limits, Rows, open_text
from surgeline_core.files.text import decode, read_bytes
from surgeline_core.files.workbook import open_workbook

# By the bytes with which a file begins.
_READERS = {
    b"PK\x03\x04": open_workbook,  # a ZIP archive
    b"MATLAB 5.0 MAT-file": open_mat,
    b"TDSm": open_tdms,
    b"PAR1\x15": open_parquet,
    b"PAR1\x00": open_parquet,
}
_REFUSALS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file; save it as plain xlsx or CSV",
    b"MATLAB 7.3 MAT-file": "a MAT-file of version 7.3, which is not read; save it with -v7, or as CSV",
    b"\x89HDF": "an HDF5 file, which is not read; save it as CSV",
    b"TDSh": "the index of a TDMS file; give the .tdms file itself",
    b"%PDF-": "a PDF file; digitise its curves, with WebPlotDigitizer for example, and give that CSV file",
    b"\x1f\x8b": "a compressed file; unpack it first",
}


def open_rows(path: Path, limits: Limits, sheet: str | None = None) -> Rows:
    """Open a table of any format. Raises BadInputError.

    `sheet` names a workbook's sheet, a TDMS file's group or a MAT-file's variable, where several hold a table.
    """
    name, data = str(path), read_bytes(path, limits.bytes)
    for start, problem in _REFUSALS.items():
        if data.startswith(start):
            raise BadInputError(f"{name}: {problem}")
    open_format = next((reader for start, reader in _READERS.items() if data.startswith(start)), None)
    rows = open_format(name, data, limits, sheet) if open_format else open_text(name, decode(path, data), limits)
    return lvm.as_table(rows) if lvm.is_lvm(rows) else rows
