"""The one error that bad input raises, and checks of plain values. Imports nothing heavy."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """Input that cfgpu cannot use. The message names the cause and the fix, in one line."""


class NotApplicableError(InputError):
    """A method that cannot serve this size, power mode or input, though nothing is misspelt."""


def whole_number(name: str, value: Any, *, least: int = 1, most: int | None = None) -> int:
    """Return `value` as an int, or refuse it."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Integral)
        or int(value) < least
        or (most is not None and int(value) > most)
    ):
        span = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise InputError(f"{name}={value!r} is not valid; use a whole number {span}")
    return int(value)


def whole_number_or_none(name: str, value: Any) -> int | None:
    """As `whole_number`, for a setting that may be left out."""
    return None if value is None else whole_number(name, value)


def number(name: str, value: Any, *, least: float = -math.inf, most: float = math.inf) -> float:
    """Return `value` as a finite float within the closed range, or refuse it."""
    if not _is_finite(value) or not least <= value <= most:
        span = f" of at least {least:g}" if least > -math.inf else ""
        span = f" from {least:g} to {most:g}" if most < math.inf else span
        raise InputError(f"{name}={value!r} is not valid; use a finite number{span}")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Return `value` as a finite float above zero, or refuse it."""
    if not _is_finite(value) or value <= 0:
        raise InputError(f"{name}={value!r} is not valid; use a finite number above 0")
    return float(value)


def flag(name: str, value: Any) -> bool:
    """Return `value` if it is a bool: the text "false" would otherwise count as true."""
    if not isinstance(value, bool):
        raise InputError(f"{name}={value!r} is not valid; use true or false")
    return value


def valid_seed(value: Any) -> int:
    """Return a seed that fits the generator's key."""
    return whole_number("seed", value, least=0, most=2**63 - 1)


def one_of(what: str, value: Any, choices: Iterable[str], *, otherwise: str = "") -> str:
    """Return `value` if it is among `choices`; else refuse it with them and the nearest."""
    names = list(choices)
    if isinstance(value, str) and value in names:
        return value
    shown = repr(value) if isinstance(value, str | numbers.Number | None) else type(value).__name__
    near = difflib.get_close_matches(value, names, n=1) if isinstance(value, str) else []
    guess = f" (did you mean {near[0]}?)" if near else ""
    listed = f"choose from {', '.join(names)}" if names else "there are none"
    raise InputError(f"unknown {what} {shown}{guess}; {listed}{otherwise and ', or ' + otherwise}")


def _is_finite(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
