"""Read the gains in a file of arrays: choose the variable, and add what lies beside it.

The variables of the book's code (Demir, Björnson and Sanguinetti) and of Ngo's need no options.
"""

from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np

from cfgpu.backends.cpu import Array
from cfgpu.core.checks import InputError
from cfgpu.io import axes
from cfgpu.io.array_files import open_variables
from cfgpu.io.axes import Covariances
from cfgpu.io.cells import Row, as_cell
from cfgpu.io.contents import Contents, Margins, ReadLog, short_list
from cfgpu.io.export import has_export_format, restore
from cfgpu.io.gain_tables import read_table
from cfgpu.io.headings import power_unit
from cfgpu.io.options import Options, require_columns
from cfgpu.io.tables import Table
from cfgpu.io.units import LINEAR, OVER_NOISE
from cfgpu.io.variables import Cells, Frame, Node, Variables, as_array, is_sparse, last_part

# Variables whose units the field agrees on. All have APs in rows.
_KNOWN_UNITS = {
    "gainOverNoisedB": "db_over_noise",
    "BETAA": "linear",
    "gainOverNoise": "linear_over_noise",
}
_NEVER_GAINS = {*axes.LABEL_VARIABLES, "pilotIndex", "pilots"}
_SERVING_SETS = "D"  # in the book's code
_TABLES = ("table", "timetable")
# Where the median of a site's gains lies, in each of the units.
_MEDIAN_RANGES = {
    "linear": (1e-22, 1e-4),
    "db": (-220, -30),
    "path_loss_db": (30, 220),
    "dbm": (-200, -20),
    "mw": (1e-20, 1e-2),
    "w": (1e-23, 1e-5),
    "db_over_noise": (-120, 60),
    "linear_over_noise": (1e-12, 1e6),
}

# The book's covariance matrices, N × N × APs × users × setups, with the gains in them.
_COVARIANCES = "R"


def read_arrays(path: Path, options: Options, rows: str | None, log: ReadLog) -> Contents:
    """Read the gains in a file of arrays. The option `rows` affects only a warning here."""
    top = open_variables(path)
    if not options.variable and (frame := _frame_of_vectors(top, options)):
        return _read_frame(frame, options, log)
    has_format = has_export_format(top)
    name, r = _find_gains(top, has_format, options, log)
    is_r = r is not None and last_part(name) == _COVARIANCES
    node = r.as_variable(options.units) if r and is_r else top[name]

    # A table goes the way of a text file.
    if isinstance(node, dict):
        node = _frame_of_vectors(Variables(node), options) or node
    if isinstance(node, Frame):
        return _read_frame(node, options, log)
    raw = _numeric_array(name, node)
    if options.links:
        return _read_frame(raw, options, log)

    # An array takes its names, positions and fading from the variables beside it.
    variables = top.in_scope_of(name)
    contents = _array_contents(name, raw, is_sparse(node), options, top.from_matlab, log)
    is_export = has_format and name == "gain"
    known = "db_over_noise" if is_r else _KNOWN_UNITS.get(last_part(name))
    contents.units = "linear" if is_export else known
    contents.power_unit = power_unit([last_part(name)])
    axes.add_labels(contents, variables, options, log)
    if name not in top or options.has_many_axes or options.ignore:
        axes.drop_mismatched_labels(contents, name, log)
    has_aps_in_rows = contents.units or options.has_many_axes
    contents.rows = "aps" if has_aps_in_rows else axes.rows_by_counts(contents)
    if r is not None and not contents.fading:
        _add_correlation(contents, r, name, log)
    if has_format:
        restore(contents, variables, raw.dtype)

    # Warn where the order of the axes was a guess.
    if raw.ndim == 3 and not (options.axes or is_export or contents.correlation_from_r):
        assumed = axes.default_axes(3, top.from_matlab, rows or contents.rows)
        counts = axes.stated_counts(variables) | axes.labelled_counts(contents)
        # The book's variables have setups last. Ngo's has none, unless cells add them.
        is_conventional = known in OVER_NOISE or (known is not None and isinstance(node, Cells))
        axes.check_axis_order(name, raw.shape, assumed, counts, is_conventional, log)
    if isinstance(node, Cells) and raw.ndim == 2 and not options.axes:
        axes.check_cells_of_rows(name, node, log)
    return contents


def _numeric_array(name: str, node: Node) -> Array:
    """Return the variable as an array of numbers with at least two axes, or raise."""
    raw = as_array(node)
    if isinstance(node, dict):
        fields = short_list([f"{name}.{field}" for field in node]) or "nothing"
        raise InputError(f"{name} has fields; set variable= to one of them (it has {fields})")
    if isinstance(node, Cells) and raw is None:
        first = f"{name}[0]" if node.is_list else f"{name}{{1}}"
        raise InputError(
            f"the entries of {name} are not numbers of one size; choose one, as in "
            f"variable='{first}'"
        )
    if raw is None or raw.dtype.kind not in "fiuc" or raw.ndim < 2 or raw.size == 0:
        described = "no array" if raw is None else f"{raw.dtype} of shape {raw.shape}"
        raise InputError(
            f"{name} is {described}; gains are numbers with an axis of APs and one of users, so "
            "check variable="
        )
    return raw


def _array_contents(
    name: str, raw: Array, sparse: bool, options: Options, matlab: bool, log: ReadLog
) -> Contents:
    """Apply `missing`, `axes` and `ignore`. What a sparse matrix omits is missing, in any units."""
    absent = options.markers.mask(raw) | (raw == 0) if sparse else options.markers.mask(raw)
    if "covariance" in options.axes and options.units not in (None, *LINEAR):
        raise InputError("covariances are linear; set units=linear or units=linear_over_noise")
    contents = axes.arrange_axes(name, raw, absent, options, matlab)
    if raw.dtype == np.float16 and 0 <= np.median(raw) < 1:
        log.warnings.append(
            f"{name} is float16, which loses linear gains below -75 dB; save it in float32"
        )
    if raw.ndim > 2 or options.has_many_axes:
        options.reject("an array of more than two axes", "ignore")
        return contents
    blank = [""] * raw.shape[1]
    ignored = sorted({i for c in options.ignore for i in require_columns("ignore", c, blank)})
    kept = np.delete(np.arange(raw.shape[1]), ignored)
    if not len(kept):
        raise InputError("ignore= leaves no column of gains; name fewer")
    if ignored:
        locate = contents.locate
        contents.locate = lambda setup, row, column: locate(setup, row, kept[column])
        contents.values, contents.absent = contents.values[..., kept], contents.absent[..., kept]
        log.notes.append(f"not read as gains: column(s) {ignored}, counted from 0")
    contents.margins = Margins(blank[: len(kept)], kept, {})
    return contents


def _find_gains(
    variables: Variables, has_format: bool, options: Options, log: ReadLog
) -> tuple[str, Covariances | None]:
    """Return the name of the gains' variable, and the book's R if that lies beside it."""
    covariances = _read_covariances(variables, asked_for=False)
    if options.variable:
        name = variables.resolve(options.variable)
    elif has_format and "gain" in variables:
        name = "gain"
    else:
        name = _guess_variable(variables, covariances is not None, options.units, log)
    if len(variables) > 1 or name not in variables:
        log.notes.append(f"variable {name}")
    is_r = last_part(name) == _COVARIANCES
    if name not in variables or (is_r and covariances is None):
        covariances = _read_covariances(variables.in_scope_of(name), asked_for=is_r)
    return name, covariances


def _guess_variable(
    variables: Variables, has_covariances: bool, units: str | None, log: ReadLog
) -> str:
    """Choose a known name, or else the only real matrix at the top level, or the only matrix."""
    if known := _known_names(list(variables)):
        name = _single([n for n in known if len(known) == 1 or _is_real_matrix(variables, n)])
        _check_other_setups(variables, name, log)
        return name
    reserved = {*_NEVER_GAINS, *((_COVARIANCES, _SERVING_SETS) if has_covariances else ())}
    top = [name for name in variables if name not in reserved]
    plain = [name for name in top if _is_real_matrix(variables, name)]
    if has_covariances and not plain:
        return _COVARIANCES
    others = [name for name in variables.leaves() if last_part(name) not in reserved]
    others = [name for name in others if name not in plain and _is_matrix(variables, name)]
    if len(plain) == 1:
        return _check_alternatives(variables, plain[0], others, units, log)
    if plain or others:
        return _single(plain + others if plain else _known_names(others) or others)
    numeric = [name for name in top if variables.shape(name)]
    return _single(numeric or top or list(variables))


def _known_names(names: list[str]) -> list[str]:
    """Return the names with known units. The book's code may keep dB and linear: dB is taken."""
    known = [name for name in names if last_part(name) in _KNOWN_UNITS]
    return [name for name in known if last_part(name) != "gainOverNoise"] or known


def _single(names: list[str]) -> str:
    if len(names) != 1:
        listed = short_list(names) or "nothing"
        raise InputError(
            f"cannot tell which variable holds the gains; set variable= (it has {listed})"
        )
    return names[0]


def _is_real_matrix(variables: Variables, name: str) -> bool:
    """Whether it is a matrix of real numbers, and not cells of them or a table."""
    shape = variables.shape(name)
    if variables.matlab_class(name) or (shape is not None and not _has_two_axes(shape)):
        return False
    node = variables[name]
    return hasattr(node, "dtype") and node.dtype.kind in "fiu" and _has_two_axes(node.shape)


def _is_matrix(variables: Variables, name: str) -> bool:
    if variables.is_unread_array(name) or variables.matlab_class(name):
        return variables.matlab_class(name) in _TABLES or _has_two_axes(variables.shape(name) or ())
    value = variables.array(name)
    is_numbers = value.dtype.kind in "fiuc" and _has_two_axes(value.shape)
    return is_numbers or isinstance(variables[name], Frame)


def _has_two_axes(shape: tuple[int, ...]) -> bool:
    return sum(size > 1 for size in shape) >= 2


def _check_alternatives(
    variables: Variables, name: str, others: list[str], units: str | None, log: ReadLog
) -> str:
    """Return `name`, the only matrix at the top level, unless the gains may be in the `others`.

    Such a matrix may be anything, while the gains are in a struct beside it.
    """
    if not others:
        return name
    resembles_gains = partial(_resembles_gains, variables, units)
    if resembles_gains(name):
        others = [other for other in others if resembles_gains(other, complex_too=False)]
    elif likely := [other for other in others if _known_names([other]) or resembles_gains(other)]:
        return _single([*likely, name])
    if others:
        log.warnings.append(
            f"{name} is read as the gains, but they may be in {short_list(others)}; set variable="
        )
    return name


def _resembles_gains(
    variables: Variables, units: str | None, name: str, *, complex_too: bool = True
) -> bool:
    """Whether the variable's median lies where that of gains in these units does."""
    if variables.matlab_class(name):
        return False
    try:
        value = as_array(variables[name])
    except InputError:  # too large, or damaged, and perhaps of no use anyway
        return False
    if value is None or (value.dtype.kind == "c" and not complex_too):
        return False
    with np.errstate(over="ignore"):
        value = np.abs(value) ** 2 if value.dtype.kind == "c" else value
    values = value[np.isfinite(value) & (value != 0)]
    ranges = [_MEDIAN_RANGES[unit] for unit in ([units] if units else ["linear", "db"])]
    return bool(values.size) and any(low <= np.median(values) <= high for low, high in ranges)


def _check_other_setups(variables: Variables, name: str, log: ReadLog) -> None:
    """Warn if a workspace has the last setup under the known name, and all under another."""
    shape = variables.shape(name) or ()
    for other in variables:
        larger = variables.shape(other) or ()
        has_more = len(larger) == 3 == len(shape) + 1 and not Counter(shape) - Counter(larger)
        if has_more and min(larger) > 1 and other not in (_SERVING_SETS, *_NEVER_GAINS):
            value = variables.array(other)
            if value.dtype.kind == "f" and not np.isin(value, (0, 1)).all():
                log.warnings.append(
                    f"{name} holds one setup, while {other} is {axes.size_text(larger)} "
                    "and may hold the gains of all; set variable= to the one that you mean"
                )
                return


def _read_covariances(variables: Variables, asked_for: bool) -> Covariances | None:
    """Split the book's R into gains and correlation, if it is there. Cells count if asked for."""
    has_r = variables.from_matlab and _COVARIANCES in variables
    if not has_r or variables.matlab_class(_COVARIANCES):
        return None
    raw = variables.array(_COVARIANCES) if asked_for else variables[_COVARIANCES]
    if not isinstance(raw, np.ndarray):
        return None
    if raw.dtype.kind not in "fc" or raw.ndim not in (4, 5) or raw.shape[0] != raw.shape[1]:
        return None
    return Covariances.of(raw.reshape(*raw.shape[:4], -1).transpose(4, 2, 3, 0, 1))


def _add_correlation(contents: Contents, covariances: Covariances, name: str, log: ReadLog) -> None:
    setups, *links = covariances.gain.shape
    if tuple(links) != contents.shape[1:] or setups not in (1, contents.shape[0]):
        if name in _KNOWN_UNITS:
            raise InputError(
                f"R is for {links[0]} APs, {links[1]} users and {setups} setup(s), which {name} is "
                "not; save R as N by N by APs by users by setups, or leave it out"
            )
        log.notes.append(f"R is left out, since it is not of the size of {name}")
        return
    contents.fading["correlation"], contents.correlation_from_r = covariances.correlation, True


def _frame_of_vectors(variables: Variables, options: Options) -> Frame | None:
    """Return a table of links if `links` names a variable for each of its columns."""
    if not options.links or not all(name in variables for name in options.links):
        return None
    return Frame({str(name): variables.array(str(name)).ravel() for name in options.links})


def _read_frame(data: Frame | Array, options: Options, log: ReadLog) -> Contents:
    """Read a frame or a matrix as a table. A variable with two columns gives name_1 and name_2."""
    if not isinstance(data, Frame) and data.ndim != 2:
        options.reject("an array that is not rows and columns", "links")
    options.require_two_axes()
    header, columns = [], []
    for name, value in (data.columns if isinstance(data, Frame) else {"": data}).items():
        parts = [value] if value.ndim == 1 else list(value.reshape(len(value), -1).T)
        is_numbered = name and len(parts) > 1
        header += [f"{name}_{i + 1}" if is_numbered else name for i in range(len(parts))]
        columns += [_cells(part, options, log) for part in parts]
    if len({len(column) for column in columns}) != 1 or not columns[0]:
        raise InputError("its columns are empty, or not of one length; give each one value per row")
    rows = [Row(line, list(cells)) for line, cells in enumerate(zip(*columns, strict=True), 1)]
    return read_table(Table(header, rows, options.markers), options, log)


def _cells(column: Array, options: Options, log: ReadLog) -> list[str]:
    if column.dtype.kind in "fiuc":
        return [as_cell(value) for value in column.tolist()]
    return [text.strip() for text in axes.as_texts(column, options, log)]
