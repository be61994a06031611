"""InputError, and checks of plain Python values. This module does not import torch."""

import difflib
import math
import numbers
import os
from collections.abc import Iterable
from typing import Any

LARGEST_SEED = 2**63 - 1
# The most of each count that costs time or memory as it grows. Each is far above what studies use.
# Sizes are limited by the free memory instead, and a mere cap, such as `max_changes`, by nothing.
LIMITS = {
    "threads": max(256, 4 * (os.cpu_count() or 1)),
    **dict.fromkeys(("engine.workers", "repeats", "starts", "effort", "hotspots"), 10**4),
    **dict.fromkeys(("points", "pilots", "groups", "restarts", "alternations"), 10**5),
    **dict.fromkeys(("time_steps", "random_draws", "rounds", "passes", "memory"), 10**6),
    **dict.fromkeys(("realisations", "coherence_samples", "steps"), 10**7),
    **dict.fromkeys(("antennas", "aps", "users", "drops"), 10**9),
}
# An exception that arose in a user's code has this attribute, which holds that code's name.
USER_CODE_MARK = "_cfgpu_blame"


class InputError(ValueError):
    """The error that cfgpu raises for input that it cannot use.

    It is a `ValueError`. Its message is one line, which says what was wrong and what to do.

    Examples:
        >>> import cfgpu
        >>> try:
        ...     cfgpu.System(pilots=0)
        ... except cfgpu.InputError as error:
        ...     print(error)
        pilots=0 is not valid; use a whole number of at least 1
    """


class NotApplicableError(InputError):
    """The input is valid, but this method cannot handle its size, power rule or data."""


def whole_number(name: str, value: Any, *, least: int = 1, most: int | None = None) -> int:
    """Return `value` as an int, or raise InputError."""
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or value < least or (most is not None and value > most):
        raise invalid(name, value, numbers_within(whole=True, least=least, most=most))
    return within_limit(name, int(value))


def within_limit(name: str, count: int) -> int:
    if count > LIMITS.get(name, count):
        raise InputError(f"{name}={count} is beyond the limit; use at most {LIMITS[name]:,}")
    return count


def check_point_count(count: int) -> None:
    if count > LIMITS["points"]:
        raise InputError(
            f"these lists give {count:,} combinations, and the limit is {LIMITS['points']:,}; list "
            "fewer values, or move axes in step with together="
        )


def whole_number_or_none(name: str, value: Any) -> int | None:
    """Return None, or `value` as an int of at least 1."""
    return None if value is None else whole_number(name, value)


def number(name: str, value: Any, *, least: float | None = None, most: float = math.inf) -> float:
    """Return `value` as a finite float, or raise InputError."""
    if not _is_finite(value) or (least is not None and value < least) or value > most:
        upper = most if most < math.inf else None
        raise invalid(name, value, numbers_within(least=least, most=upper))
    return float(value)


def positive(name: str, value: Any) -> float:
    """Return `value` as a finite float above zero, or raise InputError."""
    if not _is_finite(value) or value <= 0:
        raise invalid(name, value, numbers_within(above=0))
    return float(value)


def flag(name: str, value: Any) -> bool:
    """Return `value` as a bool. Text raises InputError, since "false" would count as true."""
    if not is_bool(value):
        raise invalid(name, value, "true or false")
    return bool(value)


def is_bool(value: Any) -> bool:
    """Whether `value` is a Python or NumPy bool."""
    return isinstance(value, bool) or (getattr(value, "dtype", None) == "bool" and not value.ndim)


def valid_seed(value: Any) -> int:
    """Return `value` as an int that fits the generator's key, or raise InputError."""
    return whole_number("seed", value, least=0, most=LARGEST_SEED)


def one_of(what: str, value: Any, choices: Iterable[str], *, otherwise: str = "") -> str:
    """Return `value` if it is one of `choices`, or raise InputError."""
    names = list(choices)
    if isinstance(value, str) and value in names:
        return value
    raise unknown_choice(what, value, names, otherwise)


def unknown_choice(what: str, value: Any, names: list[str], otherwise: str = "") -> InputError:
    """The error that lists the choices, suggests the nearest, and adds any advice `otherwise`."""
    shown = repr(value) if isinstance(value, str | numbers.Number | None) else type(value).__name__
    near = difflib.get_close_matches(value, names, n=1) if isinstance(value, str) else []
    guess = f" (did you mean {near[0]}?)" if near else ""
    listed = f"choose from {', '.join(names)}" if names else "there are none"
    alternative = f", or {otherwise}" if otherwise else ""
    return InputError(f"unknown {what} {shown}{guess}; {listed}{alternative}")


def invalid(name: str, value: Any, wanted: str) -> InputError:
    return InputError(f"{name}={value!r} is not valid; use {wanted}")


def numbers_within(
    *,
    whole: bool = False,
    least: float | None = None,
    above: float | None = None,
    most: float | None = None,
) -> str:
    """Describe a range for a message, as in "a whole number from 1 to 8"."""
    kind = "a whole number" if whole else "a finite number"
    if least is not None and most is not None:
        return f"{kind} from {least} to {most}"
    bounds = {"of at least": least, "above": above, "up to": most}
    return " ".join([kind, *(f"{words} {at}" for words, at in bounds.items() if at is not None)])


def _is_finite(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
