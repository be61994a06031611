"""The options of `read_drops` that say how to find the gains in a file."""

import numbers
from collections.abc import Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from cfgpu.backends.cpu import Array
from cfgpu.core.checks import InputError, invalid, one_of
from cfgpu.io.contents import short_list
from cfgpu.io.units import UNITS

AXES = ("setups", "aps", "users", "mean", "sum", "covariance")
# A column, by its heading, a pattern of headings, or its number.
Column = str | int


class Markers:
    """The numbers and texts that mean "no link", from the option `missing`."""

    def __init__(self, missing: Any = None) -> None:
        entries = missing if isinstance(missing, list | tuple) else [missing]
        if not all(isinstance(marker, str | int | float | np.number | None) for marker in entries):
            raise InputError(f"missing={missing!r} is not valid; use a number, a text or a list")
        self.texts = {str(marker).strip().lower() for marker in entries if marker is not None}
        self.numbers = []
        for text in self.texts:
            with suppress(ValueError):
                self.numbers.append(float(text.replace(",", ".")))

    def mask(self, values: Array) -> Array:
        """Find the marked values, comparing in the file's precision, in which they were stored."""
        if not self.numbers:
            return np.zeros(values.shape, bool)
        real = values if values.dtype.kind in "fc" else values.astype(float)
        with np.errstate(over="ignore"):
            matches = np.isin(real, np.array(self.numbers, real.dtype))
        return matches | (np.isnan(real) & np.isnan(self.numbers).any())


class Options:
    """The checked options. Lists become tuples, which are empty if the option was left out."""

    def __init__(
        self,
        missing: Any,
        variable: Any,
        units: Any,
        axes: Any,
        ignore: Any,
        links: Any,
        encoding: Any,
    ) -> None:
        self.markers = Markers(missing)
        self.variable = None if variable is None else str(variable)
        self.units = None if units is None else one_of("units", units, UNITS)
        self.axes = _valid_axes(axes)
        self.has_many_axes = len(self.axes) > 2
        self.ignore = _valid_columns("ignore", ignore)
        self.links = _valid_columns("links", links)
        if links is not None and len(self.links) not in (3, 4):
            raise invalid("links", links, "the columns [AP,user,gain], or [AP,user,gain,setup]")
        self.encoding = valid_encoding(encoding)

    def reject(self, kind: str, *names: str) -> None:
        """Raise if any of these options is set, since this kind of file has no use for it."""
        for name in names:
            if getattr(self, name):
                raise InputError(f"{name}= does not apply to {kind}; leave it out")

    def require_two_axes(self) -> None:
        if self.has_many_axes:
            raise InputError("a table has two axes; set axes=[aps,users] or axes=[users,aps]")


def _valid_axes(axes: Any) -> tuple[str, ...]:
    if axes is None:
        return ()
    entries = axes.replace(",", " ").split() if isinstance(axes, str) else _as_tuple(axes)
    names = tuple(one_of("name in axes", name, AXES) for name in entries)
    if not {"aps", "users"} <= set(names):
        raise invalid("axes", axes, "a name for each axis, with aps and users among them")
    return names


def _valid_columns(option: str, columns: Any) -> tuple[Column, ...]:
    entries = () if columns is None else _as_tuple(columns)
    if any(isinstance(c, bool) or not isinstance(c, str | numbers.Integral) for c in entries):
        raise invalid(option, columns, "headings in quotes, or the numbers of columns from 0")
    return tuple(column if isinstance(column, str) else int(column) for column in entries)


def valid_encoding(encoding: Any) -> str | None:
    if encoding is None:
        return None
    try:
        "a".encode(str(encoding))
    except (LookupError, ValueError):
        raise invalid("encoding", encoding, "one such as utf-8, cp1251, shift_jis or gbk") from None
    return str(encoding)


def _as_tuple(value: Any) -> tuple[Any, ...]:
    value = value.tolist() if hasattr(value, "tolist") else value
    return tuple(value) if isinstance(value, list | tuple | range) else (value,)


def match_columns(column: Column, headings: Sequence[str]) -> list[int]:
    """Return the indices that a number, a heading or a pattern such as *ID names, tried in turn."""
    if isinstance(column, int) and -len(headings) <= column < len(headings):
        return [column % len(headings)]
    text = str(column).strip()
    for fold in (str, str.casefold):
        for fits in (str.__eq__, fnmatchcase):
            if matches := [i for i, name in enumerate(headings) if fits(fold(name), fold(text))]:
                return matches
    return []


def require_columns(option: str, column: Column, headings: Sequence[str]) -> list[int]:
    """Return the indices that an entry of an option names, and raise if there are none."""
    if matches := match_columns(column, headings):
        return matches
    named = f", or one of {short_list(list(filter(None, headings)))}" if any(headings) else ""
    raise InputError(
        f"{option}= names {column!r}, which is no column; use a number from 0 to "
        f"{len(headings) - 1}{named}"
    )
