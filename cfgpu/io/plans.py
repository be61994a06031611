"""Read an earlier assignment: a table with the columns `user` and `pilot`, and perhaps `setup`."""

import itertools
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from cfgpu.core.checks import InputError
from cfgpu.io.cells import Row, read_rows, to_number
from cfgpu.io.contents import ReadLog, short_list
from cfgpu.io.names import match_names, normalised_name
from cfgpu.network.drops import Drops

_NO_PILOT = -1
# The quote that keeps a spreadsheet from running a name as a formula.
_FORMULA_ESCAPE = re.compile(r"^'(?=[-+=@])")


class Plan(NamedTuple):
    """An earlier plan, matched to the current users.

    Attributes:
        labels: (D, K), with −1 for a user who is not in it, or has no pilot there.
        gone: the names in it that the drops no longer have.
    """

    labels: Tensor
    gone: list[str]


def read_plan(path: Path, drops: Drops, pilots: int, encoding: str | None = None) -> Plan:
    """Read a plan. Users match by name or, in drops without names, by their number from 0."""
    log = ReadLog()
    try:
        rows = read_rows(path, None, encoding, log, try_utf8=True, headings=_is_header)
        for note in log.encoding_notes:
            print(f"In {path}, {note}")
        return _match_users(_read_entries(rows, pilots), drops)
    except OSError as error:
        reason = f"{error.strerror}; give a file that `cfgpu assign` wrote"
    except InputError as error:
        reason = str(error)
    raise InputError(f"cannot read start={path}: {reason}")


def _is_header(row: Row) -> bool:
    return {"user", "pilot"} <= {cell.lower() for cell in row.cells}


def _read_entries(rows: list[Row], pilots: int) -> dict[tuple[int | None, str], int]:
    """Map (setup, user) to the pilot. The setup is None if the table has no such column."""
    table = list(itertools.dropwhile(lambda row: not _is_header(row), rows))
    if not table:
        raise InputError("it has no columns user and pilot; give a file that `cfgpu assign` wrote")
    header = [cell.lower() for cell in table[0].cells]
    entries: dict[tuple[int | None, str], int] = {}
    for line, cells in table[1:]:
        if cells[0].startswith("#") and not any(cells[1:]):
            continue
        if len(cells) <= max(header.index("user"), header.index("pilot")):
            raise InputError(f"line {line} is cut short; complete it, or remove it")
        cell = dict(zip(header, cells, strict=False))
        setup = (
            _whole_number(line, "setup", cell.get("setup", ""), 2**62)
            if "setup" in header
            else None
        )
        user = normalised_name(_FORMULA_ESCAPE.sub("", cell["user"]))
        if (setup, user) in entries:
            raise InputError(f"line {line} has user {user} again; keep one of the two")
        has_none = not cell["pilot"] or to_number(cell["pilot"]) == _NO_PILOT
        pilot = _NO_PILOT if has_none else _whole_number(line, "pilot", cell["pilot"], pilots)
        entries[setup, user] = pilot
    return entries


def _whole_number(line: int, column: str, cell: str, below: int) -> int:
    value = to_number(cell)
    if value is None or not value.is_integer() or not 0 <= value < below:
        fix = f"with pilots={below} use 0 to {below - 1}, or leave it empty"
        fix = fix if column == "pilot" else "use a whole number from 0 up"
        raise InputError(f"line {line} has {column} {cell!r}; {fix}")
    return int(value)


def _match_users(entries: dict[tuple[int | None, str], int], drops: Drops) -> Plan:
    names = list(map(normalised_name, drops.user_names or map(str, range(drops.users))))
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"the input has two users called {twice[0]}; rename one")
    planned = list(dict.fromkeys(name for _, name in entries))
    # Each of the plan's users, with the name that the input has for it.
    current: dict[str, str] = {}
    for name, matches in zip(names, match_names(names, planned), strict=True):
        for spelling in (planned[index] for index in matches):
            if len(matches) > 1 or current.setdefault(spelling, name) != name:
                raise InputError(
                    f"its {spelling} may or may not be {name}, since several names differ only in "
                    "letter case or blanks; spell them as the input does"
                )
    if respelt := [f"{old} for {new}" for old, new in current.items() if old != new]:
        print(f"The plan has other spellings, and they are matched: {short_list(respelt)}.")
    if not current:
        raise InputError(
            f"it has none of the input's users, such as {names[0]}; give a plan of the same site"
        )
    if drops.user_names is None and len(planned) != len(names):
        raise InputError(
            f"it has {len(planned)} users and the input has {len(names)}, with no names to match "
            "them by; name the users in both"
        )
    # A plan of one setup serves whichever setup the input now is.
    setups = {setup for setup, _ in entries}
    plan_setups = [*setups] * len(drops) if len(setups) == 1 else drops.index.tolist()
    pilot_of = {(setup, current.get(name)): pilot for (setup, name), pilot in entries.items()}
    labels = [[pilot_of.get((setup, name), _NO_PILOT) for name in names] for setup in plan_setups]
    return Plan(torch.tensor(labels), [name for name in planned if name not in current])
