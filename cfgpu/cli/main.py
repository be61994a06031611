"""The `cfgpu` command, which the scripts call too."""

import atexit
import errno
import gc
import io
import logging
import os
import site
import sys
import sysconfig
import traceback
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from cfgpu.core.checks import USER_CODE_MARK, InputError, one_of
from cfgpu.core.collector import paused_collector
from cfgpu.core.version import __version__

# Each is the function `run` of a file in `commands`, imported when needed: torch takes seconds.
COMMANDS = {
    "sweep": "compare methods over many drops",
    "plot": "redraw a saved run without simulating",
    "assign": "assign pilots from your own gains",
    "train": "train a network for pilots, power or AP selection",
    "benchmark": "time each stage on this machine",
}
_BAD_INPUT, _INTERRUPTED = 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `cfgpu COMMAND key=value ...`, and return the exit status."""
    command, *rest = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help"):
        listed = "".join(f"\n  {name:<10} {summary}" for name, summary in COMMANDS.items())
        print(
            f"usage: cfgpu COMMAND [key=value ...]\n{listed}\n\nFor the keys: cfgpu COMMAND --help"
        )
        return 0
    if command == "--version":
        print(__version__)
        return 0
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name must not crash a narrow terminal encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    logger, handler = logging.getLogger("cfgpu"), logging.StreamHandler()
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(logging.INFO)
    # Show each warning once, as one line, without its source code.
    warn_once = cache(lambda text: logger.warning("warning: %s", " ".join(text.split())))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: warn_once(str(message))
            if command in ("-sc", "--shell-completion"):
                _complete(rest)
            else:
                _run(one_of("command", command, COMMANDS), rest)
    except KeyboardInterrupt:
        print(
            "\nInterrupted. What was finished is saved; the same command resumes.", file=sys.stderr
        )
        return _INTERRUPTED
    except Exception as error:
        is_expected = isinstance(error, InputError | OSError | MemoryError)
        if not is_expected and not hasattr(error, USER_CODE_MARK):
            raise
        print(f"error: {' '.join(_explain(error).split())}", file=sys.stderr)
        return _BAD_INPUT
    return 0


def _run(command: str, arguments: list[str]) -> None:
    from cfgpu.cli.configuration import run_with_config

    # Users' methods are imported from the current folder.
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))

    def job(request: Any) -> None:
        try:
            atexit.register(gc.freeze)  # collecting torch's objects at the end takes a second
            with paused_collector():
                module = import_module(f"cfgpu.cli.commands.{command}")
            module.run(request)
        except RuntimeError as error:  # torch raises this when memory runs out, on any device
            if "out of memory" in str(error) or "can't allocate memory" in str(error):
                raise MemoryError from None
            raise

    run_with_config(command, arguments, job)


def _complete(arguments: list[str]) -> None:
    """Do tab completion. Hydra has no commands, so it gets the line without the command."""
    if not any(word.startswith("query=") for word in arguments):
        _run("sweep", ["--shell-completion", *arguments])
        return
    program, _, rest = os.environ.get("COMP_LINE", "").lstrip().partition(" ")
    command, blank, settings = rest.lstrip().partition(" ")
    if not blank:
        print("\n".join(name for name in COMMANDS if name.startswith(command)))
    elif command in COMMANDS:
        os.environ["COMP_LINE"] = f"{program} {settings}"
        with suppress(InputError):  # the line is still being typed
            _run(command, ["--shell-completion", *arguments])


def _explain(error: Exception) -> str:
    """Return an error's cause and its fix."""
    if isinstance(error, MemoryError):
        return "out of memory; lower aps=, users=, antennas=, or a sweep's chunk="
    if hasattr(error, USER_CODE_MARK) and not isinstance(error, InputError):
        return _explain_user_code(error)
    if isinstance(error, OSError):
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        fix = (
            "make room, and the same command resumes"
            if full
            else "check the path and its permissions"
        )
        return f"{error}; {fix}"
    return str(error)


def _explain_user_code(error: Exception) -> str:
    """Name the last line of the user's code that ran, instead of printing a traceback."""
    frames = traceback.extract_tb(error.__traceback__)
    libraries = (
        *site.getsitepackages(),
        sysconfig.get_path("stdlib"),
        str(Path(__file__).parents[1]),
        "<",
    )
    user_frames = [frame for frame in frames if not frame.filename.startswith(libraries)] or frames
    place = f"{Path(user_frames[-1].filename).name}, line {user_frames[-1].lineno}"
    return f"{getattr(error, USER_CODE_MARK)} failed at {place}: {type(error).__name__}: {error}"
