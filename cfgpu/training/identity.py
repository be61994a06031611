"""What tells one training from another, in a form that can be stored."""

import hashlib
import numbers
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import nn

from cfgpu.core.own_code import name_of
from cfgpu.core.registry import fingerprint
from cfgpu.experiment.source import site_digest
from cfgpu.experiment.store.naming import TRAIN, identity_of
from cfgpu.network.drops import Drops


def as_stored(value: Any) -> Any:
    """Settings with a name in place of each object."""
    if isinstance(value, Mapping):
        return {key: as_stored(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [as_stored(item) for item in value]
    if isinstance(value, Path):
        return str(value)
    if value is None or isinstance(value, str | numbers.Number):
        return value
    if hasattr(value, "__dataclass_fields__") and not isinstance(value, nn.Module | type):
        return as_stored(vars(value))
    return name_of(value)


def training_identity(config: Mapping[str, Any], own_drops: Drops | None) -> dict[str, Any]:
    """A network that is named by its import path is known by its code too."""
    digests = site_digest(config)
    if own_drops is not None:
        digests = [hashlib.sha256(own_drops.gain.detach().cpu().numpy().tobytes()).hexdigest()]
    identity = identity_of(as_stored(config), TRAIN) | {"input_digest": digests}
    code = fingerprint(config["network"])
    return identity if code is None else identity | {"network_code": code}
