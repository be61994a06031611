"""From an array's axes to (setups, APs, users), with their names, positions and counts."""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cfgpu.backends.cpu import Array
from cfgpu.core.checks import InputError
from cfgpu.io.cells import decode
from cfgpu.io.contents import Contents, Points, ReadLog, Repeats
from cfgpu.io.options import AXES, Options
from cfgpu.io.units import LINEAR
from cfgpu.io.variables import Cells, Variables, as_array

_POSITIONS = {"aps": ("ap_positions", "APpositions"), "users": ("user_positions", "UEpositions")}
_NAMES = {"aps": "ap_names", "users": "user_names"}
LABEL_VARIABLES = (*_POSITIONS["aps"], *_POSITIONS["users"], *_NAMES.values())
# As the book's and Ngo's scripts call them. With L beside it, M is the antennas.
_COUNTS = {"aps": ("L", "M"), "users": ("K",), "setups": ("nbrOfSetups",)}
_HERMITIAN_WITHIN = 1e-4


class Covariances(NamedTuple):
    gain: Array  # (setups, aps, users): the trace over N, in the units of the matrices
    correlation: Array  # (setups, aps, users, N, N)

    @classmethod
    def of(cls, matrices: Array) -> "Covariances":
        matrices, size = matrices.astype(complex), matrices.shape[-1]
        gain = np.trace(matrices, axis1=-2, axis2=-1).real / size
        is_zero = ~matrices.any((-2, -1), keepdims=True)
        with np.errstate(all="ignore"):
            scaled = matrices / np.abs(gain)[..., None, None]
        return cls(gain, np.where(is_zero, np.eye(size), scaled))

    def as_variable(self, units: str | None) -> Array:
        """Return the gains as MATLAB would hold them: setups last, and in dB unless linear."""
        gain = np.moveaxis(self.gain, 0, -1)
        with np.errstate(all="ignore"):
            return gain if units in LINEAR else 10 * np.log10(gain)


def arrange_axes(name: str, raw: Array, absent: Array, options: Options, matlab: bool) -> Contents:
    """Reorder to (setups, aps, users). Unless three axes are named, "aps" only means the rows."""
    named, file_ndim = options.axes, raw.ndim
    if matlab and len(named) > raw.ndim:  # MATLAB leaves out last axes of length one
        padded = raw.shape + (1,) * (len(named) - raw.ndim)
        raw, absent = raw.reshape(padded), absent.reshape(padded)
    if named and len(named) != raw.ndim:
        raise InputError(
            f"{name} is {size_text(raw.shape)}, and axes= has {len(named)} names; "
            "give one for each axis"
        )
    _check_covariances(name, raw, named)
    if not named and (raw.ndim > 3 or (raw.ndim == 3 and raw.dtype.kind == "c")):
        raise InputError(
            f"{name} is {size_text(raw.shape)}; set axes= to a name for each axis: setups, aps, "
            "users, mean for antennas, subcarriers and time, or sum for paths and taps"
        )
    axes = named if options.has_many_axes else default_axes(raw.ndim, matlab)
    order = sorted(range(raw.ndim), key=lambda axis: AXES.index(axes[axis]))
    sizes = [math.prod(n for n, a in zip(raw.shape, axes, strict=True) if a == k) for k in AXES]
    setups, aps, users, averaged, summed, _ = sizes
    repeats = averaged * summed
    if "covariance" in axes:
        size = raw.shape[order[-1]]
        matrices = np.where(absent, 0, raw).transpose(order).reshape(*sizes[:3], -1, size, size)
        return _of_covariances(name, Covariances.of(matrices.sum(3) / averaged))
    shape = [*sizes[:3], averaged, summed] if repeats > 1 else sizes[:3]
    transposed_shape = tuple(raw.shape[axis] for axis in order)

    def locate(*position: int) -> str:
        in_order = np.unravel_index(np.ravel_multi_index(position, shape), transposed_shape)
        index = [int(in_order[order.index(axis)]) for axis in range(file_ndim)]
        return f"{name}{tuple(i + 1 for i in index)}" if matlab else f"{name}{index}"

    values, absent = (array.transpose(order).reshape(shape) for array in (raw, absent))
    contents = Contents(values, absent, locate)
    if repeats > 1:
        link = np.arange(setups * aps * users).reshape(setups, aps, users, 1, 1)
        contents.repeats = Repeats(link, (setups, aps, users), has_parts=summed > 1)
    return contents


def _check_covariances(name: str, raw: Array, named: tuple[str, ...]) -> None:
    """Raise unless `named` has "covariance" for just the two axes that hold such matrices."""
    stated = [axis for axis, kind in enumerate(named) if kind == "covariance"]
    if stated and (len(stated) != 2 or not _are_covariances(raw, *stated)):
        raise InputError(
            f"axes= must name two axes of {name} covariance, which hold Hermitian matrices; for "
            "the antennas of channel coefficients, use mean"
        )
    free = [axis for axis in range(raw.ndim) if named[axis : axis + 1] in ((), ("mean",), ("sum",))]
    for pair in itertools.combinations(free, 2) if raw.ndim > 3 else ():
        # The mean of equal entries is their trace over N, so those are read rightly anyway.
        varies = (raw.take([0], pair[0]) != raw.take([-1], pair[0])).any()
        if varies and _are_covariances(raw, *pair):
            rest = iter(["aps", "users", *["setups"] * raw.ndim])
            kinds = ["covariance" if axis in pair else next(rest) for axis in range(raw.ndim)]
            raise InputError(
                f"{name} holds covariance matrices, whose entries are not channels; name their two "
                f"axes so, as in axes=[{','.join(kinds)}]"
            )


def _are_covariances(raw: Array, first: int, second: int) -> bool:
    """Whether the matrices along two axes are Hermitian, with no negative power."""
    if raw.shape[first] != raw.shape[second]:
        return False
    power = np.diagonal(raw, 0, first, second).real
    if not (power >= 0).all():
        return False
    asymmetry = np.abs(raw - raw.swapaxes(first, second).conj()).max((first, second))
    return bool((asymmetry <= _HERMITIAN_WITHIN * power.max(-1)).all())


def _of_covariances(name: str, covariances: Covariances) -> Contents:
    def locate(*link: int) -> str:
        return "the mean diagonal of {} for setup {}, AP {} and user {}".format(name, *link)

    gain, correlation = covariances
    fading = {"correlation": correlation}
    return Contents(gain, gain == 0, locate, fading=fading, correlation_from_r=True)


def default_axes(count: int, matlab: bool, rows: str | None = "aps") -> tuple[str, ...]:
    """Return the usual order of axes: setups come last in MATLAB, and first in Python."""
    matrix = ("users", "aps") if rows == "users" else ("aps", "users")
    if count == 2:
        return matrix
    return (*matrix, "setups") if matlab else ("setups", *matrix)


def size_text(shape: tuple[int, ...]) -> str:
    return " by ".join(map(str, shape))


def check_axis_order(
    name: str,
    shape: tuple[int, ...],
    assumed: tuple[str, ...],
    counts: Mapping[str, int],
    is_conventional: bool,
    log: ReadLog,
) -> None:
    """Warn about the assumed order of three axes, unless the file's `counts` allow no other.

    If the order is conventional for the variable's name, only counts that contradict it warn.
    """

    def fits(axes: tuple[str, ...]) -> bool:
        return counts.items() <= dict(zip(axes, shape, strict=True)).items()

    fitting = [axes for axes in itertools.permutations(assumed) if fits(axes)]
    is_contradicted = bool(fitting) and assumed not in fitting
    is_confirmed = assumed in fitting and len(counts) > 1
    is_one_matrix = shape[assumed.index("setups")] == 1
    if is_contradicted or not (is_conventional or is_confirmed or is_one_matrix):
        read_as = " by ".join(f"{size} {axis}" for size, axis in zip(shape, assumed, strict=True))
        log.warnings.append(
            f"{name} is read as {read_as}, which nothing in the file confirms; name its axes, "
            f"with axes=[{','.join(assumed)}] if that is right"
        )


def check_cells_of_rows(name: str, cells: Cells, log: ReadLog) -> None:
    if cells.is_list or len(cells.entries) == 1:
        return
    entry = as_array(cells.entries[0])
    if entry is not None and len(entry) == 1 < entry.size:
        log.warnings.append(
            f"each of the {len(cells.entries)} cells of {name} is read as a column, though it "
            "holds a row; set axes=[aps,users] if each is a user, or axes=[users,aps] if an AP"
        )


def stated_counts(variables: Variables) -> dict[str, int]:
    """Return the numbers of APs, users and setups that the file's scalars state."""
    counts = {}
    for kind, names in _COUNTS.items():
        name = next((name for name in names if name in variables), "")
        shape = variables.shape(name) if name else None
        if shape is not None and math.prod(shape) == 1:
            value = variables.array(name)
            if value.size == 1 and value.dtype.kind in "fiu" and np.isfinite(value).all():
                counts[kind] = int(value.item())
    return counts


def add_labels(contents: Contents, variables: Variables, options: Options, log: ReadLog) -> None:
    """Add the positions and names that the file has for the APs and users."""
    setups, *sizes = contents.shape
    for (kind, (plain, book_name)), size in zip(_POSITIONS.items(), sizes, strict=True):
        if (name := plain if plain in variables else book_name) in variables:
            value = variables.array(name)
            points = _points_along_axes(value, setups, size) if options.has_many_axes else None
            points = as_points(name, value, variables.from_matlab) if points is None else points
            contents.points[kind] = Points(points)
            contents.last_setup_only |= name == book_name and len(points) < setups
        if _NAMES[kind] in variables:
            try:
                contents.names[kind] = _names(variables, _NAMES[kind], options, log)
            except InputError as error:
                log.warnings.append(f"{_NAMES[kind]} is left out: {error}")


def labelled_counts(contents: Contents) -> dict[str, int]:
    """Count the APs and users, as far as their positions or names tell."""
    counts = {kind: points.values.shape[1] for kind, points in contents.points.items()}
    return counts | {kind: len(names) for kind, names in contents.names.items()}


def drop_mismatched_labels(contents: Contents, name: str, log: ReadLog) -> None:
    """Drop positions and names of the wrong count, which may belong to other gains."""
    for kind, count in labelled_counts(contents).items():
        if count not in contents.shape[1:]:
            contents.points.pop(kind, None)
            contents.names.pop(kind, None)
            log.warnings.append(
                f"the positions or names of {count} {kind} are left out, since they do not fit "
                f"{name}; check axes=, or give {kind[:-1]}_positions="
            )


def rows_by_counts(contents: Contents) -> str | None:
    """Return "aps" or "users", if the number of positions or names fits only one way round."""
    counts, (_, rows, columns) = labelled_counts(contents), contents.shape
    readings = {"aps": {"aps": rows, "users": columns}, "users": {"aps": columns, "users": rows}}
    fitting = [name for name, sizes in readings.items() if counts.items() <= sizes.items()]
    return fitting[0] if len(fitting) == 1 else None


def as_points(name: str, value: Array, matlab: bool) -> Array:
    """Return (setups, points, 2), from x + iy or from rows of x, y and perhaps a height."""
    # MATLAB drops an imaginary part that is all zero.
    is_column = value.dtype.kind in "fiu" and value.ndim == 2 and value.shape[1] == 1
    if is_column or (value.dtype.kind == "c" and np.squeeze(value).ndim <= 2):
        is_vector = sum(size > 1 for size in value.shape) <= 1
        pairs = value.reshape(1, -1) if is_vector else np.squeeze(value.T if matlab else value)
        return np.stack([pairs.real, pairs.imag], -1).astype(float)
    if value.dtype.kind in "fiu" and value.ndim in (2, 3):
        points = value[None] if value.ndim == 2 else np.moveaxis(value, -1, 0) if matlab else value
        for candidate in (points, points.swapaxes(1, 2)):
            if candidate.shape[2] in (2, 3):
                return candidate[..., :2].astype(float)
    raise InputError(f"{name} has shape {value.shape}; give x + iy, or one row of x and y for each")


def _points_along_axes(value: Array, setups: int, count: int) -> Array | None:
    """Return (setups, count, 2), if the value is setups and then a list or a grid of points."""
    if value.dtype.kind == "c":
        value = np.stack([value.real, value.imag], -1)
    if value.dtype.kind not in "fiu" or value.ndim < 3 or value.shape[-1] not in (2, 3):
        return None
    matlab_layouts = ((count, 2, setups), (count, 3, setups))
    if value.shape[:-1] == (count, setups) or value.shape in matlab_layouts:
        return None  # setups come last here, so this must not be read as a transposed array
    is_per_setup = value.shape[0] == setups and math.prod(value.shape[1:-1]) == count
    if is_per_setup or math.prod(value.shape[:-1]) == count:
        return value[..., :2].reshape(-1, count, 2).astype(float)
    return None


def _names(variables: Variables, name: str, options: Options, log: ReadLog) -> list[str]:
    node = variables[name]
    parts = [as_array(part) for part in (node.entries if isinstance(node, Cells) else [node])]
    texts = [as_texts(part, options, log) for part in parts if part is not None]
    if len(texts) < len(parts):
        raise InputError("it is not a list of texts; save it as one, in MATLAB with cellstr")
    return ["".join(text) for text in texts] if isinstance(node, Cells) else texts[0]


def as_texts(value: Array, options: Options, log: ReadLog) -> list[str]:
    """Return the entries as strings. Bytes, as HDF5 holds text, are decoded."""
    entries = list(value.ravel())
    if entries and all(isinstance(entry, bytes) for entry in entries):
        data, candidates = b"\n".join(entries), ("ascii", "utf_8", "cp1252")  # never UTF-16
        return decode(data, options.encoding, log, try_utf8=True, candidates=candidates).split("\n")
    return [str(entry) for entry in entries]
