"""Compose a command's configuration with Hydra, turning its errors into one helpful line."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, cast

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from cfgpu.core.checks import InputError, one_of
from cfgpu.core.files import CONF
from cfgpu.experiment.keys import DEFAULTS, GROUPS
from cfgpu.experiment.store.naming import Request

_CHOICES = {"sweep": ("experiment", "engine")}
_FLAGS_WITH_OWN_FILES = ("--config-dir", "-cd", "--config-path", "-cp", "--config-name", "-cn")


def run_with_config(command: str, arguments: list[str], job: Callable[[Request], None]) -> None:
    """Call `job` once, or once for each job of a `--multirun`."""
    known, process = default_config(command), os.getpid()
    failures: list[Exception] = []

    @hydra.main(version_base="1.3", config_path=str(CONF), config_name=command)
    def task(composed: DictConfig) -> None:
        try:
            if not failures:
                config = _complete(_plain(composed), known, arguments)
                job(Request(config, known, HydraConfig.get().mode == RunMode.MULTIRUN))
        except Exception as failure:
            # Raised again below, since Hydra would print a preamble of its own. Only a launcher
            # that runs jobs in other processes has to carry it back itself.
            if os.getpid() != process:
                raise
            failures.append(failure)

    try:
        with _as_command_line(command, _checked(command, arguments, known)):
            task()
        if failures:
            raise failures[0]
    except (HydraException, OmegaConfBaseException) as error:
        reason = " ".join(str(error).split("\n\n")[0].split("See http")[0].split())
        raise InputError(f"cannot read the settings: {reason}") from None


def default_config(command: str, overrides: list[str] | None = None) -> dict[str, Any]:
    _register_scenario_keys()
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        return _plain(hydra.compose(command, overrides))


def _register_scenario_keys() -> None:
    for name, group in GROUPS.items():
        defaults = {key: DEFAULTS[key] for key in group.__dataclass_fields__}
        ConfigStore.instance().store(name, defaults, group="shared", package="_global_")


def _plain(config: DictConfig) -> dict[str, Any]:
    return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))


def _complete(
    config: dict[str, Any], known: dict[str, Any], arguments: list[str]
) -> dict[str, Any]:
    """Refuse keys that were added with + or removed with ~.

    A user's own files may predate a key, which then has its default.
    """
    for key in config:
        one_of("key", key, known)
    removed = {word[1:].partition("=")[0] for word in arguments if word.startswith("~")}
    for key in removed & (known.keys() - config.keys()):
        raise InputError(f"{key} cannot be removed; give it a value, or leave its default")
    return known | config


def _checked(command: str, arguments: list[str], known: dict[str, Any]) -> list[str]:
    """Refuse unknown keys and presets with their choices, which Hydra would not list."""
    groups = _CHOICES.get(command, ())
    has_own_files = any(word.startswith(_FLAGS_WITH_OWN_FILES) for word in arguments)
    has_flags = any(word.startswith("-") for word in arguments)
    checked = []
    for word in arguments:
        key, equals, value = word.partition("=")
        is_for_hydra = word.startswith(("-", "+", "~", "hydra"))
        if equals and not is_for_hydra:
            one_of("key", key.split(".")[0], dict.fromkeys([*groups, *known]))
            if key in ("input", "out", "run", "export", "start") and not _is_plain_text(word):
                word = f"{key}='{value}'"  # a path with brackets, blanks or accents
            if key in groups and not has_own_files:
                for name in value.split(","):
                    one_of(key, name, sorted(path.stem for path in (CONF / key).glob("*.yaml")))
        elif not is_for_hydra and not has_flags:
            raise InputError(
                f"{word} is not a setting; write key=value, with no blanks inside a list"
            )
        checked.append(word)
    return checked


def _is_plain_text(word: str) -> bool:
    try:
        OverridesParser.create().parse_override(word)
    except HydraException:
        return False
    return True


@contextmanager
def _as_command_line(command: str, arguments: list[str]) -> Iterator[None]:
    """Hydra reads sys.argv, and prints tracebacks itself unless told to raise."""
    argv, setting = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    # Its parser wants the overrides together, so flags without a value go first.
    flags = [word for word in arguments if word in ("-m", "--multirun")]
    sys.argv = [f"cfgpu {command}", *flags, *(word for word in arguments if word not in flags)]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        yield
    finally:
        sys.argv = argv
        if setting is None:
            del os.environ["HYDRA_FULL_ERROR"]
        else:
            os.environ["HYDRA_FULL_ERROR"] = setting
