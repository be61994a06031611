"""What the words of a heading say: the role of its column, its unit, and the series it is in."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

from cfgpu.io.cells import is_number

# Headings, as patterns over their lower-case letters and digits.
_AP = "aps?|accesspoints?|bs|basestations?|rrh|trp|gnb"
_USER = "users?|ues?|terminals?"
_NAME = "name|id|index|label|no|nr|number|row|unnamed0|receiver|transmitter|site|node|point|sample"
_IDENTIFIER = (
    "(site|cell|sector|node|tag|device|station|gateway|mast)(id|no|nr|number)|[pe]ci|bssid"
)
_OWNER = f"({_AP}|{_USER}|rx|tx|pos|position|gps|utm|coord|coordinate|loc|location)?"
_PLACE = "(pos|position|coord|coordinate)?"
_METRES = "(in)?(m|meters?|metres?)"
_ROLES = {
    "name": f"({_AP}|{_USER}|rx|tx)({_NAME})?|{_NAME}|({_AP})({_USER})|({_USER})({_AP})"
    f"|{_IDENTIFIER}",
    "x": f"{_OWNER}(x|east|easting){_PLACE}({_METRES})?",
    "y": f"{_OWNER}(y|north|northing){_PLACE}({_METRES})?",
    "longitude": f"{_OWNER}((lon|lng|long|longitude)(deg|degrees)?|xdeg(rees)?)",
    "latitude": f"{_OWNER}((lat|latitude)(deg|degrees)?|ydeg(rees)?)",
    "other": f"{_OWNER}(z|alt|altitude|height|elevation){_PLACE}({_METRES})?"
    "|time(stamp)?(s|ms|utc)?|date(time)?|speed|heading|azimuth|(down)?tilt|floor|notes?|comments?",
    "total": "(grand|sub)?totals?|sum|mean|average",
}
# "Roof (S)", "hall_m" and "Mast 5 GHz" are names of APs. So a unit has its own letter case and no
# number before it, and a short one needs brackets or a word such as "range".
_SHORT_UNITS = "m|s|ms|ns|[uµμ]s|cm|mm|ft|met(?:er|re)s?|sec(?:onds)?|rad"
_LONG_UNITS = "(?i:km|deg(?:rees)?|[kmg]?hz|[kmg]?bps|mps|kmh)"
_MEASURE = "(?i:d|dist|distance|range|length|radius|delay|toa|duration|depth|accuracy|error)"
_OTHER_UNITS = f"{_SHORT_UNITS}|{_LONG_UNITS}|km/h|m/s|[kMG]?bit/s|°C?|%|V|hPa"
_OTHER_QUANTITY = re.compile(
    rf"[\[(]\s*(in )?({_OTHER_UNITS})\s*[\])]|(?<!\d)[_ /]{_LONG_UNITS}$"
    rf"|(?<![A-Za-z]){_MEASURE}(?![a-z]).*[_ /]({_SHORT_UNITS})$"
)
_POWER_UNITS = "[mnpuµμ]?w|(?:milli)?watts?|dbm|dbw"
_POWER = re.compile(rf"[\[(_ /]({_POWER_UNITS})[\])>]*(?:$|[,;:.] )", re.IGNORECASE)
_UNIT = re.compile(rf"[\[(]?(?i:db|linear|{_POWER_UNITS}|k?m|[-$€£]|(?-i:{_OTHER_UNITS}))?[\])]?")
_NOT_IN_METRES = re.compile(
    f"{_OWNER}(x|y|east|easting|north|northing){_PLACE}(in)?(km|cm|mm|ft|feet|px|pixels?)"
)
_PART = "re(?:al)?|im(?:ag(?:inary)?)?|[iq]"
# As in AP1_re, AP1 (imag), real(AP1) and Q.
_COMPLEX_PART = re.compile(
    rf"(?:(?P<a>.*?)(?:[\W_]+|(?<=\d)))?(?P<last>{_PART})\W*|(?P<first>{_PART})[\W_]+(?P<b>.*?)\)?",
    re.IGNORECASE,
)
_MAC_ADDRESS = re.compile(r"([0-9a-f]{2}[:-]){5}[0-9a-f]{2}")
_STEM = re.compile(r"([^\W\d_]*)(?:[\W_]*\d|[\W_]+\w)")
_NUMBERED = re.compile(r"(\D*)(\d+)(\D*)")
_MIN_SERIES = 3


def role_of(heading: str) -> str | None:
    """Return the key of `_ROLES` that a heading fits, or None for the name of an AP or user.

    A "quantity" has a unit that no gain has.
    """
    word = _letters(heading)
    role = next((name for name, words in _ROLES.items() if re.fullmatch(words, word)), None)
    return "quantity" if role is None and has_other_unit(heading) else role


def has_other_unit(text: str) -> bool:
    return bool(_OTHER_QUANTITY.search(text))


def power_unit(headings: Sequence[str]) -> str | None:
    """Return the unit of power, such as "mw", if all of these headings end in it."""
    units = {match and match[1].lower() for match in map(_POWER.search, headings)}
    unit = units.pop() if len(units) == 1 else None
    return unit and re.sub("watts?", "w", unit).replace("milli", "m")


def with_unit(heading: str, unit: str) -> str:
    """Join a heading and its entry in a row of units, unless that says nothing about its role."""
    joined = f"{heading} ({unit.strip('[]() ')})"
    return joined if has_other_unit(joined) or power_unit([joined]) else heading


def is_not_in_metres(heading: str) -> bool:
    return bool(_NOT_IN_METRES.fullmatch(_letters(heading)))


def is_unit_row(cells: Sequence[str]) -> bool:
    """Whether most of what the row holds is units, and none of it is a number."""
    if any(map(is_number, reversed(cells))):
        return False
    filled = [cell for cell in cells if cell.strip("-")]
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled) > len(filled)


def complex_pairs(headings: Mapping[int, str]) -> dict[str, tuple[int, int]]:
    """Return the columns of a real and an imaginary part, by the name that they share."""
    parts: dict[str, dict[str, int]] = defaultdict(dict)
    for index, heading in headings.items():
        if match := _COMPLEX_PART.fullmatch(heading):
            part = (match["last"] or match["first"]).lower()
            parts[match["a"] or match["b"] or ""][part[:2]] = index
    return {
        name: (found[real], found[imaginary])
        for name, found in parts.items()
        for real, imaginary in (("re", "im"), ("i", "q"))
        if found.keys() == {real, imaginary}
    }


def aps_or_users(words: Sequence[str]) -> str | None:
    """Return "aps" or "users" if every word says so, as AP3, ue_12 or "user name" do."""
    for name, pattern in (("aps", _AP), ("users", _USER)):
        if words and all(re.fullmatch(f"({pattern})({_NAME})?\\d*", _letters(w)) for w in words):
            return name
    return None


def is_direction(heading: str) -> bool:
    """Whether this is only a point of the compass, which may as well name an AP or user."""
    return _letters(heading) in ("north", "east", "south", "west")


def off_pattern(names: Sequence[str]) -> list[bool] | None:
    """Mark the names that break the pattern of most (AP1, AP2, AP3). None if most have none.

    A name that ends in a number may be of a second kind of AP, so it is never marked.
    """
    stems = [_stem(name.lower()) for name in names]
    common = Counter(stem for stem in stems if stem is not None).most_common(1)
    if not common or common[0][1] < max(_MIN_SERIES, len(names) / 2):
        return None
    return [
        stem != common[0][0] and bool(name) and not name[-1].isdecimal()
        for name, stem in zip(names, stems, strict=True)
    ]


def series_of(name: str) -> str | None:
    """Return the pattern of the names that are numbered like this one, as AP* for AP3."""
    parts = _NUMBERED.fullmatch(name)
    return f"{parts[1]}*{parts[3]}" if parts and parts[1] else None


def parallel_series(names: Sequence[str]) -> list[str]:
    """Find series with the same numbers, as loss_* and range_*: two quantities for each AP."""
    numbers = defaultdict(list)
    for match in filter(None, map(_NUMBERED.fullmatch, names)):
        if len(_letters(match[1] + match[3])) > 1:  # A1, A2, B1, B2 is a grid
            numbers[f"{match[1]}*{match[3]}"].append(match[2])
    longest = max(numbers.values(), key=len, default=[])
    patterns = [pattern for pattern, series in numbers.items() if series == longest]
    return patterns if len(patterns) > 1 and len(longest) >= _MIN_SERIES else []


def _stem(name: str) -> str | None:
    """Return the part that the names of a series share, such as "ap" of "ap_12"."""
    if _MAC_ADDRESS.search(name):
        return "a MAC address"
    match = _STEM.match(name)
    return match and match[1]


def _letters(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())
