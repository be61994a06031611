"""From rows of cells to a table, and what each of its columns holds.

`find_table` finds the header and the data among titles, comments, units and footers. `column_roles`
then tells gains from names, coordinates and the rest, mostly by the words in the headings.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cfgpu.backends.cpu import Array
from cfgpu.core.checks import InputError
from cfgpu.io.cells import Row, check_decimal_mark, is_number, is_word, to_complex, to_number
from cfgpu.io.contents import Points, as_typed_list
from cfgpu.io.headings import is_not_in_metres, is_unit_row, role_of, series_of, with_unit
from cfgpu.io.options import Column, Markers, match_columns, require_columns

# These stand where a number would, so they never make a row a header or a column one of names.
_USUAL_MARKERS = {"", "na", "n/a", "#n/a", "null", "none", "-", "--", "—", "–", "?"}
_ROWS_COMPARED, _SIMILAR_DB = 20, 40


# Each is what `role_of` gives, "ignored", "position" for x + iy, or None for gains.
Roles = list[str | None]
# The roles of a pair of coordinates, and whether they are in degrees.
COORDINATES = (("x", "y", False), ("longitude", "latitude", True))


@dataclass
class Table:
    """Rows of equal width, under a header that is blank if the file has none.

    Attributes:
        units: the cells of a row of units, if there is one.
        title: the lines above the data, apart from the header.
    """

    header: list[str]
    rows: list[Row]
    markers: Markers
    units: Sequence[str] = ()
    title: Sequence[str] = ()

    @property
    def headings_with_units(self) -> list[str]:
        units = [*self.units, *[""] * len(self.header)]
        return list(map(with_unit, self.header, units))

    def column(self, index: int) -> list[str]:
        return [row.cells[index] for row in self.rows]

    @cached_property
    def span(self) -> range:
        """The columns without the blank ones at either edge. Options count within these."""
        used = [
            index
            for index, heading in enumerate(self.header)
            if heading or any(row.cells[index] for row in self.rows)
        ]
        return range(used[0], used[-1] + 1) if used else range(0)

    def has(self, column: Column) -> bool:
        return bool(match_columns(column, [self.header[index] for index in self.span]))

    def find(self, option: str, *columns: Column) -> list[int]:
        """Return the indices of the columns that these entries of an option name."""
        headings = [self.header[index] for index in self.span]
        return [self.span[i] for name in columns for i in require_columns(option, name, headings)]

    def option_name(self, index: int) -> Column:
        """Return how an option would name this column: by heading if unique, else by number."""
        heading = self.header[index]
        return heading if heading and self._counts[heading] == 1 else index - self.span.start

    @cached_property
    def _counts(self) -> Counter[str]:
        return Counter(self.header)

    def numbers(self, rows: Sequence[int], columns: Sequence[int]) -> tuple[Array, Array]:
        """Return these cells' values, complex if any is, and a mask of the empty or marked ones."""
        check_decimal_mark(self.rows, columns)
        values = np.zeros((len(rows), len(columns)))
        absent = np.zeros(values.shape, bool)
        for i, row in enumerate(rows):
            for j, column in enumerate(columns):
                cell = self.rows[row].cells[column]
                if (value := to_number(cell)) is not None:
                    values[i, j] = value
                elif not cell or cell.lower() in self.markers.texts:
                    absent[i, j] = True
                elif (coefficient := to_complex(cell)) is not None:
                    values = values.astype(complex, copy=False)
                    values[i, j] = coefficient
                else:
                    raise InputError(
                        f"{self.locate(row, column)} holds {cell[:40]!r}, which is not a number; "
                        "correct it, give it as missing= if it marks a missing link, or set "
                        "ignore= if the column holds no gains"
                    )
        return values, absent

    def coordinates(self, rows: Sequence[int], columns: Sequence[int]) -> Array:
        values, absent = self.numbers(rows, columns)
        if (is_missing := absent | ~np.isfinite(values)).any():
            row, column = np.argwhere(is_missing)[0]
            where = self.locate(rows[row], columns[column])
            raise InputError(
                f"{where} has no coordinate; fill it in, or leave the coordinates out with ignore="
            )
        return values

    def locate(self, row: int, column: int) -> str:
        name = f" ({self.header[column]})" if self.header[column] else ""
        return f"line {self.rows[row].line}, column {column + 1}{name}"


def find_table(rows: list[Row], markers: Markers) -> Table:
    """Find the header and the rows of data, and make them all one width."""
    units = next((row.cells for row in rows if is_unit_row(row.cells) and row.cells[1:]), [])
    rows = [row for row in rows if not is_unit_row(row.cells)]
    numeric = [row for row in rows if _has_number(row) and not _is_comment(row)]
    if not numeric:
        raise InputError("it holds no numbers; give a table with one gain for each AP and user")

    # The width is the one that covers the most cells.
    widths = Counter(len(row.cells) for row in numeric)
    width = max(widths, key=lambda size: (widths[size] * size, size))
    body = [row for row in numeric if len(row.cells) == width]
    is_label = [_is_text([row.cells[i] for row in body], markers) for i in range(width)]

    def is_data(row: Row) -> bool:
        cells = [cell for cell, skip in zip(row.cells, is_label, strict=False) if not skip]
        return not _is_text(cells, markers) and not _is_comment(row)

    first = _first_data_row(rows, [is_data(row) for row in rows], width)
    while first > 0 and _is_data_with_markers(rows, first - 1, is_label):
        first -= 1
    has_header = first > 0 and _filled(rows[first - 1]) >= max(2, _filled(rows[first]) - 1)
    if first + 1 < len(rows) and not has_header and _is_numbered_header(rows[first]):
        first += 1
    header = _header(rows[:first], body)
    title = [" ".join(row.cells) for row in rows[: first - any(header)]]

    kept = []
    for row in rows[first:]:
        is_footer = row.line > numeric[-1].line and not any(row.cells[1:])
        # A name with a full row of empty cells is a user whom nobody hears, not a footer.
        is_footer &= len(row.cells) < width or not is_label[0]
        if is_footer or _is_comment(row) or row.cells == header:
            continue
        if len(row.cells) < (len(_trimmed(header)) or width) or any(row.cells[width:]):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells where the table has {width}; "
                "complete or remove it, leaving cells empty for missing links"
            )
        kept.append(Row(row.line, (row.cells + [""] * width)[:width]))
    # Between blanks, an empty cell in the row of units leaves no trace.
    return Table(header, kept, markers, [""] * (width - len(units)) + units, title)


def _first_data_row(rows: list[Row], is_data: list[bool], width: int) -> int:
    """Return the row after the header or, without one, the first row with a number."""
    numeric = [i for i, row in enumerate(rows) if is_data[i] and _has_number(row)]
    if not numeric:
        raise InputError("no row of it is mostly numbers; give one gain for each AP and user")
    full = next((i for i in numeric if len(rows[i].cells) == width), numeric[0])
    # A line such as "Year, 2024" above the header is part of the title.
    wide = next((i for i in numeric if _filled(rows[i]) > 2), full)
    full = max(full, wide)
    for index in range(full - 1, -1, -1):
        if not is_data[index] and _filled(rows[index]) > width // 2:
            return index + 1
    return numeric[0]


def _is_data_with_markers(rows: list[Row], index: int, is_label: list[bool]) -> bool:
    """Whether this row only looks like a header, because words mark its missing links."""

    def readings(row: Row) -> list[str]:
        return [cell for cell, skip in zip(row.cells, is_label, strict=False) if cell and not skip]

    def is_full(row: Row) -> bool:
        fits = len(row.cells) == len(is_label) and len(readings(row)) >= is_label.count(False) - 1
        return fits and not _is_comment(row)

    here = readings(rows[index])
    below = [cell for row in rows[index + 1 :][:_ROWS_COMPARED] for cell in readings(row)]
    numbers = [number for number in map(to_number, here) if number is not None]
    others = [number for number in map(to_number, below) if number is not None]
    if not is_full(rows[index]) or not numbers or not others:
        return False
    if not all(min(abs(number - other) for other in others) < _SIMILAR_DB for number in numbers):
        return False
    # A header may have a number too, such as a room's: a whole one, among names that all differ.
    words = [cell for cell in here if is_word(cell)]
    is_under_header = index > 0 and is_full(rows[index - 1]) and not _has_number(rows[index - 1])
    return bool(words) and (is_under_header or min(numbers) < 0 or len(set(words)) < len(words))


def _header(above: list[Row], body: list[Row]) -> list[str]:
    """Return the header, from the last of the rows above the data, or a blank one."""
    width = len(body[0].cells)
    if not above or _filled(above[-1]) <= width // 2:
        return [""] * width
    cells = above[-1].cells
    if _is_comment(above[-1]):  # as numpy.savetxt writes it
        cells = [cells[0].lstrip("#% "), *cells[1:]]
        cells = cells[1:] if not cells[0] and len(cells) > width else cells
        return cells if len(cells) == width else [""] * width
    if len(cells) == width - 1 and any(row.cells[-1] for row in body):
        raise InputError(
            f"the header on line {above[-1].line} has {len(cells)} cells and the rows have "
            f"{width}; give every column a heading"
        )
    if len(_trimmed(cells)) > width:
        raise InputError(
            f"the header on line {above[-1].line} has {len(_trimmed(cells))} cells and the rows "
            f"have {width}; complete the rows, leaving cells empty for missing links"
        )
    return (cells + [""] * width)[:width]


def _is_numbered_header(row: Row) -> bool:
    """Whether the row names columns by 0, 1, 2, or by any whole numbers after a heading."""
    named = [cell for cell in row.cells if cell.isdecimal()]
    rest = [cell for cell in row.cells if not cell.isdecimal()]
    if not named or any(cell and role_of(cell) is None for cell in rest):
        return False
    return any(rest) or counts_up(named) or (named == ["0"] and not row.cells[0])


def _is_text(cells: list[str], markers: Markers, *, all_of_them: bool = False) -> bool:
    """Whether most, or all, of the cells are words. Empty and marked cells do not count."""
    blank = _USUAL_MARKERS | markers.texts
    filled = [cell for cell in cells if cell.lower() not in blank]
    words = map(is_word, filled)
    return bool(filled) and (all(words) if all_of_them else 2 * sum(words) > len(filled))


def counts_up(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..., which gains in any unit never are."""
    counts = ([str(first + i) for i in range(len(cells))] for first in (0, 1))
    return len(cells) > 1 and cells in counts


def _has_number(row: Row) -> bool:
    return any(map(is_number, row.cells))


def _is_comment(row: Row) -> bool:
    """Whether it starts with # or %, unless that is a name or a marker in front of numbers."""
    if not row.cells[0].startswith(("#", "%")):
        return False
    rest = [cell for cell in row.cells[1:] if cell]
    numbers = sum(to_number(cell) is not None for cell in rest)
    return row.cells[0][1:2] in ("", " ") or 2 * numbers <= len(rest)


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def column_roles(table: Table, ignored: Collection[int] = ()) -> Roles:
    """Decide what each column holds, by its heading and then by its cells."""
    headings = table.headings_with_units
    for index, heading in enumerate(headings):
        if index not in ignored and is_not_in_metres(heading):
            ignore = as_typed_list([table.header[index]])
            raise InputError(
                f"column {heading} is not in metres; convert it, or set ignore={ignore}"
            )
    roles = roles_by_name(headings, ignored)
    open_columns = [index for index, role in enumerate(roles) if role is None]
    texts = [i for i in open_columns if _is_text(table.column(i), table.markers, all_of_them=i > 0)]
    of_numbers = Counter(series_of(table.header[index]) for index in {*open_columns} - {*texts})
    for index in texts:  # names, or else an AP that hears nobody and has a marker in every row
        series = series_of(table.header[index])
        if index == table.span.start or series is None or of_numbers[series] < 2:
            roles[index] = "name"
    first = next((index for index in table.span if any(table.column(index))), 0)
    unlabelled = any(table.header) and not table.header[first]
    if roles[first] is None and (unlabelled or counts_up(table.column(first))):
        roles[first] = "name"
    numeric = [index for index, role in enumerate(roles) if role is None]
    pairs = [i for i in numeric if all(to_complex(row.cells[i]) is not None for row in table.rows)]
    others = (cell for index in numeric if index not in pairs for cell in table.column(index))
    if len(pairs) == 1 < len(numeric) and all(to_complex(cell) is None for cell in others):
        roles[pairs[0]] = "position"
    return roles


def roles_by_name(names: Sequence[str], ignored: Collection[int]) -> Roles:
    return ["ignored" if index in ignored else role_of(name) for index, name in enumerate(names)]


def names_of(table: Table, roles: Roles) -> list[str] | None:
    """Return the first column of names, preferring text to row numbers."""
    named = [table.column(index) for index, role in enumerate(roles) if role == "name"]
    return min(named, key=counts_up, default=None)


def points_of(table: Table, rows: Sequence[int], roles: Roles) -> Points | None:
    """Return these rows' positions, if some columns hold them."""
    for x_role, y_role, in_degrees in COORDINATES:
        if has_coordinates(x_role, y_role, roles):
            columns = [roles.index(x_role), roles.index(y_role)]
            return Points(table.coordinates(rows, columns), in_degrees)
    if "position" in roles:
        pairs = table.coordinates(rows, [roles.index("position")])
        return Points(np.hstack([pairs.real, pairs.imag]))
    return None


def has_coordinates(x_role: str, y_role: str, roles: Roles) -> bool:
    if roles.count(x_role) > 1 or roles.count(x_role) != roles.count(y_role):
        raise InputError(
            f"it needs one {x_role} and one {y_role}, or neither; correct the headings, "
            "set ignore=, or set links=[AP,user,gain] if it has one row for each link"
        )
    return x_role in roles
