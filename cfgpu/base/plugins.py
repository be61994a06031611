"""Load a user's own code by import path, and tell when it has changed."""

import hashlib
import importlib
import inspect
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from cfgpu.base.checks import InputError, one_of


def is_import_path(value: object) -> bool:
    """Whether `value` reads like `module.name` or `module:name`."""
    if not isinstance(value, str):
        return False
    parts = value.replace(":", ".").split(".")
    return len(parts) > 1 and all(part.isidentifier() for part in parts)


def resolve(what: str, value: Any, known: Mapping[str, Any]) -> Callable[..., Any]:
    """One of ours by name, or the user's own as a callable or an import path."""
    if is_import_path(value):
        return load(value)
    if callable(value):
        return value
    return known[one_of(what, value, known, otherwise="give your own as module.function")]


def load(path: str) -> Callable[..., Any]:
    """Import a callable. A class, such as an `nn.Module`, is built without arguments."""
    module_name, _, name = path.replace(":", ".").rpartition(".")
    try:
        module = importlib.import_module(module_name)
    except (ImportError, SyntaxError) as error:
        raise InputError(
            f"cannot import {path}: {error}; run from the folder that holds it or set PYTHONPATH"
        ) from None
    found = getattr(module, name, None)
    if not callable(found):
        raise InputError(f"{module_name} has no function called {name}; check the spelling")
    built: Any = found() if inspect.isclass(found) else found
    return built


def parameters(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    """The parameters of a function, or of a module's `forward`."""
    return inspect.signature(getattr(function, "forward", function)).parameters


def if_named(function: Callable[..., Any], **offered: Any) -> dict[str, Any]:
    """Those of the keywords that the function names."""
    named = parameters(function)
    return {name: value for name, value in offered.items() if name in named}


def source_digest(path: str) -> str:
    """A hash of the source files that name and define the callable, and of a module's weights."""
    found = load(path)
    digest = hashlib.sha256()
    for name in (path.replace(":", ".").rpartition(".")[0], getattr(found, "__module__", "")):
        if file := getattr(sys.modules.get(name), "__file__", None):
            digest.update(Path(file).read_bytes())
    for weights in getattr(found, "state_dict", dict)().values():
        digest.update(weights.detach().cpu().double().numpy().tobytes())
    return digest.hexdigest()


def file_digest(path: str | Path) -> str:
    """A hash of the file's content."""
    with Path(path).expanduser().open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
