"""Read the positions of APs and users, and convert degrees to metres."""

import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cfgpu.core.checks import InputError
from cfgpu.core.tensors import as_tensor
from cfgpu.io import array_files
from cfgpu.io.axes import as_points
from cfgpu.io.cells import Row, is_number, read_rows, to_complex, to_number
from cfgpu.io.contents import Points, ReadLog, short_list
from cfgpu.io.names import normalised_name
from cfgpu.io.options import Markers
from cfgpu.io.tables import column_roles, counts_up, find_table, names_of, points_of

# WGS 84
_EQUATOR_RADIUS_M, _ECCENTRICITY_SQUARED = 6378137.0, 6.69437999014e-3
# No map's coordinates exceed half the equator. Degrees times 10⁶ or 10⁷ mostly do.
_MIN_PROJECTED_M, _MAX_PROJECTED_M = 360, 2.1e7
# A GPS receiver writes 179° 59' as 17959.
_MAX_IN_MINUTES = 18000


def read_positions(
    source: Any, names: Sequence[str] | None, encoding: str | None, log: ReadLog
) -> Points:
    """Read coordinates from an array in metres or from a file. Rows of a table match by name."""
    if not isinstance(source, str | Path):
        array = as_tensor("positions", source, complex_too=True).numpy(force=True)
        if array.dtype.kind == "c":
            return Points(as_points("positions", array, matlab=False))
        return Points(array.astype(float))
    path, file_log = Path(source).expanduser(), ReadLog()
    try:
        if path.suffix.lower() in array_files.SUFFIXES:
            return _from_arrays(path)
        rows = read_rows(path, None, encoding, file_log, try_utf8=True)
        points, row_names = _from_pairs(rows) or _from_columns(rows)
    except (InputError, OSError) as error:
        raise InputError(f"its positions in {source} cannot be read: {error}") from None
    finally:
        log.encoding_notes += [f"in {source}, {guess}" for guess in file_log.encoding_notes]
    if points is None:
        raise InputError(f"{source} needs columns x and y, latitude and longitude, or x + iy")
    if names is None or row_names is None:
        return points
    names, row_names = list(map(normalised_name, names)), list(map(normalised_name, row_names))
    counts, row_of = Counter(row_names), {name: row for row, name in enumerate(row_names)}
    for name in names:
        if counts[name] != 1:
            raise InputError(f"{source} has {counts[name]} rows for {name}; give it one")
    return Points(points.values[[row_of[name] for name in names]], points.in_degrees)


def _from_arrays(path: Path) -> Points:
    variables = array_files.open_variables(path)
    name, *more = variables.leaves() or [""]
    if more or not name:
        raise InputError(f"it must hold one array, and has {short_list([name, *more]) or 'none'}")
    return Points(as_points(name, variables.array(name), variables.from_matlab))


def _from_pairs(rows: list[Row]) -> tuple[Points, list[str] | None] | None:
    """Read a list of x + iy: one row, or one column that may have names before it."""
    complex_rows = [row for row in rows if any(to_complex(cell) is not None for cell in row.cells)]
    if not complex_rows:
        return None
    first, body = complex_rows[0].cells, [row for row in rows if complex_rows[0].line <= row.line]
    columns = [index for index, cell in enumerate(first) if to_complex(cell) is not None]
    if len(columns) > 1 and len(complex_rows) > 1:
        return None
    if len(columns) > 1:
        cells, names = [cell for cell in first if is_number(cell)], []
    else:
        body = [
            row for row in body if row.line <= complex_rows[-1].line or is_number(row.cells[-1])
        ]
        cells = ["".join(row.cells[columns[0] : columns[0] + 1]) for row in body]
        names = [next(filter(None, row.cells)) for row in body] if any(first[: columns[0]]) else []
    if wrong := [cell for cell in cells if not is_number(cell)]:
        raise InputError(f"{wrong[0]!r} is not x + iy; correct it")
    pairs = np.array([to_complex(cell) or to_number(cell) or 0 for cell in cells], complex)
    points = Points(np.stack([pairs.real, pairs.imag], -1))
    return points, names if names and not counts_up(names) else None


def _from_columns(rows: list[Row]) -> tuple[Points | None, list[str] | None]:
    table = find_table(rows, Markers())
    roles = column_roles(table)
    return points_of(table, range(len(table.rows)), roles), names_of(table, roles)


def in_metres(points: dict[str, Points], log: ReadLog) -> dict[str, Any]:
    """Project latitudes and longitudes on the plane that touches the Earth at their centre."""
    points = {kind: _check_degrees(group, kind, log) for kind, group in points.items()}
    degrees = [group.values.reshape(-1, 2) for group in points.values() if group.in_degrees]
    if not degrees:
        return {kind: group.values for kind, group in points.items()}
    if len(degrees) < len(points):
        raise InputError("some positions are in degrees and some in metres; give all one way")
    all_points = np.concatenate(degrees)
    if (np.abs(all_points) > (360, 90)).any():
        raise InputError(
            "a latitude is beyond 90° or a longitude beyond 360°; are they exchanged, or scaled? "
            "Correct them, or leave them out with ignore="
        )
    origin = all_points[0] + _wrap_degrees(all_points - all_points[0]).mean(0)
    latitude = math.radians(origin[1])
    flattening = 1 - _ECCENTRICITY_SQUARED * math.sin(latitude) ** 2
    east = _EQUATOR_RADIUS_M * math.cos(latitude) / math.sqrt(flattening)
    north = _EQUATOR_RADIUS_M * (1 - _ECCENTRICITY_SQUARED) / flattening**1.5
    return {
        kind: np.radians(_wrap_degrees(group.values - origin)) * (east, north)
        for kind, group in points.items()
    }


def _check_degrees(points: Points, kind: str, log: ReadLog) -> Points:
    """Take impossible degrees as metres: some surveys put a map's metres under these headings."""
    largest = np.abs(points.values).max(initial=0)
    if not points.in_degrees or not _MIN_PROJECTED_M < largest <= _MAX_PROJECTED_M:
        return points
    message = (
        f"the longitudes and latitudes of the {kind} cannot be degrees, and are taken as metres"
    )
    if largest < _MAX_IN_MINUTES:
        log.warnings.append(f"{message}; if they are degrees and minutes, convert them to degrees")
    else:
        log.notes.append(message)
    return Points(points.values)


def _wrap_degrees(difference: Any) -> Any:
    """Wrap a difference to ±180°, for sites on the date line."""
    return (difference + 180) % 360 - 180
