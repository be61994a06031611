"""Join tables that each hold the gains of one AP, or of one user."""

from pathlib import Path

import numpy as np

from cfgpu.core.checks import InputError
from cfgpu.io.cells import require_text_size
from cfgpu.io.contents import Contents, Points, ReadLog, Repeats, require_memory_for, short_list
from cfgpu.io.gain_tables import read_table_file
from cfgpu.io.names import check_spellings
from cfgpu.io.options import Options


def join_files(paths: list[Path], options: Options, log: ReadLog) -> Contents:
    """Make each file a column, under the file's name. Rows are matched by their names."""
    options.reject("several files", "links")
    require_text_size(sum(path.stat().st_size for path in paths))
    parts = [_read_column(path, options, log) for path in paths]
    sizes = [part.shape[1] for part in parts]
    is_named = all("rows" in part.names for part in parts)
    if not is_named and (len(set(sizes)) > 1 or any("rows" in part.names for part in parts)):
        raise InputError("the files' rows cannot be matched; give each file a column of names")
    for trait in ("is_complex", "power_unit"):
        if len({getattr(part, trait) for part in parts}) > 1:
            raise InputError("the files' columns are in different units; convert them to one")
    labels = [name for part in parts for name in part.names.get("rows", range(sizes[0]))]
    index_of = {label: index for index, label in enumerate(dict.fromkeys(labels))}
    row, column = (
        np.array([index_of[label] for label in labels]),
        np.repeat(range(len(paths)), sizes),
    )
    shape, starts = (1, len(index_of), len(paths)), np.cumsum([0, *sizes])
    require_memory_for(len(index_of) * len(paths))

    def locate(index: int) -> str:
        file = column[index]
        return f"{paths[file].name}, {parts[file].locate(0, index - starts[file], 0)}"

    values = np.concatenate([part.values.ravel() for part in parts])
    absent = np.concatenate([part.absent.ravel() for part in parts])
    contents = Contents(values, absent, locate, Repeats(row * len(paths) + column, shape))
    contents.is_complex, contents.power_unit = parts[0].is_complex, parts[0].power_unit
    contents.rows = parts[0].rows if len({part.rows for part in parts}) == 1 else None
    contents.names["columns"] = _column_names(paths)
    if is_named:
        contents.names["rows"] = list(map(str, index_of))
        check_spellings(contents.names["rows"], log)
    else:
        log.notes.append("the files' rows are matched by their order")
    if all("rows" in part.points for part in parts):
        xy = np.concatenate([part.points["rows"].values for part in parts])
        _, first = np.unique(row, return_index=True)
        if np.allclose(xy[first][row], xy, rtol=0, atol=1e-6):
            contents.points["rows"] = Points(xy[first], parts[0].points["rows"].in_degrees)
        elif not is_named:
            raise InputError("the files list different positions; give each a column of names")
        else:
            log.notes.append("the positions are left out, since they differ between the files")
    return contents


def _read_column(path: Path, options: Options, log: ReadLog) -> Contents:
    fix = "each of several files must be a table with one column of gains"
    try:
        part = read_table_file(path, options, log)
    except InputError as error:
        raise InputError(f"{fix}, but in {path.name}, {error}") from None
    if part.shape[2] != 1:
        found = short_list(part.names.get("columns", [f"{part.shape[2]} columns"]))
        raise InputError(f"{fix}, but {path.name} has {found}; set ignore=, or give one file")
    return part


def _column_names(paths: list[Path]) -> list[str]:
    """The files' names, with their folders if they would be the same without."""
    stems = [path.stem for path in paths]
    return stems if len(set(stems)) == len(stems) else [str(path) for path in paths]
