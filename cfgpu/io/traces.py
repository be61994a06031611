"""Read users' movements: SUMO's floating-car XML, or a table of time, name and position."""

import io
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
from dateutil import parser

from cfgpu.backends.cpu import Array
from cfgpu.core.checks import InputError
from cfgpu.io import cells
from cfgpu.io.cells import Row, to_number
from cfgpu.io.contents import Points, ReadLog, reporting_damage, short_list
from cfgpu.io.degrees import in_metres, look_like_degrees
from cfgpu.io.headings import is_unit_row, with_unit
from cfgpu.io.names import normalised_name, two_spellings
from cfgpu.io.options import valid_encoding

_MOVERS = ("vehicle", "person", "container")
_HEADINGS = {
    "time": ("time", "t", "timestamp", "datetime"),
    "name": ("name", "id", "user", "ue", "vehicle"),
    "x": ("x", "east", "easting", "lon", "lng", "long", "longitude"),
    "y": ("y", "north", "northing", "lat", "latitude"),
}
_IN_DEGREES = {"lon", "lng", "long", "longitude", "lat", "latitude"}
_HEADING = re.compile(
    r"(?:(?P<mover>vehicle|person|container)[_ ]|(?:timestep|user|ue|pos)[_ ])?"
    r"(?P<word>[a-z]+)(?:[_ ]?[(\[_ ](?P<unit>\w+|°)[)\]]?)?"
)
_USUAL_UNITS = (None, "utc", "s", "sec", "seconds", "m", "metres", "meters", "deg", "°")
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d\d):(\d\d(?:[.,]\d+)?)")
# As seconds since 1970 this is beyond the year 5000, so it is a finer unit.
_LATEST_S = 1e11
_FASTEST_MPS = 1e4
_ANY_DAY = datetime(2000, 1, 1, tzinfo=UTC)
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
    """The samples of all users, sorted by user and time. The first time is 0.

    Attributes:
        order: user + i time. NumPy sorts by the real part first, so one search serves all users.
        velocity: on the way to the next sample, or NaN where the user's stay ends.
        step_s: the usual interval between samples.
    """

    names: tuple[str, ...]
    order: Array
    xy: Array
    velocity: Array
    step_s: float
    duration_s: float

    def at(self, time_s: float) -> tuple[Array, Array, Array]:
        """The users' positions, speeds and presence. An absent user stays where it was last."""
        slack, users = 1e-6 * self.step_s, np.arange(len(self.names))
        last = self.order.searchsorted(users + 1j * (time_s + slack)) - 1
        last = np.maximum(last, self.order.searchsorted(users))
        since = time_s - self.order[last].imag
        is_on_sample = abs(since) <= slack
        goes_on = ~np.isnan(self.velocity[last, 0]) & (since >= -slack)
        # On a sample that ends its stay, a user has the speed with which it came.
        present = goes_on | is_on_sample
        velocity = np.nan_to_num(self.velocity[last - ~goes_on]) * present[:, None]
        return self.xy[last] + velocity * since[:, None], np.hypot(*velocity.T), present


def read_trace(path: Path, units: str | None, encoding: str | None) -> Trace:
    """Read a file, which may be gzipped. `units` is "metres", "degrees", or None to check."""
    status = path.stat()
    return _read(path, units, valid_encoding(encoding), (status.st_ino, status.st_ctime_ns))


@lru_cache(maxsize=1)  # each point of a sweep asks for it
def _read(path: Path, units: str | None, encoding: str | None, version: object) -> Trace:
    log = ReadLog()
    try:
        with reporting_damage("write it again, or check that it is complete"):
            if ".xml" not in path.name.lower():
                rows = cells.read_rows(path, None, encoding, log, headings=_count_headings)
                samples = list(_from_table(rows, units))
            elif encoding is None:
                samples = list(_from_xml(path))
            else:
                raise InputError("encoding= does not apply to XML; leave it out")
        trace = _trace_from(samples, units, log)
    except (InputError, PermissionError) as error:
        raise InputError(f"{path}: {log.explain(error)}") from None
    for note in log.encoding_notes:
        print(f"In {path}, {note}")
    return trace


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


def _count_headings(row: Row) -> int:
    return len(_columns_of(row))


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
    header = max(rows[:20], key=_count_headings)
    body = [row for row in rows if row.line > header.line and row.cells != header.cells]
    if body and is_unit_row(body[0].cells):
        unit_cells = body.pop(0).cells + [""] * len(header.cells)
        header = Row(header.line, list(map(with_unit, header.cells, unit_cells)))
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
    body = [Row(line, row + [""] * len(header.cells)) for line, row in body if row[0][:2] != "# "]
    for indices in movers.values():
        cells.check_decimal_mark(body, [indices[0], *indices[2:]])
    for line, row in body:
        for mover, (time, *fields) in movers.items():
            yield Sample(f"line {line}", row[time], mover, *(row[index] for index in fields))


def _trace_from(samples: list[Sample], units: str | None, log: ReadLog) -> Trace:
    by_user: dict[tuple[str, str], list[tuple[float, float, float]]] = defaultdict(list)
    seconds, is_sumos = _seconds_of(samples), any(sample.mover for sample in samples)
    for place, text, mover, name, x, y in samples:
        time = seconds[text]
        if not name and not x and not y:  # a step at which nobody is there
            continue
        if not name:
            raise InputError(f"{place} has a position but no name; give it one")
        rows = by_user[mover, normalised_name(name)]
        if rows and time <= rows[-1][0]:
            raise InputError(
                f"{place}: the times of {name} are out of order, or {text} comes twice; sort the "
                "trace by time, with one record for each user and time"
            )
        rows.append((time, _number(place, "x", x), _number(place, "y", y)))
    if not by_user:
        raise InputError("it has no positions; give SUMO's --fcd-output, or time, name, x and y")

    table = np.concatenate([np.array(rows) for rows in by_user.values()])
    times, xy = table[:, 0], _metres(table[:, 1:], units, log)
    counts, listed = [len(rows) for rows in by_user.values()], set(seconds.values())
    gaps = [np.diff(own) for own in np.split(times, np.cumsum(counts)[:-1])]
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
    user = np.repeat(range(len(names)), counts)
    interval = np.diff(times, append=np.nan)
    stays = (np.diff(user, append=-1) == 0) & (interval <= _ABSENCE * np.array(usual)[user])
    velocity = (np.roll(xy, -1, 0) - xy) / np.where(stays, interval, np.nan)[:, None]
    speed = np.hypot(*velocity.T)
    if 2 * (speed > _FASTEST_MPS).sum() > (speed > 0).sum():
        raise InputError(
            "its users are faster than satellites; if its times are days, as a spreadsheet stores "
            "dates, write them as dates or seconds"
        )
    return Trace(tuple(names), user + 1j * times, xy, velocity, step_s, max(listed))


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


def _seconds_of(samples: list[Sample]) -> dict[str, float]:
    """Return each time's seconds since the first, by its text."""
    places = {sample.time: sample.place for sample in reversed(samples)}
    # Both readings of a date such as 01/02/2031, which may not matter for the intervals.
    month_first, day_first = (
        np.array([_seconds(place, text, is_day_first) for text, place in places.items()])
        for is_day_first in (False, True)
    )
    if month_first.max(initial=0) > _LATEST_S:
        raise InputError("its times are too large for seconds; convert them from ms, µs or ns")
    if places and np.ptp(month_first - day_first) > 1:
        raise InputError("its dates may have the day or the month first; write them as 2031-12-31")
    # Seconds since 1970 are only exact to a part of a microsecond.
    since_first = (month_first - month_first.min(initial=math.inf)).round(6)
    return dict(zip(places, since_first.tolist(), strict=True))


def _seconds(place: str, text: str, is_day_first: bool) -> float:
    """A number of seconds, a date with a time, or SUMO's days:hours:minutes:seconds."""
    if clock := _CLOCK.fullmatch(text):
        parts = [float(part.replace(",", ".")) for part in clock.groups("0")]
        return float(np.dot(parts, (86400, 3600, 60, 1)))
    if text.count(":") < 2:
        return _number(place, "a time in seconds, or as hours:minutes:seconds", text)
    is_day_first &= not text[:4].isdecimal()  # the month follows a year
    try:
        moment = parser.parse(text, default=_ANY_DAY, dayfirst=is_day_first)
    except (ValueError, OverflowError):
        raise InputError(
            f"{place} has {text!r} for a time; write it as 2031-12-31 23:59:59"
        ) from None
    return moment.timestamp()


def _number(place: str, what: str, text: str) -> float:
    if (value := to_number(text)) is None or not math.isfinite(value):
        raise InputError(
            f"{place} has {repr(text) if text else 'nothing'} for {what}; give a number"
        )
    return value
