"""Read the gains, names and positions in a table: a matrix, or a list of links."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from cfgpu.backends.cpu import Array
from cfgpu.core.checks import InputError
from cfgpu.io.cells import Row, check_decimal_mark, read_rows, to_number
from cfgpu.io.contents import (
    Contents,
    Margins,
    Points,
    ReadLog,
    Repeats,
    as_typed_list,
    require_memory_for,
    short_list,
)
from cfgpu.io.headings import (
    aps_or_users,
    complex_pairs,
    has_other_unit,
    is_direction,
    off_pattern,
    power_unit,
    role_of,
)
from cfgpu.io.names import check_spellings
from cfgpu.io.options import Column, Options, match_columns
from cfgpu.io.tables import (
    COORDINATES,
    Roles,
    Table,
    column_roles,
    find_table,
    has_coordinates,
    names_of,
    points_of,
    roles_by_name,
)

_LEFT_OUT = ("other", "quantity", "total", "ignored")
# A unit after a number, as in "sent with 100 mW", is not that of the values.
_AMOUNT = re.compile(r"\d\s*[^\W\d_]+")
_OF_RECEIVED_POWER = re.compile(r"receiv|\brx|rss|rsrp", re.IGNORECASE)

_NUMBERED = re.compile(r"(\D*)(\d{1,18})")

_CELLS_COMPARED = 200
_SIMILAR_DB = 15


def read_table_file(path: Path, options: Options, log: ReadLog) -> Contents:
    rows = read_rows(path, options.variable, options.encoding, log)
    return read_table(find_table(rows, options.markers), options, log)


def read_table(table: Table, options: Options, log: ReadLog) -> Contents:
    if options.links:
        options.reject("a table that is read by links=", "axes")
        return _read_links(table, options, log)
    return _read_matrix(table, options, log)


def _read_matrix(table: Table, options: Options, log: ReadLog) -> Contents:
    """Read a table with APs along one side and users along the other."""
    ignored_columns = [entry for entry in options.ignore if table.has(entry)]
    roles = column_roles(table, set(table.find("ignore", *ignored_columns)))
    labels = [heading for heading, role in zip(table.header, roles, strict=True) if role == "name"]
    if {"aps", "users"} <= {aps_or_users([label]) for label in labels if role_of(label)}:
        raise InputError(
            "it has one row for each link; set links=[AP,user,gain] to its columns for these, "
            f"of {short_list(table.header)}"
        )
    _review_roles(table.header, roles, table.column, log)
    columns = _gain_columns(table, roles, log)
    names = names_of(table, roles)
    ignored_rows = [entry for entry in options.ignore if entry not in ignored_columns]
    row_roles = _row_roles(table, names, columns, ignored_rows, log)
    rows = [index for index, role in enumerate(row_roles) if role is None]
    if not rows or not columns:
        raise InputError("it has no column of gains; give one number for each AP and user")

    pairs = complex_pairs({index: table.header[index] for index in columns})
    if 2 * len(pairs) == len(columns):
        columns = [real for real, _ in pairs.values()]
        headings = {real: name or table.header[real] for name, (real, _) in pairs.items()}
        table = replace(table, header=[headings.get(i, h) for i, h in enumerate(table.header)])
    values, absent = _values(table, rows, columns, dict(pairs.values()))
    contents = Contents(
        values[None],
        absent[None],
        lambda _, row, column: table.locate(rows[row], columns[column]),
    )
    if names is not None:
        contents.names["rows"] = [names[row] or f"line {table.rows[row].line}" for row in rows]
    if any(table.header):
        contents.names["columns"] = [table.header[column] for column in columns]
    if (points := points_of(table, rows, roles)) is not None:
        contents.points["rows"] = points
    for x_role, y_role, in_degrees in COORDINATES:
        if has_coordinates(x_role, y_role, row_roles):
            xy_rows = [row_roles.index(x_role), row_roles.index(y_role)]
            contents.points["columns"] = Points(table.coordinates(xy_rows, columns).T, in_degrees)
    contents.rows = _orientation(labels, contents.names)
    contents.margins = _margins(table, rows, columns, roles)
    contents.power_unit = _power_unit(table, columns) or power_unit(contents.names.get("rows", []))
    if not any(table.header) and not options.ignore and any(map(has_other_unit, table.title[-1:])):
        log.warnings.append(
            f"the line {table.title[-1][:60]!r} has units that are no gain's, but not one heading "
            "for each column, so all are read as gains; mend that header, or set ignore="
        )

    titles = [heading or f"column {i + 1}" for i, heading in enumerate(table.header)]
    every_line = zip(titles + (names or []), roles + row_roles, strict=False)
    unused = [name for name, role in every_line if role in _LEFT_OUT]
    if unused or len(labels) > 1:
        log.notes.append(f"not read as gains: {short_list(list(filter(None, labels + unused)))}")
    return contents


def _values(
    table: Table, rows: Sequence[int], columns: list[int], imaginary: dict[int, int]
) -> tuple[Array, Array]:
    """Return the values, and which are missing. `imaginary` has the partners of real parts."""
    values, absent = table.numbers(rows, columns)
    absent |= table.markers.mask(values)
    if not imaginary.keys() >= set(columns):
        return values, absent
    other, is_other_absent = _values(table, rows, [imaginary[index] for index in columns], {})
    return values + 1j * other, absent | is_other_absent


def _power_unit(table: Table, columns: list[int]) -> str | None:
    """Return the unit of power that these columns have, by their headings or else by the title."""
    headings = table.headings_with_units
    titles = [_AMOUNT.sub("", text) for text in table.title if _OF_RECEIVED_POWER.search(text)]
    stated = [[headings[index] for index in columns], *([title] for title in titles)]
    return next(filter(None, map(power_unit, stated)), None)


def _gain_columns(table: Table, roles: Roles, log: ReadLog) -> list[int]:
    candidates = [index for index, role in enumerate(roles) if role is None]
    if not any(table.header):  # without a header, empty columns at the edges are only padding
        filled = [index for index in candidates if any(table.column(index))] or [0]
        columns = [index for index in candidates if filled[0] <= index <= filled[-1]]
    else:
        columns = [index for index in candidates if table.header[index] or any(table.column(index))]
    if len(columns) < len(candidates):
        log.notes.append(f"{len(candidates) - len(columns)} empty, unnamed column(s) left out")
    return columns


def _row_roles(
    table: Table,
    names: list[str] | None,
    columns: list[int],
    ignore: Sequence[Column],
    log: ReadLog,
) -> Roles:
    """Decide what each row holds, by its name. `ignore` has the entries that name no column."""
    ignored: set[int] = set()
    for entry in ignore:
        ignored.update(match_columns(str(entry), names or []) or table.find("ignore", entry))
    if names is None:
        return [None] * len(table.rows)
    roles = [None if role == "name" else role for role in roles_by_name(names, ignored)]
    _review_roles(names, roles, lambda row: [table.rows[row].cells[i] for i in columns], log)
    return roles


def _review_roles(
    names: Sequence[str], roles: Roles, cells: Callable[[int], list[str]], log: ReadLog
) -> None:
    """Correct, or warn about, the roles of columns or rows that may hold gains despite a name."""
    named = [i for i, role in enumerate(roles) if role not in (None, *_LEFT_OUT[1:])]
    gains = [i for i, role in enumerate(roles) if role is None]
    directions = [i for i in named if is_direction(names[i])]
    # North and East can be coordinates, but not beside South or West, and not one alone.
    if len(directions) == 1 or any(is_direction(names[i]) for i in gains):
        if len(directions) != 1 or not {"x", "y"} <= set(roles):
            for index in directions:
                roles[index] = None
        named = [i for i in named if i not in directions]
    if not named or off_pattern([names[i] for i in gains]) is not None:
        return
    sample = slice(_CELLS_COMPARED)
    gain_values = _nonzero_numbers([cell for i in gains[sample] for cell in cells(i)[sample]])
    values = {i: _nonzero_numbers(cells(i)[sample]) for i in named if names[i]}
    similar = [i for i in values if _is_in_range_of(values[i], gain_values)]
    # Identifiers are whole numbers, which may be as large as a path loss.
    similar = [
        i for i in similar if roles[i] != "name" or (values[i] != abs(values[i].round())).any()
    ]
    if directions and all(i in similar and len(values[i]) > 2 for i in directions):
        suspects = [names[index] for index in directions]
        log.warnings.append(
            f"{' and '.join(suspects)} are read as gains, which their values resemble; if they are "
            f"coordinates, call them x and y, or set ignore={as_typed_list(suspects)}"
        )
        for index in directions:
            roles[index] = None
    _check_left_out(names, roles, [i for i in similar if roles[i] is not None], log)


def _check_left_out(names: Sequence[str], roles: Roles, similar: list[int], log: ReadLog) -> None:
    """Warn about columns or rows that their names exclude, though their values look like gains."""
    # Of two coordinates, one alone may resemble a path loss by chance.
    coordinates = {i for i, role in enumerate(roles) if role in ("x", "y", "longitude", "latitude")}
    suspects = [names[i] for i in similar if i not in coordinates or coordinates <= set(similar)]
    if suspects:
        log.warnings.append(
            f"{' and '.join(suspects)} would pass for gains, but by name cannot be; rename any "
            f"that is an AP or user, or set ignore={as_typed_list(suspects)}"
        )


def _nonzero_numbers(cells: list[str]) -> Array:
    values = np.array([value for cell in cells if (value := to_number(cell))])
    return values[np.isfinite(values)]


def _is_in_range_of(values: Array, gains: Array) -> bool:
    """Whether the values lie in the range of the gains, in whatever units those are."""
    if not len(values) or not len(gains):
        return False
    if gains.min() < 0:  # in dB, where a positive number is a marker, or may be a length
        gains = gains[gains < 0]
    elif np.median(gains) < 1 and values.min() > 0:
        values, gains = 10 * np.log10(values), 10 * np.log10(gains)
    low, high = np.percentile(gains, [5, 95], method="nearest")
    return bool(low - _SIMILAR_DB <= values.min() and values.max() <= high + _SIMILAR_DB)


def _orientation(labels: list[str], names: dict[str, list[str]]) -> str | None:
    """Return whether the rows are "aps" or "users", if the headings and names say so and agree."""
    votes = {aps_or_users([label]) for label in labels}
    votes.add(aps_or_users(names.get("rows", [])))
    across = aps_or_users(names.get("columns", []))
    votes.add(None if across is None else {"aps": "users", "users": "aps"}[across])
    votes.discard(None)
    return votes.pop() if len(votes) == 1 else None


def _margins(table: Table, rows: list[int], columns: list[int], roles: Roles) -> Margins:
    labels = {
        table.option_name(index): [table.rows[row].cells[index] for row in rows]
        for index, role in enumerate(roles)
        if role == "name"
    }
    numbers = [index - table.span.start for index in columns]
    return Margins([table.header[index] for index in columns], numbers, labels)


def _read_links(table: Table, options: Options, log: ReadLog) -> Contents:
    """Read a table with a row for each link, or for each measurement of one."""
    ap_column, user_column, gain_column, *setup_column = chosen = _link_columns(table, options)
    imaginary = dict(complex_pairs(dict(enumerate(table.header))).values())
    if gain_column in imaginary:
        setup_column = [index for index in setup_column if index != imaginary[gain_column]]
        chosen = [*chosen, imaginary[gain_column]]
    table = replace(table, rows=[row for row in table.rows if not _is_total(row, chosen[:2])])
    aps, ap = _index_names(table, ap_column)
    users, user = _index_names(table, user_column)
    setups, setup = _index_names(table, *setup_column) if setup_column else ([""], 0 * ap)
    shape = (len(setups), len(aps), len(users))
    require_memory_for(math.prod(shape), "check that links= names the columns [AP,user,gain]")
    check_spellings(aps, log)
    check_spellings(users, log)
    if len(table.rows) > 2 and len(aps) == len(users) == len(table.rows):
        named = short_list([str(table.option_name(index)) for index in chosen])
        log.warnings.append(
            "every row has a different AP and a different user; check that links= names the "
            f"columns [AP,user,gain], which {named} may not be"
        )

    values, absent = _values(table, range(len(ap)), [gain_column], imaginary)
    contents = Contents(values[:, 0], absent[:, 0], lambda row: table.locate(row, gain_column))
    contents.repeats = Repeats(np.ravel_multi_index((setup, ap, user), shape), shape)
    contents.rows, contents.names = "aps", {"aps": aps, "users": users}
    contents.power_unit = _power_unit(table, [gain_column])

    # A pair of coordinates belongs to the users if it is constant for each, or else to the APs.
    taken = {*chosen, *table.find("ignore", *options.ignore)}
    unused = [index for index in table.span if index not in taken]
    for columns, in_degrees in _coordinate_pairs(table, unused):
        for kind, owner, names in (("users", user, users), ("aps", ap, aps)):
            points = _constant_positions(table, columns, setup, owner, (len(setups), len(names)))
            if points is not None and kind not in contents.points:
                check_decimal_mark(table.rows, columns)
                contents.points[kind] = Points(points, in_degrees)
                unused = [index for index in unused if index not in columns]
                break
    if headings := [table.header[index] for index in unused if table.header[index]]:
        log.notes.append(f"not read: {short_list(headings)}")
    return contents


def _link_columns(table: Table, options: Options) -> list[int]:
    chosen = []
    for entry in options.links:
        first, *more = table.find("links", entry)
        if more or first in chosen:
            raise InputError(
                f"in links=, {entry!r} is not one column of its own; give each once, by its "
                "number from 0 if headings repeat"
            )
        chosen.append(first)
    return chosen


def _is_total(row: Row, named: list[int]) -> bool:
    is_nameless = not all(row.cells[index] for index in named)
    return is_nameless and any(role_of(cell) == "total" for cell in row.cells)


def _index_names(table: Table, column: int) -> tuple[list[str], Array]:
    """Return the column's distinct names, and each row's index among them.

    They keep the order in which they first appear, unless all are numbered alike.
    """
    if not (cells := table.column(column)):
        raise InputError("it has no row for a link; give one for each")
    if "" in cells:
        where = table.locate(cells.index(""), column)
        raise InputError(f"{where} is empty; fill it in, or remove the line")
    names = list(dict.fromkeys(cells))
    parts = [match for name in names if (match := _NUMBERED.fullmatch(name))]
    if len(parts) == len(names) and len({match[1] for match in parts}) == 1:
        names = [match[0] for match in sorted(parts, key=lambda match: int(match[2]))]
    index_of = {name: index for index, name in enumerate(names)}
    return names, np.array([index_of[cell] for cell in cells])


def _coordinate_pairs(table: Table, columns: list[int]) -> list[tuple[list[int], bool]]:
    """Pair the first x with the first y, and so on; failing those, longitude with latitude."""
    headings = table.headings_with_units
    roles = {index: role_of(headings[index]) for index in columns}
    for x_role, y_role, in_degrees in COORDINATES:
        first, second = ([i for i in columns if roles[i] == role] for role in (x_role, y_role))
        if first and len(first) == len(second):
            return [([x, y], in_degrees) for x, y in zip(first, second, strict=True)]
    return []


def _constant_positions(
    table: Table, columns: list[int], setup: Array, owner: Array, shape: tuple[int, int]
) -> Array | None:
    """Return (setups, owners, 2), if the columns give each owner one position in each setup."""
    xy = np.array([[to_number(row.cells[i]) for i in columns] for row in table.rows], float)
    known = np.isfinite(xy).all(1)
    points = np.full((*shape, 2), np.nan)
    points[setup[known], owner[known]] = xy[known]
    agrees = (points[setup, owner] == xy)[known].all()
    return points if agrees and np.isfinite(points).all() else None
