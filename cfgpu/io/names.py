"""Match the names of APs or users between two files, which may spell them differently."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence

from cfgpu.io.contents import ReadLog

# A spreadsheet drops an identifier's leading zeros, and pandas may add ".0".
_WHOLE_NUMBER = re.compile(r"0*(\d+?)(\.0+)?")


def normalised_name(name: str) -> str:
    """Return the form in which names are compared: macOS may store ë as e and an accent."""
    return unicodedata.normalize("NFC", name.strip())


def _loose(name: str) -> str:
    """What is left of a name without its letter case and its blanks of any kind."""
    plain = "".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")
    return number[1] if (number := _WHOLE_NUMBER.fullmatch(plain)) else plain


def match_names(names: Sequence[str], others: Sequence[str]) -> list[list[int]]:
    """Return, for each name, the indices of the `others` that may mean it.

    Another spelling counts only among the names that have no exact match, on either side.
    """
    names, others = list(map(normalised_name, names)), list(map(normalised_name, others))
    wanted = set(names)
    exact, loose = (defaultdict[str, list[int]](list) for _ in range(2))
    for index, other in enumerate(others):
        (exact[other] if other in wanted else loose[_loose(other)]).append(index)
    return [exact.get(name) or loose.get(_loose(name), []) for name in names]


def two_spellings(names: Sequence[str]) -> tuple[str, str] | None:
    """Find one name that is typed in two ways."""
    seen: dict[str, str] = {}
    pairs = ((seen.setdefault(_loose(name), name), name) for name in names)
    return next(((first, name) for first, name in pairs if first != name), None)


def check_spellings(names: Sequence[str], log: ReadLog) -> None:
    """Warn if one name is typed in two ways, which would make two APs or users of it."""
    if pair := two_spellings(names):
        log.warnings.append(
            f"{pair[0]!r} and {pair[1]!r} are read as two names; if they are one, write it one way "
            "in all the links"
        )
