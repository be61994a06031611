"""Read a stored run. Nothing here simulates."""

import json
import pkgutil
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cfgpu.core.checks import InputError, one_of
from cfgpu.store.blocks import Arrays, Blocks, read_archive
from cfgpu.store.compat import upgraded_manifest
from cfgpu.store.naming import stored_name
from cfgpu.store.records import DamagedError, read_record
from cfgpu.store.timings import machine_of, timing_path

MANIFEST = "run.json"
MANIFEST_VERSION = 3  # it adds the link keys of each entry to format 2
MAP_FILE = "first_drop.npz"
METRICS_FOLDER = "metrics"  # inside each job's folder
SERVING_BITS = "serving_bits"
OVER_TIME = "_over_time"  # ends the name of an array whose second axis is the steps of a track
# The columns of `Run.table`, with their arrays. `power` is renamed, as it can also be an axis.
_TABLE_COLUMNS = {
    **{name: name for name in ("pilot", "throughput", "spectral_efficiency", "sinr", "nmse")},
    "power_share": "power",
}
_NO_PILOT = -1


class StoredMetric(NamedTuple):
    """A metric's label and unit in reports, and its subfolder in each job's folder."""

    label: str
    unit: str
    folder: str


@dataclass(frozen=True, eq=False)
class Cell:
    """One method at one point of a sweep.

    Attributes:
        method: the method's label.
        name: its built-in name or import path.
        options: its options.
        needs: what it reads: "positions", "gains", "both", "nothing", or "" if that is unknown.
        point: the number of the point, from 0.
        settings: the value of every key at that point, with those of `link`.
        drops: how many drops were asked for. An unfinished run holds fewer.
        skipped: why the method does not apply at this point, or "".
        folder: the folder of its .npz files.
        networks: the number of setups in the input file if the drops repeat them, or else None.
        is_approximate: whether the rates come from `averaging=deterministic`.
        timing: the file with its time, if the stored `seconds` come from another device, backend
            or number of threads.
        metrics: the label, unit and subfolder of each of the run's metrics, by name.
        link: the link keys that its entry of `methods` sets.
    """

    method: str
    name: str
    options: dict[str, Any]
    needs: str
    point: int
    settings: dict[str, Any]
    drops: int
    skipped: str
    folder: Path
    networks: int | None = None
    is_approximate: bool = False
    timing: Path | None = None
    metrics: dict[str, StoredMetric] = field(default_factory=dict)
    link: dict[str, Any] = field(default_factory=dict)

    def read(self, names: Sequence[str] | None = None) -> Arrays:
        """Read the stored arrays.

        Args:
            names: the arrays and metrics to read. By default all. Any that is not stored is
                left out.

        Returns:
            The arrays that `Run.results` describes. Empty if the method was skipped, or has
            no results yet.
        """
        if self.skipped:
            return {}

        def is_wanted(name: str) -> bool:
            return names is None or name in names

        sources = {"spectral_efficiency": "throughput", "serving": SERVING_BITS}
        metrics = [name for name in self.metrics if is_wanted(name)]
        needed = None if names is None else [sources.get(name, name) for name in names]
        needed = [*needed, "index"] if needed and metrics else needed
        arrays = Blocks(self.folder).read(self.drops, needed)
        if arrays and is_wanted("spectral_efficiency"):
            arrays["spectral_efficiency"] = arrays["throughput"] / self.settings["bandwidth_hz"]
        if SERVING_BITS in arrays:
            arrays["serving"] = unpacked_serving(arrays.pop(SERVING_BITS), self.settings["aps"])
        for name in metrics if arrays else []:
            arrays |= self._metric(name, arrays["index"])
        return {name: values for name, values in arrays.items() if is_wanted(name)}

    def _metric(self, name: str, index: NDArray) -> Arrays:
        """Return a metric's values for these drops, or nothing if some are not stored yet."""
        blocks = Blocks(self.folder / self.metrics[name].folder)
        stored = blocks.read(self.drops, ["index", "value"])
        is_asked_for = np.isin(stored.get("index", []), index)
        if is_asked_for.sum() < len(index):
            return {}
        return {name: stored["value"] if is_asked_for.all() else stored["value"][is_asked_for]}


@dataclass(frozen=True, eq=False)
class Run:
    """The stored results of a sweep, as `sweep` and `load_run` return them.

    Attributes:
        folder: the sweep's folder.
        config: the settings of the last command that ran in it.
        versions: the versions of cfgpu and its libraries at that time.
        axes: each swept key, with its list of values.
        reference: the label of the method that gains are measured against.
        cells: a `Cell` for each point and method.
    """

    folder: Path
    config: dict[str, Any] = field(repr=False)
    versions: dict[str, str] = field(repr=False)
    axes: dict[str, list[Any]]
    reference: str
    cells: list[Cell] = field(repr=False)

    @property
    def methods(self) -> list[str]:
        """The labels of the methods, in the order of `methods=`."""
        return list(dict.fromkeys(cell.method for cell in self.cells))

    @property
    def metrics(self) -> list[str]:
        """The names of the metrics, in the order of `metrics=`."""
        return list(self.cells[0].metrics)

    @property
    def entry_keys(self) -> list[str]:
        """The link keys that any entry of `methods` sets."""
        return list(dict.fromkeys(key for cell in self.cells for key in cell.link))

    def results(self, method: str, **settings: Any) -> Arrays:
        """Return one method's arrays at one point, as in `run.results("repulsive", aps=200)`.

        Args:
            method: the method's label.
            **settings: one value for each axis of the sweep.

        Returns:
            NumPy arrays by name, for the D stored drops. `index` (D,) has the drop numbers, and
            `seconds` (D,) the method's time. These are (D, K): `throughput` in bit/s,
            `spectral_efficiency` in bit/s/Hz, linear `sinr` and `nmse`, `power` as a fraction of
            the greatest, and `pilot`, which the oracle lacks. Each metric is (D,) or (D, K). If
            the method chose them, there are also `pilot_power` (D, K), and `serving` and
            `ap_power` (D, M, K). `serving` is also there under a rule of your own.

            With `time_steps`, a drop is a track. Those arrays are then means over time, `pilot` is
            that of the first step, and the method's other choices are not kept. There are also
            `throughput_over_time` and `pilot_over_time` (D, T, K), and `pilot_changes_over_time`
            and `handovers_over_time` (D, T).
        """
        one_of("method", method, self.methods)
        for key in settings:
            one_of("setting", key, self.cells[0].settings)
        cells = [
            cell
            for cell in self.cells
            if cell.method == method
            and all(
                stored_name(k, cell.settings[k]) == stored_name(k, v) for k, v in settings.items()
            )
        ]
        if len(cells) != 1:
            raise InputError(f"{len(cells)} points match; give one value of each of {self.axes}")
        if cells[0].skipped:
            raise InputError(f"{method} has no results here: {cells[0].skipped}")
        return cells[0].read()

    def table(self, *columns: str) -> Arrays:
        """Return a tidy table for pandas, with a row for each point, method, drop and user.

        Args:
            *columns: any of `pilot` (−1 for the oracle), `throughput` (bit/s),
                `spectral_efficiency` (bit/s/Hz), `sinr`, `nmse`, `power_share` and the run's
                metrics. By default all of them.

        Returns:
            One-dimensional arrays by name: `method`, each axis, each of `entry_keys`, `drop`,
            `user` and then `columns`. A metric of the whole drop is repeated for each of its users.
        """
        known = _TABLE_COLUMNS | {name: name for name in self.metrics}
        names = {name: known[one_of("column", name, known)] for name in columns} or known
        parts, keys = [], [*self.axes, *self.entry_keys]
        for cell in self.cells:
            if arrays := cell.read(["index", *names.values()]):
                constants = {"method": cell.method} | {key: cell.settings[key] for key in keys}
                parts.append(_user_rows(constants, arrays, names, cell.settings["users"]))
        if not parts:
            raise InputError(f"{self.folder} has no results yet; run the same sweep again")
        return {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}

    def _repr_html_(self) -> str:
        # By name, since reports are built on this module.
        return str(pkgutil.resolve_name("cfgpu.report.tables:as_html")(self))


def load_run(path: str | Path) -> Run:
    """Open the results of `cfgpu sweep`, whether it has finished or not.

    Runs of every earlier release open too. The arrays are read only when you ask for them.

    Args:
        path: the sweep's folder, which holds run.json.

    Returns:
        A `Run`. `run.results` gives one method's (D, K) arrays at one point of the sweep, and
        `run.table` gives all results as one table.

    Examples:
        >>> import cfgpu
        >>> _ = cfgpu.sweep(aps=[8, 12], users=4, pilots=2, drops=5, figures=False, out="study")
        <BLANKLINE>
        ...
        >>> run = cfgpu.load_run("study")
        >>> run.axes, run.methods
        ({'aps': [8, 12]}, ['random', 'greedy', 'repulsive', 'oracle'])
        >>> run.results("repulsive", aps=12)["throughput"].shape
        (5, 4)
        >>> list(run.table("sinr"))
        ['method', 'aps', 'drop', 'user', 'sinr']
    """
    folder = Path(path).expanduser()
    try:
        run = read_record(
            folder / MANIFEST, MANIFEST_VERSION, lambda record: _parse_run(folder, record)
        )
    except DamagedError:
        raise InputError(
            f"{folder / MANIFEST} is damaged; delete it and rerun the sweep to reuse the results"
        ) from None
    if run is None:
        raise InputError(f"{folder} has no {MANIFEST}; give the folder that a sweep wrote")
    return run


def _parse_run(folder: Path, manifest: dict[str, Any]) -> Run:
    manifest = upgraded_manifest(manifest)
    fields = {key: manifest[key] for key in ("config", "versions", "axes", "reference")}
    return Run(
        folder, cells=[_parse_cell(cell, manifest, folder) for cell in manifest["cells"]], **fields
    )


def _parse_cell(stored: dict[str, Any], manifest: dict[str, Any], run: Path) -> Cell:
    point, folder, machine = stored["point"], run / stored["folder"], machine_of(manifest["config"])
    is_timed = manifest["computed_on"].get(folder.name) == machine
    settings = manifest["points"][point] | stored.get("link", {})
    stored = {"is_approximate": manifest["approximate"][point]} | stored
    return Cell(
        **stored | {"settings": settings, "folder": folder},
        networks=manifest["networks"][point],
        timing=None if is_timed else timing_path(folder, machine),
        metrics={name: StoredMetric(**metric) for name, metric in manifest["metrics"].items()},
    )


def stored_positions(folder: Path) -> Arrays:
    """Return the first drop's `ap_positions` and `user_positions`, if the run has them."""
    try:
        return read_archive(folder / MAP_FILE)
    except FileNotFoundError:
        return {}
    except DamagedError:
        message = f"{folder / MAP_FILE} is damaged, so there is no map; run the same sweep again"
        warnings.warn(message, stacklevel=2)
        return {}


def packed_serving(mask: NDArray) -> NDArray:
    """Return a (D, M, K) mask with eight APs in each byte. A soft mask is stored as it is."""
    return np.packbits(mask, axis=1) if mask.dtype == bool else mask


def unpacked_serving(bits: NDArray, aps: int) -> NDArray:
    return np.unpackbits(bits, axis=1, count=aps).astype(bool) if bits.dtype == np.uint8 else bits


def as_text(value: Any) -> Any:
    """Return a setting as one cell of a table: a list or a mapping becomes JSON."""
    return json.dumps(value, separators=(",", ":")) if isinstance(value, dict | list) else value


def _user_rows(
    constants: Mapping[str, Any], arrays: Arrays, names: Mapping[str, str], users: int
) -> Arrays:
    """Return one cell's part of `Run.table`. `names` maps each column to its array."""
    drops, columns = len(arrays["index"]), {}
    for key, value in constants.items():
        dtype = None if isinstance(value, int | float) else object
        columns[key] = np.full(drops * users, as_text(value), dtype)
    columns["drop"] = np.repeat(arrays["index"], users)
    columns["user"] = np.tile(np.arange(users), drops)
    for column, name in names.items():
        values = arrays.get(name, np.full(drops, _NO_PILOT if name == "pilot" else np.nan))
        # A value for the whole drop is repeated for each of its users.
        columns[column] = np.broadcast_to(values.reshape(drops, -1), (drops, users)).ravel()
    return columns
