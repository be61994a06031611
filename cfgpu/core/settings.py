"""Typed settings. One declaration gives a key its default, range, unit and axis label.

Nothing here imports torch, so the command line can list the keys at once.
"""

import numbers
from collections.abc import Mapping
from dataclasses import MISSING, Field, dataclass, field, fields
from functools import cache
from typing import Annotated, Any, Self

import pydantic

from cfgpu.core.checks import (
    InputError,
    invalid,
    is_bool,
    numbers_within,
    unknown_choice,
    within_limit,
)


def key(
    default: Any,
    label: str = "",
    unit: str = "",
    *,
    least: float | None = None,
    above: float | None = None,
    most: float | None = None,
) -> Any:
    """Declare a field of `Settings`. The label and the unit name it on a figure's axis."""
    limits = {"ge": least, "gt": above, "le": most}
    return field(default=default, metadata={"label": label, "unit": unit, "limits": limits})


@dataclass(frozen=True, eq=False)
class Settings:
    """A dataclass that checks each field's type and range, and stores NumPy scalars as Python's.

    A field of type Any names a part, and the part's registry checks it.
    """

    def __post_init__(self) -> None:
        for declared in fields(self):
            value = getattr(self, declared.name)
            if value is not declared.default and declared.type is not Any:
                object.__setattr__(self, declared.name, _checked(declared, value))

    @classmethod
    def picked_from(cls, values: Mapping[str, Any]) -> Self:
        """Build from the entries of `values` that are fields. Other fields keep their defaults."""
        return cls(**{name: values[name] for name in cls.__dataclass_fields__ if name in values})


def changed_fields(instance: Any) -> set[str]:
    """The names of the dataclass fields that are neither None nor at their defaults."""
    changed = set()
    for name, declared in instance.__dataclass_fields__.items():
        value, default = getattr(instance, name), declared.default
        if value is None or value is default:
            continue
        if default is MISSING or type(value) is not type(default) or value != default:
            changed.add(name)
    return changed


def axis_label(declared: Field[Any]) -> str:
    label, unit = declared.metadata.get("label"), declared.metadata.get("unit")
    return (label or declared.name) + (f" ({unit})" if unit else "")


def _checked(declared: Field[Any], value: Any) -> Any:
    validator = _validator(declared)
    try:
        value = validator.validate_python(_to_python(value), strict=True)
    except pydantic.ValidationError:
        schema = validator.json_schema()
        raise _error_for(declared.name, value, schema.get("anyOf", [schema])[0]) from None
    return within_limit(declared.name, value) if isinstance(value, int) else value


@cache
def _validator(declared: Field[Any]) -> pydantic.TypeAdapter[Any]:
    limits = pydantic.Field(**declared.metadata.get("limits", {}))
    kind: Any = Annotated[declared.type, limits]
    return pydantic.TypeAdapter(kind, config={"allow_inf_nan": False})


def _to_python(value: Any) -> Any:
    """Convert a NumPy scalar to a Python one."""
    if is_bool(value):
        return bool(value)
    if not isinstance(value, numbers.Real):
        return value
    return int(value) if isinstance(value, numbers.Integral) else float(value)


def _error_for(name: str, value: Any, schema: Mapping[str, Any]) -> InputError:
    """Turn a field's JSON schema into an error that says which values are valid."""
    if "enum" in schema:
        return unknown_choice(name, value, schema["enum"])
    if schema["type"] == "boolean":
        return invalid(name, value, "true or false")
    if schema["type"] not in ("integer", "number"):
        return invalid(name, value, f"a value of type {schema['type']}")
    wanted = numbers_within(
        whole=schema["type"] == "integer",
        least=schema.get("minimum"),
        above=schema.get("exclusiveMinimum"),
        most=schema.get("maximum"),
    )
    return invalid(name, value, wanted)
