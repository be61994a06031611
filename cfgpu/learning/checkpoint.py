"""Checkpoints: safetensors files, which hold numbers and text and cannot run code."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from cfgpu.core.atomic import write_atomically
from cfgpu.core.checks import InputError

FORMAT, FORMAT_VERSION = "cfgpu.repulsion_network", 2
# The key of `architecture` that names a user's class.
CLASS = "class"
_SHIPPED = Path(__file__).with_name("weights")
_FIX = "give a .safetensors file that `cfgpu train` wrote"
_OPTIMIZER = "optimizer."


@dataclass(frozen=True)
class Checkpoint:
    """A network's keywords and weights, its training's record, and any state of its optimiser."""

    architecture: dict[str, Any]
    weights: dict[str, Tensor]
    training: dict[str, Any]
    optimizer: dict[str, Tensor]

    @property
    def version(self) -> int:
        """The first format that can hold it, so that earlier releases read what they can."""
        is_plain = self.architecture.keys() <= {"power", "width"} and not self.training.get("knows")
        return 1 if is_plain else FORMAT_VERSION


def checkpoint_path(checkpoint: Any, shipped: str) -> Path:
    """The user's file, or the shipped weights of this name."""
    if checkpoint is None:
        return _SHIPPED / f"{shipped}.safetensors"
    if not isinstance(checkpoint, str | Path):
        raise InputError(f"checkpoint is a {type(checkpoint).__name__}; give a file's path")
    return Path(checkpoint).expanduser()


def save(path: Path, checkpoint: Checkpoint) -> None:
    tensors = checkpoint.weights | {_OPTIMIZER + k: v for k, v in checkpoint.optimizer.items()}
    metadata = {
        "format": FORMAT,
        "format_version": str(checkpoint.version),
        "architecture": json.dumps(checkpoint.architecture),
        "training": json.dumps(checkpoint.training),
    }
    on_cpu = {
        name: tensor.detach().to("cpu", copy=True).contiguous() for name, tensor in tensors.items()
    }
    write_atomically(path, safetensors.torch.save(on_cpu, metadata))


def load(path: Path) -> Checkpoint:
    """Read a checkpoint to the CPU, or say what is wrong with it."""
    metadata, tensors = _read(path)
    if metadata.get("format") != FORMAT:
        raise InputError(f"checkpoint {path} is not a cfgpu repulsion network; {_FIX}")
    return _parsed(path, metadata, tensors)


def load_any(path: Path) -> Checkpoint:
    """A checkpoint, or the `state_dict` in any other safetensors file."""
    metadata, tensors = _read(path)
    is_ours = metadata.get("format") == FORMAT
    return _parsed(path, metadata, tensors) if is_ours else Checkpoint({}, tensors, {}, {})


def _parsed(path: Path, metadata: dict[str, str], tensors: dict[str, Tensor]) -> Checkpoint:
    if (version := metadata.get("format_version")) not in [
        str(known + 1) for known in range(FORMAT_VERSION)
    ]:
        raise InputError(
            f"checkpoint {path} has format {version}, from a later cfgpu; upgrade cfgpu"
        )
    try:
        architecture, training = (json.loads(metadata[key]) for key in ("architecture", "training"))
    except (KeyError, ValueError):
        raise damaged(path) from None
    if not (isinstance(architecture, dict) and isinstance(training, dict)):
        raise damaged(path)
    # A user's module may hold infinities, as masks do.
    if CLASS not in architecture and not all(t.isfinite().all() for t in tensors.values()):
        raise damaged(path)
    weights = {name: value for name, value in tensors.items() if not name.startswith(_OPTIMIZER)}
    state = {k.removeprefix(_OPTIMIZER): v for k, v in tensors.items() if k.startswith(_OPTIMIZER)}
    return Checkpoint(architecture, weights, training, state)


def _read(path: Path) -> tuple[dict[str, str], dict[str, Tensor]]:
    """The metadata and the tensors of any safetensors file."""
    if not path.is_file():
        raise InputError(f"checkpoint {path} is not a file; {_FIX}")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata, names = file.metadata() or {}, file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except (safetensors.SafetensorError, OSError) as error:
        raise InputError(
            f"checkpoint {path} is truncated or not safetensors ({error}); {_FIX}"
        ) from None
    if any(tensor.isnan().any() for tensor in tensors.values()):
        raise damaged(path)
    return metadata, tensors


def damaged(path: Path) -> InputError:
    return InputError(
        f"checkpoint {path} is damaged: its weights are not finite or do not fit its "
        f"architecture; {_FIX}"
    )
