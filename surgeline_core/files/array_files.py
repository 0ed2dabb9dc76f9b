"""Binary files of named arrays, as rows: MATLAB's MAT-files, NI's TDMS, and Parquet.

The header is line 0, so a line's number is that of its sample, from 1. Sizes are checked before the data are unpacked.
"""

import io
import logging
import math
import struct
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from typing import Any

import numpy as np

from surgeline_core.errors import BadInputError
from surgeline_core.files.cells import Cell
from surgeline_core.files.headings import heading_text
from surgeline_core.files.rows import Limits, Row, Rows, chosen_table
from surgeline_core.units import TIME, conversion

_CHUNK = 4096  # rows that are converted at once
_MAT_HEADER, _MAT_COMPRESSED = 128, 15  # its size in bytes, and the type of a compressed element
_UNIT_PROPERTIES = ("unit_string", "NI_UnitDescription", "unit", "Unit")
Columns = Sequence[tuple[str, np.ndarray]]  # each with its heading


@contextmanager
def _reading(name: str, kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except BadInputError:
        raise
    except Exception as error:  # the libraries pass on whatever their parsers raise
        raise BadInputError(
            f"{name}: this {kind} cannot be read, and may be damaged or cut short: {error!s:.100}"
        ) from None


def _cells(values: np.ndarray) -> list[Cell]:
    """A NaN is an empty cell. An infinity is a word, so that it is counted or refused as one."""
    if values.dtype.kind == "M":
        return [text.replace("NaT", "") for text in np.datetime_as_string(values, "us").tolist()]
    if values.dtype.kind in "biuf":
        return [x if math.isfinite(x) else "" if math.isnan(x) else "inf" for x in values.astype(float).tolist()]
    return ["" if value is None else " ".join(str(value).split()) for value in values.tolist()]


def _rows_of(name: str, limits: Limits, columns: Columns, *notes: str) -> Rows:
    """The columns may differ in length. Without any heading, there is no header."""
    length = max(len(values) for _, values in columns)
    limits.check_table(name, length, len(columns))

    def read() -> Iterator[Row]:
        yield Row(0, [heading for heading, _ in columns])
        for start in range(0, length, _CHUNK):
            chunks = [_cells(values[start : start + _CHUNK]) for _, values in columns]
            for at in range(min(_CHUNK, length - start)):
                yield Row(start + at + 1, [cells[at] if at < len(cells) else "" for cells in chunks])

    return Rows(name, "", limits, read, notes)


def _check_mat_size(name: str, data: bytes, limits: Limits) -> None:
    order, at, unpacked = "<" if data[_MAT_HEADER - 2 : _MAT_HEADER] == b"IM" else ">", _MAT_HEADER, 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if at + 8 + size > len(data):
            raise ValueError("its last variable is incomplete")
        rest, unpacker = memoryview(data)[at + 8 : at + 8 + size], zlib.decompressobj()
        for start in range(0, size if kind == _MAT_COMPRESSED else 0, 2**14):  # each piece unpacks to 17 MB at most
            unpacked += len(unpacker.decompress(rest[start : start + 2**14]))
            limits.check_unpacked(name, unpacked)
        at += 8 + size


def _mat_leaves(value: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Yield all that is not a struct, with its path. An array of structs, one for each speed, is joined."""
    if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        shapes = [np.broadcast_shapes(*map(np.shape, item.values())) for item in value]
        value = {
            key: np.concatenate([np.broadcast_to(item[key], s).ravel() for item, s in zip(value, shapes, strict=True)])
            for key in value[0]
        }
    if not isinstance(value, dict):
        yield path, value
        return
    for key, inner in value.items():
        if not key.startswith("__"):
            yield from _mat_leaves(inner, (*path, key))


def _on_grid(name: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Flatten matrices of one shape. A vector that is as long as one of their sides is repeated along the other."""
    shape = next(values.shape for values in arrays.values() if values.ndim == 2)
    flat = {key: values.ravel() for key, values in arrays.items() if values.shape == shape}
    for key, values in arrays.items():
        if values.ndim == 1 and len(values) in shape:
            if shape[0] == shape[1]:
                raise BadInputError(f"{name}: {key} may run along the rows or the columns; save it as a matrix too")
            flat[key] = np.broadcast_to(values[:, None] if len(values) == shape[0] else values, shape).ravel()
    return flat


def _mat_columns(name: str, leaves: dict[tuple[str, ...], Any], title: str | None) -> tuple[Columns, list[str]]:
    """Return the columns, and the names of the arrays that do not fit them."""
    numeric = {
        path: values
        for path, values in leaves.items()
        if isinstance(values, np.ndarray) and values.dtype.kind in "biuf" and values.size > 1 and values.ndim <= 2
    }
    if title is not None:
        wanted = chosen_table(name, "variable", {path[0]: path[0] for path in numeric}, title)
        numeric = {path: values for path, values in numeric.items() if path[0] == wanted}
    if not numeric:
        raise BadInputError(
            f"{name}: this MAT-file holds no arrays of numbers; a table or a timeseries has to be saved as plain "
            "vectors, or as CSV"
        )
    depth = 1 if len({path[0] for path in numeric}) == 1 and all(len(path) > 1 for path in numeric) else 0
    paths = {".".join(path[depth:]): path for path in numeric}  # one struct around all adds nothing to the names
    arrays = {key: numeric[path] for key, path in paths.items()}
    matrices = {key: values for key, values in arrays.items() if values.ndim == 2}
    fitting = _on_grid(name, arrays) if matrices else {}
    if not matrices or (len(fitting) < 3 and len(arrays) - len(matrices) > 2):
        lengths = [len(values) for values in arrays.values() if values.ndim == 1]
        usual = max(lengths, key=lambda length: (lengths.count(length), length))
        fitting = {key: values for key, values in arrays.items() if values.shape == (usual,)}
    elif len(fitting) < 3:  # one matrix is the whole table, along its longer side
        matrix = chosen_table(name, "variable", matrices, None)
        others = [key for key, values in arrays.items() if values is not matrix]
        return [("", values) for values in (matrix.T if len(matrix) >= len(matrix.T) else matrix)], others
    columns = []
    for key, values in fitting.items():
        path = paths[key]
        units = (leaves.get((*path[:at], "units", *path[at:])) for at in range(len(path)))
        columns.append((heading_text(key, next((unit for unit in units if isinstance(unit, str)), "")), values))
    return columns, [key for key in arrays if key not in fitting]


def open_mat(name: str, data: bytes, limits: Limits, title: str | None) -> Rows:
    """Open a MAT-file of version 5 to 7. A struct `units` beside the arrays may give their units."""
    from scipy.io import loadmat, whosmat

    with _reading(name, "MAT-file"):
        _check_mat_size(name, data, limits)
        file: Any = io.BytesIO(data)
        shapes: list[tuple[int, ...]] = [shape for _, shape, _ in whosmat(file)]
        limits.check_unpacked(name, int(sum(np.prod(shape, dtype=float) for shape in shapes)))
        leaves = dict(_mat_leaves(loadmat(file, simplify_cells=True), ()))
        columns, others = _mat_columns(name, leaves, title)
    notes = [f"Left out {', '.join(others):.300}: these arrays have another size than the rest."] if others else []
    return _rows_of(name, limits, columns, *notes)


def _channel_times(channels: Sequence[Any]) -> list[np.ndarray] | None:
    """Return the times of each TDMS channel's samples in s, if all are waveforms and none is itself the time."""
    properties = [channel.properties for channel in channels]
    has_time = any(channel.dtype.kind == "M" or channel.name.lower().startswith("time") for channel in channels)
    if has_time or not _are_timed(channels):
        return None
    starts = [own.get("wf_start_time") for own in properties]
    delays = [0.0] * len(starts)
    if all(isinstance(start, np.datetime64) for start in starts):
        delays = [(start - min(starts)) / np.timedelta64(1, "s") for start in starts]
    times = []
    for channel, own, delay in zip(channels, properties, delays, strict=True):
        scale, _ = conversion(str(own.get("wf_xunit_string") or "s").lower(), TIME)
        offsets = own.get("wf_start_offset", 0.0) + own["wf_increment"] * np.arange(len(channel))
        times.append(np.round(delay + scale * offsets, 9))
    return times


def open_tdms(name: str, data: bytes, limits: Limits, title: str | None) -> Rows:
    """Open a TDMS file's group. Several groups are joined if all are waveforms, and no two share a channel's name."""
    from nptdms import TdmsFile
    from nptdms.log import log_manager

    log_manager.set_level(logging.CRITICAL)
    with _reading(name, "TDMS file"), TdmsFile.open(io.BytesIO(data)) as file:
        groups = {group.name: [channel for channel in group.channels() if len(channel) > 1] for group in file.groups()}
        channels = [channel for own in groups.values() for channel in own]
        if title or not channels or len({c.name for c in channels}) < len(channels) or not _are_timed(channels):
            channels = chosen_table(name, "group", {key: own for key, own in groups.items() if own}, title)
        limits.check_table(name, max(map(len, channels)), len(channels))
        units = [next(filter(None, map(channel.properties.get, _UNIT_PROPERTIES)), "") for channel in channels]
        columns = [
            (heading_text(channel.name, unit), channel[:]) for channel, unit in zip(channels, units, strict=True)
        ]
        notes = ["The file is cut short; it is read as far as it goes."] * file.file_status.incomplete_final_segment
        if (own_times := _channel_times(channels)) is not None:
            times = np.unique(np.concatenate(own_times))
            limits.check_table(name, len(times), len(channels))
            limits.check_unpacked(name, 8 * len(times) * len(channels))
            for place, ((heading, values), own) in enumerate(zip(columns, own_times, strict=True)):
                if values.dtype.kind in "biuf":
                    columns[place] = heading, np.full(len(times), np.nan)
                    columns[place][1][np.searchsorted(times, own)] = values
            columns.insert(0, ("time [s]", times))
    return _rows_of(name, limits, columns, *notes)


def _are_timed(channels: Sequence[Any]) -> bool:
    return all(channel.properties.get("wf_increment", 0) > 0 for channel in channels)


def _arrow_values(column: Any) -> np.ndarray:
    import pyarrow as pa

    if pa.types.is_timestamp(column.type):
        column = column.cast(pa.timestamp("us"), safe=False)  # in UTC
    elif pa.types.is_decimal(column.type) or pa.types.is_boolean(column.type):
        column = column.cast(pa.float64())
    elif pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    values = column.to_numpy(zero_copy_only=False)
    return values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values


def open_parquet(name: str, data: bytes, limits: Limits, _: str | None) -> Rows:
    """Open a Parquet file. A column's metadata may give its `unit`."""
    try:
        import pyarrow as pa
        from pyarrow.parquet import ParquetFile
    except ImportError:
        raise BadInputError(f"{name}: a Parquet file; to read it, run: pip install 'surgeline[parquet]'") from None

    with _reading(name, "Parquet file"):
        file = ParquetFile(pa.BufferReader(data))
        size, fields = file.metadata, list(file.schema_arrow)
        limits.check_table(name, size.num_rows, size.num_columns)
        limits.check_unpacked(name, sum(size.row_group(i).total_byte_size for i in range(size.num_row_groups)))
        limits.check_unpacked(name, size.num_rows * size.num_columns)
        units = ["s" if pa.types.is_duration(f.type) else (f.metadata or {}).get(b"unit", b"").decode() for f in fields]

    def read() -> Iterator[Row]:
        yield Row(0, [heading_text(field.name, unit) for field, unit in zip(fields, units, strict=True)])
        lines, batches = count(1), file.iter_batches(_CHUNK)
        while True:
            with _reading(name, "Parquet file"):
                if (batch := next(batches, None)) is None:
                    return
                chunks = [_cells(_arrow_values(column)) for column in batch.columns]
            yield from (Row(next(lines), list(cells)) for cells in zip(*chunks, strict=True))

    return Rows(name, "", limits, read)
