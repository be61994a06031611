"""Expand a user's path to files. The command line uses this early, so it imports nothing heavy."""

import glob
import os
import re
from pathlib import Path
from typing import Any

from cfgpu.core.checks import InputError, invalid

INSITE = ".p2m"
WORKBOOKS = (".xlsx", ".xlsm")
TABLES = (".csv", ".tsv", ".txt", ".tab", ".dat", *WORKBOOKS)


def input_files(source: Any) -> list[Path]:
    """Return one file, or the tables or InSite's files of a folder, a pattern or a list."""
    paths = source if isinstance(source, list | tuple) else [source]
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise invalid("path", source, "the path of a file or a folder")
    files = [file for path in paths for file in _expand(Path(path).expanduser())]
    suffixes = {file.suffix.lower() for file in files}
    if len(files) > 1 and suffixes != {INSITE} and not suffixes <= {*TABLES}:
        raise InputError(
            f"that is {len(files)} files, and only tables or only {INSITE} files join up; give one"
        )
    return files


def display_name(source: Any) -> str:
    """Return the path, or the first of a list of paths, for use in messages."""
    if not isinstance(source, list | tuple):
        return str(Path(str(source)).expanduser())
    more = f" and {len(source) - 1} more" if len(source) > 1 else ""
    return f"{source[0]}{more}" if source else ""


def _expand(path: Path) -> list[Path]:
    if path.is_file():
        return [path]
    if path.is_dir():
        files = [file for file in path.iterdir() if file.suffix.lower() == INSITE]
        files = files or [file for file in path.iterdir() if file.suffix.lower() in TABLES]
        if not files:
            raise InputError(
                f"it is a folder with no {INSITE} files or tables; name the file of gains"
            )
    else:
        files = [Path(name) for name in glob.glob(str(path))]  # noqa: PTH207 (it may be absolute)
    # On some disks, macOS writes a hidden ._ file beside each file.
    files = [file for file in files if file.is_file() and not file.name.startswith(".")]
    if not files:
        raise InputError("there is no such file; check the path")
    return sorted(files, key=_natural_order)


def _natural_order(path: Path) -> tuple[str, str]:
    """A sort key that puts ap2 before ap10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path)), str(path)
