"""Split a command line into Hydra's flags and overrides, and rewrite both as Hydra needs them."""

import math
import re
from argparse import ArgumentParser, Namespace
from collections.abc import Container, Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any, NoReturn

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from cfgpu.core.checks import InputError, check_point_count, unknown_choice
from cfgpu.core.files import CONF

GROUPS = {"sweep": ("experiment", "engine")}
# Hydra's flags. It acts on them itself, but offers no public way to read them first.
_SWITCHES = (
    *("--help -h", "--hydra-help", "--version", "--resolve"),
    *("--run -r", "--multirun -m", "--shell-completion -sc"),
)
_WITH_A_VALUE = (
    *("--config-path -cp", "--config-name -cn", "--config-dir -cd"),
    *("--package -p", "--experimental-rerun"),
)
_INFO = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")
# Keys whose values are text, even if they hold brackets, blanks, accents, backslashes or digits.
_TEXT_KEYS = (
    *("input", "out", "run", "export", "start", "name", "reference", "baseline"),
    *("ap_positions", "user_positions", "hydra.run.dir", "hydra.sweep.dir"),
    *("variable", "missing", "ignore", "links", "mobility", "style", "recompute", "highlight"),
)
_NETWORK_SHARE = re.compile(r"\\\\[^\\]")  # Hydra would read its two backslashes as one
_LABEL = re.compile(r"[{,]\s*label\s*:\s*(?=[^\s'\"])")
_QUOTED = re.compile(r"""\s*(['"])(\\.|(?!\1).)*\1""")
_MAX_RANGE_LENGTH = 10_000


class Parser(ArgumentParser):
    """Parses Hydra's flags, and raises `InputError` where argparse would exit."""

    def __init__(self) -> None:
        super().__init__(add_help=False)
        self.add_argument("overrides", nargs="*")
        for names in _SWITCHES:
            self.add_argument(*names.split(), action="store_true")
        for names in _WITH_A_VALUE:
            self.add_argument(*names.split())
        self.add_argument("--cfg", "-c", choices=("job", "hydra", "all"))
        self.add_argument("--info", "-i", choices=_INFO, nargs="?", const="all")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; settings are key=value, and --hydra-help lists the flags")


def parse(command: str, arguments: list[str], keys: Container[str]) -> Namespace:
    """Parse a command's arguments. Flags may stand anywhere among the overrides."""
    parser = Parser()
    line = parser.parse_intermixed_args(arguments)
    if line.shell_completion or line.version:
        return line
    if line.resolve and not (line.cfg or line.help):
        parser.error("--resolve goes with --cfg")
    if sum(map(bool, [line.run, line.multirun, line.cfg, line.info])) > 1:
        parser.error("give only one of --run, --multirun, --cfg and --info")
    words = [_as_run(word, keys) for word in line.overrides] if "run" in keys else line.overrides
    folders = [word.removeprefix("run=") for word in words if word not in line.overrides]
    if len(folders) > 1:  # several runs are overlaid
        words = [f"run=[{','.join(folders)}]", *(w for w in words if w in line.overrides)]
    multirun = line.multirun or "hydra.mode=MULTIRUN" in words
    groups = GROUPS.get(command, ())
    if line.config_name is None and line.config_path is None:
        # Many projects need +experiment=, but cfgpu's configuration has the group already.
        words = [w.lstrip("+") if w.lstrip("+").partition("=")[0] in groups else w for w in words]
    line.overrides = [_as_override(word, groups, multirun=multirun) for word in words]
    if multirun:
        check_point_count(math.prod(map(_job_count, line.overrides)))
    # Hydra would look for it beside cfgpu's source.
    if line.config_path is not None and not line.config_path.startswith("pkg://"):
        line.config_path = _from_here(line.config_path.removeprefix("file://"))
    return line


def as_words(line: Namespace) -> list[str]:
    """Return the parsed line as arguments, in the order that Hydra's parser needs."""
    flags = {f"--{k.replace('_', '-')}": v for k, v in vars(line).items() if k != "overrides" and v}
    words = [flag if value is True else f"{flag}={value}" for flag, value in flags.items()]
    return [*words, *line.overrides]


def _as_run(word: str, keys: Container[str]) -> str:
    """For `plot`, turn a bare folder into run=FOLDER."""
    key, equals, _ = word.partition("=")
    is_setting = key in keys or not Path(word).is_dir()
    return word if equals and is_setting else f"run={_quoted(word)}"


def _from_here(folder: str) -> str:
    """Make the path absolute if it names a folder. Any other is left to Hydra."""
    path = Path(folder).expanduser()
    if path.is_file():
        raise InputError(
            f"--config-path takes a folder; write --config-path {path.parent} "
            f"--config-name {path.stem}"
        )
    return str(path.resolve()) if path.is_dir() else folder


def _as_override(word: str, groups: Container[str], *, multirun: bool) -> str:
    """Rewrite a setting so that Hydra accepts it. `groups` are keys that choose a file."""
    key, equals, value = word.partition("=")
    if not equals and not word.startswith("~"):
        raise InputError(f"{word} is not a setting; write key=value, with no blanks inside a list")
    if key == "experiment" and key in groups:  # Hydra writes no choice as an empty list
        word = f"{key}={','.join('[]' if name == 'null' else name for name in value.split(','))}"
    override = _parsed(word)
    if key in groups and override is not None and isinstance(override.value(), int | float | None):
        raise unknown_choice(key, value, sorted(p.stem for p in (CONF / key).glob("*.yaml")))
    if override is not None and override.is_range_sweep() and not multirun:
        return f"{key}=[{','.join(_values_of(override))}]"
    if key not in _TEXT_KEYS or not equals:
        return _with_labels_quoted(word, all_of_them=override is None)
    is_list = value.startswith("[") and value.endswith("]")
    if is_list or (override is not None and override.is_choice_sweep()):
        entries = ",".join(
            _as_text(key, entry) for entry in _entries(value[1:-1] if is_list else value)
        )
        return f"{key}=[{entries}]" if is_list else f"{key}={entries}"
    return f"{key}={_as_text(key, value)}"


def _as_text(key: str, typed: str) -> str:
    """Quote a value that Hydra would reject or change, as it makes 203104 of 2031_04."""
    override = _parsed(f"{key}={typed}")
    if override is None or _NETWORK_SHARE.match(typed):
        return _quoted(typed.strip())
    value = override.value()
    is_changed = isinstance(value, int | float) and str(value) != typed.strip()
    return _quoted(typed.strip()) if is_changed and key != "missing" else typed


def _entries(text: str) -> Iterator[str]:
    """Split text at the commas that are outside brackets and quotes."""
    start = 0
    while start < len(text):
        end = _end_of_value(text, start)
        yield text[start:end]
        start = end + 1


def _job_count(word: str) -> int:
    if (override := _parsed(word)) is not None and override.is_range_sweep():
        return len(_values_of(override))
    return len(getattr(override and override.value(), "list", [word]))


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _parsed(word: str) -> Override | None:
    """Parse with Hydra's public parser for plugins. Return None if Hydra would reject the word."""
    try:
        return OverridesParser.create().parse_override(word)
    except HydraException:
        return None


def _values_of(override: Override) -> list[str]:
    """Expand a range in decimals: Hydra's range(0.1,0.4,0.1) has 0.30000000000000004 and 0.4."""
    sweep: Any = override.value()
    first, stop, step = (Decimal(str(end)) for end in (sweep.start, sweep.stop, sweep.step))
    is_finite = step and all(end.is_finite() for end in (first, stop, step))
    count = math.ceil((stop - first) / step) if is_finite else 0
    if not 0 < count <= _MAX_RANGE_LENGTH:
        raise InputError(
            f"{override.input_line} must give from 1 to {_MAX_RANGE_LENGTH:,} values; write "
            "range(first,stop) or range(first,stop,step), which leaves out the stop"
        )
    return [str(first + number * step) for number in range(count)]


def _with_labels_quoted(word: str, *, all_of_them: bool) -> str:
    """Quote labels: Hydra reads `Proposed (GA)` as a call, and rejects `Scalable [12]`."""
    parts, done = [], 0
    while (label := _LABEL.search(word, done)) is not None:
        end = _end_of_value(word, label.end())
        typed = word[label.end() : end].rstrip()
        parts += [word[done : label.end()], _quoted(typed) if all_of_them else _as_text("a", typed)]
        done = end
    return "".join([*parts, word[done:]])


def _end_of_value(word: str, start: int) -> int:
    """Return the index of the first comma or closing brace that is outside brackets and quotes."""
    depth, quoted = 0, _QUOTED.match(word, start)
    for index in range(quoted.end() if quoted else start, len(word)):
        if depth == 0 and word[index] in ",}":
            return index
        depth += (word[index] in "([{") - (word[index] in ")]}")
    return len(word)
