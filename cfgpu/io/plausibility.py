"""Warn about implausible gains, a column or row unlike the others, and names that repeat.

A column of labels, identifiers, powers or coordinates has traits that columns of gains lack. Real
APs differ too: one may be far away, or hear only its own noise. So each trait is one that rarely
arises by chance, and it counts only where most columns lack it.
"""

import itertools
import math
from collections import Counter

import numpy as np

from cfgpu.backends.cpu import Array
from cfgpu.core.checks import InputError
from cfgpu.core.system import System, data_snr
from cfgpu.io.cells import as_cell
from cfgpu.io.contents import Contents, Margins, ReadLog, as_typed_list, short_list
from cfgpu.io.headings import off_pattern, parallel_series
from cfgpu.io.options import Column
from cfgpu.io.units import POWERS, Scale

# Free space loses more than this over the first metre, from 430 MHz up.
_STRONGEST_DB = -25
_HIGHEST_SNR_DB = 100
# LoRa and narrowband cellular links fail at a loss of about 165 dB.
_WEAKEST_USABLE_DB = -180
# A marker such as 0 dBm is at least this strong, and this far above every true reading.
_SUSPECT_DB, _GAP_DB = -45, 15
# A floor is the weakest value, and at least this share of a sample of the values.
_FLOOR_SHARE, _FLOOR_SAMPLE = 0.1, 10**5

# Of a larger matrix, only the first and last columns or rows are checked: extra ones go there.
_MAX_LINES, _MAX_ENTRIES = 1200, 400
# A table of links has few columns of numbers that look like gains.
_FEW_COLUMNS = 3
_LINKS_ADVICE = "if the table has one row for each link, set links=[AP,user,gain] to those columns"

# Ray tracers write this for a link that no ray serves.
_WEAKEST_DB = -250
_STANDS_OUT_DB = 20
_BY_CHANCE = 1e-3
_FEW_VALUES = 4


def check_levels(
    gain: Array, rows: str, contents: Contents, scale: Scale, system: System, log: ReadLog
) -> None:
    """Warn if the gains, (setups, rows, columns), are too strong or too weak for any radio."""
    best = gain.max(1 if rows == "aps" else 2)
    if not best.any():
        log.warnings.append("every link is missing or has no gain; check units= and missing=")
        return
    if not contents.restored:
        _check_power_unit(contents, scale, log)
        _check_floor(contents, scale, log)
    is_explained = contents.margins is not None and contents.margins.has_outlier
    if is_explained or _check_strongest(contents, scale, log):
        return
    best_db, boost_db = 10 * np.log10([np.median(best[best > 0]), data_snr(system)])
    is_too_strong = best_db > min(_STRONGEST_DB, _HIGHEST_SNR_DB - boost_db)
    if is_too_strong or best_db < _WEAKEST_USABLE_DB:
        causes = "normalised or over the noise" if is_too_strong else "squared, or scaled twice"
        log.warnings.append(
            f"with units={scale.units} the median user's best link has a gain of {best_db:.0f} dB "
            f"and an SNR of {best_db + boost_db:.0f} dB, which no radio "
            f"{'has' if is_too_strong else 'can use'}; if the values are {causes}, set units= or "
            "offset_db=, and if some are not gains, set ignore= or missing="
        )


def _check_power_unit(contents: Contents, scale: Scale, log: ReadLog) -> None:
    """Warn if the file calls its values powers, and nothing takes the transmit power out."""
    unit = contents.power_unit
    if unit in (None, scale.units) or scale.offset_db.any():
        return
    fix = f"units={unit}" if unit in POWERS else "units=dbm, mw or w, with offset_db= for the rest,"
    log.warnings.append(
        f"the file gives its values in {unit}, as received powers, but they are read with "
        f"units={scale.units}; set {fix} and transmit_power_dbm="
    )


def _check_floor(contents: Contents, scale: Scale, log: ReadLog) -> None:
    """Warn if many links share the weakest value, which a receiver writes for "not heard"."""
    values, absent = contents.values, contents.absent
    if values.size > _FLOOR_SAMPLE:
        sample = np.unique(np.random.default_rng(0).integers(values.size, size=_FLOOR_SAMPLE))
        values, absent = values.flat[sample], absent.flat[sample]
    levels, counts = np.unique(values[~absent], return_counts=True)
    level_db = scale.gain_db(levels, np.zeros(()))
    order = np.flatnonzero(np.isfinite(level_db))
    if len(order) < 3:
        return
    floor, *others = order[level_db[order].argsort()]
    # Rounding to whole decibels makes any value repeat.
    is_common = counts[floor] > max(2 * counts[others].max(), _FLOOR_SHARE * counts.sum(), 3)
    stands_apart = counts[floor] > 2 and level_db[others[0]] - level_db[floor] > _GAP_DB
    has_outlier = contents.margins is not None and contents.margins.has_outlier
    is_that_column = has_outlier and counts[floor] <= contents.shape[1]
    if (is_common or stands_apart) and not is_that_column:
        marker = as_cell(float(levels[floor]))
        log.warnings.append(
            f"{counts[floor] / counts.sum():.0%} of the values are {marker}, the weakest; if that "
            f"means that a link was not heard, set missing={marker}"
        )


def _check_strongest(contents: Contents, scale: Scale, log: ReadLog) -> bool:
    """Warn if the strongest value stands apart, as a marker of missing links would."""
    if len(np.unique(scale.offset_db)) > 1:
        return False
    offset_db, values = scale.offset_db.flat[0], contents.values
    sign = -1 if scale.units == "path_loss_db" else 1
    present = ~contents.absent & np.isfinite(values)

    def strongest(mask: Array) -> float:
        extreme = np.max if sign > 0 else np.min
        return float(extreme(values, where=mask, initial=-sign * math.inf))

    top = strongest(present)
    top_db = float(scale.gain_db(np.array(top), offset_db))
    if top_db < _SUSPECT_DB:
        return False
    is_top = present & (values == top)
    gap_db = top_db - scale.gain_db(np.array(strongest(present & ~is_top)), offset_db)
    is_repeated = is_top.sum() > 1
    stands_apart = (top_db > _STRONGEST_DB or is_repeated) and _GAP_DB < gap_db < math.inf
    if stands_apart:
        where = map(int, np.unravel_index(is_top.argmax(), is_top.shape))
        log.warnings.append(
            f"{contents.locate(*where)} is {top:g}, a gain of {top_db:.0f} dB and {gap_db:.0f} dB "
            f"above any other value; if it marks a missing link, set missing={top:g}, and if its "
            "column holds no gains, set ignore="
        )
    return bool(stands_apart)


def check_rows_and_columns(contents: Contents, scale: Scale, log: ReadLog) -> None:
    """Warn about columns or rows that seem to hold no gains, as tables often have."""
    if (margins := contents.margins) is None:  # not a single matrix
        return
    outliers = _outliers(contents, scale, of_columns=True)
    margins.has_outlier = bool(outliers)
    for index, is_outside in enumerate(off_pattern(margins.headings) or []):
        if is_outside:
            outliers.setdefault(index, "its heading does not follow their pattern")
    crossed = _crossed_labels(margins)
    remaining = len(margins.headings) - len(outliers)
    if crossed and remaining <= _FEW_COLUMNS and (outliers or remaining == 1):
        raise InputError(
            f"the names in its columns {crossed[0]} and {crossed[1]} repeat, as with one row for "
            "each link; set links=[AP,user,gain] to those columns, or else set ignore= to one"
        )
    if outliers:
        may_be_links = crossed or (remaining <= _FEW_COLUMNS and len(outliers) > 1)
        log.warnings.append(
            _columns_warning(outliers, margins) + (f"; {_LINKS_ADVICE}" if may_be_links else "")
        )
    elif patterns := parallel_series(margins.headings):
        log.warnings.append(
            f"the columns {' and '.join(patterns)} are numbered alike; if only one set holds "
            f"gains, leave out the rest, as with ignore={as_typed_list(patterns[1:])}"
        )
    elif outliers := _outliers(contents, scale, of_columns=False):
        log.warnings.append(_rows_warning(outliers, contents))
        margins.has_outlier = True
    _check_repeated_names(contents, margins, crossed if remaining <= _FEW_COLUMNS else (), log)


def _outliers(contents: Contents, scale: Scale, *, of_columns: bool) -> dict[int, str]:
    """Return the reason for each column, or each row, that is unlike the others."""
    offsets = np.broadcast_to(scale.offset_db, contents.values.shape)
    arrays = [a[0] if of_columns else a[0].T for a in (contents.values, contents.absent, offsets)]
    length, count = arrays[0].shape
    entries, lines = np.arange(0, length, math.ceil(length / _MAX_ENTRIES)), np.arange(count)
    lines = lines[(lines < _MAX_LINES // 2) | (lines >= count - _MAX_LINES // 2)]
    values, absent, offset_db = (array[np.ix_(entries, lines)] for array in arrays)
    gain_db = np.where(absent, np.nan, scale.gain_db(values, offset_db))
    reasons = _outlier_columns(values, gain_db, entries)
    return {int(lines[index]): reason for index, reason in reasons.items()}


def _outlier_columns(values: Array, gain_db: Array, rows: Array) -> dict[int, str]:
    """Return the reason for each column that is unlike the others.

    Args:
        values, gain_db: (rows, columns), as written and as gains, which are NaN where missing.
        rows: the rows' numbers in the whole matrix.
    """
    if values.shape[1] < 2:
        return {}
    possible = (gain_db >= _WEAKEST_DB) & (gain_db <= _STRONGEST_DB)
    present = np.isfinite(gain_db)
    present &= ~np.isin(values, _shared_extremes(values, present, possible))
    outliers = _impossible_columns(values, present, possible)
    rest = np.delete(np.arange(values.shape[1]), list(outliers))
    if len(rest) < 3:
        return outliers
    values, gain_db, present = values[:, rest], gain_db[:, rest], present[:, rest]
    for reason, has_trait in _traits(values, gain_db, present, rows).items():
        has_trait = has_trait & present.all(0)
        if 2 * has_trait.sum() < len(rest):
            outliers = dict.fromkeys(rest[has_trait].tolist(), reason) | outliers
    return outliers


def _shared_extremes(values: Array, present: Array, possible: Array) -> list[float]:
    """Find extreme values that several columns share: a floor, or a marker of missing links."""
    mixed = (present & possible).any(0)
    lowest = np.min(values, 0, where=present, initial=math.inf)[mixed]
    highest = np.max(values, 0, where=present, initial=-math.inf)[mixed]
    varies = lowest < highest
    marks = []
    for extremes, pick in ((lowest, min), (highest, max)):
        shared = [value for value, count in Counter(extremes.tolist()).items() if count > 1]
        if shared and (extremes[varies] == pick(shared)).any():
            marks.append(pick(shared))
    return marks


def _impossible_columns(values: Array, present: Array, possible: Array) -> dict[int, str]:
    """Find columns with many impossible gains, provided that other columns have none."""
    count, beyond = present.sum(0), (present & ~possible).sum(0)
    outliers = (beyond >= np.maximum(2, count / 4)) | ((beyond == len(values)) & (beyond > 0))
    plausible = (count > 0) & (beyond == 0)
    if not plausible.any():
        return {}
    return {
        index: f"no link has {_range_in_words(values[present[:, index], index])} in these units"
        for index in np.flatnonzero(outliers).tolist()
    }


def _traits(values: Array, gain_db: Array, present: Array, rows: Array) -> dict[str, Array]:
    """Return a mask of the columns for each trait, under the words that describe it."""
    length, count = values.shape
    # The more columns there are, the longer they must be before a pattern is not chance.
    is_long = length >= 2.3 + math.log10(count)
    is_whole = present & (values == np.round(values))
    others_whole = (is_whole.sum() - length + 1) / max(present.sum() - length + 2, 1)
    distinct = 1 + (np.diff(np.sort(np.where(present, values, 0), 0), axis=0) != 0).sum(0)
    strongest = np.max(gain_db, 0, where=present, initial=-math.inf)
    heard = np.sort(strongest[present.any(0)])
    usual_db = heard[(len(heard) - 1) * 3 // 4] if len(heard) else math.inf
    far_db = usual_db + _STANDS_OUT_DB + 10 * max(0, 4 - length)
    is_counting = (np.where(present, values, 0) - rows[:, None] == values[0]).all(0)
    return {
        "all of it is far stronger than the best of the others": np.min(gain_db, 0) > far_db,
        "it has one value throughout": (distinct == 1) & is_long,
        "it counts up": is_counting & is_long & (length > 3),
        f"it has no more than {_FEW_VALUES} different values": (
            is_whole.all(0) & (distinct <= _FEW_VALUES) & (np.median(distinct) >= 4 * _FEW_VALUES)
        ),
        "it alone has only whole numbers": (
            is_whole.all(0) & (max(others_whole, 0) ** length * count < _BY_CHANCE)
        ),
    }


def _range_in_words(values: Array) -> str:
    low, high = values.min(), values.max()
    return f"values from {low:g} to {high:g}" if low < high else f"the value {low:g}"


def _columns_warning(outliers: dict[int, str], margins: Margins) -> str:
    to_ignore: list[Column] = [
        heading if heading and margins.headings.count(heading) == 1 else int(margins.numbers[index])
        for index, heading in ((index, margins.headings[index]) for index in sorted(outliers))
    ]
    shown = short_list([c if isinstance(c, str) else f"{c} (from 0)" for c in to_ignore])
    reason, advice = outliers[min(outliers)], f"no gains, set ignore={as_typed_list(to_ignore)}"
    if len(outliers) == 1:
        return f"column {shown} is unlike the others: {reason}; if it holds {advice}"
    return f"columns {shown} are unlike the others (in the first, {reason}); if they hold {advice}"


def _rows_warning(outliers: dict[int, str], contents: Contents) -> str:
    first, names = min(outliers), contents.names.get("rows")
    more = f", as are {len(outliers) - 1} more" if len(outliers) > 1 else ""
    row, fix = f"the row of {contents.locate(0, first, 0)}", "remove it"
    if names:
        row = f"row {names[first]}"
        fix = f"set ignore={as_typed_list([names[i] for i in sorted(outliers)])}"
    return f"{row} is unlike the others{more}: {outliers[first]}; if it holds no gains, {fix}"


def _crossed_labels(margins: Margins) -> tuple[Column, ...]:
    """Find two columns of names that come in many combinations, as APs and users would."""
    counts = {name: len(set(cells)) for name, cells in margins.labels.items()}
    repeating = [name for name, cells in margins.labels.items() if 1 < counts[name] < len(cells)]
    for pair in itertools.combinations(repeating, 2):
        combinations = set(zip(*(margins.labels[name] for name in pair), strict=True))
        if len(combinations) >= 1.5 * max(counts[name] for name in pair):
            return pair
    return ()


def _check_repeated_names(
    contents: Contents, margins: Margins, crossed: tuple[Column, ...], log: ReadLog
) -> None:
    names = contents.names.get("rows", [])
    if repeated := _first_repeated(names):
        label = next(name for name, cells in margins.labels.items() if cells.count(repeated) > 1)
        log.warnings.append(
            f"names repeat in column {label}, such as {repeated}, and each row is read separately; "
            f"{_LINKS_ADVICE}, and if these are not the rows' names, "
            f"set ignore={as_typed_list([label])}"
        )
    elif crossed:
        log.warnings.append(
            f"names repeat in columns {crossed[0]} and {crossed[1]}; {_LINKS_ADVICE}"
        )
    if repeated := _first_repeated(margins.headings):
        log.warnings.append(
            f"the heading {repeated} repeats; if its line is data and that marks a missing link, "
            "set missing=, or else rename the columns or leave some out with ignore="
        )


def _first_repeated(names: list[str]) -> str | None:
    return next((name for name, count in Counter(names).items() if name and count > 1), None)
