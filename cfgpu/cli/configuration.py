"""Compose a command's configuration with Hydra, and turn Hydra's errors into one helpful line.

A command can also run again from the config.yaml that it saved: see `_replay_if_recorded`.
"""

import json
import logging
import os
import re
import shlex
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator, Set
from contextlib import contextmanager
from copy import deepcopy
from functools import cache
from pathlib import Path
from typing import Any, cast

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from cfgpu.cli import arguments
from cfgpu.core.checks import InputError, one_of
from cfgpu.core.files import CONF
from cfgpu.store.keys import DEFAULTS, GROUPS, together_axes
from cfgpu.store.naming import CONFIG, Request

_COMMANDS_WITH_FOLDERS = ("sweep", "train")
_NOW = "${now:%Y-%m-%d}/${now:%H-%M-%S}"
# The defaults of hydra.run.dir and hydra.sweep.dir, in cfgpu and in Hydra.
_DEFAULT_DIRS = (".", "outputs/multirun", f"outputs/{_NOW}", f"multirun/{_NOW}")
_REPLAY_GROUP = "shared/replayed"
_log = logging.getLogger(__name__)


def run_with_config(command: str, words: list[str], job: Callable[[Request], None]) -> None:
    """Call `job` once, or once for each job of a `--multirun`."""
    defaults, process, start = deepcopy(default_config(command)), os.getpid(), Path.cwd()
    line = arguments.parse(command, words, defaults)
    failures: list[Exception] = []

    @hydra.main(version_base="1.3", config_path=str(CONF), config_name=command)
    def task(composed: DictConfig) -> None:
        try:
            if not failures:
                config = _complete(_plain(composed), defaults, line.overrides)
                multirun = HydraConfig.get().mode == RunMode.MULTIRUN
                if command in _COMMANDS_WITH_FOLDERS and config["out"] is None:
                    config["out"] = _hydras_folder(multirun, start)
                with _naming_the_preset(_plain(composed), defaults, line.overrides):
                    job(Request(config, defaults, multirun))
        except Exception as failure:
            # Raised again below, since Hydra would print a preamble of its own. A job that a
            # launcher runs in another process has to raise it here.
            if os.getpid() != process:
                raise
            failures.append(failure)

    _replay_if_recorded(command, line, defaults.keys())
    if line.config_path and not line.config_dir:  # a user's files may build on cfgpu's
        line.config_dir = str(CONF)
    if line.multirun and command in _COMMANDS_WITH_FOLDERS and not os.access(start, os.W_OK):
        # Hydra keeps a record of each multirun, by default in the current folder.
        outs = [word for word in line.overrides if word.startswith("out=")]
        line.overrides[:0] = [word.replace("out", "hydra.sweep.dir", 1) for word in outs]
    try:
        with _as_command_line(command, line):
            task()
        if failures:
            raise failures[0]
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        _suggest_choices(command, line, defaults, error)
        raise InputError(f"cannot read the settings: {_reason(error)}") from None


@cache
def default_config(command: str) -> dict[str, Any]:
    """Give Hydra the scenario's groups of keys, and return the command's defaults."""
    for name, group in GROUPS.items():
        values = {key: DEFAULTS[key] for key in group.__dataclass_fields__}
        ConfigStore.instance().store(name, values, group="shared", package="_global_")
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        return _plain(hydra.compose(command))


def _plain(config: DictConfig) -> dict[str, Any]:
    return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))


def _complete(
    config: dict[str, Any], defaults: dict[str, Any], overrides: list[str]
) -> dict[str, Any]:
    """Add defaults for missing keys, since a user's file may be older than a key.

    Raise for keys that were added with + or removed with ~.
    """
    for key in config:
        one_of("key", key, defaults)
    removed = {word[1:].partition("=")[0] for word in overrides if word.startswith("~")}
    for key in removed & (defaults.keys() - config.keys()):
        raise InputError(f"{key} cannot be removed; give it a value, or leave its default")
    return defaults | config


@contextmanager
def _naming_the_preset(
    config: dict[str, Any], defaults: dict[str, Any], overrides: list[str]
) -> Iterator[None]:
    """If an error is about a setting that the user did not type, add its source and a fix."""
    typed = {word.lstrip("+").partition("=")[0] for word in overrides}
    preset = {k: value for k, value in config.items() if k not in typed and value != defaults[k]}
    try:
        yield
    except InputError as error:
        in_together = ["together", *together_axes(preset)] if "together" in str(error) else []
        blamed = [k for k in preset if k in in_together or _is_mentioned(k, preset[k], str(error))]
        if not blamed:
            raise
        name = HydraConfig.get().runtime.choices.get("experiment")
        source = f"experiment={name}" if name else "your configuration file"
        undo = shlex.join(f"{key}={json.dumps(defaults[key])}".replace('"', "") for key in blamed)
        raise InputError(f"{error}. This comes from {source}; to undo it, add {undo}") from None


def _is_mentioned(key: str, value: Any, message: str) -> bool:
    """Return whether the message holds key=value, or for a list, one of its values."""
    values = [value, *value] if isinstance(value, list) else [value]
    return any(re.search(rf"\b{key}='?{re.escape(str(one))}(?!\w)", message) for one in values)


def _hydras_folder(multirun: bool, start: Path) -> str | None:
    """Return the folder that hydra.run.dir or hydra.sweep.dir names, which then serves as `out`."""
    settings: Any = HydraConfig.get().sweep if multirun else HydraConfig.get().run
    if cast(dict[str, Any], OmegaConf.to_container(settings))["dir"] in _DEFAULT_DIRS:
        return None
    return str(settings.dir if Path.cwd() == start else start / str(settings.dir))


def _suggest_choices(
    command: str, line: Namespace, defaults: dict[str, Any], error: Exception
) -> None:
    """Raise with the choices if a key or a preset is unknown, since Hydra would not list them."""
    groups = arguments.GROUPS.get(command, ())
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        one_of(group, name, error.options)
    for key in (word.partition("=")[0] for word in line.overrides):
        if f"'{key}" in str(error) and not key.startswith(("+", "~", "hydra")):
            one_of("key", key.split(".")[0], dict.fromkeys([*groups, *defaults]))


def _reason(error: Exception) -> str:
    """Return Hydra's message as one line."""
    reason = " ".join(str(error).split("\n\n")[0].split("See http")[0].split())
    if "Unknown function" in reason:
        named = reason.split("Available")[0].strip()
        return f"{named}; put a value with brackets in quotes, as in \"key='a (b)'\""
    return reason


@contextmanager
def _as_command_line(command: str, line: Namespace) -> Iterator[None]:
    """Put the line in sys.argv, where Hydra reads it, and make Hydra raise its errors."""
    argv, setting = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    program = f"cfgpu {command}"
    if line.shell_completion:  # the shell knows a command by its first word, or by its script
        program = argv[0] if Path(argv[0]).name == f"{command}.py" else "cfgpu"
    sys.argv = [program, *arguments.as_words(line)]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        yield
    finally:
        sys.argv = argv
        if setting is None:
            del os.environ["HYDRA_FULL_ERROR"]
        else:
            os.environ["HYDRA_FULL_ERROR"] = setting


def _replay_if_recorded(command: str, line: Namespace, keys: Set[str]) -> None:
    """If the line names a run's config.yaml, rewrite it to lay that file over the defaults.

    As the primary configuration, the file would lack the groups and any newer key.
    """
    path = _primary_file(command, line)
    if path is None or (recorded := _recorded_settings(path, keys)) is None:
        return
    typed = [word.partition("=")[0] for word in line.overrides]
    if "experiment" in typed:
        raise InputError(f"{path} holds every key of a preset; leave experiment= out")
    engine = recorded.get("engine")
    if "engine" in typed:
        recorded.pop("engine", None)
    elif isinstance(engine, dict) and engine.get("cluster") in ("local", "slurm"):
        line.overrides.insert(0, f"engine={engine['cluster']}")
    ConfigStore.instance().store(command, recorded, group=_REPLAY_GROUP, package="_global_")
    overrides = [word for word in line.overrides if word != "~versions"]
    line.overrides = [f"+{_REPLAY_GROUP}={command}", *overrides]
    line.config_path = line.config_dir = line.config_name = None


def _primary_file(command: str, line: Namespace) -> Path | None:
    """Return the user's primary configuration, if any. A run's folder needs no --config-name."""
    if line.config_name:
        names = [f"{line.config_name.removesuffix('.yaml')}.yaml"]
    else:
        names = [f"{command}.yaml", CONFIG] if line.config_path else []
    folder = line.config_path or line.config_dir
    paths = [Path(folder, name) for name in names] if folder else []
    return next((path for path in paths if path.is_file()), None)


def _recorded_settings(path: Path, keys: Set[str]) -> dict[Any, Any] | None:
    """Return the file's settings if cfgpu wrote it, which its key `versions` shows."""
    from cfgpu.store.folder import FileIndex  # it imports NumPy, which `--help` does not need

    try:
        settings = OmegaConf.to_container(OmegaConf.load(path))
    except (yaml.YAMLError, ValueError, OSError) as error:
        raise InputError(f"{path} cannot be read ({error}); correct the file") from None
    if not isinstance(settings, dict) or "defaults" in settings:
        return None
    file_index = FileIndex(path.parent)
    if path.name == CONFIG and file_index.exists and not file_index.owns(CONFIG):
        if "versions" not in settings and keys - settings.keys():
            raise InputError(f"{path} is cut short; give the settings on the command line")
        _log.warning("%s has changed since the run saved it.", path)
    if "versions" not in settings:
        return None
    return {key: value for key, value in settings.items() if key != "versions"}
