"""Read the positions of APs or users, and put them in the order of the gains."""

import itertools
import json
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from cfgpu.core.checks import InputError
from cfgpu.core.tensors import as_tensor
from cfgpu.io import array_files
from cfgpu.io.axes import as_points
from cfgpu.io.cells import (
    Row,
    as_cell,
    is_number,
    read_rows,
    read_text,
    to_complex,
    to_number,
)
from cfgpu.io.contents import Points, ReadLog, reporting_damage, short_list
from cfgpu.io.degrees import look_like_degrees
from cfgpu.io.headings import role_of
from cfgpu.io.names import match_names
from cfgpu.io.options import Markers
from cfgpu.io.paths import WORKBOOKS
from cfgpu.io.tables import (
    COORDINATES,
    Roles,
    Table,
    column_roles,
    counts_up,
    find_table,
    points_of,
)

_GEOJSON = (".geojson", ".json")
_COORDINATE_ROLES = {role for *pair, _ in COORDINATES for role in pair}


def read_positions(
    source: Any, gains: Path, names: Sequence[str] | None, encoding: str | None, log: ReadLog
) -> Points:
    """Read coordinates from an array, a file, or a variable or sheet of the file of `gains`."""
    if not isinstance(source, str | Path | int):
        array = as_tensor("positions", source, complex_too=True).numpy(force=True)
        if array.dtype.kind == "c":
            return Points(as_points("positions", array, matlab=False))
        return Points(array.astype(float))
    path, part, file_log = Path(str(source)).expanduser(), None, ReadLog()
    if not path.exists() and gains.suffix.lower() in (*array_files.SUFFIXES, *WORKBOOKS):
        path, part = gains, str(source)
    try:
        if path.suffix.lower() in array_files.SUFFIXES:
            return _from_arrays(path, part)
        return _from_table(_read_table(path, part, encoding, file_log), names, file_log)
    except (InputError, OSError) as error:
        where = f"{source}, which is no file," if part else source
        raise InputError(f"its positions in {where} cannot be read: {error}") from None
    finally:
        for kind, entries in vars(file_log).items():
            getattr(log, kind).extend(f"in {source}, {entry}" for entry in entries)


def with_units(points: dict[str, Points], units: str | None, log: ReadLog) -> dict[str, Points]:
    """Apply `position_units`. Without it, warn about degrees that would be taken as metres."""
    if units is not None and not points:
        raise InputError("position_units= does not apply, as there are no positions; leave it out")
    if any(group.values.shape[-1:] != (2,) for group in points.values()):
        return points  # `Drops` says what is wrong with them
    if units is not None:
        return {side: Points(group.values, units == "degrees") for side, group in points.items()}
    for side, group in points.items():
        if not group.in_degrees and look_like_degrees(group.values):
            log.warnings.append(
                f"the positions of the {side} are read as metres, but look like longitudes (x) and "
                "latitudes (y); set position_units=degrees, or position_units=metres"
            )
    return points


def _from_arrays(path: Path, name: str | None) -> Points:
    variables = array_files.open_variables(path)
    name, *more = [variables.resolve(name)] if name else variables.leaves() or [""]
    if more or not name:
        raise InputError(
            f"it must hold one array, and has {short_list([name, *more]) or 'none'}; if it is the "
            "file of the gains, give the variable's name in place of the file's"
        )
    return Points(as_points(name, variables.array(name), variables.from_matlab))


def _read_table(path: Path, sheet: str | None, encoding: str | None, log: ReadLog) -> Table:
    if path.suffix.lower() in _GEOJSON:
        return _from_geojson(read_text(path, encoding, log, try_utf8=True))
    rows = read_rows(path, sheet, encoding, log, try_utf8=True, headings=_names_coordinates)
    if table := _from_pairs(rows):
        return table
    table = find_table(rows, Markers())
    if any(map(role_of, table.header)) or not all(map(is_number, filter(None, table.header))):
        return table
    # With no headings, two columns of numbers can only be x and y.
    numeric = [index for index, role in enumerate(column_roles(table)) if role is None]
    numeric = [index for index in numeric if any(table.column(index))]
    if len(table.span) == 2:  # then even 0, 1, 2, ... is a coordinate
        numeric = [index for index in table.span if all(map(is_number, table.column(index)))]
    headings = dict(zip(numeric, "xy", strict=True)) if len(numeric) == 2 else {}
    return replace(table, header=[headings.get(index, "") for index in range(len(table.header))])


def _names_coordinates(row: Row) -> bool:
    roles = {role_of(cell) for cell in row.cells if not is_number(cell)}
    return any({x, y} <= roles for x, y, _ in COORDINATES)


@reporting_damage("give GeoJSON with a Point for each feature, or a table")
def _from_geojson(text: str) -> Table:
    """Make a table of the features' ids, properties and coordinates."""
    content = json.loads(text)
    features, records = content.get("features", [content]), []
    for number, feature in enumerate(features, 1):
        geometry = feature.get("geometry") or {}
        if geometry.get("type") != "Point":
            raise InputError(f"its feature {number} is no Point; give GeoJSON with points alone")
        properties = {"id": feature.get("id"), **(feature.get("properties") or {})}
        record = {k: v for k, v in properties.items() if role_of(k) not in _COORDINATE_ROLES}
        longitude, latitude, *_ = geometry["coordinates"]
        records.append(record | {"longitude": longitude, "latitude": latitude})
    header = list(dict.fromkeys(key for record in records for key in record))
    lines = ([as_cell(record.get(key)) for key in header] for record in records)
    return Table(header, list(itertools.starmap(Row, enumerate(lines, 1))), Markers())


def _from_pairs(rows: list[Row]) -> Table | None:
    """Make a table of a list of x + iy: one row, or one column that may have names before it."""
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
    labels = names if names and not counts_up(names) else [""] * len(cells)
    points = [complex(to_complex(cell) or to_number(cell) or 0) for cell in cells]
    lines = [
        [name, as_cell(p.real), as_cell(p.imag)] for name, p in zip(labels, points, strict=True)
    ]
    return Table(["name", "x", "y"], list(itertools.starmap(Row, enumerate(lines, 1))), Markers())


def _from_table(table: Table, names: Sequence[str] | None, log: ReadLog) -> Points:
    roles = column_roles(table)
    rows = None if names is None else _rows_by_name(table, roles, names, log)
    points = points_of(table, range(len(table.rows)) if rows is None else rows, roles)
    if points is None:
        raise InputError("it needs the headings x and y, or longitude and latitude; add them")
    if rows is None:
        log.notes.append("the positions are matched by their order")
    return points


def _rows_by_name(
    table: Table, roles: Roles, names: Sequence[str], log: ReadLog
) -> list[int] | None:
    """Find each name's row, in whichever column has them all. None if the table has no names."""
    columns = [i for i, role in enumerate(roles) if role in (None, "name") and any(table.column(i))]
    # Row numbers come last, since they may match whole-numbered names by chance.
    columns.sort(key=lambda index: counts_up(table.column(index)))
    matches = {index: match_names(names, table.column(index)) for index in columns}
    found = {i: len({rows[0] for rows in matches[i] if len(rows) == 1}) for i in columns}
    best, *rivals = sorted(columns, key=lambda index: -found[index]) or [-1]
    if found.get(best) == len(names):
        for rival in (i for i in rivals if found[i] == len(names) and matches[i] != matches[best]):
            if not counts_up(table.column(rival)):
                raise InputError(
                    f"its columns {table.option_name(best)} and {table.option_name(rival)} both "
                    "have the names, in different rows; remove one"
                )
        return [row for (row,) in matches[best]]

    # The gains may say cell_12 where the table says 12.
    numbers = {digits.lstrip("0") for name in names for digits in re.findall(r"\d+", name)}
    for index in [best, *rivals] if columns else []:
        cells, column = table.column(index), table.option_name(index)
        is_numbering = len(set(cells)) == len(cells) and all(map(str.isdecimal, cells))
        is_related = is_numbering and 2 * len(numbers.intersection(cells)) > len(names)
        if roles[index] == "name" or is_related or 2 * found[index] > len(names):
            pairs = list(zip(names, matches[index], strict=True))
            name, rows = next((pair for pair in pairs if len(pair[1]) != 1), pairs[0])
            raise InputError(
                f"it has {len(rows)} rows for {name} in its column {column}, which holds names "
                f"such as {cells[0]}; give each name of the gains one row, or remove the names to "
                "match by order"
            )
        if is_numbering:
            log.warnings.append(
                f"no column has names such as {names[0]}, so the rows are matched by their order; "
                f"if column {column} identifies them, use its numbers as the names in the gains"
            )
    return None
