"""Read MATLAB's files up to v7, and the strings and tables of any version.

SciPy reads the values, but `_extents` finds each variable and `_Extent.check` tests it first. That
is because SciPy's `whosmat` fails on a file with an object, `varmats_from_mat` holds the whole file
in memory, and `loadmat` trusts each element's type, so one damaged byte can crash the process. The
layout is that of MathWorks' "MAT-File Format".
"""

import io
import math
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any, BinaryIO, Literal, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse
from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque

from cfgpu.core.checks import InputError
from cfgpu.io.contents import reporting_damage, require_memory_for
from cfgpu.io.variables import Cells, Frame, Lazy, Node

ADVICE = "save it again with MATLAB's or Octave's save -v7"
NUMBERS = ("double", "single", "int", "uint", "sparse")
# Where MATLAB keeps the data of a file's objects.
_SUBSYSTEM = "__function_workspace__"
# The way from the top level to a value: names of fields, and indices of cells.
Route = tuple[str | int, ...]

_FILE_HEADER, _TAG = 128, 8
_BLOCK = 2**16
_INT32, _MATRIX, _COMPRESSED = 5, 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CHAR, _SPARSE, _LAST_OF_NUMBERS = 4, 5, 15
_COMPLEX_FLAG = 0x800


@reporting_damage(ADVICE)
def list_variables(path: Path) -> dict[str, Node]:
    nodes: dict[str, Node] = {}
    is_v4 = scipy.io.matlab.matfile_version(str(path))[0] == 0  # which has only matrices
    for extent in [None] if is_v4 else _extents(path):
        source = str(path) if extent is None else extent.head()
        check = cache(extent.check) if extent else lambda: None
        try:
            listed = scipy.io.whosmat(source)
        except TypeError:  # an object has no shape, which fails the listing
            listed = []
        if not listed or listed[0][2] == "opaque":
            check()
            nodes |= _list_objects(path, source)
            continue
        for name, shape, kind in listed:
            load = partial(_load_variable, path, name, shape, check)
            if kind.startswith(NUMBERS):
                nodes[name] = Lazy(load, shape)
            else:
                nodes[name] = Lazy(load) if kind in ("char", "cell", "struct") else None
    nodes.pop(_SUBSYSTEM, None)
    return nodes


def _list_objects(path: Path, source: Any) -> dict[str, Node]:
    nodes = {}
    for key, value in scipy.io.loadmat(source, spmatrix=False).items():
        if isinstance(value, MatlabOpaque):
            name = _field(value, "s0") if key == "None" else key
            nodes[name] = matlab_object(path, (name,), _class_of(value))
    return nodes


@reporting_damage(ADVICE)
def _load_variable(
    path: Path, name: str, shape: tuple[int, ...], check: Callable[[], None]
) -> Node:
    require_memory_for(math.prod(shape))
    check()
    value = scipy.io.loadmat(str(path), variable_names=[name], spmatrix=False)[name]
    if isinstance(value, str):  # how SciPy reports a variable that it could not read
        raise ValueError(value)
    return _from_scipy(value, path, (name,))


def _from_scipy(value: Any, path: Path, route: Route) -> Node:
    if isinstance(value, MatlabOpaque):
        return matlab_object(path, route, _class_of(value))
    if scipy.sparse.issparse(value):
        return checked_sparse(value) if value.format == "csc" else value
    if isinstance(value, MatlabFunction | MatlabObject) or not isinstance(value, np.ndarray):
        return None
    if not value.dtype.hasobject:
        return value
    entries = []
    for place, entry in enumerate(value.ravel("F")):
        if fields := value.dtype.names:
            entries.append({f: _from_scipy(entry[f], path, (*route, place, f)) for f in fields})
        else:
            entries.append(_from_scipy(entry, path, (*route, place)))
    return entries[0] if value.dtype.names and value.size == 1 else Cells(entries, value.shape)


def checked_sparse(matrix: Any) -> Node:
    """Return the matrix if its indices are valid. A damaged one would write outside the matrix."""
    matrix.check_format()
    if (np.diff(matrix.indptr) < 0).any():
        raise ValueError("a sparse matrix is damaged")
    return matrix


def matlab_object(path: Path, route: Route, matlab_class: str) -> Lazy:
    """Defer an object. SciPy and h5py see only a reference, which the mat-io library can follow."""
    return Lazy(partial(_load_object, path, route, matlab_class), matlab_class=matlab_class)


def _class_of(value: Any) -> str:
    return _field(value, "s2" if "s2" in value.dtype.names else "_Class")


def _field(value: Any, name: str) -> str:
    text = value[name][0]
    return text.decode("latin1") if isinstance(text, bytes) else str(text)


def _load_object(path: Path, route: Route, matlab_class: str) -> Node:
    if matlab_class not in ("string", "table", "timetable", "categorical"):
        return None
    # mat-io's warnings, such as those about other objects, would pass for ours about the gains.
    with (
        reporting_damage("save numbers as a matrix, and names with cellstr"),
        warnings.catch_warnings(action="ignore"),
    ):
        try:
            import matio
        except ImportError:
            raise InputError(
                f"the MATLAB {matlab_class} in {route[0]} needs the extra matlab; in cfgpu's "
                "folder, run pip install '.[matlab]'"
            ) from None
        value = matio.load_from_mat(str(path), variable_names=[route[0]])
        for step in route:
            value = value[step] if isinstance(step, str) else value.ravel("F")[step]
        if matlab_class in ("string", "categorical"):
            return np.array(np.ravel(value, "F").tolist(), str)
        columns = {str(name): np.asarray(column) for name, column in value.items()}
        has_row_names = all(isinstance(label, str) for label in value.index)
        return Frame({"name": np.asarray(value.index)} | columns if has_row_names else columns)


class _Extent(NamedTuple):
    """The range of bytes that one variable takes, from its tag on."""

    path: Path
    order: Literal["little", "big"]
    start: int
    end: int

    def head(self) -> io.BytesIO:
        """Return enough of the variable to list its name and shape, as a file of its own."""
        with self.path.open("rb") as file:
            header = file.read(_FILE_HEADER)
            file.seek(self.start)
            return io.BytesIO(header + file.read(min(self.end - self.start, _BLOCK)))

    def check(self) -> None:
        with self.path.open("rb") as file:
            file.seek(self.start)
            if self._word(file) == _COMPRESSED:
                self._check_checksum(file)
            else:
                self._check_types(file)

    def _word(self, file: BinaryIO) -> int:
        return int.from_bytes(file.read(4), self.order)

    def _check_checksum(self, file: BinaryIO) -> None:
        inflater = zlib.decompressobj()
        file.seek(self.start + _TAG)
        for at in range(self.start + _TAG, self.end, _BLOCK):
            inflater.decompress(file.read(min(_BLOCK, self.end - at)))

    def _check_types(self, file: BinaryIO) -> None:
        """Each matrix must be followed by as many elements of plain data as its class has."""
        at, expected = self.start, 0
        while at + _TAG <= self.end:
            file.seek(at)
            kind, length = self._word(file), self._word(file)
            at += _TAG
            if kind == _MATRIX and not expected:
                file.seek(at + _TAG)
                flags, _, shape_type, shape_length = (self._word(file) for _ in range(4))
                if length and shape_type == _INT32 and not shape_length:
                    raise ValueError(f"it is damaged near byte {at}")
                expected = _element_count(flags) if length else 0
            elif kind & 0xFFFF in _DATA_TYPES:
                is_small = kind >> 16  # then the data are in the tag
                at += 0 if is_small else length + -length % _TAG
                expected = max(0, expected - 1)
            else:
                raise ValueError(f"it is damaged near byte {at}")
        if expected or at >= self.end + _TAG:
            raise ValueError(f"it is damaged before byte {self.end}")


def _extents(path: Path) -> Iterator[_Extent]:
    with path.open("rb") as file:
        header, size = file.read(_FILE_HEADER), path.stat().st_size
        order: Literal["little", "big"] = "little" if header.endswith(b"IM") else "big"
        while tag := file.read(_TAG):
            start = file.tell() - len(tag)
            end = start + _TAG + int.from_bytes(tag[4:], order)
            if end > size:
                raise ValueError("it is cut short")
            yield _Extent(path, order, start, end)
            file.seek(end)


def _element_count(flags: int) -> int:
    """Count a matrix's elements: the flags, the shape and the name, and those of its values."""
    matlab_class, parts = flags & 0xFF, 2 if flags & _COMPLEX_FLAG else 1
    if matlab_class == _SPARSE:
        return 5 + parts
    return 3 + parts if _CHAR <= matlab_class <= _LAST_OF_NUMBERS else 3
