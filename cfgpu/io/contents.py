"""What every reader returns, its log of notes and warnings, and helpers for its messages."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

from cfgpu.backends.cpu import Array
from cfgpu.backends.memory import require_memory
from cfgpu.core.checks import InputError

# Reading holds about this many float64 copies of the values at once.
_COPIES = 5
_MAX_SHOWN, _REASON_CHARACTERS = 10, 100
_SIGNS_OF_OBJECTS = ("pickle", "Python objects", "Unsupported global", "TorchScript")


@dataclass(frozen=True)
class Points:
    """Coordinates: (..., 2), as x and y in metres, or as longitude and latitude."""

    values: Array
    in_degrees: bool = False


class Repeats(NamedTuple):
    """Which link each value belongs to, where a link may have several values or none."""

    link: Array  # broadcasts against the values: an index into the flattened shape
    shape: tuple[int, int, int]
    has_parts: bool = False  # whether the values' last axis holds parts, whose powers add up


@dataclass
class Margins:
    """The headings and labels of a single matrix, which help to spot columns that hold no gains.

    Attributes:
        headings: each column of values' heading, or "".
        numbers: each such column's number, as `ignore` counts.
        labels: the columns that hold names, each under its heading or else its number.
        has_outlier: whether a column or row is unlike the others, which explains odd levels too.
    """

    headings: list[str]
    numbers: Sequence[int] | Array
    labels: dict[str | int, list[str]]
    has_outlier: bool = False


@dataclass
class Contents:
    """A file's numbers, with everything that the file itself says about them.

    Attributes:
        values: (setups, rows, columns), or any shape with `repeats`. Complex ones become |h|².
        absent: which values were empty or marked as missing.
        locate: turns an index of `values` into a place in the file, such as "line 3, column 2".
        power_unit: such as "mw", if the file says that the values are powers.
        rows: "aps" or "users", if the file tells.
        names, points: under "rows" and "columns", or under "aps" and "users" if the file tells.
        last_setup_only: whether the points belong to the last setup and no other.
        restored: the `Drops` fields that `write_drops` stored.
        fading: `correlation` and `k_factor`, with setups first. A single one is the last setup's.
        correlation_from_r: whether that comes from the book's R, which the user may not want.
        is_complex: whether the values are |h|² of the file's channel coefficients.
    """

    values: Array
    absent: Array
    locate: Callable[..., str]
    repeats: Repeats | None = None
    margins: Margins | None = None
    units: str | None = None
    power_unit: str | None = None
    rows: str | None = None
    names: dict[str, list[str]] = field(default_factory=dict)
    points: dict[str, Points] = field(default_factory=dict)
    last_setup_only: bool = False
    restored: dict[str, Any] = field(default_factory=dict)
    fading: dict[str, Array] = field(default_factory=dict)
    correlation_from_r: bool = False
    is_complex: bool = field(init=False)

    def __post_init__(self) -> None:
        h, self.is_complex = self.values, self.values.dtype.kind == "c"
        if self.is_complex:
            with np.errstate(over="ignore"):
                self.values = np.square(h.real, dtype=float) + np.square(h.imag, dtype=float)
        self.values = self.values.astype(float, copy=False)

    @property
    def shape(self) -> tuple[int, ...]:
        """(setups, rows, columns)."""
        return self.values.shape if self.repeats is None else self.repeats.shape


def require_memory_for(count: float, fix: str = "split the file") -> None:
    """Raise if `count` numbers would not fit in memory while they are read."""
    require_memory(8 * _COPIES * count, torch.device("cpu"), "reading it", fix)


@dataclass
class ReadLog:
    """What to tell the user, collected while a file is read.

    Attributes:
        notes: what was done or left out, for the printed summary.
        encoding_notes: which encoding was assumed. They are printed too, and added to any error.
        warnings: why the result may be wrong, each with the option that would fix it.
    """

    notes: list[str] = field(default_factory=list)
    encoding_notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def explain(self, error: Exception) -> str:
        """Return the error's message with the encoding notes and warnings, often its cause."""
        return ". Also, ".join(dict.fromkeys([str(error), *self.encoding_notes, *self.warnings]))


def short_list(names: Sequence[str]) -> str:
    """Join names with commas, and cut a long list short."""
    more = len(names) - _MAX_SHOWN
    return ", ".join(names[:_MAX_SHOWN]) + (f" and {more} more" if more > 0 else "")


def as_typed_list(values: Sequence[str | int]) -> str:
    """Format a list as it is typed on the command line. It is whole, so that it can be pasted."""
    typed = [
        str(value) if re.fullmatch(r"[A-Za-z_][A-Za-z0-9_.-]*", str(value)) else repr(value)
        for value in values
    ]
    return f"[{','.join(typed)}]"


@contextmanager
def reporting_damage(advice: str) -> Iterator[None]:
    """Turn a library's failure to read a file into one line of `InputError`. Also a decorator."""
    try:
        yield
    except (InputError, PermissionError):
        raise
    except Exception as error:  # these libraries raise nearly anything on a damaged file
        reason = " ".join(str(error).split()) or type(error).__name__
        if any(sign in reason for sign in _SIGNS_OF_OBJECTS):
            reason = "it holds Python objects, which could run code"
        elif "weights_only" in reason:
            reason = "it is damaged, or holds more than tensors"
        raise InputError(f"it cannot be read ({reason[:_REASON_CHARACTERS]}); {advice}") from None
