"""`write_drops`: save drops and decisions for NumPy or MATLAB. Also what restores such a file."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from torch import Tensor

from cfgpu.backends.cpu import Array
from cfgpu.core import tensors
from cfgpu.core.checks import InputError, one_of
from cfgpu.core.files import atomic_file
from cfgpu.io.array_files import open_variables
from cfgpu.io.contents import Contents
from cfgpu.io.variables import Variables
from cfgpu.network.drops import SIZES, Drops

FORMAT_KEY = "cfgpu_format"
# Format 2 adds these, here with their numbers of axes. Drops without them are written in format 1.
FADING_ARRAYS = {"correlation": 5, "k_factor": 3}
# Format 3 adds these and the `SIZES`.
_MOVEMENT = {"speed_mps": 2}
FORMAT_VERSIONS = (1, 2, 3)

EXPORT_SUFFIXES = (".npz", ".mat")
_MAX_MAT_BYTES = 2**31
_ARRAYS = ("gain", "ap_positions", "user_positions", "index", *FADING_ARRAYS, *_MOVEMENT)
_METADATA = ("wrap_m", "noise_w", "ap_names", "user_names", *SIZES)
# No reader needs these, so they leave the format number as it is.
_DECISIONS = ("pilots", "pilotIndex", "power", "pilot_power", "serving")


def write_drops(
    path: str | Path,
    drops: Drops,
    *,
    pilots: Any = None,
    power: Any = None,
    pilot_power: Any = None,
    serving: Any = None,
) -> None:
    """Save drops, and any decisions for them, for NumPy or MATLAB. `read_drops` restores the drops.

    Args:
        path: a .npz file has drops on the first axis, so `gain` is (D, M, K), and `pilots` from 0.
            A .mat file follows the book's code: `gain` is M × K × D, and `pilotIndex` is from 1.
        drops: their linear gains are saved, with all else that they carry.
        pilots: (D, K) pilot indices from 0, as `assign` returns them.
        power: fractions of the greatest data power: (D, K) as in `Result.power`, or (D, M, K) as
            in `Result.ap_power`.
        pilot_power: (D, K) fractions of the greatest pilot power.
        serving: (D, M, K), true where an AP serves a user, as in `Result.serving`.

    Examples:
        >>> import cfgpu
        >>> drops = cfgpu.sample_drops(2, aps=4, users=3)
        >>> cfgpu.write_drops("drops.npz", drops, pilots=[[0, 1, 0], [1, 0, 0]])
        >>> cfgpu.read_drops("drops.npz", quiet=True).gain.equal(drops.gain)
        True
    """
    path = Path(path).expanduser()
    matlab = one_of("file type", path.suffix.lower(), EXPORT_SUFFIXES) == ".mat"
    if not isinstance(drops, Drops):
        raise InputError(f"drops is a {type(drops).__name__}; call write_drops(path, drops)")
    largest = drops.gain if drops.correlation is None else drops.correlation
    if matlab and largest.nbytes >= _MAX_MAT_BYTES:
        raise InputError("a .mat variable holds under 2 GB; write fewer drops, or use .npz")
    per_drop = {name: getattr(drops, name) for name in _ARRAYS}
    if pilots is not None:
        labels = tensors.labels("pilots", pilots, (len(drops), drops.users), 2**31, drops.gain)
        per_drop |= {"pilotIndex": labels.double() + 1} if matlab else {"pilots": labels}
    per_drop |= _decisions(drops, power, pilot_power, serving)
    has_fading = any(per_drop[name] is not None for name in FADING_ARRAYS)
    is_later = any(getattr(drops, name) is not None for name in (*SIZES, *_MOVEMENT))
    stored: dict[str, Any] = {FORMAT_KEY: 3 if is_later else 2 if has_fading else 1}
    for name, tensor in per_drop.items():
        if tensor is not None:
            stored[name] = tensor.movedim(0, -1 if matlab else 0).numpy(force=True)
    for name in _METADATA:
        if (value := getattr(drops, name)) is not None:
            stored[name] = np.array(value, object if matlab and name.endswith("names") else None)
    with atomic_file(path) as file:
        if matlab:
            scipy.io.savemat(file, stored, oned_as="column")
        else:
            np.savez(file, **stored)


def _decisions(drops: Drops, power: Any, pilot_power: Any, serving: Any) -> dict[str, Tensor]:
    by_user = (len(drops), drops.users), "drops, users", drops.gain
    by_link = tuple(drops.gain.shape), "drops, aps, users", drops.gain
    stored = {}
    if power is not None:
        is_by_link = tensors.as_tensor("power", power).ndim == 3
        stored["power"] = tensors.powers("power", power, *by_link if is_by_link else by_user)
    if pilot_power is not None:
        stored["pilot_power"] = tensors.powers("pilot_power", pilot_power, *by_user)
    if serving is not None:
        stored["serving"] = tensors.mask("serving", serving, *by_link)
    return stored


def is_export(path: Path) -> bool:
    """Whether the file holds what `write_drops` writes, and nothing that a user has added."""
    try:
        names = open_variables(path).keys()
    except InputError:
        return False
    return FORMAT_KEY in names and names <= {FORMAT_KEY, *_ARRAYS, *_METADATA, *_DECISIONS}


def has_export_format(variables: Variables) -> bool:
    """Whether the file carries our format number. Raises if that is a later release's."""
    version = variables.array(FORMAT_KEY).ravel().tolist() if FORMAT_KEY in variables else None
    if version is not None and version not in ([known] for known in FORMAT_VERSIONS):
        raise InputError(f"it has format {version}, from a later cfgpu; upgrade cfgpu to read it")
    return FORMAT_KEY in variables


def restore(contents: Contents, variables: Variables, dtype: np.dtype) -> None:
    """Add to the contents what `write_drops` stored beside the gains."""
    contents.fading |= {
        key: _drops_first(variables.array(key), axes, variables.from_matlab)
        for key, axes in (FADING_ARRAYS | _MOVEMENT).items()
        if key in variables
    }
    for key in ("wrap_m", "noise_w", *SIZES):
        if key in variables:
            value = variables.array(key)
            contents.restored[key] = value.item() if value.size == 1 else value.tolist()
    if "index" in variables:
        contents.restored["index"] = variables.array("index").ravel().astype(np.int64)
    contents.restored["dtype"] = "float32" if dtype == np.float32 else "float64"


def _drops_first(value: Array, axes: int, matlab: bool) -> Array:
    """Move MATLAB's last axis to the front, restoring the axes of length one that it omits."""
    if not matlab:
        return value
    return np.moveaxis(value.reshape(value.shape + (1,) * (axes - value.ndim)), -1, 0)
