"""`read_drops`: from a user's file to `Drops`, with a printed summary of what was read."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cfgpu.core.checks import InputError, one_of, whole_number
from cfgpu.core.system import System, data_snr, valid_system
from cfgpu.core.tensors import valid_device, valid_dtype
from cfgpu.io import array_files
from cfgpu.io.contents import Contents, ReadLog, as_typed_list, short_list
from cfgpu.io.degrees import in_metres
from cfgpu.io.gain_arrays import read_arrays
from cfgpu.io.gain_tables import read_table_file
from cfgpu.io.insite import read_insite
from cfgpu.io.joining import join_files
from cfgpu.io.options import Options
from cfgpu.io.paths import INSITE, TABLES, display_name, input_files
from cfgpu.io.plausibility import check_levels, check_rows_and_columns
from cfgpu.io.positions import read_positions, with_units
from cfgpu.io.units import OVER_NOISE, Scale, ap_offsets, choose_units, to_linear
from cfgpu.network.drops import SIZES, Drops, with_optional_correlation


def read_drops(
    path: str | Path | Sequence[str | Path],
    *,
    units: str | None = None,
    rows: str | None = None,
    missing: Any = None,
    variable: str | None = None,
    axes: Sequence[str] | None = None,
    ignore: str | int | Sequence[str | int] | None = None,
    links: Sequence[str | int] | None = None,
    encoding: str | None = None,
    transmit_power_dbm: float | None = None,
    offset_db: Any = 0.0,
    ap_positions: Any = None,
    user_positions: Any = None,
    position_units: str | None = None,
    setup: int | None = None,
    wrap_m: float | None = None,
    system: System | None = None,
    device: Any = "cpu",
    dtype: Any = None,
    quiet: bool = False,
) -> Drops:
    """Read large-scale fading gains from a file, and print a summary of what was read.

    The summary says what was inferred. Where the file is ambiguous, an `InputError` names the
    option to set. An implausible result comes with a `UserWarning`, which names the likely fix.

    Args:
        path: CSV or other text, .xlsx, .npy, .npz, .mat, .h5 or .pt; or a folder, pattern or list
            of Wireless InSite's .p2m files, or of tables with one file for each AP.
        units: "linear", "db", "path_loss_db", "db_over_noise" or "linear_over_noise"; or for
            received powers "dbm", "mw" or "w". Complex numbers are channel coefficients, and
            give |h|².
        rows: what the rows of a matrix are: "aps" or "users".
        missing: the number or text, or a list of them, that marks a missing link. Empty cells
            and −inf dB always do.
        variable: the array, `struct.field` or sheet that holds the gains. The book's `R` in a .mat
            file gives the correlation, and the gains too if nothing else does.
        axes: a name for each axis of an array: "setups", "aps", "users", or "mean" or "sum" to
            average or add its powers. Axes of one name are flattened, the last fastest. Two axes
            named "covariance" hold a matrix for each link, which gives its gain and correlation.
        ignore: the columns that hold no gains: headings, patterns such as "*ID", or numbers from
            0, where −1 is the last.
        links: in a table with a row for each link, the columns of the AP, the user, the gain and
            perhaps the setup. Repeated measurements are averaged in power.
        encoding: of a text file that is not in UTF-8 or UTF-16, such as "cp1251".
        transmit_power_dbm: the transmit power behind received powers.
        offset_db: added to the gains: a number, one for each AP, or a mapping from AP names.
        ap_positions: coordinates, the path of a table, array or GeoJSON file of them, or the name
            of a variable or sheet in the gains' file. A table's rows are matched by name.
        user_positions: the same for the users.
        position_units: "metres", or "degrees" if x is the longitude and y the latitude. By default
            metres, unless the headings say otherwise.
        setup: read only this one of the file's setups, counted from 0; −1 is the last.
        wrap_m: the period at which the site wraps around. By default it does not.
        system: gives the noise power, for gains that are relative to the noise.
        device: where to put the tensors.
        dtype: by default float64, or what `write_drops` stored.
        quiet: print no summary. Warnings are still issued.

    Returns:
        One drop for each of the file's D setups. `gain` is (D, M, K) and linear, with 0 for a
        missing link. Names, and positions in metres, are there if the file has them.

    Examples:
        >>> import cfgpu
        >>> with open("site.csv", "w") as file:
        ...     for row in ["user,AP1,AP2", "ann,80,95", "bo,100,", "cy,90,85"]:
        ...         print(row, file=file)
        >>> drops = cfgpu.read_drops("site.csv", units="path_loss_db", quiet=True)
        >>> drops.gain.shape, drops.user_names
        (torch.Size([1, 2, 3]), ('ann', 'bo', 'cy'))
    """
    system = System() if system is None else valid_system(system)
    device, dtype = valid_device(device), None if dtype is None else valid_dtype(dtype)
    log, label = ReadLog(), display_name(path)
    try:
        options = Options(missing, variable, units, axes, ignore, links, encoding)
        if position_units is not None:
            one_of("position_units", position_units, ("metres", "degrees"))
        files = input_files(path)
        contents = _read_contents(files, options, rows, log)
        units, rows = choose_units(contents, units), _choose_rows(contents, rows, options)

        # Names and positions came by rows and columns. Now it is known which are the APs.
        columns = "users" if rows == "aps" else "aps"
        owner = {"rows": rows, "columns": columns, "aps": "aps", "users": "users"}
        names = {owner[side]: values for side, values in contents.names.items()}
        points = {owner[side]: values for side, values in contents.points.items()}

        aps = contents.shape[1 if rows == "aps" else 2]
        offsets = ap_offsets(offset_db, aps, names.get("aps"))
        offsets = offsets[:, None] if rows == "aps" else offsets
        scale = Scale(units, transmit_power_dbm, offsets, system.noise_w)
        check_rows_and_columns(contents, scale, log)
        gain = to_linear(contents, scale, log)
        check_levels(gain, rows, contents, scale, system, log)

        setup = _choose_setup(contents, setup, log)
        if contents.last_setup_only and setup != len(gain) - 1:
            points = {}
            log.notes.append("positions are of the last setup only: setup=-1 reads it with them")
        for side, source in (("aps", ap_positions), ("users", user_positions)):
            if source is not None:
                points[side] = read_positions(
                    source, files[0], names.get(side), options.encoding, log
                )
        metres = in_metres(with_units(points, position_units, log), log)
        restored = contents.restored
        carried: dict[str, Any] = {name: restored.get(name) for name in SIZES} | contents.fading
        drops = Drops(
            gain if rows == "aps" else gain.transpose(0, 2, 1),
            metres.get("aps"),
            metres.get("users"),
            index=restored.get("index"),
            wrap_m=restored.get("wrap_m") if wrap_m is None else wrap_m,
            ap_names=names.get("aps"),
            user_names=names.get("users"),
            noise_w=system.noise_w if units in OVER_NOISE else restored.get("noise_w"),
            **carried,
        )
    except (InputError, PermissionError) as error:
        raise InputError(f"{label}: {log.explain(error)}") from None
    drops = with_optional_correlation(drops) if contents.correlation_from_r else drops
    drops = drops if setup is None else drops[setup]
    if not quiet:
        how = f"axes=[{','.join(options.axes)}]" if options.axes else f"rows={rows}"
        how = f"links={as_typed_list(options.links)}" if options.links else how
        notes = list(dict.fromkeys([*log.encoding_notes, *log.notes]))
        print(_describe(drops, system, f"Read {label} (units={units}, {how})", notes))
    for warning in dict.fromkeys(log.warnings):
        warnings.warn(f"{label}: {warning}", stacklevel=2)
    return drops.to(device, dtype or restored.get("dtype"))


def _read_contents(paths: list[Path], options: Options, rows: str | None, log: ReadLog) -> Contents:
    choices = (*TABLES, *array_files.SUFFIXES, INSITE)
    suffix = one_of("file type", paths[0].suffix.lower(), choices)
    if suffix in array_files.SUFFIXES:
        return read_arrays(paths[0], options, rows, log)
    options.require_two_axes()
    if suffix == INSITE:
        return read_insite(paths, options, log)
    if len(paths) > 1:
        return join_files(paths, options, log)
    return read_table_file(paths[0], options, log)


def _choose_rows(contents: Contents, rows: str | None, options: Options) -> str:
    """Return "aps" or "users". With `links`, or more than two `axes`, the rows are the APs."""
    rows = None if rows is None else one_of("rows", rows, ("aps", "users"))
    if options.links or options.has_many_axes:
        return "aps"
    if options.axes and rows not in (None, options.axes[0]):
        raise InputError(f"rows={rows} contradicts axes=; leave one of them out")
    if chosen := rows or (options.axes[0] if options.axes else contents.rows):
        return chosen
    setups, down, across = contents.shape
    otherwise = f"; or name all three axes with axes=, if {setups} is not the setups" * (setups > 1)
    raise InputError(
        f"its {down} rows and {across} columns could be either way round; "
        f"set rows=aps for {down} APs, or rows=users for {down} users{otherwise}"
    )


def _choose_setup(contents: Contents, setup: int | None, log: ReadLog) -> int | None:
    """Return the chosen setup's index, and drop an R that belongs to another setup."""
    count = contents.shape[0]
    if setup is not None:
        setup = whole_number("setup", setup, least=-count, most=count - 1) % count
    if any(len(values) < count for values in contents.fading.values()) and setup != count - 1:
        contents.fading = {}
        log.notes.append("R is of the last setup only: setup=-1 reads it with R")
    return setup


def _describe(drops: Drops, system: System, title: str, notes: list[str]) -> str:
    """Summarise the sizes, the range of SNRs, and the users whom no AP hears."""
    gains = drops.gain.numpy()
    best, links = gains.max(1), np.count_nonzero(gains)
    heard = best > 0
    setups = f"{len(drops)} setup{'s' * (len(drops) > 1)}"
    lines = [f"{title}: {drops.aps} APs, {drops.users} users, {setups}"]
    if links:
        low, high, weakest = (
            10 * np.log10(data_snr(system) * float(gain))
            for gain in (gains.min(where=gains > 0, initial=1), best.max(), best[heard].min())
        )
        lines.append(
            f"SNR at {system.data_power_w * 1e3:g} mW: {low:.1f} to {high:.1f} dB; "
            f"every user who is heard has {weakest:.1f} dB or more at some AP"
        )
    if missing := gains.size - links:
        lines.append(f"{missing} of {gains.size} links are missing and have zero gain")
    placed = {"APs": drops.ap_positions, "users": drops.user_positions}
    known = " and ".join(side for side, positions in placed.items() if positions is not None)
    wraps = f"wraps at {drops.wrap_m:g} m" if drops.wrap_m else "does not wrap"
    lines.append(f"positions of {known}; the site {wraps}" if known else "no positions")
    if drops.correlation is not None:
        size = drops.correlation.shape[-1]
        lines.append(f"correlation matrices for antennas={size}")
    if drops.k_factor is not None:
        lines.append("K-factors of Rician fading")
    if unheard := np.flatnonzero(~heard.all(0)).tolist():
        side = [drops.user_names[k] if drops.user_names else f"user {k}" for k in unheard]
        lines.append(f"no AP hears {short_list(side)}: zero throughput")
    return "\n  ".join(lines + notes)
