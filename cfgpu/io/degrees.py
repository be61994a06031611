"""Tell degrees from metres, and project longitudes and latitudes on a plane."""

import math
from typing import Any

import numpy as np

from cfgpu.backends.cpu import Array
from cfgpu.core.checks import InputError
from cfgpu.io.contents import Points, ReadLog

# WGS 84
_EQUATOR_RADIUS_M, _ECCENTRICITY_SQUARED = 6378137.0, 6.69437999014e-3
# No map's coordinates exceed half the equator. Degrees times 10⁶ or 10⁷ mostly do.
_MIN_PROJECTED_M, _MAX_PROJECTED_M = 360, 2.1e7
# A GPS receiver writes 179° 59' as 17959.
_MAX_IN_MINUTES = 18000


def look_like_degrees(xy: Array) -> bool:
    """Whether (..., 2) coordinates would, as metres, be a tiny site that is far from its origin."""
    xy = xy.reshape(-1, 2)
    if not len(xy) or not (abs(xy) <= 180).all() or np.allclose(xy, xy.round(2), rtol=0, atol=1e-9):
        return False
    extent = np.ptp(xy, axis=0).max()
    return bool(0 < extent < 1 and abs(xy).max() > 5 * extent)


def in_metres(points: dict[str, Points], log: ReadLog) -> dict[str, Any]:
    """Project latitudes and longitudes on the plane that touches the Earth at their centre."""
    points = {kind: _check_degrees(group, kind, log) for kind, group in points.items()}
    degrees = [group.values.reshape(-1, 2) for group in points.values() if group.in_degrees]
    if not degrees:
        return {kind: group.values for kind, group in points.items()}
    if len(degrees) < len(points):
        raise InputError("some positions are in degrees and some in metres; give all one way")
    all_points = np.concatenate(degrees)
    if (np.abs(all_points) > (360, 90)).any():
        raise InputError(
            "a latitude is beyond 90° or a longitude beyond 360°; are they exchanged, or scaled? "
            "Correct them, or leave them out with ignore="
        )
    origin = all_points[0] + _wrap_degrees(all_points - all_points[0]).mean(0)
    latitude = math.radians(origin[1])
    flattening = 1 - _ECCENTRICITY_SQUARED * math.sin(latitude) ** 2
    east = _EQUATOR_RADIUS_M * math.cos(latitude) / math.sqrt(flattening)
    north = _EQUATOR_RADIUS_M * (1 - _ECCENTRICITY_SQUARED) / flattening**1.5
    return {
        kind: np.radians(_wrap_degrees(group.values - origin)) * (east, north)
        for kind, group in points.items()
    }


def _check_degrees(points: Points, kind: str, log: ReadLog) -> Points:
    """Take impossible degrees as metres: some surveys put a map's metres under these headings."""
    largest = np.abs(points.values).max(initial=0)
    if not points.in_degrees or not _MIN_PROJECTED_M < largest <= _MAX_PROJECTED_M:
        return points
    message = (
        f"the longitudes and latitudes of the {kind} cannot be degrees, and are taken as metres"
    )
    if largest < _MAX_IN_MINUTES:
        log.warnings.append(f"{message}; if they are degrees and minutes, convert them to degrees")
    else:
        log.notes.append(message)
    return Points(points.values)


def _wrap_degrees(difference: Any) -> Any:
    """Wrap a difference to ±180°, for sites on the date line."""
    return (difference + 180) % 360 - 180
