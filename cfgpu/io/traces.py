"""Read users' movements: SUMO's floating-car XML, or a table of time, name and position."""

import io
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from cfgpu.backends.cpu import Array
from cfgpu.core.checks import InputError
from cfgpu.io import cells
from cfgpu.io.cells import Row, to_number
from cfgpu.io.contents import Points, ReadLog, reporting_damage, short_list
from cfgpu.io.degrees import in_metres, look_like_degrees
from cfgpu.io.names import normalised_name, two_spellings

_MOVERS = ("vehicle", "person", "container")
_HEADINGS = {
    "time": ("time", "t", "timestamp"),
    "name": ("name", "id", "user", "ue", "vehicle"),
    "x": ("x", "east", "easting", "lon", "lng", "long", "longitude"),
    "y": ("y", "north", "northing", "lat", "latitude"),
}
_IN_DEGREES = {"lon", "lng", "long", "longitude", "lat", "latitude"}
_HEADING = re.compile(
    r"(?:(?P<mover>vehicle|person|container)[_ ]|(?:timestep|user|ue|pos)[_ ])?"
    r"(?P<word>[a-z]+)(?:[_ ]?[(\[_ ](?P<unit>\w+|°)[)\]]?)?"
)
_USUAL_UNITS = (None, "s", "sec", "seconds", "m", "metres", "meters", "deg", "°")
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d\d):(\d\d(?:[.,]\d+)?)")
# A gap in a user's samples that is this many times its usual interval is an absence.
_ABSENCE = 1.5


class Sample(NamedTuple):
    """One record as the file spells it. `mover` is its kind, if SUMO tells that."""

    place: str
    time: str
    mover: str = ""
    name: str = ""
    x: str = ""
    y: str = ""


@dataclass(frozen=True, eq=False)
class Trace:
    """Each user's samples, as rows of time, x and y. The first time is 0.

    Attributes:
        step_s: the usual interval between samples.
        longest_gap_s: for each user, the longest interval over which it counts as present.
    """

    names: tuple[str, ...]
    samples: list[Array]
    step_s: float
    duration_s: float
    longest_gap_s: list[float]

    def at(self, time_s: float) -> tuple[Array, Array, Array]:
        """The users' positions, speeds and presence. An absent user stays where it was last."""
        slack = 1e-6 * self.step_s
        positions, speeds = np.empty((len(self.names), 2)), np.zeros(len(self.names))
        present = np.zeros(len(self.names), bool)
        for user, (rows, longest) in enumerate(zip(self.samples, self.longest_gap_s, strict=True)):
            last = max(int(rows[:, 0].searchsorted(time_s + slack)) - 1, 0)
            positions[user], since = rows[last, 1:], time_s - rows[last, 0]
            present[user] = abs(since) <= slack
            # On a sample that ends its stay, a user has the speed with which it came.
            for first in (last, last - 1) if present[user] else (last,) if since > 0 else ():
                if 0 <= first < len(rows) - 1 and rows[first + 1, 0] - rows[first, 0] <= longest:
                    change = rows[first + 1] - rows[first]
                    positions[user] += change[1:] / change[0] * since
                    speeds[user], present[user] = math.hypot(*change[1:]) / change[0], True
                    break
        return positions, speeds, present


def read_trace(path: Path, units: str | None) -> Trace:
    """Read a file, which may be gzipped. `units` is "metres", "degrees", or None to check."""
    log = ReadLog()
    try:
        is_xml = ".xml" in path.name.lower()
        with reporting_damage("write it again, or check that it is complete"):
            samples = list(_from_xml(path) if is_xml else _from_table(_rows_of(path, log), units))
        return _trace_from(samples, units, log)
    except (InputError, PermissionError) as error:
        raise InputError(f"{path}: {log.explain(error)}") from None


def _from_xml(path: Path) -> Iterator[Sample]:
    with io.BytesIO(cells.read_bytes(path)) as file:
        for _, step in ElementTree.iterparse(file):
            if step.tag == "timestep":
                place = f"the timestep at {(time := step.get('time', ''))}"
                yield Sample(place, time)
                for mover in (element for element in step.iter() if element.tag in _MOVERS):
                    fields = (mover.get(name, "") for name in ("id", "x", "y"))
                    yield Sample(place, time, mover.tag, *fields)
                step.clear()


def _rows_of(path: Path, log: ReadLog) -> list[Row]:
    return cells.read_rows(path, None, None, log, headings=lambda row: len(_columns_of(row)))


def _columns_of(header: Row) -> dict[tuple[str, str], tuple[int, re.Match[str]]]:
    """The columns that a row names, by kind of mover and role. Better headings come first."""
    matches = [_HEADING.fullmatch(cell.lower().lstrip("#% ")) for cell in header.cells]
    columns: dict[tuple[str, str], tuple[int, re.Match[str]]] = {}
    for role, words in _HEADINGS.items():
        named = [(i, match) for i, match in enumerate(matches) if match and match["word"] in words]
        for index, match in sorted(named, key=lambda pair: words.index(pair[1]["word"])):
            columns.setdefault((match["mover"] or "", role), (index, match))
    return columns


def _from_table(rows: list[Row], units: str | None) -> Iterator[Sample]:
    if not rows:
        raise InputError("it is empty; a trace has the columns time, name, x and y")
    header = max(rows[:20], key=lambda row: len(_columns_of(row)))
    columns = _columns_of(header)
    for index, match in columns.values():
        if match["unit"] not in _USUAL_UNITS:
            raise InputError(
                f"its column {header.cells[index]} is not in seconds or metres; convert it"
            )
        if (match["word"] in _IN_DEGREES or match["unit"] in ("deg", "°")) and units != "degrees":
            raise InputError(
                f"its column {header.cells[index]} holds degrees; set trace_units=degrees"
            )
    movers = {}
    for mover in dict.fromkeys(mover for mover, role in columns if role == "name") or [""]:
        found = {role: columns.get((mover, role), columns.get(("", role))) for role in _HEADINGS}
        if missing := [role for role, column in found.items() if column is None]:
            raise InputError(
                f"it has no column {missing[0]}, only {short_list(header.cells)}; a trace needs "
                "the headings time, name, x and y"
            )
        movers[mover] = [column[0] for column in found.values() if column]
    body = [row for row in rows if row.line > header.line and row.cells != header.cells]
    body = [Row(line, row + [""] * len(header.cells)) for line, row in body if row[0][:2] != "# "]
    for indices in movers.values():
        cells.check_decimal_mark(body, [indices[0], *indices[2:]])
    for line, row in body:
        for mover, (time, *fields) in movers.items():
            yield Sample(f"line {line}", row[time], mover, *(row[index] for index in fields))


def _trace_from(samples: list[Sample], units: str | None, log: ReadLog) -> Trace:
    by_user: dict[tuple[str, str], list[tuple[float, float, float]]] = defaultdict(list)
    listed, is_sumos = set(), any(sample.mover for sample in samples)
    for place, text, mover, name, *xy in samples:
        listed.add(time := _seconds(place, text))
        if not name and not any(xy):  # a step at which nobody is there
            continue
        if not name:
            raise InputError(f"{place} has a position but no name; give it one")
        rows = by_user[mover, normalised_name(name)]
        if rows and time <= rows[-1][0]:
            raise InputError(
                f"{place}: the times of {name} are out of order, with {time:g} s after "
                f"{rows[-1][0]:g} s; sort the trace by time, with one record for each user and time"
            )
        rows.append((time, _number(place, "x", xy[0]), _number(place, "y", xy[1])))
    if not by_user:
        raise InputError("it has no positions; give SUMO's --fcd-output, or time, name, x and y")

    table = np.concatenate([np.array(rows) for rows in by_user.values()])
    table[:, 0] -= min(listed)
    table[:, 1:] = _metres(table[:, 1:], units, log)
    tracks = np.split(table, np.cumsum([len(rows) for rows in by_user.values()])[:-1])
    gaps = [np.diff(rows[:, 0]) for rows in tracks]
    # SUMO lists every step. Other users may each have a clock of their own.
    every = np.diff(sorted(listed)) if is_sumos else np.concatenate(gaps)
    step_s = float(f"{np.median(every):.9g}") if len(every) else 1.0
    usual = [step_s if is_sumos or len(own) < 3 else float(np.median(own)) for own in gaps]
    names = [name for _, name in by_user]
    if len(set(names)) < len(names):  # a person and a vehicle may share a name
        names = [f"{mover} {name}" for mover, name in by_user]
    if not is_sumos and (pair := two_spellings(names)):
        raise InputError(
            f"{pair[0]} and {pair[1]} differ only in case or spelling; spell one user one way"
        )
    longest = [_ABSENCE * interval for interval in usual]
    return Trace(tuple(names), tracks, step_s, max(listed) - min(listed), longest)


def _metres(xy: Array, units: str | None, log: ReadLog) -> Array:
    if units is None and look_like_degrees(xy):
        raise InputError(
            "its positions look like longitudes and latitudes; set trace_units=degrees, or "
            "trace_units=metres"
        )
    if units == "degrees" and not (abs(xy) <= (180, 90)).all():
        raise InputError("its positions are too large for degrees; set trace_units=metres")
    return (
        in_metres({"users": Points(xy, in_degrees=True)}, log)["users"]
        if units == "degrees"
        else xy
    )


def _seconds(place: str, text: str) -> float:
    """A number of seconds, or SUMO's time for humans: days:hours:minutes:seconds."""
    if clock := _CLOCK.fullmatch(text):
        parts = [float(part.replace(",", ".")) for part in clock.groups("0")]
        return float(np.dot(parts, (86400, 3600, 60, 1)))
    return _number(place, "a time in seconds", text)


def _number(place: str, what: str, text: str) -> float:
    if (value := to_number(text)) is None or not math.isfinite(value):
        raise InputError(
            f"{place} has {repr(text) if text else 'nothing'} for {what}; give a number"
        )
    return value
