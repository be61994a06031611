"""Where a command's drops come from: the random model, or a user's file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cfgpu.base.checks import InputError
from cfgpu.base.plugins import file_digest
from cfgpu.base.system import System
from cfgpu.network.drops import Drops

SYSTEM_KEYS = tuple(System.__dataclass_fields__)
READER_KEYS = (
    "units",
    "rows",
    "missing",
    "variable",
    "transmit_power_dbm",
    "offset_db",
    "ap_positions",
    "user_positions",
    "setup",
    "wrap_m",
)
# The random model's settings, which a file takes the place of.
REPLACED_BY_INPUT = ("aps", "side_m", "propagation", "shadowing", "layout")
PAPER_USERS = 40
# A file with more positions than this is a pool to draw users from, not one network.
_MOST_USERS_TAKEN_WHOLE = 128


def system_of(settings: Mapping[str, Any]) -> System:
    return System(**{key: settings[key] for key in SYSTEM_KEYS})


def read_site(config: Mapping[str, Any], system: System, *, quiet: bool = False) -> Drops | None:
    """The drops of `input=`, if there is one."""
    options = {key: config[key] for key in READER_KEYS if config[key] is not None}
    if config["input"] is None:
        if options:
            raise InputError(f"{next(iter(options))}= describes a file; set input=FILE too")
        return None
    from cfgpu.network.files.reading import read_drops  # SciPy and HDF5 are slow to import

    return read_drops(str(config["input"]), system=system, quiet=quiet, **options)


def site_digest(config: Mapping[str, Any]) -> list[str]:
    """Hashes of the files that the drops are read from."""
    files = [config[key] for key in ("input", "ap_positions", "user_positions")]
    return [file_digest(file) for file in files if isinstance(file, str | Path)]


def default_users(site: Drops | None) -> int:
    return site.users if site is not None and site.users <= _MOST_USERS_TAKEN_WHOLE else PAPER_USERS
