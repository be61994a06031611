"""Write TensorBoard event files, and the events of a sweep.

TensorBoard draws one line for each folder, so each method has a folder and all share the tags.

Torch's `SummaryWriter` is not used. It appends to a file from a thread, whereas these files are
written whole and listed in the file index, so that a rerun replaces them and keeps the user's
files. It is also slower, and would make `cfgpu plot` import torch.
"""

import io
import itertools
import math
import shlex
import struct
import textwrap
import time
from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import yaml
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.plugins.text.summary_v2 import text_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from cfgpu.report.quantities import MBPS, TIME, Quantity, likely_and_mean, over_time, per_user
from cfgpu.report.summary import THROUGHPUT, Row, curves, panels
from cfgpu.report.tables import as_summary
from cfgpu.report.view import View
from cfgpu.store.folder import FileIndex
from cfgpu.store.naming import safe_name
from cfgpu.store.records import digest
from cfgpu.store.run import as_text

_FOLDER = "tensorboard"
_MAX_CDF_CHARTS = 12
_HPARAMS_FOLDER = "~hparams"  # the tilde sorts it after the methods' folders
# Smoothing would bend the CDFs. The filter hides the folders that only the HParams page needs.
_LINK = "http://localhost:6006/?smoothing=0&runFilter=%5E%5B%5E~%5D*%24#timeseries"
_MAX_FOLDER_LENGTH = 50


class Events:
    """A buffer of events for a run's TensorBoard folder, or for the subfolder of one line."""

    def __init__(self, file_index: FileIndex, line: str = "") -> None:
        self.file_index, self._folder = file_index, PurePosixPath(_FOLDER, line)
        self._pending: list[Event] = []

    def scalar(self, tag: str, value: float, step: int) -> None:
        self._add(Summary(value=[Summary.Value(tag=tag, simple_value=value)]), step)

    def text(self, tag: str, markdown: str) -> None:
        self._add(text_pb(tag, markdown), 0)

    def hparams(self, settings: Mapping[str, Any], name: str) -> None:
        self._add(hparams_pb(dict(settings), name), 0)

    def image(self, tag: str, png: bytes, step: int = 0) -> None:
        width, height = struct.unpack(">II", png[16:24])
        image = Summary.Image(width=width, height=height, colorspace=4, encoded_image_string=png)
        self._add(Summary(value=[Summary.Value(tag=tag, image=image)]), step)

    def write(self) -> None:
        """Write the pending events as a new file. TensorBoard reads files in order of name."""
        data = io.BytesIO()
        records = RecordWriter(data)
        for event in [Event(wall_time=time.time(), file_version="brain.Event:2"), *self._pending]:
            records.write(event.SerializeToString())
        seconds, rest = divmod(time.time_ns(), 10**9)
        self.file_index.write(
            f"{self._folder}/events.out.tfevents.{seconds}.{rest:09}", data.getvalue()
        )
        self._pending = []

    def _add(self, summary: Summary, step: int) -> None:
        self._pending.append(Event(wall_time=time.time(), step=step, summary=summary))


def write_sweep_events(data: View, images: Mapping[str, bytes], file_index: FileIndex) -> None:
    """Write each quantity against each axis, the CDFs, the figures, the table and the settings.

    TensorBoard sorts by tag, so all other tags are chosen to come after `throughput`.
    """
    (run,), folders = data.runs, _folders(data.labels)
    file_index.remove(_FOLDER)
    writers = {label: Events(file_index, folder) for label, folder in folders.items()}
    groups = [(THROUGHPUT, likely_and_mean(data.unit), per_user(data.unit))]
    groups += [(f"tracked {metric.name}", [metric], metric) for metric in data.shown_metrics]
    numeric_axes = [
        name
        for name, values in run.axes.items()
        if len(values) > 1 and all(isinstance(value, int | float) for value in values)
    ]
    for group, means, cdf_quantity in groups:
        for axis in numeric_axes or ["aps"]:
            _add_curves(data, writers, group, means, axis)
        _add_cdfs(data, writers, group, cdf_quantity)
    for title, rows in panels(run, data.evaluated).items():
        for row, quantity in itertools.product(rows, over_time(data.unit)):
            tag = f"time/{quantity.column} against step{title and ', '}{title}"
            for step, mean in quantity.series(row):
                writers[row.label].scalar(tag, mean.value, step)

    for label, words in data.differences().items():
        writers[label].text("link", words)
    for row in data.evaluated:
        name = f"{folders[row.label]}/{row.cell.point}"
        # An entry of the HParams page is a folder, so several points need more than the methods'.
        events = (
            Events(file_index, f"{_HPARAMS_FOLDER}/{name}") if data.axes else writers[row.label]
        )
        _add_hparams(data, row, events, name)
        if data.axes:
            events.write()
    overview = Events(file_index)
    overview.text("settings", settings_text(run.config | {"versions": run.versions}))
    overview.text("summary", as_summary(data, "github"))
    for name, png in images.items():
        overview.image(f"views/{name}", png)
    for events in (overview, *writers.values()):
        events.write()


def viewing_advice(folder: Path) -> str:
    return f"To explore it: {shlex.join(['tensorboard', '--logdir', str(folder)])}, then {_LINK}"


def settings_text(config: Mapping[str, object]) -> str:
    """Format the configuration as a Markdown code block."""
    return textwrap.indent(yaml.safe_dump(dict(config), sort_keys=False), "    ")


def _folders(labels: list[str]) -> dict[str, str]:
    """Return a different folder name for each label, even if the file system ignores case."""
    names = {label: safe_name(label)[:_MAX_FOLDER_LENGTH] for label in labels}
    taken = [name.casefold() for name in names.values()]
    return {
        label: name if taken.count(name.casefold()) == 1 else f"{name}-{digest(label)[:6]}"
        for label, name in names.items()
    }


def _add_curves(
    data: View, writers: Mapping[str, Events], group: str, quantities: list[Quantity], axis: str
) -> None:
    # Steps are integers, so an axis of fractions is scaled, and the tag says by what.
    values = [row.cell.settings[axis] for row in data.rows]
    scale = next(
        (10**n for n in range(6) if all(round(v * 10**n, 6) % 1 == 0 for v in values)), 10**6
    )
    x_name = axis if scale == 1 else f"{axis} x {scale}"
    for title, label, curve in curves(data.runs[0], data.evaluated, axis):
        for row in curve:
            for quantity in quantities:
                if (estimate := quantity.estimate(row)) is not None:
                    tag = f"{group}/{quantity.column} against {x_name}{title and ', '}{title}"
                    step = round(scale * row.cell.settings[axis])
                    writers[label].scalar(tag, estimate.value, step)


def _add_cdfs(data: View, writers: Mapping[str, Events], group: str, quantity: Quantity) -> None:
    points = list(panels(data.runs[0], data.evaluated).items())
    for title, rows in points[:: math.ceil(len(points) / _MAX_CDF_CHARTS)]:
        cdfs = {row.label: cdf for row in rows if (cdf := quantity.cdf(row)) is not None}
        largest = max((np.abs(cdf.grid).max() for cdf in cdfs.values()), default=0) or 1
        exponent = 3 if quantity.rate else 4 - math.floor(math.log10(largest))
        unit = f"{f'1e{-exponent}' * bool(exponent)} {quantity.unit}".strip()
        unit = "kbit/s" if quantity.rate is MBPS else unit
        # The point comes early in the tag, since a card shows only the start of a long one.
        words = f"share{title and ' at '}{title}: CDF of {quantity.name}"
        tag = f"{group}/{words}{unit and ', steps of '}{unit.replace('/', ' per ')}"
        for label, cdf in cdfs.items():
            steps = np.rint(cdf.grid * 10.0**exponent).astype(int).tolist()
            last_at_step = dict(zip(steps, cdf.probability.tolist(), strict=True))
            for step, probability in last_at_step.items():
                writers[label].scalar(tag, probability, step)


def _add_hparams(data: View, row: Row, events: Events, name: str) -> None:
    """Add one entry of the HParams page, which also compares sweeps under one log folder."""
    hparams: dict[str, Any] = {"method": row.label, "drops": row.cell.drops}
    hparams |= {
        key: as_text(value) for key, value in data.settings(row).items() if value is not None
    }
    events.hparams(hparams, f"{data.runs[0].folder.resolve().name}/{name}")
    for quantity in (*likely_and_mean(data.unit), *data.metrics):
        if (estimate := quantity.estimate(row)) is not None:
            events.scalar(f"value/{quantity.column}", estimate.value, 0)
    if row.cell.name != "oracle":
        events.scalar(f"value/{TIME.name}", row.value(TIME.name), 0)
