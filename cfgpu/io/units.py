"""From a file's numbers to linear gains."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cfgpu.backends.cpu import Array
from cfgpu.core.checks import InputError, number, one_of
from cfgpu.io.contents import Contents, ReadLog, Repeats

OVER_NOISE = ("db_over_noise", "linear_over_noise")
# The units of received power, each with its 1 mW in dB.
POWERS = {"dbm": 0.0, "mw": 0.0, "w": -30.0}
UNITS = ("linear", "db", "path_loss_db", *POWERS, *OVER_NOISE)
LINEAR = ("linear", "linear_over_noise", "mw", "w")


class Scale:
    """Converts a file's numbers to gains.

    Attributes:
        shift_db: what the units add: minus the transmit power, or plus the noise power.
        offset_db: the option of that name. It broadcasts against (setups, rows, columns).
    """

    def __init__(
        self, units: str, transmit_power_dbm: Any, offset_db: Array, noise_w: float
    ) -> None:
        if (units in POWERS) != (transmit_power_dbm is not None):
            named = units if units in POWERS else "dbm (or mw, or w)"
            raise InputError(
                f"units={named} and transmit_power_dbm= go together; set both or neither"
            )
        self.units, self.offset_db = units, offset_db
        self.shift_db = 10 * math.log10(noise_w / 1e-3) if units in OVER_NOISE else 0.0
        if units in POWERS:
            self.shift_db = -POWERS[units] - number("transmit_power_dbm", transmit_power_dbm)

    def gain(self, values: Array, offset_db: Array) -> Array:
        with np.errstate(all="ignore"):
            if self.units in LINEAR:
                return values * 10 ** ((self.shift_db + offset_db) / 10)
            return 10 ** (self.gain_db(values, offset_db) / 10)

    def gain_db(self, values: Array, offset_db: Array) -> Array:
        if self.units in LINEAR:
            with np.errstate(all="ignore"):
                values = 10 * np.log10(values)
        return (-values if self.units == "path_loss_db" else values) + self.shift_db + offset_db


def choose_units(contents: Contents, units: str | None) -> str:
    """Return the user's units, or else the file's, or "linear" if nothing else is plausible."""
    if units == "db" and contents.units == "db_over_noise":
        return contents.units
    units = units or contents.units
    if contents.is_complex and units not in (None, *LINEAR):
        raise InputError(
            f"it holds complex channel coefficients, which are not in {units}; set units=linear or "
            "units=linear_over_noise"
        )
    if units is not None:
        return units
    values = contents.values
    values = values[~contents.absent & np.isfinite(values) & (values != 0)]
    median = np.median(values, overwrite_input=True) if values.size else 0.5
    if 0 < median < 1:
        return "linear"
    likely = "db, or units=dbm with transmit_power_dbm=" if median < 0 else "path_loss_db"
    if median > 0 and (contents.is_complex or 0 < values.min() < 1e-3 * values.max()):
        likely = "linear_over_noise"
    raise InputError(
        f"its values run from {values.min():g} to {values.max():g}, which could be several things; "
        f"set units={likely} (all units: {', '.join(UNITS)})"
    )


def to_linear(contents: Contents, scale: Scale, log: ReadLog) -> Array:
    """Return the linear gains as (setups, rows, columns), with missing links at zero."""
    values, present, repeats = contents.values, ~contents.absent, contents.repeats

    def reject(bad: Array, reason: str) -> None:
        if (bad := bad & present).any():
            where = tuple(map(int, np.unravel_index(bad.argmax(), bad.shape)))
            verb = "has the power" if contents.is_complex else "is"
            if contents.margins is not None and contents.margins.has_outlier:
                reason = f"with units={scale.units} that is no gain"  # the warning has the advice
            raise InputError(f"{contents.locate(*where)} {verb} {values[where]:g}: {reason}")

    marker = "if it marks a missing link, set missing="
    reject(np.isnan(values), f"NaN is not a gain; correct it, or {marker}nan")
    if scale.units in LINEAR:
        parts = "if it is part of a complex channel, head the columns as in AP1_re and AP1_im"
        reject(values < 0, f"a linear gain cannot be negative; check units=; {parts}; {marker}")
    elif scale.units in ("db", "path_loss_db"):
        reject(values == 0, f"no link is free of loss; correct it, or {marker}0")
    offset_db = scale.offset_db
    if repeats is not None:
        offset_db = np.broadcast_to(offset_db, repeats.shape).ravel()[repeats.link]
    gain = scale.gain(values, offset_db)
    advice = f"check units={'' if scale.units in OVER_NOISE else ', which may be over the noise'}"
    reject(gain > 1, f"with units={scale.units} that is a gain above 1; {advice}, or {marker}")
    gain[contents.absent] = 0.0
    if repeats is not None:
        # −inf dB is a missing reading, while a linear zero counts in the mean.
        present &= np.isfinite(values)
        if repeats.has_parts:
            gain, present = gain.sum(-1, keepdims=True), present.max(-1, keepdims=True)
        return _mean_power(gain, present, repeats, log)
    if contents.is_complex:
        log.notes.append("each gain is |h|^2 of one coefficient, with any fast fading in it")
    return gain


def _mean_power(gain: Array, present: Array, repeats: Repeats, log: ReadLog) -> Array:
    """Average each link's readings in power, without those that are missing."""
    link, links = np.broadcast_to(repeats.link, gain.shape).ravel(), math.prod(repeats.shape)
    counts = np.bincount(link[present.ravel()], minlength=links)
    totals = np.bincount(link, gain.ravel(), minlength=links)
    if counts.max() > 1:
        least, most = counts[counts > 1].min(), counts.max()
        each = f"{least} to {most}" if least < most else f"{most}"
        lost = f", leaving out {(~present).sum()} that are missing" if not present.all() else ""
        log.notes.append(
            f"{(counts > 1).sum()} links have {each} repeated values, averaged in power{lost}"
        )
    return (totals / np.maximum(counts, 1)).reshape(repeats.shape)


def ap_offsets(offset_db: Any, aps: int, names: Sequence[str] | None) -> Array:
    """Return an offset for each AP, from a number, a list in the APs' order, or a dict by name."""
    if isinstance(offset_db, Mapping):
        by_name = {one_of("AP in offset_db", str(k), names or ()): v for k, v in offset_db.items()}
        offset_db = [by_name.get(name, 0.0) for name in names or [""] * aps]
    offsets = offset_db.tolist() if hasattr(offset_db, "tolist") else offset_db
    offsets = offsets if isinstance(offsets, list | tuple) else [offsets] * aps
    if len(offsets) != aps:
        raise InputError(
            f"offset_db has {len(offsets)} entries; give one number, or one for each of {aps} APs"
        )
    return np.array([number("offset_db", offset) for offset in offsets])
